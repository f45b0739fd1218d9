//! Sentinel: watches primaries with other sentinels, and promotes a replica when one is down.
//!
//! [`Sentinel`] is a state machine with no I/O. Its `handle_*` methods take an input and the time,
//! and [`Sentinel::poll_action`] yields what is to be done. `commands::sentinel` connects it to the
//! world, and the tests to a simulated one.
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | The inputs, and the state that all groups share. Start here. |
//! | `group`, `instance` | A primary with its replicas and the other sentinels that watch it |
//! | `link` | The connections to one instance, and the replies that are due on them |
//! | `watch` | `PING`, `INFO` and hellos going out; whether an instance is down |
//! | `discovery` | What is learnt from `INFO` and from hellos |
//! | `election` | Whether enough sentinels agree, and which of them may act |
//! | `failover` | The leader's steps |
//! | `control`, `describe` | What an operator can change, and see |
//! | `settings`, `directives` | The settings, and the `sentinel` lines of the config file |
//! | `address`, `names` | Addresses, and what host names have resolved to |
//! | `hello`, `report` | The formats of a hello and of `INFO` |
//! | `scripts`, `writer` | The two parts that do I/O: the user's scripts, and writing the file |

mod address;
mod control;
mod describe;
mod directives;
mod discovery;
mod election;
mod failover;
mod group;
mod hello;
mod instance;
mod link;
mod machine;
mod names;
mod report;
mod scripts;
mod settings;
#[cfg(test)]
mod tests;
mod watch;
mod writer;

pub use address::{Address, Host};
pub use control::{FailoverRefusal, Resolution};
pub use describe::Description;
pub use hello::{HELLO_CHANNEL, MAX_ID_LEN};
pub use link::ConnectionId;
pub use machine::{Action, CrashPoints, Event, Sentinel};
pub use scripts::Scripts;
pub use settings::{Invalid, Timing};
pub use writer::Writer;
#[cfg(any(test, fuzzing))]
pub use {hello::Hello, report::Report};

/// A time on a monotonic clock, or a span of it, in milliseconds.
pub type Ms = i64;

/// The time of what has not happened yet, where that should count as overdue.
const LONG_AGO: Ms = Ms::MIN / 2;

/// Epochs travel as signed integers.
const MAX_EPOCH: u64 = i64::MAX as u64;

/// A name, an id or a password. It can be any bytes.
pub type Word = std::rc::Rc<[u8]>;

fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn parse_epoch(text: &[u8]) -> Option<u64> {
    parse(text).filter(|&epoch| epoch <= MAX_EPOCH)
}
