//! The periodic work, `hz` times a second.

use std::time::{Duration, Instant};

use log::debug;

use crate::client::{ClientId, ClientToken, ClientType};
use crate::engine::Engine;
use crate::keyspace::Keyspace;
use crate::os::allocator::Janitor;

const MIN_CLIENTS_PER_TICK: usize = 5;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The share of a tick's period that active expiry may use at `active-expire-effort 1`. As in
/// Redis, each further step of effort adds 2%.
const EXPIRY_PERCENT: u32 = 25;
/// Active expiry runs for this long at a time, and clients are served in between.
const EXPIRY_SLICE: Duration = Duration::from_micros(500);
/// While expired keys are waiting, expiry also keeps pace with writes, whatever its share of the tick.
/// It removes this many keys for each change that clients have made, in at most this multiple of the
/// time that their commands took.
const EXPIRIES_PER_CHANGE: u64 = 2;
const MAX_EXPIRY_TIME_FACTOR: u32 = 4;

pub struct Cron {
    due: Instant,
    /// The last client that was visited. The next tick continues with the client after it.
    cursor: ClientId,
    /// How long active expiry may still run before the next tick. Zero once no expired key is left.
    expiry_budget: Duration,
    has_expiry_backlog: bool,
    /// The keyspace's count of changes at the last call of `run`.
    changes: u64,
    next_defrag_step: Option<Instant>,
    janitor: Janitor,
}

impl Cron {
    pub fn new(now: Instant) -> Self {
        Self {
            due: now,
            cursor: 0,
            expiry_budget: Duration::ZERO,
            has_expiry_backlog: false,
            changes: 0,
            next_defrag_step: None,
            janitor: Janitor::default(),
        }
    }

    /// How long the loop may sleep.
    pub fn idle_time(&self, now: Instant) -> Duration {
        let due = self.next_defrag_step.map_or(self.due, |step| step.min(self.due));
        if self.expiry_budget.is_zero() { due - now } else { Duration::ZERO }
    }

    /// Runs a tick if one is due, a slice of active expiry and a step of active defragmentation.
    /// `command_time` is how long this iteration's commands took. Returns whether there was a tick.
    pub fn run(&mut self, engine: &mut Engine, command_time: Duration) -> bool {
        let is_due = engine.cx.clock.now() >= self.due;
        if is_due {
            let started = engine.cx.clock.tick();
            self.tick(engine);
            engine.stats.cron_time += engine.cx.clock.tick() - started;
        }
        let changes = engine.cx.keyspace.changes();
        let new_changes = changes.saturating_sub(std::mem::replace(&mut self.changes, changes));
        if !self.expiry_budget.is_zero() || (self.has_expiry_backlog && new_changes > 0) {
            self.expire_keys(engine, new_changes, command_time);
        }
        if engine.next_defrag_step().is_some_and(|due| engine.cx.clock.now() >= due) {
            engine.run_defrag_step();
        }
        self.next_defrag_step = engine.next_defrag_step();
        is_due
    }

    fn tick(&mut self, engine: &mut Engine) {
        let (now, hz) = (engine.cx.clock.now(), engine.hz());
        let period = Duration::from_secs(1) / hz;
        self.due = now + period;
        if engine.process.is_cron_paused {
            self.has_expiry_backlog = false;
            return;
        }
        self.expiry_budget =
            period * (EXPIRY_PERCENT + 2 * (engine.cx.config.active_expire_effort - 1)) / 100;
        engine.memory.has_unevictable_excess = false;
        self.visit_clients(engine, hz);
        engine.pubsub.cron(now);
        if engine.usage.hot_keys.as_ref().is_some_and(|session| session.is_overdue(now)) {
            engine.stop_hot_keys();
        }
        engine.migrate_targets.close_idle(now);
        engine.cx.keyspace.set_time(engine.cx.clock.unix_ms());
        if engine.pause.is_none() {
            engine.cx.keyspace.blocked.signal_due_retries(engine.cx.clock.unix_ms());
        }
        if !engine.is_loading() {
            // The order matters, because only one child process runs at a time. A replica that
            // waits for a snapshot gets the next fork before a save point or an AOF rewrite does.
            collect_child(engine);
            engine.update_aof_mark();
            replication_cron(engine);
            start_due_child(engine);
        }
        engine.review_fragmentation();
        engine.stats.sample_rates(now);
        self.janitor.tick(now);
    }

