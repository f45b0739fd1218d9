//! Replication, in Redis's protocol (PSYNC2).
//!
//! The first four modules do no I/O, and the tests drive them in a simulated network.
//!
//! | Module | Job |
//! |---|---|
//! | `stream` | The replication IDs and offset, and which replicas may resync partially |
//! | `backlog` | The recent part of the replication stream, held once for all replicas |
//! | `link` | A replica's state machine, from connecting to streaming |
//! | `payload` | Finding the snapshot's start and end in what the primary sends |
//! | `upstream` | A replica's I/O: carries out the actions of `link` |
//! | `divergence` | Stopping when a command from the primary cannot be applied |
//! | `replica` | What a primary knows of one replica |
//! | `downstream` | A primary's I/O: accepts replicas, and feeds them the stream |
//! | `full_sync` | Making snapshots for replicas, and sending them |
//! | `roles` | Becoming a replica or a primary |
//! | `failover` | The steps of `FAILOVER` |
//! | `wait` | What the clients in `WAIT` and `WAITAOF` are waiting for |

mod backlog;
mod divergence;
mod downstream;
mod failover;
mod full_sync;
mod link;
mod payload;
mod replica;
mod roles;
mod stream;
#[cfg(test)]
mod tests;
mod upstream;
mod wait;

use std::time::Instant;

use backlog::Backlog;
pub use downstream::DownstreamIo;
pub use failover::Failover;
pub use full_sync::FullSyncIo;
use hashbrown::HashMap;
#[cfg(test)]
use link::Action;
use link::PrimaryLink;
use replica::Phase;
pub use replica::{Replica, ReplicaOptions};
pub use roles::{Resync, RoleChange};
pub use stream::{Position, ReplicationStream};
pub use upstream::{Load, Upstream, UpstreamEvent, UpstreamIo};
pub use wait::{AOF_DISABLED, Goal, WaitEnd};

use crate::client::{ClientToken, Clients, Role};
use crate::config::Config;
use crate::keyspace::Propagation;
use crate::os::random_id;

pub struct Replication {
    pub stream: ReplicationStream,
    /// The connection to the primary. It is `Some` exactly while this server is a replica.
    pub upstream: Option<Upstream>,
    pub replicas: Vec<Replica>,
    /// What clients have announced with `REPLCONF`, until they send `PSYNC`.
    announced: HashMap<ClientToken, ReplicaOptions>,
    snapshot: Option<full_sync::Snapshot>,
    /// The RDB file on disk was written for a full sync, so `rdb-del-sync-files` may remove it.
    has_sync_file: bool,
    pub waits: wait::Waits,
    pub failover: Option<Failover>,
    /// Why this replica's data no longer matches its primary's, until a full sync has replaced it.
    divergence: Option<divergence::Divergence>,
    last_heartbeat: Instant,
    last_ping: Instant,
    last_with_replicas: Instant,
}

impl Replication {
    pub fn new(now: Instant) -> Self {
        Self {
            stream: ReplicationStream::new(random_id()),
            upstream: None,
            replicas: Vec::new(),
            announced: HashMap::new(),
            snapshot: None,
            has_sync_file: false,
            waits: Default::default(),
            failover: None,
            divergence: None,
            last_heartbeat: now,
            last_ping: now,
            last_with_replicas: now,
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    pub fn primary_link(&self) -> Option<&PrimaryLink> {
        self.upstream.as_ref().map(|upstream| &upstream.link)
    }

    pub fn replica(&self, token: ClientToken) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.token == token)
    }

    /// The replication offset of the data in memory. It includes the propagated commands that have
    /// not been fed to the replicas yet.
    #[inline]
    pub fn offset(&self, propagation: &Propagation) -> u64 {
        // `WAITAOF` needs an offset that advances even when there is no replication stream.
        let unreplicated = if self.is_replica() { 0 } else { propagation.unreplicated_units };
        self.stream.current.offset + propagation.replicas.completed().len() as u64 + unreplicated
    }

    /// The memory of the replication stream beyond `repl-backlog-size`, which slow replicas keep
    /// alive.
    pub fn replica_buffer_memory(&self, config: &Config) -> usize {
        let excess = self.stream.memory_usage().saturating_sub(config.repl_backlog_size);
        excess + Backlog::overhead_of(excess, self.replicas.len())
    }

    /// Must be called before any client is freed.
    pub fn forget_client(&mut self, token: ClientToken, clients: &Clients, now: Instant) {
        self.announced.remove(&token);
        self.waits.remove(token);
        match clients[token].role {
            Role::Normal => {}
            Role::Replica => self.remove_replica(token, clients),
            Role::Primary => self.primary_closed(token, now),
        }
    }
}
