//! The state machine for a replica's link to its primary. The `handle_*` methods take an event and
//! the time, and [`PrimaryLink::next_action`] returns the I/O to perform.
//!
//! External tools wait for the exact text of several log lines here, so do not reword them.

use std::collections::VecDeque;
use std::fmt::Display;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::payload::Payload;
use super::stream::{Position, ReplicationStream, is_id};
use crate::config::Config;
use crate::net::Address;
use crate::resp::write_command;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// The delays before each new attempt, while full syncs keep failing or the replica keeps diverging.
/// A full sync makes the primary fork and send all its data, so it must not be repeated every
/// second.
const FULL_SYNC_DELAYS_S: [u64; 6] = [1, 2, 8, 30, 120, 300];
/// After the link has been up for this long, `FULL_SYNC_DELAYS_S` starts again from its first delay.
const STABLE_AFTER: Duration = Duration::from_secs(600);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_LINE_LEN: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Dial,
    Send(Vec<u8>),
    /// Close the connection, and abort any unfinished snapshot load.
    HangUp,
    /// Start loading a snapshot taken at this position. The position is `None` after `SYNC`, which
    /// is used with a primary that does not support `PSYNC`.
    StartLoad(Option<Position>),
    Load(Vec<u8>),
    /// The whole snapshot has arrived. Leave further input unread, and call
    /// [`PrimaryLink::handle_loaded`] when the load has finished.
    EndLoad,
    /// The primary accepted a partial resync. Holds the replication ID from `+CONTINUE`, if any,
    /// which may differ from the current ID.
    Resume(Option<String>),
    /// The sync is complete. Treat all further input as the replication stream.
    Stream,
    /// Send `REPLCONF ACK` with the current offset.
    Acknowledge,
}

/// A handshake command that has been sent and is waiting for its reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Asked {
    Ping,
    Auth,
    /// `REPLCONF` with this option name.
    Option(&'static str),
    Psync,
}

enum State {
    Waiting { until: Instant },
    Connecting,
    Handshake(VecDeque<Asked>),
    AwaitingSnapshot(Option<Position>),
    Receiving(Payload),
    Loading { payload: Payload, is_connected: bool },
    Streaming,
}

pub struct PrimaryLink {
    pub primary: Address,
    state: State,
    /// Whether to send `PSYNC ... FAILOVER`, which asks the other server to promote itself first.
    /// Cleared when that server accepts the `PSYNC`.
    pub requests_failover: bool,
    /// This server's ID in its cluster, by which the primary can name it as its successor.
    pub node_id: Option<String>,
    /// Whether to ask the primary for the last ids of its histories, which a partial resync does not bring.
    pub lacks_history_ids: bool,
    pub last_heard: Instant,
    last_heartbeat: Instant,
    /// When the link last went down. `None` if it has never gone down after being up.
    pub down_since: Option<Instant>,
    /// Whether the primary supports `PSYNC`, and so expects regular `REPLCONF ACK`s.
    acknowledges: bool,
    actions: VecDeque<Action>,
    /// Why the last attempt to connect or to sync failed. It is cleared when the link comes up.
    pub last_error: Option<String>,
    up_since: Instant,
    /// How many times in a row the primary's data or commands could not be applied.
    data_failures: usize,
}

