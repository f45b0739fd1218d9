//! The periodic work, `hz` times a second.

use std::time::{Duration, Instant};

use log::debug;

use crate::client::{ClientId, ClientToken, ClientType};
use crate::commands::Context;
use crate::os::allocator::Janitor;

const MIN_CLIENTS_PER_TICK: usize = 5;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The share of a tick's period that expiry may use, at the lowest `active-expire-effort`.
const EXPIRY_PERCENT: u32 = 25;
/// Expiry spends that budget in slices, with a turn for the clients between them.
const EXPIRY_SLICE: Duration = Duration::from_micros(500);

pub struct Cron {
    due: Instant,
    /// The last client that was visited. The next tick goes on after it.
    cursor: ClientId,
    /// What expiry may still spend before the next tick. Zero once it has caught up.
    expiry_budget: Duration,
    janitor: Janitor,
}

impl Cron {
    pub fn new(now: Instant) -> Self {
        Self { due: now, cursor: 0, expiry_budget: Duration::ZERO, janitor: Janitor::default() }
    }

    /// How long the loop may sleep.
    pub fn idle_time(&self, now: Instant) -> Duration {
        if self.expiry_budget.is_zero() { self.due - now } else { Duration::ZERO }
    }

    /// Returns whether there was a tick.
    pub fn run(&mut self, cx: &mut Context) -> bool {
        let is_due = cx.clock.now() >= self.due;
        if is_due {
            let started = cx.clock.tick();
            self.tick(cx);
            cx.stats.cron_time += cx.clock.tick() - started;
        }
        if !self.expiry_budget.is_zero() {
            self.expire_keys(cx);
        }
        is_due
    }

    fn tick(&mut self, cx: &mut Context) {
        let (now, hz) = (cx.clock.now(), cx.hz());
        let period = Duration::from_secs(1) / hz;
        self.due = now + period;
        if cx.instance.is_cron_paused {
            return;
        }
        self.expiry_budget =
            period * (EXPIRY_PERCENT + 2 * (cx.config.active_expire_effort - 1)) / 100;
        cx.memory.has_unevictable_excess = false;
        self.visit_clients(cx, hz);
        cx.pubsub.cron(now);
        cx.migrate_targets.close_idle(now);
        cx.keyspace.set_time(cx.clock.unix_ms());
        if !cx.keyspace.is_loading() {
            cx.persistence_cron();
        }
        cx.stats.sample_rates(now);
        self.janitor.tick(now);
    }

    fn expire_keys(&mut self, cx: &mut Context) {
        let slice = self.expiry_budget.min(EXPIRY_SLICE);
        cx.keyspace.set_time(cx.clock.unix_ms());
        let started = cx.clock.tick();
        let unfinished = cx.keyspace.expire_actively(slice);
        cx.publish_own_notifications();
        let time = cx.clock.tick() - started;
        cx.stats.cron_time += time;
        cx.note_latency("expire-cycle", time);
        self.expiry_budget = if unfinished { self.expiry_budget - slice } else { Duration::ZERO };
        cx.keyspace.stats.expiry_cut_short += u64::from(unfinished && self.expiry_budget.is_zero());
    }

    /// Visits a share of the clients, such that each is seen about once a second.
    fn visit_clients(&mut self, cx: &mut Context, hz: u32) {
        let share = cx.clients.len().div_ceil(hz as usize).max(MIN_CLIENTS_PER_TICK);
        let visited = cx.clients.newer_than(self.cursor, share);
        self.cursor = visited.get(share - 1).map_or(0, |&(id, _)| id);
        for (_, token) in visited {
            visit_client(cx, token);
        }
    }
}

fn visit_client(cx: &mut Context, token: ClientToken) {
    let (client, second) = (&cx.clients[token], cx.uptime_s());
    cx.instance.largest_input.record(client.input_len(), second);
    cx.instance.largest_output.record(client.limited_output_len(), second);

    let timeout = Duration::from_secs(cx.config.timeout.into());
    let is_idle = !timeout.is_zero() && cx.clock.now() - client.last_interaction > timeout;
    let is_waiting = client.blocked.is_some()
        || client.is_monitor
        || cx.client_type(token) != ClientType::Normal;
    if is_idle && !is_waiting {
        debug!("Closing idle client");
        cx.free_client(token);
    } else if client.connection.is_handshaking()
        && cx.clock.now() - client.created > TLS_HANDSHAKE_TIMEOUT
    {
        debug!("Closing client that did not finish its TLS handshake");
        cx.free_client(token);
    } else {
        cx.enforce_output_limit(token);
        cx.account_for(token);
    }
}
