//! Commands. Each family's file holds its rows of the command table and their handlers.

mod args;
mod call;
mod client;
mod config;
mod connection;
mod context;
mod error;
mod info;
mod introspection;
mod pubsub;
mod server;
mod table;

pub use call::{process_command, reply_with_error};
pub use context::{Context, Instance};
pub use error::Error;
pub use table::CommandTable;

/// What a file of handlers needs.
mod prelude {
    pub use super::args::Args;
    pub use super::context::Context;
    pub use super::error::{CommandResult, Error};
    pub use super::introspection::help;
    pub use super::table::{Category, Command, Family, Flag, Handler, KeyFlag, KeySpec};

    /// Tips that many commands give.
    pub const VARIES: &str = "nondeterministic_output";
    pub const UNORDERED: &str = "nondeterministic_output_order";
    pub const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
    pub const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
}

const FAMILIES: &[table::Family] = &[
    client::FAMILY,
    config::FAMILY,
    connection::FAMILY,
    info::FAMILY,
    introspection::FAMILY,
    pubsub::FAMILY,
    server::FAMILY,
];

/// The table of every command, under its own name.
pub fn command_table() -> CommandTable {
    CommandTable::new(FAMILIES)
}
