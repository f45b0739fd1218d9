//! The stream type: a [`Log`] of entries in id order, and the consumer [`Group`]s that read it.
//!
//! To copy a stream piece by piece, as saving a snapshot does, read [`Log::range`],
//! [`Group::consumers`], [`Group::pending`] and the public fields. To rebuild a stream, call
//! [`Log::append`], [`Group::add_consumer`], [`Group::assign`] and [`Group::release`], and set the
//! public fields last.

mod delivery_order;
mod group;
mod group_access;
mod id;
mod idempotency;
mod listpack_size;
mod log;
mod node;
mod nodes;
mod references;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use crate::types::defrag::{Defragment, Progress, Walk};
use group::Owner;
pub use group::{Consumer, Group, Pending};
pub use group_access::{Claim, ClaimOptions, GroupAccess, Outcome};
pub use id::{Id, IdText, NewId};
pub use idempotency::{Idempotency, Window, automatic_iid};
pub use log::{Log, Threshold, Trim};
pub use node::{Entry, MAX_NODE_BYTES, NodeLimits};
pub use references::{Acknowledged, Deletion, Equivalent, References};

/// A stream value. The contents are boxed, so that `Stream` is no larger than the other value
/// types.
#[derive(Clone, Default)]
pub struct Stream(Box<Contents>);

#[derive(Clone, Default)]
pub struct Contents {
    pub log: Log,
    pub groups: BTreeMap<Box<[u8]>, Group>,
    /// `None` until the stream is used with idempotent `XADD` or `XCFGSET`. Changes that affect
    /// [`Stream::iid_deadline_ms`] must go through `Keyspace::edit_idempotency`.
    pub idempotency: Option<Box<Idempotency>>,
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
        let iids = self.idempotency.as_ref().map_or(0, |state| state.len());
        1 + iids
            + self.log.node_count()
            + self.groups.values().map(Group::allocations).sum::<usize>()
    }

    pub fn memory_usage(&self) -> usize {
        // These estimates include each item's share of the B-tree nodes that hold it.
        const BYTES_PER_CONSUMER: usize = 160;
        const BYTES_PER_PENDING: usize = 110;
        const BYTES_PER_INDEXED: usize = 40;
        let of_group = |(name, group): (&[u8], &Group)| {
            name.len()
                + size_of::<Group>()
                + BYTES_PER_CONSUMER * group.consumers().len()
                + BYTES_PER_PENDING * group.pending().len()
                + BYTES_PER_INDEXED * group.delivery_order.len()
        };
        let groups = self.groups.iter().map(|(name, group)| of_group((name, group)));
        let iids = self.idempotency.as_ref().map_or(0, |state| state.memory_usage());
        size_of::<Contents>() + iids + self.log.memory_usage() + groups.sum::<usize>()
    }

    /// When the stream next forgets an iid of idempotent `XADD`.
    pub fn iid_deadline_ms(&self) -> Option<i64> {
        self.idempotency.as_ref()?.next_deadline_ms()
    }

    /// Whether any group has an entry that `XNACK` has released.
    pub fn has_released_entries(&self) -> bool {
        self.groups.values().any(|group| group.released_count() > 0)
    }

    /// Sets the stream's `last-generated-id`, as `XSETID` does.
    pub fn set_last_id(&mut self, last_id: Id) {
        if last_id < self.log.last_id {
            // The id of a pending entry that was trimmed can now be added again, and then claimed.
            self.groups.values_mut().for_each(Group::rebuild_delivery_order);
        }
        self.log.last_id = last_id;
    }

    /// Starts reading or claiming entries as `consumer`, which is created if it does not exist.
    /// Returns `None` if there is no such group.
    pub fn as_consumer(
        &mut self,
        group: &[u8],
        consumer: &[u8],
        now_ms: i64,
    ) -> Option<GroupAccess<'_>> {
        let Contents { log, groups, .. } = &mut *self.0;
        Some(GroupAccess::new(log, groups.get_mut(group)?, consumer, now_ms))
    }
}

impl Defragment for Stream {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        walk.move_box(&mut self.0);
        walk.each(3, |part, walk| match part {
            0 => self.log.defragment(walk),
            1 => self.idempotency.defragment(walk),
            _ => walk.each_key(&mut self.groups, |groups, name, walk| {
                let (mut name, mut group) =
                    groups.remove_entry(name).expect("the key is in the map");
                let progress = walk.parts(&mut [&mut name, &mut group]);
                groups.insert(name, group);
                progress
            }),
        })
    }
}
