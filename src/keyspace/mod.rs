//! The databases, and the side effects of changing a key: `WATCH`, blocked clients, client
//! tracking, keyspace notifications and propagation.
//!
//! A command handler looks a key up (see `lookup`), changes its value, and then calls
//! [`Keyspace::key_changed`] (see `changes`). Each of these steps acts on the selected database.

mod access;
mod blocked;
mod changes;
mod database;
mod deadline_index;
mod defrag;
mod entry;
mod eviction;
mod expired_values;
mod expiry;
mod hashes;
mod invalidated;
mod lazy_free;
mod local_deadlines;
mod lookup;
mod mode;
mod notifications;
mod overwrite;
mod prefix_changes;
mod propagation;
mod slot_index;
mod streams;
mod value;
mod watched;

use std::collections::BTreeMap;
use std::time::Duration;

pub use access::Usage;
pub use blocked::{BlockedKeys, Wait};
pub use database::Database;
pub use defrag::{Defrag, Footprint};
pub use entry::Entry;
pub use invalidated::Invalidation;
pub use lazy_free::Freeing;
pub use lookup::{Expiry, WrongType};
pub use mode::{ExpiryMode, KeyspaceMode};
pub use notifications::{Event, Notification, Notifications};
pub use prefix_changes::KeyPrefix;
pub use propagation::{PropagateTo, Propagation, PropagationBuffer};
pub use streams::default_window;
pub use value::{Collection, Kind, Value, View};

use crate::config::Config;
use crate::types::Packing;
use crate::types::defrag::Counts;

#[derive(Default)]
pub struct KeyspaceStats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub actively_expired_keys: u64,
    pub expired_fields: u64,
    pub actively_expired_fields: u64,
    pub evicted_keys: u64,
    pub active_expiry_us: u64,
    /// How many times active expiry used up its time budget before it had finished.
    pub expiry_cut_short: u64,
    pub defrag: Counts,
    /// How long the passes of active defragmentation that have ended took, from start to end.
    pub defrag_time: Duration,
}

pub struct Keyspace {
    /// The databases that have been used so far. Each is created on first use, because the
    /// `databases` directive may be in the billions.
    databases: Vec<Database>,
    /// Maps a database number to that database's index in `databases`.
    indexes: BTreeMap<usize, usize>,
    /// The index in `databases` (not the database number) of the selected database.
    selected: usize,
    /// The cached Unix time, which does not advance during a command or a whole transaction.
    now_ms: i64,
    pub mode: KeyspaceMode,
    pub local_deadlines: local_deadlines::LocalDeadlines,
    access: access::Policy,
    eviction: eviction::Eviction,
    pub invalidated: invalidated::Invalidated,
    pub prefix_changes: prefix_changes::PrefixChanges,
    pub packing: Packing,
    pub rng: fastrand::Rng,
    /// The number of changes made since startup, like Redis's `dirty` counter.
    changes: u64,
    watched: watched::Watched,
    pub blocked: BlockedKeys,
    pub notifications: Notifications,
    pub propagation: Propagation,
    pub lazy_free: lazy_free::LazyFree,
    pub expires_actively: bool,
    pub value_hold: expired_values::ValueHold,
    pub stats: KeyspaceStats,
}

impl Keyspace {
    pub fn new(config: &Config) -> Self {
        let mut keyspace = Self {
            databases: vec![Database::new(0).with_slot_index(config.cluster_enabled)],
            indexes: BTreeMap::from([(0, 0)]),
            selected: 0,
            now_ms: 0,
            mode: KeyspaceMode::default(),
            local_deadlines: Default::default(),
            access: access::Policy::new(config),
            eviction: Default::default(),
            invalidated: Default::default(),
            prefix_changes: Default::default(),
            packing: packing(config),
            rng: fastrand::Rng::with_seed(crate::types::table::hash_bytes(b"random")),
            changes: 0,
            watched: Default::default(),
            blocked: Default::default(),
            notifications: Default::default(),
            propagation: Default::default(),
            lazy_free: Default::default(),
            expires_actively: true,
            value_hold: Default::default(),
            stats: Default::default(),
        };
        keyspace.configure(config);
        keyspace
    }

    pub fn configure(&mut self, config: &Config) {
        self.access = access::Policy::new(config);
        self.eviction = eviction::Eviction::new(config);
        self.packing = packing(config);
        self.notifications.configure(&config.notify_keyspace_events);
        self.notifications.expired_value_patterns.clone_from(&config.notify_expired_values);
        self.lazy_free.configure(config);
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.now_ms
    }

