//! Replication, in Redis's protocol (PSYNC2). Nothing here does I/O; `commands/replication` does.
//!
//! | Module | Job |
//! |---|---|
//! | `history` | The ids and the offset that name a state of the data, and who may resume from where |
//! | `backlog` | The recent part of the stream, held once for all replicas |
//! | `link` | A replica's side: the state machine from dialling to streaming |
//! | `payload` | Finding the snapshot's start and end in what the primary sends |
//! | `replica` | A primary's side: what it knows of one replica |

mod backlog;
mod link;
mod payload;
mod replica;
mod stream;
#[cfg(test)]
mod tests;

pub use backlog::Backlog;
pub use link::{Action, PrimaryLink};
pub use replica::{Phase, Replica, ReplicaOptions};
pub use stream::{Position, ReplicationStream, is_id};
