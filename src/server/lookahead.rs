//! A lookup costs its cache misses. Those of a pipeline are started early, so that they overlap.

use crate::commands::Context;
use crate::keyspace::{Entry, View};
use crate::resp::{Glance, Request, skim};

/// A smaller database or collection is in the cache anyway.
const MIN_LEN: usize = 4096;
const REQUESTS_PER_GLANCE: usize = 16;

/// Prefetches for the requests that follow `current`, on the guess that they are like it. Returns how
/// many bytes of `upcoming` need not be looked at again.
pub fn look_ahead(cx: &mut Context, current: Request, upcoming: &[u8]) -> usize {
    let Some(row) = cx.commands.lookup(current).filter(|row| !row.keys.is_empty()) else {
        // It may be the `MULTI` or `SELECT` before many that have keys.
        return if cx.keyspace.db().len() < MIN_LEN { upcoming.len() } else { 0 };
    };
    let (db, key) = (cx.keyspace.db(), current.get(1).unwrap_or_default());
    let collection = row.looks_up_members().then(|| db.get(key)).flatten().map(Entry::view);
    let collection = collection.filter(|collection| collection.len() >= MIN_LEN);
    if collection.is_none() && db.len() < MIN_LEN {
        return upcoming.len();
    }
    let mut glances = [Glance::default(); REQUESTS_PER_GLANCE];
    let (count, len) = skim(upcoming, &mut glances);
    let on_same_key = glances[..count].iter().filter(|glance| glance.first == key);
    match collection {
        Some(View::Set(set)) => set.prefetch(on_same_key.map(|glance| glance.second)),
        Some(View::Hash(hash)) => hash.prefetch(on_same_key.map(|glance| glance.second)),
        Some(View::SortedSet(set)) => set.prefetch(on_same_key.map(|glance| glance.last)),
        _ => {}
    }
    if db.len() >= MIN_LEN {
        db.prefetch(glances[..count].iter().map(|glance| glance.first));
    }
    len
}
