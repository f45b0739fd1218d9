//! Keeping within `maxmemory` and `maxmemory-clients`.

use std::time::{Duration, Instant};

use log::{info, warn};

use super::context::Context;
use super::error::Error;
use crate::client::{Lifecycle, Role, Slot};
use crate::config::{Allowance, Config};
use crate::net::Chunk;
use crate::os::allocator;

pub const OUT_OF_MEMORY: Error =
    Error::coded("OOM command not allowed when used memory > 'maxmemory'.");

const KEYS_PER_CLOCK_READ: usize = 16;
/// A lower limit on clients could lock out the one who comes to raise it.
const MIN_CLIENTS_LIMIT: usize = 128 * 1024;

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
        let effects = &self.keyspace.effects;
        effects.file.memory_usage() + effects.replicas.memory_usage() + self.replica_buffer_memory()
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

    fn account_for_all(&mut self) {
        let slots: Vec<_> = self.clients.slots().collect();
        slots.into_iter().for_each(|slot| self.account_for(slot));
        self.memory.has_unevictable_excess = false;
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

    /// What the client holds alone.
    pub fn private_memory(&self, slot: Slot) -> usize {
        self.clients[slot].private_memory()
            + self.pubsub.memory_for(slot)
            + self.keyspace.watch_memory_for(slot)
            + self.tracking.memory_for(slot)
    }

    /// With its output, however many others are owed that too.
    pub fn client_memory(&self, slot: Slot) -> usize {
        self.private_memory(slot) + self.clients[slot].output.len()
    }

    /// Of all clients, with shared output counted once.
    pub fn total_client_memory(&self) -> usize {
        self.clients.slots().map(|slot| self.private_memory(slot)).sum::<usize>()
            + self.output_memory()
    }

    /// The same from the running total, without visiting any client.
    fn accounted_client_memory(&self) -> usize {
        self.clients.accounted_memory() + self.output_memory()
    }

    fn output_memory(&self) -> usize {
        Chunk::allocated()
            .saturating_sub(self.replication.history.memory_usage() + self.bus_memory())
    }

    fn clients_limit(&self) -> Option<usize> {
        let limit = match self.config.maxmemory_clients {
            Allowance::Bytes(bytes) => bytes as usize,
            Allowance::Percent(percent) => {
                (self.config.maxmemory as u128 * u128::from(percent) / 100) as usize
            }
        };
        (limit > 0).then_some(limit.max(MIN_CLIENTS_LIMIT))
    }

    /// Brings the client's share of the running total up to date.
    #[inline]
    pub fn account_for(&mut self, slot: Slot) {
        if self.clients_limit().is_some() {
            self.clients.set_accounted_memory(slot, self.private_memory(slot));
        }
    }

    /// Closes the largest clients until all of them fit in `maxmemory-clients`. None may be executing.
    #[inline]
    pub fn evict_clients(&mut self) {
        if let Some(limit) = self.clients_limit()
            && self.accounted_client_memory() >= limit
            && !self.memory.has_unevictable_excess
        {
            self.evict_largest_clients(limit);
        }
    }

    #[cold]
    fn evict_largest_clients(&mut self, limit: usize) {
        self.account_for_all();
        let mut slots: Vec<_> = self.clients.slots().collect();
        slots.retain(|&slot| {
            !self.clients[slot].is_exempt_from_eviction && self.clients[slot].role == Role::User
        });
        // Those that are being closed anyway go first.
        slots.sort_by_cached_key(|&slot| {
            (self.clients[slot].lifecycle == Lifecycle::CloseNow, self.client_memory(slot))
        });
        while self.accounted_client_memory() >= limit {
            let Some(largest) = slots.pop() else {
                warn!("Over client maxmemory after evicting all evictable clients");
                self.memory.has_unevictable_excess = true;
                return;
            };
            if self.clients[largest].lifecycle != Lifecycle::CloseNow {
                info!("Evicting client: {}", self.describe_client(largest));
                self.stats.evicted_clients += 1;
            }
            self.free_client(largest);
        }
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
