//! Finds, adds and removes keys. A lookup that finds an expired key deletes the key first, unless
//! the [`ExpiryMode`] says otherwise.
//!
//! A read lookup counts as a keyspace hit or miss, and a miss raises the `keymiss` notification. A
//! write lookup does neither. The functions here do not report writes: the command handler must
//! call `key_changed`.

use super::value::{Collection, Value, View};
use super::{Entry, Event, ExpiryMode, Freeing, Keyspace, Usage};
use crate::types::stream::Stream;
use crate::types::table::{Location, hash_bytes};

/// The `WRONGTYPE` error: the key holds a different type of value than the command needs.
#[derive(Debug)]
pub struct WrongType;

/// What happens to a key's expiry time when a new value is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    AtMs(i64),
}

impl Expiry {
    fn deadline_ms(self, current: Option<i64>) -> Option<i64> {
        match self {
            Self::Never => None,
            Self::Keep => current,
            Self::AtMs(deadline) => Some(deadline),
        }
    }
}

/// The result of a lookup: the key's hash, and its location in the table if the key exists. Valid
/// only until a key is added or removed.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub hash: u64,
    pub location: Option<Location>,
}

impl Entry {
    #[inline]
    pub fn string(&self) -> Result<&[u8], WrongType> {
        if let View::String(string) = self.view() { Ok(string) } else { Err(WrongType) }
    }

    #[inline]
    pub fn collection<T: Collection>(&self) -> Result<&T, WrongType> {
        self.value().ok_or(WrongType)
    }

    #[inline]
    pub(super) fn collection_mut<T: Collection>(&mut self) -> Result<&mut T, WrongType> {
        self.value_mut().ok_or(WrongType)
    }
}

impl Keyspace {
    #[inline]
    pub(super) fn find(&mut self, key: &[u8]) -> Place {
        let (hash, now_ms) = (hash_bytes(key), self.now_for_expiry_ms());
        let db = self.db_mut();
        let location = db.locate(hash, key);
        if location.is_some_and(|location| db.at(location).is_expired(now_ms)) {
            let entry = db.remove(hash, key).expect("it was just found");
            self.dispose_of_expired(entry);
            return Place { hash, location: None };
        }
        Place { hash, location }
    }

    /// Looks a key up for a caller that will not write it. While the mode says that expired keys
    /// must stay, an expired key is reported as missing but is not deleted.
    #[inline]
    fn find_live(&mut self, key: &[u8]) -> Option<Location> {
        let must_keep = self.keeps_expired()
            && self.db().get(key).is_some_and(|entry| entry.is_expired(self.now_for_expiry_ms()));
        if must_keep { None } else { self.find(key).location }
    }

    #[inline]
    pub(super) fn keeps_expired(&self) -> bool {
        matches!(self.mode.expiry, ExpiryMode::Hide | ExpiryMode::HideOnReplica)
    }

    #[inline]
    pub(super) fn touch(&mut self, location: Location) -> &mut Entry {
        let entry = self.databases[self.selected].at(location);
        if self.mode.touches_keys {
            entry.set_access(self.access.touched(entry.access(), self.now_ms, &mut self.rng));
        }
        entry
    }

    #[inline]
    pub(super) fn find_for_reading(&mut self, key: &[u8]) -> Option<Location> {
        let location = self.find_live(key);
        if location.is_some() {
            self.stats.hits += 1;
        } else {
            self.stats.misses += 1;
            self.notify(key, Event::KEY_MISS);
        }
        location
    }

    #[inline]
    pub(super) fn add(&mut self, hash: u64, mut entry: Entry) -> &mut Entry {
        self.notify(entry.key(), Event::NEW);
        entry.set_access(self.access.fresh(self.now_ms));
        self.db_mut().insert(hash, entry)
    }

    fn put_at(&mut self, place: Place, mut entry: Entry, expiry: Expiry) {
        let Some(location) = place.location else {
            entry.set_deadline(expiry.deadline_ms(None));
            self.add(place.hash, entry);
            return;
        };
        let current = self.touch(location);
        entry.set_access(current.access());
        entry.set_deadline(expiry.deadline_ms(current.deadline_ms()));
        let replaced = self.db_mut().replace(place.hash, location, entry);
        self.lazy_free.free(replaced, self.lazy_free.on_overwrite);
    }