    #[inline]
    pub fn set_time(&mut self, now_ms: i64) {
        self.now_ms = now_ms;
    }

    /// The time that expiry times are compared with. For replayed commands this is `i64::MIN`, so
    /// that nothing expires and they find the same keys as when they first ran.
    #[inline]
    pub fn now_for_expiry_ms(&self) -> i64 {
        if self.mode.expiry == ExpiryMode::Ignore { i64::MIN } else { self.now_ms }
    }

    /// The selected database.
    #[inline]
    pub fn db(&self) -> &Database {
        &self.databases[self.selected]
    }

    #[inline]
    fn db_mut(&mut self) -> &mut Database {
        &mut self.databases[self.selected]
    }

    /// Returns a database without selecting it. `None` means that the database has never been used,
    /// and is therefore empty.
    pub fn database(&self, number: usize) -> Option<&Database> {
        self.indexes.get(&number).map(|&index| &self.databases[index])
    }

    /// The databases that hold keys, in order of number.
    pub fn databases(&self) -> impl Iterator<Item = &Database> {
        self.indexes.values().map(|&index| &self.databases[index]).filter(|db| db.len() > 0)
    }

    #[inline]
    pub fn select(&mut self, number: usize) {
        if self.db().number != number {
            self.selected = self.index_of(number);
        }
    }

    /// Selects database `number`, runs `action`, and then restores the previous selection.
    pub fn within<T>(&mut self, number: usize, action: impl FnOnce(&mut Self) -> T) -> T {
        let selected = self.selected;
        self.select(number);
        let result = action(self);
        self.selected = selected;
        result
    }

    fn index_of(&mut self, number: usize) -> usize {
        *self.indexes.entry(number).or_insert_with(|| {
            self.databases.push(Database::new(number));
            self.databases.len() - 1
        })
    }

    /// Empties the selected database.
    pub fn flush(&mut self, freeing: Freeing) {
        self.contents_replaced();
        let empty = self.db().empty_copy();
        let contents = std::mem::replace(self.db_mut(), empty);
        self.changes += contents.len() as u64;
        self.lazy_free.free_database(contents, freeing);
    }

    pub fn flush_all(&mut self, freeing: Freeing) {
        self.invalidated.everything();
        for number in self.databases().map(|db| db.number).collect::<Vec<_>>() {
            self.within(number, |keyspace| keyspace.flush(freeing));
        }
    }

    /// Replaces all keys with the keys of `other`, and returns the new number of keys. The old keys
    /// are freed in the background.
    pub fn replace_contents(&mut self, other: Self) -> usize {
        self.flush_all(Freeing::InBackground);
        self.local_deadlines = Default::default();
        let len = other.databases.iter().map(Database::len).sum();
        for db in other.databases {
            self.within(db.number, |keyspace| {
                *keyspace.db_mut() = db;
                keyspace.contents_replaced();
            });
        }
        self.count_changes(len);
        len
    }

    /// Exchanges the keys of two databases, for `SWAPDB`. Watches and blocked clients stay with
    /// their database number.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.changes += 1;
        if first == second {
            return;
        }
        // A client may be watching a key in one database while the other database holds an expired
        // key of the same name. Delete that expired key first. Otherwise swapping it in would fail
        // the client's transaction, although the client never saw the key exist.
        for (watched_in, held_in) in [(first, second), (second, first)] {
            for key in self.watched.keys_in(watched_in) {
                self.within(held_in, |keyspace| keyspace.expire_if_due(&key));
            }
        }
        let indexes = [first, second].map(|number| self.index_of(number));
        [first, second].into_iter().for_each(|db| self.within(db, Self::contents_replaced));
        self.databases.swap(indexes[0], indexes[1]);
        (self.databases[indexes[0]].number, self.databases[indexes[1]].number) = (first, second);
        [first, second].into_iter().for_each(|db| self.within(db, Self::contents_replaced));
    }
}

pub fn packing(config: &Config) -> Packing {
    Packing {
        hash_max_listpack_entries: config.hash_max_listpack_entries,
        hash_max_listpack_value: config.hash_max_listpack_value,
        set_max_intset_entries: config.set_max_intset_entries,
        set_max_listpack_entries: config.set_max_listpack_entries,
        set_max_listpack_value: config.set_max_listpack_value,
        zset_max_listpack_entries: config.zset_max_listpack_entries,
        zset_max_listpack_value: config.zset_max_listpack_value,
        list_max_listpack_size: config.list_max_listpack_size,
    }
}
