//! One database: its keys and values, and indexes of the expiry times of keys, hash fields
//! and the iids of idempotent `XADD`.

use super::deadline_index::DeadlineIndex;
use super::entry::Entry;
use super::slot_index::SlotIndex;
use crate::text::slot::HashSlot;
use crate::types::Hash;
use crate::types::defrag::{Defragment, Progress, Walk};
use crate::types::sampling::estimate_total;
use crate::types::stream::Stream;
use crate::types::table::{Location, Table, hash_bytes};

pub struct Database {
    pub number: usize,
    entries: Table<Entry>,
    /// The expiry time and key hash of every key with a TTL, soonest first. The hash is enough to
    /// find the entry in `entries`.
    deadlines: DeadlineIndex,
    /// The sum of the times in `deadlines`, for the `avg_ttl` that `INFO` reports.
    deadline_sum_ms: i128,
    /// The earliest field expiry time and the key hash of every hash that has such a time.
    field_deadlines: DeadlineIndex,
    /// The earliest iid expiry time and the key hash of every stream that has iids.
    iid_deadlines: DeadlineIndex,
    /// The index of keys by hash slot. `None` unless cluster mode is enabled.
    slots: Option<SlotIndex>,
}

fn rehash(entry: &Entry) -> u64 {
    hash_bytes(entry.key())
}

/// The earliest expiry time of a hash's fields, and that of a stream's iids.
#[inline]
fn content_deadlines(entry: &Entry) -> [Option<i64>; 2] {
    [
        entry.value().and_then(Hash::next_deadline_ms),
        entry.value().and_then(|stream: &Stream| stream.iid_deadline_ms()),
    ]
}

#[inline]
fn move_in_index(index: &mut DeadlineIndex, hash: u64, from: Option<i64>, to: Option<i64>) {
    if from != to {
        replace_in_index(index, hash, from, to);
    }
}

#[inline(never)]
fn replace_in_index(index: &mut DeadlineIndex, hash: u64, from: Option<i64>, to: Option<i64>) {
    if let Some(deadline) = from {
        index.remove((deadline, hash));
    }
    if let Some(deadline) = to {
        index.insert((deadline, hash));
    }
}

impl Database {
    pub(super) fn new(number: usize) -> Self {
        Self {
            number,
            entries: Table::default(),
            deadlines: DeadlineIndex::default(),
            deadline_sum_ms: 0,
            field_deadlines: DeadlineIndex::default(),
            iid_deadlines: DeadlineIndex::default(),
            slots: None,
        }
    }

    /// Whether this is the database of a cluster node.
    pub(super) fn has_slot_index(&self) -> bool {
        self.slots.is_some()
    }

    pub(super) fn with_slot_index(self, is_wanted: bool) -> Self {
        Self { slots: is_wanted.then(SlotIndex::default), ..self }
    }

    /// An empty database to replace this database on a flush. It has the same number, and has a
    /// slot index if this database does.
    pub(super) fn empty_copy(&self) -> Self {
        Self::new(self.number).with_slot_index(self.slots.is_some())
    }

    pub fn count_in_slot(&self, slot: HashSlot) -> usize {
        self.slots.as_ref().map_or(0, |slots| slots.count(slot))
    }

    pub fn keys_in_slot(&self, slot: HashSlot) -> impl Iterator<Item = &[u8]> {
        self.entries_in_slot(slot).map(Entry::key)
    }

    fn entries_in_slot(&self, slot: HashSlot) -> impl Iterator<Item = &Entry> {
        let hashes = self.slots.iter().flat_map(move |slots| slots.hashes(slot));
        hashes.filter_map(|hash| self.with_hash(hash))
    }

