//! Stores the values of expired keys before the keys are deleted, so that no crash can lose a value.
//!
//! Once active expiry has reached a key whose value is published, expired keys are removed here, in
//! rounds. A round queues the values of the earliest keys, waits until their histories have taken
//! them all, and then deletes the keys. After a crash or a failover in between, the keys expire again.

use std::mem::take;

use hashbrown::HashMap;

use super::outbox::Source;
use super::wire::Event;
use crate::history::HistoryIo;
use crate::history::names::name_in;

const MAX_ROUND_KEYS: usize = 2048;
/// A round takes no more keys once its keys and values have this many bytes.
const ROUND_LEN: usize = 1 << 20;

#[derive(Default)]
pub struct Round {
    keys: Vec<Box<[u8]>>,
    /// The queued value for each channel whose key has not been deleted yet.
    values: HashMap<Vec<u8>, Vec<u8>>,
}

impl Round {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether this round has queued the message already. It answers true once for each message.
    pub fn claim(&mut self, channel: &[u8], payload: &[u8]) -> bool {
        !self.values.is_empty() && self.values.remove(channel).is_some_and(|value| value == payload)
    }
}

impl HistoryIo<'_> {
    /// Deletes the keys of the current round, if their values are stored. Returns whether the next
    /// round may start, once the notifications of those deletions have been published.
    pub fn finish_expiry_round(&mut self) -> bool {
        let events = &mut self.histories.events;
        if events.outbox.has_held_values() {
            return false;
        }
        for key in take(&mut events.round.keys) {
            self.keyspace.within(0, |keyspace| keyspace.expire_actively(&key));
        }
        true
    }

    pub fn start_expiry_round(&mut self) {
        let (events, rules) = (&mut self.histories.events, &self.histories.rules);
        events.round = Round::default();
        if !take(&mut self.keyspace.value_hold.is_reached) || !self.keyspace.expires_actively {
            return;
        }
        let mut len = 0;
        self.keyspace.within(0, |keyspace| {
            for entry in keyspace.expired_entries().take(MAX_ROUND_KEYS) {
                events.round.keys.push(entry.key().into());
                len += entry.key().len();
                let message = keyspace.expired_value(entry);
                if let Some((channel, value)) = message.filter(|_| name_in(entry.key()).is_none()) {
                    for history in rules.histories_of(&channel) {
                        let event = Event::new(history.name, &channel, &value);
                        events.queue(event, Source::HeldKey, usize::MAX);
                    }
                    len += value.len();
                    events.round.values.insert(channel, value);
                }
                if len >= ROUND_LEN {
                    break;
                }
            }
        });
        self.keyspace.value_hold.is_reached = !events.round.keys.is_empty();
    }

    /// Forgets the round when this node has become a replica, whose keys expire on its primary.
    pub fn abandon_expiry_round(&mut self) {
        self.histories.events.round = Round::default();
        self.keyspace.value_hold.is_reached = false;
    }
}
