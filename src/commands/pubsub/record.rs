//! Putting messages into the histories of their channels.

use std::mem::take;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use log::warn;

use crate::acl::UserId;
use crate::commands::prelude::*;
use crate::config::Retention;
use crate::pubsub::history::{handover, is_usable};
use crate::text::history::{channel_of, key_of};
use crate::text::slot::slot_of;
use crate::types::stream::{Id, MAX_NODE_BYTES, NodeLimits};

const ON_REPLICA: Error = Error::coded(
    "READONLY You can't publish to a channel with a history on a replica. Use its primary.",
);

/// After `MOVED`, a client may pick the node by the channel's slot again. Braces can make that differ
/// from the key's, so such a client is sent on with `ASK`, which it takes as it is.
fn for_publisher(error: Error, channel: &[u8], key: &[u8]) -> Error {
    match error {
        Error::Redirection(text) if slot_of(channel) != slot_of(key) => {
            Error::Redirection(text.replacen("MOVED ", "ASK ", 1).into())
        }
        error => error,
    }
}

impl Context {
    /// The history's share of a `PUBLISH`. Returns the number of resuming subscribers.
    ///
    /// A message that is accepted where no id can be given would be lost without a trace, so it is
    /// refused there.
    #[inline(never)]
    pub(super) fn publish_to_history(
        &mut self,
        channel: &[u8],
        payload: &[u8],
    ) -> CommandResult<usize> {
        let Some(retention) = self.pubsub.history.retention(channel) else { return Ok(0) };
        if self.client().user == UserId::SERVER {
            self.pubsub.history.readers.note_replicated_message(channel);
            return Ok(0);
        }
        if self.keyspace.is_loading() {
            return Err(Error::Loading);
        }
        let key = key_of(channel);
        if self.cluster.is_some() {
            let routed = self.admit_by_history_key("xadd", &key);
            routed.map_err(|error| for_publisher(error, channel, &key))?;
        }
        if self.replication.is_replica() {
            return Err(ON_REPLICA);
        }
        self.propagate_nothing();
        self.record(channel, &key, payload, retention, true);
        Ok(self.pubsub.history.readers.count_for(channel))
    }

    /// Publishes the keyspace notifications, and records those whose channel has a history. A replica
    /// and a replay get that from the primary's own `XADD`.
    #[inline(never)]
    pub(in crate::commands) fn publish_raised_notifications(&mut self) {
        let is_recording = self.pubsub.history.is_on()
            && !self.replication.is_replica()
            && !self.keyspace.is_loading();
        // Meanwhile no event can be raised, so recording does not set off more.
        let mut notifications = take(&mut self.keyspace.notifications);
        notifications.drain(|notification| {
            let (channel, payload) = (notification.channel, notification.payload);
            let mut readers = 0;
            if is_recording
                && channel_of(notification.key).is_none()
                && let Some(retention) = self.pubsub.history.retention(channel)
            {
                // A stream for each evicted key could take more than the key did, and so evict more.
                let may_create = !notification.is_eviction_on_keys_channel;
                self.record(channel, &key_of(channel), payload, retention, may_create);
                readers = self.pubsub.history.readers.count_for(channel);
            }
            self.pubsub.publish_counting(&mut self.clients, channel, payload, readers);
        });
        self.keyspace.notifications = notifications;
    }

    /// A message that cannot be stored still takes its id, which is how readers learn of it.
    fn record(
        &mut self,
        channel: &[u8],
        key: &[u8],
        payload: &[u8],
        retention: Retention,
        may_create: bool,
    ) {
        let last_id = match self.keyspace.history(key) {
            Ok(None) if may_create => Id::ZERO,
            Ok(Some(log)) if is_usable(log) => log.last_id,
            _ => return self.note_unrecorded(channel),
        };
        if !self.takes_writes() || payload.len() > MAX_NODE_BYTES / 2 {
            return self.record_id_alone(channel, key, last_id);
        }
        let id = self.issue_for_stream(channel, last_id);
        let limits = NodeLimits {
            max_entries: self.config.stream_node_max_entries,
            max_bytes: self.config.stream_node_max_bytes,
        };
        let kept = self.keyspace.append_to_history(key, (id, payload), retention, limits);
        self.stats.history_recorded += 1;
        self.pubsub.history.readers.note_end(channel, id);
        self.note_news(channel, kept.expect("it was just found to be a stream"));
    }

