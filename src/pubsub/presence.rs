//! Presence: counts the subscribers of the channels that `pubsub-presence` matches, and queues an
//! event for each join and each departure. The engine publishes the events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::client::{ClientId, ClientToken, Clients};
use crate::text::glob;

const CHANNEL_PREFIX: &[u8] = b"__presence__:";

/// The starts of the patterns that stand for a channel: `__from__:<id>:<channel>` and
/// `__group__:<name>:<channel>`.
const STAND_IN_PREFIXES: [&[u8]; 2] = [b"__from__:", super::GROUP_PREFIX];

/// The channel under which a subscription to this unindexed pattern is counted.
pub(super) fn channel_behind(pattern: &[u8]) -> Option<&[u8]> {
    let rest = STAND_IN_PREFIXES.iter().find_map(|prefix| pattern.strip_prefix(*prefix))?;
    Some(&rest[memchr::memchr(b':', rest)? + 1..])
}

struct Change {
    channel: Rc<[u8]>,
    is_join: bool,
    /// The number of the channel's subscribers after the change.
    count: usize,
}

pub struct PresenceEvent {
    change: Change,
    client: ClientId,
    client_name: Box<str>,
}

impl PresenceEvent {
    pub fn channel(&self) -> Vec<u8> {
        [CHANNEL_PREFIX, &self.change.channel].concat()
    }

    /// Always four fields, because a client's name has no spaces. The name may be empty.
    pub fn payload(&self) -> Vec<u8> {
        let verb = if self.change.is_join { "join" } else { "leave" };
        format!("{verb} {} {} {}", self.change.count, self.client, self.client_name).into()
    }
}

/// A client that is counted for at least one channel.
#[derive(Default)]
pub struct Attendee {
    subscriptions: usize,
    /// The `pubsub-presence-timeout` for which the client's keepalive was set, and when to check
    /// next that the client's host still answers. `None` until the cron first visits the client.
    pub next_check: Option<(Duration, Instant)>,
}

#[derive(Default)]
pub struct Presence {
    patterns: Vec<Vec<u8>>,
    /// B-trees, because they grow without a pause to rehash.
    counts: BTreeMap<Rc<[u8]>, usize>,
    attendees: BTreeMap<usize, Attendee>,
    /// The links on which other cluster nodes read histories for their own subscribers. Those nodes
    /// count the subscribers, so the links are not counted here.
    pub(super) relays: BTreeSet<usize>,
    /// The latest changes, whose clients' ids and names have not been looked up yet.
    unidentified: Vec<(ClientToken, Change)>,
    events: VecDeque<PresenceEvent>,
    /// How many events must be published before the next command. Each join adds two, for itself
    /// and for its future departure. So clients cannot fill the queue faster than it is emptied.
    owed: usize,
}

