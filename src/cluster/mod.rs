//! A node of Redis Cluster.
//!
//! [`Cluster`] is a state machine with no I/O. It is told the time and what happens on the bus, and
//! yields [`Action`]s. `commands::cluster` connects it to the world, and the tests to a simulated one.
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | The inputs, the links, and the tick. Start here. |
//! | `topology`, `node`, `slots` | The nodes, and which of them serves each slot |
//! | `packet` | The bus's binary format |
//! | `heartbeat` | `PING`, `PONG` and `MEET`, and what their sender says of itself |
//! | `gossip` | What it says of other nodes |
//! | `claims` | Whose claim to a slot wins |
//! | `failure` | Whether a node, or the cluster, is down |
//! | `election` | Replacing a primary, when it has failed or on request |
//! | `orphans` | Moving a spare replica to a primary that has none |
//! | `control` | What an operator can change |
//! | `description` | The lines of `CLUSTER NODES` and of `nodes.conf` |
//! | `messages` | Published messages on their way to other nodes |
//! | `settings` | The directives |

mod claims;
mod control;
mod description;
mod election;
mod failure;
mod gossip;
mod heartbeat;
mod machine;
mod messages;
mod node;
mod orphans;
mod packet;
mod settings;
mod slots;
#[cfg(test)]
mod tests;
mod topology;

pub use election::FailoverMode;
pub use machine::{Action, BusLinkId, Cluster, Progress};
pub use messages::{Encoder, Queue};
pub use node::{Health, Node, NodeId, NodeKey};
pub use packet::{Kind, Message};
pub use settings::{BUS_PORT_OFFSET, Settings};
pub use topology::{Move, Topology};

/// A Unix time, or a span of it, in milliseconds. It must not jump.
pub type Ms = i64;
