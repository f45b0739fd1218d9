//! What commands act on.

use std::mem::take;
use std::path::PathBuf;
use std::time::Instant;

use super::args::Args;
use super::call::{Execution, Propagation};
use super::client::Pause;
use super::cluster::ClusterNode;
use super::error::{CommandResult, Error};
use super::loading::Loading;
use super::memory_limits::MemoryState;
use super::metrics::Scrapes;
use super::replication::Replication;
use super::scripting::Scripting;
use super::sentinel::SentinelRuntime;
use super::shutdown::{ShutdownOptions, WaitingShutdown};
use super::table::{CommandTable, Row};
use crate::acl::{self, UserId, Users};
use crate::client::{Client, ClientType, Clients, Executing, Lifecycle, Role, Slot, backlog_cap};
use crate::clock::Clock;
use crate::config::{Config, Guard, OutputLimit, Supervised};
use crate::keyspace::{Audience, Keyspace};
use crate::metrics::{RecentPeak, SlowLog, Spikes, Stats};
use crate::net::{Connection, Links, Listeners, Owner, Targets};
use crate::os::title::Title;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::Phase;
use crate::resp::{Reply, Request};
use crate::tracking::Tracking;

/// The subsystems, side by side. Only the loop and the handlers see all of them; a subsystem gets
/// what it needs of another as an argument.
pub struct Context {
    /// The client whose requests are being executed.
    pub caller: Slot,
    /// Its replies, until [`commit_replies`](Self::commit_replies) queues them.
    pub reply: Reply,
    pub execution: Execution,
    /// The clients whose commands have been set aside. They must be neither served nor freed.
    pub interrupted: Vec<Slot>,
    pub clients: Clients,
    pub users: Users,
    pub acl_log: acl::Log,
    pub keyspace: Keyspace,
    pub persistence: Persistence,
    pub loading: Option<Loading>,
    pub replication: Replication,
    pub cluster: Option<Box<ClusterNode>>,
    pub scripting: Scripting,
    /// Present in Sentinel mode.
    pub sentinel: Option<Box<SentinelRuntime>>,
    pub monitors: Vec<Slot>,
    pub slow_log: SlowLog,
    pub spikes: Spikes,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub pause: Option<Pause>,
    pub memory: MemoryState,
    pub listeners: Listeners,
    pub links: Links,
    pub scrapes: Scrapes,
    pub migrate_targets: Targets,
    pub config: Config,
    pub commands: CommandTable,
    pub clock: Clock,
    pub stats: Stats,
    pub instance: Instance,
}

/// This run of the server.
pub struct Instance {
    pub run_id: String,
    pub started: Instant,
    pub executable: PathBuf,
    pub title: Option<Title>,
    /// The supervisor that was found, so never `Auto`.
    pub supervisor: Supervised,
    pub startup_memory: usize,
    pub largest_input: RecentPeak,
    pub largest_output: RecentPeak,
    /// The minute of uptime in which an HTTP request was last logged.
    pub http_warning_minute: Option<u64>,
    pub is_cron_paused: bool,
    /// A signal has asked for a shutdown, which has not been tried yet.
    pub signalled_shutdown: Option<ShutdownOptions>,
    pub waiting_shutdown: Option<WaitingShutdown>,
    /// The data has been secured, and nothing more may run.
    pub is_stopping: bool,
}

impl Context {
    #[inline]
    pub fn client(&mut self) -> &mut Client {
        &mut self.clients[self.caller]
    }

    pub fn client_type(&self, slot: Slot) -> ClientType {
        match self.clients[slot].role {
            Role::Primary => ClientType::Master,
            Role::Replica => ClientType::Replica,
            Role::User if self.pubsub.is_subscriber(slot) => ClientType::PubSub,
            Role::User => ClientType::Normal,
        }
    }

