//! The streams that hold the histories of channels: writing to them, and noting who else does.

use std::mem::{replace, take};

use super::{Event, Keyspace, PropagateTo, WrongType};
use crate::config::Retention;
use crate::pubsub::history::MESSAGE_FIELD;
use crate::text::history::channel_of;
use crate::text::number::Decimal;
use crate::types::stream::{Id, Log, NodeLimits, Stream, Threshold, Trim};

const DB: usize = 0;

/// The histories that commands have changed, kept until the command has ended.
#[derive(Default)]
pub struct ChangedHistories {
    pub is_on: bool,
    channels: Vec<Box<[u8]>>,
    has_all: bool,
}

impl ChangedHistories {
    #[inline]
    pub(super) fn key(&mut self, db: usize, key: &[u8], is_loading: bool) {
        if self.is_on && db == DB && !is_loading {
            self.channels.extend(channel_of(key).map(Box::from));
        }
    }

    pub(super) fn database(&mut self, db: usize) {
        self.has_all |= self.is_on && db == DB;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.channels.is_empty() && !self.has_all
    }

    /// Their channels, and whether any other may have changed as well.
    pub fn take(&mut self) -> (Vec<Box<[u8]>>, bool) {
        (take(&mut self.channels), take(&mut self.has_all))
    }
}

impl Keyspace {
    /// A look that leaves no trace. It finds a history that has expired and is still here.
    pub fn history(&self, key: &[u8]) -> Result<Option<&Log>, WrongType> {
        let entry = self.databases[self.indexes[&DB]].get(key);
        entry.map(|entry| Ok(&entry.collection::<Stream>()?.log)).transpose()
    }

    pub fn is_history_database_empty(&self) -> bool {
        self.databases[self.indexes[&DB]].len() == 0
    }

    /// For `XSETID`, which is no change to a watcher, but is one to a history's readers.
    pub fn note_last_id_set(&mut self, key: &[u8]) {
        self.histories.key(self.db().number, key, self.is_loading);
    }

    /// Makes `id` the stream's last, with no entry. Returns the stream, unless it had expired.
    pub fn set_last_history_id(&mut self, key: &[u8], id: Id) -> Option<&Log> {
        let was_on = replace(&mut self.histories.is_on, false);
        self.within(DB, |keyspace| {
            if let Ok(Some(stream)) = keyspace.write::<Stream>(key) {
                stream.log.last_id = id;
                keyspace.propagation.record(PropagateTo::all(), DB, [b"XSETID", key, &id.text()]);
                keyspace.count_changes(1);
            }
        });
        self.histories.is_on = was_on;
        self.history(key).unwrap_or_default()
    }

    /// Adds a message, and states that in commands which Redis understands too. `id` must come after
    /// the stream's last. Returns the number of messages kept.
    pub fn append_to_history(
        &mut self,
        key: &[u8],
        (id, payload): (Id, &[u8]),
        Retention { max_messages, max_idle_s }: Retention,
        limits: NodeLimits,
    ) -> Result<usize, WrongType> {
        let was_on = replace(&mut self.histories.is_on, false);
        let result = self.within(DB, |keyspace| {
            let log = &mut keyspace.write_or_create::<Stream>(key)?.log;
            log.append(id, [(MESSAGE_FIELD, payload)].into_iter(), limits);
            log.trim(Trim::Exactly(Threshold::MaxLen(max_messages as usize)));
            let len = log.len();
            if keyspace.propagation.is_on() {
                let (max_len, id) = (Decimal::new(max_messages.into()), id.text());
                let command = [b"XADD", key, b"MAXLEN", &max_len, &id, MESSAGE_FIELD, payload];
                keyspace.propagation.record(PropagateTo::all(), DB, command);
            }
            keyspace.renew_history(key, max_idle_s);
            keyspace.key_changed(key, Event::NONE, 1);
            Ok(len)
        });
        self.histories.is_on = was_on;
        result
    }

    fn renew_history(&mut self, key: &[u8], max_idle_s: u32) {
        let deadline_ms = (max_idle_s > 0).then(|| self.now_ms + 1000 * i64::from(max_idle_s));
        if self.db().get(key).is_none_or(|entry| entry.deadline_ms() == deadline_ms) {
            return;
        }
        self.set_deadline(key, deadline_ms);
        match deadline_ms.map(Decimal::new) {
            Some(time) => {
                self.propagation.record(PropagateTo::all(), DB, [b"PEXPIREAT", key, &time])
            }
            None => self.propagation.record(PropagateTo::all(), DB, [b"PERSIST", key]),
        }
    }
}
