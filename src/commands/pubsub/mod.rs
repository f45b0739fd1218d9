//! Pub/Sub commands. Redis's own are here.
//!
//! | Module | Job |
//! |---|---|
//! | `record` | Putting messages into the histories of their channels |
//! | `resume` | Subscribing to a history, and being fed from it |
//! | `insight` | `PUBSUB PATTERNS`, `SUBSCRIBERS` and `TOP`; reporting who is cut off |

mod insight;
mod record;
mod resume;

use super::prelude::*;
use super::table::ChannelSpec;
use crate::client::ClientToken;
use crate::cluster::Message;
use crate::keyspace::PropagateTo;
use crate::pubsub::Kind;
use crate::resp::Reply;
use crate::text::glob;

const fn subscription(name: &'static str, arity: i32, handler: Handler) -> Command {
    query(name, arity, handler).flags(&[Flag::NOSCRIPT, Flag::WHILE_SUBSCRIBED, Flag::PUSHES_REPLY])
}

const fn query(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::PUBSUB, Flag::ANY_TIME])
}

const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::all_from(1, KeyFlag::NOT_KEY)];

pub const FAMILY: Family = Family { group: "pubsub", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    query("publish", 3, publish_command)
        .channels(ChannelSpec::First)
        .flags(&[Flag::FAST, Flag::MAY_REPLICATE])
        .docs("2.0.0", "channel message", "Sends a message to whoever listens to a channel."),
    query("spublish", 3, spublish_command)
        .channels(ChannelSpec::First)
        .flags(&[Flag::FAST, Flag::MAY_REPLICATE])
        .keys(&[KeySpec::one(1, KeyFlag::NOT_KEY)])
        .docs("7.0.0", "shardchannel message", "Sends a message to a shard channel's subscribers."),
    subscription("subscribe", -2, |cx, args| subscribe(cx, args, Kind::Channel))
        .channels(ChannelSpec::All)
        .docs("2.0.0", "channel...", "Starts receiving the messages of channels."),
    subscription("psubscribe", -2, |cx, args| subscribe(cx, args, Kind::Pattern))
        .channels(ChannelSpec::Patterns)
        .docs("2.0.0", "pattern...", "Starts receiving the messages of all matching channels."),
    subscription("ssubscribe", -2, |cx, args| subscribe(cx, args, Kind::Shard))
        .channels(ChannelSpec::All)
        .keys(SHARD_CHANNELS)
        .docs("7.0.0", "shardchannel...", "Starts receiving the messages of shard channels."),
    subscription("unsubscribe", -1, |cx, args| unsubscribe(cx, args, Kind::Channel)).docs(
        "2.0.0",
        "[channel...]",
        "Leaves some channels, or all.",
    ),
    subscription("punsubscribe", -1, |cx, args| unsubscribe(cx, args, Kind::Pattern)).docs(
        "2.0.0",
        "[pattern...]",
        "Leaves some patterns, or all.",
    ),
    subscription("sunsubscribe", -1, |cx, args| unsubscribe(cx, args, Kind::Shard))
        .keys(SHARD_CHANNELS)
        .docs("7.0.0", "[shardchannel...]", "Leaves some shard channels, or all."),
    Command::container("pubsub", SUBCOMMANDS).docs("2.8.0", "", "Inspects subscriptions."),
];

const SUBCOMMANDS: &[Command] = &[
    query("pubsub|channels", -2, |cx, args| list_channels(cx, args, Kind::Channel)).docs(
        "2.8.0",
        "[pattern]",
        "Names the channels that have subscribers.",
    ),
    query("pubsub|numpat", 2, pubsub_numpat_command).docs(
        "2.8.0",
        "",
        "Counts the distinct patterns that have subscribers.",
    ),
    query("pubsub|numsub", -2, |cx, args| count_subscribers(cx, args, Kind::Channel)).docs(
        "2.8.0",
        "[channel...]",
        "Counts each channel's subscribers, patterns aside.",
    ),
    query("pubsub|patterns", 2, insight::patterns_command).tips(UNORDERED).docs(
        "7.2.0",
        "",
        "Lists the patterns, each with its number of subscribers.",
    ),
    query("pubsub|subscribers", 3, insight::subscribers_command)
        .channels(ChannelSpec::Second)
        .category(Category::ADMIN.union(Category::DANGEROUS))
        .tips(VARIES)
        .docs("7.2.0", "channel", "Lists who would receive a message, and how far behind each is."),
    query("pubsub|top", -2, insight::top_command).tips(VARIES).docs(
        "7.2.0",
        "[count:integer] [BY <MESSAGES|BYTES|DELIVERIES>]",
        "Lists the busiest channels.",
    ),
    query("pubsub|shardchannels", -2, |cx, args| list_channels(cx, args, Kind::Shard)).docs(
        "7.0.0",
        "[pattern]",
        "Names the shard channels that have subscribers.",
    ),
    query("pubsub|shardnumsub", -2, |cx, args| count_subscribers(cx, args, Kind::Shard)).docs(
        "7.0.0",
        "[shardchannel...]",
        "Counts each shard channel's subscribers.",
    ),
    help("pubsub|help", "6.2.0"),
];

