//! Which clients are blocked on which keys, in order of arrival.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;

use super::Kind;
use crate::client::ClientToken;

/// What a blocked client waits for.
#[derive(Clone, Copy)]
pub struct Wait {
    /// The client's command is retried when one of its keys changes and holds this type of value.
    pub kind: Kind,
    /// Whether the command is also retried when a key is deleted or holds another type.
    /// `XREADGROUP` needs this, because it must then fail with an error.
    pub on_any_change: bool,
}

impl Wait {
    fn lane(self) -> Lane {
        (!self.on_any_change).then_some(self.kind as u8)
    }
}

/// The kind of change that wakes a blocked client: `Some(kind as u8)` if the key must hold that
/// type of value, or `None` for any change. The clients blocked on a key are grouped by this value,
/// so that a change skips the clients that it cannot wake.
type Lane = Option<u8>;
/// A blocked client's sequence number. A client that blocked earlier has a lower position.
pub type ArrivalNumber = u64;

struct Waiter {
    wait: Wait,
    arrival: ArrivalNumber,
    db: usize,
    keys: Vec<Box<[u8]>>,
    /// The Unix time at which the client's command is retried even if no key has changed.
    retry_ms: Option<i64>,
}

#[derive(Default)]
struct Queue {
    waiters: BTreeMap<(Lane, ArrivalNumber), ClientToken>,
    /// Whether the key is already listed in `BlockedKeys::ready`.
    is_ready: bool,
}

#[derive(Default)]
pub struct BlockedKeys {
    waiters: HashMap<ClientToken, Waiter>,
    queues: HashMap<usize, HashMap<Box<[u8]>, Queue>>,
    /// The keys, each with its database number, that have changed while a client was blocked on
    /// them.
    ready: VecDeque<(usize, Box<[u8]>)>,
    /// The waiters that have a `retry_ms`, in order of that time.
    retries: BTreeMap<(i64, ArrivalNumber), ClientToken>,
    last_arrival: ArrivalNumber,
}

