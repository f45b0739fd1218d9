//! Tests against Debian's Redis packages. Redis's tools act as clients of Herald, and
//! `redis-server` is the reference that Herald must agree with.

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
