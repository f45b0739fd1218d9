//! Pub/Sub history: channels whose messages are stored in a stream, and subscribers who resume from
//! it.
//!
//! A message's id is `<epoch>-<number>`. One server at a time numbers a history's messages, whether
//! or not it can store them. A server that cannot be sure that it knows the last id ever issued starts
//! a new epoch. So no id names two messages, and detecting a loss takes one comparison: a subscriber
//! gets a gap notice whenever the next id is not its last id plus one.
//!
//! | Module | Job |
//! |---|---|
//! | `names`, `rules` | The names of keys and patterns, and which histories a channel has |
//! | `ids` | The last id of each history |
//! | `handover`, `migration` | Carrying the ids across a restart, a failover or a slot migration |
//! | `store` | Reading and writing a history's stream in the keyspace |
//! | `record` | Storing published messages, and following other changes to the streams |
//! | `producers` | Recognising a repeated `XPUBLISH` |
//! | `budget` | `pubsub-history-memory` |
//! | `review` | Applying an event that concerns every history, such as `FLUSHALL`, in small steps |
//! | `subscriptions`, `cursor` | The resuming subscriptions, their positions, and who is served next |
//! | `feed` | Starting a subscription, and sending it messages |
//! | `batch`, `frames`, `payloads` | Reading and encoding the next messages, once for all who need them |
//! | `groups` | Groups whose members share the messages of a history |
//! | `events` | In a cluster, bringing keyspace events to the node that stores them |
//! | `relay` | In a cluster, serving a history that another node stores |

mod batch;
mod budget;
mod cursor;
mod events;
mod feed;
mod frames;
mod groups;
mod handover;
mod ids;
mod migration;
mod names;
mod payloads;
mod producers;
mod record;
mod relay;
mod review;
mod rules;
mod store;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use budget::Budget;
use cursor::Source;
pub use cursor::Start;
use events::ClusterEvents;
#[cfg(any(test, fuzzing))]
pub use events::wire as event_notes;
pub use events::wire::is_event_note;
pub use feed::{Resume, ResumeError};
use frames::Deliveries;
use groups::Groups;
pub use groups::{GroupError, GroupInfo, GroupName};
use handover::FirstSync;
pub use handover::is_note;
pub use ids::Ids;
#[cfg(any(test, fuzzing))]
pub use ids::notes;
pub use ids::seal;
use migration::HeldSlots;
pub use names::{key_of, resume_pattern};
use payloads::Payloads;
use producers::Producers;
pub use record::Storage;
use relay::Relay;
pub use relay::{Answer, Asked};
use review::Review;
use rules::Rules;
pub use rules::{History, is_event_channel};
pub use store::{Message, stream_of};
use subscriptions::{SubscriptionId, Subscriptions};

use crate::acl::{Listened, SpecialPatterns};
use crate::client::{ClientToken, Clients};
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::logging::Throttle;
use crate::net::Links;
use crate::pubsub::{Kind, PubSub, TopicId, UnindexedPatterns, split_group};
use crate::replication::ReplicationStream;
use crate::text::words::quote;
use crate::types::stream::Log;

/// How many slots of idle histories one event loop iteration forgets, at most.
const MAX_FORGOTTEN_SLOTS: usize = 256;

#[derive(Default)]
pub struct Histories {
    pub rules: Rc<Rules>,
    /// Whether any rule has ever been configured. It stays true when the last rule is removed, so
    /// that a client that comes back to resume gets an error, not a pattern that matches nothing.
    is_on: bool,
    ids: Ids,
    /// Whether this is a primary that has loaded its data. Any other server follows the ids that it
    /// is told.
    is_issuing: bool,
    /// This primary has gone on with the ids of the primary that it replaced.
    was_handed_over: bool,
    /// On a replica, until it has synced with its current primary.
    first_sync: Option<FirstSync>,
    held_slots: HeldSlots,
    pub subscriptions: Subscriptions,
    pub groups: Groups,
    pub relay: Relay,
    pub events: ClusterEvents,
    review: Review,
    pub budget: Budget,
    producers: Producers,
    payloads: Payloads,
    pub stats: HistoryStats,
    loss_warnings: Throttle,
    has_hinted: bool,
}

