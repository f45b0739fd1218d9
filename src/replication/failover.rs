//! The steps of `FAILOVER`: wait, with writes paused, until a replica has every write, and then
//! swap roles with that replica.

use std::time::Instant;

use log::{info, warn};

use super::{Replica, Replication, Resync, RoleChange};
use crate::client::Clients;
use crate::keyspace::Propagation;
use crate::net::Address;

pub enum Failover {
    WaitingForSync {
        /// If `None`, the first replica to catch up is promoted.
        target: Option<Address>,
        deadline: Option<Instant>,
        /// `FORCE`: at the deadline, the target is promoted even if it has not caught up.
        is_forced: bool,
    },
    /// This server has become the target's replica, and is asking the target to promote itself.
    InProgress,
}

impl Failover {
    /// The `master_failover_state` that `INFO` shows.
    pub fn state_name(&self) -> &'static str {
        match self {
            Self::WaitingForSync { .. } => "waiting-for-sync",
            Self::InProgress => "failover-in-progress",
        }
    }
}

impl Replica {
    /// Where the replica listens. A client such as `redis-cli --replica` announces no port.
    pub fn address(&self, clients: &Clients) -> Option<Address> {
        let port = self.options.port.try_into().ok().filter(|&port| port != 0)?;
        Some(Address { host: self.host(clients), port })
    }
}

impl Replication {
    /// Takes a failover one step further. `offset` is this server's replication offset.
    pub fn advance_failover(
        &mut self,
        offset: u64,
        clients: &Clients,
        now: Instant,
    ) -> Option<RoleChange> {
        let Failover::WaitingForSync { target, deadline, is_forced } = self.failover.as_ref()?
        else {
            return self.await_promotion();
        };
        let mut caught_up = (self.replicas.iter())
            .filter(|replica| replica.is_online() && replica.acked_offset == offset)
            .filter_map(|replica| replica.address(clients));
        let synced =
            caught_up.find(|address| target.as_ref().is_none_or(|target| target == address));
        let is_late = deadline.is_some_and(|deadline| deadline <= now);
        let new_primary = match (synced, target) {
            (Some(synced), _) => {
                info!("Failover target {}:{} is synced, failing over.", synced.host, synced.port);
                synced
            }
            (None, Some(target)) if is_late && *is_forced => {
                info!(
                    "FAILOVER to {}:{} time out exceeded, failing over.",
                    target.host, target.port
                );
                target.clone()
            }
            _ if is_late => {
                return Some(self.abort_failover("Replica never caught up before timeout"));
            }
            _ => return None,
        };
        self.failover = Some(Failover::InProgress);
        Some(RoleChange::ToReplica(new_primary, Resync::Failover))
    }

    /// Ends the failover once the target has accepted `PSYNC ... FAILOVER`, which the link shows by
    /// clearing `requests_failover`. Aborts the failover if the link has failed.
    fn await_promotion(&mut self) -> Option<RoleChange> {
        match self.primary_link() {
            Some(link) if !link.requests_failover => self.failover = None,
            Some(link) if !link.has_failed() => {}
            _ => return Some(self.abort_failover("Failover target rejected psync request")),
        }
        None
    }

    pub fn abort_failover(&mut self, reason: &str) -> RoleChange {
        info!("FAILOVER aborted: {reason}");
        self.failover = None;
        RoleChange::ToPrimary { has_every_write: false }
    }
}

impl Replication {
    /// For `SHUTDOWN FAILOVER` in a cluster: tells a replica that has every write to take over
    /// without waiting for the node timeout. The command is the last of the replication stream.
    pub fn name_successor(&self, propagation: &mut Propagation) {
        let offset = self.offset(propagation);
        let caught_up =
            self.replicas.iter().filter(|each| each.is_streaming() && each.acked_offset == offset);
        let Some(id) = caught_up.filter_map(|replica| replica.options.node_id.as_deref()).next()
        else {
            return warn!("Unable to find a replica to perform the auto failover on shutdown.");
        };
        info!("Perform auto failover to replica {id} on shutdown.");
        propagation.replicas.record(None, ["CLUSTER", "FAILOVER", "FORCE", "REPLICAID", id]);
        propagation.replicas.end_unit();
    }
}