    /// Makes a lost message's id the stream's last, which takes no memory and tells the replicas.
    fn record_id_alone(&mut self, channel: &[u8], key: &[u8], last_id: Id) {
        if last_id == Id::ZERO || !self.can_propagate() {
            return self.note_unrecorded(channel);
        }
        let id = self.issue_for_stream(channel, last_id);
        let log = self.keyspace.set_last_history_id(key, id);
        self.stats.history_unrecorded += 1;
        self.pubsub.history.note_change(channel, log);
        self.pubsub.history.readers.stir(channel, 0);
    }

    /// The next id, which the caller makes the last of the stream that now ends in `last_id`.
    fn issue_for_stream(&mut self, channel: &[u8], last_id: Id) -> Id {
        let now_us = self.clock.unix_time().as_micros() as u64;
        let tail = self.pubsub.history.tails.get_or_begin(channel, last_id, now_us);
        tail.stored = tail.issue();
        tail.stored
    }

    fn can_propagate(&self) -> bool {
        !self.keyspace.is_frozen && self.persistence.write_refusal(&self.config).is_none()
    }

    fn takes_writes(&self) -> bool {
        !self.is_out_of_memory() && self.can_propagate() && self.check_role_allows_writes().is_ok()
    }

    fn note_unrecorded(&mut self, channel: &[u8]) {
        self.stats.history_unrecorded += 1;
        self.pubsub.history.note_stray_message(channel);
    }

    /// Looks at the histories that ordinary commands have changed, the primary's `XADD` among them.
    #[inline(never)]
    pub(in crate::commands) fn review_changed_histories(&mut self) {
        if self.keyspace.is_loading() {
            return;
        }
        let (channels, has_all) = self.keyspace.histories.take();
        if has_all {
            self.review_all_histories();
        }
        for channel in channels {
            let log = self.keyspace.history(&key_of(&channel)).unwrap_or_default();
            self.pubsub.history.note_change(&channel, log.filter(|log| is_usable(log)));
            self.note_news(&channel, log.map_or(0, |log| log.len()));
        }
    }

    fn review_all_histories(&mut self) {
        if self.replication.is_replica() {
            return self.review_replaced_histories();
        }
        let history = &mut self.pubsub.history;
        if self.keyspace.is_history_database_empty() {
            self.keyspace.lazy_free.free_bookkeeping(history.take_unread_tails());
        }
        for channel in history.tails.channels() {
            let log = self.keyspace.history(&key_of(&channel)).unwrap_or_default();
            history.note_change(&channel, log.filter(|log| is_usable(log)));
        }
        history.readers.stir_all();
    }

    /// On a replica. Where a full sync leaves no stream, one may have come and gone meanwhile.
    fn review_replaced_histories(&mut self) {
        let history = &mut self.pubsub.history;
        history.note_new_lineage();
        for channel in history.readers.channels() {
            let log = self.keyspace.history(&key_of(&channel)).unwrap_or_default();
            let log = log.filter(|log| is_usable(log));
            history.note_change(&channel, log);
            if log.is_none() {
                history.readers.doubt_all(&channel);
            }
        }
    }

    /// Acts on `pubsub-history`, at start-up and once a change can no longer be taken back.
    pub fn configure_history(&mut self) {
        let was_on = self.pubsub.history.is_on();
        if !self.pubsub.history.configure(&self.config) {
            return;
        }
        self.keyspace.histories.is_on = self.pubsub.history.is_on();
        self.pubsub.history.readers.stir_all();
        if !was_on && self.pubsub.history.is_on() {
            for token in self.pubsub.retire_resume_lookalikes() {
                self.dismiss_reader(token, "it subscribed before there was a history");
            }
        }
    }

    fn handover_path(&self) -> PathBuf {
        let name = [&self.config.dbfilename[..], b".history-ids"].concat();
        self.config.dir.join(std::ffi::OsString::from_vec(name))
    }

    /// The last step of a shutdown, after which no message is accepted.
    pub(in crate::commands) fn save_history_ids(&self, has_saved: bool) {
        let (tails, path) = (&self.pubsub.history.tails, self.handover_path());
        if (has_saved || self.config.appendonly)
            && tails.len() > 0
            && let Err(error) = handover::save(tails, &path)
        {
            warn!("Can't write {}: {error}. Subscribers will be told of a gap.", path.display());
        }
    }

    /// Goes on with the ids of the last run, if that stopped cleanly. The data has just loaded.
    pub fn load_history_ids(&mut self) {
        let path = self.handover_path();
        if let Err(error) = handover::take(&mut self.pubsub.history.tails, &path) {
            warn!("Can't use {}: {error}. Subscribers will be told of a gap.", path.display());
        }
        self.keyspace.histories.take();
        self.pubsub.history.forget_unmatched();
        self.review_all_histories();
    }
}