impl PrimaryLink {
    /// Creates a disconnected link, which starts connecting at the first tick.
    pub fn new(primary: Address, now: Instant) -> Self {
        Self {
            primary,
            state: State::Waiting { until: now },
            requests_failover: false,
            node_id: None,
            lacks_history_ids: false,
            last_heard: now,
            last_heartbeat: now,
            down_since: None,
            acknowledges: true,
            actions: VecDeque::new(),
            last_error: None,
            up_since: now,
            data_failures: 0,
        }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Streaming)
    }

    pub fn is_syncing(&self) -> bool {
        matches!(self.state, State::AwaitingSnapshot(_)) || self.payload().is_some()
    }

    pub fn has_received_snapshot(&self) -> bool {
        matches!(self.state, State::Loading { .. })
    }

    /// Returns the snapshot bytes received so far, and the total length if the primary declared it.
    pub fn progress(&self) -> (u64, Option<u64>) {
        self.payload().map_or((0, None), |payload| (payload.received, payload.declared_len()))
    }

    fn payload(&self) -> Option<&Payload> {
        match &self.state {
            State::Receiving(payload) | State::Loading { payload, .. } => Some(payload),
            _ => None,
        }
    }

    /// The link's state as the `ROLE` command reports it.
    pub fn state_name(&self) -> &'static str {
        match self.state {
            State::Waiting { .. } => "connect",
            State::Connecting => "connecting",
            State::Handshake(_) => "handshake",
            State::AwaitingSnapshot(_) | State::Receiving(_) | State::Loading { .. } => "sync",
            State::Streaming => "connected",
        }
    }

    pub fn handle_tick(&mut self, config: &Config, now: Instant) {
        let is_silent = now - self.last_heard > Duration::from_secs(config.repl_timeout.into());
        let is_heartbeat_due = now - self.last_heartbeat >= HEARTBEAT_INTERVAL;
        if is_heartbeat_due {
            self.last_heartbeat = now;
        }
        match self.state {
            State::Waiting { until } if now >= until => self.dial("Connecting", now),
            State::Connecting | State::Handshake(_) if is_silent => {
                self.fail("Timeout connecting to the MASTER...", now);
            }
            State::AwaitingSnapshot(_) | State::Receiving(_) if is_silent => self.fail(
                "Timeout receiving bulk data from MASTER... If it persists, raise 'repl-timeout'.",
                now,
            ),
            State::Streaming if is_silent => {
                warn!("MASTER timeout: no data nor PING received...");
                self.handle_closed("timeout", now);
            }
            State::Streaming if is_heartbeat_due => self.acknowledge(),
            // The primary may already consider this replica online, so send newlines during the
            // load to keep the primary from timing it out.
            State::Loading { is_connected: true, .. } if is_heartbeat_due => {
                self.actions.push_back(Action::Send(b"\n".into()));
            }
            _ => {}
        }
    }

    pub fn acknowledge(&mut self) {
        if self.is_up() && self.acknowledges && self.actions.back() != Some(&Action::Acknowledge) {
            self.actions.push_back(Action::Acknowledge);
        }
    }

    fn dial(&mut self, verb: &str, now: Instant) {
        info!("{verb} to MASTER {}:{}", self.primary.host, self.primary.port);
        info!("MASTER <-> REPLICA sync started");
        (self.state, self.last_heard) = (State::Connecting, now);
        self.actions.push_back(Action::Dial);
    }

    /// Logs `problem`, abandons this connection attempt and schedules a retry. Actions that are
    /// still queued are discarded.
    pub fn fail(&mut self, problem: impl Display, now: Instant) {
        self.retry_after(RETRY_DELAY, problem, now);
    }

    /// Like [`fail`](Self::fail), for when the primary's snapshot or one of its commands could not be
    /// applied. The next attempt is a full sync that may well fail in the same way, so the delay
    /// grows with each such failure.
    pub fn fail_on_data(&mut self, problem: impl Display, now: Instant) {
        if self.is_up() {
            self.note_down(now);
        }
        let delay_s = FULL_SYNC_DELAYS_S[self.data_failures.min(FULL_SYNC_DELAYS_S.len() - 1)];
        self.data_failures += 1;
        self.retry_after(Duration::from_secs(delay_s), problem, now);
        info!("The next sync with the master is in {delay_s} s.");
    }

    fn note_down(&mut self, now: Instant) {
        self.down_since = Some(now);
        if now - self.up_since >= STABLE_AFTER {
            self.data_failures = 0;
        }
    }

    fn retry_after(&mut self, delay: Duration, problem: impl Display, now: Instant) {
        warn!("{problem}");
        self.last_error = Some(problem.to_string());
        self.state = State::Waiting { until: now + delay };
        self.actions = [Action::HangUp].into();
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    pub fn handle_connected(&mut self, now: Instant) {
        (self.state, self.last_heard) = (State::Handshake(VecDeque::new()), now);
        self.ask(Asked::Ping, &[b"PING"]);
    }

    pub fn handle_closed(&mut self, cause: impl Display, now: Instant) {
        match &mut self.state {
            State::Waiting { .. } => {}
            State::Connecting | State::Handshake(_) => {
                self.fail(format_args!("Error condition on socket for SYNC: {cause}"), now);
            }
            State::AwaitingSnapshot(_) | State::Receiving(_) => {
                let problem = format!("I/O error trying to sync with MASTER: {cause}");
                self.fail(format_args!("{problem}. The previous data stays."), now);
            }
            State::Loading { is_connected, .. } => *is_connected = false,
            State::Streaming => {
                info!("Connection with master lost.");
                self.note_down(now);
                self.actions.retain(|action| *action != Action::Acknowledge);
                self.actions.push_back(Action::HangUp);
                self.dial("Reconnecting", now);
            }
        }
    }

    /// Call this when the snapshot has been loaded and has replaced the old data.
    pub fn handle_loaded(&mut self, now: Instant) {
        let State::Loading { is_connected, ref payload } = self.state else { return };
        let ended_in_mark = payload.declared_len().is_none();
        info!("MASTER <-> REPLICA sync: Finished with success");
        if is_connected {
            self.stream(now);
            // After a snapshot with an EOF mark, the primary starts the replication stream only on
            // an ACK. Send one even after `SYNC`, which otherwise uses no ACKs.
            if ended_in_mark && !self.acknowledges {
                self.actions.push_back(Action::Acknowledge);
            }
        } else {
            self.state = State::Streaming;
            self.handle_closed("", now);
        }
    }

    fn stream(&mut self, now: Instant) {
        (self.state, self.last_heard) = (State::Streaming, now);
        (self.up_since, self.last_error) = (now, None);
        self.actions.push_back(Action::Stream);
        self.acknowledge();
    }

    /// Consumes handshake replies and snapshot bytes from the front of `input`. Bytes of the
    /// replication stream are left in `input`.
    pub fn handle_input(
        &mut self,
        input: &mut Vec<u8>,
        stream: &ReplicationStream,
        config: &Config,
        now: Instant,
    ) {
        self.last_heard = now;
        let mut used = 0;
        while matches!(self.state, State::Handshake(_) | State::AwaitingSnapshot(_)) {
            let rest = &input[used..];
            let Some(len) = memchr::memchr(b'\n', &rest[..rest.len().min(MAX_LINE_LEN)]) else {
                if rest.len() >= MAX_LINE_LEN {
                    self.fail("Bad protocol from MASTER: a line is longer than 4 KB", now);
                }
                break;
            };
            used += len + 1;
            // Skip blank lines, which the primary sends as keepalives while it prepares the
            // snapshot.
            let line = String::from_utf8_lossy(rest[..len].trim_ascii_end());
            if !line.is_empty()
                && let Err(problem) = self.take_line(&line, stream, config, now)
            {
                self.fail(problem, now);
            }
        }
        input.drain(..used);
        self.state = match std::mem::replace(&mut self.state, State::Connecting) {
            State::Receiving(payload) => self.receive(payload, input),
            state => state,
        };
    }

    fn receive(&mut self, mut payload: Payload, input: &mut Vec<u8>) -> State {
        let (piece, is_last) = payload.take(input);
        self.actions.extend((!piece.is_empty()).then_some(Action::Load(piece)));
        if !is_last {
            return State::Receiving(payload);
        }
        self.actions.push_back(Action::EndLoad);
        State::Loading { payload, is_connected: true }
    }

    fn take_line(
        &mut self,
        line: &str,
        stream: &ReplicationStream,
        config: &Config,
        now: Instant,
    ) -> Result<(), String> {
        let (asked, is_last) = match &mut self.state {
            State::Handshake(asked) => (asked.pop_front(), asked.is_empty()),
            State::AwaitingSnapshot(position) => {
                let position = position.take();
                return self.start_load(line, position);
            }
            _ => (None, false),
        };
        let is_error = line.starts_with('-');
        match asked {
            Some(Asked::Ping) => {
                let wants_password = ["-NOAUTH", "-NOPERM", "-ERR operation not permitted"];
                if !line.starts_with('+') && !wants_password.iter().any(|one| line.starts_with(one))
                {
                    return Err(format!("Error reply to PING from master: '{line}'"));
                }
                info!("Master replied to PING, replication can continue...");
                self.introduce(config);
            }
            Some(Asked::Auth) if is_error => {
                return Err(format!("Unable to AUTH to MASTER: {line}"));
            }
            Some(Asked::Option(name)) => {
                if is_error {
                    info!("(Non critical) Master does not understand REPLCONF {name}: {line}");
                }
                if is_last {
                    self.ask_to_sync(stream);
                }
            }
            Some(Asked::Psync) => return self.take_sync_answer(line, stream, now),
            Some(Asked::Auth) | None => {}
        }
        Ok(())
    }

    fn ask(&mut self, asked: Asked, command: &[&[u8]]) {
        if let State::Handshake(awaited) = &mut self.state {
            awaited.push_back(asked);
        }
        let mut bytes = Vec::new();
        write_command(&mut bytes, command);
        self.actions.push_back(Action::Send(bytes));
    }

    fn introduce(&mut self, config: &Config) {
        if let Some(password) = config.masterauth.as_ref().or(config.primaryauth.as_ref()) {
            match [&config.masteruser, &config.primaryuser]
                .into_iter()
                .find(|user| !user.is_empty())
            {
                Some(user) => self.ask(Asked::Auth, &[b"AUTH", user, password]),
                None => self.ask(Asked::Auth, &[b"AUTH", password]),
            }
        }
        let port = match config.replica_announce_port {
            0 if config.tls_replication && config.tls_port != 0 => config.tls_port,
            0 => config.port,
            announced => announced,
        };
        let (node_id, lacks_history_ids) = (self.node_id.clone(), self.lacks_history_ids);
        let mut set = |name: &'static str, rest: &[&[u8]]| {
            self.ask(Asked::Option(name), &[&[b"REPLCONF", name.as_bytes()], rest].concat());
        };
        set("listening-port", &[port.to_string().as_bytes()]);
        if !config.replica_announce_ip.is_empty() {
            set("ip-address", &[&config.replica_announce_ip]);
        }
        set("capa", &[b"eof", b"capa", b"psync2", b"capa", b"any-rdb-dialect"]);
        if lacks_history_ids {
            set("capa", &[b"wants-history-ids"]);
        }
        // Valkey sends hash field expiry only to a replica that announces Valkey 9 or later.
        set("version", &[b"9.1.0"]);
        if let Some(node_id) = node_id {
            set("set-cluster-node-id", &[node_id.as_bytes()]);
        }
    }

    fn ask_to_sync(&mut self, stream: &ReplicationStream) {
        let (id, offset) = if stream.can_try_partial_resync {
            let Position { id, offset } = &stream.current;
            info!("Trying a partial resynchronization (request {id}:{}).", offset + 1);
            (id.as_str(), (offset + 1).to_string())
        } else {
            info!("Partial resynchronization not possible (no cached master)");
            ("?", "-1".into())
        };
        let (id, offset) = (id.as_bytes(), offset.as_bytes());
        if self.requests_failover {
            self.ask(Asked::Psync, &[b"PSYNC", id, offset, b"FAILOVER"]);
        } else {
            self.ask(Asked::Psync, &[b"PSYNC", id, offset]);
        }
    }

    fn take_sync_answer(
        &mut self,
        line: &str,
        stream: &ReplicationStream,
        now: Instant,
    ) -> Result<(), String> {
        let mut words = line.split(' ');
        let (verdict, id) = (words.next(), words.next().filter(|id| is_id(id.as_bytes())));
        self.acknowledges = true;
        match verdict {
            Some("+CONTINUE") if stream.can_try_partial_resync => {
                info!("Successful partial resynchronization with master.");
                info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
                self.actions.push_back(Action::Resume(id.map(String::from)));
                self.stream(now);
            }
            Some("+FULLRESYNC") => {
                let offset = words.next().and_then(|offset| offset.parse().ok());
                let (id, offset) = id
                    .zip(offset.filter(|&offset| offset < 1 << 62))
                    .ok_or("Master replied with wrong +FULLRESYNC syntax.")?;
                info!("Full resync from master: {id}:{offset}");
                self.state = State::AwaitingSnapshot(Some(Position { id: id.into(), offset }));
            }
            _ if self.requests_failover => {
                return Err(format!("The failover's target answered {line}"));
            }
            Some("-ERR" | "-NOPERM") => {
                info!("Master does not support PSYNC (reply: {line}). Retrying with SYNC...");
                (self.state, self.acknowledges) = (State::AwaitingSnapshot(None), false);
                self.actions.push_back(Action::Send(b"SYNC\r\n".into()));
            }
            Some("-NOMASTERLINK" | "-LOADING") => {
                return Err(format!("Master is currently unable to PSYNC: {line}"));
            }
            _ => return Err(format!("Unexpected reply to PSYNC from master: {line}")),
        }
        self.requests_failover = false;
        Ok(())
    }

    fn start_load(&mut self, line: &str, position: Option<Position>) -> Result<(), String> {
        if let Some(error) = line.strip_prefix('-') {
            return Err(format!("MASTER aborted replication with an error: {error}"));
        }
        let payload = Payload::announced_by(line.as_bytes())
            .ok_or_else(|| format!("Bad protocol from MASTER: '{line}' starts no snapshot"))?;
        match payload.declared_len() {
            Some(len) => info!("MASTER <-> REPLICA sync: receiving {len} bytes from master"),
            None => info!("MASTER <-> REPLICA sync: receiving streamed RDB from master with EOF"),
        }
        self.state = State::Receiving(payload);
        self.actions.push_back(Action::StartLoad(position));
        Ok(())
    }
}
