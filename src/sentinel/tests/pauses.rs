//! How the simulated servers carry out `CLIENT PAUSE` and `FAILOVER`.

use super::world::{Message, World};
use crate::simulator::Node;

#[derive(Default)]
pub struct Pauses {
    /// When `CLIENT PAUSE` ends.
    pub until_ms: u64,
    /// Whether this server, once promoted by a handover, leaves the old primary without an answer.
    pub withholds_answer: bool,
    handover: Option<Handover>,
    /// Whether a `Message::Paused` is on its way.
    is_checking: bool,
}

/// The steps of `FAILOVER`, with the target. Only the first step has a deadline.
#[derive(Clone, Copy)]
enum Handover {
    WaitingForSync(Node, u64),
    Demoted(Node),
    AwaitingAnswer(Node),
}

impl World {
    pub fn is_handing_over(&self, node: Node) -> bool {
        self.servers[node].pauses.handover.is_some()
    }

    pub fn is_paused(&self, node: Node) -> bool {
        self.is_handing_over(node) || self.servers[node].pauses.until_ms > self.network.now_ms()
    }

    pub fn pause(&mut self, node: Node, length_ms: u64) {
        let pauses = &mut self.servers[node].pauses;
        pauses.until_ms = pauses.until_ms.max(self.network.now_ms() + length_ms);
        if !std::mem::replace(&mut pauses.is_checking, true) {
            self.network.send(node, node, Message::Paused);
        }
    }

    /// Runs `FAILOVER TO`, and returns the reply.
    pub fn start_handover(&mut self, node: Node, target: Node, timeout_ms: u64) -> &'static str {
        if self.is_handing_over(node) {
            return "-ERR FAILOVER already in progress.\r\n";
        } else if self.servers[node].source.is_some() {
            return "-ERR FAILOVER is not valid when server is a replica.\r\n";
        } else if self.servers[target].source != Some(node) || self.refuses[target] {
            return "-ERR FAILOVER target HOST and PORT is not a replica.\r\n";
        }
        let deadline_ms = self.network.now_ms() + timeout_ms;
        self.servers[node].pauses.handover = Some(Handover::WaitingForSync(target, deadline_ms));
        self.pause(node, 0);
        "+OK\r\n"
    }

    pub fn abort_handover(&mut self, node: Node) {
        if self.servers[node].pauses.handover.take().is_some() {
            self.trace(format_args!("{node} aborts its handover"));
            self.servers[node].source = None;
            self.refresh_replication();
        }
    }

    pub fn continue_pause(&mut self, node: Node) {
        if let Some(step) = self.servers[node].pauses.handover {
            self.continue_handover(node, step);
        }
        self.servers[node].pauses.is_checking = false;
        if self.is_paused(node) { self.pause(node, 0) } else { self.resume_sessions(node) }
    }

    fn continue_handover(&mut self, node: Node, step: Handover) {
        use Handover::*;
        let next = match step {
            WaitingForSync(target, _)
                if self.servers[target].offset == self.servers[node].offset =>
            {
                self.servers[node].source = Some(target);
                Some(Demoted(target))
            }
            WaitingForSync(_, deadline_ms) if self.network.now_ms() > deadline_ms => {
                return self.abort_handover(node);
            }
            Demoted(target) if self.can_reach(node, target) => {
                self.servers[target].source = None;
                Some(AwaitingAnswer(target))
            }
            AwaitingAnswer(target) if self.servers[target].pauses.withholds_answer => return,
            AwaitingAnswer(target) if self.can_reach(node, target) => None,
            Demoted(target) | AwaitingAnswer(target) if self.refuses[target] => {
                return self.abort_handover(node);
            }
            _ => return,
        };
        self.trace(format_args!("{node} takes a step of its handover"));
        self.servers[node].pauses.handover = next;
        self.refresh_replication();
    }
}
