//! Why each blocked client is blocked, in what order they blocked, and when they time out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::{ClientHandle, ClientToken, Clients};
use crate::resp::{Request, RequestList};

/// What a blocked client is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockReason {
    /// A change to one of its keys, as in `BLPOP` and `XREAD BLOCK`.
    Keys,
    /// Acknowledgements of its writes, in `WAIT` and `WAITAOF`.
    Acknowledgements,
    /// The end of a pause. The command has not run yet.
    Pause,
    /// The replicas catching up, in `SHUTDOWN`.
    Shutdown,
    /// On a sentinel, a write of the config file that includes this revision of its state.
    SentinelSave(u64),
    /// On a sentinel, the end of a DNS lookup.
    SentinelLookup,
}

impl BlockReason {
    /// Whether the command takes a timeout. Only such a command can be ended early by
    /// `CLIENT UNBLOCK` or by a change of role.
    pub fn can_time_out(self) -> bool {
        matches!(self, Self::Keys | Self::Acknowledgements)
    }
}

/// A blocked client's position in the order of arrival, and its timeout. A client whose command is
/// retried and blocks again keeps its ticket.
#[derive(Clone, Copy)]
pub struct Ticket {
    number: u64,
    deadline: Option<Instant>,
}

pub struct Blocked {
    pub reason: BlockReason,
    pub ticket: Ticket,
    /// Holds exactly one request.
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

#[derive(Default)]
pub(super) struct BlockedIndex {
    by_ticket: BTreeMap<u64, ClientToken>,
    deadlines: BTreeSet<(Instant, ClientToken)>,
    last_ticket: u64,
}

impl Clients {
    /// A ticket that comes after those of all clients that have blocked so far.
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

    /// Returns `None` if the client was not blocked.
    pub fn unblock(&mut self, token: ClientToken) -> Option<Box<Blocked>> {
        let blocked = self[token].blocked.take()?;
        self.blocked.by_ticket.remove(&blocked.ticket.number);
        if let Some(deadline) = blocked.ticket.deadline {
            self.blocked.deadlines.remove(&(deadline, token));
        }
        Some(blocked)
    }

    /// The blocked clients whose reason `is_wanted` accepts, in order of arrival.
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

    /// When the first blocked client times out, and which client that is.
    pub fn next_timeout(&self) -> Option<(Instant, ClientToken)> {
        self.blocked.deadlines.first().copied()
    }
}