/// PUBLISH channel message
fn publish_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    let has_histories = cx.pubsub.history.is_on();
    let readers = if has_histories { cx.publish_to_history(channel, payload)? } else { 0 };
    let receivers = cx.pubsub.publish_counting(&mut cx.clients, channel, payload, readers);
    pass_on(cx, Message { is_sharded: false, channel, payload });
    cx.reply.count(receivers);
    Ok(())
}

/// SPUBLISH shardchannel message
fn spublish_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    let receivers = cx.pubsub.publish_to_shard(&mut cx.clients, channel, payload);
    pass_on(cx, Message { is_sharded: true, channel, payload });
    cx.reply.count(receivers);
    Ok(())
}

/// Subscribers on other nodes and on replicas hear a message, but the append-only file does not.
#[inline(always)]
fn pass_on(cx: &mut Context, message: Message) {
    if cx.cluster.is_some() {
        cx.publish_on_bus(message);
    } else if cx.keyspace.propagation.replicas.is_on() {
        let name = if message.is_sharded { "SPUBLISH" } else { "PUBLISH" };
        cx.propagate_to(PropagateTo::REPLICAS, [name.as_bytes(), message.channel, message.payload]);
    }
}

impl Context {
    /// Ends a subscription that its client has not asked to end, and tells it so.
    pub(super) fn end_shard_subscription(&mut self, token: ClientToken, name: &[u8]) {
        self.pubsub.pubsub_unsubscribe_channel(token, Kind::Shard, name);
        let count = self.pubsub.subscription_count(token, Kind::Shard);
        self.clients.push(&[token], None, |protocol| {
            let mut frame = Reply::default();
            frame.protocol = protocol;
            confirm(&mut frame, "sunsubscribe", Some(name), count);
            [std::mem::take(frame.buffer()).into()]
        });
    }
}

/// SUBSCRIBE channel [channel ...], PSUBSCRIBE and SSUBSCRIBE
fn subscribe(cx: &mut Context, args: &mut Args, kind: Kind) -> CommandResult {
    let action = match kind {
        Kind::Channel => "subscribe",
        Kind::Pattern => "psubscribe",
        Kind::Shard => "ssubscribe",
    };
    if kind == Kind::Shard && !cx.may_block() {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    // An error must leave no subscription behind.
    let mut resumes = Vec::new();
    if kind == Kind::Pattern && cx.pubsub.history.is_on() {
        resumes = args.clone().map(|name| cx.admit_resume(name)).collect::<CommandResult<_>>()?;
    }
    for (index, name) in args.enumerate() {
        match resumes.get(index) {
            Some(&Some((start, channel))) => cx.start_resume(name, start, channel),
            _ => cx.pubsub.pubsub_subscribe_channel(cx.caller, kind, name),
        }
        confirm(&mut cx.reply, action, Some(name), cx.pubsub.subscription_count(cx.caller, kind));
    }
    Ok(())
}

/// UNSUBSCRIBE [channel ...], PUNSUBSCRIBE and SUNSUBSCRIBE
fn unsubscribe(cx: &mut Context, args: &mut Args, kind: Kind) -> CommandResult {
    let action = match kind {
        Kind::Channel => "unsubscribe",
        Kind::Pattern => "punsubscribe",
        Kind::Shard => "sunsubscribe",
    };
    let mut count = cx.pubsub.subscription_count(cx.caller, kind);
    if !args.is_finished() {
        for name in args {
            cx.pubsub.pubsub_unsubscribe_channel(cx.caller, kind, name);
            confirm(
                &mut cx.reply,
                action,
                Some(name),
                cx.pubsub.subscription_count(cx.caller, kind),
            );
        }
    } else if cx.pubsub.topics(kind).count_for(cx.caller) == 0 {
        confirm(&mut cx.reply, action, None, count);
    } else {
        cx.pubsub.pubsub_unsubscribe_all(cx.caller, kind, |name| {
            count -= 1;
            confirm(&mut cx.reply, action, Some(name), count);
        });
    }
    Ok(())
}

fn confirm(reply: &mut Reply, action: &str, name: Option<&[u8]>, subscriptions: usize) {
    reply.push(3);
    reply.bulk(action);
    reply.bulk_or_null(name);
    reply.count(subscriptions);
}

/// PUBSUB CHANNELS [pattern], and PUBSUB SHARDCHANNELS
fn list_channels(cx: &mut Context, args: &mut Args, kind: Kind) -> CommandResult {
    let pattern = args.next();
    if !args.is_finished() {
        return Err(args.subcommand_error("PUBSUB"));
    }
    let names = cx.pubsub.topics(kind).names();
    cx.reply.bulks(names.filter(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name))));
    Ok(())
}

/// PUBSUB NUMSUB [channel ...], and PUBSUB SHARDNUMSUB
fn count_subscribers(cx: &mut Context, args: &mut Args, kind: Kind) -> CommandResult {
    cx.reply.array(2 * args.len());
    for name in args {
        cx.reply.bulk(name);
        cx.reply
            .count(cx.pubsub.topics(kind).get(name).map_or(0, |topic| topic.subscribers().len()));
    }
    Ok(())
}

/// PUBSUB NUMPAT
fn pubsub_numpat_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.reply.count(cx.pubsub.topics(Kind::Pattern).len());
    Ok(())
}
