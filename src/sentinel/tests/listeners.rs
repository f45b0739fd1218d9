//! How the simulated servers and sentinels answer the commands that they receive.

use std::collections::VecDeque;
use std::fmt::Write;

use super::pauses::Pauses;
use super::world::{Message, Socket, World, node_at};
use crate::resp::{Reply, Value};
use crate::sentinel::{Address, HELLO_CHANNEL, Host, parse};
use crate::simulator::Node;

/// A simulated Redis server, with only the state that a sentinel can see. The state survives a
/// restart.
pub struct Server {
    pub source: Option<Node>,
    pub priority: u32,
    pub offset: u64,
    pub restarts: u32,
    pub unlinked_since_ms: Option<u64>,
    /// The server's raw reply to `PING`.
    pub pong: &'static [u8],
    /// Whether the server ignores `SLAVEOF`, while still replying `OK`.
    pub is_stubborn: bool,
    /// Unlike the other fields, this does not survive a restart.
    pub pauses: Pauses,
}

impl Server {
    pub fn new(source: Option<Node>) -> Self {
        Self {
            source,
            priority: 100,
            offset: 0,
            restarts: 0,
            unlinked_since_ms: None,
            pong: b"+PONG\r\n",
            is_stubborn: false,
            pauses: Pauses::default(),
        }
    }
}

pub struct Session {
    pub socket: Socket,
    is_subscriber: bool,
    /// A request that is waiting for a vote to be saved or for a pause to end, and the requests
    /// received after it.
    backlog: VecDeque<Vec<u8>>,
}

impl Session {
    pub fn new(socket: Socket) -> Self {
        Self { socket, is_subscriber: false, backlog: VecDeque::new() }
    }
}

impl World {
    pub fn receive_request(&mut self, node: Node, socket: Socket, request: Vec<u8>) {
        let Some(place) = self.sessions[node].iter().position(|one| one.socket == socket) else {
            return self.network.send(node, socket.dialer, Message::Reset(socket));
        };
        if !self.sessions[node][place].backlog.is_empty()
            || !self.execute(node, place, &request, false)
        {
            self.sessions[node][place].backlog.push_back(request);
        }
        if node >= self.servers.len() {
            self.perform_actions(node);
        }
    }

    /// Runs the requests that were waiting for a config file write or a pause to end.
    pub fn resume_sessions(&mut self, node: Node) {
        let sockets: Vec<_> = self.sessions[node].iter().map(|one| one.socket).collect();
        for socket in sockets {
            let mut has_waited = true;
            // Find the session again each time, because a request may close other sessions.
            while let Some(place) = self.sessions[node].iter().position(|one| one.socket == socket)
                && let Some(request) = self.sessions[node][place].backlog.pop_front()
            {
                if !self.execute(node, place, &request, std::mem::take(&mut has_waited)) {
                    self.sessions[node][place].backlog.push_front(request);
                    break;
                }
            }
        }
    }

