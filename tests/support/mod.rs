//! The test harness that `tests/server`, `tests/interop` and `tests/soak` share.
//!
//! ```ignore
//! let server = Server::with("--maxclients 5");
//! let [mut subscriber, mut publisher] = server.clients();
//! subscriber.answers("SUBSCRIBE news", "[subscribe news :1]"); // in the notation of `Value`
//! publisher.check("PUBLISH news \"a b\"", ":1\r\n");           // in bytes
//! subscriber.receives("[message news \"a b\"]");
//! ```
//!
//! | Variable | Effect |
//! |---|---|
//! | `HERALD_TEST_SERVER` | A program to test instead of Herald, such as a real `redis-server`. |
//! | `HERALD_TEST_SEED` | Replaces the seed of the random tests. |

// Each test binary uses only part of this harness, so the rest would be reported as unused.
#![allow(dead_code, unused_imports)]

mod client;
mod cluster;
mod dataset;
mod every_type;
mod faulty_disk;
mod feed;
mod fields;
mod handover;
mod launch;
mod observer;
pub mod os;
mod port;
mod replication;
mod request;
mod resumer;
mod seed;
mod sentinel;
mod server;
mod tls;
mod value;
mod wait;
mod workers;

pub use client::Client;
pub use cluster::{Node, Program, call_following, form_cluster, migrate_slot, wait_for_agreement};
pub use dataset::{Dataset, dataset};
pub use every_type::{array_state, build_every_type, every_type_commands, stream_state};
pub use faulty_disk::DiskFault;
pub use feed::Feed;
pub use fields::Fields;
pub use handover::Traffic;
pub use launch::{Launch, redis_8_path, require_tool, valkey_path};
pub use observer::{EffectsReader, Observed};
pub use port::Port;
pub use replication::REPLICATING;
pub use request::{Request, words};
pub use resumer::{Delivery, MessageId, Resumer, publish_all};
pub use seed::{random_bytes, seeded_rng};
pub use sentinel::{Deployment, Product};
pub use server::{Exit, Server};
pub use tls::{Authority, Identity, TlsServer};
pub use value::Value;
pub use wait::{PATIENCE, wait_for, wait_until};
pub use workers::{GROUP, Workers, join, take_messages};

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

pub const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";
pub const NOT_AN_INTEGER: &str = "-ERR value is not an integer or out of range";
pub const SYNTAX_ERROR: &str = "-ERR syntax error";
pub const DEBUG: &str = "--enable-debug-command yes";
