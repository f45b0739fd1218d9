//! What commands act on.

use std::path::PathBuf;
use std::time::Instant;

use super::args::Args;
use super::call::{Execution, Verbatim};
use super::client::Pause;
use super::cluster::ClusterNode;
use super::error::{CommandResult, Error};
use super::loading::Loading;
use super::memory_limits::MemoryState;
use super::metrics::Scrapes;
use super::replication::Replication;
use super::scripting::Scripting;
use super::sentinel::SentinelRuntime;
use super::shutdown::WaitingShutdown;
use super::table::{CommandTable, Row};
use crate::acl::{self, UserId, Users};
use crate::client::{Client, ClientToken, ClientType, Clients, Role};
use crate::clock::Clock;
use crate::config::{Config, Guard, ShutdownOptions, Supervised};
use crate::keyspace::{Keyspace, PropagateTo};
use crate::metrics::{LatencyMonitor, RecentPeak, SlowLog, Stats};
use crate::net::{Connection, Links, Listeners, Owner, Targets};
use crate::os::title::Title;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::resp::{Reply, Request};
use crate::tracking::Tracking;

/// The subsystems, side by side. Only the loop and the handlers see all of them; a subsystem gets
/// what it needs of another as an argument.
pub struct Context {
    /// The client whose requests are being executed.
    pub caller: ClientToken,
    /// Its replies, until [`commit_replies`](Self::commit_replies) queues them.
    pub reply: Reply,
    pub execution: Execution,
    /// The clients whose commands have been set aside. They must be neither served nor freed.
    pub interrupted: Vec<ClientToken>,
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
    pub monitors: Vec<ClientToken>,
    pub slow_log: SlowLog,
    pub latency: LatencyMonitor,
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

    pub fn client_type(&self, token: ClientToken) -> ClientType {
        match self.clients[token].role {
            Role::Primary => ClientType::Master,
            Role::Replica => ClientType::Replica,
            Role::User if self.pubsub.is_subscriber(token) => ClientType::PubSub,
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
        self.propagate_to(PropagateTo::all(), command);
        self.propagate_nothing();
    }

    #[inline]
    pub fn propagate_to(
        &mut self,
        audience: PropagateTo,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        self.keyspace.propagation.record(
            audience - self.execution.muted,
            self.keyspace.db().number,
            command,
        );
    }

    /// Has the running command propagated even if it counts no change.
    pub fn propagate_as_sent(&mut self) {
        self.execution.effects = Verbatim::Always;
    }

    /// Keeps the running command from being propagated as it was sent.
    #[inline]
    pub fn propagate_nothing(&mut self) {
        self.execution.effects = Verbatim::Stated;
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
        self.keyspace.propagation.end_unit();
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
}
