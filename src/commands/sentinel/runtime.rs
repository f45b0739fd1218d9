//! The sentinel's share of each turn of the loop: inputs to the state machine, and its actions.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use log::{log, trace, warn};

use super::saving::{Awaited, Saving};
use crate::client::ClientHandle;
use crate::commands::Context;
use crate::net::{Address, LinkEvent, LinkId, Links, Owner, Resolver};
use crate::resp::Reply;
use crate::sentinel::{Action, ConnectionId, Event, Ms, Scripts, Sentinel};

/// That of Redis, which scripts that test a deployment look for.
const SIMULATED_CRASH_EXIT_CODE: i32 = 99;

pub struct SentinelRuntime {
    pub machine: Sentinel,
    pub scripts: Scripts,
    pub(super) saving: Saving,
    /// The clients that are blocked in a command.
    pub(super) waiters: Vec<(ClientHandle, Awaited)>,
    resolver: Resolver,
    links: HashMap<ConnectionId, LinkId>,
    connections: HashMap<LinkId, ConnectionId>,
    /// The machine's time zero.
    started: Instant,
    next_tick: Ms,
}

impl SentinelRuntime {
    pub fn new(machine: Sentinel, links: &Links, now: Instant) -> Self {
        Self {
            machine,
            scripts: Scripts::default(),
            saving: Saving::default(),
            waiters: Vec::new(),
            resolver: links.new_resolver(),
            links: HashMap::new(),
            connections: HashMap::new(),
            started: now,
            next_tick: 0,
        }
    }

    pub fn next_tick(&self) -> Instant {
        self.started + Duration::from_millis(self.next_tick as u64)
    }

    pub(super) fn time(&self, now: Instant) -> Ms {
        (now - self.started).as_millis() as Ms
    }

    fn take_link_events(&mut self, links: &mut Links, now: Ms) {
        while let Some((link, event)) = links.next_event(Owner::Sentinel) {
            let Some(&connection) = self.connections.get(&link) else { continue };
            match event {
                LinkEvent::Connected => {
                    if let Some(ip) = links.connection(link).and_then(|socket| socket.local_ip()) {
                        self.machine.handle_connected(connection, ip, now);
                    }
                }
                LinkEvent::Input => {
                    let input = links.input(link).map(std::mem::take).unwrap_or_default();
                    self.machine.handle_input(connection, &input, now);
                }
                LinkEvent::Closed(error) => {
                    trace!("Lost a connection to a watched instance: {error}");
                    self.machine.handle_closed(connection, now);
                }
            }
        }
    }

    /// Returns whether any lookup has ended.
    fn take_answers(&mut self, now: Ms) -> bool {
        let mut has_answers = false;
        while let Some((name, ips)) = self.resolver.next_answer() {
            self.machine.handle_resolved(&name, &ips.unwrap_or_default(), now);
            has_answers = true;
        }
        has_answers
    }
}

impl Context {
    /// # Panics
    ///
    /// Outside Sentinel mode, whose command table alone has the handlers that call it.
    pub(super) fn sentinel_runtime(&mut self) -> &mut SentinelRuntime {
        self.sentinel.as_mut().expect("this is a sentinel")
    }

    /// For a handler: the machine, which has been told the time, and the reply.
    pub(super) fn sentinel(&mut self) -> (&mut Sentinel, &mut Reply) {
        let runtime = self.sentinel.as_mut().expect("this is a sentinel");
        runtime.machine.handle_time(runtime.time(self.clock.now()));
        (&mut runtime.machine, &mut self.reply)
    }

    #[inline]
    pub fn run_sentinel(&mut self) {
        let Some(runtime) = &mut self.sentinel else { return };
        let now = runtime.time(self.clock.tick());
        runtime.take_link_events(&mut self.links, now);
        if runtime.take_answers(now) {
            self.resume_waiters(|awaited| awaited == Awaited::Lookup, None);
        }
        self.collect_save(now);
        let runtime = self.sentinel_runtime();
        if now >= runtime.next_tick {
            runtime.next_tick = runtime.machine.handle_tick(now);
            for event in runtime.scripts.run(runtime.machine.timing(), now) {
                self.publish_event(event);
            }
        }
        while let Some(action) = self.sentinel_runtime().machine.poll_action() {
            self.perform(action, now);
        }
        self.start_save(now);
    }

    fn perform(&mut self, action: Action, now: Ms) {
        let Some(runtime) = &mut self.sentinel else { return };
        match action {
            Action::Dial(connection, target) => {
                let address = Address { host: target.ip().to_string(), port: target.port() };
                let link = self.links.dial(Owner::Sentinel, &address, self.config.tls_replication);
                runtime.links.insert(connection, link);
                runtime.connections.insert(link, connection);
            }
            Action::Send(connection, bytes) => {
                if let Some(&link) = runtime.links.get(&connection) {
                    self.links.send(link, bytes);
                }
            }
            Action::Close(connection) => {
                if let Some(link) = runtime.links.remove(&connection) {
                    runtime.connections.remove(&link);
                    self.links.close(link);
                }
            }
            Action::Resolve(name) => runtime.resolver.look_up(&name),
            Action::Publish(event) => self.publish_event(event),
            Action::RunScript(command) => runtime.scripts.schedule(command, now),
            Action::Crash => {
                self.finish_saving_sentinel();
                warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                std::process::exit(SIMULATED_CRASH_EXIT_CODE);
            }
        }
    }

    fn publish_event(&mut self, Event { level, name, payload }: Event) {
        log!(level, "{name} {}", String::from_utf8_lossy(&payload));
        self.pubsub.publish(&mut self.clients, name.as_bytes(), &payload);
    }
}
