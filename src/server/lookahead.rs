//! Prefetches the keys of a pipeline's next requests. A lookup's cost is mostly cache misses, and
//! prefetching makes the misses of several lookups overlap.

use crate::engine::Engine;
use crate::keyspace::{Entry, View};
use crate::resp::{LikelyKeys, Request, skim};

/// A database or collection with fewer entries is in the CPU cache anyway, and is not prefetched.
const MIN_LEN: usize = 4096;
const REQUESTS_PER_PREFETCH: usize = 32;

/// Prefetches for the requests that follow `current`, on the guess that they are the same command.
/// `upcoming` is their unparsed input. Returns how many of its bytes can be executed before this
/// function is worth calling again.
pub fn look_ahead(engine: &mut Engine, current: Request, upcoming: &[u8]) -> usize {
    let Some(row) = engine.commands.lookup(current).filter(|row| !row.keys.is_empty()) else {
        // A command with no keys may be a `MULTI` or `SELECT` that is followed by many commands
        // with keys. So in a large database, return 0 to look ahead again at the next request.
        return if engine.cx.keyspace.db().len() < MIN_LEN { upcoming.len() } else { 0 };
    };
    let (db, key) = (engine.cx.keyspace.db(), current.get(1).unwrap_or_default());
    let collection = row.looks_up_members().then(|| db.get(key)).flatten().map(Entry::view);
    let collection = collection.filter(|collection| collection.len() >= MIN_LEN);
    if collection.is_none() && db.len() < MIN_LEN {
        return upcoming.len();
    }
    let mut likely_keys = [LikelyKeys::default(); REQUESTS_PER_PREFETCH];
    let (count, len) = skim(upcoming, &mut likely_keys);
    let on_same_key = likely_keys[..count].iter().filter(|likely| likely.first == key);
    match collection {
        Some(View::Set(set)) => set.prefetch(on_same_key.map(|likely| likely.second)),
        Some(View::Hash(hash)) => hash.prefetch(on_same_key.map(|likely| likely.second)),
        Some(View::SortedSet(set)) => set.prefetch(on_same_key.map(|likely| likely.last)),
        _ => {}
    }
    if db.len() >= MIN_LEN {
        db.prefetch(likely_keys[..count].iter().map(|likely| likely.first));
    }
    len
}
