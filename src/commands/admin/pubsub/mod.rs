//! Pub/Sub commands.
//!
//! | Module | Job |
//! |---|---|
//! | `history` | Publishing to a channel with a history, and `XPUBLISH` |
//! | `resume` | Resuming a history, and `PUBSUB POSITION` |
//! | `groups` | Joining a group, and `PUBSUB GROUPS`, `ADDGROUP` and `DELGROUP` |
//! | `insight` | Herald's own `PUBSUB PATTERNS`, `SUBSCRIBERS`, `LAGGING` and `TOP` |

mod groups;
mod history;
mod insight;
mod resume;

pub use groups::all_groups;
use resume::Plan;

use super::prelude::*;
use crate::cluster::Message;
use crate::engine::table::ChannelSpec;
use crate::keyspace::PropagateTo;
use crate::pubsub::{GROUP_PREFIX, Kind, write_confirmation};
use crate::text::glob;

const fn subscription(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    query(name, arity, handler).flags(&[Flag::NOSCRIPT, Flag::WHILE_SUBSCRIBED, Flag::PUSHES_REPLY])
}

const fn query(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::PUBSUB, Flag::ANY_TIME])
}

/// A subcommand that cluster nodes send each other. It is not in `@pubsub`, which ordinary users have.
const fn between_nodes(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler)
        .flags(&[Flag::ANY_TIME, Flag::NOSCRIPT])
        .category(Category::ADMIN.union(Category::DANGEROUS))
}

const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::all_from(1, KeyFlag::NOT_KEY)];

pub const FAMILY: Family = Family { group: "pubsub", commands: COMMANDS };

const COMMANDS: &[Command] =
    &[
        query("publish", 3, publish_command)
            .channels(ChannelSpec::First)
            .flags(&[Flag::FAST, Flag::MAY_REPLICATE])
            .special(Special::RoutedByHistory)
            .docs("2.0.0", "channel message", "Sends a message to whoever listens to a channel."),
        query("spublish", 3, spublish_command)
            .channels(ChannelSpec::First)
            .flags(&[Flag::FAST, Flag::MAY_REPLICATE])
            .special(Special::Spublish)
            .keys(&[KeySpec::one(1, KeyFlag::NOT_KEY)])
            .docs(
                "7.0.0",
                "shardchannel message",
                "Sends a message to a shard channel's subscribers.",
            ),
        Command::admin("xpublish", -3, history::xpublish_command)
            .channels(ChannelSpec::First)
            // With the `pubsub` flag, redis-py would not route the command by its key specification.
            .flags(&[Flag::FAST, Flag::MAY_REPLICATE])
            .category(Category::PUBSUB)
            .special(Special::RoutedByHistory)
            .keys(&[KeySpec::one(1, KeyFlag::NOT_KEY)])
            .docs(
                "8.8.0",
                "channel message [IDMP producer id]",
                "Stores and publishes a message, and gives its id.",
            ),
        subscription("subscribe", -2, |engine, args| subscribe(engine, args, Kind::Channel))
            .channels(ChannelSpec::All)
            .docs("2.0.0", "channel...", "Starts receiving the messages of channels."),
        subscription("psubscribe", -2, |engine, args| subscribe(engine, args, Kind::Pattern))
            .channels(ChannelSpec::Patterns)
            .docs("2.0.0", "pattern...", "Starts receiving the messages of all matching channels."),
        subscription("ssubscribe", -2, |engine, args| subscribe(engine, args, Kind::Shard))
            .channels(ChannelSpec::All)
            .keys(SHARD_CHANNELS)
            .docs("7.0.0", "shardchannel...", "Starts receiving the messages of shard channels."),
        subscription("unsubscribe", -1, |engine, args| unsubscribe(engine, args, Kind::Channel))
            .docs("2.0.0", "[channel...]", "Leaves some channels, or all."),
        subscription("punsubscribe", -1, |engine, args| unsubscribe(engine, args, Kind::Pattern))
            .docs("2.0.0", "[pattern...]", "Leaves some patterns, or all."),
        subscription("sunsubscribe", -1, |engine, args| unsubscribe(engine, args, Kind::Shard))
            .keys(SHARD_CHANNELS)
            .docs("7.0.0", "[shardchannel...]", "Leaves some shard channels, or all."),
        Command::container("pubsub", SUBCOMMANDS).docs("2.8.0", "", "Inspects subscriptions."),
    ];

