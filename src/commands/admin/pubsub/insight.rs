//! Herald's own `PUBSUB PATTERNS`, `SUBSCRIBERS`, `LAGGING` and `TOP`, which show the subscribed
//! patterns, how far behind subscribers are, and the busiest channels.

use std::cmp::Reverse;

use hashbrown::HashMap;

use crate::client::{ClientToken, ClientType};
use crate::commands::admin::prelude::*;
use crate::history::History;
use crate::pubsub::{Counts, Kind, TopicId, split_group};
use crate::text::glob;

const DEFAULT_COUNT: usize = 10;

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
        !engine.histories.is_resume(topic.name())
            && split_group(topic.name()).is_none()
            && glob::matches(topic.name(), channel)
    });
    let groups = patterns.iter().filter(|topic| {
        split_group(topic.name()).is_some_and(|(_, pattern)| glob::matches(pattern, channel))
    });
    let topics =
        (pubsub.topics(Kind::Channel).get(channel).map(|one| ("channel", one)).into_iter())
            .chain(pubsub.topics(Kind::Shard).get(channel).map(|topic| ("shard", topic)))
            .chain(matching.map(|topic| ("pattern", topic)))
            .chain(groups.map(|topic| ("group", topic)));
    for (kind, topic) in topics {
        let of =
            |&token| Subscription { token, kind, name: topic.name().into(), messages_behind: None };
        found.extend(topic.subscribers().iter().map(of));
    }
    let histories = &engine.histories;
    for History { name, .. } in histories.rules.histories_of(channel) {
        let behind = |id| Some(histories.messages_behind(id, &engine.cx.keyspace));
        let local = histories.subscriptions.of_channel(name).map(|id| (id, behind(id)));
        let relayed = histories
            .relay
            .members_of(|other| other == name)
            .into_iter()
            .filter(|id| histories.is_resume(patterns[id.1].name()))
            .map(|id| (id, None));
        found.extend(local.chain(relayed).map(|((token, topic), messages_behind)| Subscription {
            token,
            kind: "resume",
            name: patterns[topic].name().into(),
            messages_behind,
        }));
    }
    found.sort_by_key(|one| engine.clients[one.token].id);
    found
}

/// PUBSUB SUBSCRIBERS channel
pub fn subscribers_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let subscriptions = subscriptions_to(engine, args.bytes()?);
    engine.cx.reply.array(subscriptions.len());
    for Subscription { token, kind, name, messages_behind } in subscriptions {
        engine.cx.reply.map(8);
        write_identity(engine, token);
        for (field, text) in [("kind", kind.as_bytes()), ("subscription", &name)] {
            engine.cx.reply.bulk(field);
            engine.cx.reply.bulk(text);
        }
        write_lag(engine, token, messages_behind);
    }
    Ok(())
}

/// Writes the four fields `id`, `addr`, `name` and `user`.
fn write_identity(engine: &mut Engine, token: ClientToken) {
    let (client, reply) = (&engine.clients[token], &mut engine.cx.reply);
    reply.bulk("id");
    reply.integer(client.id as i64);
    for (field, text) in [
        ("addr", client.connection.peer_name().as_bytes()),
        ("name", client.labels.name.as_bytes()),
        ("user", &engine.users[client.user].name),
    ] {
        reply.bulk(field);
        reply.bulk(text);
    }
}

/// Writes the two fields `bytes-behind` and `messages-behind`.
fn write_lag(engine: &mut Engine, token: ClientToken, messages_behind: Option<u64>) {
    let reply = &mut engine.cx.reply;
    reply.bulk("bytes-behind");
    reply.count(engine.clients[token].output.len());
    reply.bulk("messages-behind");
    match messages_behind {
        Some(count) => reply.integer(count.try_into().unwrap_or(i64::MAX)),
        None => reply.null(),
    }
}

/// The messages that wait in histories for one client.
struct Unsent {
    messages: u64,
    estimated_len: u64,
    /// The client's subscription that is furthest behind, after its own number of messages.
    furthest: (u64, TopicId),
}

fn unsent_history_messages(engine: &Engine) -> HashMap<ClientToken, Unsent> {
    let (histories, keyspace) = (&engine.histories, &engine.cx.keyspace);
    let mut clients = HashMap::new();
    for (id @ (token, topic), _) in histories.subscriptions.lagging() {
        let messages = histories.messages_behind(id, keyspace);
        if messages > 0 {
            let none = Unsent { messages: 0, estimated_len: 0, furthest: (0, topic) };
            let unsent = clients.entry(token).or_insert(none);
            let len = histories.estimate_len(id, messages, keyspace);
            unsent.messages = unsent.messages.saturating_add(messages);
            unsent.estimated_len = unsent.estimated_len.saturating_add(len);
            unsent.furthest = unsent.furthest.max((messages, topic));
        }
    }
    clients
}

/// PUBSUB LAGGING [count]
pub fn lagging_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let count = if args.is_finished() { DEFAULT_COUNT } else { args.non_negative()? };
    args.finish()?;
    let unsent = unsent_history_messages(engine);
    let mut lagging: Vec<_> = engine
        .clients
        .tokens()
        .filter(|&token| engine.client_type(token) == ClientType::PubSub)
        .filter(|&token| !engine.clients[token].output.is_empty() || unsent.contains_key(&token))
        .collect();
    lagging.sort_by_cached_key(|token| {
        let (client, stored_len) =
            (&engine.clients[*token], unsent.get(token).map_or(0, |one| one.estimated_len));
        (Reverse(stored_len.saturating_add(client.output.len() as u64)), client.id)
    });
    lagging.truncate(count);
    engine.cx.reply.array(lagging.len());
    for token in lagging {
        let (unsent, patterns) = (unsent.get(&token), engine.pubsub.topics(Kind::Pattern));
        let furthest = unsent.map(|one| patterns[one.furthest.1].name().to_vec());
        engine.cx.reply.map(7);
        write_identity(engine, token);
        engine.cx.reply.bulk("subscription");
        engine.cx.reply.bulk_or_null(furthest);
        write_lag(engine, token, unsent.map(|one| one.messages));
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
    let count = if has_count { args.non_negative()? } else { DEFAULT_COUNT };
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
