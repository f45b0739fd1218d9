//! End-to-end tests of `herald-server`. They need no Redis; what they expect is Redis 7.2's answer.

#[path = "../support/mod.rs"]
mod support;

mod append_only;
mod auth;
mod bits;
mod blocking;
mod client;
mod client_limits;
mod command;
mod config;
mod connection;
mod crashes;
mod delivery;
mod dump;
mod expiry;
mod fixtures;
mod functions;
mod geo;
mod hashes;
mod hyperloglog;
mod info;
mod info_fields;
mod input_limits;
mod keys;
mod launch;
mod listeners;
mod lists;
mod logging;
mod lua_busy;
mod lua_libraries;
mod lua_sandbox;
mod observing;
mod output_limits;
mod process;
mod protocol;
mod scripts;
mod sets;
mod snapshots;
mod sort;
mod sorted_sets;
mod stream_groups;
mod streams;
mod strings;
mod subscriptions;
mod transactions;
