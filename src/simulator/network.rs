//! Nodes, the wires between them, and what can go wrong with both.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::calendar::Calendar;

/// A node's number, from zero.
pub type Node = usize;

#[derive(Debug, PartialEq)]
pub enum Event<M> {
    Message { from: Node, to: Node, message: M },
    Timer(Node),
}

/// As with TCP, what one node sends another arrives in order and with no gaps: a partition only
/// holds it back. Connections are the protocol's business, as messages of its own.
pub struct Network<M> {
    /// The schedule's one source of chance.
    pub rng: Rng,
    /// How long a message takes.
    pub delay_ms: RangeInclusive<u64>,
    calendar: Calendar<Due>,
    hosts: Vec<Host>,
    /// One for each ordered pair of nodes.
    wires: Vec<Wire<M>>,
}

#[derive(Clone, Copy)]
struct Host {
    is_up: bool,
    /// Counts its crashes and restarts. What was meant for an earlier life is void.
    life: u32,
}

struct Wire<M> {
    in_flight: VecDeque<M>,
    is_cut: bool,
    /// How many messages would have arrived by now, but for the cut.
    held: usize,
}

/// The oldest message from a node arrives, or with no sender a timer fires.
struct Due {
    from: Option<Node>,
    to: Node,
    life: u32,
}

impl<M> Network<M> {
    pub fn new(nodes: usize, seed: u64) -> Self {
        let wire = |_| Wire { in_flight: VecDeque::new(), is_cut: false, held: 0 };
        Self {
            rng: Rng::with_seed(seed),
            delay_ms: 1..=5,
            calendar: Calendar::new(),
            hosts: vec![Host { is_up: true, life: 0 }; nodes],
            wires: (0..nodes * nodes).map(wire).collect(),
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.calendar.now_ms()
    }

    /// Moves time on to the next event and returns it, or else to `limit_ms`.
    pub fn next_until(&mut self, limit_ms: u64) -> Option<Event<M>> {
        loop {
            let Due { from, to, life } = self.calendar.next_until(limit_ms)?;
            if life != self.hosts[to].life {
                continue;
            }
            let Some(from) = from else { return Some(Event::Timer(to)) };
            let wire = self.wire(from, to);
            if wire.is_cut {
                wire.held += 1;
            } else {
                let message = wire.in_flight.pop_front().expect("each arrival has its message");
                return Some(Event::Message { from, to, message });
            }
        }
    }

    /// A message to a node that is down is lost.
    pub fn send(&mut self, from: Node, to: Node, message: M) {
        if self.is_up(to) {
            self.wire(from, to).in_flight.push_back(message);
            self.schedule_arrival(from, to);
        }
    }

    /// The timer fires once, unless the node crashes first.
    pub fn set_timer(&mut self, node: Node, delay_ms: u64) {
        self.calendar.add(delay_ms, Due { from: None, to: node, life: self.hosts[node].life });
    }

    pub fn is_up(&self, node: Node) -> bool {
        self.hosts[node].is_up
    }

    /// Drops the node's timers and what is on its way to it. What it has sent still arrives.
    pub fn crash(&mut self, node: Node) {
        self.hosts[node] = Host { is_up: false, life: self.hosts[node].life + 1 };
        for from in 0..self.hosts.len() {
            let wire = self.wire(from, node);
            wire.in_flight.clear();
            wire.held = 0;
        }
    }

    pub fn restart(&mut self, node: Node) {
        self.hosts[node].is_up = true;
    }

    /// Holds back what goes in this one direction.
    pub fn cut(&mut self, from: Node, to: Node) {
        self.wire(from, to).is_cut = true;
    }

    /// Cuts these nodes off from all the others, in addition to the cuts that there are.
    pub fn partition(&mut self, side: &[Node]) {
        for outside in (0..self.hosts.len()).filter(|node| !side.contains(node)) {
            for &inside in side {
                self.cut(inside, outside);
                self.cut(outside, inside);
            }
        }
    }

    /// Mends every cut, and sends on what was held back.
    pub fn heal(&mut self) {
        for from in 0..self.hosts.len() {
            for to in 0..self.hosts.len() {
                let wire = self.wire(from, to);
                wire.is_cut = false;
                for _ in 0..std::mem::take(&mut wire.held) {
                    self.schedule_arrival(from, to);
                }
            }
        }
    }

    fn schedule_arrival(&mut self, from: Node, to: Node) {
        let delay_ms = self.rng.u64(self.delay_ms.clone());
        self.calendar.add(delay_ms, Due { from: Some(from), to, life: self.hosts[to].life });
    }

    fn wire(&mut self, from: Node, to: Node) -> &mut Wire<M> {
        &mut self.wires[from * self.hosts.len() + to]
    }
}
