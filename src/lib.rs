//! Herald: a drop-in replacement for `redis-server` and `redis-sentinel`, with cheap Pub/Sub fan-out.
//!
//! The library is the inside of the `herald-server` binary, and its one public item is [`run`].
//! Each module imports only those listed after it.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | Start-up, the loop, the cron, shutdown |
//! | `commands` | The command table, the one call path, a file of handlers for each family |
//! | `sentinel` | Watching primaries with other sentinels, and failing over |
//! | `tracking` | Client-side caching |
//! | `cluster` | A cluster node as a state machine, and the bus's format |
//! | `replication` | The stream's history and backlog, and the state machine of a replica's link |
//! | `persistence` | Snapshots and the append-only file |
//! | `scripting` | The Lua sandbox, the script cache, function libraries |
//! | `keyspace` | Databases, expiry, watched and blocked keys, the hook that every write passes |
//! | `pubsub` | Subscriptions, the pattern index, fan-out, channels' histories |
//! | `client` | The slab of clients and the state of each |
//! | `acl` | Users, their rights, the log of refusals |
//! | `net` | Listeners, connections, input and output buffers; the only user of `mio` |
//! | `metrics`, `logging` | What the server tells its operator |
//! | `config` | The table of directives: file, flags, `CONFIG` |
//! | `resp` | The parsers of requests and replies, and the reply writer |
//! | `types` | Pure data structures |
//! | `text` | Globs, quoting, numbers, hash slots |
//! | `clock`, `os` | Time, the allocator, system calls |
//! | `fuzzing` | For the fuzzer, and public only in its build: a check for each parser |
//! | `simulator` | For tests: a seeded network in virtual time |

mod acl;
mod client;
mod clock;
mod cluster;
mod commands;
mod config;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod keyspace;
mod logging;
mod metrics;
mod net;
mod os;
mod persistence;
mod pubsub;
mod replication;
mod resp;
mod scripting;
mod sentinel;
mod server;
#[cfg(test)]
mod simulator;
mod text;
mod tracking;
mod types;

pub use server::run;

/// The release of Redis whose behaviour Herald follows, and which it reports to clients.
const REDIS_VERSION: &str = "7.2.4";
const HERALD_VERSION: &str = env!("CARGO_PKG_VERSION");
