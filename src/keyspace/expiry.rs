//! Removes expired keys, hash fields and iids.

use super::{Entry, Event, Keyspace};
use crate::types::OwnedItem;

/// How many hash fields one pass removes from a database. A field is cheaper to remove than a key.
const FIELDS_PER_PASS: usize = 512;

impl Keyspace {
    /// How many keys one pass of active expiry removes from a database before it moves on to the next.
    pub const KEYS_PER_EXPIRY_PASS: usize = 32;

    /// Reports and frees an expired entry that has been taken out of the selected database.
    #[cold]
    pub(super) fn dispose_of_expired(&mut self, entry: Entry) {
        let freeing = self.lazy_free.on_expiry;
        self.stats.expired_keys += 1;
        self.key_dropped(entry.key(), Event::EXPIRED, freeing);
        self.raise_expired_value(&entry);
        self.lazy_free.free(entry, freeing);
    }

    /// Estimates, from a sample, the percentage of keys with a TTL that have expired but have not
    /// been removed yet. `INFO` reports this as `expired_stale_perc`.
    pub fn stale_percentage(&self) -> f64 {
        const SAMPLES_PER_DB: usize = 100;
        let mut rng = self.rng.clone();
        let (mut stale, mut expiring) = (0_u32, 0_u32);
        for db in self.databases().filter(|db| db.expiring_len() > 0) {
            for entry in (0..SAMPLES_PER_DB).filter_map(|_| db.entries().random(&mut rng)) {
                stale += u32::from(entry.is_expired(self.now_ms));
                expiring += u32::from(entry.deadline_ms().is_some());
            }
        }
        100.0 * f64::from(stale) / f64::from(expiring.max(1))
    }

    /// One pass of active expiry on a primary. Removes some expired keys, hash fields and iids from
    /// each database, earliest first, so that a backlog in one database does not delay the others.
    /// Returns whether any may remain.
    pub fn expire_some(&mut self) -> bool {
        let now_ms = self.now_for_expiry_ms();
        self.in_every_database(|keyspace| {
            keyspace.expire_some_keys(now_ms)
                | keyspace.expire_some_fields(now_ms)
                | keyspace.expire_some_iids()
        })
    }

    /// One pass of active expiry on a replica. Only the primary expires its keys, so this removes just
    /// iids, and keys that a writable replica's own clients wrote. Returns whether any may remain.
    pub fn expire_some_on_replica(&mut self) -> bool {
        let (now_ms, has_iids_left) =
            (self.now_for_expiry_ms(), self.in_every_database(Self::expire_some_iids));
        for _ in 0..Self::KEYS_PER_EXPIRY_PASS {
            let Some((db, key)) = self.local_deadlines.pop_due(now_ms) else {
                return has_iids_left;
            };
            self.within(db, |keyspace| {
                keyspace.force_expiry_if_due(&key);
                if keyspace.expire_earliest_fields(&key, FIELDS_PER_PASS) > 0 {
                    keyspace.note_local_deadline(&key);
                }
            });
            self.end_deletion_unit();
        }
        true
    }

    /// Calls `action` with each database selected, and returns whether any call returned true.
    fn in_every_database(&mut self, mut action: impl FnMut(&mut Self) -> bool) -> bool {
        let (selected, mut result) = (self.selected, false);
        for index in 0..self.databases.len() {
            self.selected = index;
            result |= action(self);
        }
        self.selected = selected;
        result
    }

    fn expire_some_keys(&mut self, now_ms: i64) -> bool {
        for _ in 0..Self::KEYS_PER_EXPIRY_PASS {
            if self.value_hold.is_on && self.holds_next_expired(now_ms) {
                return false;
            }
            let Some(entry) = self.db_mut().pop_expired(now_ms) else { return false };
            self.dispose_of_expired(entry);
            self.stats.actively_expired_keys += 1;
            self.end_deletion_unit();
        }
        true
    }

    /// Removes a limited number of expired hash fields from the selected database. Returns whether
    /// expired fields may remain.
    fn expire_some_fields(&mut self, now_ms: i64) -> bool {
        let mut total = 0;
        for _ in 0..Self::KEYS_PER_EXPIRY_PASS {
            let Some(entry) = self.db().first_with_expired_fields(now_ms) else { return false };
            let key = OwnedItem::new(entry.key());
            let removed = self.expire_earliest_fields(&key, FIELDS_PER_PASS);
            self.stats.actively_expired_fields += removed as u64;
            self.end_deletion_unit();
            total += removed;
            if total >= FIELDS_PER_PASS {
                break;
            }
        }
        true
    }
}
