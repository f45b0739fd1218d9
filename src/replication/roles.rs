//! Becoming a replica or a primary, and continuing from the position that a snapshot was saved at.

use std::time::Instant;

use log::info;

use super::stream::is_id;
use super::{Position, PrimaryLink, Replication, ReplicationStream, Upstream};
use crate::client::Clients;
use crate::keyspace::Propagation;
use crate::net::{Address, Links};
use crate::os::random_id;
use crate::persistence::SavedPosition;

/// A role that a command, a failover or the cluster has decided on. The engine applies it, because
/// other features must hear of the change.
#[must_use]
pub enum RoleChange {
    /// `has_every_write` says that the old primary has stopped accepting writes for this server to
    /// take over, and that this server has all of them.
    ToPrimary {
        has_every_write: bool,
    },
    ToReplica(Address, Resync),
}

/// What a replica asks of its new primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resync {
    /// A partial resync from this server's replication ID and offset.
    Partial,
    /// A full sync, because this server's data has nothing to do with the new primary's.
    Full,
    /// `PSYNC ... FAILOVER`: the new primary is still a replica, and must promote itself first.
    Failover,
}

impl Replication {
    /// Starts replicating from `primary`. This server's own replicas stay connected, because their
    /// data stays valid if the new primary accepts a partial resync.
    pub fn become_replica(
        &mut self,
        (primary, resync): (Address, Resync),
        propagation: &mut Propagation,
        links: &mut Links,
        clients: &mut Clients,
        now: Instant,
    ) {
        // If `REPLICAOF` is inside a transaction, the transaction's earlier writes were made as a
        // primary, so send them to this server's replicas first.
        propagation.replicas.end_unit();
        self.feed_replicas(propagation, clients);
        let (down_since, stream_db) = match self.leave_primary(links, clients) {
            Some(Upstream { link, stream_db, .. }) if link.is_up() => (Some(now), stream_db),
            Some(Upstream { link, stream_db, .. }) => (link.down_since, stream_db),
            None => {
                self.stream.can_try_partial_resync = true;
                (None, propagation.replicas.db.unwrap_or(0))
            }
        };
        propagation.replicas.restart(false);
        let mut link = PrimaryLink::new(primary, now);
        link.requests_failover = resync == Resync::Failover;
        // A replica that needs a full sync has none of the new primary's data. It reports that its
        // link has never been up, so that a failover does not promote it.
        link.down_since = down_since.filter(|_| resync != Resync::Full);
        self.stream.can_try_partial_resync &= resync != Resync::Full;
        self.upstream = Some(Upstream::new(link, stream_db));
    }

    /// Returns whether the server was a replica. If it was, it has a new replication ID.
    pub fn become_primary(
        &mut self,
        propagation: &mut Propagation,
        links: &mut Links,
        clients: &mut Clients,
        now: Instant,
    ) -> bool {
        self.feed_replicas(propagation, clients);
        if self.leave_primary(links, clients).is_none() {
            return false;
        }
        if self.end_divergence() {
            // No other server has this data, so none may resync partially from it.
            self.stream.reset_id(random_id());
        } else {
            self.stream.shift_id(random_id());
        }
        let Position { id, offset } = &self.stream.current;
        info!("The replication ID is now {id}, from offset {}", offset + 1);
        propagation.replicas.restart(self.stream.backlog.is_some());
        self.last_with_replicas = now;
        true
    }

    /// Records that the server has no data yet, so that a replica asks for a full sync. Loading a
    /// snapshot that has a saved position undoes this.
    pub fn note_no_data(&mut self) {
        self.stream.can_try_partial_resync = false;
    }

    /// Closes the connection to the primary, if this server is a replica.
    pub fn leave_primary(&mut self, links: &mut Links, clients: &mut Clients) -> Option<Upstream> {
        let mut upstream = self.upstream.take()?;
        upstream.hang_up(links, clients);
        Some(upstream)
    }

    /// The replication ID and offset to save in a snapshot. `None` if a server that loads the
    /// snapshot could not resync partially from them.
    pub fn saved_position(&self, propagation: &Propagation) -> Option<SavedPosition> {
        let db = match &self.upstream {
            // A primary that supports only `SYNC` sends no replication ID or offset. This server
            // then makes up an ID, which is valid for its own replicas only while the link is up.
            Some(upstream) if self.stream.can_try_partial_resync || upstream.link.is_up() => {
                upstream.stream_db
            }
            Some(_) => return None,
            None => propagation.replicas.db.unwrap_or(0),
        };
        let (id, offset) = (self.stream.current.id.clone(), self.offset(propagation));
        self.stream.backlog.as_ref().map(|_| SavedPosition { id, offset, db })
    }

    /// Continues from the position saved in the snapshot that is loaded at start-up.
    pub fn adopt_saved_position(
        &mut self,
        SavedPosition { id, offset, db }: SavedPosition,
        propagation: &mut Propagation,
    ) {
        if !is_id(id.as_bytes()) || self.divergence.is_some() {
            return;
        }
        self.stream = ReplicationStream::at(Position { id, offset });
        match &mut self.upstream {
            Some(upstream) => upstream.stream_db = db,
            // A primary takes a new ID: under the old one, its replicas may have received writes
            // that the snapshot lacks.
            None => {
                self.stream.shift_id(random_id());
                propagation.replicas.restart(true);
            }
        }
    }
}
