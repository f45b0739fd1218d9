//! The simulated deployment: its nodes, their connections, disks and clocks, and fault injection.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::rc::Rc;

use super::audit::Audit;
use super::listeners::{Server, Session};
use super::{directives, start_from};
use crate::sentinel::directives::Directive;
use crate::sentinel::group::Group;
use crate::sentinel::{Action, Address, ConnectionId, Host, Ms, Sentinel, Timing};
use crate::simulator::{self, Event, Network, Node};

pub const DOWN_AFTER_MS: u64 = 1000;
pub const FAILOVER_TIMEOUT_MS: u64 = 3000;

/// The shape of a simulated deployment, in which a group is a primary with its replicas. Nodes are
/// numbered with the servers first, group by group, and then the sentinels. The first server of
/// each group starts as its primary.
#[derive(Clone, Copy)]
pub struct Plan {
    pub groups: usize,
    pub group_size: usize,
    pub sentinels: usize,
    pub quorum: usize,
    pub uses_names: bool,
}

pub const USUAL: Plan =
    Plan { groups: 1, group_size: 3, sentinels: 3, quorum: 2, uses_names: false };

/// Identifies a connection by the sentinel that opened it, that sentinel's restart count (`life`),
/// and its connection ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Socket {
    pub dialer: Node,
    life: u32,
    id: ConnectionId,
}

pub enum Message {
    Open(Socket),
    Request(Socket, Vec<u8>),
    Close(Socket),
    Accepted(Socket),
    Reply(Socket, Vec<u8>),
    Reset(Socket),
    /// A config file write has finished. A sentinel sends this and `Resolved` to itself, to
    /// simulate the delay of a disk write or a DNS lookup.
    Written(u64, Vec<Directive>),
    Resolved(Rc<str>),
    /// A paused server sends this to itself, to check whether its pause is over.
    Paused,
}

pub struct Process {
    pub machine: Sentinel,
    pub file: Vec<Directive>,
    pub is_disk_full: bool,
    /// Every event that the sentinel has published, formatted as a log line.
    pub events: Vec<String>,
    pub scripts: Vec<String>,
    life: u32,
    /// The sentinel's clock minus the simulated network's clock.
    clock_offset: Ms,
    is_writing: bool,
    connections: Vec<(ConnectionId, Node)>,
}

pub struct World {
    pub plan: Plan,
    pub network: Network<Message>,
    pub servers: Vec<Server>,
    pub sessions: Vec<Vec<Session>>,
    pub audit: Audit,
    pub is_name_server_down: bool,
    processes: Vec<Process>,
    /// For each node, a bit mask with one bit set for each partition that has cut the node off. Two
    /// nodes are on the same side of every partition if their masks are equal.
    sides: Vec<u64>,
    partitions: u32,
    /// For each node that is down, whether its host is still up and so refuses connections.
    pub refuses: Vec<bool>,
    is_traced: bool,
}

pub fn ip_of(node: Node) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, node as u8).into()
}

pub fn node_at(host: &Host) -> Node {
    match host {
        Host::Ip(IpAddr::V4(ip)) => ip.octets()[3].into(),
        host => host.to_string().strip_prefix("node-").unwrap().parse().unwrap(),
    }
}

impl World {
    /// Starts a deployment, and runs it until every sentinel has discovered all servers and other
    /// sentinels and has saved its config file.
    pub fn new(plan: Plan, seed: u64) -> Self {
        let servers = plan.groups * plan.group_size;
        let nodes = servers + plan.sentinels;
        let primary_of = |node| Some(node - node % plan.group_size).filter(|&first| first != node);
        let mut world = Self {
            plan,
            network: Network::new(nodes, seed),
            servers: (0..servers).map(|node| Server::new(primary_of(node))).collect(),
            sessions: (0..nodes).map(|_| Vec::new()).collect(),
            audit: Audit::new(nodes),
            is_name_server_down: false,
            processes: Vec::new(),
            sides: vec![0; nodes],
            partitions: 0,
            refuses: vec![false; nodes],
            is_traced: simulator::is_replay(),
        };
        for node in world.sentinels() {
            let process = world.new_process(node, world.first_file(node), 0);
            world.processes.push(process);
        }
        world.refresh_replication();
        world.run_until("discovery", World::has_discovered_all);
        world
    }

