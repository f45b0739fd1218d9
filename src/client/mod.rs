//! The connected clients and the state of each.

mod blocked;
mod clients;
mod output_limit;
mod write_queue;
mod writing;

use std::time::Instant;

pub use blocked::{BlockReason, Blocked, Ticket};
pub use clients::{ClientHandle, ClientToken, Clients};
pub use output_limit::output_cap;
use write_queue::Queued;
pub use writing::Delivery;

use crate::acl::UserId;
use crate::net::{Connection, Input, Output, Pace};
use crate::resp::{Protocol, RequestList};

/// The id that `CLIENT ID` returns. Ids are never reused.
pub type ClientId = u64;

/// The client types that `CLIENT KILL TYPE` and `client-output-buffer-limit` distinguish.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientType {
    Normal,
    PubSub,
    Replica,
    Primary,
}

/// The peer's role in replication with this server. `Normal` is an ordinary client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Normal,
    /// A replica of this server. It receives the replication stream, and no replies to its
    /// commands.
    Replica,
    /// This server's primary. The server executes its commands and sends no replies.
    Primary,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifecycle {
    Open,
    /// The server executes no more requests and queues no more messages for the client, and closes
    /// the connection once the output buffer has been sent.
    CloseAfterReply,
    /// The connection closes before this event loop iteration ends. Unsent output is discarded.
    CloseNow,
}

/// The setting of `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// The current command is `CLIENT REPLY SKIP`, so the next command will get no reply.
    SkipNext,
    /// The current command follows `CLIENT REPLY SKIP`, so its reply is discarded.
    SkipThis,
}

/// The values set by `CLIENT SETNAME` and `CLIENT SETINFO`. Each is printable ASCII without spaces,
/// and is empty if unset.
#[derive(Default)]
pub struct Labels {
    pub name: Box<str>,
    pub library_name: Box<str>,
    pub library_version: Box<str>,
}

/// The properties of a request that decide whether the server runs, postpones or refuses it in its
/// current state, such as out of memory, loading or paused.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub writes: bool,
    /// The request may increase memory use, so it is refused above `maxmemory` (Redis's `denyoom`).
    pub grows: bool,
    /// The request may propagate commands to replicas.
    pub replicates: bool,
    /// The request is refused while the server is loading its dataset.
    pub denied_while_loading: bool,
    /// The request is refused on a replica whose link to its primary is down, if
    /// `replica-serve-stale-data` is `no`.
    pub denied_when_stale: bool,
}

impl std::ops::BitOrAssign for RequestFlags {
    fn bitor_assign(&mut self, other: Self) {
        self.writes |= other.writes;
        self.grows |= other.grows;
        self.replicates |= other.replicates;
        self.denied_while_loading |= other.denied_while_loading;
        self.denied_when_stale |= other.denied_when_stale;
    }
}

/// What a client's requests were like the last time that the event loop read from it. That decides when
/// the client gets its next turn.
#[derive(Clone, Copy, Default)]
pub struct LastTurn {
    /// The client sent many or large requests, or caused much output.
    pub is_bulk: bool,
    /// The client's commands published messages or added to the replication stream.
    pub is_producer: bool,
}

/// A client's transaction state between `MULTI` and `EXEC`.
#[derive(Default)]
pub struct Transaction {
    pub queued: RequestList,
    /// Whether a command was rejected instead of queued. If so, `EXEC` aborts the transaction.
    pub has_errors: bool,
    /// The union of the flags of all queued requests.
    pub flags: RequestFlags,
}

/// The state of one client. The fields that Pub/Sub delivery touches come first, and `repr(C)`
/// keeps that order, so that fan-out touches only one or two cache lines per subscriber.
#[repr(C)]
pub struct Client {
    pub protocol: Protocol,
    pub lifecycle: Lifecycle,
    queued: Queued,
    queued_for_read: bool,
    pub authenticated: bool,
    pub reply_mode: ReplyMode,
    pub is_monitor: bool,
    /// Whether the client is being disconnected for exceeding its output buffer limit.
    pub is_cut_off: bool,
    pub output: Output,
    pub id: ClientId,
    pub connection: Connection,
    /// How many bytes of output have been written to the connection.
    pub sent_len: u64,
    pub input: Option<Box<Input>>,
    /// Whether `input` may still hold requests that can run without another read from the socket.
    pub has_requests_left: bool,
    pub role: Role,
    pub last_turn: LastTurn,
    /// How fast a replica or a subscriber reads. `None` until it first falls behind.
    pub pace: Option<Box<Pace>>,
    /// The replication offset after the client's last write. `WAIT` and `WAITAOF` wait for it.
    pub write_offset: u64,
    pub user: UserId,
    pub db: usize,
    /// Set by `ASKING`: the next command or transaction may use a hash slot that this node is
    /// importing.
    pub is_asking: bool,
    /// Set by `READONLY`: a replica serves this client's reads instead of redirecting them.
    pub reads_from_replica: bool,
    /// Set by `CLIENT CAPA redirect`: outside a cluster too, a replica sends this client to its
    /// primary.
    pub follows_redirects: bool,
    /// Set by `CLIENT NO-EVICT`: `maxmemory-clients` never disconnects this client.
    pub is_exempt_from_eviction: bool,
    /// Set by `CLIENT NO-TOUCH`: the client's commands do not update the LRU or LFU data of keys.
    pub leaves_keys_untouched: bool,
    /// This client's contribution to [`Clients::accounted_memory`], in bytes.
    accounted_memory: usize,
    pub transaction: Option<Box<Transaction>>,
    /// Present while the client is blocked. Its later requests wait in `input` until it unblocks.
    blocked: Option<Box<Blocked>>,
    pub last_command: Option<&'static str>,
    pub created: Instant,
    pub last_interaction: Instant,
    over_soft_limit_since: Option<Instant>,
    /// Upper bound on the bytes in `output` that came from channel histories. These bytes are
    /// exempt from output buffer limits, because the server sends them only as fast as the client
    /// reads.
    pub history_output_len: usize,
    pub labels: Labels,
}

impl Client {
    fn new(id: ClientId, connection: Connection, authenticated: bool, now: Instant) -> Self {
        Self {
            protocol: Protocol::default(),
            lifecycle: Lifecycle::Open,
            queued: Queued::empty(),
            queued_for_read: false,
            authenticated,
            reply_mode: ReplyMode::On,
            is_monitor: false,
            is_cut_off: false,
            output: Output::default(),
            id,
            connection,
            sent_len: 0,
            input: None,
            has_requests_left: false,
            role: Role::Normal,
            last_turn: LastTurn::default(),
            pace: None,
            write_offset: 0,
            user: UserId::DEFAULT,
            db: 0,
            is_asking: false,
            reads_from_replica: false,
            follows_redirects: false,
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

    /// Whether any bytes remain to be sent, either in the output buffer or already encrypted by
    /// TLS.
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

    /// The bytes of memory that only this client uses. This excludes the chunks that hold its
    /// unsent output, because other clients may share them.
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
