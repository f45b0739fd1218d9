//! Reading and editing lists by index or by element.

use crate::commands::data::collection::{IndexRange, limit, remove_from};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::types::{End, List};

/// Parses an index into `list`, where a negative index counts from the end. Returns `None` if the
/// index is before the first element. The result may still be past the last element.
fn index_in(list: &List, args: &mut Args) -> CommandResult<Option<usize>> {
    let index = args.integer()?;
    Ok(usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok())
}

/// The end of the list where a search starts: the tail if the `LREM` count or `LPOS` rank is
/// negative, and otherwise the head.
fn starting_end(signed: i64) -> End {
    if signed < 0 { End::Back } else { End::Front }
}

/// LINDEX key index
pub fn lindex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    match cx.keyspace.read::<List>(args.bytes()?)? {
        Some(list) => cx.reply.bulk_or_null(index_in(list, args)?.and_then(|at| list.get(at))),
        None => cx.reply.null(),
    }
    Ok(())
}

/// LRANGE key start stop
pub fn lrange_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, range) = (args.bytes()?, IndexRange::parse(args.bytes()?, args.bytes()?)?);
    let Some(list) = cx.keyspace.read::<List>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let indexes = range.within(list.len());
    cx.reply.array(indexes.len());
    list.visit(indexes, End::Front, |element| cx.reply.bulk(element));
    Ok(())
}

/// LSET key index element
pub fn lset_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, packing) = (args.bytes()?, cx.keyspace.packing);
    let list = cx.keyspace.write::<List>(key)?.ok_or(Error::NoSuchKey)?;
    let (index, element) = (index_in(list, args)?, args.bytes()?);
    if !index.is_some_and(|index| list.set(index, element, &packing)) {
        return Err(Error::data("index out of range"));
    }
    cx.keyspace.key_changed(key, Event::list("lset"), 1);
    cx.reply.ok();
    Ok(())
}

/// LINSERT key <BEFORE | AFTER> pivot element
pub fn linsert_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, side) =
        (args.bytes()?, args.choice(&[("BEFORE", End::Front), ("AFTER", End::Back)])?);
    let (pivot, element, packing) = (args.bytes()?, args.bytes()?, cx.keyspace.packing);
    let Some(list) = cx.keyspace.write::<List>(key)? else {
        cx.reply.count(0);
        return Ok(());
    };
    if list.insert_beside(pivot, side, element, &packing) {
        cx.reply.count(list.len());
        cx.keyspace.key_changed(key, Event::list("linsert"), 1);
    } else {
        cx.reply.integer(-1);
    }
    Ok(())
}

/// LREM key count element
pub fn lrem_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, count, element) = (args.bytes()?, args.integer()?, args.bytes()?);
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    remove_from(cx, key, Event::list("lrem"), |list: &mut List| {
        list.remove_equal(element, limit, starting_end(count))
    })
}

/// LTRIM key start stop
pub fn ltrim_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, range) = (args.bytes()?, IndexRange::parse(args.bytes()?, args.bytes()?)?);
    if let Some(list) = cx.keyspace.write::<List>(key)? {
        let kept = range.within(list.len());
        let removed = list.len() - kept.len();
        list.trim(kept);
        cx.keyspace.key_shrank(key, Event::list("ltrim"), removed);
    }
    cx.reply.ok();
    Ok(())
}

/// LPOS key element [RANK rank] [COUNT num-matches] [MAXLEN len]
pub fn lpos_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, element) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut max_len) = (1, None, usize::MAX);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "RANK" => rank = match_rank(args)?,
            "COUNT" => count = Some(limit(args, "COUNT")?),
            "MAXLEN" => max_len = limit(args, "MAXLEN")?,
            _ => return Err(Error::Syntax),
        }
    }
    let list = cx.keyspace.read::<List>(key)?;
    let matches = list.map(|list| list.indexes_of(element, starting_end(rank), max_len));
    let mut matches = matches.into_iter().flatten().skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        cx.reply.counted(Reply::array, |reply| {
            matches.take(count).map(|index| reply.count(index)).count()
        });
    } else if let Some(index) = matches.next() {
        cx.reply.count(index);
    } else {
        cx.reply.null();
    }
    Ok(())
}

fn match_rank(args: &mut Args) -> CommandResult<i64> {
    match args.integer_between(-i64::MAX..=i64::MAX)? {
        0 => Err(Error::new(
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or \
             use negative to start from the end of the list",
        )),
        rank => Ok(rank),
    }
}
