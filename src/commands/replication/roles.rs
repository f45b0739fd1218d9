//! Becoming a replica or a primary, and what each lets clients do.

use log::info;

use super::Upstream;
use crate::client::{Lifecycle, RequestFlags, Role};
use crate::commands::prelude::*;
use crate::logging;
use crate::net::Address;
use crate::os::random_id;
use crate::persistence::Origin;
use crate::replication::{Position, PrimaryLink, ReplicationStream, is_id};

const READ_ONLY: Error = Error::coded("READONLY You can't write against a read only replica.");
const TOO_FEW_REPLICAS: Error = Error::coded("NOREPLICAS Not enough good replicas to write.");
pub const PRIMARY_DOWN: Error = Error::coded(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const ROLE_CHANGED: &str = "UNBLOCKED force unblock from blocking operation, instance state \
                            changed (master -> replica?)";

/// REPLICAOF <host port | NO ONE>
pub fn replicaof_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.refuse_in_cluster("REPLICAOF not allowed in cluster mode.")?;
    if cx.replication.failover.is_some() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    let (host, requester) = (args.bytes()?, cx.describe_client(cx.caller));
    if host.eq_ignore_ascii_case(b"NO") && args.take_word("ONE") {
        if cx.replication.is_replica() {
            cx.become_primary();
            info!("MASTER MODE enabled (user request from '{requester}')");
        }
        cx.reply.ok();
        return Ok(());
    }
    if cx.client().role == Role::Replica {
        return Err(Error::new("Command is not valid when client is a replica."));
    }
    let port = args.integer_in(0..=65_535, "Invalid master port")? as u16;
    let host = String::from_utf8_lossy(host).into_owned();
    let is_same =
        |primary: &Address| primary.host.eq_ignore_ascii_case(&host) && primary.port == port;
    if cx.primary_link().is_some_and(|link| is_same(&link.primary)) {
        cx.reply.status("OK Already connected to specified master");
        return Ok(());
    }
    info!("REPLICAOF {host}:{port} enabled (user request from '{requester}')");
    cx.become_replica(Address { host, port });
    cx.reply.ok();
    Ok(())
}

/// ROLE
pub fn role_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let offset = cx.replication_offset() as i64;
    if let Some(Upstream { link, .. }) = &cx.replication.upstream {
        cx.reply.array(5);
        cx.reply.bulk("slave");
        cx.reply.bulk(&link.primary.host);
        cx.reply.integer(link.primary.port.into());
        cx.reply.bulk(link.state_name());
        cx.reply.integer(if link.is_up() { offset } else { -1 });
        return Ok(());
    }
    let online = cx.replication.replicas.iter().filter(|replica| replica.is_online());
    cx.reply.array(3);
    cx.reply.bulk("master");
    cx.reply.integer(offset);
    cx.reply.array(online.clone().count());
    for replica in online {
        let host = cx.replica_host(replica);
        cx.reply.bulks([host, replica.options.port.to_string(), replica.acked_offset.to_string()]);
    }
    Ok(())
}

impl Context {
    pub fn primary_link(&self) -> Option<&PrimaryLink> {
        self.replication.upstream.as_ref().map(|upstream| &upstream.link)
    }

    /// Follows the `replicaof` directive, at start-up. The link waits until the data has loaded.
    pub fn take_configured_role(&mut self) {
        if let Some((host, port)) = self.config.replicaof.clone() {
            self.become_replica(Address { host: String::from_utf8_lossy(&host).into(), port });
            self.replication.stream.is_shared = false;
        }
    }

    /// This server's own replicas stay, since the new primary may well resume where it is.
    pub(in crate::commands) fn become_replica(&mut self, primary: Address) {
        // In a transaction, what has been done so far still belongs to this server's own stream.
        self.keyspace.propagation.replicas.end_unit();
        self.feed_replicas();
        let previous = self.leave_primary();
        let (down_since, stream_db) = match previous {
            Some(Upstream { link, stream_db, .. }) if link.is_up() => {
                (Some(self.clock.now()), stream_db)
            }
            Some(Upstream { link, stream_db, .. }) => (link.down_since, stream_db),
            None => {
                self.replication.stream.is_shared = true;
                (None, self.keyspace.propagation.replicas.db.unwrap_or(0))
            }
        };
        self.keyspace.propagation.replicas.restart(false);
        self.keyspace.is_replica = true;
        self.pubsub.history.note_new_lineage();
        logging::set_role(b'S');
        // A cluster node finds its primary in the file of nodes.
        self.config.replicaof =
            self.cluster.is_none().then(|| (primary.host.clone().into(), primary.port));
        let mut link = PrimaryLink::new(primary, self.clock.now());
        link.down_since = down_since;
        self.replication.upstream = Some(Upstream::new(link, stream_db));
        self.release_blocked_clients();
    }

