//! Channels, patterns and shard channels: who listens to what, and delivery to them.

mod fanout;
pub mod history;
mod pattern_index;
mod topics;
mod traffic;

use std::collections::BTreeSet;
use std::time::Instant;

use fanout::{Fanout, Message, Via};
use history::{Cursor, History};
use pattern_index::PatternIndex;
pub use topics::Topics;
pub use traffic::{Counts, Traffic};

use crate::client::{ClientToken, Clients, output_cap};
use crate::config::Config;
use crate::net::Slice;
use crate::text::glob;
use crate::text::history::RESUME_PREFIX;
use crate::text::slot::{HashSlot, slot_of};

/// Of the subscriptions of clients that have gone.
const MAX_FORGOTTEN_PER_TURN: usize = 1024;
/// And this many of each client, so that an ordinary one is gone at once.
const ALWAYS_FORGOTTEN: usize = 8;

/// The three namespaces of subscriptions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];
}

#[derive(Default)]
pub struct PubSub {
    pubsub_channels: Topics,
    pubsub_patterns: Topics,
    pubsubshard_channels: Topics,
    pattern_index: PatternIndex,
    /// On a cluster node, the shard channels by their slot.
    by_slot: Option<BTreeSet<(HashSlot, topics::TopicId)>>,
    fanout: Fanout,
    forgotten_this_turn: usize,
    pub history: History,
    pub traffic: Traffic,
}

impl PubSub {
    pub fn configure(&mut self, config: &Config) {
        self.fanout.output_cap = output_cap(config.client_output_buffer_limit.pubsub);
        if config.cluster_enabled {
            self.by_slot.get_or_insert_default();
        }
    }

    pub fn topics(&self, kind: Kind) -> &Topics {
        match kind {
            Kind::Channel => &self.pubsub_channels,
            Kind::Pattern => &self.pubsub_patterns,
            Kind::Shard => &self.pubsubshard_channels,
        }
    }

    fn topics_mut(&mut self, kind: Kind) -> &mut Topics {
        match kind {
            Kind::Channel => &mut self.pubsub_channels,
            Kind::Pattern => &mut self.pubsub_patterns,
            Kind::Shard => &mut self.pubsubshard_channels,
        }
    }

    /// Subscribes the client to a channel, a pattern or a shard channel, unless it already is.
    pub fn pubsub_subscribe_channel(&mut self, token: ClientToken, kind: Kind, name: &[u8]) {
        let Some(created) = self.topics_mut(kind).subscribe(token, name) else { return };
        match (kind, &mut self.by_slot) {
            (Kind::Pattern, _) => self.pattern_index.insert(created, name),
            (Kind::Shard, Some(by_slot)) => _ = by_slot.insert((slot_of(name), created)),
            _ => {}
        }
    }

    /// Whether the pattern reads a history, and so matches no channel.
    pub fn is_resume(&self, pattern: &[u8]) -> bool {
        self.history.is_on() && pattern.starts_with(RESUME_PREFIX)
    }

    /// It counts and ends as any subscription to a pattern does.
    pub fn subscribe_to_history(
        &mut self,
        token: ClientToken,
        pattern: &[u8],
        channel: &[u8],
        cursor: Cursor,
    ) {
        self.pubsub_patterns.subscribe(token, pattern);
        let id = self.pubsub_patterns.find(pattern).expect("it has a subscriber");
        self.history.readers.add((token, id), channel, cursor);
    }

    /// When the first history is configured, patterns that look like resuming stop matching. Returns
    /// their subscribers.
    pub fn retire_resume_lookalikes(&mut self) -> Vec<ClientToken> {
        let mut subscribers = Vec::new();
        for topic in self.pubsub_patterns.iter().filter(|one| one.name().starts_with(RESUME_PREFIX))
        {
            self.pattern_index
                .remove(self.pubsub_patterns.find(topic.name()).expect("it is listed"));
            subscribers.extend(topic.subscribers());
        }
        subscribers
    }

    pub fn pubsub_unsubscribe_channel(&mut self, token: ClientToken, kind: Kind, name: &[u8]) {
        if let Some(id) = self.topics(kind).find(name) {
            self.unsubscribe(token, kind, id);
        }
    }

    fn unsubscribe(&mut self, token: ClientToken, kind: Kind, id: topics::TopicId) {
        let is_indexed = kind == Kind::Shard && self.by_slot.is_some();
        let hash_slot = is_indexed.then(|| slot_of(self.topics(kind)[id].name()));
        let is_resume = kind == Kind::Pattern && self.is_resume(self.pubsub_patterns[id].name());
        if is_resume {
            self.history.remove_reader((token, id));
        }
        if !self.topics_mut(kind).unsubscribe(token, id) || is_resume {
            return;
        }
        if kind == Kind::Pattern {
            self.pattern_index.remove(id);
        } else if let Some((by_slot, hash_slot)) = self.by_slot.as_mut().zip(hash_slot) {
            by_slot.remove(&(hash_slot, id));
        }
    }

