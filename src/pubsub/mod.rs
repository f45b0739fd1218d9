//! Pub/Sub: subscriptions to channels, patterns and shard channels, and delivery of messages.

mod confirmation;
mod fanout;
mod groups;
mod pattern_index;
mod presence;
mod topics;
mod traffic;

use std::collections::BTreeSet;
use std::time::Instant;

pub use confirmation::write_confirmation;
use fanout::{Fanout, Message, Via};
use groups::Groups;
pub use groups::{GROUP_PREFIX, split_group};
use pattern_index::PatternIndex;
use presence::{Presence, channel_behind};
pub use topics::{TopicId, Topics};
pub use traffic::{Counts, Traffic};

use crate::client::{ClientToken, Clients, output_cap};
use crate::config::Config;
use crate::net::Slice;
use crate::text::glob;
use crate::text::slot::{HashSlot, slot_of};

/// How many subscriptions one event loop iteration removes for clients that have disconnected, or
/// have sent `RESET` or an `UNSUBSCRIBE` with no argument.
const MAX_REMOVALS_PER_ITERATION: usize = 1024;
/// Even after `MAX_REMOVALS_PER_ITERATION` is reached, each such client has this many
/// subscriptions removed, so that a client with few subscriptions is always freed at once.
const MIN_REMOVALS_PER_CLIENT: usize = 8;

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

/// How many of a client's subscriptions one call may remove.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    AtOnce,
    /// As many as this event loop iteration has budget for.
    Gradual,
}

/// Tells the `history` module when a subscription to one of its patterns, such as
/// `__from__:<id>:<channel>`, ends. That module delivers the messages for these patterns itself, so
/// they are left out of the pattern index. See [`PubSub::subscribe_unindexed`].
pub trait UnindexedPatterns {
    fn subscription_ended(&mut self, token: ClientToken, pattern: TopicId);
}

#[derive(Default)]
pub struct PubSub {
    pubsub_channels: Topics,
    pubsub_patterns: Topics,
    pubsubshard_channels: Topics,
    pattern_index: PatternIndex,
    /// The shard channels that have subscribers, ordered by hash slot. `None` outside cluster mode.
    by_slot: Option<BTreeSet<(HashSlot, TopicId)>>,
    fanout: Fanout,
    removed_this_iteration: usize,
    /// Whether a client may be blocked until the rest of its subscriptions have been removed.
    pub has_unsubscribing_clients: bool,
    pub traffic: Traffic,
    pub presence: Presence,
    pub groups: Groups,
}

impl PubSub {
    pub fn configure(&mut self, config: &Config) {
        self.fanout.output_cap = output_cap(config.client_output_buffer_limit.pubsub);
        if config.cluster_enabled {
            self.by_slot.get_or_insert_default();
        }
        if self.presence.configure(&config.pubsub_presence) {
            self.count_present_subscribers();
        }
    }

