//! The views through which features do their I/O. Each view borrows only the fields that its
//! feature needs, so this file shows what each feature can touch.

use log::info;

use super::Engine;
use crate::client::ClientToken;
use crate::cluster::ClusterNode;
use crate::history::HistoryIo;
use crate::persistence::{Dataset, Persistence};
use crate::replication::{DownstreamIo, FullSyncIo, UpstreamIo};
use crate::tracking::TrackingIo;

impl Engine {
    pub fn persistence_and_dataset(&mut self) -> (&mut Persistence, Dataset<'_>) {
        let dataset = Dataset {
            dialect: self.cx.config.rdb_dialect,
            saved_position: self.replication.saved_position(&self.cx.keyspace.propagation),
            keyspace: &mut self.cx.keyspace,
            libraries: &self.scripting.libraries,
            notes: &self.histories,
            replication_id: &self.replication.stream.current.id,
            config: &self.cx.config,
        };
        (&mut self.persistence, dataset)
    }

    pub fn downstream(&mut self) -> DownstreamIo<'_> {
        DownstreamIo {
            replication: &mut self.replication,
            clients: &mut self.clients,
            propagation: &mut self.cx.keyspace.propagation,
            stats: &mut self.stats,
            config: &self.cx.config,
            now: self.cx.clock.now(),
        }
    }

    pub fn full_sync(&mut self) -> FullSyncIo<'_> {
        FullSyncIo {
            replication: &mut self.replication,
            clients: &mut self.clients,
            links: &mut self.links,
            persistence: &mut self.persistence,
            keyspace: &mut self.cx.keyspace,
            libraries: &self.scripting.libraries,
            notes: &self.histories,
            config: &self.cx.config,
            now: self.cx.clock.now(),
        }
    }

    pub fn upstream(&mut self) -> UpstreamIo<'_> {
        UpstreamIo {
            is_stream_paused: self.is_replication_stream_paused(),
            lacks_history_ids: self.histories.lacks_ids(),
            replication: &mut self.replication,
            clients: &mut self.clients,
            links: &mut self.links,
            stats: &mut self.stats,
            keyspace: &self.cx.keyspace,
            aof: &self.persistence.aof,
            config: &self.cx.config,
            now: self.cx.clock.now(),
        }
    }

    pub fn tracking_io(&mut self) -> TrackingIo<'_> {
        TrackingIo {
            tracking: &mut self.tracking,
            clients: &mut self.clients,
            pubsub: &self.pubsub,
            config: &self.cx.config,
            rng: &mut self.cx.keyspace.rng,
        }
    }

    /// Runs `action` on the Pub/Sub histories, and then logs the subscribers that it disconnected.
    #[inline]
    pub fn with_histories<T>(&mut self, action: impl FnOnce(&mut HistoryIo) -> T) -> T {
        let mut io = HistoryIo {
            histories: &mut self.histories,
            keyspace: &mut self.cx.keyspace,
            pubsub: &mut self.pubsub,
            clients: &mut self.clients,
            links: &mut self.links,
            stream: &self.replication.stream,
            cluster: self.cluster.as_deref().map(|node| &node.machine),
            config: &self.cx.config,
            clock: &self.cx.clock,
            is_replica: self.replication.is_replica(),
            disconnected: Vec::new(),
        };
        let result = action(&mut io);
        let disconnected = io.disconnected;
        if !disconnected.is_empty() {
            self.log_disconnected(disconnected);
        }
        result
    }

    #[cold]
    fn log_disconnected(&mut self, subscribers: Vec<(ClientToken, &str)>) {
        for (token, reason) in subscribers {
            info!("Closing a subscriber, as {reason}: {}", self.describe_client(token));
        }
    }

    /// Returns the cluster node, after giving it the current time and replication state, and
    /// telling it whether a slow script or a load is running. `None` outside cluster mode.
    pub fn cluster_node(&mut self) -> Option<&mut ClusterNode> {
        self.cluster.as_ref()?;
        let (offset, is_busy) = (self.replication_offset(), self.is_busy() || self.is_loading());
        let node = self.cluster.as_deref_mut()?;
        node.observe(&self.replication, offset, is_busy, self.cx.clock.now());
        Some(node)
    }
}