    /// The shard channels in the slots that `is_wanted` picks. It is asked once for each slot in use.
    pub fn shard_channels_in(&self, is_wanted: impl Fn(HashSlot) -> bool) -> Vec<Box<[u8]>> {
        let (Some(by_slot), mut names, mut next) = (&self.by_slot, Vec::new(), 0) else {
            return Vec::new();
        };
        while let Some(&(slot, _)) = by_slot.range((next, 0)..).next() {
            next = slot + 1;
            if is_wanted(slot) {
                let ids = by_slot.range((slot, 0)..(next, 0));
                names.extend(ids.map(|&(_, id)| self.pubsubshard_channels[id].name().into()));
            }
        }
        names
    }

    /// Ends the client's subscriptions of one kind, telling `each` the name of every one.
    pub fn pubsub_unsubscribe_all(
        &mut self,
        token: ClientToken,
        kind: Kind,
        mut each: impl FnMut(&[u8]),
    ) {
        while let Some(id) = self.first_subscription(token, kind) {
            each(self.topics(kind)[id].name());
            self.unsubscribe(token, kind, id);
        }
    }

    fn first_subscription(&self, token: ClientToken, kind: Kind) -> Option<topics::TopicId> {
        self.topics(kind).subscriptions_of(token).next()
    }

    pub fn forget_client(&mut self, token: ClientToken) {
        for kind in Kind::ALL {
            self.pubsub_unsubscribe_all(token, kind, |_| {});
        }
    }

    /// Ends as many of the client's subscriptions as this turn has time for. Returns whether that
    /// was all of them.
    pub fn start_forgetting(&mut self, token: ClientToken) -> bool {
        let limit = MAX_FORGOTTEN_PER_TURN.max(self.forgotten_this_turn + ALWAYS_FORGOTTEN);
        for kind in Kind::ALL {
            while let Some(id) = self.first_subscription(token, kind) {
                if self.forgotten_this_turn == limit {
                    return false;
                }
                self.forgotten_this_turn += 1;
                self.unsubscribe(token, kind, id);
            }
        }
        true
    }

    /// A huge message in these bytes is delivered from there, where a copy would stall the loop.
    pub fn offer_input(&mut self, input: Option<Slice>) {
        self.fanout.input = input;
    }

    pub fn start_turn(&mut self) {
        self.forgotten_this_turn = 0;
    }

    /// The count in a confirmation: channels and patterns together, and shard channels apart.
    pub fn subscription_count(&self, token: ClientToken, kind: Kind) -> usize {
        match kind {
            Kind::Shard => self.pubsubshard_channels.count_for(token),
            _ => self.pubsub_channels.count_for(token) + self.pubsub_patterns.count_for(token),
        }
    }

    #[inline]
    pub fn is_subscriber(&self, token: ClientToken) -> bool {
        Kind::ALL.into_iter().any(|kind| self.topics(kind).count_for(token) > 0)
    }

    /// The memory of the client's own lists of subscriptions.
    pub fn memory_for(&self, token: ClientToken) -> usize {
        Kind::ALL.into_iter().map(|kind| self.topics(kind).memory_for(token)).sum()
    }

    /// Delivers to the channel's subscribers, then to those of each matching pattern. Returns the
    /// number of deliveries.
    pub fn publish(&mut self, clients: &mut Clients, channel: &[u8], payload: &[u8]) -> usize {
        self.publish_counting(clients, channel, payload, 0)
    }

    /// The same, where `readers` more will get the message from the channel's history.
    pub fn publish_counting(
        &mut self,
        clients: &mut Clients,
        channel: &[u8],
        payload: &[u8],
        readers: usize,
    ) -> usize {
        let message = Message::new(channel, payload);
        let mut receivers = readers;
        if let Some(topic) = self.pubsub_channels.get(channel) {
            receivers += self.fanout.deliver(clients, topic, Via::Channel, &message);
        }
        self.pattern_index.for_each_candidate(channel, |id| {
            let topic = &self.pubsub_patterns[id];
            if glob::matches(topic.name(), channel) {
                receivers += self.fanout.deliver(clients, topic, Via::Pattern, &message);
            }
        });
        self.traffic.record(channel, payload.len(), receivers);
        receivers
    }

    pub fn publish_to_shard(
        &mut self,
        clients: &mut Clients,
        channel: &[u8],
        payload: &[u8],
    ) -> usize {
        let receivers = self.pubsubshard_channels.get(channel).map_or(0, |topic| {
            self.fanout.deliver(clients, topic, Via::Shard, &Message::new(channel, payload))
        });
        self.traffic.record(channel, payload.len(), receivers);
        receivers
    }

    pub fn cron(&mut self, now: Instant) {
        self.traffic.cron(now);
        self.fanout.close_chunks();
    }
}