    fn count_present_subscribers(&mut self) {
        let direct = self.pubsub_channels.iter().chain(self.pubsubshard_channels.iter());
        let through_patterns = self.pubsub_patterns.iter().filter_map(|topic| {
            let channel = channel_behind(topic.name())?;
            let id = self.pubsub_patterns.find(topic.name())?;
            (!self.pattern_index.contains(id)).then_some((topic, channel))
        });
        for (topic, channel) in direct.map(|topic| (topic, topic.name())).chain(through_patterns) {
            for &token in topic.subscribers() {
                if !self.presence.relays.contains(&token.index())
                    && self.presence.count(token, channel).is_none()
                {
                    break;
                }
            }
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

    /// Subscribes the client to a channel, a pattern or a shard channel. Does nothing if the client
    /// is already subscribed.
    pub fn pubsub_subscribe_channel(&mut self, token: ClientToken, kind: Kind, name: &[u8]) {
        if self.presence.is_on() && kind != Kind::Pattern && !self.topics(kind).has(token, name) {
            self.presence.join(token, name);
        }
        let Some(created) = self.topics_mut(kind).subscribe(token, name) else { return };
        match (kind, &mut self.by_slot) {
            (Kind::Pattern, _) => self.pattern_index.insert(created, name),
            (Kind::Shard, Some(by_slot)) => _ = by_slot.insert((slot_of(name), created)),
            _ => {}
        }
    }

    /// Subscribes the client to a pattern without adding the pattern to the index, so `PUBLISH`
    /// never matches it. This is for patterns such as `__from__:<id>:<channel>`, whose messages the
    /// `history` module delivers. The subscription is counted, listed and ended like any other.
    pub fn subscribe_unindexed(&mut self, token: ClientToken, pattern: &[u8]) -> TopicId {
        if self.presence.is_on()
            && let Some(channel) = channel_behind(pattern)
            && !self.pubsub_patterns.has(token, pattern)
        {
            self.presence.join(token, channel);
        }
        self.pubsub_patterns.subscribe(token, pattern);
        self.pubsub_patterns.find(pattern).expect("it has a subscriber")
    }

    /// Adds the client to the group with no history that `pattern` names.
    pub fn join_group(&mut self, token: ClientToken, pattern: &[u8]) {
        let id = self.subscribe_unindexed(token, pattern);
        self.groups.add(id, pattern);
    }

    /// Stops `PUBLISH` from matching the currently subscribed patterns that start with `prefix`,
    /// and returns the subscribers of those patterns.
    pub fn unindex_patterns(&mut self, prefix: &[u8]) -> Vec<ClientToken> {
        let mut subscribers = Vec::new();
        for topic in self.pubsub_patterns.iter().filter(|topic| topic.name().starts_with(prefix)) {
            self.pattern_index
                .remove(self.pubsub_patterns.find(topic.name()).expect("it is listed"));
            subscribers.extend(topic.subscribers());
            if let Some(channel) = channel_behind(topic.name()) {
                topic.subscribers().iter().for_each(|&token| self.presence.join(token, channel));
            }
        }
        subscribers
    }

    /// Unsubscribes the client from a channel, a pattern or a shard channel, if it is subscribed.
    pub fn pubsub_unsubscribe_channel(
        &mut self,
        token: ClientToken,
        kind: Kind,
        name: &[u8],
        unindexed: &mut impl UnindexedPatterns,
    ) {
        if let Some(id) = self.topics(kind).find(name) {
            self.unsubscribe(token, kind, id, unindexed);
        }
    }

    /// Ends a subscription to a pattern, and sends the client `punsubscribe`.
    pub fn end_pattern(
        &mut self,
        clients: &mut Clients,
        (token, id): (ClientToken, TopicId),
        unindexed: &mut impl UnindexedPatterns,
    ) {
        let name = self.pubsub_patterns[id].name().to_vec();
        self.unsubscribe(token, Kind::Pattern, id, unindexed);
        let count = self.subscription_count(token, Kind::Pattern);
        confirmation::push_confirmation(clients, token, "punsubscribe", &name, count);
    }

    fn unsubscribe(
        &mut self,
        token: ClientToken,
        kind: Kind,
        id: TopicId,
        unindexed: &mut impl UnindexedPatterns,
    ) {
        if self.presence.is_on() {
            self.note_departure(token, kind, id);
        }
        match kind {
            Kind::Channel => _ = self.pubsub_channels.unsubscribe(token, id),
            Kind::Shard => self.unsubscribe_from_shard(token, id),
            Kind::Pattern => {
                let was_last = self.pubsub_patterns.unsubscribe(token, id);
                if !self.pattern_index.contains(id) {
                    unindexed.subscription_ended(token, id);
                    if was_last {
                        self.groups.remove(id);
                    }
                } else if was_last {
                    self.pattern_index.remove(id);
                }
            }
        }
    }

    /// Tells `presence` that the client is about to leave a topic, if the client is subscribed.
    fn note_departure(&mut self, token: ClientToken, kind: Kind, id: TopicId) {
        let is_subscribed = self.topics(kind).is_subscribed(token, id);
        let channel = match kind {
            Kind::Channel => Some(self.pubsub_channels[id].name()),
            Kind::Shard => Some(self.pubsubshard_channels[id].name()),
            Kind::Pattern if self.pattern_index.contains(id) => None,
            Kind::Pattern => channel_behind(self.pubsub_patterns[id].name()),
        };
        if is_subscribed && let Some(channel) = channel {
            self.presence.leave(token, channel);
        }
    }

    fn unsubscribe_from_shard(&mut self, token: ClientToken, id: TopicId) {
        let slot = self.by_slot.is_some().then(|| slot_of(self.pubsubshard_channels[id].name()));
        if self.pubsubshard_channels.unsubscribe(token, id)
            && let Some((by_slot, slot)) = self.by_slot.as_mut().zip(slot)
        {
            by_slot.remove(&(slot, id));
        }
    }

    /// Ends the subscriptions to shard channels in the slots for which `has_left` is true. Sends
    /// each subscriber `sunsubscribe`, so that the subscriber can follow the slot to its new node.
    pub fn release_slots(&mut self, clients: &mut Clients, has_left: impl Fn(HashSlot) -> bool) {
        for id in self.shard_channels_in(has_left) {
            let topic = &self.pubsubshard_channels[id];
            let (name, subscribers) = (topic.name().to_vec(), topic.subscribers().to_vec());
            for token in subscribers {
                self.note_departure(token, Kind::Shard, id);
                self.unsubscribe_from_shard(token, id);
                let count = self.subscription_count(token, Kind::Shard);
                confirmation::push_confirmation(clients, token, "sunsubscribe", &name, count);
            }
        }
    }

    /// The shard channels in the slots that `is_wanted` accepts. `is_wanted` is called once for
    /// each slot that has a shard channel.
    fn shard_channels_in(&self, is_wanted: impl Fn(HashSlot) -> bool) -> Vec<TopicId> {
        let Some(by_slot) = &self.by_slot else { return Vec::new() };
        let (mut ids, mut next) = (Vec::new(), 0);
        while let Some(&(slot, _)) = by_slot.range((next, 0)..).next() {
            next = slot + 1;
            if is_wanted(slot) {
                ids.extend(by_slot.range((slot, 0)..(next, 0)).map(|&(_, id)| id));
            }
        }
        ids
    }

    /// Ends the client's subscriptions of these kinds, and calls `each` with every channel or
    /// pattern name. Returns false if `pace` has left some for a later event loop iteration.
    pub fn pubsub_unsubscribe_all(
        &mut self,
        token: ClientToken,
        kinds: &[Kind],
        pace: Pace,
        unindexed: &mut impl UnindexedPatterns,
        mut each: impl FnMut(&[u8]),
    ) -> bool {
        let limit =
            MAX_REMOVALS_PER_ITERATION.max(self.removed_this_iteration + MIN_REMOVALS_PER_CLIENT);
        for &kind in kinds {
            while let Some(id) = self.first_subscription(token, kind) {
                if pace == Pace::Gradual && self.removed_this_iteration == limit {
                    return false;
                }
                self.removed_this_iteration += 1;
                each(self.topics(kind)[id].name());
                self.unsubscribe(token, kind, id, unindexed);
            }
        }
        true
    }

    fn first_subscription(&self, token: ClientToken, kind: Kind) -> Option<TopicId> {
        self.topics(kind).subscriptions_of(token).next()
    }

    /// Ends all of the client's subscriptions. Returns false if `pace` has left some for a later
    /// event loop iteration.
    pub fn forget_client(
        &mut self,
        token: ClientToken,
        pace: Pace,
        unindexed: &mut impl UnindexedPatterns,
    ) -> bool {
        let is_done = self.pubsub_unsubscribe_all(token, &Kind::ALL, pace, unindexed, |_| {});
        if is_done {
            self.presence.relays.remove(&token.index());
        }
        is_done
    }

    /// Leaves a cluster node's relay link out of presence. A client that is already subscribed stays
    /// counted.
    pub fn note_relay(&mut self, token: ClientToken) {
        if !self.is_subscriber(token) {
            self.presence.relays.insert(token.index());
        }
    }

    /// Sets the input buffer of the requests about to run. A huge published payload is delivered
    /// straight from that buffer, because copying the payload would stall the event loop.
    pub fn offer_input(&mut self, input: Option<Slice>) {
        self.fanout.input = input;
    }

    pub fn start_iteration(&mut self) {
        self.removed_this_iteration = 0;
        self.groups.start_iteration();
    }

    /// The subscription count that a subscribe or unsubscribe confirmation reports. As in Redis,
    /// channels and patterns are counted together, and shard channels are counted separately.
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

    /// Estimates the memory of the client's subscription lists, not counting the shared names.
    pub fn memory_for(&self, token: ClientToken) -> usize {
        Kind::ALL.into_iter().map(|kind| self.topics(kind).memory_for(token)).sum()
    }

    /// Delivers a message to the channel's subscribers, then to the subscribers of each matching
    /// pattern. Returns the number of deliveries.
    pub fn publish(&mut self, clients: &mut Clients, channel: &[u8], payload: &[u8]) -> usize {
        self.publish_counting(clients, channel, payload, 0)
    }

    /// Like [`publish`](Self::publish), but adds `other_receivers` to the count of deliveries.
    /// Those are the subscribers that get the message from the channel's history instead.
    pub fn publish_counting(
        &mut self,
        clients: &mut Clients,
        channel: &[u8],
        payload: &[u8],
        other_receivers: usize,
    ) -> usize {
        let message = Message::new(channel, payload);
        let mut receivers = other_receivers;
        if let Some(topic) = self.pubsub_channels.get(channel) {
            receivers += self.fanout.deliver(clients, topic, Via::Channel, &message);
        }
        self.pattern_index.for_each_candidate(channel, |id| {
            let topic = &self.pubsub_patterns[id];
            if glob::matches(topic.name(), channel) {
                receivers += self.fanout.deliver(clients, topic, Via::Pattern, &message);
            }
        });
        if !self.groups.is_empty() {
            let deliver = |clients: &mut Clients, topic: &_, member| {
                self.fanout.deliver_to_one(clients, topic, member, &message)
            };
            receivers +=
                self.groups.choose_members(channel, &self.pubsub_patterns, clients, deliver);
        }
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