    /// What they wait for may never come, or come in a write that they may not make.
    fn release_blocked_clients(&mut self) {
        for token in self.keyspace.blocked.clients() {
            self.give_up_waiting(token, Some(Error::coded(ROLE_CHANGED)));
            if self.clients[token].lifecycle == Lifecycle::Open {
                self.clients[token].lifecycle = Lifecycle::CloseAfterReply;
            }
        }
    }

    /// The replicas are dropped so that they learn the new id. They can resume at once.
    pub(in crate::commands) fn become_primary(&mut self) {
        self.feed_replicas();
        if self.leave_primary().is_none() {
            return;
        }
        let stream = &mut self.replication.stream;
        stream.branch(random_id());
        info!(
            "The replication ID is now {}, from offset {}",
            stream.current.id,
            stream.current.offset + 1
        );
        self.keyspace.propagation.replicas.restart(stream.backlog.is_some());
        self.keyspace.is_replica = false;
        self.pubsub.history.note_new_lineage();
        self.keyspace.local_deadlines = Default::default();
        logging::set_role(b'M');
        self.config.replicaof = None;
        self.replication.last_with_replicas = self.clock.now();
        self.drop_replicas();
    }

    /// Where the data stands in the stream, if any other server could resume from there.
    pub(in crate::commands) fn origin(&self) -> Option<Origin> {
        let stream = &self.replication.stream;
        let db = match &self.replication.upstream {
            // After `SYNC` the history is this server's own, and its replicas follow that.
            Some(one) => (stream.is_shared || one.link.is_up()).then_some(one.stream_db)?,
            None => self.keyspace.propagation.replicas.db.unwrap_or(0),
        };
        let (id, offset) = (stream.current.id.clone(), self.replication_offset());
        stream.backlog.as_ref().map(|_| Origin { id, offset, db })
    }

    /// Takes up the history of the snapshot that is loaded at start-up.
    pub(in crate::commands) fn adopt_origin(&mut self, Origin { id, offset, db }: Origin) {
        if !is_id(id.as_bytes()) || db >= self.config.databases {
            return;
        }
        self.replication.stream = ReplicationStream::at(Position { id, offset });
        match &mut self.replication.upstream {
            Some(upstream) => upstream.stream_db = db,
            // Replicas may have heard more under the old id than the snapshot holds.
            None => {
                self.replication.stream.branch(random_id());
                self.keyspace.propagation.replicas.restart(true);
            }
        }
    }

    /// Whether the role can stand in the way of any command.
    #[inline]
    pub(in crate::commands) fn has_role_limits(&self) -> bool {
        self.replication.is_replica() || self.config.min_replicas_to_write > 0
    }

    pub(in crate::commands) fn check_role_allows_writes(&self) -> CommandResult {
        if self.is_replay() {
            Ok(())
        } else if self.replication.is_replica() {
            if self.config.replica_read_only { Err(READ_ONLY) } else { Ok(()) }
        } else if self
            .good_replica_count()
            .is_some_and(|count| count < self.config.min_replicas_to_write)
        {
            Err(TOO_FEW_REPLICAS)
        } else {
            Ok(())
        }
    }

    /// `None` unless the `min-replicas-*` directives ask for any.
    pub(in crate::commands) fn good_replica_count(&self) -> Option<usize> {
        let (max_lag_s, now) = (self.config.min_replicas_max_lag, self.clock.now());
        let replicas = self.replication.replicas.iter();
        (self.config.min_replicas_to_write > 0 && max_lag_s > 0).then(|| {
            replicas.filter(|one| one.is_online() && one.lag(now).as_secs() <= max_lag_s).count()
        })
    }

    /// Whether the data is out of date, and may not be served so.
    pub(in crate::commands) fn is_stale(&self) -> bool {
        !self.config.replica_serve_stale_data
            && !self.is_replay()
            && self.primary_link().is_some_and(|link| !link.is_up())
    }

    /// What a replica refuses while it is cut off, or is getting new data.
    pub(in crate::commands) fn check_data_is_ready(
        &self,
        row: &Command,
        traits: RequestFlags,
    ) -> CommandResult {
        if traits.needs_fresh_data && self.is_stale() {
            return Err(PRIMARY_DOWN);
        }
        let is_refused = match self.visible_load() {
            Some(load) if load.is_async => row.has(Flag::NO_ASYNC_LOADING),
            Some(_) => traits.needs_data,
            None => false,
        };
        if is_refused { Err(Error::Loading) } else { Ok(()) }
    }
}
