//! Tests against Debian's Redis packages, Redis 8.8 and Valkey 9.1. Redis's tools act as clients of
//! Herald, and the servers are the references that Herald must agree with.

#[path = "../support/mod.rs"]
mod support;

mod arrays;
mod cluster;
mod command_table;
mod debian_config;
mod documented;
mod dump;
mod field_expiry;
mod files;
mod grammar;
mod history;
mod mounted_config;
mod moving;
mod newer_config;
mod newer_formats;
mod presence;
mod prometheus;
mod protected_mode;
mod random_commands;
mod random_pubsub;
mod replication;
mod sentinel;
mod tls;
mod tool;
mod tools;
