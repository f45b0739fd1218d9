//! Chooses and evicts keys when memory use exceeds `maxmemory`.

use super::access::Usage;
use super::{Entry, Event, Freeing, Keyspace};
use crate::config::{Config, EvictionOrder, EvictionPolicy};
use crate::os::allocator;
use crate::types::table::hash_bytes;

/// How many of the best eviction candidates are kept from earlier samples. Keeping a pool
/// approximates true LRU or LFU order much better than a single sample does.
const POOL_LEN: usize = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Order {
    #[default]
    Never,
    Random,
    SoonestDeadline,
    /// Evicts the least recently used or least frequently used key, depending on the policy.
    LeastUsed,
}

#[derive(Clone, Copy)]
struct Candidate {
    /// The candidate with the highest score is evicted first.
    score: u64,
    db_index: usize,
    hash: u64,
    /// The key's access bits when it was sampled. If the key's bits now differ, the key has been
    /// used since, and the candidate is discarded.
    access: u32,
}

#[derive(Default)]
pub struct Eviction {
    order: Order,
    only_expiring: bool,
    samples: usize,
    /// The best eviction candidates sampled so far, in ascending order of score.
    pool: Vec<Candidate>,
}

impl Eviction {
    pub(super) fn new(config: &Config) -> Self {
        let order = config.maxmemory_policy.order();
        // Under LRU, take twice `maxmemory-samples`, to make up for coarse access times. Those have
        // a resolution of one second, so the faster keys are evicted and replaced, the more keys
        // have the same access time, and the harder it is to find the oldest.
        let samples = config.maxmemory_samples
            * if matches!(order, Some(EvictionOrder::Lru | EvictionOrder::Lrm)) { 2 } else { 1 };
        let order = match order {
            Some(EvictionOrder::Lru | EvictionOrder::Lfu | EvictionOrder::Lrm) => Order::LeastUsed,
            Some(EvictionOrder::Random) => Order::Random,
            Some(EvictionOrder::Ttl) => Order::SoonestDeadline,
            None => Order::Never,
        };
        let only_expiring = matches!(config.maxmemory_policy, EvictionPolicy::Volatile(_));
        Self { order, only_expiring, samples, pool: Vec::new() }
    }

    fn consider(&mut self, candidate: Candidate) {
        if self.pool.iter().all(|pooled| pooled.hash != candidate.hash) {
            self.pool.insert(
                self.pool.partition_point(|pooled| pooled.score < candidate.score),
                candidate,
            );
            self.pool.drain(..self.pool.len().saturating_sub(POOL_LEN));
        }
    }
}

impl Keyspace {
    pub fn evicts(&self) -> bool {
        !matches!(self.eviction.order, Order::Never)
    }

    /// Evicts one key, chosen by `maxmemory-policy`. Returns the bytes that it frees, now or in the
    /// background, or `None` if the policy allows no key to be evicted. With `is_urgent`, the bytes are
    /// freed now whatever `lazyfree-lazy-eviction` says.
    pub fn evict_one(&mut self, is_urgent: bool) -> Option<usize> {
        let (db_index, key) = self.choose_victim()?;
        self.within(self.databases[db_index].number, |keyspace| {
            let (freeing, before) =
                (keyspace.lazy_free.on_eviction, allocator::used_by_this_thread());
            let entry = keyspace.db_mut().remove(hash_bytes(&key), &key)?;
            // The copy of a published value is freed soon, so it does not count against the result.
            let before_copy = allocator::used_by_this_thread();
            if entry.is_expired(keyspace.now_ms) {
                keyspace.raise_expired_value(&entry);
            }
            let before =
                before.wrapping_add(allocator::used_by_this_thread().wrapping_sub(before_copy));
            let freed_later = keyspace
                .lazy_free
                .free_evicted(entry, if is_urgent { Freeing::Now } else { freeing });
            let freed_now = before.wrapping_sub(allocator::used_by_this_thread()).cast_signed();
            let freed = freed_later.saturating_add_signed(freed_now);
            keyspace.stats.evicted_keys += 1;
            keyspace.key_dropped(&key, Event::EVICTED, freeing);
            keyspace.end_deletion_unit();
            Some(freed)
        })
    }

    fn choose_victim(&mut self) -> Option<(usize, Vec<u8>)> {
        let owned = |(index, entry): (usize, &Entry)| (index, entry.key().to_vec());
        match self.eviction.order {
            Order::Never => None,
            Order::SoonestDeadline => {
                let soonest = self
                    .databases
                    .iter()
                    .enumerate()
                    .filter_map(|(index, db)| Some((index, db.soonest_to_expire()?)));
                soonest.min_by_key(|(_, entry)| entry.deadline_ms()).map(owned)
            }
            Order::Random => {
                let mut rng = self.rng.fork();
                self.sample(&mut rng).map(owned)
            }
            Order::LeastUsed => loop {
                self.refill_pool()?;
                while let Some(Candidate { db_index, hash, access, .. }) = self.eviction.pool.pop()
                {
                    let entry = self.databases[db_index].with_hash(hash);
                    let is_allowed = |entry: &&Entry| {
                        !self.eviction.only_expiring || entry.deadline_ms().is_some()
                    };
                    if let Some(entry) =
                        entry.filter(|entry| entry.access() == access).filter(is_allowed)
                    {
                        return Some(owned((db_index, entry)));
                    }
                }
            },
        }
    }

    fn refill_pool(&mut self) -> Option<()> {
        /// A cap on `maxmemory-samples`. More samples would only stall the event loop.
        const MAX_SAMPLES: usize = 64;
        let mut rng = self.rng.fork();
        for _ in 0..self.eviction.samples.min(MAX_SAMPLES) {
            let (db_index, entry) = self.sample(&mut rng)?;
            let score = match self.usage(entry) {
                Usage::IdleSeconds(idle) => idle,
                Usage::Frequency(count) => (u8::MAX - count).into(),
            };
            let candidate = Candidate {
                score,
                db_index,
                hash: hash_bytes(entry.key()),
                access: entry.access(),
            };
            self.eviction.consider(candidate);
        }
        Some(())
    }

    /// Picks a random evictable key, and returns it with the index of its database. Each database
    /// is weighted by its number of evictable keys.
    fn sample(&self, rng: &mut fastrand::Rng) -> Option<(usize, &Entry)> {
        let only_expiring = self.eviction.only_expiring;
        let mut counts = self
            .databases
            .iter()
            .map(|db| if only_expiring { db.expiring_len() } else { db.len() });
        // Each database is picked in proportion to its number of candidate keys.
        let drawn = rng.usize(..counts.clone().sum::<usize>().max(1));
        let mut total = 0;
        let index = counts.position(|count| {
            total += count;
            drawn < total
        })?;
        let db = &self.databases[index];
        Some((
            index,
            if only_expiring { db.random_expiring(rng) } else { db.entries().random(rng) }?,
        ))
    }
}
