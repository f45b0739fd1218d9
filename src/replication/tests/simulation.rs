//! Simulates replication under dropped connections, partitions, restarts, promotions and damaged
//! snapshots. A server's data is modelled as all the bytes that it has applied.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::net::Address;
use crate::replication::{Action, Position, PrimaryLink, ReplicationStream};
use crate::simulator::{Event, Network, Node, run_seeds};

const SERVERS: usize = 4;
const TICK_MS: u64 = 250;
const MARK: &[u8; 40] = b"########################################";

/// A connection number, and an event on that connection.
type Message = (u64, Signal);

enum Signal {
    Open,
    Accepted,
    Request(Vec<u8>),
    Answer(Vec<u8>),
    Closed,
}

struct Follower {
    node: Node,
    /// Buffers the replication stream until the replica has acknowledged its snapshot.
    pending_stream: Option<Vec<u8>>,
}

struct Server {
    data: Vec<u8>,
    stream: ReplicationStream,
    link: Option<PrimaryLink>,
    connection: u64,
    input: Vec<u8>,
    load: Option<(Position, Vec<u8>)>,
    followers: BTreeMap<u64, Follower>,
}

impl Server {
    fn new(data: Vec<u8>, stream: ReplicationStream) -> Self {
        let (input, followers) = Default::default();
        Self { data, stream, link: None, connection: 0, input, load: None, followers }
    }

    fn primary(&self) -> Option<Node> {
        self.link.as_ref().map(|link| link.primary.port.into())
    }
}

