//! Herald: a drop-in replacement for `redis-server` and `redis-sentinel`, with cheap Pub/Sub
//! fan-out.
//!
//! The library is the inside of the `herald-server` binary, and its one public item is [`run`].
//! Each module imports only the modules below it in this table, and `tests/architecture.rs` checks
//! that. `docs/architecture.md` is the guided tour.
//!
//! | Module | Job |
//! |---|---|
//! | `fuzzing` | For the fuzzer, and public only in its build: a check for each parser |
//! | `server` | Start-up, the event loop and the cron |
//! | `rescue` | `--check-rdb`, `--check-aof` and `--ping` |
//! | `commands` | The rows of the command table, and their handlers |
//! | `engine` | The one call path, and the hooks that connect the features |
//! | `metrics` | The metrics port |
//! | `history` | Pub/Sub history, and the subscribers who resume from it |
//! | `sentinel` | Monitoring primaries together with other sentinels, and failing over |
//! | `cluster` | A cluster node: its state machine, the cluster bus, redirections |
//! | `replication` | Being a primary or a replica |
//! | `tracking` | Client-side caching |
//! | `persistence` | RDB snapshots and the AOF |
//! | `scripting` | The Lua sandbox, the script cache, function libraries |
//! | `keyspace` | Databases, expiry, eviction, watched and blocked keys, propagation |
//! | `pubsub` | Subscriptions, the pattern index, fan-out |
//! | `client` | The slab of clients, and the state of each |
//! | `acl` | Users, their permissions, `ACL LOG` |
//! | `net` | Listeners, connections, buffers, TLS; the only user of `mio` |
//! | `stats` | The counters behind `INFO`, the slow log, the latency monitor |
//! | `logging` | The log's format and destination |
//! | `config` | The table of directives: the config file, the command line, `CONFIG` |
//! | `resp` | The parsers of requests and replies, and the reply writer |
//! | `types` | The data structures |
//! | `text` | Globs, quoting, numbers, hash slots |
//! | `clock` | The cached time |
//! | `os` | The allocator and system calls |
//! | `simulator` | For tests: a seeded network in virtual time |

mod acl;
mod client;
mod clock;
mod cluster;
mod commands;
mod config;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod history;
mod keyspace;
mod logging;
mod metrics;
mod net;
mod os;
mod persistence;
mod pubsub;
mod replication;
mod rescue;
mod resp;
mod scripting;
mod sentinel;
mod server;
#[cfg(test)]
mod simulator;
mod stats;
mod text;
mod tracking;
mod types;

pub use server::run;

/// The release of Redis whose behaviour Herald follows, and which it reports to clients.
const REDIS_VERSION: &str = "8.8.0";
const HERALD_VERSION: &str = env!("CARGO_PKG_VERSION");
