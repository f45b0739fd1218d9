//! Who waits for which keys, in order of arrival, and until when.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use hashbrown::HashMap;

use super::Kind;
use crate::client::ClientToken;

/// What a blocked client waits for.
#[derive(Clone, Copy)]
pub struct Wait {
    /// It is tried again when one of its keys changes and holds this kind of value.
    pub kind: Kind,
    /// It is also tried again when a key is gone or holds another kind, as `XREADGROUP` must be.
    pub on_any_change: bool,
    pub deadline: Option<Instant>,
}

impl Wait {
    fn lane(self) -> Lane {
        (!self.on_any_change).then_some(self.kind as u8)
    }
}

/// The waiters of a key are sorted by what wakes them, so that a change looks at no others.
type Lane = Option<u8>;
/// Rises with each client that blocks.
pub type Ticket = u64;

struct Waiter {
    wait: Wait,
    ticket: Ticket,
    db: usize,
    keys: Vec<Box<[u8]>>,
}

#[derive(Default)]
struct Queue {
    waiters: BTreeMap<(Lane, Ticket), ClientToken>,
    is_ready: bool,
}

#[derive(Default)]
pub struct Blocked {
    waiters: HashMap<ClientToken, Waiter>,
    queues: HashMap<usize, HashMap<Box<[u8]>, Queue>>,
    /// The keys that have changed while somebody waited for them.
    ready: VecDeque<(usize, Box<[u8]>)>,
    deadlines: BTreeSet<(Instant, usize)>,
    last_ticket: Ticket,
}

impl Blocked {
    pub fn client_count(&self) -> usize {
        self.waiters.len()
    }

    /// In order of arrival.
    pub fn clients(&self) -> Vec<ClientToken> {
        let mut tokens: Vec<_> = self.waiters.keys().copied().collect();
        tokens.sort_by_key(|token| self.waiters[token].ticket);
        tokens
    }

    pub fn contains(&self, token: ClientToken) -> bool {
        self.waiters.contains_key(&token)
    }

    pub fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    /// The number of keys waited for: all, and those with a waiter for any change.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = self.queues.values().flat_map(HashMap::values);
        let any_change = queues.clone().filter(|queue| queue.next(None, 0).is_some()).count();
        (queues.count(), any_change)
    }

    /// A client that is waiting already keeps its place and its deadline.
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
        self.last_ticket += 1;
        let (ticket, queues) = (self.last_ticket, self.queues.entry(db).or_default());
        let mut enqueue = |key: &[u8]| {
            queues
                .entry(key.into())
                .or_default()
                .waiters
                .insert((wait.lane(), ticket), token)
                .is_none()
        };
        let keys = keys.filter(|key| enqueue(key)).map(Box::from).collect();
        self.deadlines.extend(wait.deadline.map(|deadline| (deadline, token.index())));
        self.waiters.insert(token, Waiter { wait, ticket, db, keys });
    }

    pub fn remove(&mut self, token: ClientToken) {
        let Some(Waiter { wait, ticket, db, keys }) = self.waiters.remove(&token) else { return };
        if let Some(deadline) = wait.deadline {
            self.deadlines.remove(&(deadline, token.index()));
        }
        let Some(queues) = self.queues.get_mut(&db) else { return };
        for key in keys {
            let waiters = &mut queues.get_mut(&key).expect("the client waits for it").waiters;
            waiters.remove(&(wait.lane(), ticket));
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

    /// The first client after ticket `after` that should be tried, now that the key holds `kind`.
    pub fn next_waiter(
        &self,
        db: usize,
        key: &[u8],
        kind: Option<Kind>,
        after: Ticket,
    ) -> Option<(Ticket, ClientToken)> {
        let queue = self.queues.get(&db)?.get(key)?;
        let lanes = [None, kind.map(|kind| kind as u8)];
        lanes.into_iter().filter_map(|lane| queue.next(lane, after)).min_by_key(|waiter| waiter.0)
    }

    /// The client that times out first, and when.
    pub fn next_deadline(&self) -> Option<(Instant, ClientToken)> {
        self.deadlines.first().map(|&(deadline, index)| (deadline, ClientToken::new(index)))
    }
}

impl Queue {
    fn next(&self, lane: Lane, after: Ticket) -> Option<(Ticket, ClientToken)> {
        let (&(_, ticket), &token) =
            self.waiters.range((lane, after + 1)..=(lane, Ticket::MAX)).next()?;
        Some((ticket, token))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_come_in_order_of_arrival_among_those_that_the_kind_wakes() {
        let mut rng = fastrand::Rng::with_seed(15);
        let (mut blocked, mut model) = (Blocked::default(), Vec::new());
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
                let wait = Wait {
                    kind: kinds[rng.usize(..3)],
                    on_any_change: rng.u32(..4) == 0,
                    deadline: None,
                };
                model.push((token, keys, wait));
                blocked.add(token, 0, keys.iter().map(|key| &key[..]), wait);
            }

            let (key, kind) = (keys[0], kinds.get(rng.usize(..4)).copied());
            let next = |after| blocked.next_waiter(0, &key, kind, after);
            let woken =
                std::iter::successors(next(0), |&(ticket, _)| next(ticket)).map(|waiter| waiter.1);
            let expected = model.iter().filter(|(_, keys, wait)| {
                keys.contains(&key) && (wait.on_any_change || Some(wait.kind) == kind)
            });
            assert!(woken.eq(expected.map(|waiter| waiter.0)));
        }
    }
}
