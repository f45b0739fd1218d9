//! A stream's nodes, in id order.
//!
//! The last node is kept outside the B-tree. So an append does not search the tree, and a stream
//! of one node does not pay for a B-tree leaf, which has room for eleven.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use super::Id;
use super::node::Node;
use crate::types::defrag::{Defragment, Progress, Walk};

/// No node is empty. A node is found by its base id.
#[derive(Clone, Default)]
pub struct Nodes {
    #[expect(clippy::box_collection, reason = "most streams have none, and the box is smaller")]
    earlier: Option<Box<BTreeMap<Id, Node>>>,
    /// `None` only if there is no node at all.
    last: Option<Node>,
    /// The sum of the nodes' allocations.
    allocated: usize,
}

impl Nodes {
    fn earlier(&self) -> &BTreeMap<Id, Node> {
        static NONE: BTreeMap<Id, Node> = BTreeMap::new();
        self.earlier.as_deref().unwrap_or(&NONE)
    }

    pub fn len(&self) -> usize {
        self.earlier().len() + usize::from(self.last.is_some())
    }

    pub fn memory_usage(&self) -> usize {
        // A B-tree that grows at one end leaves its leaves about half full.
        const BYTES_PER_SLOT: usize = 2 * size_of::<(Id, Node)>();
        const MIN_SLOTS: usize = 6;
        let slots = if self.earlier.is_none() { 0 } else { self.earlier().len().max(MIN_SLOTS) };
        self.allocated + slots * BYTES_PER_SLOT
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Node> {
        self.earlier().values().chain(&self.last)
    }

    /// The nodes whose base id is in `bases`.
    pub fn range(&self, bases: impl RangeBounds<Id>) -> impl DoubleEndedIterator<Item = &Node> {
        let last = self.last.as_ref().filter(|node| bases.contains(&node.base));
        self.earlier().range(bases).map(|(_, node)| node).chain(last)
    }

    pub fn first(&self) -> Option<&Node> {
        self.earlier().first_key_value().map(|(_, node)| node).or(self.last.as_ref())
    }

    /// The caller must neither change the node's allocation nor leave it empty.
    #[inline]
    pub fn first_mut(&mut self) -> Option<&mut Node> {
        match &mut self.earlier {
            Some(earlier) => earlier.first_entry().map(|entry| entry.into_mut()),
            None => self.last.as_mut(),
        }
    }

    pub fn last(&self) -> Option<&Node> {
        self.last.as_ref()
    }

    /// The only node that can hold the entry `id`.
    pub fn holder(&self, id: Id) -> Option<&Node> {
        let last = self.last.as_ref().filter(|node| node.base <= id);
        last.or_else(|| self.earlier().range(..=id).next_back().map(|(_, node)| node))
    }

    /// Adds a node after all others.
    pub fn push(&mut self, node: Node) {
        self.edit_last(Node::shrink);
        self.allocated += node.allocated();
        if let Some(full) = self.last.replace(node) {
            self.earlier.get_or_insert_default().insert(full.base, full);
        }
    }

    /// Changes the last node, if there is one. `change` must not leave the node empty.
    #[inline]
    pub fn edit_last(&mut self, change: impl FnOnce(&mut Node)) {
        if let Some(node) = &mut self.last {
            self.allocated -= node.allocated();
            change(node);
            self.allocated += node.allocated();
        }
    }

    /// Changes the node with this base id, and removes the node if that leaves it empty.
    pub fn edit<T>(&mut self, base: Id, change: impl FnOnce(&mut Node) -> T) -> T {
        let last = self.last.as_mut().filter(|node| node.base == base);
        let node = last.or_else(|| self.earlier.as_mut()?.get_mut(&base)).expect("the node exists");
        self.allocated -= node.allocated();
        let result = change(node);
        self.allocated += node.allocated();
        if node.len() == 0 {
            self.remove(base);
        }
        result
    }

    pub fn remove(&mut self, base: Id) {
        let removed =
            self.earlier.as_mut().and_then(|earlier| earlier.remove(&base)).or_else(|| {
                let previous = self.earlier.as_mut().and_then(|earlier| earlier.pop_last());
                std::mem::replace(&mut self.last, previous.map(|(_, node)| node))
            });
        self.allocated -= removed.expect("the node exists").allocated();
        self.earlier.take_if(|earlier| earlier.is_empty());
    }
}

impl Defragment for Nodes {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        walk.parts(&mut [&mut self.earlier, &mut self.last])
    }
}
