//! What a replica does when it cannot apply a command from its primary, such as a command of a newer
//! Redis.
//!
//! If the replica skipped the command and went on, `WAIT` would count it and a failover could promote
//! it, although it lacks a write. So it drops the link without acknowledging the command, and counts as
//! *diverged* until a full sync has replaced its data.

use std::time::Instant;

use super::Replication;
use crate::client::{ClientToken, Clients};
use crate::net::Links;

const DIVERGED: &str = "This replica has diverged from its master, and has stopped replicating. \
                        It cannot be promoted automatically until a full sync succeeds.";

impl Replication {
    /// Why this replica's data no longer matches its primary's, if it does not.
    pub fn divergence(&self) -> Option<&str> {
        self.divergence.as_deref()
    }

    /// A command that the primary sent on the connection `token` has failed, for the reason `cause`.
    pub fn diverge(
        &mut self,
        token: ClientToken,
        cause: String,
        links: &mut Links,
        clients: &mut Clients,
        now: Instant,
    ) {
        let Some(upstream) = self.upstream_of(token) else { return };
        upstream.hang_up(links, clients);
        upstream.link.fail_on_data(DIVERGED, now);
        // A partial resync would only bring the same command again. And if the command was part of a
        // transaction, the data no longer matches any offset.
        self.stream.can_try_partial_resync = false;
        self.divergence = Some(cause);
    }
}
