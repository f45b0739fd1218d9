//! Herald's own `PUBSUB PATTERNS`, `SUBSCRIBERS` and `TOP`, which show the subscribed patterns, how
//! far behind a channel's subscribers are, and the busiest channels.

use std::cmp::Reverse;

use crate::client::ClientToken;
use crate::commands::admin::prelude::*;
use crate::pubsub::{Counts, Kind};
use crate::text::glob;

const DEFAULT_TOP_COUNT: usize = 10;

/// PUBSUB PATTERNS
pub fn patterns_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let patterns = engine.pubsub.topics(Kind::Pattern);
    engine.cx.reply.map(patterns.len());
    for topic in patterns.iter() {
        engine.cx.reply.bulk(topic.name());
        engine.cx.reply.count(topic.subscribers().len());
    }
    Ok(())
}

struct Subscription {
    token: ClientToken,
    kind: &'static str,
    name: Box<[u8]>,
    /// How many history messages a resuming subscriber has yet to be sent. `None` for other kinds.
    messages_behind: Option<u64>,
}

fn subscriptions_to(engine: &Engine, channel: &[u8]) -> Vec<Subscription> {
    let (pubsub, mut found) = (&engine.pubsub, Vec::new());
    let patterns = pubsub.topics(Kind::Pattern);
    let matching = patterns.iter().filter(|topic| {
        !engine.histories.is_resume(topic.name()) && glob::matches(topic.name(), channel)
    });
    let topics =
        (pubsub.topics(Kind::Channel).get(channel).map(|one| ("channel", one)).into_iter())
            .chain(pubsub.topics(Kind::Shard).get(channel).map(|topic| ("shard", topic)))
            .chain(matching.map(|topic| ("pattern", topic)));
    for (kind, topic) in topics {
        let of =
            |&token| Subscription { token, kind, name: topic.name().into(), messages_behind: None };
        found.extend(topic.subscribers().iter().map(of));
    }
    found.extend(engine.histories.subscriptions.of_channel(channel).map(|id @ (token, topic)| {
        let (name, behind) = (
            patterns[topic].name().into(),
            engine.histories.messages_behind(id, &engine.cx.keyspace),
        );
        Subscription { token, kind: "resume", name, messages_behind: Some(behind) }
    }));
    found.sort_by_key(|one| engine.clients[one.token].id);
    found
}

/// PUBSUB SUBSCRIBERS channel
pub fn subscribers_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let subscriptions = subscriptions_to(engine, args.bytes()?);
    engine.cx.reply.array(subscriptions.len());
    for Subscription { token, kind, name, messages_behind } in subscriptions {
        let (client, reply) = (&engine.clients[token], &mut engine.cx.reply);
        reply.map(8);
        reply.bulk("id");
        reply.integer(client.id as i64);
        for (field, text) in [
            ("addr", client.connection.peer_name().as_bytes()),
            ("name", client.labels.name.as_bytes()),
            ("user", &engine.users[client.user].name),
            ("kind", kind.as_bytes()),
            ("subscription", &name),
        ] {
            reply.bulk(field);
            reply.bulk(text);
        }
        reply.bulk("bytes-behind");
        reply.count(client.output.len());
        reply.bulk("messages-behind");
        match messages_behind {
            Some(count) => reply.integer(count.try_into().unwrap_or(i64::MAX)),
            None => reply.null(),
        }
    }
    Ok(())
}

type Measure = fn(&Counts) -> u64;

const MEASURES: &[(&str, Measure)] = &[
    ("MESSAGES", |counts| counts.messages),
    ("BYTES", |counts| counts.bytes),
    ("DELIVERIES", |counts| counts.deliveries),
];

/// PUBSUB TOP [count] [BY <MESSAGES | BYTES | DELIVERIES>]
pub fn top_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let has_count = args.len() % 2 == 1;
    let count = if has_count { args.non_negative()? } else { DEFAULT_TOP_COUNT };
    let measure = if args.take_word("BY") { args.choice(MEASURES)? } else { MEASURES[0].1 };
    args.finish()?;
    let mut channels: Vec<_> = engine.pubsub.traffic.channels().collect();
    channels.sort_unstable_by_key(|(name, counts)| (Reverse(measure(counts)), *name));
    channels.truncate(count);
    engine.cx.reply.array(channels.len());
    for (name, counts) in channels {
        engine.cx.reply.map(1 + MEASURES.len());
        engine.cx.reply.bulk("channel");
        engine.cx.reply.bulk(name);
        for (field, measure) in MEASURES {
            engine.cx.reply.bulk(field.to_ascii_lowercase());
            engine.cx.reply.integer(measure(&counts) as i64);
        }
    }
    Ok(())
}
