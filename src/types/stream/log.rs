//! A stream's entries, with the ids and counters that outlive deleted and trimmed entries.

use std::ops::{Bound, RangeInclusive};

use super::Id;
use super::node::{Entry, NewFields, Node, NodeLimits};
use super::nodes::Nodes;
use crate::types::defrag::{Defragment, Progress, Walk};

#[derive(Clone, Default)]
pub struct Log {
    nodes: Nodes,
    len: usize,
    /// The stream's `last-generated-id`. A new entry must have a greater id. This is never lower
    /// than the id of the last entry.
    pub last_id: Id,
    /// The highest id removed by `XDEL`. Trimming does not update this field.
    pub max_deleted_id: Id,
    pub entries_added: i64,
}

/// The `MAXLEN` or `MINID` argument of a trim, which says which entries to keep.
#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

impl Threshold {
    /// Whether a stream of `len` entries is long enough, or `node` old enough, to lose all of `node`.
    fn covers_node(self, node: &Node, len: usize) -> bool {
        match self {
            Self::MaxLen(max_len) => len - node.len() >= max_len,
            Self::MinId(min_id) => node.last_id < min_id,
        }
    }

    /// Whether a stream of `len` entries is long enough, or entry `id` old enough, to lose the entry.
    fn covers_entry(self, id: Id, len: usize) -> bool {
        match self {
            Self::MaxLen(max_len) => len > max_len,
            Self::MinId(min_id) => id < min_id,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Trim {
    Exactly(Threshold),
    /// The `~` form of trimming, which drops only whole nodes, and at most `limit` entries.
    Approximately {
        threshold: Threshold,
        limit: usize,
    },
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        self.nodes.memory_usage()
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The id of the first entry, or `0-0` if the stream is empty.
    pub fn first_id(&self) -> Id {
        self.entries().next().map_or(Id::ZERO, |entry| entry.id)
    }

    /// The id of the last entry that still exists, or `0-0` if the stream is empty.
    pub fn top_id(&self) -> Id {
        self.entries().next_back().map_or(Id::ZERO, |entry| entry.id)
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.nodes.iter().flat_map(Node::entries)
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        let (start, end) = (*ids.start(), *ids.end());
        let holder = self.nodes.holder(start).filter(|node| node.last_id >= start);
        let first = holder.map_or(start, |node| node.base);
        let nodes = self.nodes.range(first.min(end)..=end);
        nodes.flat_map(Node::entries).filter(move |entry| ids.contains(&entry.id))
    }

    pub fn after(&self, id: Id) -> impl Iterator<Item = Entry<'_>> {
        id.next().into_iter().flat_map(|start| self.range(start..=Id::MAX))
    }

    /// The entry that has `index` entries after it.
    pub fn nth_from_end(&self, mut index: usize) -> Option<Entry<'_>> {
        if index >= self.len {
            return None;
        }
        for node in self.nodes.iter().rev() {
            match index.checked_sub(node.len()) {
                Some(rest) => index = rest,
                None => return node.entries().nth_back(index),
            }
        }
        None
    }

    pub fn count_after(&self, id: Id) -> usize {
        let holder = self.nodes.holder(id);
        let in_holder = holder.into_iter().flat_map(Node::entries).filter(|entry| entry.id > id);
        let later = self.nodes.range((Bound::Excluded(id), Bound::Unbounded));
        in_holder.count() + later.map(Node::len).sum::<usize>()
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.nodes.holder(id)?.get(id)
    }

    /// Appends an entry. Panics unless `id` is greater than `last_id`.
    pub fn append<'a>(&mut self, id: Id, fields: impl NewFields<'a>, limits: NodeLimits) {
        assert!(id > self.last_id, "ids only rise");
        let payload = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        // After `XSETID` has lowered `last_id`, the new id can be lower than that of a deleted
        // entry in the last node. Ids must rise within a node, so the new entry then starts a new
        // node.
        let takes_it = |node: &Node| node.last_id < id && node.has_room(payload, limits);
        if self.nodes.last().is_some_and(takes_it) {
            self.nodes.edit_last(|node| node.push(id, fields));
        } else {
            self.nodes.push(Node::new(id, fields));
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.saturating_add(1);
    }

    /// Deletes an entry, as `XDEL` does. Returns whether the entry existed.
    pub fn delete(&mut self, id: Id) -> bool {
        let Some(base) = self.nodes.holder(id).map(|node| node.base) else { return false };
        if !self.nodes.edit(base, |node| node.delete(id)) {
            return false;
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Trims the oldest entries. Returns how many entries were dropped.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let len_before = self.len;
        match trim {
            Trim::Approximately { threshold, limit } => self.drop_nodes(threshold, limit),
            Trim::Exactly(threshold) => {
                self.drop_nodes(threshold, usize::MAX);
                self.trim_first_node(threshold);
            }
        }
        len_before - self.len
    }

    /// An exact `MAXLEN` trim, which is quick in the usual case of one entry too many.
    #[inline]
    pub fn cap(&mut self, max_len: usize) {
        if self.len == max_len + 1 && self.nodes.first_mut().is_some_and(Node::trim_one_of_several)
        {
            self.len -= 1;
        } else if self.len > max_len {
            self.trim(Trim::Exactly(Threshold::MaxLen(max_len)));
        }
    }

    fn drop_nodes(&mut self, threshold: Threshold, mut limit: usize) {
        while let Some(node) = self.nodes.first() {
            if !threshold.covers_node(node, self.len) || node.len() > limit {
                return;
            }
            limit -= node.len();
            self.len -= node.len();
            self.nodes.remove(node.base);
        }
    }

    /// Finishes an exact trim, after whole nodes have been dropped, by dropping single entries from
    /// the first node. With `MINID`, that node may have survived only because a deleted entry at
    /// its end reaches the threshold. The node then loses all of its live entries here, and the
    /// next node is trimmed too.
    fn trim_first_node(&mut self, threshold: Threshold) {
        while let Some(first) = self.nodes.first() {
            let surplus = match threshold {
                Threshold::MaxLen(max_len) => self.len.saturating_sub(max_len),
                Threshold::MinId(min_id) => {
                    first.entries().take_while(|entry| entry.id < min_id).count()
                }
            };
            if surplus == 0 {
                return;
            }
            self.len -= surplus;
            self.nodes.edit(first.base, |node| node.trim(surplus));
        }
    }

    /// Trims entry by entry, for `DELREF` and `ACKED`. Offers `may_remove` each entry that the
    /// threshold covers, oldest first, and skips the nodes that start after `up_to`. Returns how
    /// many entries were removed.
    ///
    /// As in Redis, `~` only adds the limit, and `MAXLEN` stops after the first node that the stream
    /// could not lose in full, even if the stream is then still too long.
    pub(super) fn trim_where(
        &mut self,
        trim: Trim,
        up_to: Id,
        mut may_remove: impl FnMut(Id) -> bool,
    ) -> usize {
        let (threshold, mut limit) = match trim {
            Trim::Exactly(threshold) => (threshold, usize::MAX),
            Trim::Approximately { threshold, limit } => (threshold, limit),
        };
        let (len_before, mut from) = (self.len, Bound::Unbounded);
        loop {
            let Some(node) = self.nodes.range((from, Bound::Included(up_to))).next() else { break };
            let base = node.base;
            if node.len() > limit {
                break;
            }
            // `MINID` goes by the node's base id and not its last id, because after `XSETID` a deleted
            // entry at the end of a node can have a higher id than the entries of the next node.
            let is_last = match threshold {
                Threshold::MaxLen(_) => !threshold.covers_node(node, self.len),
                Threshold::MinId(min_id) => base >= min_id,
            };
            let should_delete = |id| {
                let is_removed = threshold.covers_entry(id, self.len) && may_remove(id);
                self.len -= usize::from(is_removed);
                is_removed
            };
            limit -= self.nodes.edit(base, |node| node.delete_where(should_delete));
            if is_last {
                break;
            }
            from = Bound::Excluded(base);
        }
        len_before - self.len
    }

    /// Called after applying `trim`. Returns a threshold of the same kind with which an exact trim
    /// would leave the same entries. That threshold is propagated instead of an approximate trim.
    pub fn exact_threshold(&self, trim: Trim) -> Threshold {
        match trim {
            Trim::Exactly(threshold) => threshold,
            Trim::Approximately { threshold: Threshold::MaxLen(_), .. } => {
                Threshold::MaxLen(self.len)
            }
            Trim::Approximately { .. } => {
                Threshold::MinId(self.nodes.first().map_or(Id::MAX, |node| node.base))
            }
        }
    }

    /// Whether `XDEL` has left a gap in the stream at or after `id`. A deletion before the first
    /// remaining entry is not a gap.
    pub(super) fn has_gap_from(&self, id: Id) -> bool {
        id <= self.max_deleted_id && self.len > 0 && self.first_id() <= self.max_deleted_id
    }

    /// How many entries were ever added to the stream up to and including `id`. Returns `None` if
    /// that cannot be derived from the stream's counters.
    pub fn added_up_to(&self, id: Id) -> Option<i64> {
        if self.entries_added == 0 || id == self.last_id || (self.len == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        let (first_id, gone) = (self.first_id(), self.entries_added - self.len as i64);
        (id <= first_id && self.max_deleted_id < first_id).then(|| gone + i64::from(id == first_id))
    }
}

/// For `pubsub-history-memory`, which trims the oldest entries of all histories first. An id does
/// not tell when a message was published, so each node keeps two stamps, in memory only.
impl Log {
    /// Records when the last entry was added. Stamps are positive, and rise.
    #[inline]
    pub fn stamp(&mut self, stamp: u64) {
        self.nodes.edit_last(|node| node.stamp(stamp));
    }

    /// Estimates the stamp of the first entry. Zero if that entry never got a stamp.
    pub fn first_stamp(&self) -> u64 {
        self.nodes.first().map_or(0, Node::first_stamp)
    }

    /// Trims the older half of the first node, and frees that memory at once.
    pub fn shed(&mut self) {
        let Some(first) = self.nodes.first() else { return };
        let count = first.len().div_ceil(2);
        self.len -= count;
        self.nodes.edit(first.base, |node| {
            node.trim(count);
            node.shrink();
        });
    }
}

impl Defragment for Log {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        self.nodes.defragment(walk)
    }
}
