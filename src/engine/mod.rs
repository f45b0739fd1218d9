//! The [`Engine`], which holds every feature, and the one path that every command takes.
//!
//! A feature never sees the `Engine`. It gets a view of the fields that it needs (`views`), and
//! returns what other features must hear of, which `hooks` passes on.
//!
//! | Module | Job |
//! |---|---|
//! | `table` | The command table: names, flags, key positions, handlers |
//! | `context`, `args`, `error` | What a data command works with |
//! | `batch` | Which client's commands are running, and where their replies go |
//! | `call` | The call path: runs a command, propagates it, counts it. Start here. |
//! | `admit`, `request_flags`, `authorize`, `routing` | The checks before a command runs |
//! | `unknown` | Requests that name no command |
//! | `transaction` | Queueing commands after `MULTI` |
//! | `script`, `slow_script` | Running a Lua script, and serving other clients during a slow one |
//! | `observe` | `MONITOR`, the slow log and the latency monitor |
//! | `blocking`, `pause` | Blocking and unblocking clients; `CLIENT PAUSE` |
//! | `loading`, `saving`, `shutdown` | Loading the data, saving it, and stopping |
//! | `eviction`, `client_memory` | `maxmemory` and `maxmemory-clients` |
//! | `presence` | Publishing presence events, and noticing subscribers whose hosts have vanished |
//! | `defrag` | When active defragmentation may run |
//! | `clients`, `describe` | Output-buffer limits; the lines of `CLIENT LIST` |
//! | `histories` | When Pub/Sub histories run, and whether their ids survive a restart |
//! | `views`, `hooks` | What each feature may borrow, and what follows from each event |

mod admit;
mod args;
mod authorize;
mod batch;
mod blocking;
mod call;
mod client_memory;
mod clients;
mod cluster_events;
mod context;
mod defrag;
mod describe;
mod error;
mod eviction;
mod histories;
mod hooks;
mod loading;
mod observe;
mod pause;
mod presence;
mod request_flags;
mod routing;
mod saving;
mod script;
mod shutdown;
mod slow_script;
pub mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod unknown;
mod unsubscribing;
mod views;

use std::path::PathBuf;
use std::time::Instant;

pub use args::{Args, Keyword};
pub use authorize::{denied_object, explain_denial};
pub use call::{call, process_command, reply_with_error};
pub use context::{Context, Nesting};
pub use error::{CommandResult, Error, until_nul};
pub use eviction::{OUT_OF_MEMORY, Pressure};
pub use loading::{Occasion, library_error};
pub use observe::show_to_monitors;
pub use pause::PauseScope;
pub use script::{Access, Invocation};
use table::CommandTable;

use crate::acl::{self, Users};
use crate::client::{Client, ClientToken, Clients};
use crate::cluster::ClusterNode;
use crate::config::{Config, Supervised};
use crate::history::Histories;
use crate::keyspace::Defrag;
use crate::metrics::MetricsPort;
use crate::net::{Links, Listeners, Registry, Targets};
use crate::os::random_id;
use crate::os::title::Title;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::sentinel::SentinelRuntime;
use crate::stats::{CommandLogs, LatencyMonitor, RecentPeak, Stats, Usage};
use crate::tracking::Tracking;

/// The whole server but for its event loop. Only `server`, `engine` and `commands::admin` may name
/// this type.
pub struct Engine {
    /// The part that data commands see.
    pub cx: Context,
    pub commands: CommandTable,

    // Connections
    pub clients: Clients,
    pub listeners: Listeners,
    pub links: Links,
    pub migrate_targets: Targets,

    // Features
    pub users: Users,
    pub acl_log: acl::Log,
    pub pubsub: PubSub,
    pub histories: Histories,
    pub tracking: Tracking,
    pub scripting: Scripting,
    pub persistence: Persistence,
    pub replication: Replication,
    /// `Some` in cluster mode.
    pub cluster: Option<Box<ClusterNode>>,
    /// `Some` in Sentinel mode.
    pub sentinel: Option<Box<SentinelRuntime>>,
    pub metrics_port: MetricsPort,
    pub defrag: Defrag,

