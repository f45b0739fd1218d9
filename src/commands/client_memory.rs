//! What clients hold, and keeping that within `maxmemory-clients`.

use log::{info, warn};

use super::context::Context;
use crate::client::{ClientToken, Lifecycle, Role};
use crate::config::Allowance;
use crate::net::Chunk;

/// A lower limit on clients could lock out the one who comes to raise it.
const MIN_CLIENTS_LIMIT: usize = 128 * 1024;

impl Context {
    /// What the client holds alone.
    pub fn private_memory(&self, token: ClientToken) -> usize {
        self.clients[token].private_memory()
            + self.pubsub.memory_for(token)
            + self.keyspace.watch_memory_for(token)
            + self.tracking.memory_for(token)
    }

    /// With its output, however many others are owed that too.
    pub fn client_memory(&self, token: ClientToken) -> usize {
        self.private_memory(token) + self.clients[token].output.len()
    }

    /// Of all clients, with shared output counted once.
    pub fn total_client_memory(&self) -> usize {
        self.clients.tokens().map(|token| self.private_memory(token)).sum::<usize>()
            + self.output_memory()
    }

    /// The same from the running total, without visiting any client.
    fn accounted_client_memory(&self) -> usize {
        self.clients.accounted_memory() + self.output_memory()
    }

    fn output_memory(&self) -> usize {
        Chunk::allocated()
            .saturating_sub(self.replication.stream.memory_usage() + self.bus_memory())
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
    pub fn account_for(&mut self, token: ClientToken) {
        if self.clients_limit().is_some() {
            self.clients.set_accounted_memory(token, self.private_memory(token));
        }
    }

    pub(super) fn account_for_all(&mut self) {
        let tokens: Vec<_> = self.clients.tokens().collect();
        tokens.into_iter().for_each(|token| self.account_for(token));
        self.memory.has_unevictable_excess = false;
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
        let mut tokens: Vec<_> = self.clients.tokens().collect();
        tokens.retain(|&token| {
            !self.clients[token].is_exempt_from_eviction && self.clients[token].role == Role::User
        });
        // Those that are being closed anyway go first.
        tokens.sort_by_cached_key(|&token| {
            (self.clients[token].lifecycle == Lifecycle::CloseNow, self.client_memory(token))
        });
        while self.accounted_client_memory() >= limit {
            let Some(largest) = tokens.pop() else {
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
