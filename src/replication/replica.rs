//! What a primary knows of one replica.

use std::fs::File;
use std::time::{Duration, Instant};

use crate::client::{ClientToken, Clients};
use crate::config::RdbDialect;
use crate::net::Output;
use crate::persistence::Contents;

/// What a client has announced with `REPLCONF` before it asks to sync.
#[derive(Default)]
pub struct ReplicaOptions {
    pub host: Option<String>,
    pub port: i64,
    /// `capa eof`: the replica accepts a snapshot of unknown length, ended by an EOF mark.
    pub supports_eof: bool,
    pub supports_psync2: bool,
    /// `rdb-only`: the client wants no replication stream after the snapshot, like
    /// `redis-cli --rdb`.
    pub wants_snapshot_only: bool,
    pub contents: Contents,
    /// `version`: the major and minor version of a Valkey replica.
    pub valkey_version: Option<(i64, i64)>,
    /// `capa any-rdb-dialect`, which Herald announces.
    pub reads_any_dialect: bool,
    /// `capa wants-history-ids`: the replica has history rules, but not the histories' last ids.
    pub wants_history_ids: bool,
    /// `set-cluster-node-id`, which a Herald or Valkey replica announces in a cluster.
    pub node_id: Option<String>,
}

impl ReplicaOptions {
    /// The dialect of the replica's snapshot. A replica that cannot take a diskless sync gets the
    /// RDB file, which is always in the configured dialect.
    pub fn dialect(&self, configured: RdbDialect) -> RdbDialect {
        match self.valkey_version {
            _ if self.reads_any_dialect || !self.supports_eof => configured,
            Some((9, 0)) => RdbDialect::Valkey9_0,
            Some((9.., _)) => RdbDialect::Valkey,
            None if !configured.is_valkeys() => configured,
            _ => RdbDialect::Redis,
        }
    }
}

/// The steps of a full sync, in order. A diskless sync skips `SendingFile`.
pub enum Phase {
    /// No snapshot is being made for the replica yet.
    Queued,
    /// A child process is writing the snapshot, to a file or to a pipe that this server relays.
    AwaitingChild,
    SendingFile(File),
    /// The rest of the snapshot is in the replica's output buffer.
    Draining,
    /// The snapshot has been sent. After a diskless sync the stream waits for the first `REPLCONF
    /// ACK`, because the replica finds the EOF mark only if nothing follows it.
    AwaitingAck,
    Online,
}

pub struct Replica {
    pub token: ClientToken,
    pub options: ReplicaOptions,
    pub phase: Phase,
    /// The replica sent `SYNC` instead of `PSYNC`, so it gets no offset and sends no
    /// acknowledgements.
    pub is_legacy: bool,
    pub must_acknowledge_first: bool,
    /// The replication stream since the snapshot began. It is sent once the replica is online.
    pub pending_stream: Output,
    pub acked_offset: u64,
    /// The offset up to which the replica's AOF has been fsynced.
    pub synced_offset: u64,
    pub last_heard: Instant,
    pub since: Instant,
}

impl Replica {
    pub fn new(token: ClientToken, options: ReplicaOptions, phase: Phase, now: Instant) -> Self {
        Self {
            token,
            options,
            phase,
            is_legacy: false,
            must_acknowledge_first: false,
            pending_stream: Output::default(),
            acked_offset: 0,
            synced_offset: 0,
            last_heard: now,
            since: now,
        }
    }

    /// The host that the replica announced, or else the address that it connected from.
    pub fn host(&self, clients: &Clients) -> String {
        let connection = &clients[self.token].connection;
        let seen = || connection.peer_ip().map_or("/unixsocket".into(), |ip| ip.to_string());
        self.options.host.clone().unwrap_or_else(seen)
    }

    pub fn awaits_child(&self) -> bool {
        matches!(self.phase, Phase::AwaitingChild)
    }

    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::AwaitingAck | Phase::Online)
    }

    /// Whether the replication stream goes straight to the replica's output buffer.
    pub fn is_streaming(&self) -> bool {
        matches!(self.phase, Phase::Online)
    }

    pub fn lag(&self, now: Instant) -> Duration {
        if self.is_online() { now - self.last_heard } else { Duration::ZERO }
    }

    /// The `state` that `INFO replication` shows.
    pub fn state_name(&self) -> &'static str {
        match self.phase {
            Phase::Queued | Phase::AwaitingChild => "wait_bgsave",
            Phase::SendingFile(_) | Phase::Draining => "send_bulk",
            Phase::AwaitingAck | Phase::Online => "online",
        }
    }
}
