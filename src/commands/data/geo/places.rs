//! Commands that add locations, and look them up by member name.

use super::notation::{self, Unit, reply_with_distance, reply_with_point};
use crate::commands::data::sorted_set::zadd_command;
use crate::commands::prelude::*;
use crate::resp::{Reply, RequestList};
use crate::types::geo::Point;
use crate::types::{Item, SortedSet};

pub fn locate(set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(member).map(Point::from_score)
}

/// GEOADD key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]
///
/// The command is executed and propagated as a `ZADD`, with each location's geohash as its score.
pub fn geoadd_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let mut words: Vec<Item> = vec![b"ZADD"[..].into(), args.bytes()?.into()];
    while let Some(option) = ["NX", "XX", "CH"].into_iter().find(|word| args.take_word(word)) {
        words.push(option.as_bytes().into());
    }
    let has = |option: &[u8]| words[2..].contains(&option.into());
    if !args.len().is_multiple_of(3) || has(b"NX") && has(b"XX") {
        return Err(Error::Syntax);
    }
    while !args.is_finished() {
        words.extend([Item::from(notation::point(args)?.score()), args.bytes()?.into()]);
    }

    let (mut requests, changes) = (RequestList::default(), cx.keyspace.changes());
    requests.push(&words);
    requests.iter().try_for_each(|zadd| zadd_command(cx, &mut Args::new(zadd, 1)))?;
    if cx.keyspace.changes() != changes {
        cx.propagate(&words);
    }
    Ok(())
}

/// GEOPOS key [member ...]
pub fn geopos_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    describe_each(cx, args, |reply, point| match point {
        Some(point) => reply_with_point(reply, point),
        None => reply.null_array(),
    })
}

/// GEOHASH key [member ...]
pub fn geohash_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    describe_each(cx, args, |reply, point| reply.bulk_or_null(point.map(Point::geohash)))
}

fn describe_each(
    cx: &mut Context,
    args: &mut Args,
    describe: fn(&mut Reply, Option<Point>),
) -> CommandResult {
    let set = cx.keyspace.read::<SortedSet>(args.bytes()?)?;
    cx.reply.array(args.len());
    args.for_each(|member| describe(&mut cx.reply, set.and_then(|set| locate(set, member))));
    Ok(())
}

/// GEODIST key member1 member2 [M | KM | FT | MI]
pub fn geodist_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let unit = match args.len() {
        0 => Unit::METRE,
        1 => Unit::parse(args)?,
        _ => return Err(Error::Syntax),
    };
    let set = cx.keyspace.read::<SortedSet>(key)?;
    match set.and_then(|set| locate(set, from).zip(locate(set, to))) {
        Some((from, to)) => reply_with_distance(&mut cx.reply, unit.express(from.distance_m(to))),
        None => cx.reply.null(),
    }
    Ok(())
}