#[derive(Default)]
pub struct HistoryStats {
    pub recorded: u64,
    /// Messages to a channel with a history that could not be stored.
    pub unrecorded: u64,
    /// Messages that `pubsub-history-memory` has trimmed.
    pub trimmed: u64,
    pub sent: Deliveries,
}

/// The parts of the server that are needed to store and deliver history messages.
pub struct HistoryIo<'a> {
    pub histories: &'a mut Histories,
    pub keyspace: &'a mut Keyspace,
    pub pubsub: &'a mut PubSub,
    pub clients: &'a mut Clients,
    pub links: &'a mut Links,
    pub cluster: Option<&'a Cluster>,
    pub stream: &'a ReplicationStream,
    pub config: &'a Config,
    pub clock: &'a Clock,
    pub is_replica: bool,
    /// Output: the subscribers that are being disconnected, and why, for the caller to log.
    pub disconnected: Vec<(ClientToken, &'static str)>,
}

/// The start of a history's name, quoted for the log.
fn loggable(name: &[u8]) -> String {
    const MAX_LEN: usize = 128;
    quote(&name[..name.len().min(MAX_LEN)])
}

impl Histories {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Whether this server has rules, or follows the ids of a primary that has some.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.is_on || self.ids.are_known()
    }

    /// Whether `feed_subscribers` has anything to do.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.is_in_use() && (self.subscriptions.has_work() || self.review.has_work())
    }

    /// Whether `do_upkeep` has anything to do.
    #[inline]
    pub fn has_upkeep(&self, config: &Config) -> bool {
        self.budget.has_work()
            || self.groups.is_counting()
            || (self.ids.idle_len() > config.pubsub_history_idle_memory && self.is_issuing)
    }

    /// Whether the pattern asks to resume a history, instead of being a glob.
    pub fn is_resume(&self, pattern: &[u8]) -> bool {
        self.is_on && pattern.starts_with(names::RESUME_PREFIX)
    }

    /// The primary's replication ID has changed, so another server may have issued ids.
    pub fn note_primary_changed(&mut self) {
        self.review.note_primary_changed();
    }

    /// The client's output buffer has shrunk to `len`.
    #[inline]
    pub fn note_drained(&mut self, token: ClientToken, len: usize) {
        self.subscriptions.note_drained(token, len);
        self.groups.note_drained(token);
        self.relay.note_drained(token, len);
    }

    /// Updates the ids after something other than a published message has changed a history's key.
    /// `log` is the stream that the key holds now.
    fn note_end(&mut self, name: &[u8], log: Option<&Log>) {
        self.producers.note_change(name, log);
        if !self.ids.are_known() {
            return;
        }
        if self.is_issuing {
            self.ids.note_changed_stream(name, store::end_of(log));
        } else {
            self.ids.follow_stream(name, store::end_of(log));
        }
        self.retire_if_unused(name);
    }

    /// Makes a history idle if it has no stream. On a primary, a subscriber prevents that.
    fn retire_if_unused(&mut self, name: &[u8]) {
        if !self.is_issuing || self.subscriptions.count_for(name) == 0 {
            self.ids.retire(name);
        }
    }

    fn remove_subscription(&mut self, id: SubscriptionId) {
        if let Some(name) = self.subscriptions.remove(id) {
            self.ids.retire(&name);
        }
    }
}

impl UnindexedPatterns for Histories {
    fn subscription_ended(&mut self, token: ClientToken, pattern: TopicId) {
        self.remove_subscription((token, pattern));
        self.groups.leave((token, pattern));
        self.relay.leave((token, pattern));
    }
}

impl SpecialPatterns for Histories {
    fn listened_to<'a>(&self, pattern: &'a [u8]) -> Listened<'a> {
        if let Some((_, pattern)) = split_group(pattern) {
            return if rules::is_literal(pattern) {
                Listened::Channel(pattern)
            } else {
                Listened::Pattern(pattern)
            };
        }
        match names::split_resume(pattern).filter(|_| self.is_on) {
            Some((_, name)) => self.rules.listened_to(name),
            None => Listened::Pattern(pattern),
        }
    }
}

