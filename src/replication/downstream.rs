//! A primary's side of replication: accepts replicas, and feeds them the replication stream.
//!
//! A replica that has replicas of its own runs this code too.

use std::mem::take;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::{Phase, Replica, ReplicaOptions, Replication};
use crate::client::{ClientToken, Clients, Role};
use crate::config::Config;
use crate::keyspace::Propagation;
use crate::os::random_id;
use crate::stats::Stats;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

impl Replication {
    /// Moves the propagated commands into the replication stream, except those of a command,
    /// transaction or script that is still running.
    #[inline]
    pub fn feed_replicas(&mut self, propagation: &mut Propagation, clients: &mut Clients) {
        let unreplicated = take(&mut propagation.unreplicated_units);
        if !self.is_replica() {
            self.stream.current.offset += unreplicated;
        }
        if !propagation.replicas.completed().is_empty() {
            self.append(propagation.replicas.completed(), clients);
            propagation.replicas.drop_completed();
        }
    }

    /// Adds bytes to the replication stream. Each replica gets a reference to the backlog's copy.
    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8], clients: &mut Clients) {
        self.stream.append(bytes, |slice| {
            for replica in &mut self.replicas {
                match replica.phase {
                    Phase::Online => clients.send(replica.token, slice),
                    Phase::Queued => {}
                    _ if replica.options.wants_snapshot_only => {}
                    _ => replica.pending_stream.push_shared(slice),
                }
            }
        });
    }

    /// Sends `REPLCONF GETACK`, so that the replicas report their offsets at once.
    pub fn request_acknowledgements(&self, propagation: &mut Propagation) {
        if !self.replicas.is_empty() {
            propagation.replicas.record(None, ["REPLCONF", "GETACK", "*"]);
            propagation.replicas.end_unit();
        }
    }

    /// `REPLCONF ACK offset FACK synced_offset`
    pub fn handle_acknowledgement(&mut self, token: ClientToken, offset: u64, synced_offset: u64) {
        let Some(replica) = self.replica_mut(token) else { return };
        replica.acked_offset = replica.acked_offset.max(offset);
        replica.synced_offset = replica.synced_offset.max(synced_offset);
        replica.must_acknowledge_first = false;
        self.waits.must_recheck = true;
    }

    /// Any input, even a blank line, shows that a replica is alive.
    pub fn handle_replica_input(&mut self, token: ClientToken, now: Instant) {
        if let Some(replica) = self.replica_mut(token) {
            replica.last_heard = now;
        }
    }

    fn replica_mut(&mut self, token: ClientToken) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.token == token)
    }

    /// What the client has announced with `REPLCONF` so far.
    pub fn announced(&self, token: ClientToken) -> Option<&ReplicaOptions> {
        self.announced.get(&token)
    }

    pub fn announced_mut(&mut self, token: ClientToken) -> &mut ReplicaOptions {
        self.announced.entry(token).or_default()
    }

    /// A replica's name in the log: the address at which it says that it listens.
    pub fn replica_name(&self, token: ClientToken, clients: &Clients) -> String {
        let options = self.replica(token).map(|replica| &replica.options);
        let options = options.or(self.announced(token)).filter(|options| options.port != 0);
        let connection = &clients[token].connection;
        match (options, connection.peer_ip()) {
            (Some(options), Some(ip)) => {
                format!("{}:{}", options.host.clone().unwrap_or(ip.to_string()), options.port)
            }
            _ => connection.peer_name(),
        }
    }

    /// How many replicas count towards `min-replicas-to-write`. `None` if that check is off.
    pub fn good_replica_count(&self, config: &Config, now: Instant) -> Option<usize> {
        let max_lag_s = config.min_replicas_max_lag;
        let is_good =
            |replica: &&Replica| replica.is_online() && replica.lag(now).as_secs() <= max_lag_s;
        (config.min_replicas_to_write > 0 && max_lag_s > 0)
            .then(|| self.replicas.iter().filter(is_good).count())
    }

    /// The replicas that have not acknowledged `offset`.
    pub fn lagging_replicas(&self, offset: u64) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(move |replica| replica.acked_offset != offset)
    }

    pub fn disconnect_replica(&mut self, token: ClientToken, clients: &mut Clients) {
        self.remove_replica(token, clients);
        clients.close_soon(token);
    }

    pub fn disconnect_replicas(&mut self, clients: &mut Clients) {
        self.disconnect_replicas_if(clients, |_| true);
    }

    pub(super) fn disconnect_replicas_if(
        &mut self,
        clients: &mut Clients,
        is_chosen: impl Fn(&Replica) -> bool,
    ) {
        let chosen = self.replicas.iter().filter(|replica| is_chosen(replica));
        for token in chosen.map(|replica| replica.token).collect::<Vec<_>>() {
            self.disconnect_replica(token, clients);
        }
    }

    pub(super) fn remove_replica(&mut self, token: ClientToken, clients: &Clients) {
        if self.replica(token).is_some() {
            info!("Connection with replica {} lost.", self.replica_name(token, clients));
            self.replicas.retain(|replica| replica.token != token);
        }
    }
}

/// The parts of the server that are needed to accept replicas and keep them alive.
pub struct DownstreamIo<'a> {
    pub replication: &'a mut Replication,
    pub clients: &'a mut Clients,
    pub propagation: &'a mut Propagation,
    pub stats: &'a mut Stats,
    pub config: &'a Config,
    pub now: Instant,
}

