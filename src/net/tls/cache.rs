//! The cache of TLS sessions that clients may resume. The cache in `rustls` is not used, because it
//! has no timeout and allocates its full size in advance.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;

/// The capacity used for `tls-session-cache-size 0`, which means unlimited in Redis.
const LARGE_CAPACITY: usize = 1 << 20;

pub struct SessionCache {
    capacity: usize,
    lifetime: Duration,
    /// The mutex exists only because `rustls` requires `Sync`. Only the event loop thread locks it.
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    sessions: HashMap<Vec<u8>, Vec<u8>>,
    /// Each session's insertion time and key, oldest first, for eviction. A key stays in this queue
    /// even after its session has been taken from the map.
    arrivals: VecDeque<(Instant, Vec<u8>)>,
}

impl SessionCache {
    pub fn new(size: u32, lifetime: Duration) -> Self {
        let capacity = if size == 0 { LARGE_CAPACITY } else { size as usize };
        Self { capacity, lifetime, entries: Mutex::default() }
    }

    /// Locks the cache, and evicts the sessions that have timed out or exceed the capacity.
    fn current(&self) -> MutexGuard<'_, Entries> {
        let mut guard = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        let Entries { sessions, arrivals } = &mut *guard;
        while let Some((arrived, key)) = arrivals.front()
            && (arrivals.len() > self.capacity || arrived.elapsed() >= self.lifetime)
        {
            sessions.remove(key);
            arrivals.pop_front();
        }
        guard
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        let mut entries = self.current();
        entries.arrivals.push_back((Instant::now(), key.clone()));
        entries.sessions.insert(key, session);
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current().sessions.get(key).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current().sessions.remove(key)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Omits the cached sessions, because they contain secrets.
impl fmt::Debug for SessionCache {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("SessionCache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_sessions_are_kept_and_each_is_taken_once() {
        let mut rng = fastrand::Rng::with_seed(3);
        let cache = SessionCache::new(10, Duration::MAX);
        let mut taken = [false; 200];
        for newest in 0..200 {
            cache.put(vec![newest], vec![!newest]);
            let key = rng.u8(newest.saturating_sub(20)..=newest);
            let is_kept = newest - key < 10 && !std::mem::replace(&mut taken[key as usize], true);
            assert_eq!(cache.take(&[key]), is_kept.then(|| vec![!key]));
        }
    }

    #[test]
    fn a_session_past_its_lifetime_is_gone() {
        let cache = SessionCache::new(10, Duration::ZERO);
        cache.put(vec![1], vec![2]);
        assert_eq!(cache.get(&[1]), None);
    }
}
