//! Moving pending entries from one consumer to another.

use super::propagation::GroupConsumer;
use super::{parse, replies};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::types::stream::{ClaimOptions, Entry, Id, Outcome, Stream};

fn parse_group_consumer<'a>(args: &mut Args<'a>) -> CommandResult<GroupConsumer<'a>> {
    Ok(GroupConsumer { key: args.bytes()?, group: args.bytes()?, consumer: args.bytes()? })
}

fn parse_number(args: &mut Args, what: &str, command: &str) -> CommandResult<i64> {
    args.integer().map_err(|_| Error::new(format!("Invalid {what} argument for {command}")))
}

/// Replies with the claimed entries, or with only their ids if `JUSTID` was given.
fn reply_with_claimed<'a>(
    reply: &mut Reply,
    entries: impl IntoIterator<Item = Entry<'a>>,
    options: &ClaimOptions,
) {
    if options.is_delivery {
        replies::each(reply, entries, replies::entry);
    } else {
        reply.bulks(entries.into_iter().map(|entry| entry.id.text()));
    }
}

fn report(cx: &mut Context, group_consumer: GroupConsumer, outcome: &Outcome) {
    group_consumer.report(cx, outcome);
    cx.keyspace.count_changes(outcome.claims.len() + usize::from(outcome.position.is_some()));
}

/// XCLAIM key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds]
/// [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]
pub fn xclaim_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let group_consumer @ GroupConsumer { key, group, consumer } = parse_group_consumer(args)?;
    let now_ms = cx.keyspace.now_ms();
    let stream = cx.keyspace.read_mut::<Stream>(key)?;
    let stream = stream.filter(|stream| stream.groups.contains_key(group));
    let stream = stream.ok_or_else(|| replies::no_key_or_group(key, group, ""))?;

    let mut options = ClaimOptions::new(parse_number(args, "min-idle-time", "XCLAIM")?, now_ms);
    let ids: parse::Ids = args.clone().map_while(|text| Id::parse(text, 0)).collect();
    args.several(ids.len())?;
    let last_id = parse_xclaim_options(args, &mut options, now_ms)?;

    let mut access = stream.as_consumer(group, consumer, now_ms).expect("the group was just found");
    access.skip_to(last_id);
    let claimed = ids.into_iter().filter_map(|id| access.claim(id, &options));
    reply_with_claimed(&mut cx.reply, claimed, &options);
    let outcome = access.finish();
    report(cx, group_consumer, &outcome);
    Ok(())
}

/// Parses the options of `XCLAIM` into `options`. Returns the `LASTID` value, or `0-0` if absent.
fn parse_xclaim_options(
    args: &mut Args,
    options: &mut ClaimOptions,
    now_ms: i64,
) -> CommandResult<Id> {
    let mut last_id = Id::ZERO;
    while let Some(keyword) = args.keyword() {
        let name = keyword.as_str();
        let number = |args: &mut Args| parse_number(args, &format!("{name} option"), "XCLAIM");
        match (name, args.len()) {
            ("FORCE", _) => options.force = true,
            ("JUSTID", _) => options.is_delivery = false,
            ("IDLE", 1..) => options.delivered_ms = now_ms.saturating_sub(number(args)?),
            ("TIME", 1..) => options.delivered_ms = number(args)?,
            ("RETRYCOUNT", 1..) => {
                options.deliveries = Some(number(args)?).filter(|&count| count >= 0)
            }
            ("LASTID", 1..) => last_id = parse::id(args.bytes()?)?,
            _ => return Err(Error::quoting("Unrecognized XCLAIM option '", keyword.as_sent, "'")),
        }
    }
    // A delivery time that is negative or in the future becomes the current time. This is not an
    // error, because the sender's clock may be ahead of this server's.
    if !(0..=now_ms).contains(&options.delivered_ms) {
        options.delivered_ms = now_ms;
    }
    Ok(last_id)
}

/// XAUTOCLAIM key group consumer min-idle-time start [COUNT count] [JUSTID]
pub fn xautoclaim_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    const MAX_COUNT: i64 = i64::MAX / 16;
    let group_consumer @ GroupConsumer { key, group, consumer } = parse_group_consumer(args)?;
    let now_ms = cx.keyspace.now_ms();
    let mut options = ClaimOptions::new(parse_number(args, "min-idle-time", "XAUTOCLAIM")?, now_ms);
    let (start, mut count) = (parse::start(args.bytes()?)?, 100);
    while let Some(keyword) = args.keyword() {
        match keyword.as_str() {
            "COUNT" => count = args.integer_in(1..=MAX_COUNT, "COUNT must be > 0")? as usize,
            "JUSTID" => options.is_delivery = false,
            _ => return Err(Error::Syntax),
        }
    }

    let stream = cx.keyspace.read_mut::<Stream>(key)?;
    let access = stream.and_then(|stream| stream.as_consumer(group, consumer, now_ms));
    let mut access = access.ok_or_else(|| replies::no_key_or_group(key, group, ""))?;
    let auto_claim = access.auto_claim(start, count, &options);
    cx.reply.array(3);
    cx.reply.bulk(auto_claim.cursor.text());
    reply_with_claimed(&mut cx.reply, auto_claim.claimed, &options);
    cx.reply.bulks(auto_claim.dropped.into_iter().map(Id::text));
    let outcome = access.finish();
    report(cx, group_consumer, &outcome);
    Ok(())
}