    /// Like [`Table::scan`], over the entries of one slot.
    pub fn scan_slot(
        &self,
        slot: HashSlot,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&Entry),
    ) -> u64 {
        let visit = |&hash: &u64| self.with_hash(hash).map_or((), &mut visit);
        self.slots.as_ref().map_or(0, |slots| slots.scan(slot, cursor, count, visit))
    }

    /// Estimates the memory of a slot's keys and values from a sample of them.
    pub fn estimate_memory_in_slot(&self, slot: HashSlot) -> usize {
        estimate_total(
            self.entries_in_slot(slot).map(Entry::memory_usage),
            self.count_in_slot(slot),
        )
    }

    pub fn slot_memory(&self) -> usize {
        self.slots.as_ref().map_or(0, SlotIndex::memory_usage)
    }

    /// The number of keys. As in Redis, this includes expired keys that have not been removed yet.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn expiring_len(&self) -> usize {
        self.deadlines.len()
    }

    /// The number of hashes in which a field has an expiry time.
    pub fn expiring_hashes_len(&self) -> usize {
        self.field_deadlines.len()
    }

    pub fn average_ttl_ms(&self, now_ms: i64) -> i64 {
        let average = self.deadline_sum_ms.checked_div(self.deadlines.len() as i128);
        average.map_or(0, |deadline| (deadline as i64 - now_ms).max(0))
    }

    /// Direct access to the entries, including expired keys. Reading them here does not update LRU
    /// or LFU data, or the hit and miss counters.
    pub fn entries(&self) -> &Table<Entry> {
        &self.entries
    }

    /// Iterates over every entry, prefetching the entries a few steps ahead into the CPU cache.
    pub fn prefetched_entries(&self) -> impl Iterator<Item = &Entry> {
        const DISTANCE: usize = 16;
        let mut ahead = self.entries.iter().skip(DISTANCE);
        self.entries.iter().inspect(move |_| ahead.next().map_or((), Entry::prefetch))
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.find(hash_bytes(key), |entry| entry.key() == key)
    }

    #[inline]
    pub(super) fn locate(&self, hash: u64, key: &[u8]) -> Option<Location> {
        self.entries.locate(hash, |entry| entry.key() == key)
    }

    /// The entry at `location`. The caller must not change its key or expiry time, which are
    /// indexed. A change to the expiry times of hash fields must be followed by `reindex_fields`.
    #[inline]
    pub(super) fn at(&mut self, location: Location) -> &mut Entry {
        self.entries.at(location)
    }

    /// Adds an entry. The caller must have checked that its key is not in the database.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, entry: Entry) -> &mut Entry {
        self.reindex(hash, None, entry.deadline_ms());
        self.reindex_contents(hash, [None; 2], content_deadlines(&entry));
        if let Some(slots) = &mut self.slots {
            slots.insert(entry.key(), hash);
        }
        if let Some(displaced) = self.entries.displaced_by(hash) {
            displaced.for_each(Entry::prefetch);
        }
        self.entries.insert_unique(hash, entry, rehash)
    }

    /// Replaces the entry at `location` with `entry`, which has the same key. Returns the old
    /// entry.
    pub(super) fn replace(&mut self, hash: u64, location: Location, entry: Entry) -> Entry {
        let deadline = entry.deadline_ms();
        let contents = content_deadlines(&entry);
        let replaced = std::mem::replace(self.at(location), entry);
        self.reindex(hash, replaced.deadline_ms(), deadline);
        self.reindex_contents(hash, content_deadlines(&replaced), contents);
        replaced
    }

    pub(super) fn remove(&mut self, hash: u64, key: &[u8]) -> Option<Entry> {
        let entry = self.entries.remove(hash, |entry| entry.key() == key, rehash)?;
        self.reindex(hash, entry.deadline_ms(), None);
        Some(self.leave_indexes(hash, entry))
    }

    /// Takes a removed entry out of the indexes of field and iid expiry times, and the slot index.
    #[inline]
    fn leave_indexes(&mut self, hash: u64, entry: Entry) -> Entry {
        self.reindex_contents(hash, content_deadlines(&entry), [None; 2]);
        if let Some(slots) = &mut self.slots {
            slots.remove(entry.key(), hash);
        }
        entry
    }

    #[inline]
    pub(super) fn set_deadline(&mut self, hash: u64, location: Location, deadline_ms: Option<i64>) {
        let entry = self.at(location);
        let previous = entry.deadline_ms();
        entry.set_deadline(deadline_ms);
        let current = entry.deadline_ms();
        self.reindex(hash, previous, current);
    }

    /// Updates the expiry index after a key's expiry time has changed from `from` to `to`.
    #[inline]
    fn reindex(&mut self, hash: u64, from: Option<i64>, to: Option<i64>) {
        if from == to {
            return;
        }
        if let Some(deadline) = from.filter(|&deadline| self.deadlines.remove((deadline, hash))) {
            self.deadline_sum_ms -= i128::from(deadline);
        }
        if let Some(deadline) = to.filter(|&deadline| self.deadlines.insert((deadline, hash))) {
            self.deadline_sum_ms += i128::from(deadline);
        }
    }

    /// Updates the index after a key's earliest field expiry time has changed from `from` to `to`.
    #[inline]
    pub(super) fn reindex_fields(&mut self, hash: u64, from: Option<i64>, to: Option<i64>) {
        move_in_index(&mut self.field_deadlines, hash, from, to);
    }

    #[inline]
    fn reindex_contents(&mut self, hash: u64, from: [Option<i64>; 2], to: [Option<i64>; 2]) {
        move_in_index(&mut self.field_deadlines, hash, from[0], to[0]);
        move_in_index(&mut self.iid_deadlines, hash, from[1], to[1]);
    }

    /// Calls `edit` if the entry at `location` is a stream, and updates the index of iids.
    pub(super) fn edit_idempotency(
        &mut self,
        hash: u64,
        location: Location,
        edit: impl FnOnce(&mut Stream),
    ) {
        let Ok(stream) = self.entries.at(location).collection_mut::<Stream>() else { return };
        let before = stream.iid_deadline_ms();
        edit(stream);
        move_in_index(&mut self.iid_deadlines, hash, before, stream.iid_deadline_ms());
    }

    /// The stream with the iid that expired earliest, and its key hash. `None` if no iid has expired.
    pub(super) fn first_with_expired_iids(&self, now_ms: i64) -> Option<(u64, &Entry)> {
        let (_, hash) = self.iid_deadlines.first().filter(|first| first.0 < now_ms)?;
        Some((hash, self.with_hash(hash)?))
    }

    /// The hash with the field that expired earliest, or `None` if no field has expired.
    pub(super) fn first_with_expired_fields(&self, now_ms: i64) -> Option<&Entry> {
        self.with_hash(self.field_deadlines.first().filter(|first| first.0 < now_ms)?.1)
    }

    pub fn with_hash(&self, hash: u64) -> Option<&Entry> {
        self.entries.find(hash, |entry| rehash(entry) == hash)
    }

    pub(super) fn soonest_to_expire(&self) -> Option<&Entry> {
        self.with_hash(self.deadlines.first()?.1)
    }

    /// Picks a random key that has a TTL. If a few random draws from the whole table find none,
    /// picks a random time instead and takes the next key to expire after that time.
    pub(super) fn random_expiring(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        const MAX_DRAWS: usize = 32;
        let ((first, _), last) = (self.deadlines.first()?, self.deadlines.last()?);
        let met = (0..MAX_DRAWS)
            .find_map(|_| self.entries.random(rng).filter(|entry| entry.deadline_ms().is_some()));
        met.or_else(|| {
            let next = self.deadlines.first_from((rng.i64(first..=last.0), rng.u64(..)));
            self.with_hash(next.unwrap_or(last).1)
        })
    }

    pub fn table_memory(&self) -> usize {
        self.entries.memory_usage()
    }

    /// Estimates the memory of the expiry indexes.
    pub fn deadline_memory(&self) -> usize {
        let len = self.deadlines.len() + self.field_deadlines.len() + self.iid_deadlines.len();
        len * DeadlineIndex::BYTES_PER_ITEM
    }

    /// The entries that have expired, earliest first.
    pub(super) fn expired(&self, now_ms: i64) -> impl Iterator<Item = &Entry> {
        let due = self.deadlines.iter().take_while(move |(deadline, _)| *deadline < now_ms);
        due.filter_map(|(_, hash)| self.with_hash(hash))
    }

    /// Removes and returns the entry that expired earliest, or `None` if no key has expired.
    pub(super) fn pop_expired(&mut self, now_ms: i64) -> Option<Entry> {
        let (deadline, hash) = self.deadlines.first().filter(|first| first.0 < now_ms)?;
        self.reindex(hash, Some(deadline), None);
        let is_indexed =
            |entry: &Entry| entry.deadline_ms() == Some(deadline) && rehash(entry) == hash;
        self.entries.remove(hash, is_indexed, rehash).map(|entry| self.leave_indexes(hash, entry))
    }

    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        self.entries.prefetch(keys, Entry::prefetch);
    }
}