    fn first_file(&self, node: Node) -> Vec<Directive> {
        let mut lines = format!("myid {node:040}\n");
        if self.plan.uses_names {
            lines += &format!(
                "resolve-hostnames yes\nannounce-hostnames yes\nannounce-ip node-{node}\n"
            );
        }
        for group in 0..self.plan.groups {
            let host = self.host_of(group * self.plan.group_size);
            lines += &format!(
                "monitor g{group} {host} 6379 {}\ndown-after-milliseconds g{group} {DOWN_AFTER_MS}\n\
                 failover-timeout g{group} {FAILOVER_TIMEOUT_MS}\n",
                self.plan.quorum
            );
        }
        directives(&lines)
    }

    /// Starts a sentinel from `file`, with its long periods shortened so that tests reach them
    /// sooner.
    fn new_process(&mut self, node: Node, file: Vec<Directive>, life: u32) -> Process {
        let (mut machine, problems) = start_from(&file, self.network.rng.u64(..));
        assert_eq!(problems, [""; 0]);
        let (info_period, tilt_period, min_connection_age) = (2000, 3000, 4000);
        machine.set_timing(Timing {
            info_period,
            tilt_period,
            min_connection_age,
            ..Timing::default()
        });
        self.network.set_timer(node, 0);
        Process {
            machine,
            file,
            is_disk_full: false,
            events: Vec::new(),
            scripts: Vec::new(),
            life,
            clock_offset: -(self.network.now_ms() as Ms),
            is_writing: false,
            connections: Vec::new(),
        }
    }

    pub fn host_of(&self, node: Node) -> String {
        if self.plan.uses_names { format!("node-{node}") } else { ip_of(node).to_string() }
    }

    pub fn sentinels(&self) -> Range<Node> {
        self.servers.len()..self.sessions.len()
    }

    pub fn process(&mut self, node: Node) -> &mut Process {
        &mut self.processes[node - self.servers.len()]
    }

    /// Returns a sentinel's state machine, after passing it the current time.
    pub fn machine(&mut self, node: Node) -> &mut Sentinel {
        let now = self.clock(node);
        let machine = &mut self.process(node).machine;
        machine.handle_time(now);
        machine
    }

    fn clock(&mut self, node: Node) -> Ms {
        self.network.now_ms() as Ms + self.process(node).clock_offset
    }

    /// Iterates over what each running sentinel knows about monitored primary number `group`.
    pub fn views(&self, group: usize) -> impl Iterator<Item = &Group> {
        let running =
            self.sentinels().zip(&self.processes).filter(|(node, _)| self.network.is_up(*node));
        running.filter_map(move |(_, process)| process.machine.groups.values().nth(group))
    }

    fn has_discovered_all(&self) -> bool {
        let is_complete = |view: &Group| {
            view.peers.len() + 1 == self.plan.sentinels
                && view.servers().filter(|server| server.info.is_some()).count()
                    == self.plan.group_size
        };
        (0..self.plan.groups).all(|group| self.views(group).all(is_complete))
            && self.processes.iter().all(|process| process.machine.unsaved_revision().is_none())
    }

    /// Returns the group's primary if all running sentinels agree on it, it is up, and all other
    /// running servers of the group replicate it.
    pub fn agreed_primary(&self, group: usize) -> Option<Node> {
        let first = self.views(group).next()?;
        let primary = node_at(&first.current_address().host);
        let agrees = |view: &Group| {
            node_at(&view.current_address().host) == primary
                && view.config_epoch == first.config_epoch
                && view.failover.is_none()
                && !view.primary.instance.is_sdown
        };
        let follows = |node: Node| {
            !self.network.is_up(node)
                || self.servers[node].source == Some(primary).filter(|_| node != primary)
        };
        let size = self.plan.group_size;
        let is_settled =
            self.views(group).all(agrees) && (group * size..(group + 1) * size).all(follows);
        (is_settled && self.network.is_up(primary)).then_some(primary)
    }

