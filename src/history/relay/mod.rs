//! In a cluster, serves a resuming subscriber whose history is stored on another node.
//!
//! Cluster clients send `PSUBSCRIBE` to any node. That node subscribes at the history's owner, over
//! one connection to each node, and passes the messages on. Subscribers at the same position share one
//! subscription there, a [`Feed`]. Nothing is buffered: a subscriber that falls behind leaves its
//! feed, and joins another at its own position when it has room again. A broken connection, a failover
//! and a slot migration are all handled in the same way, by subscribing again.
//!
//! | Module | Job |
//! |---|---|
//! | `feeds` | The relayed subscriptions, grouped by position. No I/O. |
//! | `link` | The connection to another node: its requests, and the meaning of what comes back |
//! | `members` | What is different for a member of a group |
//! | `run` | Opening feeds, asking for positions, and delivering messages |

mod feeds;
mod link;
mod members;
mod run;

use std::rc::Rc;
use std::time::Instant;

use feeds::{FeedId, Feeds};
use hashbrown::{HashMap, HashSet};
use link::Link;
pub use members::Passed;

use super::cursor::Start;
use super::subscriptions::{SubscriptionId, Subscriptions};
use crate::client::ClientToken;
use crate::cluster::NodeId;
use crate::logging::Throttle;
use crate::types::stream::Id;

/// What a history's owner has said to a `PSUBSCRIBE` that waits on this node.
#[derive(Clone)]
pub enum Answer {
    /// The subscription starts after this id. For a group, the id means nothing.
    Position(Id),
    /// The owner has answered with this error, which is for the client.
    Error(Vec<u8>),
    /// This node cannot relay, so the client must be redirected.
    Redirect,
}

/// What the owner is asked before a `PSUBSCRIBE` is confirmed.
pub enum Asked {
    Position(Start),
    /// To create the group of this name, unless it exists.
    Group(Box<[u8]>),
}

/// A `PSUBSCRIBE` pattern that the owner of its history must be asked about.
struct Question {
    token: ClientToken,
    /// Tells this client from a later one with the same token.
    client_id: u64,
    pattern: Box<[u8]>,
    name: Box<[u8]>,
    asked: Asked,
    first_asked: Instant,
}

/// A client that is blocked in `PSUBSCRIBE`.
#[derive(Default)]
struct Waiting {
    /// For each pattern, `None` until the answer has come.
    answers: HashMap<Box<[u8]>, Option<Answer>>,
    unanswered: usize,
}

#[derive(Default)]
pub struct Relay {
    feeds: Feeds,
    links: HashMap<NodeId, Link>,
    /// The feeds that could not be opened, and are tried again at the next tick.
    postponed: Vec<FeedId>,
    postponed_questions: Vec<Question>,
    /// The feeds of the clients that are behind in a group.
    behind: HashMap<ClientToken, HashSet<FeedId>>,
    last_tick: Option<Instant>,
    waiting: HashMap<ClientToken, Waiting>,
    /// The clients whose questions have all been answered.
    answered: Vec<ClientToken>,
    /// The clients that are the relay links of other nodes.
    peers: HashSet<ClientToken>,
    warnings: Throttle,
}

impl Relay {
    /// How many subscriptions are relayed.
    pub fn len(&self) -> usize {
        self.feeds.member_count()
    }

    /// Whether `run_relay` must be called in each event loop iteration.
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.links.is_empty()
            || !self.feeds.is_empty()
            || !self.waiting.is_empty()
            || self.has_work()
    }

    /// Whether the event loop must not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.feeds.has_work() || !self.answered.is_empty()
    }

    pub fn add_peer(&mut self, token: ClientToken) {
        self.peers.insert(token);
    }

    pub fn is_peer(&self, token: ClientToken) -> bool {
        self.peers.contains(&token)
    }

    /// The client has been closed or reset.
    pub fn forget_client(&mut self, token: ClientToken) {
        self.peers.remove(&token);
        self.behind.remove(&token);
        self.end_waiting(token);
    }

    /// The answer for one of the patterns of the client's `PSUBSCRIBE`, once it has come.
    pub fn answer(&self, token: ClientToken, pattern: &[u8]) -> Option<Answer> {
        self.waiting.get(&token)?.answers.get(pattern)?.clone()
    }

    /// The client's `PSUBSCRIBE` has ended, so its answers must not be used again.
    pub fn end_waiting(&mut self, token: ClientToken) {
        self.waiting.remove(&token);
    }

    pub(super) fn has(&self, id: SubscriptionId) -> bool {
        self.feeds.has(id)
    }

    /// Starts relaying the messages of the history `name` that follow `after`.
    pub(super) fn join(&mut self, id: SubscriptionId, name: Rc<[u8]>, after: Id) {
        self.feeds.join(id, (name, after));
    }

    pub(super) fn leave(&mut self, id: SubscriptionId) {
        self.feeds.leave(id);
    }

    /// The relayed subscriptions to the histories whose names `is_wanted` accepts.
    pub fn members_of(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<SubscriptionId> {
        self.feeds.members_of(is_wanted)
    }

    #[inline]
    pub(super) fn note_drained(&mut self, token: ClientToken, len: usize) {
        if self.feeds.member_count() > 0 && len < Subscriptions::WINDOW_LEN {
            self.feeds.resume_client(token);
            self.note_member_drained(token);
        }
    }
}