const SUBCOMMANDS: &[Command] = &[
    query("pubsub|channels", -2, |engine, args| list_channels(engine, args, Kind::Channel)).docs(
        "2.8.0",
        "[pattern]",
        "Names the channels that have subscribers.",
    ),
    query("pubsub|numpat", 2, pubsub_numpat_command).docs(
        "2.8.0",
        "",
        "Counts the distinct patterns that have subscribers.",
    ),
    query("pubsub|numsub", -2, |engine, args| count_subscribers(engine, args, Kind::Channel)).docs(
        "2.8.0",
        "[channel...]",
        "Counts each channel's subscribers, patterns aside.",
    ),
    query("pubsub|patterns", 2, insight::patterns_command).tips(UNORDERED).docs(
        "7.2.0",
        "",
        "Lists the patterns, each with its number of subscribers.",
    ),
    query("pubsub|groups", 2, groups::groups_command).tips(VARIES).docs(
        "8.8.0",
        "",
        "Lists the groups, with their members and lag.",
    ),
    query("pubsub|addgroup", 4, groups::addgroup_command).flags(&[Flag::MAY_REPLICATE]).docs(
        "8.8.0",
        "name pattern",
        "Creates a durable group before its first member joins.",
    ),
    query("pubsub|delgroup", 4, groups::delgroup_command)
        .flags(&[Flag::MAY_REPLICATE])
        .category(Category::ADMIN.union(Category::DANGEROUS))
        .docs("8.8.0", "name pattern", "Removes a durable group that has no member."),
    query("pubsub|settle", 5, groups::settle_command).flags(&[Flag::NOSCRIPT]).docs(
        "8.8.0",
        "pattern frames:integer behind:integer",
        "Says what a group's member on another cluster node has got.",
    ),
    query("pubsub|position", -3, resume::position_command)
        .channels(ChannelSpec::History)
        .special(Special::RoutedByHistory)
        .tips(VARIES)
        .docs(
            "8.8.0",
            "channel [LAST count:integer]",
            "Gives the pattern that resumes a history from now.",
        ),
    between_nodes("pubsub|relay", 2, resume::relay_command).flags(&[Flag::NO_MULTI]).docs(
        "8.8.0",
        "",
        "Marks the connection as another cluster node's, which relays histories.",
    ),
    between_nodes("pubsub|restore-ids", 3, resume::restore_ids_command).docs(
        "8.8.0",
        "note",
        "Takes the last ids of the histories that MIGRATE has brought.",
    ),
    query("pubsub|subscribers", 3, insight::subscribers_command)
        .channels(ChannelSpec::Second)
        .category(Category::ADMIN.union(Category::DANGEROUS))
        .tips(VARIES)
        .docs("7.2.0", "channel", "Lists who would receive a message, and how far behind each is."),
    query("pubsub|lagging", -2, insight::lagging_command)
        .category(Category::ADMIN.union(Category::DANGEROUS))
        .tips(VARIES)
        .docs("8.8.0", "[count:integer]", "Lists the subscribers that are furthest behind."),
    query("pubsub|top", -2, insight::top_command).tips(VARIES).docs(
        "7.2.0",
        "[count:integer] [BY <MESSAGES|BYTES|DELIVERIES>]",
        "Lists the busiest channels.",
    ),
    query("pubsub|shardchannels", -2, |engine, args| list_channels(engine, args, Kind::Shard))
        .docs("7.0.0", "[pattern]", "Names the shard channels that have subscribers."),
    query("pubsub|shardnumsub", -2, |engine, args| count_subscribers(engine, args, Kind::Shard))
        .docs("7.0.0", "[shardchannel...]", "Counts each shard channel's subscribers."),
    help("pubsub|help", "6.2.0"),
];

/// PUBLISH channel message
fn publish_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    let has_histories = engine.histories.is_on();
    let resuming = if has_histories { history::record(engine, channel, payload)? } else { None };
    let receivers = engine.pubsub.publish_counting(
        &mut engine.clients,
        channel,
        payload,
        resuming.unwrap_or(0),
    );
    forward(engine, Message { is_sharded: false, is_stored: resuming.is_some(), channel, payload });
    engine.cx.reply.count(receivers);
    Ok(())
}

/// SPUBLISH shardchannel message
fn spublish_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    let is_stored = engine.cx.config.pubsub_history_sharded;
    let resuming = if is_stored { history::record(engine, channel, payload)? } else { None };
    let receivers = engine.pubsub.publish_to_shard(&mut engine.clients, channel, payload);
    forward(engine, Message { is_sharded: true, is_stored: resuming.is_some(), channel, payload });
    engine.cx.reply.count(receivers + resuming.unwrap_or(0));
    Ok(())
}

/// Forwards a published message over the cluster bus in cluster mode, and otherwise propagates it
/// to the replicas. `PUBLISH` and `SPUBLISH` are never written to the AOF.
#[inline(always)]
fn forward(engine: &mut Engine, message: Message) {
    if let Some(node) = engine.cluster.as_deref_mut() {
        node.bus.publish(&mut node.machine, message, engine.cx.config.cluster_publish_queue_limit);
    } else if engine.cx.keyspace.propagation.replicas.is_on() {
        let name = if message.is_sharded { "SPUBLISH" } else { "PUBLISH" };
        engine.cx.propagate_to(
            PropagateTo::REPLICAS,
            [name.as_bytes(), message.channel, message.payload],
        );
    }
}