impl Presence {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        !self.patterns.is_empty()
    }

    /// Replaces the patterns. Returns true if the caller must pass every existing subscription to
    /// [`count`](Self::count) again.
    pub(super) fn configure(&mut self, patterns: &[Vec<u8>]) -> bool {
        if self.patterns == patterns {
            return false;
        }
        self.patterns = patterns.to_vec();
        self.counts.clear();
        self.attendees.clear();
        self.is_on()
    }

    /// Counts a subscription without announcing it. Returns `None` if the channel has no presence.
    pub(super) fn count(
        &mut self,
        token: ClientToken,
        channel: &[u8],
    ) -> Option<(Rc<[u8]>, usize)> {
        let is_matched = || self.patterns.iter().any(|pattern| glob::matches(pattern, channel));
        let channel = match self.counts.get_key_value(channel) {
            Some((known, _)) => Rc::clone(known),
            None if !channel.starts_with(CHANNEL_PREFIX) && is_matched() => channel.into(),
            None => return None,
        };
        self.attendees.entry(token.index()).or_default().subscriptions += 1;
        let count = self.counts.entry(Rc::clone(&channel)).or_default();
        *count += 1;
        Some((channel, *count))
    }

    pub(super) fn join(&mut self, token: ClientToken, channel: &[u8]) {
        if !self.relays.contains(&token.index())
            && let Some((channel, count)) = self.count(token, channel)
        {
            self.unidentified.push((token, Change { channel, is_join: true, count }));
            self.owed += 2;
        }
    }

    pub(super) fn leave(&mut self, token: ClientToken, channel: &[u8]) {
        if self.relays.contains(&token.index()) {
            return;
        }
        let Some((channel, count)) = self.counts.remove_entry(channel) else { return };
        let count = count - 1;
        if count > 0 {
            self.counts.insert(Rc::clone(&channel), count);
        }
        let attendee = self.attendee(token).expect("its subscription was counted");
        attendee.subscriptions -= 1;
        if attendee.subscriptions == 0 {
            self.attendees.remove(&token.index());
        }
        self.unidentified.push((token, Change { channel, is_join: false, count }));
    }

    pub fn attendee(&mut self, token: ClientToken) -> Option<&mut Attendee> {
        self.attendees.get_mut(&token.index())
    }

    #[inline]
    pub fn has_unidentified_changes(&self) -> bool {
        !self.unidentified.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.has_unidentified_changes() || !self.events.is_empty()
    }

    /// Turns the latest changes into events. Must be called before a client is freed or renamed.
    pub fn identify(&mut self, clients: &Clients) {
        for (token, change) in std::mem::take(&mut self.unidentified) {
            let (client, client_name) = (clients[token].id, clients[token].labels.name.clone());
            self.events.push_back(PresenceEvent { change, client, client_name });
        }
    }

    /// How many events to publish before the next command.
    pub fn take_owed(&mut self) -> usize {
        std::mem::take(&mut self.owed)
    }

    pub fn next_event(&mut self) -> Option<PresenceEvent> {
        const KEPT_CAPACITY: usize = 64;
        if self.events.is_empty() {
            self.events.shrink_to(KEPT_CAPACITY);
        }
        self.events.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::pubsub::{Kind, Pace, PubSub, TopicId, UnindexedPatterns};

    struct NoHistories;

    impl UnindexedPatterns for NoHistories {
        fn subscription_ended(&mut self, _: ClientToken, _: TopicId) {}
    }

    /// Each subscription's kind and name, whether it is unindexed, and the channel it counts for.
    const SUBSCRIPTIONS: [(Kind, &str, bool, Option<&str>); 9] = [
        (Kind::Channel, "a:1", false, Some("a:1")),
        (Kind::Shard, "a:1", false, Some("a:1")),
        (Kind::Pattern, "__from__:5-1:a:1", true, Some("a:1")),
        (Kind::Pattern, "__group__:workers:a:1", true, Some("a:1")),
        (Kind::Pattern, "__group__:workers:a:*", true, Some("a:*")),
        (Kind::Channel, "b", false, Some("b")),
        (Kind::Pattern, "a:1", false, None),
        (Kind::Pattern, "__from__:0:b", false, None),
        (Kind::Channel, "__presence__:a:1", false, None),
    ];

    #[test]
    fn the_counts_follow_the_subscriptions_through_changes_of_the_config() {
        let mut rng = fastrand::Rng::with_seed(21);
        let (mut pubsub, mut config, mut model) =
            (PubSub::default(), Config::default(), BTreeSet::new());
        let mut expected = BTreeMap::new();
        for _ in 0..20_000 {
            let (client, index) = (rng.usize(..4), rng.usize(..SUBSCRIPTIONS.len()));
            let (token, (kind, name, is_unindexed, _)) =
                (ClientToken::new(client), SUBSCRIPTIONS[index]);
            let (name, action) = (name.as_bytes(), rng.u8(..40));
            match action {
                0 => {
                    let pattern = rng.choice([Some("*"), Some("a:*"), None]).unwrap();
                    config.pubsub_presence = pattern.into_iter().map(Vec::from).collect();
                    pubsub.configure(&config);
                }
                1 => {
                    pubsub.forget_client(token, Pace::AtOnce, &mut NoHistories);
                    model.retain(|&(other, _)| other != client);
                }
                2..20 => {
                    pubsub.pubsub_unsubscribe_channel(token, kind, name, &mut NoHistories);
                    model.remove(&(client, index));
                }
                _ if is_unindexed => {
                    pubsub.subscribe_unindexed(token, name);
                    model.insert((client, index));
                }
                _ => {
                    pubsub.pubsub_subscribe_channel(token, kind, name);
                    model.insert((client, index));
                }
            }

            let mut announced = std::mem::take(&mut expected);
            let mut attendees = BTreeSet::new();
            for &(client, index) in &model {
                if let Some(channel) = SUBSCRIPTIONS[index].3.map(str::as_bytes)
                    && config.pubsub_presence.iter().any(|pattern| glob::matches(pattern, channel))
                {
                    *expected.entry(Rc::from(channel)).or_insert(0) += 1;
                    attendees.insert(client);
                }
            }
            for (_, Change { channel, is_join, count }) in pubsub.presence.unidentified.drain(..) {
                let before = announced.insert(channel, count).unwrap_or(0);
                assert_eq!(count, if is_join { before + 1 } else { before - 1 });
            }
            announced.retain(|_, count| *count > 0);
            assert!(action == 0 || announced == expected);
            assert_eq!(pubsub.presence.counts, expected);
            assert!(pubsub.presence.attendees.keys().eq(&attendees));
        }
    }
}
