//! Cluster nodes on the simulated network. They exchange real packets and restart from the real
//! `nodes.conf` text.

use std::collections::{BTreeMap, HashMap};

use crate::cluster::node::{NodeId, Role};
use crate::cluster::slots::{self, SlotBits};
use crate::cluster::{
    Action, BusLinkId, Cluster, Ms, NodeKey, ReplicationProgress, Settings, SlotMigration, Topology,
};
use crate::config::Config;
use crate::simulator::{Event, Network, Node};
use crate::text::slot::{HashSlot, SLOT_COUNT};

const EPOCH_MS: Ms = 1_700_000_000_000;
const TICK_MS: u64 = 100;
/// Clusters up to this size save `nodes.conf` after every change. In larger clusters that would
/// dominate the test time, so a node saves only when it crashes.
const MAX_SAVING_NODES: usize = 20;

/// A connection number, and an event on that connection.
type Message = (u64, Signal);

pub enum Signal {
    Open,
    Accepted,
    Data(Vec<u8>),
    Closed,
}

struct Host {
    cluster: Cluster,
    file: String,
    links: BTreeMap<u64, BusLinkId>,
    /// For each cluster bus link, its connection number and the node at the other end.
    ends: BTreeMap<BusLinkId, (u64, Node)>,
}

pub struct World {
    pub network: Network<Message>,
    pub config: Config,
    hosts: Vec<Host>,
    last_connection: u64,
    /// For each config epoch, the primaries that have claimed slots in it, and which slots.
    claims: HashMap<u64, Vec<(Node, SlotBits)>>,
}

impl World {
    /// Creates `count` nodes that do not know each other yet.
    pub fn new(count: usize, timeout_ms: u64, seed: u64) -> Self {
        let mut config = Config::default();
        config.cluster_node_timeout = timeout_ms;
        let (network, claims) = (Network::new(count, seed), HashMap::new());
        let mut world = Self { network, config, hosts: Vec::new(), last_connection: 0, claims };
        for node in 0..count {
            let topology = Topology::lone(&mut world.network.rng);
            let host = world.boot(node, topology);
            world.hosts.push(host);
        }
        world
    }

    /// Creates a working cluster. The first `primaries` nodes split the slots evenly, and the other
    /// nodes are assigned to them as replicas, round-robin.
    pub fn formed(count: usize, primaries: usize, timeout_ms: u64, seed: u64) -> Self {
        let mut world = Self::new(count, timeout_ms, seed);
        for node in 0..primaries {
            let slots = (SLOT_COUNT * node / primaries) as HashSlot
                ..(SLOT_COUNT * (node + 1) / primaries) as HashSlot;
            world.command(node, |cluster| {
                cluster.set_config_epoch(node as u64 + 1).unwrap();
                cluster.change_slots(slots, true).unwrap();
            });
        }
        (1..count)
            .for_each(|node| world.command(node, |cluster| cluster.meet("10.0.0.0", 6379, 16379)));
        world.run_until("all have met", |world| world.disagreement().is_none());
        for node in primaries..count {
            let primary = world.key(node, node % primaries);
            world.command(node, |cluster| cluster.replicate(primary, false).unwrap());
        }
        world.converge();
        world
    }

    fn boot(&mut self, node: Node, topology: Topology) -> Host {
        let delay_ms = self.network.rng.u64(..TICK_MS);
        self.network.set_timer(node, delay_ms);
        let cluster = Cluster::new(
            topology,
            Settings::new(&self.config, 16379),
            self.network.rng.fork(),
            self.now(),
        );
        Host { file: cluster.file_text(), cluster, links: BTreeMap::new(), ends: BTreeMap::new() }
    }

    fn now(&self) -> Ms {
        EPOCH_MS + self.network.now_ms() as Ms
    }

    pub fn len(&self) -> usize {
        self.hosts.len()
    }

    pub fn cluster(&self, node: Node) -> &Cluster {
        &self.hosts[node].cluster
    }

