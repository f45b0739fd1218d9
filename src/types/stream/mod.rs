//! Streams: a [`Log`] of entries in order of id, and the [`Group`]s that consume it.
//!
//! To copy a stream piece by piece, as a snapshot does, read [`Log::range`], [`Group::consumers`],
//! [`Group::pending`] and the public fields. To rebuild it, call [`Log::append`],
//! [`Group::add_consumer`] and [`Group::assign`], and set those fields last.

mod group;
mod id;
mod listpack_size;
mod log;
mod node;
#[cfg(test)]
mod tests;
mod visit;

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

pub use group::{Consumer, Group, Pending};
pub use id::{Id, IdText, NewId};
pub use log::{Log, Threshold, Trim};
pub use node::{Entry, MAX_NODE_BYTES, NodeLimits};
pub use visit::{Claim, ClaimTerms, Outcome, Visit};

/// Boxed, so that it is no larger than any other value of a key.
#[derive(Clone, Default)]
pub struct Stream(Box<Contents>);

#[derive(Clone, Default)]
pub struct Contents {
    pub log: Log,
    pub groups: BTreeMap<Box<[u8]>, Group>,
}

impl Deref for Stream {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.0
    }
}

impl DerefMut for Stream {
    fn deref_mut(&mut self) -> &mut Contents {
        &mut self.0
    }
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn allocations(&self) -> usize {
        1 + self.log.node_count() + self.groups.values().map(Group::allocations).sum::<usize>()
    }

    pub fn memory_usage(&self) -> usize {
        // With their share of the B-trees that they are in.
        const BYTES_PER_CONSUMER: usize = 160;
        const BYTES_PER_PENDING: usize = 110;
        let of_group = |(name, group): (&[u8], &Group)| {
            name.len()
                + size_of::<Group>()
                + BYTES_PER_CONSUMER * group.consumers().len()
                + BYTES_PER_PENDING * group.pending().len()
        };
        let groups = self.groups.iter().map(|(name, group)| of_group((name, group)));
        size_of::<Contents>() + self.log.memory_usage() + groups.sum::<usize>()
    }

    /// Lets a consumer work in a group, if there is such a group. A new consumer is created.
    pub fn visit(&mut self, group: &[u8], consumer: &[u8], now_ms: i64) -> Option<Visit<'_>> {
        let Contents { log, groups } = &mut *self.0;
        Some(Visit::new(log, groups.get_mut(group)?, consumer, now_ms))
    }
}
