//! Simulated nodes and the message queues between them, with crashes, delays and partitions.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::calendar::Calendar;

/// A node's index, starting at zero.
pub type Node = usize;

#[derive(Debug, PartialEq)]
pub enum Event<M> {
    Message { from: Node, to: Node, message: M },
    Timer(Node),
}

/// A simulated network that carries messages of type `M`. As with TCP, messages from one node to
/// another arrive in order and without gaps, and a partition only delays them. The network has no
/// connections: a test models those with its own messages.
pub struct Network<M> {
    /// The seeded random generator. Tests draw from it too, so that the seed determines the run.
    pub rng: Rng,
    /// The range from which each message's delay is drawn.
    pub delay_ms: RangeInclusive<u64>,
    calendar: Calendar<Due>,
    hosts: Vec<Host>,
    /// A one-way message queue for each ordered pair of nodes, at index `from * node count + to`.
    wires: Vec<Wire<M>>,
}

#[derive(Clone, Copy)]
struct Host {
    is_up: bool,
    /// Incremented at each crash. Timers and messages scheduled under an earlier value are dropped.
    life: u32,
}

struct Wire<M> {
    in_flight: VecDeque<M>,
    is_cut: bool,
    /// How many messages were due to arrive while this direction was cut. [`Network::heal`]
    /// schedules their delivery again.
    held: usize,
}

/// A scheduled event for node `to`: the arrival of the oldest message in flight from `from`, or a
/// timer if `from` is `None`.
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

    /// Advances the clock to the next event and returns that event. If none is due by `limit_ms`,
    /// advances the clock to `limit_ms` and returns `None`.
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

    /// Sends a message with a random delay. The message is lost if node `to` is down.
    pub fn send(&mut self, from: Node, to: Node, message: M) {
        if self.is_up(to) {
            self.wire(from, to).in_flight.push_back(message);
            self.schedule_arrival(from, to);
        }
    }

    /// Schedules one [`Event::Timer`] for the node. A crash of the node cancels the timer.
    pub fn set_timer(&mut self, node: Node, delay_ms: u64) {
        self.calendar.add(delay_ms, Due { from: None, to: node, life: self.hosts[node].life });
    }

    pub fn is_up(&self, node: Node) -> bool {
        self.hosts[node].is_up
    }

    /// Takes a node down, dropping its timers and the messages in flight to it. Messages that it
    /// has already sent still arrive.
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

    /// Holds back messages from `from` to `to` until the network heals. The opposite direction is
    /// unaffected.
    pub fn cut(&mut self, from: Node, to: Node) {
        self.wire(from, to).is_cut = true;
    }

    /// Cuts the nodes in `side` off from all other nodes, in both directions. Existing cuts stay.
    pub fn partition(&mut self, side: &[Node]) {
        for outside in (0..self.hosts.len()).filter(|node| !side.contains(node)) {
            for &inside in side {
                self.cut(inside, outside);
                self.cut(outside, inside);
            }
        }
    }

    /// Removes every cut, and schedules the delivery of the messages that were held back.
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
