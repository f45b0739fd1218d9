//! Tracks blocked clients: why each is blocked, the order they blocked in, and their timeouts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::{ClientHandle, ClientToken, Clients};
use crate::resp::{Request, RequestList};

/// What a blocked client is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockReason {
    /// The client waits for a change to one of its keys, as in `BLPOP` and `XREAD BLOCK`.
    Keys,
    /// `WAIT` or `WAITAOF` waits for replicas or the AOF to acknowledge the client's writes.
    Acknowledgements,
    /// The client's command is postponed until clients are unpaused. It has not run yet.
    Pause,
    /// `SHUTDOWN` waits for the replicas to catch up.
    Shutdown,
    /// `RESET` or an `UNSUBSCRIBE` with no argument has more subscriptions to remove than one event
    /// loop iteration allows.
    Unsubscribing,
    /// A Sentinel command waits until this revision of the sentinel's state has been written to the
    /// config file.
    SentinelSave(u64),
    /// `SENTINEL MONITOR` waits for the DNS lookup of the primary's hostname.
    SentinelLookup,
    /// `PSUBSCRIBE` or `PUBSUB POSITION` waits for the cluster node that has a history.
    Relay,
}

impl BlockReason {
    /// Whether the blocked command takes a timeout argument. Only such commands can be ended early
    /// by `CLIENT UNBLOCK` or by the server changing between primary and replica.
    pub fn can_time_out(self) -> bool {
        matches!(self, Self::Keys | Self::Acknowledgements)
    }
}

/// A blocked client's position in the order in which clients blocked, and the time at which it
/// times out. A client whose command is retried and blocks again keeps its ticket.
#[derive(Clone, Copy)]
pub struct Ticket {
    number: u64,
    deadline: Option<Instant>,
}

pub struct Blocked {
    pub reason: BlockReason,
    pub ticket: Ticket,
    /// A copy of the blocked request, kept for the retry. The list holds exactly one request.
    request: RequestList,
}

impl Blocked {
    /// The request to run when the client is retried.
    pub fn request(&self) -> Request<'_> {
        self.request.iter().next().expect("a blocked client has a request")
    }

    pub(super) fn request_len(&self) -> usize {
        self.request.byte_len()
    }
}

/// Indexes the blocked clients by the order in which they blocked, and by when they time out.
#[derive(Default)]
pub(super) struct BlockedIndex {
    by_ticket: BTreeMap<u64, ClientToken>,
    deadlines: BTreeSet<(Instant, ClientToken)>,
    last_ticket: u64,
}

impl Clients {
    /// Issues a ticket that is ordered after the tickets of all clients that have blocked so far.
    pub fn next_ticket(&mut self, deadline: Option<Instant>) -> Ticket {
        self.blocked.last_ticket += 1;
        Ticket { number: self.blocked.last_ticket, deadline }
    }

    pub fn block(
        &mut self,
        token: ClientToken,
        reason: BlockReason,
        request: RequestList,
        ticket: Ticket,
    ) {
        debug_assert!(!self[token].is_blocked());
        self.blocked.by_ticket.insert(ticket.number, token);
        self.blocked.deadlines.extend(ticket.deadline.map(|deadline| (deadline, token)));
        self[token].blocked = Some(Box::new(Blocked { reason, ticket, request }));
    }

    /// Clears the client's blocked state and returns that state, or `None` if it was not blocked.
    pub fn unblock(&mut self, token: ClientToken) -> Option<Box<Blocked>> {
        let blocked = self[token].blocked.take()?;
        self.blocked.by_ticket.remove(&blocked.ticket.number);
        if let Some(deadline) = blocked.ticket.deadline {
            self.blocked.deadlines.remove(&(deadline, token));
        }
        Some(blocked)
    }

    /// The blocked clients whose reason satisfies `is_wanted`, in the order in which they blocked.
    pub fn blocked_for(&self, is_wanted: impl Fn(BlockReason) -> bool) -> Vec<ClientHandle> {
        let tokens = self.blocked.by_ticket.values().copied();
        tokens
            .filter(|&token| self[token].blocked().is_some_and(|blocked| is_wanted(blocked.reason)))
            .map(|token| self.handle(token))
            .collect()
    }

    pub fn blocked_count(&self) -> usize {
        self.blocked.by_ticket.len()
    }

    /// The number of blocked clients that have a timeout.
    pub fn timeout_count(&self) -> usize {
        self.blocked.deadlines.len()
    }

    /// The earliest timeout among the blocked clients, and the client that it belongs to.
    pub fn next_timeout(&self) -> Option<(Instant, ClientToken)> {
        self.blocked.deadlines.first().copied()
    }
}
