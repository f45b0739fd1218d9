//! `pubsub-history-memory`, which bounds all histories together by trimming the oldest messages.
//!
//! Only a primary keeps the books, and only while there is a limit. A replica gets the trims.

use std::collections::BTreeSet;

use super::names::{key_of, name_in};
use super::store::{self, KEYS, stream_of};
use super::{Histories, HistoryIo};
use crate::keyspace::Keyspace;
use crate::types::map::Map;
use crate::types::table::hash_bytes;

/// The memory of a history apart from its stream's nodes and two copies of its name: the key, the
/// stream's header, the id counter, the expiry time and the entries in [`Budget`].
const HISTORY_OVERHEAD: usize = 420;
/// How many trims follow one message, or one event loop iteration, at most.
const MAX_TRIMS_PER_STEP: usize = 256;

/// The order in which histories are trimmed. Messages that were loaded have no stamp. They are older
/// than all others, and the largest of their histories is trimmed first.
type Age = i64;

#[derive(Default)]
pub struct Budget {
    /// Zero means no limit.
    limit: usize,
    used: usize,
    /// Each history's size and age, by the hash of its key.
    sizes: Map<u64, (usize, Age)>,
    /// The histories that have messages to trim.
    by_age: BTreeSet<(Age, u64)>,
    /// The cursor of the scan for histories, until the scan ends.
    scan: Option<u64>,
    last_stamp: u64,
}

impl Budget {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.limit > 0
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// Whether a message of `len` bytes fits at all.
    #[inline]
    pub fn can_hold(&self, len: usize) -> bool {
        !self.is_on() || 2 * (len + HISTORY_OVERHEAD) <= self.limit
    }

    #[inline]
    pub fn next_stamp(&mut self) -> u64 {
        self.last_stamp += 1;
        self.last_stamp
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.scan.is_some() || (self.used > self.limit && !self.by_age.is_empty())
    }

    /// Sets the limit. Returns the old books, if they are no longer needed, for the caller to free.
    pub fn set_limit(&mut self, limit: usize) -> Option<Self> {
        let was_on = std::mem::replace(&mut self.limit, limit) > 0;
        (was_on != self.is_on()).then(|| self.recount())
    }

    /// Starts counting from nothing. Returns the old books for the caller to free.
    pub fn recount(&mut self) -> Self {
        let (limit, last_stamp, scan) = (self.limit, self.last_stamp, self.is_on().then_some(0));
        std::mem::replace(self, Self { limit, last_stamp, scan, ..Self::default() })
    }

    /// Records a history's size and age. A size of zero means that the history is gone.
    fn set(&mut self, hash: u64, size: usize, age: Age) {
        const NOTHING_TO_TRIM: (usize, Age) = (0, Age::MAX);
        let (old_size, old_age) = match self.sizes.get_mut(&hash) {
            Some(known) if size > 0 => std::mem::replace(known, (size, age)),
            Some(_) => self.sizes.remove(&hash).unwrap_or(NOTHING_TO_TRIM),
            None if size > 0 => {
                self.sizes.insert_unique(hash, (size, age));
                NOTHING_TO_TRIM
            }
            None => NOTHING_TO_TRIM,
        };
        self.used = self.used - old_size + size;
        if age != old_age {
            self.by_age.remove(&(old_age, hash));
            self.by_age.extend((age != Age::MAX).then_some((age, hash)));
        }
    }
}

impl Histories {
    /// Updates the books after a history's stream has changed.
    pub(super) fn measure(&mut self, name: &[u8], keyspace: &Keyspace) {
        if !self.budget.is_on() {
            return;
        }
        let key = key_of(name);
        let log = stream_of(keyspace, &key).unwrap_or_default();
        let size = log.map_or(0, |log| {
            HISTORY_OVERHEAD
                + 2 * name.len()
                + log.memory_usage()
                + self.producers.memory_usage(name)
        });
        let age = log.filter(|log| log.len() > 0).map_or(Age::MAX, |log| match log.first_stamp() {
            0 => -(size as Age),
            stamp => stamp as Age,
        });
        self.budget.set(hash_bytes(&key), size, age);
    }

    fn scan_for_histories(&mut self, cursor: u64, keyspace: &Keyspace) {
        let (names, next) = store::scan_names(keyspace, cursor);
        names.iter().for_each(|name| self.measure(name, keyspace));
        self.budget.scan = next;
    }
}

impl HistoryIo<'_> {
    /// Takes one step towards the limit. The server must be accepting changes to the data.
    pub fn keep_to_budget(&mut self) {
        // Until the scan ends, the oldest messages may not have been found.
        if let Some(cursor) = self.histories.budget.scan {
            return self.histories.scan_for_histories(cursor, self.keyspace);
        }
        for _ in 0..MAX_TRIMS_PER_STEP {
            let budget = &mut self.histories.budget;
            let Some(&(_, hash)) = budget.by_age.first().filter(|_| budget.used > budget.limit)
            else {
                return;
            };
            let entry = self.keyspace.database(KEYS.db).and_then(|db| db.with_hash(hash));
            match entry.and_then(|entry| name_in(entry.key())).map(<[u8]>::to_vec) {
                Some(name) => self.trim_oldest(&name),
                None => budget.set(hash, 0, Age::MAX),
            }
        }
    }

    fn trim_oldest(&mut self, name: &[u8]) {
        // Subscribers that keep up must get a message before it is trimmed.
        if self.histories.subscriptions.new_messages(name) > 0 {
            self.serve_now(name);
        }
        if self.histories.groups.wake_history(name, 0) > 0 {
            self.serve_groups_now(name);
        }
        let len = |io: &Self| {
            stream_of(io.keyspace, &key_of(name)).unwrap_or_default().map_or(0, |log| log.len())
        };
        let len_before = len(self);
        if let Some(trimmed) = store::shed(self.keyspace, &key_of(name)) {
            self.note_trimmed(name, trimmed);
        }
        self.histories.stats.trimmed += (len_before - len(self)) as u64;
        self.note_change(name);
        self.histories.subscriptions.mark_changed(name, 0);
    }
}
