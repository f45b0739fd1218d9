//! Commands that read a stream: `XLEN`, `XRANGE`, `XREVRANGE`, `XREAD` and `XREADGROUP`.

use std::time::Instant;

use super::propagation::GroupConsumer;
use super::{parse, replies};
use crate::commands::prelude::*;
use crate::engine::table::FoundKeys;
use crate::keyspace::{Kind, Wait};
use crate::resp::{Protocol, Reply, Request};
use crate::types::stream::{Entry, GroupAccess, Id, Pending, Stream};

/// XLEN key
pub fn xlen_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.keyspace.read::<Stream>(args.bytes()?)?.map_or(0, Stream::len));
    Ok(())
}

/// XRANGE key start end [COUNT count]
pub fn xrange_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    read_range(cx, args, false)
}

/// XREVRANGE key end start [COUNT count]
pub fn xrevrange_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    read_range(cx, args, true)
}

fn read_range(cx: &mut Context, args: &mut Args, is_reversed: bool) -> CommandResult {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (start, end) = if is_reversed { (to, from) } else { (from, to) };
    let ids = parse::start(start)?..=parse::end(end)?;
    let mut count = usize::MAX;
    while args.take_word("COUNT") {
        count = parse::count(args)?;
    }
    args.finish()?;

    let reply = &mut cx.reply;
    match cx.keyspace.read::<Stream>(key)?.map(|stream| stream.log.range(ids)) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(found) if is_reversed => replies::each(reply, found.rev().take(count), replies::entry),
        Some(found) => replies::each(reply, found.take(count), replies::entry),
    }
    Ok(())
}

/// Finds the keys of an `XREADGROUP` request. The key specification only searches for the keyword
/// `STREAMS`, and could be misled by a group or a consumer with that name.
pub fn xreadgroup_keys(request: Request) -> FoundKeys {
    let mut args = Args::new(request, 1);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "COUNT" | "BLOCK" | "CLAIM" => _ = args.next(),
            "GROUP" => _ = args.nth(1),
            "STREAMS" => break,
            _ => {}
        }
    }
    let first = request.len() - args.len();
    (first..first + args.len() / 2).map(|index| (index, KeyFlag::READS)).collect()
}

/// The arguments of `XREAD` or `XREADGROUP`.
struct Read<'a> {
    count: usize,
    /// Set by `BLOCK`: the change to wait for, and when to time out (`None` waits forever).
    wait: Option<(Wait, Option<Instant>)>,
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    needs_acknowledgement: bool,
    /// Set by `CLAIM`: pending entries that have been idle for this long are delivered too.
    min_idle_ms: Option<i64>,
    keys: Request<'a>,
    positions: Request<'a>,
}

