//! Stores published messages in their histories, and follows the changes that other commands make
//! to those streams.

use log::warn;

use super::ids::is_usable;
use super::names::{key_of, name_in};
use super::rules::History;
use super::store::{self, Appended, Appending, Message, end_of, stream_of, usable_stream};
use super::{HistoryIo, loggable};
use crate::keyspace::Notification;
use crate::types::stream::{Id, MAX_NODE_BYTES, NodeLimits};

const UNUSABLE: &str = "its key does not hold a usable stream";

/// How much of a published message the server can add to a history's stream. This depends on
/// whether the server accepts writes at the moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Whole,
    /// Writes are being refused, as at `maxmemory`, so the payload is not stored. The message's id
    /// still becomes the stream's last id, which takes no memory and tells replicas of the loss.
    IdOnly,
    /// The stream must not change at all, because writes are paused or the disk has failed.
    Nothing,
}

/// What became of a message.
#[derive(Default)]
pub struct Recorded {
    /// Its id in the first of its histories, if it was stored there.
    pub id: Option<Id>,
    /// How many subscribers will get it from a history, or be told of the gap.
    pub receivers: usize,
}

impl HistoryIo<'_> {
    /// Stores a published message in each of its histories, on a primary.
    #[inline]
    pub fn record_message(
        &mut self,
        histories: &[History],
        message: Message,
        storage: Storage,
    ) -> Recorded {
        let mut recorded = Recorded::default();
        for history in histories.iter().rev() {
            recorded.id = self.record(history, message, storage);
            recorded.receivers += self.histories.subscriptions.count_for(history.name)
                + self.histories.groups.count_for(history.name);
        }
        recorded
    }

    /// Stores a keyspace notification if its channel has a history, on a primary. Returns the
    /// number of resuming subscribers. Notifications about a history's own key are never stored.
    pub fn record_notification(&mut self, notification: &Notification, storage: Storage) -> usize {
        let (rules, channel) = (self.histories.rules.clone(), notification.channel);
        if name_in(notification.key).is_some() {
            return 0;
        }
        let (histories, message) =
            (rules.histories_of(channel), Message::new(channel, notification.payload));
        self.record_event(&histories, message, notification.is_eviction_on_keys_channel, storage)
    }

    pub(super) fn record_event(
        &mut self,
        mut histories: &[History],
        message: Message,
        is_eviction_on_keys_channel: bool,
        storage: Storage,
    ) -> usize {
        let channel = message.channel;
        // Do not create a history for an `evicted` notification on `__keyspace@<db>__:<key>`. A new
        // stream for each evicted key could take more memory than the key did, and so cause more
        // evictions.
        let mut skipped = 0;
        if is_eviction_on_keys_channel
            && let Some(own) = histories.first().filter(|first| !first.is_shared)
            && matches!(stream_of(self.keyspace, &own.key), Ok(None))
        {
            self.count_unrecorded(channel, "an eviction does not create a history");
            self.histories
                .ids
                .note_loss_cheaply(channel, self.clock.unix_time().as_micros() as u64);
            self.histories.subscriptions.mark_changed(channel, 0);
            self.histories.retire_if_unused(channel);
            skipped = self.histories.subscriptions.count_for(channel);
            histories = &histories[1..];
        }
        skipped + self.record_message(histories, message, storage).receivers
    }

    /// The reason why the message cannot be stored even though the server accepts writes.
    pub fn obstacle(&self, history: &History, message: Message) -> Option<&'static str> {
        let is_usable =
            stream_of(self.keyspace, &history.key).is_ok_and(|log| log.is_none_or(is_usable));
        self.size_obstacle(message).or((!is_usable).then_some(UNUSABLE))
    }

    #[inline]
    fn size_obstacle(&self, message: Message) -> Option<&'static str> {
        let len = message.channel.len() + message.payload.len();
        if message.payload.len() > MAX_NODE_BYTES / 2 || len > MAX_NODE_BYTES / 4 * 3 {
            Some("it is too large")
        } else {
            (!self.histories.budget.can_hold(len))
                .then_some("it is too large for pubsub-history-memory")
        }
    }

    /// Appends a message to a history's stream, if `storage` and the message's size allow. A message
    /// that cannot be stored still uses up an id, which is how subscribers learn of the loss.
    #[inline]
    fn record(&mut self, history: &History, message: Message, storage: Storage) -> Option<Id> {
        let obstacle = match storage {
            Storage::Whole => self.size_obstacle(message),
            Storage::IdOnly => Some("maxmemory or min-replicas-to-write refuses writes"),
            Storage::Nothing => Some("writes are paused or the disk has failed"),
        };
        if let Some(reason) = obstacle {
            self.record_loss(history, reason, storage);
            return None;
        }
        let limits = NodeLimits {
            max_entries: self.config.stream_node_max_entries,
            max_bytes: self.config.stream_node_max_bytes,
        };
        let appending = Appending { limits, stamp: self.histories.budget.next_stamp() };
        let issue = |end| self.histories.ids.issue_stored(history.name, end);
        let Some(Appended { id, len, trimmed }) =
            store::append(self.keyspace, history, message, appending, issue)
        else {
            self.skip(history.name, UNUSABLE);
            return None;
        };
        self.histories.stats.recorded += 1;
        if self.histories.subscriptions.count_for(history.name) > 0 {
            self.histories.subscriptions.note_end(history.name, id);
            self.wake_subscriptions(history.name, len);
        }
        if let Some(trimmed) = trimmed {
            self.note_trimmed(history.name, trimmed);
        }
        if self.histories.groups.wake_history(history.name, 1) >= len {
            self.serve_groups_now(history.name);
        }
        if self.histories.budget.is_on() {
            self.histories.measure(history.name, self.keyspace);
            self.keep_to_budget();
        }
        Some(id)
    }

    /// For a message that is not stored, issues an id. If possible, that id becomes the stream's last
    /// id, which is propagated as `XSETID`.
    #[cold]
    fn record_loss(&mut self, History { name, key, .. }: &History, reason: &str, storage: Storage) {
        let end = end_of(usable_stream(self.keyspace, name));
        if storage == Storage::Nothing || end == Id::ZERO {
            return self.skip(name, reason);
        }
        let next =
            self.histories.ids.last_issued(name, end).next().expect("a usable id has a next");
        if !store::set_last_id(self.keyspace, key, next) {
            self.note_change(name);
            return self.skip(name, reason);
        }
        self.count_unrecorded(name, reason);
        self.histories.ids.issue_stored(name, end);
        self.histories.subscriptions.note_end(name, next);
        self.histories.subscriptions.mark_changed(name, 0);
    }

    /// Leaves a message out, without changing the stream.
    #[cold]
    fn skip(&mut self, name: &[u8], reason: &str) {
        self.count_unrecorded(name, reason);
        let histories = &mut *self.histories;
        histories.ids.issue_unstored(name, end_of(usable_stream(self.keyspace, name)));
        histories.subscriptions.mark_changed(name, 0);
        histories.retire_if_unused(name);
    }

    fn count_unrecorded(&mut self, name: &[u8], reason: &str) {
        self.histories.stats.unrecorded += 1;
        self.histories.groups.wake_history(name, 0);
        if self.histories.loss_warnings.allows(self.clock.now()) {
            warn!(
                "A message to channel {} was not stored in its history, because {reason}. Resuming \
                 subscribers get a gap notice. Messages not stored so far: {}.",
                loggable(name),
                self.histories.stats.unrecorded,
            );
        }
    }

    /// Handles a message from the cluster bus that its node did not store, because that node has no
    /// rule for the channel. The message is missing from the histories that are kept here.
    pub fn note_stray_message(&mut self, channel: &[u8]) {
        let rules = self.histories.rules.clone();
        for History { name, .. } in rules.histories_of(channel) {
            if self.histories.is_issuing && self.is_stored_here(name) {
                self.skip(name, "it was published on a node that has no rule for it");
            }
        }
    }

    /// On a replica, handles a `PUBLISH` from the primary, which has sent a separate `XADD` if it
    /// stored the message.
    pub fn note_replicated_message(&mut self, histories: &[History]) {
        for History { name, .. } in histories {
            if !self.knows_ids_of(name) {
                self.histories.subscriptions.note_replicated_message(name);
            }
        }
    }

    /// Updates the ids and the subscriptions after ordinary commands, such as `DEL` or `XTRIM`, have
    /// changed the histories' streams. On a replica, the primary's `XADD` is such a command.
    pub fn review_changed_streams(&mut self) {
        let keys = self.keyspace.prefix_changes.take_keys();
        if self.keyspace.prefix_changes.take_database_replaced() {
            self.review_all_streams();
        }
        for name in keys.iter().filter_map(|key| name_in(key)) {
            let len = self.note_change(name);
            self.wake_subscriptions(name, len);
        }
    }

    /// The history's key has been changed by something other than a published message. Returns how
    /// many entries its stream has now.
    pub(super) fn note_change(&mut self, name: &[u8]) -> usize {
        let (histories, log) = (&mut *self.histories, usable_stream(self.keyspace, name));
        let (end, len) = (end_of(log), log.map_or(0, |log| log.len()));
        let has_grown = histories.ids.counter(name).is_none_or(|counter| end > counter.stored);
        histories.subscriptions.note_end(name, end);
        histories.note_end(name, log);
        if log.is_none() {
            histories.subscriptions.flag_gap_if_no_id(name);
        }
        if has_grown && len > 0 {
            self.keyspace.stamp_stream(
                store::KEYS.db,
                &key_of(name),
                histories.budget.next_stamp(),
            );
        }
        histories.measure(name, self.keyspace);
        histories.groups.wake_history(name, 0);
        self.count_groups_of(name);
        len
    }
}
