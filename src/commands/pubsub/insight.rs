//! Who listens to what, who is behind, and which channels are busy.

use std::cmp::Reverse;

use log::warn;

use crate::client::{ClientToken, ClientType};
use crate::commands::prelude::*;
use crate::config::OutputLimit;
use crate::pubsub::{Counts, Kind};
use crate::text::glob;
use crate::text::words::quote;

const DEFAULT_TOP_COUNT: usize = 10;
const MAX_LOGGED_NAMES: usize = 10;
const MAX_LOGGED_NAME_LEN: usize = 128;

/// PUBSUB PATTERNS
pub fn patterns_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let patterns = cx.pubsub.topics(Kind::Pattern);
    cx.reply.map(patterns.len());
    for topic in patterns.iter() {
        cx.reply.bulk(topic.name());
        cx.reply.count(topic.subscribers().len());
    }
    Ok(())
}

struct Subscription {
    token: ClientToken,
    kind: &'static str,
    name: Box<[u8]>,
    messages_behind: Option<u64>,
}

fn subscriptions_to(cx: &Context, channel: &[u8]) -> Vec<Subscription> {
    let (pubsub, mut found) = (&cx.pubsub, Vec::new());
    let patterns = pubsub.topics(Kind::Pattern);
    let matching = patterns
        .iter()
        .filter(|topic| !pubsub.is_resume(topic.name()) && glob::matches(topic.name(), channel));
    let topics =
        (pubsub.topics(Kind::Channel).get(channel).map(|one| ("channel", one)).into_iter())
            .chain(pubsub.topics(Kind::Shard).get(channel).map(|topic| ("shard", topic)))
            .chain(matching.map(|topic| ("pattern", topic)));
    for (kind, topic) in topics {
        let of =
            |&token| Subscription { token, kind, name: topic.name().into(), messages_behind: None };
        found.extend(topic.subscribers().iter().map(of));
    }
    found.extend(pubsub.history.readers.of_channel(channel).map(|id @ (token, topic)| {
        let (name, behind) = (patterns[topic].name().into(), cx.messages_behind(id));
        Subscription { token, kind: "resume", name, messages_behind: Some(behind) }
    }));
    found.sort_by_key(|one| cx.clients[one.token].id);
    found
}

/// PUBSUB SUBSCRIBERS channel
pub fn subscribers_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let subscriptions = subscriptions_to(cx, args.bytes()?);
    cx.reply.array(subscriptions.len());
    for Subscription { token, kind, name, messages_behind } in subscriptions {
        let (client, reply) = (&cx.clients[token], &mut cx.reply);
        reply.map(8);
        reply.bulk("id");
        reply.integer(client.id as i64);
        for (field, text) in [
            ("addr", client.connection.peer_name().as_bytes()),
            ("name", client.labels.name.as_bytes()),
            ("user", &cx.users[client.user].name),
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
pub fn top_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let has_count = args.len() % 2 == 1;
    let count = if has_count { args.non_negative()? } else { DEFAULT_TOP_COUNT };
    let measure = if args.take_word("BY") { args.choice(MEASURES)? } else { MEASURES[0].1 };
    args.finish()?;
    let mut channels: Vec<_> = cx.pubsub.traffic.channels().collect();
    channels.sort_unstable_by_key(|(name, counts)| (Reverse(measure(counts)), *name));
    channels.truncate(count);
    cx.reply.array(channels.len());
    for (name, counts) in channels {
        cx.reply.map(1 + MEASURES.len());
        cx.reply.bulk("channel");
        cx.reply.bulk(name);
        for (field, measure) in MEASURES {
            cx.reply.bulk(field.to_ascii_lowercase());
            cx.reply.integer(measure(&counts) as i64);
        }
    }
    Ok(())
}

impl Context {
    /// Counts and logs a client that is being closed for being owed too much.
    #[cold]
    pub fn report_cut_off(&mut self, token: ClientToken) {
        let description = self.describe_client(token);
        warn!(
            "Client {description} scheduled to be closed ASAP for overcoming of output buffer limits."
        );
        self.stats.clients_cut_off += 1;
        if self.client_type(token) != ClientType::PubSub {
            return;
        }
        self.stats.subscribers_cut_off += 1;
        let (client, OutputLimit { hard, soft, soft_seconds }) =
            (&self.clients[token], self.output_limit(token));
        warn!(
            "Subscriber id={} addr={} name={} was cut off with {} bytes unsent, by \
             client-output-buffer-limit pubsub {hard} {soft} {soft_seconds}. It listened to {}.",
            client.id,
            client.connection.peer_name(),
            client.labels.name,
            client.output.len(),
            self.describe_subscriptions(token)
        );
    }

    fn describe_subscriptions(&self, token: ClientToken) -> String {
        let labelled = Kind::ALL.into_iter().zip(["channel", "pattern", "shard channel"]);
        let names = labelled.flat_map(|(kind, label)| {
            self.pubsub.topics(kind).names_for(token).map(move |name| {
                format!("{label} {}", quote(&name[..name.len().min(MAX_LOGGED_NAME_LEN)]))
            })
        });
        let mut names: Vec<_> = names.take(MAX_LOGGED_NAMES).collect();
        let count: usize =
            Kind::ALL.map(|kind| self.pubsub.topics(kind).count_for(token)).iter().sum();
        names.extend((count > names.len()).then(|| format!("and {} more", count - names.len())));
        names.join(", ")
    }
}
