//! Listing and acknowledging pending entries.

use std::ops::RangeInclusive;

use super::{parse, replies};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::types::stream::{Group, Id, Pending, Stream};

/// XACK key group id [id ...]
pub fn xack_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let stream = cx.keyspace.read_mut::<Stream>(key)?;
    let acknowledged = match stream.and_then(|stream| stream.groups.get_mut(name)) {
        Some(group) => parse::ids(args)?.into_iter().filter_map(|id| group.acknowledge(id)).count(),
        None => 0,
    };
    cx.reply.count(acknowledged);
    cx.keyspace.count_changes(acknowledged);
    Ok(())
}

/// The filter arguments of the extended form of `XPENDING`, which select the pending entries to
/// list.
struct Query<'a> {
    min_idle_ms: i64,
    ids: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::Syntax);
        }
        let min_idle_ms = if args.take_word("IDLE") { args.integer()? } else { 0 };
        let (start, end, count) = (args.bytes()?, args.bytes()?, parse::count(args)?);
        let ids = parse::start(start)?..=parse::end(end)?;
        Ok(Self { min_idle_ms, ids, count, consumer: args.next() })
    }

    fn list<'g>(
        &self,
        reply: &mut Reply,
        candidates: impl Iterator<Item = (Id, &'g Pending)>,
        now_ms: i64,
    ) {
        let idle = candidates.filter(|(_, pending)| pending.is_idle_for(self.min_idle_ms, now_ms));
        replies::each(reply, idle.take(self.count), |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(pending.consumer().unwrap_or_default());
            reply.integer(pending.consumer().map_or(-1, |_| pending.idle_ms(now_ms)));
            reply.integer(pending.deliveries);
        });
    }
}

/// XPENDING key group [[IDLE min-idle-time] start end count [consumer]]
pub fn xpending_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let query = if args.is_finished() { None } else { Some(Query::parse(args)?) };
    let now_ms = cx.keyspace.now_ms();
    let group = cx.keyspace.read::<Stream>(key)?.and_then(|stream| stream.groups.get(name));
    let group = group.ok_or_else(|| replies::no_key_or_group(key, name, ""))?;
    match &query {
        None => summarize(&mut cx.reply, group),
        Some(query @ Query { consumer: Some(consumer), ids, .. }) => {
            query.list(&mut cx.reply, group.pending_of(consumer, ids.clone()), now_ms);
        }
        Some(query) => query.list(&mut cx.reply, group.pending_in(query.ids.clone()), now_ms),
    }
    Ok(())
}

fn summarize(reply: &mut Reply, group: &Group) {
    let ids = || group.pending().keys().map(|id| id.text());
    reply.array(4);
    reply.count(group.pending().len());
    reply.bulk_or_null(ids().next());
    reply.bulk_or_null(ids().next_back());
    if group.pending().is_empty() {
        return reply.null_array();
    }
    let owners = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    replies::each(reply, owners, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len());
    });
}
