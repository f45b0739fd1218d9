//! The connected clients and the state of each.

mod blocked;
mod clients;
mod output_limit;

use std::time::Instant;

pub use blocked::{BlockReason, Blocked, Ticket};
pub use clients::{ClientHandle, ClientToken, Clients};
pub use output_limit::output_cap;

use crate::acl::UserId;
use crate::net::{Connection, Input, Output};
use crate::resp::{Protocol, RequestList};

/// The number that `CLIENT ID` gives. It is never used twice.
pub type ClientId = u64;

/// The kinds of client that `CLIENT KILL TYPE` and the output limits tell apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientType {
    Normal,
    PubSub,
    Replica,
    Master,
}

/// What the other end is to this server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    User,
    /// It gets the replication stream, and no replies.
    Replica,
    /// Its commands are obeyed, and not answered.
    Primary,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifecycle {
    Open,
    /// Nothing more is executed or queued. The connection closes once its output has been sent.
    CloseAfterReply,
    /// The connection closes before this turn ends, and its output is dropped.
    CloseNow,
}

/// The setting of `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// `CLIENT REPLY SKIP` is running.
    SkipNext,
    /// The command after it is running.
    SkipThis,
}

/// What a client has said about itself. Each is printable ASCII with no blank, and empty if unset.
#[derive(Default)]
pub struct Labels {
    pub name: Box<str>,
    pub library_name: Box<str>,
    pub library_version: Box<str>,
}

/// What running a request may do, which decides whether it is let through.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub writes: bool,
    /// It may use more memory.
    pub grows: bool,
    /// Replicas may have to hear of it.
    pub replicates: bool,
    /// It cannot run during a load.
    pub needs_data: bool,
    /// It cannot run on a replica that is cut off and may not serve stale data.
    pub needs_fresh_data: bool,
}

impl std::ops::BitOrAssign for RequestFlags {
    fn bitor_assign(&mut self, other: Self) {
        self.writes |= other.writes;
        self.grows |= other.grows;
        self.replicates |= other.replicates;
        self.needs_data |= other.needs_data;
        self.needs_fresh_data |= other.needs_fresh_data;
    }
}

/// The state between `MULTI` and `EXEC`.
#[derive(Default)]
pub struct Transaction {
    pub queued: RequestList,
    /// A command could not be queued, so `EXEC` will run none.
    pub has_errors: bool,
    pub flags: RequestFlags,
}

/// The fields that a delivery touches come first, so that fan-out costs one cache line for each
/// subscriber, or two.
#[repr(C)]
pub struct Client {
    pub protocol: Protocol,
    pub lifecycle: Lifecycle,
    queued_for_write: bool,
    queued_for_read: bool,
    pub authenticated: bool,
    pub reply_mode: ReplyMode,
    pub is_monitor: bool,
    /// It is being closed for being owed too much.
    pub is_cut_off: bool,
    pub output: Output,
    pub id: ClientId,
    pub connection: Connection,
    pub input: Option<Box<Input>>,
    /// Its input holds requests that can run without another read.
    pub has_requests_left: bool,
    pub role: Role,
    /// The replication offset after its last write, for `WAIT`.
    pub write_offset: u64,
    pub user: UserId,
    pub db: usize,
    /// Its next command, or transaction, may use a token that is being imported.
    pub is_asking: bool,
    pub reads_from_replica: bool,
    pub is_exempt_from_eviction: bool,
    /// Its commands do not count as a use of their keys.
    pub leaves_keys_untouched: bool,
    /// Its share of [`Clients::accounted_memory`].
    accounted_memory: usize,
    pub transaction: Option<Box<Transaction>>,
    /// While the client is blocked, its later requests wait in `input`.
    blocked: Option<Box<Blocked>>,
    pub last_command: Option<&'static str>,
    pub created: Instant,
    pub last_interaction: Instant,
    over_soft_limit_since: Option<Instant>,
    /// At least as much of `output` as came from histories at its own pace. No limit counts that.
    pub history_output_len: usize,
    pub labels: Labels,
}

impl Client {
    fn new(id: ClientId, connection: Connection, authenticated: bool, now: Instant) -> Self {
        Self {
            protocol: Protocol::default(),
            lifecycle: Lifecycle::Open,
            queued_for_write: false,
            queued_for_read: false,
            authenticated,
            reply_mode: ReplyMode::On,
            is_monitor: false,
            is_cut_off: false,
            output: Output::default(),
            id,
            connection,
            input: None,
            has_requests_left: false,
            role: Role::User,
            write_offset: 0,
            user: UserId::DEFAULT,
            db: 0,
            is_asking: false,
            reads_from_replica: false,
            is_exempt_from_eviction: false,
            leaves_keys_untouched: false,
            accounted_memory: 0,
            transaction: None,
            blocked: None,
            last_command: None,
            created: now,
            last_interaction: now,
            over_soft_limit_since: None,
            history_output_len: 0,
            labels: Labels::default(),
        }
    }

    pub fn blocked(&self) -> Option<&Blocked> {
        self.blocked.as_deref()
    }

    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.blocked.is_some()
    }

    /// Whether anything waits to be written, be it output or what TLS has made of it.
    pub fn has_unsent(&self) -> bool {
        !self.output.is_empty() || self.connection.has_unsent()
    }

    pub fn input_len(&self) -> usize {
        self.input.as_ref().map_or(0, |input| input.len())
    }

    pub fn transaction_len(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.queued.byte_len())
    }

    pub fn blocked_request_len(&self) -> usize {
        self.blocked.as_ref().map_or(0, |blocked| blocked.request_len())
    }

    /// The memory that it holds alone. Its output is in chunks, which may be shared.
    pub fn private_memory(&self) -> usize {
        let Labels { name, library_name, library_version } = &self.labels;
        size_of::<Self>()
            + self.input.as_ref().map_or(0, |input| input.memory_usage())
            + self.output.overhead()
            + self.connection.memory_usage()
            + self.transaction_len()
            + self.blocked_request_len()
            + (name.len() + library_name.len() + library_version.len())
    }
}
