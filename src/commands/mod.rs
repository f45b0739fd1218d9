//! Commands. Each family's file holds its rows of the command table and their handlers.

mod acl;
mod args;
mod batch;
mod bits;
mod blocking;
mod call;
mod client;
mod client_memory;
mod closing;
mod cluster;
mod collection;
mod config;
mod connection;
mod context;
mod databases;
mod debug;
mod dump;
mod error;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod introspection;
mod keys;
mod latency;
mod list;
mod loading;
mod memory;
mod memory_limits;
mod metrics;
mod migrate;
mod monitor;
mod persistence;
mod pubsub;
mod replication;
mod reply_limit;
mod scan;
mod scripting;
mod sentinel;
mod server;
mod set;
mod shutdown;
mod slowlog;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod table;
mod traits;
mod transaction;
mod unknown;

pub use acl::catalog;
pub use call::{process_command, reply_with_error};
pub use context::{Context, Instance};
pub use error::Error;
pub use memory_limits::Pressure;
pub use replication::Replication;
pub use scripting::{Scripting, ServeOthers};
pub use sentinel::{SentinelRuntime, load_sentinel, save_sentinel_now, sentinel_command_table};
pub use table::CommandTable;

/// What a file of handlers needs.
mod prelude {
    pub use super::args::{Args, Keyword};
    pub use super::context::Context;
    pub use super::error::{CommandResult, Error};
    pub use super::introspection::help;
    pub use super::table::{Category, Command, Family, Flag, Handler, KeyFlag, KeySpec};
    pub use crate::keyspace::{Collection, Event};
    pub use crate::text::number::Decimal;

    /// The key specifications of a command whose one key is its first argument.
    pub mod key {
        use super::{KeyFlag, KeySpec};

        pub const INSPECTS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::INSPECTS)];
        pub const READS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::READS)];
        pub const UPDATES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::UPDATES)];
        pub const READS_AND_UPDATES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::READS_AND_UPDATES)];
        pub const INSERTS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::INSERTS)];
        pub const REMOVES_FROM: &[KeySpec] = &[KeySpec::one(1, KeyFlag::REMOVES_FROM)];
        pub const TAKES_FROM: &[KeySpec] = &[KeySpec::one(1, KeyFlag::TAKES_FROM)];
        pub const OVERWRITES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::OVERWRITES)];
    }

    /// Tips that many commands give.
    pub const VARIES: &str = "nondeterministic_output";
    pub const UNORDERED: &str = "nondeterministic_output_order";
    pub const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
    pub const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
}

const FAMILIES: &[table::Family] = &[
    acl::FAMILY,
    bits::FAMILY,
    client::FAMILY,
    cluster::FAMILY,
    config::FAMILY,
    connection::FAMILY,
    databases::FAMILY,
    debug::FAMILY,
    dump::CLUSTER_FAMILY,
    dump::FAMILY,
    expire::FAMILY,
    geo::FAMILY,
    hash::FAMILY,
    hyperloglog::FAMILY,
    info::FAMILY,
    introspection::FAMILY,
    keys::FAMILY,
    latency::FAMILY,
    list::FAMILY,
    memory::FAMILY,
    migrate::FAMILY,
    monitor::FAMILY,
    persistence::FAMILY,
    pubsub::FAMILY,
    replication::FAMILY,
    replication::WAIT_FAMILY,
    scripting::FUNCTIONS,
    scripting::SCRIPTS,
    server::FAMILY,
    set::FAMILY,
    shutdown::FAMILY,
    slowlog::FAMILY,
    sort::FAMILY,
    sorted_set::FAMILY,
    stream::FAMILY,
    string::FAMILY,
    transaction::FAMILY,
];

/// The table of every command, under its own name.
pub fn command_table() -> CommandTable {
    CommandTable::new(FAMILIES)
}
