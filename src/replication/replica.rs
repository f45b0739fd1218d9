//! What a primary knows of one replica.

use std::fs::File;
use std::time::{Duration, Instant};

use crate::client::ClientToken;
use crate::net::Output;
use crate::persistence::Contents;

/// What a client has said with `REPLCONF` before it asks to sync.
#[derive(Default)]
pub struct ReplicaOptions {
    pub host: Option<String>,
    pub port: i64,
    /// It can take a snapshot of unknown length.
    pub supports_eof: bool,
    pub supports_psync2: bool,
    /// It wants no stream after the snapshot, as `redis-cli --rdb` does.
    pub wants_snapshot_only: bool,
    pub contents: Contents,
}

/// Each leads to the next, but that a diskless sync has no file to send.
pub enum Phase {
    /// No snapshot is being made for it yet.
    Queued,
    /// The child is writing its snapshot, to a file or through this server to the socket.
    AwaitingChild,
    SendingFile(File),
    /// The whole snapshot is in its output.
    Draining,
    /// It could not tell the mark from what follows, so the stream waits until it has loaded.
    AwaitingAck,
    Online,
}

pub struct Replica {
    pub token: ClientToken,
    pub options: ReplicaOptions,
    pub phase: Phase,
    /// It sent `SYNC`, so it is told no position and sends no acknowledgements.
    pub is_legacy: bool,
    pub must_acknowledge_first: bool,
    /// The stream since its snapshot, until it is online.
    pub pending_stream: Output,
    pub acked_offset: u64,
    /// How much of the stream its append-only file has synced.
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

    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::AwaitingAck | Phase::Online)
    }

    pub fn lag(&self, now: Instant) -> Duration {
        if self.is_online() { now - self.last_heard } else { Duration::ZERO }
    }

    /// As `INFO` gives it.
    pub fn state_name(&self) -> &'static str {
        match self.phase {
            Phase::Queued | Phase::AwaitingChild => "wait_bgsave",
            Phase::SendingFile(_) | Phase::Draining => "send_bulk",
            Phase::AwaitingAck | Phase::Online => "online",
        }
    }
}