struct World {
    network: Network<Message>,
    servers: Vec<Server>,
    saved: Vec<Option<(Vec<u8>, Position)>>,
    /// For each replication ID, the latest data and offset of the primary that writes under that
    /// ID.
    truth: HashMap<String, (Vec<u8>, u64)>,
    config: Config,
    start: Instant,
    last_number: u64,
    is_healed: bool,
    resumptions: u64,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut config = Config::default();
        config.repl_timeout = 3;
        let mut world = Self {
            network: Network::new(SERVERS, seed),
            servers: Vec::new(),
            saved: vec![None; SERVERS],
            truth: HashMap::new(),
            config,
            start: Instant::now(),
            last_number: 0,
            is_healed: false,
            resumptions: 0,
        };
        for node in 0..SERVERS {
            let stream = ReplicationStream::new(world.new_id());
            world.servers.push(Server::new(Vec::new(), stream));
            world.network.set_timer(node, 0);
        }
        (1..SERVERS).for_each(|node| world.follow(node, 0));
        world
    }

    fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.network.now_ms())
    }

    fn new_id(&mut self) -> String {
        self.last_number += 1;
        format!("{:040x}", self.last_number)
    }

    fn run_for(&mut self, duration_ms: u64) {
        let end_ms = self.network.now_ms() + duration_ms;
        while let Some(event) = self.network.next_until(end_ms) {
            let node = match event {
                Event::Timer(node) => self.tick(node),
                Event::Message { from, to, message } => self.deliver(from, to, message),
            };
            while let Some(action) =
                self.servers[node].link.as_mut().and_then(PrimaryLink::next_action)
            {
                self.act(node, action);
            }
            self.check(node);
        }
    }

    /// Asserts that a server's data is exactly what the primary had at the same replication ID and
    /// offset.
    fn check(&self, node: Node) {
        let Server { data, stream, .. } = &self.servers[node];
        if let Some((whole, end)) = self.truth.get(&stream.current.id) {
            let behind = end.checked_sub(stream.current.offset).expect("no server is ahead");
            assert!(*data == whole[..whole.len() - behind as usize], "server {node} has diverged");
        }
    }

    fn tick(&mut self, node: Node) -> Node {
        self.network.set_timer(node, TICK_MS);
        let now = self.now();
        match &mut self.servers[node].link {
            Some(link) => link.handle_tick(&self.config, now),
            None => self.write(node, 1),
        }
        node
    }

    fn write(&mut self, node: Node, len: usize) {
        let bytes = vec![self.network.rng.lowercase() as u8; len];
        self.apply(node, &bytes);
        let Server { data, stream, .. } = &self.servers[node];
        if stream.backlog.is_some() {
            let known = self.truth.entry(stream.current.id.clone()).or_default();
            known.0.extend(&data[known.0.len()..]);
            known.1 = stream.current.offset;
        }
    }

    fn apply(&mut self, node: Node, bytes: &[u8]) {
        let server = &mut self.servers[node];
        server.data.extend(bytes);
        server.stream.append(bytes, |_| {});
        server.stream.backlog.iter_mut().for_each(|backlog| backlog.trim(0));
        for (&connection, follower) in &mut server.followers {
            match &mut follower.pending_stream {
                Some(pending_stream) => pending_stream.extend(bytes),
                None => self.network.send(
                    node,
                    follower.node,
                    (connection, Signal::Answer(bytes.into())),
                ),
            }
        }
    }

    fn deliver(&mut self, from: Node, to: Node, (connection, signal): Message) -> Node {
        let (now, server) = (self.now(), &mut self.servers[to]);
        let link = server.link.as_mut().filter(|_| server.connection == connection);
        match (signal, link) {
            (Signal::Open, _) => self.network.send(to, from, (connection, Signal::Accepted)),
            (Signal::Request(bytes), _) => self.serve(to, from, connection, &bytes),
            (Signal::Accepted, Some(link)) => link.handle_connected(now),
            (Signal::Answer(bytes), Some(link)) if link.is_up() => {
                link.last_heard = now;
                self.apply(to, &bytes);
            }
            (Signal::Answer(bytes), Some(link)) => {
                server.input.extend(bytes);
                link.handle_input(&mut server.input, &server.stream, &self.config, now);
            }
            (Signal::Closed, Some(link)) => link.handle_closed("closed", now),
            (Signal::Closed, None) => drop(server.followers.remove(&connection)),
            (Signal::Accepted | Signal::Answer(_), None) => {}
        }
        to
    }

    /// Answers a replica's request, as its primary would.
    fn serve(&mut self, node: Node, peer: Node, connection: u64, request: &[u8]) {
        let words: Vec<_> = str::from_utf8(request).unwrap().lines().skip(2).step_by(2).collect();
        let server = &mut self.servers[node];
        let mut answer = match words[..] {
            [] => {
                let follower = server.followers.get_mut(&connection);
                follower.and_then(|follower| follower.pending_stream.take()).unwrap_or_default()
            }
            ["PSYNC", ..] if server.link.as_ref().is_some_and(|link| !link.is_up()) => {
                b"-NOMASTERLINK\r\n".into()
            }
            ["PSYNC", id, offset] => self.sync(node, peer, connection, id, offset.parse().unwrap()),
            _ => b"+OK\r\n".into(),
        };
        while !answer.is_empty() {
            let piece = answer.drain(..self.network.rng.usize(1..=answer.len())).collect();
            self.network.send(node, peer, (connection, Signal::Answer(piece)));
        }
    }

    fn sync(&mut self, node: Node, peer: Node, connection: u64, id: &str, offset: i64) -> Vec<u8> {
        let new_id = self.new_id();
        let Server { data, stream, followers, .. } = &mut self.servers[node];
        if let Ok(missed) = stream.missed_by(id.as_bytes(), offset) {
            followers.insert(connection, Follower { node: peer, pending_stream: None });
            let mut answer = format!("+CONTINUE {}\r\n", stream.current.id).into_bytes();
            missed.iter().for_each(|slice| answer.extend(&*slice.bytes()));
            return answer;
        }
        if stream.backlog.is_none() {
            stream.start_backlog(new_id);
        }
        followers.insert(connection, Follower { node: peer, pending_stream: Some(Vec::new()) });
        let header = format!("+FULLRESYNC {} {}\r\n\n", stream.current.id, stream.current.offset);
        match self.network.rng.bool() {
            true => [header.as_bytes(), b"$EOF:", MARK, b"\r\n", data, MARK].concat(),
            false => [format!("{header}${}\r\n", data.len()).as_bytes(), data].concat(),
        }
    }

    /// Performs an action that a replica's link has requested.
    fn act(&mut self, node: Node, action: Action) {
        let (now, server) = (self.now(), &mut self.servers[node]);
        let (primary, connection) = (server.primary().unwrap(), server.connection);
        match action {
            Action::Dial => {
                self.last_number += 1;
                server.connection = self.last_number;
                self.network.send(node, primary, (server.connection, Signal::Open));
            }
            Action::Send(bytes) => {
                self.network.send(node, primary, (connection, Signal::Request(bytes)))
            }
            Action::Acknowledge => self.act(node, Action::Send(Vec::new())),
            Action::HangUp => self.hang_up(node),
            Action::StartLoad(position) => server.load = Some((position.unwrap(), Vec::new())),
            Action::Load(bytes) => server.load.as_mut().unwrap().1.extend(bytes),
            Action::EndLoad if !self.is_healed && self.network.rng.u8(..5) == 0 => {
                server.link.as_mut().unwrap().fail("damaged", now);
            }
            Action::EndLoad => {
                let (position, data) = server.load.take().unwrap();
                (server.stream, server.data) = (ReplicationStream::at(position), data);
                server.link.as_mut().unwrap().handle_loaded(now);
                self.drop_followers(node);
            }
            Action::Resume(id) => {
                self.resumptions += 1;
                if server.stream.resume(id) {
                    self.drop_followers(node);
                }
            }
            Action::Stream => {
                let received = std::mem::take(&mut server.input);
                self.apply(node, &received);
            }
        }
    }

    fn hang_up(&mut self, node: Node) {
        let server = &mut self.servers[node];
        if let Some(primary) = server.primary() {
            self.network.send(node, primary, (server.connection, Signal::Closed));
        }
        (server.connection, server.input, server.load) = (0, Vec::new(), None);
    }

    fn drop_followers(&mut self, node: Node) {
        for (connection, follower) in std::mem::take(&mut self.servers[node].followers) {
            self.network.send(node, follower.node, (connection, Signal::Closed));
        }
    }

    fn follow(&mut self, node: Node, primary: Node) {
        self.hang_up(node);
        let link =
            PrimaryLink::new(Address { host: String::new(), port: primary as u16 }, self.now());
        let server = &mut self.servers[node];
        server.stream.can_try_partial_resync |= server.link.replace(link).is_none();
    }

    fn promote(&mut self, node: Node) {
        self.hang_up(node);
        if self.servers[node].link.take().is_some() {
            let id = self.new_id();
            self.servers[node].stream.shift_id(id);
            self.write(node, 0);
            self.drop_followers(node);
        }
    }

    /// Restarts a server in the same role, from its last saved snapshot if it has one.
    fn restart(&mut self, node: Node) {
        let primary = self.servers[node].primary();
        self.network.crash(node);
        self.network.restart(node);
        self.network.set_timer(node, 0);
        self.servers[node] = match self.saved[node].clone() {
            Some((data, position)) => Server::new(data, ReplicationStream::at(position)),
            None => Server::new(Vec::new(), ReplicationStream::new(self.new_id())),
        };
        let id = self.new_id();
        match primary {
            Some(primary) => self.follow(node, primary),
            None => self.servers[node].stream.shift_id(id),
        }
    }

    fn inject_fault(&mut self) {
        let rng = &mut self.network.rng;
        let node = rng.usize(..SERVERS);
        let other = (node + rng.usize(1..SERVERS)) % SERVERS;
        let (choice, server) = (rng.u8(..12), &self.servers[node]);
        match choice {
            0 | 1 => self.drop_followers(node),
            2 => self.network.partition(&[node]),
            3 | 4 => self.network.heal(),
            5 => self.restart(node),
            6 => self.promote(node),
            7 | 8 => self.follow(node, other),
            9 if server.link.is_none() => self.write(node, 20_000),
            _ if server.stream.backlog.is_some() => {
                self.saved[node] = Some((server.data.clone(), server.stream.current.clone()));
            }
            _ => {}
        }
    }
}

#[test]
fn no_replica_diverges_and_all_catch_up_after_healing() {
    let resumptions = AtomicU64::new(0);
    run_seeds(300, |seed| {
        let mut world = World::new(seed);
        for _ in 0..40 {
            let duration_ms = world.network.rng.u64(..1500);
            world.run_for(duration_ms);
            world.inject_fault();
        }
        world.is_healed = true;
        world.network.heal();
        world.promote(0);
        for node in 1..SERVERS {
            let earlier = world.network.rng.usize(..node);
            world.follow(node, earlier);
        }
        world.run_for(15_000);
        let expected = world.servers[0].data.clone();
        world.run_for(100);
        assert!(world.servers.iter().all(|server| server.data.starts_with(&expected)));
        resumptions.fetch_add(world.resumptions, Relaxed);
    });
    assert!(resumptions.into_inner() > 0, "no link was healed by a partial resync");
}
