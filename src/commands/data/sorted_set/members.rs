//! Commands that look up, scan and pop the members of a sorted set.

use crate::commands::data::collection::pop::Poppable;
use crate::commands::data::scan::scan_collection;
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::text::float::format_double;
use crate::types::{End, SortedSet};

impl Poppable for SortedSet {
    const ENDS: &[(&str, End)] = &[("MIN", End::Front), ("MAX", End::Back)];
    const WIDTH: usize = 2;

    fn plain_pop(end: End) -> (&'static str, Event) {
        match end {
            End::Front => ("ZPOPMIN", Event::sorted_set("zpopmin")),
            End::Back => ("ZPOPMAX", Event::sorted_set("zpopmax")),
        }
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn pop_into(&mut self, reply: &mut Reply, end: End, count: usize, header: impl Fn(&mut Reply)) {
        for (member, score) in std::iter::from_fn(|| self.pop(end)).take(count) {
            header(reply);
            reply.bulk(member);
            reply.double(score);
        }
    }
}

/// ZPOPMIN and ZPOPMAX: key [count]
pub fn pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let key = args.bytes()?;
    let wanted = match args.len() {
        0 => None,
        1 => Some(args.non_negative()?),
        _ => return Err(Error::Syntax),
    };
    let Some(set) = cx.keyspace.write::<SortedSet>(key)?.filter(|_| wanted != Some(0)) else {
        cx.reply.array(0);
        return Ok(());
    };
    let count = wanted.unwrap_or(1).min(set.len());
    if wanted.is_some() {
        cx.reply.pairs(count);
        set.pop_into(&mut cx.reply, end, count, Reply::pair);
    } else {
        set.pop_into(&mut cx.reply, end, count, |reply| reply.array(2));
    }
    cx.keyspace.key_shrank(key, SortedSet::plain_pop(end).1, count);
    Ok(())
}

/// ZSCORE key member
pub fn zscore_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, member) = (args.bytes()?, args.bytes()?);
    cx.reply.double_or_null(cx.keyspace.read::<SortedSet>(key)?.and_then(|set| set.score(member)));
    Ok(())
}

/// ZMSCORE key member [member ...]
pub fn zmscore_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.keyspace.read::<SortedSet>(args.bytes()?)?;
    cx.reply.array(args.len());
    args.for_each(|member| cx.reply.double_or_null(set.and_then(|set| set.score(member))));
    Ok(())
}

/// ZRANK and ZREVRANK: key member [WITHSCORE]
pub fn rank(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (key, member) = (args.bytes()?, args.bytes()?);
    if args.len() > 1 {
        return Err(Error::Arity);
    }
    let with_score = args.take_word("WITHSCORE");
    args.finish()?;
    let set = cx.keyspace.read::<SortedSet>(key)?;
    match set.and_then(|set| Some((set, end.index_from(set.rank(member)?, set.len())))) {
        None if with_score => cx.reply.null_array(),
        None => cx.reply.null(),
        Some((set, rank)) if with_score => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double_or_null(set.score(member));
        }
        Some((_, rank)) => cx.reply.count(rank),
    }
    Ok(())
}

/// ZSCAN key cursor [MATCH pattern] [COUNT count] [NOSCORES]
pub fn zscan_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    scan_collection(cx, args, |set: &SortedSet, cursor, options, found| {
        set.scan(cursor, options.count, |(member, score)| {
            if options.matches(&member) {
                found.push(member.to_vec());
                found.extend(options.with_values.then(|| format_double(score).to_vec()));
            }
        })
    })
}