/// For the bare name of a history, as `PUBSUB POSITION` takes it.
impl SpecialPatterns for Rules {
    fn listened_to<'a>(&self, name: &'a [u8]) -> Listened<'a> {
        if self.is_shared(name) { Listened::Pattern(name) } else { Listened::Channel(name) }
    }
}

impl HistoryIo<'_> {
    /// Applies the directives, at start-up and after a `CONFIG SET` that has succeeded.
    pub fn configure(&mut self) {
        self.apply_budget();
        self.histories.events.configure(self.config.shares_events(), self.is_replica);
        let rules = Rules::new(self.config);
        self.keyspace.value_hold.is_on = self.config.shares_events() && rules.may_take_events();
        if *self.histories.rules == rules || (rules.is_empty() && !self.histories.is_on) {
            return;
        }
        let previous = std::mem::replace(&mut self.histories.rules, rules.into());
        if self.histories.is_issuing {
            self.cover_rules();
        }
        // A shared history needs other rights than a channel of the same name.
        let (old, new) = (previous.coverage(), self.histories.rules.coverage());
        let changed: Vec<_> = old.shared_in_one(&new).map(|name| &name[..]).collect();
        let histories = &mut *self.histories;
        let mut ended = histories
            .relay
            .members_of(|name| !histories.rules.has(name) || changed.contains(&name));
        ended.extend(changed.iter().flat_map(|name| histories.subscriptions.of_channel(name)));
        ended.extend(histories.groups.members_of(|name| {
            !histories.rules.has_group_history(name) || changed.contains(&name)
        }));
        histories.groups.recount(histories.is_issuing);
        histories.review.request();
        histories.continue_review(self.keyspace);
        ended
            .into_iter()
            .for_each(|id| self.end_subscription(id, "the rule for its history has changed"));
        let rules = self.histories.rules.clone();
        self.end_transient_groups(
            |pattern| rules.has_group_history(pattern),
            "its group has got a history",
        );
        if !std::mem::replace(&mut self.histories.is_on, true) {
            self.keyspace.prefix_changes.follow(Some(store::KEYS));
            self.histories.held_slots = HeldSlots::default();
            self.follow_slots();
            for token in self.pubsub.unindex_patterns(names::RESUME_PREFIX) {
                self.disconnect(token, "it subscribed before there was a history");
            }
        }
    }

    /// Disconnects the members of the groups with no history whose patterns `is_ended` accepts.
    fn end_transient_groups(&mut self, is_ended: impl Fn(&[u8]) -> bool, reason: &'static str) {
        let topics = self.pubsub.groups.topics().map(|id| &self.pubsub.topics(Kind::Pattern)[id]);
        let ended = topics.filter(|topic| {
            split_group(topic.name()).is_some_and(|(_, pattern)| is_ended(pattern))
        });
        let members: Vec<_> = ended.flat_map(|topic| topic.subscribers()).copied().collect();
        members.into_iter().for_each(|token| self.disconnect(token, reason));
    }

    fn apply_budget(&mut self) {
        let is_on = self.histories.is_issuing && !Rules::new(self.config).is_empty();
        let limit = if is_on { self.config.pubsub_history_memory } else { 0 };
        if let Some(books) = self.histories.budget.set_limit(limit) {
            self.keyspace.lazy_free.free_bookkeeping(books);
        }
    }

    /// Takes one step towards `pubsub-history-idle-memory` and, if the data may change,
    /// `pubsub-history-memory` and the count of groups.
    pub fn do_upkeep(&mut self, may_write: bool) {
        for _ in 0..MAX_FORGOTTEN_SLOTS {
            let limit = self.config.pubsub_history_idle_memory;
            if self.histories.is_issuing && self.histories.ids.idle_len() > limit {
                self.histories.ids.forget_some_idle(self.clock.unix_time().as_micros() as u64);
            }
        }
        if may_write {
            self.count_groups();
        }
        if may_write && self.histories.budget.has_work() {
            self.keep_to_budget();
        }
    }
}