    /// The command that a request of the caller's names. A primary sends the original names.
    #[inline]
    pub(super) fn lookup(&mut self, request: Request) -> Option<&'static Row> {
        if self.keyspace.obeys_primary {
            self.commands.lookup_stored(request)
        } else {
            self.commands.lookup(request)
        }
    }

    /// A client that connected while there was no password stays authenticated when one is set.
    #[inline]
    pub fn must_authenticate(&self) -> bool {
        !self.clients[self.caller].authenticated && !self.users[UserId::DEFAULT].is_open()
    }

    /// Whether an `enable-*` directive lets the caller through.
    pub fn passes_guard(&self, guard: Guard) -> bool {
        match guard {
            Guard::Yes => true,
            Guard::Local => self.clients[self.caller].connection.is_local(),
            Guard::No => false,
        }
    }

    /// Whether the command has succeeded before, elsewhere, and so is not held to today's limits.
    pub fn is_replay(&self) -> bool {
        self.keyspace.is_loading() || self.keyspace.obeys_primary
    }

    pub fn max_string_len(&self) -> usize {
        let replayed = if self.is_replay() { u32::MAX as usize } else { 0 };
        self.config.proto_max_bulk_len.max(replayed)
    }

    /// Reads the number of a database.
    pub fn database_number(&self, args: &mut Args) -> CommandResult<usize> {
        self.check_database_number(args.integer_between(i32::MIN.into()..=i32::MAX.into())?)
    }

    pub fn check_database_number(&self, number: i64) -> CommandResult<usize> {
        let number = usize::try_from(number).ok().filter(|&number| number < self.config.databases);
        number.ok_or_else(|| Error::new("DB index is out of range"))
    }

    pub fn select(&mut self, db: usize) {
        self.client().db = db;
        self.keyspace.select(db);
    }

    /// States a command that has the effect of the running one, whenever it is replayed. Without
    /// this, a command that counts any change is propagated as it was sent.
    #[inline]
    pub fn propagate(&mut self, command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>) {
        self.propagate_to(Audience::all(), command);
        self.propagate_nothing();
    }

    #[inline]
    pub fn propagate_to(
        &mut self,
        audience: Audience,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        self.keyspace.effects.record(
            audience - self.execution.muted,
            self.keyspace.db().number,
            command,
        );
    }

    /// Has the running command propagated even if it counts no change.
    pub fn propagate_as_sent(&mut self) {
        self.execution.effects = Propagation::Always;
    }

    /// Keeps the running command from being propagated as it was sent.
    #[inline]
    pub fn propagate_nothing(&mut self) {
        self.execution.effects = Propagation::Stated;
    }

    #[inline]
    pub fn publish_notifications(&mut self) {
        if !self.keyspace.histories.is_empty() {
            self.review_changed_histories();
        }
        if !self.keyspace.notifications.is_empty() {
            self.publish_raised_notifications();
        }
        if !self.keyspace.invalidated.is_empty() {
            self.send_invalidations();
        }
    }

    /// The same outside any command. What histories record of them is a unit of its own.
    pub fn publish_own_notifications(&mut self) {
        self.publish_notifications();
        self.keyspace.effects.end_unit();
    }

    /// Whether protected mode turns the connection away.
    pub fn is_protected_from(&self, connection: &Connection) -> bool {
        self.config.protected_mode
            && self.users[UserId::DEFAULT].takes_any_password()
            && !connection.is_local()
    }

    /// As `INFO` and `HELLO` give it.
    pub fn mode(&self) -> &'static str {
        match (&self.sentinel, &self.cluster) {
            (Some(_), _) => "sentinel",
            (_, Some(_)) => "cluster",
            _ => "standalone",
        }
    }

    /// Hands over a connection that has come to a subsystem's own port.
    pub fn accept_link(&mut self, owner: Owner, connection: Connection) {
        match owner {
            Owner::Cluster => self.accept_bus_link(connection),
            Owner::Metrics => self.accept_scrape(connection),
            Owner::Replication | Owner::Sentinel => {}
        }
    }

    pub fn uptime_s(&self) -> u64 {
        (self.clock.now() - self.instance.started).as_secs()
    }

    /// The cron's frequency. With `dynamic-hz` it rises until a tick has few clients to visit.
    pub fn hz(&self) -> u32 {
        const MAX_CLIENTS_PER_TICK: usize = 200;
        const MAX_HZ: u32 = 500;
        let mut hz = self.config.hz;
        while self.config.dynamic_hz && self.clients.len() / hz as usize > MAX_CLIENTS_PER_TICK {
            hz *= 2;
        }
        hz.min(MAX_HZ)
    }

    /// Makes `slot` the caller, until [`end_batch`](Self::end_batch).
    pub fn begin_batch(&mut self, slot: Slot) {
        self.caller = slot;
        self.reply.protocol = self.clients[slot].protocol;
        self.cap_reply();
        self.keyspace.select(self.clients[slot].db);
        self.keyspace.records_use = !self.clients[slot].leaves_keys_untouched;
        self.keyspace.obeys_primary = self.clients[slot].role == Role::Primary;
        self.clients.set_executing(Executing::new(slot));
    }

    /// Keeps one command from building far more than the caller may be owed.
    pub fn cap_reply(&mut self) {
        if !self.reply.is_full() {
            self.reply.cap = backlog_cap(self.output_limit(self.caller));
        }
    }

    /// Runs `action` as a client that is not executing, even in the middle of another's command.
    pub fn as_client(&mut self, slot: Slot, action: impl FnOnce(&mut Self)) {
        self.interrupt(|cx| {
            cx.begin_batch(slot);
            action(cx);
            cx.end_batch();
        });
    }

    /// Sets the running command aside while `action` serves other clients.
    pub(super) fn interrupt(&mut self, action: impl FnOnce(&mut Self)) {
        let depth = self.interrupted.len();
        self.interrupted.extend(self.clients.executing());
        let interrupted = (self.caller, take(&mut self.reply), take(&mut self.execution));
        let (db, executing) = (self.keyspace.db().number, self.clients.take_executing());
        let manner = (self.keyspace.records_use, take(&mut self.keyspace.obeys_primary));
        action(self);
        self.interrupted.truncate(depth);
        (self.keyspace.records_use, self.keyspace.obeys_primary) = manner;
        (self.caller, self.reply, self.execution) = interrupted;
        self.keyspace.select(db);
        self.clients.set_executing(executing);
    }

    pub fn end_batch(&mut self) {
        self.commit_replies();
        self.clients.take_executing();
        self.keyspace.obeys_primary = false;
    }

    /// Moves the replies written so far to the caller's output.
    pub fn commit_replies(&mut self) {
        if self.reply.is_full() {
            self.client().cut_off();
        }
        self.clients[self.caller].output.push_buffer(self.reply.buffer());
        self.clients.schedule_write(self.caller);
    }

    pub fn output_limit(&self, slot: Slot) -> OutputLimit {
        let limits = &self.config.client_output_buffer_limit;
        match self.client_type(slot) {
            ClientType::Normal => limits.normal,
            ClientType::Master => OutputLimit { hard: 0, soft: 0, soft_seconds: 0 },
            ClientType::PubSub => limits.pubsub,
            ClientType::Replica if limits.replica.hard == 0 => limits.replica,
            // Or a partial resync could be accepted only to be cut off.
            ClientType::Replica => OutputLimit {
                hard: limits.replica.hard.max(self.config.repl_backlog_size),
                ..limits.replica
            },
        }
    }

    /// What counts against the output limits. Of a replica that is the stream, and not its snapshot.
    pub fn owed_len(&self, slot: Slot) -> usize {
        let client = &self.clients[slot];
        match (client.role == Role::Replica).then(|| self.replication.replica(slot)).flatten() {
            Some(replica) if !matches!(replica.phase, Phase::Online) => replica.withheld.len(),
            _ => client.limited_output_len(),
        }
    }

    /// Marks the client to be closed if it is owed more than its class allows.
    pub fn enforce_output_limit(&mut self, slot: Slot) {
        let len = self.owed_len(slot).saturating_sub(self.clients[slot].paced_len);
        let limit = self.output_limit(slot);
        if self.clients[slot].is_over_output_limit(len, limit, self.clock.now()) {
            self.clients[slot].cut_off();
            self.clients.schedule_write(slot);
        }
    }

    /// Has the client closed before the loop sleeps. Unlike `free_client`, it is safe on the caller.
    pub fn close_soon(&mut self, slot: Slot) {
        self.clients[slot].lifecycle = Lifecycle::CloseNow;
        self.clients.schedule_write(slot);
    }

    /// Frees the client once its subscriptions have ended, which may take many turns.
    pub fn close_client(&mut self, slot: Slot) {
        if self.pubsub.start_forgetting(slot) {
            return self.free_client(slot);
        }
        self.clients[slot].output = Default::default();
        self.close_soon(slot);
    }

    /// Closes a client that is not executing, and drops whatever it is owed.
    pub fn free_client(&mut self, slot: Slot) {
        self.forget_replication_client(slot);
        self.forget_client(slot);
        self.clients.remove(slot);
    }

    /// Takes the client out of every subsystem that knows its slot.
    pub fn forget_client(&mut self, slot: Slot) {
        self.pubsub.forget_client(slot);
        self.keyspace.unwatch_all(slot);
        self.keyspace.blocked.remove(slot);
        self.stop_tracking(slot);
        if take(&mut self.clients[slot].is_monitor) {
            self.monitors.retain(|&monitor| monitor != slot);
        }
    }
}