impl BlockedKeys {
    /// Returns the number of keys that clients are blocked on, and how many of those keys have a
    /// waiter with [`Wait::on_any_change`] set.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = self.queues.values().flat_map(HashMap::values);
        let any_change = queues.clone().filter(|queue| queue.next(None, 0).is_some()).count();
        (queues.count(), any_change)
    }

    /// Blocks a client on `keys`. A client that is already blocked keeps its position in the
    /// queues.
    pub fn add<'a>(
        &mut self,
        token: ClientToken,
        db: usize,
        keys: impl Iterator<Item = &'a [u8]>,
        wait: Wait,
    ) {
        if self.waiters.contains_key(&token) {
            return;
        }
        self.last_arrival += 1;
        let (arrival, queues) = (self.last_arrival, self.queues.entry(db).or_default());
        let mut enqueue = |key: &[u8]| {
            queues
                .entry(key.into())
                .or_default()
                .waiters
                .insert((wait.lane(), arrival), token)
                .is_none()
        };
        let keys = keys.filter(|key| enqueue(key)).map(Box::from).collect();
        self.waiters.insert(token, Waiter { wait, arrival, db, keys, retry_ms: None });
    }

    /// Sets or clears the Unix time at which a blocked client's command is retried even if no key
    /// has changed. `XREADGROUP ... CLAIM` needs this, because entries become claimable as time
    /// passes. Does nothing if the client is not blocked on keys.
    pub fn set_retry_time(&mut self, token: ClientToken, retry_ms: Option<i64>) {
        let Some(waiter) = self.waiters.get_mut(&token) else { return };
        if let Some(previous_ms) = std::mem::replace(&mut waiter.retry_ms, retry_ms) {
            self.retries.remove(&(previous_ms, waiter.arrival));
        }
        self.retries.extend(retry_ms.map(|retry_ms| ((retry_ms, waiter.arrival), token)));
    }

    /// Marks a key of each client whose retry time has come as ready.
    pub fn signal_due_retries(&mut self, now_ms: i64) {
        while let Some((&(retry_ms, _), &token)) = self.retries.first_key_value()
            && retry_ms <= now_ms
        {
            self.set_retry_time(token, None);
            let Waiter { db, keys, .. } = &self.waiters[&token];
            self.signal(*db, &keys[0].clone());
        }
    }

    pub fn remove(&mut self, token: ClientToken) {
        self.set_retry_time(token, None);
        let Some(Waiter { wait, arrival, db, keys, .. }) = self.waiters.remove(&token) else {
            return;
        };
        let Some(queues) = self.queues.get_mut(&db) else { return };
        for key in keys {
            let waiters = &mut queues.get_mut(&key).expect("the client waits for it").waiters;
            waiters.remove(&(wait.lane(), arrival));
            if waiters.is_empty() {
                queues.remove(&key);
            }
        }
        if queues.is_empty() {
            self.queues.remove(&db);
        }
    }

    pub(super) fn keys_in(&self, db: usize) -> Vec<Box<[u8]>> {
        self.queues.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect()
    }

    /// Marks a key as ready if any client is blocked on it.
    #[inline]
    pub(super) fn signal(&mut self, db: usize, key: &[u8]) {
        if !self.queues.is_empty()
            && let Some(queue) = self.queue_mut(db, key)
            && !std::mem::replace(&mut queue.is_ready, true)
        {
            self.ready.push_back((db, key.into()));
        }
    }

    fn queue_mut(&mut self, db: usize, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn pop_ready_key(&mut self) -> Option<(usize, Box<[u8]>)> {
        let (db, key) = self.ready.pop_front()?;
        if let Some(queue) = self.queue_mut(db, &key) {
            queue.is_ready = false;
        }
        Some((db, key))
    }

    /// The first blocked client after position `after` whose command should be retried, now that
    /// the key holds a value of type `kind` (`None` if the key is missing).
    pub fn next_waiter(
        &self,
        db: usize,
        key: &[u8],
        kind: Option<Kind>,
        after: ArrivalNumber,
    ) -> Option<(ArrivalNumber, ClientToken)> {
        let queue = self.queues.get(&db)?.get(key)?;
        let lanes = [None, kind.map(|kind| kind as u8)];
        lanes.into_iter().filter_map(|lane| queue.next(lane, after)).min_by_key(|waiter| waiter.0)
    }
}

impl Queue {
    fn next(&self, lane: Lane, after: ArrivalNumber) -> Option<(ArrivalNumber, ClientToken)> {
        let (&(_, arrival), &token) =
            self.waiters.range((lane, after + 1)..=(lane, ArrivalNumber::MAX)).next()?;
        Some((arrival, token))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_come_in_order_of_arrival_among_those_that_the_kind_wakes() {
        let mut rng = fastrand::Rng::with_seed(15);
        let (mut blocked, mut model) = (BlockedKeys::default(), Vec::new());
        let kinds = [Kind::List, Kind::SortedSet, Kind::Stream];
        for _ in 0..5_000 {
            let token = ClientToken::new(rng.usize(..12));
            let keys = [[rng.u8(..3)], [rng.u8(..3)]];
            if let Some(index) =
                model.iter().position(|waiter: &(ClientToken, _, Wait)| waiter.0 == token)
            {
                model.remove(index);
                blocked.remove(token);
            } else {
                let wait = Wait { kind: kinds[rng.usize(..3)], on_any_change: rng.u32(..4) == 0 };
                model.push((token, keys, wait));
                blocked.add(token, 0, keys.iter().map(|key| &key[..]), wait);
            }

            let (key, kind) = (keys[0], kinds.get(rng.usize(..4)).copied());
            let next = |after| blocked.next_waiter(0, &key, kind, after);
            let woken = std::iter::successors(next(0), |&(arrival, _)| next(arrival))
                .map(|waiter| waiter.1);
            let expected = model.iter().filter(|(_, keys, wait)| {
                keys.contains(&key) && (wait.on_any_change || Some(wait.kind) == kind)
            });
            assert!(woken.eq(expected.map(|waiter| waiter.0)));
        }
    }
}
