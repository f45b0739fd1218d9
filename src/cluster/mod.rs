//! A node of Redis Cluster.
//!
//! [`Cluster`] is a state machine with no I/O. It is told the time and what arrives on the cluster
//! bus, and yields [`Action`]s. [`ClusterNode`] connects it to real sockets and files, and the
//! tests connect it to a simulated network.
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | The state machine's inputs, its links and its tick. Start here. |
//! | `topology`, `node`, `slots` | The nodes, and which node serves each slot |
//! | `packet` | The binary format of the cluster bus |
//! | `heartbeat` | `PING`, `PONG` and `MEET`, and what their sender says about itself |
//! | `gossip` | What a heartbeat says about other nodes |
//! | `claims` | Which node wins when two claim a slot |
//! | `failure` | Whether a node, or the cluster, is down |
//! | `election` | Replacing a primary, when it has failed or in a manual failover |
//! | `orphans` | Replica migration: moving a spare replica to a primary that has none |
//! | `control` | What an operator can change |
//! | `description` | The lines of `CLUSTER NODES` and of `nodes.conf` |
//! | `messages` | Published messages on their way to other nodes |
//! | `settings` | The directives |
//! | `routing` | Whether a request is served here or redirected |
//! | `runtime`, `bus`, `nodes_file` | The I/O: start-up, the bus's sockets, and `nodes.conf` |

mod bus;
mod claims;
mod control;
mod description;
mod election;
mod failure;
mod gossip;
mod heartbeat;
mod light;
mod machine;
mod messages;
mod node;
mod nodes_file;
mod orphans;
mod packet;
mod routing;
mod runtime;
mod settings;
mod slots;
#[cfg(test)]
mod tests;
mod topology;

pub use election::FailoverMode;
pub use machine::{Action, BusLinkId, Cluster, ReplicationProgress};
pub use node::{Health, Node, NodeId, NodeKey};
pub use packet::{Kind, Message};
pub use routing::{Intent, Redirection, Router, preferred_endpoint};
pub use runtime::ClusterNode;
pub use settings::{BUS_PORT_OFFSET, Settings};
pub use topology::{SlotMigration, Topology};

/// A Unix time or a duration, in milliseconds. The state machine's time must never jump, even if
/// the system clock is set.
pub type Ms = i64;
