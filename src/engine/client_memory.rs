//! Counts the clients' memory, and evicts clients to keep it within `maxmemory-clients`.

use log::{info, warn};

use super::Engine;
use crate::client::{ClientToken, Lifecycle, Role};
use crate::config::BytesOrPercent;
use crate::net::Chunk;

/// The lowest effective `maxmemory-clients`. A lower limit could evict the client that connects to
/// raise it.
const MIN_CLIENTS_LIMIT: usize = 128 * 1024;

impl Engine {
    /// The memory that belongs to this client only, so without its output, which may be shared.
    pub fn private_memory(&self, token: ClientToken) -> usize {
        self.clients[token].private_memory()
            + self.pubsub.memory_for(token)
            + self.cx.keyspace.watch_memory_for(token)
            + self.tracking.memory_for(token)
    }

    /// The client's memory with its whole output buffer, even the parts shared with other clients.
    pub fn client_memory(&self, token: ClientToken) -> usize {
        self.private_memory(token) + self.clients[token].output.len()
    }

    /// The memory of all clients, with shared output counted once.
    pub fn total_client_memory(&self) -> usize {
        self.clients.tokens().map(|token| self.private_memory(token)).sum::<usize>()
            + self.output_memory()
    }

    /// An estimate of `total_client_memory` from a running total, which visits no client.
    fn accounted_client_memory(&self) -> usize {
        self.clients.accounted_memory() + self.output_memory()
    }

    fn output_memory(&self) -> usize {
        Chunk::allocated()
            .saturating_sub(self.replication.stream.memory_usage() + self.bus_memory())
    }

    /// The memory of the published messages and keyspace events that wait to be sent to other cluster nodes.
    pub fn bus_memory(&self) -> usize {
        self.cluster.as_ref().map_or(0, |node| {
            node.bus.memory_usage(&self.links) + self.histories.events.memory_usage()
        })
    }

    fn clients_limit(&self) -> Option<usize> {
        let limit = match self.cx.config.maxmemory_clients {
            BytesOrPercent::Bytes(bytes) => bytes as usize,
            BytesOrPercent::Percent(percent) => {
                (self.cx.config.maxmemory as u128 * u128::from(percent) / 100) as usize
            }
        };
        (limit > 0).then_some(limit.max(MIN_CLIENTS_LIMIT))
    }

    /// Measures the client's memory again, and updates the total that `maxmemory-clients` limits.
    #[inline]
    pub fn update_client_memory(&mut self, token: ClientToken) {
        if self.clients_limit().is_some() {
            self.clients.set_accounted_memory(token, self.private_memory(token));
        }
    }

    pub(super) fn update_all_client_memory(&mut self) {
        let tokens: Vec<_> = self.clients.tokens().collect();
        tokens.into_iter().for_each(|token| self.update_client_memory(token));
        self.memory.has_unevictable_excess = false;
    }

    /// Closes the largest clients until all of them fit in `maxmemory-clients`. No client may be
    /// executing.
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
        self.update_all_client_memory();
        let mut tokens: Vec<_> = self.clients.tokens().collect();
        tokens.retain(|&token| {
            !self.clients[token].is_exempt_from_eviction && self.clients[token].role == Role::Normal
        });
        // Clients are evicted from the end of this list: first the clients that are being closed
        // anyway, then the largest.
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