impl<'a> Read<'a> {
    fn parse(cx: &Context, args: &mut Args<'a>, is_grouped: bool) -> CommandResult<Self> {
        let (mut count, mut wait, mut group_and_consumer) = (usize::MAX, None, None);
        let (mut needs_acknowledgement, mut min_idle_ms) = (true, None);
        loop {
            let keyword = args.keyword().ok_or(Error::Syntax)?;
            match (keyword.as_str(), args.len()) {
                ("COUNT", 1..) => count = parse::unlimited_if_zero(parse::count(args)?),
                ("BLOCK", 1..) if cx.execution.script_time().is_some() => {
                    let name = String::from_utf8_lossy(args.request().get(0).unwrap_or_default());
                    return Err(Error::new(format!(
                        "{name} command is not allowed with BLOCK option from scripts"
                    )));
                }
                ("BLOCK", 1..) => {
                    let deadline = cx.deadline_in_milliseconds(args)?;
                    wait = Some((Wait { kind: Kind::Stream, on_any_change: is_grouped }, deadline));
                }
                (name @ "GROUP", 2..) | (name @ "NOACK", _) | (name @ "CLAIM", 1..)
                    if !is_grouped =>
                {
                    return Err(Error::new(format!(
                        "The {name} option is only supported by XREADGROUP. You called XREAD instead."
                    )));
                }
                ("GROUP", 2..) => group_and_consumer = Some((args.bytes()?, args.bytes()?)),
                ("CLAIM", 1..) => min_idle_ms = Some(parse_min_idle_ms(args)?),
                ("NOACK", _) => needs_acknowledgement = false,
                ("STREAMS", 1..) => break,
                _ => return Err(Error::Syntax),
            }
        }
        if !args.len().is_multiple_of(2) {
            let (name, symbol) = if is_grouped { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::new(format!(
                "Unbalanced '{name}' list of streams: \
                 for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        let (keys, positions) = (args.several(args.len() / 2)?, args.rest());
        Ok(Self {
            count,
            wait,
            group_and_consumer,
            needs_acknowledgement,
            min_idle_ms,
            keys,
            positions,
        })
    }

    /// Looks up each stream, and calls `resolve(key, stream, id_argument)` to turn its id argument,
    /// which may be `$`, `+` or `>`, into an id.
    fn resolve_positions(
        &self,
        cx: &mut Context,
        resolve: impl Fn(&[u8], Option<&Stream>, &[u8]) -> CommandResult<Id>,
    ) -> CommandResult<parse::Ids> {
        let streams = self.keys.iter().zip(self.positions.iter());
        streams.map(|(key, position)| resolve(key, cx.keyspace.read(key)?, position)).collect()
    }

    /// Handles a read that found no entries. With `BLOCK`, and where blocking is allowed, blocks
    /// the client to retry `request` later. Otherwise replies with a null array.
    fn block(&self, cx: &mut Context, request: impl IntoIterator<Item: AsRef<[u8]>>) {
        match self.wait {
            Some((wait, deadline)) if cx.may_block() => {
                cx.block_on_keys(self.keys.iter(), wait, deadline, request)
            }
            _ => cx.reply.null_array(),
        }
    }
}

fn parse_min_idle_ms(args: &mut Args) -> CommandResult<i64> {
    match args.integer_in(i64::MIN..=i64::MAX, "min-idle-time is not an integer or out of range")? {
        ..0 => Err(Error::new("min-idle-time must be a positive integer")),
        min_idle_ms => Ok(min_idle_ms),
    }
}

/// Writes the reply of `XREAD` or `XREADGROUP`: a map from keys to entries, or in RESP2 an array of
/// pairs. `write` must start each stream with [`begin_stream`] and return the number of streams.
/// That number is returned, and nothing is written if it is zero.
fn reply_with_streams(reply: &mut Reply, write: impl FnOnce(&mut Reply) -> usize) -> usize {
    let header: fn(&mut Reply, usize) = |reply, len| match reply.protocol {
        _ if len == 0 => {}
        Protocol::Resp2 => reply.array(len),
        Protocol::Resp3 => reply.map(len),
    };
    let mut served = 0;
    reply.counted(header, |reply| {
        served = write(reply);
        served
    });
    served
}

fn begin_stream(reply: &mut Reply, key: &[u8]) {
    if reply.protocol == Protocol::Resp2 {
        reply.array(2);
    }
    reply.bulk(key);
}

/// XREAD [COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]
pub fn xread_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let read = Read::parse(cx, args, false)?;
    let ids = read.resolve_positions(cx, |_, stream, position| match position {
        b"$" => Ok(stream.map_or(Id::ZERO, |stream| stream.log.last_id)),
        // Read after the id just before the last entry. An empty stream has only new entries.
        b"+" => Ok(stream.map_or(Id::ZERO, |stream| {
            stream.log.top_id().previous().unwrap_or(stream.log.last_id)
        })),
        b">" => Err(Error::new(
            "The > ID can be specified only when calling XREADGROUP \
             using the GROUP <group> <consumer> option.",
        )),
        _ => parse::id(position),
    })?;

    let served = reply_with_streams(&mut cx.reply, |reply| {
        let mut served = 0;
        for (key, &id) in read.keys.iter().zip(&ids) {
            if let Ok(Some(stream)) = cx.keyspace.read::<Stream>(key)
                && stream.log.top_id() > id
            {
                begin_stream(reply, key);
                replies::each(reply, stream.log.after(id).take(read.count), replies::entry);
                served += 1;
            }
        }
        served
    });
    if served == 0 {
        // Replace `$` and `+` with the ids that they resolved to. Otherwise the retried command
        // would resolve them again, and skip the entries added while the client was blocked.
        let ids: Vec<_> = ids.iter().map(|id| id.text()).collect();
        let before_ids = args.request().iter().take(args.request().len() - ids.len());
        read.block(cx, before_ids.chain(ids.iter().map(AsRef::as_ref)));
    }
    Ok(())
}

/// Represents the special id `>` of `XREADGROUP`, which asks for entries not yet delivered to the
/// group. `Id::MAX` is free for this use, because no pending entry can come after it.
const UNDELIVERED: Id = Id::MAX;

/// XREADGROUP GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK]
/// STREAMS key [key ...] id [id ...]
pub fn xreadgroup_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let read = Read::parse(cx, args, true)?;
    let (group, consumer) =
        read.group_and_consumer.ok_or_else(|| Error::new("Missing GROUP option for XREADGROUP"))?;
    let ids = read.resolve_positions(cx, |key, stream, position| match position {
        _ if !stream.is_some_and(|stream| stream.groups.contains_key(group)) => {
            Err(replies::no_key_or_group(key, group, " in XREADGROUP with GROUP option"))
        }
        &[symbol @ (b'$' | b'+')] => Err(Error::new(format!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. \
             The {0} ID would just return an empty result set.",
            char::from(symbol)
        ))),
        b">" => Ok(UNDELIVERED),
        _ => parse::id(position),
    })?;

    let (now_ms, mut outcomes) = (cx.keyspace.now_ms(), Vec::new());
    let mut next_claim_ms = None;
    let served = reply_with_streams(&mut cx.reply, |reply| {
        let mut served = 0;
        for (key, id) in read.keys.iter().zip(ids) {
            let stream = cx.keyspace.read_mut::<Stream>(key).ok().flatten();
            let access = stream.and_then(|stream| stream.as_consumer(group, consumer, now_ms));
            let mut access = access.expect("the group was just found");
            let min_idle_ms = read.min_idle_ms.filter(|_| id == UNDELIVERED);
            let claimed = min_idle_ms.map(|min_idle_ms| access.claim_idle(min_idle_ms, read.count));
            let has_claimed = claimed.as_ref().is_some_and(|claimed| !claimed.is_empty());
            if id != UNDELIVERED || has_claimed || access.has_new_entries() {
                begin_stream(reply, key);
                match claimed {
                    Some(claimed) => {
                        deliver_with_claimed(reply, &mut access, claimed, &read, now_ms)
                    }
                    None => deliver(reply, &mut access, id, &read),
                }
                served += 1;
            } else if let Some(min_idle_ms) = min_idle_ms {
                next_claim_ms =
                    access.next_claim_ms(min_idle_ms).into_iter().chain(next_claim_ms).min();
            }
            outcomes.push((key, access.finish()));
        }
        served
    });
    for (key, outcome) in outcomes {
        GroupConsumer { key, group, consumer }.report(cx, &outcome);
    }
    cx.keyspace.count_changes(served);
    if served == 0 {
        read.block(cx, args.request().iter());
        cx.keyspace.blocked.set_retry_time(cx.caller, next_claim_ms);
    }
    Ok(())
}

fn deliver(reply: &mut Reply, access: &mut GroupAccess, after: Id, read: &Read) {
    if after == UNDELIVERED {
        let entries = access.read_new(read.needs_acknowledgement);
        replies::each(reply, entries.take(read.count), replies::entry);
    } else {
        replies::each(reply, access.read_pending(after).take(read.count), reply_with_pending_entry);
    }
}

/// Replies with the entries that `CLAIM` has taken, and fills the rest of `COUNT` with new entries.
fn deliver_with_claimed(
    reply: &mut Reply,
    access: &mut GroupAccess,
    claimed: Vec<(Entry, Pending)>,
    read: &Read,
    now_ms: i64,
) {
    let new = access.read_new(read.needs_acknowledgement).take(read.count - claimed.len());
    let claimed = claimed
        .into_iter()
        .map(|(entry, before)| (entry, before.idle_ms(now_ms), before.deliveries));
    let entries = claimed.chain(new.map(|entry| (entry, 0, 0)));
    replies::each(reply, entries, |reply, (entry, idle_ms, deliveries)| {
        replies::entry_with_history(reply, entry, idle_ms, deliveries);
    });
}

fn reply_with_pending_entry(reply: &mut Reply, entry: Result<Entry, Id>) {
    match entry {
        Ok(entry) => replies::entry(reply, entry),
        Err(deleted) => {
            reply.array(2);
            reply.bulk(deleted.text());
            reply.null_array();
        }
    }
}
