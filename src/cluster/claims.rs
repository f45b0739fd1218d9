//! Resolves conflicting claims to a slot. The primary with the higher config epoch wins.

use log::{debug, info};

use super::machine::{Action, Cluster};
use super::node::{NodeId, NodeKey, Role};
use super::packet::{self, Body, Header, Kind};
use super::slots::{self, SlotBits};
use super::topology::SlotMigration;

impl Cluster {
    /// Applies the slot claim in a heartbeat, corrects the sender if the claim is outdated, and
    /// resolves a config epoch collision with the sender.
    pub(super) fn weigh_claim(&mut self, sender: NodeKey, header: &Header) {
        let is_primary = self.topology[sender].is_primary();
        let is_as_known =
            *self.topology[self.topology.primary_or_self(sender)].slots == *header.slots;
        if is_primary && !(is_as_known && *self.topology.disclaimed == slots::NO_SLOTS) {
            self.accept_claim(sender, header.config_epoch, header.slots);
        }
        if !is_as_known {
            self.correct_claim(sender, header);
        }
        self.leave_replica();
        // Two primaries with the same config epoch could never resolve a conflict over a slot. As
        // in Redis, the node with the lower ID takes a new epoch.
        let me = self.topology.me();
        if is_primary
            && me.is_primary()
            && me.config_epoch == header.config_epoch
            && me.id < header.sender
        {
            self.topology.me_mut().config_epoch = self.topology.next_epoch();
            self.is_unsaved = true;
            debug!(
                "configEpoch collision with node {}. configEpoch set to {}",
                header.sender, self.topology.current_epoch
            );
        }
    }

    pub(super) fn handle_update(&mut self, owner: NodeId, config_epoch: u64, claimed: &SlotBits) {
        let known = self.topology.find(&owner.0).filter(|&key| key != self.topology.myself);
        let Some(key) = known.filter(|&key| self.topology[key].config_epoch < config_epoch) else {
            return;
        };
        if !self.topology[key].is_primary() {
            self.topology.set_role(key, Role::Primary);
        }
        self.topology[key].config_epoch = config_epoch;
        self.topology_changed();
        self.accept_claim(key, config_epoch, claimed);
    }

    /// Gives `claimant` the slots in `claimed`. A slot is skipped if its owner has an equal or
    /// higher config epoch and still claims it, or if this node is importing it.
    fn accept_claim(&mut self, claimant: NodeKey, config_epoch: u64, claimed: &SlotBits) {
        let topology = &mut self.topology;
        let (myself, leader) = (topology.myself, topology.primary_or_self(topology.myself));
        for slot in slots::members(&topology[claimant].slots) {
            slots::set(&mut topology.disclaimed, slot, !slots::contains(claimed, slot));
        }
        let mut won = slots::difference(claimed, &topology[claimant].slots);
        won.retain(|&slot| {
            !matches!(topology.migrations.get(&slot), Some(SlotMigration::ImportingFrom(_)))
                && topology
                    .claimant(slot)
                    .is_none_or(|owner| topology[owner].config_epoch < config_epoch)
        });
        if won.is_empty() {
            return;
        }
        let lost: Vec<_> =
            won.iter().copied().filter(|&slot| topology.owner(slot) == Some(leader)).collect();
        won.into_iter().for_each(|slot| topology.assign(slot, Some(claimant)));
        // A claimant whose slots all came from this shard is taken to be one of the shard's
        // replicas, promoted by a failover.
        let is_successor = topology[claimant].slot_count == lost.len();
        let is_emptied = !lost.is_empty() && topology[leader].slot_count == 0;
        if is_emptied && (is_successor || self.settings.allows_replica_migration) {
            self.follow_successor(claimant);
        } else if leader == myself && !lost.is_empty() {
            self.actions.push_back(Action::DropKeys(lost));
        }
        self.topology_changed();
    }

    /// If the sender claims a slot whose owner has a higher config epoch, sends the sender an
    /// `UPDATE` about that owner. The owner itself may be unable to reach the sender.
    fn correct_claim(&mut self, sender: NodeKey, header: &Header) {
        let topology = &self.topology;
        let disputed = slots::difference(header.slots, &topology[sender].slots);
        let mut owners = disputed
            .into_iter()
            .filter_map(|slot| topology.claimant(slot))
            .map(|key| &topology[key]);
        let Some(owner) = owners.find(|owner| owner.config_epoch > header.config_epoch) else {
            return;
        };
        let mut claimed = *owner.slots;
        claimed
            .iter_mut()
            .zip(*topology.disclaimed)
            .for_each(|(byte, disclaimed)| *byte &= !disclaimed);
        let body =
            Body::Update { owner: owner.id, config_epoch: owner.config_epoch, slots: &claimed };
        let packet = packet::encode(Kind::Update, &self.header(), &body);
        self.send(topology[sender].outbound, Kind::Update, packet);
    }

    /// Prevents chains of replicas: if this node's primary has itself become a replica, this node
    /// switches to replicating that node's primary.
    fn leave_replica(&mut self) {
        let above =
            self.topology.me().primary().and_then(|primary| self.topology[primary].primary());
        if let Some(above) = above.filter(|&above| self.topology[above].is_primary()) {
            self.follow_successor(above);
        }
    }

    pub(super) fn follow_successor(&mut self, primary: NodeKey) {
        info!(
            "Configuration change detected. Reconfiguring myself as a replica of {}",
            self.topology[primary]
        );
        self.follow(primary);
    }

    /// Makes this node a replica of `primary`. This node must own no slots.
    pub(super) fn follow(&mut self, primary: NodeKey) {
        self.topology.set_role(self.topology.myself, Role::Replica(Some(primary)));
        self.topology.migrations.clear();
        (self.election, self.manual_failover) = (None, None);
        self.topology_changed();
    }
}