    /// Runs a request and sends the reply. Returns `false` without replying if the request must
    /// first wait for a vote to be saved or for a pause to end.
    fn execute(&mut self, node: Node, place: usize, request: &[u8], has_waited: bool) -> bool {
        use Value::Bulk;
        let (socket, is_server) = (self.sessions[node][place].socket, node < self.servers.len());
        let Ok((Value::Array(words), _)) = Value::parse(request) else { panic!("a bad request") };
        let mut reply = Reply::default();
        match words[..] {
            [Bulk(b"PING")] if is_server => {
                reply.buffer().extend_from_slice(self.servers[node].pong)
            }
            [Bulk(b"PING")] => reply.status("PONG"),
            [Bulk(b"PUBLISH"), ..] if is_server && self.is_paused(node) => return false,
            [Bulk(b"PUBLISH"), Bulk(HELLO_CHANNEL), Bulk(hello)] => {
                if is_server {
                    self.publish(node, hello);
                } else {
                    self.machine(node).handle_hello(hello);
                }
                reply.integer(1);
            }
            [Bulk(b"INFO")] => reply.bulk(self.info(node)),
            [Bulk(b"SUBSCRIBE"), Bulk(HELLO_CHANNEL)] => {
                self.sessions[node][place].is_subscriber = true;
                reply.bulks([b"subscribe", HELLO_CHANNEL]);
            }
            [Bulk(b"SLAVEOF"), Bulk(host), _] => {
                let source = (host != b"NO").then(|| node_at(&Host::parse(host).unwrap()));
                self.trace(format_args!("{} has {node} follow {source:?}", socket.dialer));
                self.audit.check_order(socket.dialer, source);
                if !self.servers[node].is_stubborn && !self.is_handing_over(node) {
                    self.servers[node].source = source;
                    self.refresh_replication();
                }
                reply.ok();
            }
            [Bulk(b"CLIENT"), Bulk(b"KILL"), Bulk(b"TYPE"), Bulk(kind)] => {
                let is_hit = |one: &mut Session| {
                    one.socket != socket && one.is_subscriber == (kind == b"pubsub")
                };
                for session in self.sessions[node].extract_if(.., is_hit) {
                    self.network.send(node, session.socket.dialer, Message::Reset(session.socket));
                }
                reply.ok();
            }
            [Bulk(b"SCRIPT"), Bulk(b"KILL")] => {
                self.servers[node].pong = b"+PONG\r\n";
                reply.ok();
            }
            [Bulk(b"CLIENT"), Bulk(b"PAUSE"), Bulk(length), _] => {
                self.pause(node, parse(length).unwrap());
                reply.ok();
            }
            [Bulk(b"CLIENT"), Bulk(b"UNPAUSE")] => {
                self.servers[node].pauses.until_ms = 0;
                reply.ok();
            }
            [Bulk(b"FAILOVER"), Bulk(b"ABORT")] => {
                self.abort_handover(node);
                reply.ok();
            }
            [Bulk(b"FAILOVER"), _, Bulk(host), _, _, Bulk(timeout)] => {
                self.audit.check_order(socket.dialer, None);
                let target = node_at(&Host::parse(host).unwrap());
                let answer = self.start_handover(node, target, parse(timeout).unwrap());
                reply.buffer().extend_from_slice(answer.as_bytes());
            }
            [Bulk(b"EXEC")] => reply.array(0),
            [Bulk(b"MULTI" | b"CONFIG" | b"CLIENT"), ..] => reply.ok(),
            [Bulk(b"SENTINEL"), _, Bulk(host), Bulk(port), Bulk(epoch), Bulk(candidate)] => {
                let (primary, epoch) = (Address::parse(host, port).unwrap(), parse(epoch).unwrap());
                let machine = self.machine(node);
                let mut vote = Default::default();
                if candidate != b"*" {
                    machine.handle_vote_request(&primary, epoch, candidate);
                    if machine.has_unsaved_vote(&primary) && !has_waited {
                        return false;
                    }
                    vote = machine.saved_vote(&primary).cloned().unwrap_or_default();
                }
                reply.array(3);
                reply.flag(machine.thinks_down(&primary));
                reply.bulk(vote.leader.as_deref().unwrap_or(b"*"));
                reply.integer(vote.epoch as i64);
                let (group, file) = (
                    node_at(&primary.host) / self.plan.group_size,
                    self.process(node).file.clone(),
                );
                self.audit.check_vote(node, group, &vote, &file);
            }
            _ => panic!("an unknown command: {}", request.escape_ascii()),
        }
        let reply = std::mem::take(reply.buffer());
        self.network.send(node, socket.dialer, Message::Reply(socket, reply));
        true
    }

    fn publish(&mut self, node: Node, hello: &[u8]) {
        let mut message = Reply::default();
        message.bulks([b"message", HELLO_CHANNEL, hello]);
        for Session { socket, is_subscriber, .. } in &self.sessions[node] {
            if *is_subscriber {
                let message = Message::Reply(*socket, message.buffer().clone());
                self.network.send(node, socket.dialer, message);
            }
        }
    }

    fn info(&self, node: Node) -> String {
        let server = &self.servers[node];
        let mut info = format!("run_id:{node}-{}\r\n", server.restarts);
        let state = if self.is_handing_over(node) { "waiting-for-sync" } else { "no-failover" };
        let _ = write!(info, "master_failover_state:{state}\r\n");
        if let Some(source) = server.source {
            let (host, Server { priority, offset, .. }) = (self.host_of(source), server);
            let status = server.unlinked_since_ms.map_or("up".into(), |since_ms| {
                let seconds = (self.network.now_ms() - since_ms) / 1000;
                format!("down\r\nmaster_link_down_since_seconds:{seconds}")
            });
            let _ = write!(
                info,
                "role:slave\r\nmaster_host:{host}\r\nmaster_port:6379\r\nslave_priority:{priority}\r\n\
                 slave_repl_offset:{offset}\r\nmaster_link_status:{status}\r\n"
            );
        } else {
            info += "role:master\r\n";
        }
        for (replica, server) in self.servers.iter().enumerate() {
            if server.source == Some(node) && server.unlinked_since_ms.is_none() {
                let _ = write!(info, "slave{replica}:ip={},port=6379\r\n", self.host_of(replica));
            }
        }
        info
    }
}