    #[inline]
    fn put_string_at(&mut self, place: Place, key: &[u8], string: &[u8], expiry: Expiry) {
        if let Some(location) = place.location
            && self.db_mut().at(location).overwrite_string(string)
        {
            let deadline = expiry.deadline_ms(self.touch(location).deadline_ms());
            return self.db_mut().set_deadline(place.hash, location, deadline);
        }
        self.put_at(place, Entry::with_string(key, string), expiry);
    }

    /// Deletes the key if it has expired, even on a replica, where `expire_if_due` would keep it.
    pub(super) fn force_expiry_if_due(&mut self, key: &[u8]) {
        self.find(key);
    }

    /// Deletes the key if it has expired and the [`ExpiryMode`] allows deletion. Returns whether
    /// the key exists and has not expired.
    pub fn expire_if_due(&mut self, key: &[u8]) -> bool {
        self.find_live(key).is_some()
    }

    /// A read lookup that does not update the key's LRU or LFU data, for commands like `TYPE` and
    /// `TTL`.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find_for_reading(key).map(|location| &*self.db_mut().at(location))
    }

    #[inline]
    pub fn read_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find_for_reading(key).map(|location| &*self.touch(location))
    }

    /// A write lookup that gives read-only access, for a command that examines the key before it
    /// decides whether to write.
    #[inline]
    pub fn write_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find(key).location.map(|location| &*self.touch(location))
    }

    #[inline]
    pub fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, WrongType> {
        self.read_entry(key).map(Entry::string).transpose()
    }

    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.read_entry(key).map(Entry::collection).transpose()
    }

    /// A read lookup that gives mutable access, for commands like `XREADGROUP` that count as reads
    /// but update a consumer group.
    pub fn read_mut<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>, WrongType> {
        self.find_for_reading(key).map(|location| self.touch(location).collection_mut()).transpose()
    }

    /// Reads several keys at once, giving `None` for each missing key. `as_type` converts an entry,
    /// as [`Entry::string`] and [`Entry::collection`] do. Fails if any key has the wrong type.
    pub fn read_all<'a, 'k, T>(
        &'a mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
        as_type: impl Fn(&'a Entry) -> Result<T, WrongType>,
    ) -> Result<Vec<Option<T>>, WrongType> {
        keys.clone().for_each(|key| _ = self.read_entry(key));
        let (db, now_ms) = (self.db(), self.now_for_expiry_ms());
        keys.map(|key| {
            db.get(key).filter(|entry| !entry.is_expired(now_ms)).map(&as_type).transpose()
        })
        .collect()
    }

    /// A write lookup. For a hash, use [`edit_hash`](Self::edit_hash) instead.
    #[inline]
    pub fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>, WrongType> {
        self.find(key).location.map(|location| self.touch(location).collection_mut()).transpose()
    }

    /// A write lookup that creates an empty collection if the key is missing. An empty collection
    /// must not stay in the keyspace, so the caller must add an element and must not fail before
    /// doing so.
    #[inline]
    pub fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T, WrongType> {
        self.entry_or_create(key, || T::default().into()).collection_mut()
    }

    /// Like [`write_or_create`](Self::write_or_create), and also returns the key's expiry time.
    #[inline]
    pub fn write_or_create_with_deadline<T: Collection>(
        &mut self,
        key: &[u8],
    ) -> Result<(&mut T, Option<i64>), WrongType> {
        let entry = self.entry_or_create(key, || T::default().into());
        let deadline_ms = entry.deadline_ms();
        Ok((entry.collection_mut()?, deadline_ms))
    }

    /// Calls `Log::stamp` if the key holds a stream. That is no change to the data.
    pub fn stamp_stream(&mut self, db: usize, key: &[u8], stamp: u64) {
        self.within(db, |keyspace| {
            let location = keyspace.db().locate(hash_bytes(key), key);
            let entry = location.map(|location| keyspace.db_mut().at(location));
            if let Some(Ok(stream)) = entry.map(|entry| entry.collection_mut::<Stream>()) {
                stream.log.stamp(stamp);
            }
        });
    }

    /// Returns the key's string for editing in place. A missing key is created as an empty string.
    pub fn write_or_create_string(&mut self, key: &[u8]) -> Result<&mut Vec<u8>, WrongType> {
        self.entry_or_create(key, || Vec::new().into()).string_mut().ok_or(WrongType)
    }

    #[inline]
    fn entry_or_create(&mut self, key: &[u8], empty: impl FnOnce() -> Value) -> &mut Entry {
        match self.find(key) {
            Place { location: Some(location), .. } => self.touch(location),
            Place { hash, .. } => self.add(hash, Entry::with_value(key, empty())),
        }
    }

    /// Stores a string, replacing any existing value of any type.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], string: &[u8], expiry: Expiry) {
        let place = self.find(key);
        self.put_string_at(place, key, string, expiry);
    }

    /// Stores and returns the string that `update` computes from the current string (`None` if the
    /// key is missing). The key keeps its expiry time.
    #[inline]
    pub fn update_string<S: AsRef<[u8]>, E: From<WrongType>>(
        &mut self,
        key: &[u8],
        update: impl FnOnce(Option<&[u8]>) -> Result<S, E>,
    ) -> Result<S, E> {
        let place = self.find(key);
        let db = self.db_mut();
        let updated = update(place.location.map(|location| db.at(location).string()).transpose()?)?;
        self.put_string_at(place, key, updated.as_ref(), Expiry::Keep);
        Ok(updated)
    }

    /// Stores a value, replacing any existing value of any type and clearing the key's TTL.
    pub fn set(&mut self, key: &[u8], value: impl Into<Value>) {
        let place = self.find(key);
        self.put_at(place, Entry::with_value(key, value.into()), Expiry::Never);
    }

    /// Adds an entry, with its expiry time, as a new key. Any existing key of that name is deleted
    /// first.
    pub fn insert(&mut self, entry: Entry) {
        self.delete(entry.key(), self.lazy_free.on_overwrite);
        self.add(hash_bytes(entry.key()), entry);
    }

    /// Adds an entry read from an RDB file, without raising a keyspace notification. If the key
    /// already exists, returns the entry as the error.
    pub fn load(&mut self, mut entry: Entry, usage: Option<Usage>) -> Result<(), Entry> {
        let hash = hash_bytes(entry.key());
        if self.db().locate(hash, entry.key()).is_some() {
            return Err(entry);
        }
        entry.set_access(self.access.restored(usage, self.now_ms));
        let db = self.db().number;
        self.watched.touch(db, entry.key());
        self.blocked.signal(db, entry.key());
        self.db_mut().insert(hash, entry);
        Ok(())
    }

    /// Sets or clears a key's expiry time. Does nothing if the key does not exist.
    pub fn set_deadline(&mut self, key: &[u8], deadline_ms: Option<i64>) {
        if let Place { hash, location: Some(location) } = self.find(key) {
            self.db_mut().set_deadline(hash, location, deadline_ms);
        }
    }

    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let entry = self.db_mut().remove(hash_bytes(key), key)?;
        if entry.is_expired(self.now_for_expiry_ms()) {
            self.dispose_of_expired(entry);
            return None;
        }
        Some(entry)
    }

    /// Deletes a key. Returns whether the key existed and had not expired.
    pub fn delete(&mut self, key: &[u8], freeing: Freeing) -> bool {
        let Some(entry) = self.take(key) else { return false };
        self.lazy_free.free(entry, freeing);
        true
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        // When expired keys cannot be deleted (on a replica, or while paused), every key might be
        // expired, so limit the attempts to avoid looping forever.
        for _ in 0..if self.keeps_expired() { 100 } else { usize::MAX } {
            let key = self.databases[self.selected].entries().random(&mut self.rng)?.key().to_vec();
            if self.expire_if_due(&key) {
                return Some(key);
            }
        }
        None
    }
}