    fn expire_keys(&mut self, engine: &mut Engine, new_changes: u64, command_time: Duration) {
        let slice = self.expiry_budget.min(EXPIRY_SLICE);
        let started = engine.cx.clock.tick();
        engine.cx.keyspace.set_time(engine.cx.clock.unix_ms());
        let is_replica = engine.replication.is_replica();
        let mut owed = new_changes.saturating_mul(EXPIRIES_PER_CHANGE);
        let mut unfinished = engine.cx.keyspace.expires_actively && engine.pause.is_none();
        while unfinished {
            let keyspace = &mut engine.cx.keyspace;
            unfinished =
                if is_replica { keyspace.expire_some_on_replica() } else { keyspace.expire_some() };
            // Publishing expired values costs more than removing their keys, and must fit the slice too.
            if keyspace.notifications.has_message() {
                engine.keys_changed_by_server();
            }
            owed = owed.saturating_sub(Keyspace::KEYS_PER_EXPIRY_PASS as u64);
            let time = started.elapsed();
            if time >= slice && (owed == 0 || time >= command_time * MAX_EXPIRY_TIME_FACTOR) {
                break;
            }
        }
        engine.keys_changed_by_server();
        let time = engine.cx.clock.tick() - started;
        engine.stats.cron_time += time;
        engine.record_latency("expire-cycle", time);
        self.has_expiry_backlog = unfinished;
        self.expiry_budget = if unfinished { self.expiry_budget - slice } else { Duration::ZERO };
        let stats = &mut engine.cx.keyspace.stats;
        stats.active_expiry_us += time.as_micros() as u64;
        stats.expiry_cut_short +=
            u64::from(unfinished && self.expiry_budget.is_zero() && !slice.is_zero());
    }

    /// Visits a share of the clients, such that each is seen about once a second.
    fn visit_clients(&mut self, engine: &mut Engine, hz: u32) {
        let share = engine.clients.len().div_ceil(hz as usize).max(MIN_CLIENTS_PER_TICK);
        let visited = engine.clients.newer_than(self.cursor, share);
        self.cursor = visited.get(share - 1).map_or(0, |&(id, _)| id);
        for (_, token) in visited {
            visit_client(engine, token);
        }
    }
}

fn collect_child(engine: &mut Engine) {
    let (persistence, data) = engine.persistence_and_dataset();
    persistence.collect_child(data);
}

fn replication_cron(engine: &mut Engine) {
    engine.upstream().cron();
    engine.full_sync().advance();
    let is_failing_over = engine.is_failing_over();
    engine.downstream().cron(is_failing_over);
}

fn start_due_child(engine: &mut Engine) {
    if engine.may_fork() {
        let (persistence, data) = engine.persistence_and_dataset();
        persistence.start_due_child(data);
    }
}

/// Applies the client's timeouts and output-buffer limit, and samples its memory.
fn visit_client(engine: &mut Engine, token: ClientToken) {
    let (client, second) = (&engine.clients[token], engine.uptime_s());
    engine.process.largest_input.record(client.input_len(), second);
    engine.process.largest_output.record(client.limited_output_len(), second);

    let timeout = Duration::from_secs(engine.cx.config.timeout.into());
    let is_idle = !timeout.is_zero() && engine.cx.clock.now() - client.last_interaction > timeout;
    let is_waiting =
        client.is_blocked() || client.is_monitor || engine.client_type(token) != ClientType::Normal;
    if is_idle && !is_waiting {
        debug!("Closing idle client");
        engine.free_client(token);
    } else if client.connection.is_handshaking()
        && engine.cx.clock.now() - client.created > TLS_HANDSHAKE_TIMEOUT
    {
        debug!("Closing client that did not finish its TLS handshake");
        engine.free_client(token);
    } else if engine.has_vanished(token) {
        engine.close_client(token);
    } else {
        engine.enforce_output_limit(token);
        engine.update_client_memory(token);
    }
}
