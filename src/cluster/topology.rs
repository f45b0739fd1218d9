//! The cluster's nodes and the owner of each slot. This is the state that `nodes.conf` stores.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use slab::Slab;

use super::node::{Node, NodeId, NodeKey, Role};
use super::slots::{self, NO_SLOTS, SlotBits};
use crate::text::slot::{HashSlot, SLOT_COUNT};

/// The state of a slot that is being resharded: migrating to a node, or importing from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotMigration {
    MigratingTo(NodeKey),
    ImportingFrom(NodeKey),
}

pub struct Topology {
    pub(super) nodes: Slab<Node>,
    by_id: HashMap<NodeId, NodeKey>,
    pub myself: NodeKey,
    owners: Box<[Option<u32>]>,
    /// Slots that their recorded owner no longer claims in its heartbeats. The owner stays recorded
    /// until another node claims the slot, and such a claim wins whatever its config epoch.
    pub(super) disclaimed: Box<SlotBits>,
    pub migrations: BTreeMap<HashSlot, SlotMigration>,
    pub current_epoch: u64,
    pub(super) last_vote_epoch: u64,
}

impl Topology {
    pub(super) fn empty() -> Self {
        Self {
            nodes: Slab::new(),
            by_id: HashMap::new(),
            myself: 0,
            owners: vec![None; SLOT_COUNT].into(),
            disclaimed: Box::new(NO_SLOTS),
            migrations: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
        }
    }

    /// Creates the topology of a new node: a primary with no slots that knows no other node.
    pub fn lone(rng: &mut fastrand::Rng) -> Self {
        let mut topology = Self::empty();
        let node = Node::new(NodeId::random(rng), NodeId::random(rng), 0);
        topology.myself = topology.add(Node { role: Role::Primary, ..node });
        topology
    }

    pub fn me(&self) -> &Node {
        &self.nodes[self.myself]
    }

    pub(super) fn me_mut(&mut self) -> &mut Node {
        &mut self.nodes[self.myself]
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeKey, &Node)> {
        self.nodes.iter()
    }

    /// Returns the keys of all nodes except `myself`.
    pub(super) fn peers(&self) -> Vec<NodeKey> {
        self.nodes().map(|(key, _)| key).filter(|&key| key != self.myself).collect()
    }

    pub fn find(&self, id: &[u8]) -> Option<NodeKey> {
        self.by_id.get(&NodeId(id.try_into().ok()?)).copied()
    }

    /// Adds a node, whose ID must not be in the topology yet.
    pub(super) fn add(&mut self, node: Node) -> NodeKey {
        self.by_id.insert(node.id, self.nodes.vacant_key());
        self.nodes.insert(node)
    }

    pub(super) fn rename(&mut self, key: NodeKey, id: NodeId) {
        self.by_id.remove(&std::mem::replace(&mut self.nodes[key].id, id));
        self.by_id.insert(id, key);
    }

    pub(super) fn remove(&mut self, key: NodeKey) {
        self.release_slots(key);
        self.set_role(key, Role::Unknown);
        self.migrations.retain(
            |_, (SlotMigration::MigratingTo(other) | SlotMigration::ImportingFrom(other))| {
                *other != key
            },
        );
        self.by_id.remove(&self.nodes.remove(key).id);
        for (_, node) in &mut self.nodes {
            node.reports.retain(|report| report.0 != key);
            if node.primary() == Some(key) {
                node.role = Role::Replica(None);
            }
        }
    }

    pub(super) fn set_role(&mut self, key: NodeKey, role: Role) {
        self[key].shard_id = self.shard_of(key);
        let former = self[key].primary();
        self[key].role = role;
        if let Some(former) = former {
            let has_others = self.replicas_of(former).next().is_some();
            self[former].is_migration_target &= has_others;
        }
        // A primary that has replicas may be given another by replica migration if it loses them.
        // The same holds for a newly promoted replica, because its shard had a replica until now.
        self[key].is_migration_target =
            role == Role::Primary && (former.is_some() || self.replicas_of(key).next().is_some());
        if let Role::Replica(Some(primary)) = role {
            self[primary].is_migration_target = true;
        }
    }

    pub fn replicas_of(&self, primary: NodeKey) -> impl Iterator<Item = (NodeKey, &Node)> {
        self.nodes().filter(move |(_, node)| node.primary() == Some(primary))
    }

    /// Returns the node's primary if the node is a replica with a known primary, and otherwise the
    /// node itself.
    pub fn primary_or_self(&self, key: NodeKey) -> NodeKey {
        self[key].primary().unwrap_or(key)
    }

    /// Returns the node's shard ID, which for a replica is its primary's. The lookup goes up two
    /// levels because, just after a failover, a replica's primary may itself be a replica.
    pub fn shard_of(&self, key: NodeKey) -> NodeId {
        self[self.primary_or_self(self.primary_or_self(key))].shard_id
    }

    #[inline]
    pub fn owner(&self, slot: HashSlot) -> Option<NodeKey> {
        self.owners[usize::from(slot)].map(|key| key as NodeKey)
    }

    /// Returns the slot's owner, unless the owner has stopped claiming the slot.
    pub(super) fn claimant(&self, slot: HashSlot) -> Option<NodeKey> {
        self.owner(slot).filter(|_| !slots::contains(&self.disclaimed, slot))
    }

    pub(super) fn assign(&mut self, slot: HashSlot, owner: Option<NodeKey>) {
        slots::set(&mut self.disclaimed, slot, false);
        if let Some(former) = self.owner(slot) {
            slots::set(&mut self[former].slots, slot, false);
            self[former].slot_count -= 1;
        }
        self.owners[usize::from(slot)] = owner.map(|key| key as u32);
        let Some(owner) = owner else { return };
        slots::set(&mut self[owner].slots, slot, true);
        self[owner].slot_count += 1;
        if self[owner].slot_count == 1 && self.nodes().any(|(_, node)| node.primary().is_some()) {
            self[owner].is_migration_target = true;
        }
    }

    pub(super) fn release_slots(&mut self, key: NodeKey) {
        slots::members(&self[key].slots).into_iter().for_each(|slot| self.assign(slot, None));
    }

    /// The number of primaries that own at least one slot: `cluster_size` in `CLUSTER INFO`.
    pub fn size(&self) -> usize {
        self.nodes().filter(|(_, node)| node.has_vote()).count()
    }

    pub(super) fn majority(&self) -> usize {
        self.size() / 2 + 1
    }

    pub(super) fn highest_epoch(&self) -> u64 {
        self.nodes().map(|(_, node)| node.config_epoch).fold(self.current_epoch, u64::max)
    }

    pub(super) fn next_epoch(&mut self) -> u64 {
        self.current_epoch = self.current_epoch.saturating_add(1);
        self.current_epoch
    }
}

impl Index<NodeKey> for Topology {
    type Output = Node;

    #[inline]
    fn index(&self, key: NodeKey) -> &Node {
        &self.nodes[key]
    }
}

impl IndexMut<NodeKey> for Topology {
    fn index_mut(&mut self, key: NodeKey) -> &mut Node {
        &mut self.nodes[key]
    }
}
