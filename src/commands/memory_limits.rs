//! Keeping within `maxmemory`.

use std::time::{Duration, Instant};

use log::warn;

use super::context::Context;
use super::error::Error;
use crate::config::Config;
use crate::os::allocator;

pub const OUT_OF_MEMORY: Error =
    Error::coded("OOM command not allowed when used memory > 'maxmemory'.");

const KEYS_PER_CLOCK_READ: usize = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Pressure {
    #[default]
    None,
    /// Memory is over the limit, and eviction will go on in the next turn.
    Evicting,
    /// It is over the limit, and nothing can be evicted.
    OutOfMemory,
}

#[derive(Default)]
pub struct MemoryState {
    pub pressure: Pressure,
    pub over_limit_since: Option<Instant>,
    /// Only clients that may not be evicted are left. The cron clears it.
    pub has_unevictable_excess: bool,
}

impl Context {
    /// As in Redis, this leaves out Lua's heap, which has its own limit and is mostly garbage.
    pub fn used_memory(&self) -> usize {
        let (cache, libraries) = (&self.scripting.cache, &self.scripting.libraries);
        allocator::used_memory()
            .saturating_sub(cache.interpreter_memory() + libraries.interpreter_memory())
    }

    /// What waits for the append-only file and for replicas does not count, since evicting would only
    /// add to it.
    pub fn memory_not_counted(&self) -> usize {
        let effects = &self.keyspace.propagation;
        effects.aof.memory_usage() + effects.replicas.memory_usage() + self.replica_buffer_memory()
    }

    fn excess_memory(&self) -> usize {
        let counted = self.used_memory().saturating_sub(self.memory_not_counted());
        if self.config.maxmemory == 0 { 0 } else { counted.saturating_sub(self.config.maxmemory) }
    }

    /// As it was found before the running command began.
    #[inline]
    pub fn is_out_of_memory(&self) -> bool {
        self.memory.pressure == Pressure::OutOfMemory
    }

    /// Evicts keys until memory is within `maxmemory`, or for as long as the tenacity allows.
    #[inline]
    pub fn evict_keys(&mut self) {
        if self.config.maxmemory != 0 || self.memory.pressure != Pressure::None {
            self.update_pressure();
        }
    }

    /// Eviction starts in the loop, and not inside the transaction that may have set the limit.
    pub(super) fn memory_limits_changed(&mut self, previous: &Config) {
        if self.config.maxmemory != previous.maxmemory && self.excess_memory() > 0 {
            warn!(
                "The new maxmemory is less than the memory in use: keys will be evicted or writes refused."
            );
            self.memory.pressure = Pressure::Evicting;
        }
        if (self.config.maxmemory, &self.config.maxmemory_clients)
            != (previous.maxmemory, &previous.maxmemory_clients)
        {
            self.account_for_all();
        }
    }

    fn update_pressure(&mut self) {
        self.memory.pressure = match self.excess_memory() {
            0 => Pressure::None,
            _ if self.keyspace.is_loading() || self.is_loading_sync() => Pressure::None,
            _ if self.replication.is_replica() && self.config.replica_ignore_maxmemory => {
                Pressure::None
            }
            // Writes are held, and are judged when the pause ends.
            _ if self.keyspace.is_frozen => Pressure::None,
            _ if !self.keyspace.evicts() => Pressure::OutOfMemory,
            excess => self.evict_bytes(excess),
        };
        let (since, now) = (self.memory.over_limit_since, self.clock.now());
        self.memory.over_limit_since =
            (self.memory.pressure != Pressure::None).then(|| since.unwrap_or(now));
        if let (Some(since), None) = (since, self.memory.over_limit_since) {
            self.stats.time_over_memory_limit += now - since;
        }
    }

    /// Counts only what the deletions free, or the messages about them could keep it going.
    #[cold]
    fn evict_bytes(&mut self, mut excess: usize) -> Pressure {
        let (started, budget) =
            (self.clock.now(), eviction_budget(self.config.maxmemory_eviction_tenacity));
        let mut evicted = 0_usize;
        let pressure = loop {
            if self.keyspace.lazy_free.pending() > 0 {
                break Pressure::Evicting;
            }
            let Some(freed) = self.keyspace.evict_one() else { break Pressure::OutOfMemory };
            (excess, evicted) = (excess.saturating_sub(freed), evicted + 1);
            if excess == 0 {
                break Pressure::None;
            }
            if evicted.is_multiple_of(KEYS_PER_CLOCK_READ) && started.elapsed() > budget {
                break Pressure::Evicting;
            }
        };
        if evicted > 0 {
            self.publish_own_notifications();
            let time = self.clock.tick() - started;
            self.note_latency("eviction-cycle", time);
        }
        pressure
    }
}

/// Half a millisecond at the default of 10, about two minutes at 99, and no limit at 100.
fn eviction_budget(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        100.. => Duration::MAX,
        _ => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity as i32 - 10)),
    }
}
