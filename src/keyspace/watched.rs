//! The state behind `WATCH`. Each watched key has a version that every change increments, and each
//! watching client remembers the version that it saw. A write therefore costs the same however many
//! clients watch the key.

use hashbrown::HashMap;

use super::Keyspace;
use crate::client::ClientToken;

#[derive(Default)]
struct WatchedKey {
    version: u64,
    watchers: usize,
}

/// The keys that one client watches.
#[derive(Default)]
struct Seen {
    /// The version that each key had at `WATCH` time, by database number and key.
    versions: HashMap<(usize, Box<[u8]>), u64>,
    key_bytes: usize,
}

#[derive(Default)]
pub struct Watched {
    by_db: HashMap<usize, HashMap<Box<[u8]>, WatchedKey>>,
    by_client: HashMap<ClientToken, Seen>,
}

impl Watched {
    #[inline]
    pub fn touch(&mut self, db: usize, key: &[u8]) {
        if !self.by_db.is_empty()
            && let Some(watched) = self.by_db.get_mut(&db).and_then(|keys| keys.get_mut(key))
        {
            watched.version += 1;
        }
    }

    pub fn keys_in(&self, db: usize) -> Vec<Box<[u8]>> {
        self.by_db.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect()
    }
}

impl Keyspace {
    pub fn watch(&mut self, token: ClientToken, key: &[u8]) {
        // Delete the key now if it has already expired, so that its later removal does not fail the
        // client's transaction.
        self.expire_if_due(key);
        let db = self.db().number;
        let Watched { by_db, by_client } = &mut self.watched;
        let seen = by_client.entry(token).or_default();
        seen.versions.entry((db, key.into())).or_insert_with(|| {
            seen.key_bytes += key.len();
            let watched = by_db.entry(db).or_default().entry(key.into()).or_default();
            watched.watchers += 1;
            watched.version
        });
    }

    /// Whether any key that the client watches has changed or expired since the `WATCH`.
    pub fn is_watch_tripped(&self, token: ClientToken) -> bool {
        self.watched.by_client.get(&token).into_iter().flat_map(|seen| &seen.versions).any(
            |((db, key), &seen)| {
                let entry = self.databases[self.indexes[db]].get(key);
                self.watched.by_db[db][key].version != seen
                    || entry.is_some_and(|entry| entry.is_expired(self.now_ms))
            },
        )
    }

    pub fn watch_memory_for(&self, token: ClientToken) -> usize {
        self.watched
            .by_client
            .get(&token)
            .map_or(0, |seen| 2 * (seen.key_bytes + seen.versions.allocation_size()))
    }

    pub fn unwatch_all(&mut self, token: ClientToken) {
        let Watched { by_db, by_client } = &mut self.watched;
        for (db, key) in
            by_client.remove(&token).into_iter().flat_map(|seen| seen.versions.into_keys())
        {
            let keys = by_db.get_mut(&db).expect("the client watches a key in it");
            let watched = keys.get_mut(&key).expect("the client watches it");
            watched.watchers -= 1;
            if watched.watchers == 0 {
                keys.remove(&key);
            }
            if keys.is_empty() {
                by_db.remove(&db);
            }
        }
    }
}
