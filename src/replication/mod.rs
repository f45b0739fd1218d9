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
mod history;
mod link;
mod payload;
mod replica;
#[cfg(test)]
mod tests;

pub use backlog::Backlog;
pub use history::{History, Position, is_id};
pub use link::{Action, Link};
pub use replica::{Introduction, Phase, Replica};
