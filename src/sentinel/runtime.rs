//! Connects the sentinel's state machine to sockets, DNS and user scripts.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use log::{log, trace, warn};

use super::saving::Saving;
use super::scripts::Scripts;
use super::{Action, ConnectionId, Event, Ms, Sentinel};
use crate::acl::Users;
use crate::config::Config;
use crate::net::{Address, LinkEvent, LinkId, Links, Owner, Resolver};

/// Redis exits with this code for `SENTINEL SIMULATE-FAILURE`, and test scripts look for it.
const SIMULATED_CRASH_EXIT_CODE: i32 = 99;

pub struct SentinelRuntime {
    pub machine: Sentinel,
    pub scripts: Scripts,
    pub saving: Saving,
    resolver: Resolver,
    links: HashMap<ConnectionId, LinkId>,
    connections: HashMap<LinkId, ConnectionId>,
    /// The state machine's time is counted from this instant.
    started: Instant,
    next_tick: Ms,
}

impl SentinelRuntime {
    pub fn new(machine: Sentinel, links: &Links, now: Instant) -> Self {
        Self {
            machine,
            scripts: Scripts::default(),
            saving: Saving::default(),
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

    /// Converts an instant to the state machine's time.
    pub fn time(&self, now: Instant) -> Ms {
        (now - self.started).as_millis() as Ms
    }

    /// Feeds the state machine what has happened on its connections.
    pub fn receive(&mut self, links: &mut Links, now: Ms) {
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

    /// Feeds the state machine the results of DNS lookups. Returns whether there were any.
    pub fn collect_lookups(&mut self, now: Ms) -> bool {
        let mut has_answers = false;
        while let Some((name, ips)) = self.resolver.next_answer() {
            self.machine.handle_resolved(&name, &ips.unwrap_or_default(), now);
            has_answers = true;
        }
        has_answers
    }

    /// Runs the state machine's periodic work if it is due, and carries out the machine's actions.
    /// Returns the Sentinel events, such as `+sdown`, which are already logged but which the caller
    /// must publish.
    #[must_use]
    pub fn run(
        &mut self,
        links: &mut Links,
        config: &Config,
        users: &Users,
        now: Ms,
    ) -> Vec<Event> {
        let mut events = Vec::new();
        if now >= self.next_tick {
            self.next_tick = self.machine.handle_tick(now);
            events.extend(self.scripts.run(self.machine.timing(), now).into_iter().map(logged));
        }
        while let Some(action) = self.machine.poll_action() {
            match action {
                Action::Dial(connection, target) => {
                    let address = Address { host: target.ip().to_string(), port: target.port() };
                    let link = links.dial(Owner::Sentinel, &address, config.tls_replication);
                    self.links.insert(connection, link);
                    self.connections.insert(link, connection);
                }
                Action::Send(connection, bytes) => {
                    if let Some(&link) = self.links.get(&connection) {
                        links.send(link, bytes);
                    }
                }
                Action::Close(connection) => {
                    if let Some(link) = self.links.remove(&connection) {
                        self.connections.remove(&link);
                        links.close(link);
                    }
                }
                Action::Resolve(name) => self.resolver.look_up(&name),
                Action::Publish(event) => events.push(logged(event)),
                Action::RunScript(command) => self.scripts.schedule(command, now),
                Action::Crash => {
                    self.finish_saving(config, users);
                    warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                    std::process::exit(SIMULATED_CRASH_EXIT_CODE);
                }
            }
        }
        events
    }
}

fn logged(event: Event) -> Event {
    log!(event.level, "{} {}", event.name, String::from_utf8_lossy(&event.payload));
    event
}
