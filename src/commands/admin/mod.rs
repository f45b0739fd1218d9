//! The commands that need more than the keyspace: clients, Pub/Sub, the config, or another feature.

pub mod acl;
pub mod client;
pub mod cluster;
pub mod config;
pub mod connection;
pub mod databases;
pub mod debug;
pub mod info;
pub mod introspection;
pub mod latency;
pub mod memory;
pub mod migrate;
pub mod monitor;
pub mod persistence;
pub mod pubsub;
pub mod replication;
pub mod scripting;
pub mod sentinel;
pub mod server;
pub mod shutdown;
pub mod slowlog;
pub mod sort;
pub mod transaction;

/// What a file of admin handlers needs.
mod prelude {
    pub use crate::commands::prelude::*;
    pub use crate::engine::Engine;
    pub use crate::engine::table::{AdminHandler, Special};
}