impl Defragment for Database {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        walk.each(2, |part, walk| match part {
            0 => self.entries.defragment(walk, rehash, Entry::defragment),
            _ => walk.parts(&mut [
                &mut self.deadlines,
                &mut self.field_deadlines,
                &mut self.iid_deadlines,
                &mut self.slots,
            ]),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn keys_expire_in_order_of_their_last_deadline() {
        let mut rng = fastrand::Rng::with_seed(13);
        let (mut db, mut model) = (Database::new(0).with_slot_index(true), BTreeMap::new());
        for now_ms in 1..20_000 {
            let key = [rng.u8(..)];
            let (hash, deadline) = (hash_bytes(&key), rng.bool().then(|| now_ms + rng.i64(0..500)));
            let mut entry = Entry::with_string(&key, b"");
            entry.set_deadline(deadline);
            model.insert(key, deadline);
            match (db.locate(hash, &key), rng.u32(..3)) {
                (None, _) => _ = db.insert(hash, entry),
                (Some(location), 0) => drop(db.replace(hash, location, entry)),
                (Some(location), 1) => db.set_deadline(hash, location, deadline),
                (Some(_), _) => drop((db.remove(hash, &key), model.remove(&key))),
            }
            while let Some(entry) = db.pop_expired(now_ms) {
                assert_eq!(model.remove(entry.key()), Some(Some(now_ms - 1)));
            }
            let slot = crate::text::slot::slot_of(&key);
            assert!(db.keys_in_slot(slot).eq(model.contains_key(&key).then_some(&key[..])));
            assert_eq!(db.count_in_slot(slot), usize::from(model.contains_key(&key)));
            let ttls: Vec<_> = model.values().flatten().map(|deadline| deadline - now_ms).collect();
            assert!(ttls.iter().all(|&ttl| ttl >= 0));
            assert_eq!((db.len(), db.expiring_len()), (model.len(), ttls.len()));
            assert_eq!(
                db.average_ttl_ms(now_ms),
                ttls.iter().sum::<i64>() / ttls.len().max(1) as i64
            );
        }
    }
}