    pub fn run_for(&mut self, duration_ms: u64) {
        let limit_ms = self.network.now_ms() + duration_ms;
        while let Some(event) = self.network.next_until(limit_ms) {
            match event {
                Event::Timer(node) => {
                    let now = self.clock(node);
                    let next = self.process(node).machine.handle_tick(now);
                    self.network.set_timer(node, (next - now) as u64);
                    self.perform_actions(node);
                }
                Event::Message { from, to, message } => self.deliver(from, to, message),
            }
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) {
        const PATIENCE_MS: u64 = 300_000;
        let limit_ms = self.network.now_ms() + PATIENCE_MS;
        while !is_reached(self) {
            assert!(self.network.now_ms() < limit_ms, "no {goal} in {PATIENCE_MS} ms");
            self.run_for(200);
        }
    }

    fn deliver(&mut self, from: Node, to: Node, message: Message) {
        match message {
            Message::Open(socket) => {
                self.sessions[to].push(Session::new(socket));
                return self.network.send(to, from, Message::Accepted(socket));
            }
            Message::Request(socket, bytes) => return self.receive_request(to, socket, bytes),
            Message::Paused => return self.continue_pause(to),
            Message::Close(socket) => return self.sessions[to].retain(|one| one.socket != socket),
            _ => {}
        }
        let now = self.clock(to);
        let process = &mut self.processes[to - self.servers.len()];
        let (machine, life) = (&mut process.machine, process.life);
        match message {
            Message::Accepted(socket) if socket.life == life => {
                machine.handle_connected(socket.id, ip_of(to), now);
            }
            Message::Reply(socket, bytes) if socket.life == life => {
                machine.handle_input(socket.id, &bytes, now);
            }
            Message::Reset(socket) if socket.life == life => machine.handle_closed(socket.id, now),
            Message::Resolved(name) => {
                machine.handle_resolved(&name, &[ip_of(node_at(&Host::Name(name.clone())))], now);
            }
            Message::Written(revision, file) => {
                process.is_writing = false;
                if !process.is_disk_full {
                    self.audit.check_file(&process.file, &file);
                    process.file = file;
                    machine.handle_saved(revision, now);
                }
                self.resume_sessions(to);
            }
            _ => {}
        }
        self.perform_actions(to);
    }

    pub fn perform_actions(&mut self, node: Node) {
        let process = &mut self.processes[node - self.servers.len()];
        let (network, life) = (&mut self.network, process.life);
        let socket = |id| Socket { dialer: node, life, id };
        self.audit.check_epochs(node, &process.machine);
        while let Some(action) = process.machine.poll_action() {
            let place_of = |id| process.connections.iter().position(|known| known.0 == id).unwrap();
            match action {
                Action::Dial(id, target) => {
                    let to = node_at(&Host::Ip(target.ip()));
                    process.connections.push((id, to));
                    if !network.is_up(to) && self.refuses[to] {
                        network.send(to, node, Message::Reset(socket(id)));
                    }
                    network.send(node, to, Message::Open(socket(id)));
                }
                Action::Send(id, bytes) => {
                    let to = process.connections[place_of(id)].1;
                    network.send(node, to, Message::Request(socket(id), bytes));
                }
                Action::Close(id) => {
                    let (_, to) = process.connections.swap_remove(place_of(id));
                    network.send(node, to, Message::Close(socket(id)));
                }
                Action::Resolve(_) if self.is_name_server_down => {}
                Action::Resolve(name) => network.send(node, node, Message::Resolved(name)),
                Action::Publish(event) => {
                    let line = format!("{} {}", event.name, event.payload.escape_ascii());
                    if self.is_traced {
                        println!("{:>7} sentinel {node}: {line}", network.now_ms());
                    }
                    self.audit.check_event(node, &event, process, self.plan);
                    process.events.push(line);
                }
                Action::RunScript(command) => {
                    process.scripts.push(command.join(&b'|').escape_ascii().to_string());
                }
                Action::Crash => unreachable!("no crash point is set"),
            }
        }
        if !process.is_writing
            && let Some(revision) = process.machine.unsaved_revision()
        {
            process.is_writing = true;
            network.send(node, node, Message::Written(revision, process.machine.directives()));
        }
    }

    pub fn can_reach(&self, from: Node, to: Node) -> bool {
        self.network.is_up(to) && self.sides[from] == self.sides[to]
    }

    pub fn trace(&self, what: std::fmt::Arguments) {
        if self.is_traced {
            println!("{:>7} {what}", self.network.now_ms());
        }
    }
}

/// Fault injection.
impl World {
    /// Kills a node's process. Its host stays up, resets its connections and refuses new ones.
    pub fn kill(&mut self, node: Node) {
        for session in &self.sessions[node] {
            self.network.send(node, session.socket.dialer, Message::Reset(session.socket));
        }
        self.cut_power(node);
        self.refuses[node] = true;
    }