    pub fn id(&self, node: Node) -> NodeId {
        self.cluster(node).topology.me().id
    }

    /// Returns the key of `node` in the topology of `viewer`.
    pub fn key(&self, viewer: Node, node: Node) -> NodeKey {
        self.cluster(viewer).topology.find(&self.id(node).0).unwrap()
    }

    /// Returns the node that `node` believes is its primary, or `None` if it has no primary.
    pub fn primary_of(&self, node: Node) -> Option<Node> {
        let topology = &self.cluster(node).topology;
        (0..self.len()).find(|&other| {
            topology.me().primary().is_some_and(|key| topology[key].id == self.id(other))
        })
    }

    pub fn running(&self) -> impl Iterator<Item = Node> {
        (0..self.len()).filter(|&node| self.network.is_up(node))
    }

    /// Crashes a node as in a power loss: its peers find out only when they next use a connection.
    pub fn crash(&mut self, node: Node) {
        self.network.crash(node);
        if self.len() > MAX_SAVING_NODES {
            self.hosts[node].file = self.cluster(node).file_text();
        }
    }

    pub fn restart(&mut self, node: Node) {
        if !self.network.is_up(node) {
            self.network.restart(node);
            let (now, file) = (self.now(), self.hosts[node].file.as_bytes());
            let topology = Topology::parse(file, false, &mut self.network.rng, now).unwrap();
            self.hosts[node] = self.boot(node, topology);
        }
    }

    /// Moves a slot with the same steps as `redis-cli --cluster reshard`.
    pub fn move_slot(&mut self, slot: HashSlot, source: Node, target: Node) {
        let (source_key, target_key) = (self.key(target, source), self.key(source, target));
        self.command(target, |cluster| {
            cluster.set_migration(slot, Some(SlotMigration::ImportingFrom(source_key)))
        });
        self.command(source, |cluster| {
            cluster.set_migration(slot, Some(SlotMigration::MigratingTo(target_key)))
        });
        self.command(target, |cluster| {
            cluster.give_slot(slot, cluster.topology.myself, false).unwrap()
        });
        self.command(source, |cluster| cluster.give_slot(slot, target_key, false).unwrap());
    }

    /// Applies `input` to a node, then saves its config and performs its actions. All nodes report
    /// the same replication offset, so replicas are always caught up.
    pub fn command(&mut self, node: Node, input: impl FnOnce(&mut Cluster)) {
        let (now, is_small, host) =
            (self.now(), self.len() <= MAX_SAVING_NODES, &mut self.hosts[node]);
        let epoch = host.cluster.topology.current_epoch;
        host.cluster.observe(
            now,
            ReplicationProgress {
                offset: 1,
                data_age: Some(0),
                is_busy: false,
                has_diverged: false,
            },
        );
        input(&mut host.cluster);
        host.cluster.settle();
        assert!(host.cluster.topology.current_epoch >= epoch, "the epoch of node {node} went back");
        if std::mem::take(&mut host.cluster.is_unsaved) {
            if is_small {
                host.file = host.cluster.file_text();
            }
            self.audit(node);
        }
        while let Some(action) = self.hosts[node].cluster.next_action() {
            self.act(node, action);
        }
    }

    /// Asserts that no other primary has ever claimed one of this node's slots in the same config
    /// epoch.
    fn audit(&mut self, node: Node) {
        let me = self.hosts[node].cluster.topology.me();
        let claims = self.claims.entry(me.config_epoch).or_default();
        if me.has_vote() && !claims.contains(&(node, *me.slots)) {
            for (rival, claimed) in claims.iter().filter(|claim| claim.0 != node) {
                let is_apart = slots::difference(&me.slots, claimed).len() == me.slot_count;
                assert!(
                    is_apart,
                    "nodes {node} and {rival} claim a slot in epoch {}",
                    me.config_epoch
                );
            }
            claims.push((node, *me.slots));
        }
    }