impl DownstreamIo<'_> {
    /// Makes the client a replica, with a full sync.
    pub fn handle_sync(&mut self, token: ClientToken) {
        self.queue_for_full_sync(token).is_legacy = true;
    }

    /// Makes the client a replica, with a partial resync if the backlog has all that it has missed.
    /// Returns whether the replica gets a partial resync.
    pub fn handle_psync(&mut self, token: ClientToken, id: &[u8], offset: i64) -> bool {
        let name = self.replication.replica_name(token, self.clients);
        self.replication.feed_replicas(self.propagation, self.clients);
        let missed = match self.replication.stream.missed_by(id, offset) {
            Ok(missed) => missed,
            Err(refusal) => {
                if id.starts_with(b"?") {
                    info!("Full resync requested by replica {name}");
                } else {
                    info!("Partial resynchronization not accepted from {name}: {refusal}");
                    self.stats.refused_partial_syncs += 1;
                }
                self.queue_for_full_sync(token);
                return false;
            }
        };
        self.stats.partial_syncs += 1;
        let answer = if self.add_replica(token, Phase::Online).options.supports_psync2 {
            format!("+CONTINUE {}\r\n", self.replication.stream.current.id)
        } else {
            "+CONTINUE\r\n".into()
        };
        self.clients.send(token, &answer.into_bytes().into());
        missed.iter().for_each(|slice| self.clients.send(token, slice));
        let len: usize = missed.iter().map(|slice| slice.range.len()).sum();
        info!(
            "Partial resynchronization request from {name} accepted. Sending {len} bytes of backlog starting from offset {offset}."
        );
        true
    }

    /// Makes the client a replica that waits for a snapshot. The fork for that snapshot happens
    /// later, at the end of the event loop iteration.
    fn queue_for_full_sync(&mut self, token: ClientToken) -> &mut Replica {
        self.stats.full_syncs += 1;
        if self.replication.stream.backlog.is_none() {
            self.replication.feed_replicas(self.propagation, self.clients);
            self.replication.stream.start_backlog(random_id());
            self.propagation.replicas.restart(true);
            info!(
                "Replication backlog created, my new replication ID is '{}'",
                self.replication.stream.current.id
            );
        }
        self.add_replica(token, Phase::Queued)
    }

    fn add_replica(&mut self, token: ClientToken, phase: Phase) -> &mut Replica {
        let options = self.replication.announced.remove(&token).unwrap_or_default();
        let client = &mut self.clients[token];
        client.role = Role::Replica;
        if self.config.repl_disable_tcp_nodelay {
            client.connection.allow_delay();
        }
        let replicas = &mut self.replication.replicas;
        replicas.push(Replica::new(token, options, phase, self.now));
        replicas.last_mut().expect("it was just added")
    }

    /// Pings the replicas, and disconnects the ones that have timed out. No `PING` is sent during a
    /// manual failover: the offset must stand still so that a replica can catch up with it.
    pub fn cron(&mut self, is_failing_over: bool) {
        let (now, replication) = (self.now, &mut *self.replication);
        if replication.replicas.is_empty() {
            replication.last_ping = now;
            return self.expire_backlog();
        }
        replication.last_with_replicas = now;
        let period = Duration::from_secs(self.config.repl_ping_replica_period);
        if now - replication.last_ping >= period && !is_failing_over {
            replication.last_ping = now;
            self.propagation.replicas.record(None, ["PING"]);
            self.propagation.replicas.end_unit();
        }
        if now - replication.last_heartbeat >= HEARTBEAT_INTERVAL {
            replication.last_heartbeat = now;
            self.disconnect_timed_out_replicas();
            self.replication.keep_waiting_replicas_alive(self.clients);
        }
    }

    fn disconnect_timed_out_replicas(&mut self) {
        let (now, timeout) = (self.now, Duration::from_secs(self.config.repl_timeout.into()));
        let mut timed_out = Vec::new();
        for replica in &self.replication.replicas {
            let client = &self.clients[replica.token];
            let (is_silent, stage) = if replica.is_online() {
                (!replica.is_legacy && replica.lag(now) > timeout, "streaming")
            } else {
                (client.has_unsent() && now - client.last_interaction > timeout, "full")
            };
            if is_silent {
                let name = self.replication.replica_name(replica.token, self.clients);
                warn!("Disconnecting timedout replica ({stage} sync): {name}");
                timed_out.push(replica.token);
            }
        }
        for token in timed_out {
            self.replication.disconnect_replica(token, self.clients);
        }
    }

    /// Applies `repl-backlog-ttl`. A replica keeps its backlog, since it may be promoted at any
    /// time.
    fn expire_backlog(&mut self) {
        let (ttl_s, replication) = (self.config.repl_backlog_ttl, &mut *self.replication);
        let idle_s = (self.now - replication.last_with_replicas).as_secs();
        if (1..idle_s).contains(&ttl_s)
            && replication.stream.backlog.is_some()
            && !replication.is_replica()
        {
            replication.feed_replicas(self.propagation, self.clients);
            self.propagation.replicas.restart(false);
            replication.stream.drop_backlog(random_id());
            info!("Replication backlog freed after {ttl_s} seconds without connected replicas.");
        }
    }
}