    /// Stops a node's whole host, so that its peers get no reply and no connection reset.
    pub fn cut_power(&mut self, node: Node) {
        self.trace(format_args!("node {node} goes down"));
        self.network.crash(node);
        if node < self.servers.len() {
            self.abort_handover(node);
            self.servers[node].pauses = Default::default();
        }
        self.sessions[node].clear();
        self.refuses[node] = false;
        self.refresh_replication();
    }

    pub fn restart(&mut self, node: Node) {
        if self.network.is_up(node) {
            return;
        }
        self.trace(format_args!("node {node} restarts"));
        self.network.restart(node);
        if let Some(server) = self.servers.get_mut(node) {
            server.restarts += 1;
            return self.refresh_replication();
        }
        for sessions in &mut self.sessions {
            sessions.retain(|session| session.socket.dialer != node);
        }
        let (file, life) = (self.process(node).file.clone(), self.process(node).life + 1);
        *self.process(node) = self.new_process(node, file, life);
        self.audit.note_restart(node);
    }

    pub fn partition(&mut self, side: &[Node]) {
        self.trace(format_args!("{side:?} are cut off"));
        self.network.partition(side);
        side.iter().for_each(|&node| self.sides[node] |= 1 << self.partitions);
        self.partitions += 1;
        self.refresh_replication();
    }

    pub fn heal(&mut self) {
        self.trace(format_args!("the network heals"));
        self.network.heal();
        self.sides.fill(0);
        self.refresh_replication();
    }

    pub fn jump_clock(&mut self, node: Node, by: Ms) {
        self.trace(format_args!("the clock of {node} jumps by {by}"));
        self.process(node).clock_offset += by;
    }

    /// Recomputes each replica's link status. A link is up if the replica can reach the server that
    /// it replicates, and that server is a primary or has its own link up.
    pub fn refresh_replication(&mut self) {
        let mut linked = vec![false; self.servers.len()];
        for _ in 0..self.plan.group_size {
            for (node, server) in self.servers.iter().enumerate() {
                linked[node] = self.network.is_up(node)
                    && server.source.is_none_or(|source| {
                        linked[source] && self.sides[source] == self.sides[node]
                    });
            }
        }
        for (server, is_linked) in self.servers.iter_mut().zip(linked) {
            let since = server.unlinked_since_ms.unwrap_or(self.network.now_ms());
            server.unlinked_since_ms = (!is_linked).then_some(since);
        }
    }
}

pub fn address_of(node: Node) -> Address {
    Address { host: Host::Ip(ip_of(node)), port: 6379 }
}
