//! The sentinel state machine: its inputs, its output actions and the state that is common to all
//! monitored primaries.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use bitflags::bitflags;
use fastrand::Rng;
use log::{Level, debug};
use slab::Slab;

use super::group::{Group, Member};
use super::hello::Hello;
use super::link::{ConnectionId, Expected, InstanceLink, Purpose};
use super::names::Names;
use super::settings::{Options, Timing};
use super::{Ms, Word};
use crate::resp::{NoValue, Value};

/// The range of the random interval between ticks. The randomness makes it unlikely that two
/// sentinels start an election at the same moment.
const TICK: std::ops::RangeInclusive<Ms> = 50..=100;
const NAME_SWEEP_PERIOD: Ms = 60_000;

#[derive(Debug)]
pub enum Action {
    Dial(ConnectionId, SocketAddr),
    Send(ConnectionId, Vec<u8>),
    Close(ConnectionId),
    Resolve(Rc<str>),
    Publish(Event),
    /// Run a user script. The first element is its path and the rest are its arguments.
    RunScript(Vec<Vec<u8>>),
    /// Exit the process, because one of the [`CrashPoints`] has been reached.
    Crash,
}

/// A Sentinel event such as `+sdown`. It is logged, and published on the channel called `name`.
#[derive(Debug)]
pub struct Event {
    pub level: Level,
    pub name: &'static str,
    pub payload: Vec<u8>,
}

bitflags! {
    /// The failover steps at which `SENTINEL SIMULATE-FAILURE` makes the process exit.
    #[derive(Clone, Copy)]
    pub struct CrashPoints: u8 {
        const AFTER_ELECTION = 1;
        const AFTER_PROMOTION = 2;
    }
}

pub struct Sentinel {
    pub(super) shared: SharedState,
    pub(super) groups: BTreeMap<Word, Group>,
    /// Hello messages that are waiting for the first DNS lookup of a host name that they contain.
    pub(super) hellos_awaiting_dns: VecDeque<Hello>,
    names_swept_at: Ms,
}

/// This sentinel's own state, which is common to all the primaries that it monitors.
pub(super) struct SharedState {
    pub id: Word,
    pub current_epoch: u64,
    pub options: Options,
    pub timing: Timing,
    /// The port that this sentinel listens on. Hello messages carry it unless `announce-port` is
    /// set.
    pub port: u16,
    /// This sentinel's `requirepass`. Without `sentinel-pass`, it is also used to authenticate to
    /// other sentinels.
    pub own_password: Option<Word>,
    pub crash_points: CrashPoints,
    /// The time of the input being handled, as last passed to `handle_time`.
    pub now: Ms,
    pub tilted_at: Option<Ms>,
    /// A change counter, incremented at every change that must be saved in the config file. The
    /// file is up to date when `saved_revision` has caught up with it.
    pub revision: u64,
    pub saved_revision: u64,
    pub links: Slab<InstanceLink>,
    pub connections_made: u64,
    pub names: Names,
    pub rng: Rng,
    pub actions: VecDeque<Action>,
}