    // The state of the call path
    pub loading: Option<loading::Loading>,
    pub pause: Option<pause::Pause>,
    pub script_runner: script::ScriptRunner,
    pub memory: eviction::MemoryState,
    pub shutdown: shutdown::Shutdown,

    // What the operator is told
    pub monitors: Vec<ClientToken>,
    pub command_logs: CommandLogs,
    pub latency: LatencyMonitor,
    pub stats: Stats,
    pub usage: Usage,
    pub process: Process,
}

/// Facts about this run of the server.
pub struct Process {
    pub run_id: String,
    pub started: Instant,
    pub executable: PathBuf,
    pub title: Option<Title>,
    /// The supervisor that was detected, so never `Auto`.
    pub supervisor: Supervised,
    pub startup_memory: usize,
    pub largest_input: RecentPeak,
    pub largest_output: RecentPeak,
    /// The minute of uptime in which an HTTP request to the Redis port was last logged.
    http_warning_minute: Option<u64>,
    /// Set by `DEBUG PAUSE-CRON`.
    pub is_cron_paused: bool,
}

impl Engine {
    /// A standalone primary with no data and no clients. It opens no socket and no file.
    pub fn new(config: Config, commands: CommandTable, users: Users, registry: Registry) -> Self {
        let cx = Context::new(config);
        let mut pubsub = PubSub::default();
        pubsub.configure(&cx.config);
        let mut usage = Usage::default();
        usage.configure(&cx.config);
        Self {
            commands,
            clients: Clients::new(registry.clone(), &cx.config),
            listeners: Listeners::new(registry.clone()),
            links: Links::new(registry, &cx.config),
            migrate_targets: Default::default(),
            users,
            acl_log: Default::default(),
            pubsub,
            histories: Default::default(),
            tracking: Default::default(),
            scripting: Default::default(),
            persistence: Default::default(),
            replication: Replication::new(cx.clock.now()),
            cluster: None,
            sentinel: None,
            metrics_port: Default::default(),
            defrag: Default::default(),
            loading: None,
            pause: None,
            script_runner: Default::default(),
            memory: Default::default(),
            shutdown: Default::default(),
            monitors: Vec::new(),
            command_logs: Default::default(),
            latency: Default::default(),
            stats: Default::default(),
            usage,
            process: Process {
                run_id: random_id(),
                started: cx.clock.now(),
                executable: PathBuf::new(),
                title: None,
                supervisor: Supervised::No,
                startup_memory: 0,
                largest_input: Default::default(),
                largest_output: Default::default(),
                http_warning_minute: None,
                is_cron_paused: false,
            },
            cx,
        }
    }

    /// The client whose command is running.
    #[inline]
    pub fn client(&mut self) -> &mut Client {
        &mut self.clients[self.cx.caller]
    }

    #[inline]
    pub fn replication_offset(&self) -> u64 {
        self.replication.offset(&self.cx.keyspace.propagation)
    }

    /// The mode that `INFO` and `HELLO` show.
    pub fn mode(&self) -> &'static str {
        match (&self.sentinel, &self.cluster) {
            (Some(_), _) => "sentinel",
            (_, Some(_)) => "cluster",
            _ => "standalone",
        }
    }

    pub fn uptime_s(&self) -> u64 {
        (self.cx.clock.now() - self.process.started).as_secs()
    }

    /// How many times a second the cron runs. With `dynamic-hz`, Redis's rule applies: `hz` doubles
    /// until each tick has at most 200 clients to visit.
    pub fn hz(&self) -> u32 {
        const MAX_CLIENTS_PER_TICK: usize = 200;
        const MAX_HZ: u32 = 500;
        let mut hz = self.cx.config.hz;
        while self.cx.config.dynamic_hz && self.clients.len() / hz as usize > MAX_CLIENTS_PER_TICK {
            hz *= 2;
        }
        hz.min(MAX_HZ)
    }
}
