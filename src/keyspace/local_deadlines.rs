//! Tracks the keys with a TTL that a writable replica's own clients have written. The primary does
//! not know about those writes and will never send a `DEL`, so the replica expires the keys itself.

use std::collections::BTreeSet;

use hashbrown::HashMap;

/// A database's number and a key.
type Name = (usize, Box<[u8]>);

#[derive(Default)]
pub struct LocalDeadlines {
    by_name: HashMap<Name, i64>,
    by_time: BTreeSet<(i64, Name)>,
}

impl LocalDeadlines {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub(super) fn note(&mut self, db: usize, key: &[u8], deadline_ms: Option<i64>) {
        let name: Name = (db, key.into());
        if let Some(previous) = self.by_name.remove(&name) {
            self.by_time.remove(&(previous, name.clone()));
        }
        if let Some(deadline_ms) = deadline_ms {
            self.by_name.insert(name.clone(), deadline_ms);
            self.by_time.insert((deadline_ms, name));
        }
    }

    /// Removes and returns a key whose recorded expiry time has passed. The caller must check the
    /// key's real expiry time, because the primary may have changed the key since it was recorded.
    pub(super) fn pop_due(&mut self, now_ms: i64) -> Option<Name> {
        self.by_time.first().filter(|first| first.0 < now_ms)?;
        self.by_time.pop_first().map(|(_, name)| name).inspect(|name| _ = self.by_name.remove(name))
    }
}
