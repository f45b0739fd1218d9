//! Replication's commands, and the work between them that the loop calls.
//!
//! | Module | Job |
//! |---|---|
//! | `roles` | `REPLICAOF` and `ROLE`; what each role lets clients do |
//! | `upstream` | As a replica: does what the [`PrimaryLink`] says, and applies the stream |
//! | `downstream` | As a primary: `PSYNC`, `REPLCONF`, feeding the replicas |
//! | `full_sync` | Making snapshots for replicas, and sending them |
//! | `wait` | `WAIT` and `WAITAOF` |
//! | `failover` | `FAILOVER` |

mod downstream;
mod failover;
mod full_sync;
mod roles;
mod upstream;
mod wait;

use std::time::Instant;

use hashbrown::HashMap;

pub use self::roles::PRIMARY_DOWN;
pub use self::upstream::Upstream;
use super::prelude::*;
use crate::client::{ClientToken, Role};
use crate::net::{LinkEvent, Owner};
use crate::os::random_id;
use crate::replication::{Replica, ReplicaOptions, ReplicationStream};

const fn admin(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::ADMIN, Flag::NOSCRIPT])
}

const SYNC_FLAGS: &[Flag] = &[Flag::NO_ASYNC_LOADING, Flag::NO_MULTI];
const ROLE_CHANGE_FLAGS: &[Flag] = &[Flag::NO_ASYNC_LOADING, Flag::STALE];
const PRIMARY_SYNTAX: &str = "<host port:integer|NO ONE>";

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    admin("replicaof", 3, roles::replicaof_command).flags(ROLE_CHANGE_FLAGS).docs(
        "5.0.0",
        PRIMARY_SYNTAX,
        "Makes this server a replica of another, or a primary.",
    ),
    admin("slaveof", 3, roles::replicaof_command).flags(ROLE_CHANGE_FLAGS).docs(
        "1.0.0",
        PRIMARY_SYNTAX,
        "The older name of REPLICAOF.",
    ),
    Command::new("role", 1, roles::role_command)
        .flags(&[Flag::NOSCRIPT, Flag::ANY_TIME])
        .fast()
        .category(Category::ADMIN.union(Category::DANGEROUS))
        .docs("2.8.12", "", "Tells whether this is a primary or a replica, and how far it is."),
    admin("sync", 1, downstream::sync_command).flags(SYNC_FLAGS).docs(
        "1.0.0",
        "",
        "Asks for a snapshot, and the writes that follow it.",
    ),
    admin("psync", -3, downstream::psync_command).flags(SYNC_FLAGS).docs(
        "2.8.0",
        "replicationid offset:integer",
        "Asks for the writes from an offset on, or failing that for a snapshot.",
    ),
    admin("replconf", -1, downstream::replconf_command)
        .flags(&[Flag::ANY_TIME, Flag::ALLOW_BUSY])
        .docs("3.0.0", "", "Carries the settings and acknowledgements of a replication link."),
    admin("failover", -1, failover::failover_command).flags(&[Flag::STALE]).docs(
        "6.2.0",
        "[TO host port:integer [FORCE]] [ABORT] [TIMEOUT milliseconds:integer]",
        "Swaps roles with a replica, and loses no write.",
    ),
];

const WAIT_TIPS: &str = "request_policy:all_shards response_policy:agg_min";

pub const WAIT_FAMILY: Family = Family {
    group: "generic",
    commands: &[
        Command::new("wait", 3, wait::wait_command)
            .category(Category::CONNECTION)
            .tips(WAIT_TIPS)
            .docs(
                "3.0.0",
                "numreplicas:integer timeout:integer",
                "Waits until replicas have this connection's writes.",
            ),
        Command::new("waitaof", 4, wait::waitaof_command)
            .flags(&[Flag::NOSCRIPT])
            .category(Category::CONNECTION)
            .tips(WAIT_TIPS)
            .docs(
                "7.2.0",
                "numlocal:integer numreplicas:integer timeout:integer",
                "Waits until this connection's writes are synced to append-only files.",
            ),
    ],
};

pub struct Replication {
    pub stream: ReplicationStream,
    /// There is one exactly while this server is a replica.
    pub upstream: Option<Upstream>,
    pub replicas: Vec<Replica>,
    introductions: HashMap<ClientToken, ReplicaOptions>,
    snapshot: Option<full_sync::Snapshot>,
    /// The snapshot on disk is there only because of a sync.
    has_sync_file: bool,
    waits: wait::Waits,
    pub failover: Option<failover::Failover>,
    last_heartbeat: Instant,
    last_ping: Instant,
    last_with_replicas: Instant,
}

impl Replication {
    pub fn new(now: Instant) -> Self {
        Self {
            stream: ReplicationStream::new(random_id()),
            upstream: None,
            replicas: Vec::new(),
            introductions: HashMap::new(),
            snapshot: None,
            has_sync_file: false,
            waits: Default::default(),
            failover: None,
            last_heartbeat: now,
            last_ping: now,
            last_with_replicas: now,
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    pub fn replica(&self, token: ClientToken) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.token == token)
    }
}

impl Context {
    /// The offset of the data as it is, with the effects that the replicas have not been fed yet.
    #[inline]
    pub fn replication_offset(&self) -> u64 {
        let effects = &self.keyspace.propagation;
        // `WAITAOF` needs an offset that moves even where there is no stream.
        let unreplicated =
            if self.replication.is_replica() { 0 } else { effects.unreplicated_units };
        self.replication.stream.current.offset
            + effects.replicas.completed().len() as u64
            + unreplicated
    }

    /// Takes links, syncs and a failover one step further. It runs between units of execution.
    #[inline]
    pub fn advance_replication(&mut self) {
        while let Some((id, event)) = self.links.next_event(Owner::Replication) {
            if self.replication.snapshot.as_ref().is_some_and(|one| one.pipe == Some(id)) {
                self.relay_snapshot(matches!(event, LinkEvent::Closed(_)));
            } else {
                self.take_upstream_event(id, event);
            }
        }
        if self.replication.failover.is_some() {
            self.advance_failover();
        }
        if self.replication.is_replica() {
            self.advance_upstream();
        }
        if !self.replication.replicas.is_empty() || self.replication.snapshot.is_some() {
            self.advance_full_syncs();
        }
    }

    /// Whether the loop must not sleep.
    pub fn has_replication_work(&self) -> bool {
        self.has_snapshot_to_send() || !self.keyspace.propagation.replicas.completed().is_empty()
    }

    /// While a thread loads a primary's snapshot, no child is forked: it could inherit a held lock.
    pub fn is_loading_sync(&self) -> bool {
        self.replication.upstream.as_ref().is_some_and(Upstream::is_loading)
    }

    pub fn replication_cron(&mut self) {
        self.tick_upstream();
        self.advance_full_syncs();
        self.tick_downstream();
    }

    /// The client is about to be freed.
    pub(super) fn forget_replication_client(&mut self, token: ClientToken) {
        self.replication.introductions.remove(&token);
        self.replication.waits.remove(token);
        match self.clients[token].role {
            Role::User => {}
            Role::Replica => self.replica_left(token),
            Role::Primary => self.primary_left(token),
        }
    }
}