/// SUBSCRIBE channel [channel ...], PSUBSCRIBE and SSUBSCRIBE
fn subscribe(engine: &mut Engine, args: &mut Args, kind: Kind) -> CommandResult {
    let action = match kind {
        Kind::Channel => "subscribe",
        Kind::Pattern => "psubscribe",
        Kind::Shard => "ssubscribe",
    };
    if kind == Kind::Shard && !engine.cx.may_block() {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let mut plans = Vec::new();
    let has_group = || args.clone().any(|pattern| pattern.starts_with(GROUP_PREFIX));
    if kind == Kind::Pattern && (engine.histories.is_on() || has_group()) {
        let Some(planned) = resume::plan(engine, args)? else { return Ok(()) };
        plans = planned;
    }
    let caller = engine.cx.caller;
    for (index, name) in args.enumerate() {
        let plan = plans.get(index).copied().unwrap_or(Plan::Ordinary);
        if let Plan::Group | Plan::DurableGroup(_) | Plan::RelayedGroup(_) = plan {
            engine.client().connection.keep_send_queue_short();
        }
        match plan {
            Plan::Group => engine.pubsub.join_group(caller, name),
            Plan::DurableGroup(group) => {
                engine.with_histories(|io| io.join_group(caller, name, group))
            }
            Plan::RelayedGroup(group) => {
                engine.with_histories(|io| io.join_relayed_group(caller, name, group))
            }
            Plan::Ordinary => engine.pubsub.pubsub_subscribe_channel(caller, kind, name),
            Plan::Local(resume) => engine.with_histories(|io| io.subscribe(caller, name, resume)),
            Plan::Relayed(history, after) => {
                engine.with_histories(|io| io.subscribe_relayed(caller, name, history, after))
            }
        }
        write_confirmation(
            &mut engine.cx.reply,
            action,
            Some(name),
            engine.pubsub.subscription_count(engine.cx.caller, kind),
        );
    }
    Ok(())
}

/// UNSUBSCRIBE [channel ...], PUNSUBSCRIBE and SUNSUBSCRIBE
fn unsubscribe(engine: &mut Engine, args: &mut Args, kind: Kind) -> CommandResult {
    let action = match kind {
        Kind::Channel => "unsubscribe",
        Kind::Pattern => "punsubscribe",
        Kind::Shard => "sunsubscribe",
    };
    let mut count = engine.pubsub.subscription_count(engine.cx.caller, kind);
    if !args.is_finished() {
        for name in args {
            engine.pubsub.pubsub_unsubscribe_channel(
                engine.cx.caller,
                kind,
                name,
                &mut engine.histories,
            );
            write_confirmation(
                &mut engine.cx.reply,
                action,
                Some(name),
                engine.pubsub.subscription_count(engine.cx.caller, kind),
            );
        }
    } else if engine.pubsub.topics(kind).count_for(engine.cx.caller) == 0 {
        // On a retry, the last shard channels have left with their slots, and been confirmed.
        if !engine.cx.execution.is_retry() {
            write_confirmation(&mut engine.cx.reply, action, None, count);
        }
    } else {
        let is_finished = engine.pubsub.pubsub_unsubscribe_all(
            engine.cx.caller,
            &[kind],
            engine.unsubscribing_pace(),
            &mut engine.histories,
            |name| {
                count -= 1;
                write_confirmation(&mut engine.cx.reply, action, Some(name), count);
            },
        );
        if !is_finished {
            engine.block_to_unsubscribe(args.request());
        }
    }
    Ok(())
}

/// PUBSUB CHANNELS [pattern], and PUBSUB SHARDCHANNELS
fn list_channels(engine: &mut Engine, args: &mut Args, kind: Kind) -> CommandResult {
    let pattern = args.next();
    if !args.is_finished() {
        return Err(args.subcommand_error("PUBSUB"));
    }
    let names = engine.pubsub.topics(kind).names();
    engine
        .cx
        .reply
        .bulks(names.filter(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name))));
    Ok(())
}

/// PUBSUB NUMSUB [channel ...], and PUBSUB SHARDNUMSUB
fn count_subscribers(engine: &mut Engine, args: &mut Args, kind: Kind) -> CommandResult {
    engine.cx.reply.array(2 * args.len());
    for name in args {
        engine.cx.reply.bulk(name);
        engine.cx.reply.count(
            engine.pubsub.topics(kind).get(name).map_or(0, |topic| topic.subscribers().len()),
        );
    }
    Ok(())
}

/// PUBSUB NUMPAT
fn pubsub_numpat_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.count(engine.pubsub.topics(Kind::Pattern).len());
    Ok(())
}
