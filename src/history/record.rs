//! Stores published messages in their channels' histories, and follows the changes that other commands
//! make to those streams.

use super::ids::is_usable;
use super::names::{channel_of, key_of};
use super::store::{self, stream_of, usable_stream};
use super::{HistoryIo, ids_file};
use crate::config::Retention;
use crate::keyspace::Notification;
use crate::types::stream::{Id, MAX_NODE_BYTES, NodeLimits};

/// How much of a message the server can store at the moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Whole,
    /// Writes are being refused, as at `maxmemory`. The id can still be propagated, since that takes
    /// no memory.
    IdOnly,
    /// Nothing may be propagated, because writes are paused or the disk has failed.
    Nothing,
}

impl HistoryIo<'_> {
    /// Stores a message from `PUBLISH`, on a primary. `key` is the key of the channel's stream.
    /// Returns the number of resuming subscribers.
    pub fn record_message(
        &mut self,
        (channel, key): (&[u8], &[u8]),
        payload: &[u8],
        retention: Retention,
        storage: Storage,
    ) -> usize {
        match stream_of(self.keyspace, key) {
            Ok(None) => self.record((channel, key), payload, Id::ZERO, retention, storage),
            Ok(Some(log)) if is_usable(log) => {
                self.record((channel, key), payload, log.last_id, retention, storage)
            }
            _ => self.count_unrecorded(channel),
        }
        self.histories.subscriptions.count_for(channel)
    }

    /// Stores a keyspace notification if its channel has a history, on a primary. Returns the number
    /// of resuming subscribers. Notifications about a history's own key are never stored.
    pub fn record_notification(&mut self, notification: &Notification, storage: Storage) -> usize {
        let channel = notification.channel;
        let retention = self.histories.retention(channel);
        let Some(retention) = retention.filter(|_| channel_of(notification.key).is_none()) else {
            return 0;
        };
        let key = key_of(channel);
        // A new stream for each evicted key could take more memory than the key did, and so cause
        // more evictions.
        if notification.is_eviction_on_keys_channel
            && matches!(stream_of(self.keyspace, &key), Ok(None))
        {
            self.count_unrecorded(channel);
            return self.histories.subscriptions.count_for(channel);
        }
        self.record_message((channel, &key), notification.payload, retention, storage)
    }

    /// `last_id` is the stream's last id, or zero. A message that cannot be stored still uses up an id,
    /// which is how subscribers learn of the loss.
    fn record(
        &mut self,
        (channel, key): (&[u8], &[u8]),
        payload: &[u8],
        last_id: Id,
        retention: Retention,
        storage: Storage,
    ) {
        if storage != Storage::Whole || payload.len() > MAX_NODE_BYTES / 2 {
            if storage == Storage::Nothing || last_id == Id::ZERO {
                return self.count_unrecorded(channel);
            }
            return self.record_id_only(channel, key, last_id);
        }
        let id = self.issue_stored_id(channel, last_id);
        let limits = NodeLimits {
            max_entries: self.config.stream_node_max_entries,
            max_bytes: self.config.stream_node_max_bytes,
        };
        let stream_len = store::append(self.keyspace, key, (id, payload), retention, limits);
        self.histories.stats.recorded += 1;
        self.histories.subscriptions.note_end(channel, id);
        self.wake_subscriptions(channel, stream_len.expect("it was just found to be a stream"));
    }

    /// Makes a lost message's id the stream's last id, so that replicas learn of the loss too.
    fn record_id_only(&mut self, channel: &[u8], key: &[u8], last_id: Id) {
        let id = self.issue_stored_id(channel, last_id);
        store::set_last_id(self.keyspace, key, id);
        self.histories.stats.unrecorded += 1;
        self.histories.note_change(channel, stream_of(self.keyspace, key).unwrap_or_default());
        self.histories.subscriptions.mark_changed(channel, 0);
    }

    /// Issues the channel's next id, which the caller must make the stream's last id. `last_id` is the
    /// stream's last id until then.
    fn issue_stored_id(&mut self, channel: &[u8], last_id: Id) -> Id {
        let now_us = self.clock.unix_time().as_micros() as u64;
        let counter = self.histories.ids.get_or_start_epoch(channel, last_id, now_us);
        counter.stored = counter.issue();
        counter.stored
    }

    fn count_unrecorded(&mut self, channel: &[u8]) {
        self.histories.stats.unrecorded += 1;
        self.histories.note_unstored_message(channel);
    }

    /// Catches up with the changes that ordinary commands have made to the streams. On a replica, the
    /// primary's `XADD` is such a command.
    pub fn review_changed_streams(&mut self) {
        let keys = self.keyspace.prefix_changes.take_keys();
        if self.keyspace.prefix_changes.take_database_replaced() {
            self.review_all_streams();
        }
        for (key, channel) in keys.iter().filter_map(|key| Some((key, channel_of(key)?))) {
            let log = stream_of(self.keyspace, key).unwrap_or_default();
            self.histories.note_change(channel, log.filter(|log| is_usable(log)));
            self.wake_subscriptions(channel, log.map_or(0, |log| log.len()));
        }
    }

    fn review_all_streams(&mut self) {
        if self.is_replica {
            return self.review_all_streams_on_replica();
        }
        let histories = &mut *self.histories;
        if store::is_database_empty(self.keyspace) {
            let unused = histories.ids.keep_only(&histories.subscriptions.channels());
            self.keyspace.lazy_free.free_bookkeeping(unused);
        }
        for channel in histories.ids.channels() {
            histories.note_change(&channel, usable_stream(self.keyspace, &channel));
        }
        histories.subscriptions.mark_all_changed();
    }

    /// If a channel has no stream after a full sync, the primary may have created and deleted one in
    /// the meantime, so the channel's subscribers get a gap notice.
    fn review_all_streams_on_replica(&mut self) {
        self.histories.note_primary_changed();
        for channel in self.histories.subscriptions.channels() {
            let log = usable_stream(self.keyspace, &channel);
            self.histories.note_change(&channel, log);
            if log.is_none() {
                self.histories.subscriptions.flag_gap(&channel);
            }
        }
    }

    /// Continues the ids of the last run, if it shut down cleanly. Call it once the data has loaded.
    pub fn load_ids(&mut self) {
        ids_file::load(&mut self.histories.ids, self.config);
        self.keyspace.prefix_changes.take_database_replaced();
        self.histories.forget_unmatched();
        self.review_all_streams();
    }

    /// Saves the id counters for the next run. No message may be accepted afterwards.
    pub fn save_ids(&self) {
        ids_file::save(&self.histories.ids, self.config);
    }
}
