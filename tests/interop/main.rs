//! Tests with Debian's Redis: its tools as clients, and its server as the one to agree with.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod command_table;
mod debian_config;
mod dump;
mod files;
mod grammar;
mod history;
mod protected_mode;
mod random_commands;
mod random_pubsub;
mod replication;
mod sentinel;
mod tls;
mod tool;
mod tools;