    fn act(&mut self, node: Node, action: Action) {
        let host = &mut self.hosts[node];
        match action {
            Action::Dial { link, host: ip, .. } => {
                let peer = ip.rsplit('.').next().unwrap().parse().unwrap();
                self.last_connection += 1;
                host.links.insert(self.last_connection, link);
                host.ends.insert(link, (self.last_connection, peer));
                self.network.send(node, peer, (self.last_connection, Signal::Open));
            }
            Action::Send(link, packet) => {
                let (connection, peer) = host.ends[&link];
                self.network.send(node, peer, (connection, Signal::Data(packet)));
            }
            Action::Close(link) => {
                let (connection, peer) = host.ends.remove(&link).unwrap();
                host.links.remove(&connection);
                self.network.send(node, peer, (connection, Signal::Closed));
            }
            Action::DropKeys(_) => {}
        }
    }

    fn deliver(&mut self, from: Node, to: Node, (connection, signal): Message) {
        let host = &mut self.hosts[to];
        match (signal, host.links.get(&connection).copied()) {
            (Signal::Open, _) => {
                let link =
                    host.cluster.handle_accepted(format!("10.0.0.{from}"), format!("10.0.0.{to}"));
                host.links.insert(connection, link);
                host.ends.insert(link, (connection, from));
                self.network.send(to, from, (connection, Signal::Accepted));
            }
            (Signal::Accepted, Some(link)) => host.cluster.handle_connected(link),
            (Signal::Data(packet), Some(link)) => self.command(to, |cluster| {
                assert_eq!(cluster.handle_input(link, &packet, |_| {}), packet.len());
            }),
            (Signal::Closed, Some(link)) => self.command(to, |cluster| cluster.close_link(link)),
            (Signal::Data(_), None) => self.network.send(to, from, (connection, Signal::Closed)),
            (_, None) => {}
        }
    }

    pub fn run_for(&mut self, duration_ms: u64) {
        let end_ms = self.network.now_ms() + duration_ms;
        while let Some(event) = self.network.next_until(end_ms) {
            match event {
                Event::Message { from, to, message } => self.deliver(from, to, message),
                Event::Timer(node) => {
                    self.network.set_timer(node, TICK_MS);
                    self.command(node, Cluster::handle_tick);
                }
            }
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) {
        for _ in 0..400 {
            if is_reached(self) {
                return;
            }
            self.run_for(500);
        }
        panic!("never {goal}: {:?}\n{}", self.disagreement(), self.cluster(0).file_text());
    }

    #[track_caller]
    pub fn converge(&mut self) {
        self.run_until("converged", |world| world.disagreement().is_none());
    }

    /// Describes the first disagreement found. Returns `None` if the cluster state is `ok` on every
    /// running node, and every running node sees each other node as that node sees itself.
    pub fn disagreement(&self) -> Option<String> {
        for viewer in self.running() {
            let view = &self.cluster(viewer).topology;
            if !self.cluster(viewer).is_ok {
                return Some(format!("the cluster is down for node {viewer}"));
            }
            for node in self.running() {
                let own = &self.cluster(node).topology;
                let summary = |topology: &Topology, key| {
                    let node = &topology[key];
                    let primary =
                        node.primary().map(|key| &topology[key]).map(|one| (one.id, one.role));
                    let epoch = topology[topology.primary_or_self(key)].config_epoch;
                    (node.is_primary(), primary, node.health, node.slot_count, epoch)
                };
                let (expected, key) = (summary(own, own.myself), view.find(&own.me().id.0));
                let is_agreed = key.is_some_and(|key| {
                    summary(view, key) == expected && view[key].slots == own.me().slots
                });
                if !is_agreed || expected.1.is_some_and(|(_, role)| role != Role::Primary) {
                    let seen = key.map(|key| summary(view, key));
                    return Some(format!(
                        "node {viewer} sees node {node} as {seen:?}, not {expected:?}"
                    ));
                }
            }
        }
        None
    }
}
