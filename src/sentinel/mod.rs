//! Sentinel: watches primaries with other sentinels, and promotes a replica when one is down.
//!
//! [`Sentinel`] is a state machine with no I/O. Its `handle_*` methods take an input and the time,
//! and [`Sentinel::poll_action`] yields what is to be done. [`SentinelRuntime`] connects it to real
//! sockets and files, and the tests connect it to a simulated network.
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | The state machine's inputs, and the state that all groups share. Start here. |
//! | `group`, `instance` | A monitored primary, with its replicas and the other sentinels |
//! | `link` | The connections to one instance, and the replies that are due on them |
//! | `watch` | Sending `PING`, `INFO` and hello messages; deciding that an instance is down |
//! | `discovery` | What is learnt from `INFO` replies and from hello messages |
//! | `election` | Whether enough sentinels agree, and which of them leads the failover |
//! | `failover` | The leader's steps |
//! | `handover` | The steps of a coordinated failover, in which the primary hands over by itself |
//! | `control`, `describe` | What an operator can change, and see |
//! | `settings`, `directives` | The settings, and the `sentinel` lines of the config file |
//! | `address`, `names` | Addresses, and what host names have resolved to |
//! | `hello`, `report` | The formats of a hello message and of an `INFO` reply |
//! | `start`, `runtime` | The I/O: building a sentinel from its config file, and running it |
//! | `saving`, `writer`, `scripts` | More I/O: rewriting the config file, and running user scripts |

mod address;
mod control;
mod describe;
mod directives;
mod discovery;
mod election;
mod failover;
mod group;
mod handover;
mod hello;
mod instance;
mod link;
mod machine;
mod names;
mod report;
mod runtime;
mod saving;
mod scripts;
mod settings;
mod start;
#[cfg(test)]
mod tests;
mod watch;
mod writer;

pub use address::{Address, Host};
pub use control::{FailoverRefusal, Resolution};
pub use describe::Description;
pub use failover::FailoverKind;
pub use hello::{HELLO_CHANNEL, MAX_ID_LEN};
pub use link::ConnectionId;
pub use machine::{Action, CrashPoints, Event, Sentinel};
pub use runtime::SentinelRuntime;
pub use saving::save_sentinel_now;
pub use settings::{Invalid, Timing};
pub use start::load_sentinel;
#[cfg(any(test, fuzzing))]
pub use {hello::Hello, report::Report};

/// A time on a monotonic clock, or a duration, in milliseconds.
pub type Ms = i64;

/// A timestamp far in the past, for something that has never happened. For example, an instance
/// whose last `PING` was `LONG_AGO` is due for another at once.
const LONG_AGO: Ms = Ms::MIN / 2;

/// The largest epoch. The protocol sends epochs as signed 64-bit integers.
const MAX_EPOCH: u64 = i64::MAX as u64;

/// A name, an id or a password, which may hold any bytes.
pub type Word = std::rc::Rc<[u8]>;

fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn parse_epoch(text: &[u8]) -> Option<u64> {
    parse(text).filter(|&epoch| epoch <= MAX_EPOCH)
}