impl Sentinel {
    /// Creates a sentinel with a random ID that monitors nothing. Its clock starts at zero.
    pub fn new(port: u16, own_password: Option<Word>, mut rng: Rng) -> Self {
        let shared = SharedState {
            id: (0..40).map(|_| rng.digit(16) as u8).collect(),
            current_epoch: 0,
            options: Options::default(),
            timing: Timing::default(),
            port,
            own_password,
            crash_points: CrashPoints::empty(),
            now: 0,
            tilted_at: None,
            revision: 1,
            saved_revision: 0,
            links: Slab::new(),
            connections_made: 0,
            names: Names::default(),
            rng,
            actions: VecDeque::new(),
        };
        Self {
            shared,
            groups: BTreeMap::new(),
            hellos_awaiting_dns: VecDeque::new(),
            names_swept_at: 0,
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.shared.actions.pop_front()
    }

    /// If the config file is out of date, returns the current value of the change counter
    /// `revision`. The caller should then save [`directives`](Self::directives), and pass the value
    /// to [`handle_saved`](Self::handle_saved).
    pub fn unsaved_revision(&self) -> Option<u64> {
        (self.shared.revision > self.shared.saved_revision).then_some(self.shared.revision)
    }

    /// Sets the current time, and must precede every input. If the clock went backwards or jumped
    /// ahead, the timers cannot be trusted, so the sentinel enters TILT mode: for a while it keeps
    /// monitoring, but marks nothing as down and takes no action.
    pub fn handle_time(&mut self, now: Ms) {
        let shared = &mut self.shared;
        let gap = now - std::mem::replace(&mut shared.now, now);
        if gap < 0 || gap > shared.timing.tilt_trigger {
            shared.tilted_at = Some(now);
            shared.warn("+tilt", "#tilt mode entered");
        }
    }

    /// Does the periodic work, and returns the time at which the next tick is due.
    pub fn handle_tick(&mut self, now: Ms) -> Ms {
        self.handle_time(now);
        let shared = &mut self.shared;
        if shared.tilted_at.take_if(|since| now - *since >= shared.timing.tilt_period).is_some() {
            shared.warn("-tilt", "#tilt mode exited");
        }
        for group in self.groups.values_mut() {
            group.watch(shared);
            group.advance(shared);
        }
        if now - self.names_swept_at > NAME_SWEEP_PERIOD {
            self.names_swept_at = now;
            let instances = (self.groups.values())
                .flat_map(|group| group.members().map(|member| group.instance(member)));
            shared.sweep_names(instances.map(|instance| &instance.address.host));
        }
        now + shared.rng.i64(TICK)
    }

    pub fn handle_connected(&mut self, id: ConnectionId, local_ip: IpAddr, now: Ms) {
        self.handle_time(now);
        if let Some(connection) = self.shared.connection(id) {
            connection.local_ip = Some(local_ip);
        }
    }

    /// Handles a connection that was lost or could not be established.
    pub fn handle_closed(&mut self, id: ConnectionId, now: Ms) {
        self.handle_time(now);
        if self.shared.connection(id).is_some() {
            self.shared.hang_up(id.link, id.purpose);
        }
    }

    pub fn handle_input(&mut self, id: ConnectionId, bytes: &[u8], now: Ms) {
        self.handle_time(now);
        let Some(connection) = self.shared.connection(id) else { return };
        connection.heard_at = now;
        let mut input = std::mem::take(&mut connection.input);
        input.extend_from_slice(bytes);
        let mut consumed = 0;
        // Look up the connection again for each reply, because handling a reply can close it.
        while let Some(connection) = self.shared.connection(id)
            && consumed < input.len()
        {
            match Value::parse(&input[consumed..]) {
                Ok((reply, len)) => {
                    consumed += len;
                    let expected = connection.pending.pop_front();
                    self.handle_reply(id, expected, reply);
                }
                Err(NoValue::Incomplete) => {
                    input.drain(..consumed);
                    connection.input = input;
                    return;
                }
                Err(NoValue::Malformed) => {
                    debug!("Protocol error in a reply from {}", connection.remote_ip);
                    self.shared.hang_up(id.link, id.purpose);
                }
            }
        }
    }

    fn handle_reply(&mut self, id: ConnectionId, expected: Option<Expected>, reply: Value) {
        let shared = &mut self.shared;
        match (expected, reply) {
            (Some(Expected::Pong(group)), reply) => {
                shared.note_pong(id.link, &reply);
                if let Some((group, member)) = find(&mut self.groups, &group, id) {
                    group.handle_pong(shared, member, &reply);
                }
            }
            (Some(Expected::Info(group)), Value::Bulk(info)) => {
                if let Some((group, member)) = find(&mut self.groups, &group, id) {
                    group.handle_info(shared, member, info);
                    group.advance(shared);
                }
            }
            (Some(Expected::IsMasterDown(group, primary)), Value::Array(fields)) => {
                if let Some((group, Member::Peer(index))) = find(&mut self.groups, &group, id)
                    && group.primary.instance.link == primary
                {
                    group.handle_is_master_down_reply(shared, index, &fields);
                    group.advance(shared);
                }
            }
            (Some(Expected::Handover(group, epoch)), reply) => {
                if let Some((group, Member::Primary)) = find(&mut self.groups, &group, id) {
                    group.handle_handover_reply(shared, epoch, &reply);
                }
            }
            (None, Value::Array(message)) if id.purpose == Purpose::Hellos => {
                if let [Value::Bulk(b"message"), _, Value::Bulk(hello)] = message[..] {
                    self.handle_hello(hello);
                }
            }
            (Some(Expected::Subscription), Value::Error(_)) | (None, _) => {
                shared.hang_up(id.link, id.purpose);
            }
            (Some(_), _) => {}
        }
    }

    /// Handles the result of a DNS lookup. `ips` is empty if the lookup failed.
    pub fn handle_resolved(&mut self, name: &str, ips: &[IpAddr], now: Ms) {
        self.handle_time(now);
        self.shared.names.record(name, ips);
        for hello in std::mem::take(&mut self.hellos_awaiting_dns) {
            self.learn_from(hello);
        }
    }

    /// Records that the config file now holds every change up to number `revision`, and continues
    /// any election that was waiting for a vote to be saved.
    pub fn handle_saved(&mut self, revision: u64, now: Ms) {
        self.handle_time(now);
        self.note_saved(revision);
        for group in self.groups.values_mut() {
            group.advance(&mut self.shared);
        }
    }

    /// Like [`handle_saved`](Self::handle_saved), but does not continue any election. Used when the
    /// config file is saved at start-up and shutdown.
    pub fn note_saved(&mut self, revision: u64) {
        self.shared.saved_revision = revision;
    }
}

/// Finds the monitored primary's `Group`, and the instance in it, that a reply belongs to. Returns
/// `None` if either was removed after the command was sent.
fn find<'a>(
    groups: &'a mut BTreeMap<Word, Group>,
    name: &Word,
    connection: ConnectionId,
) -> Option<(&'a mut Group, Member)> {
    let group = groups.get_mut(name)?;
    let member = group.member_on(connection.link)?;
    Some((group, member))
}

impl SharedState {
    pub fn note_change(&mut self) {
        self.revision += 1;
    }

    /// If `SENTINEL SIMULATE-FAILURE` has enabled `point`, queues [`Action::Crash`] and returns
    /// `true`.
    pub fn crashes_at(&mut self, point: CrashPoints) -> bool {
        let crashes = self.crash_points.contains(point);
        self.actions.extend(crashes.then_some(Action::Crash));
        crashes
    }

    fn warn(&mut self, name: &'static str, payload: &str) {
        let event = Event { level: Level::Warn, name, payload: payload.into() };
        self.actions.push_back(Action::Publish(event));
    }
}
