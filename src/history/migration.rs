//! Carries the ids of a hash slot's histories to the slot's new node.
//!
//! From the start of a migration, the target takes the messages of every history that has no key on the
//! source. So the source sends it the slot's base and idle histories then, and stops using them. Each other
//! history's last id follows its key.

use std::collections::BTreeMap;

use super::HistoryIo;
use super::ids::IdCounter;
use super::ids::notes::{Line, single_note};
use super::names::{name_in, slot_of_history};
use super::store::{self, end_of, usable_stream};
use crate::cluster::{Cluster, NodeId, NodeKey, SlotMigration};
use crate::text::slot::{HashSlot, SLOT_COUNT};
use crate::types::stream::Id;

/// The hash slots whose ids a primary issues, as they were at the last change.
#[derive(Default)]
pub struct HeldSlots {
    is_held: Vec<bool>,
    /// The slots that are migrating, with their targets.
    leaving: BTreeMap<HashSlot, NodeKey>,
}

impl HeldSlots {
    pub fn of(cluster: &Cluster) -> Self {
        let leaving =
            cluster.topology.migrations.iter().filter_map(|(&slot, migration)| match migration {
                SlotMigration::MigratingTo(target) if cluster.shard_owns_slot(slot) => {
                    Some((slot, *target))
                }
                _ => None,
            });
        let is_held = (0..SLOT_COUNT as HashSlot).map(|slot| cluster.shard_has_slot(slot));
        Self { is_held: is_held.collect(), leaving: leaving.collect() }
    }
}

impl HistoryIo<'_> {
    pub(super) fn wake_slot(&mut self, slot: HashSlot) {
        let subscriptions = &mut self.histories.subscriptions;
        subscriptions
            .channels_in(slot)
            .iter()
            .for_each(|name| _ = subscriptions.mark_changed(name, 0));
    }

    /// The histories of the slot that have a key or a subscriber, each with its stream's last id.
    fn histories_in(&self, slot: HashSlot) -> Vec<(Box<[u8]>, Id)> {
        let keys =
            self.keyspace.database(store::KEYS.db).into_iter().flat_map(|db| db.keys_in_slot(slot));
        let mut names = self.histories.subscriptions.channels_in(slot);
        names.extend(keys.filter_map(name_in).map(Box::from));
        names.sort_unstable();
        names.dedup();
        let with_end = |name: Box<[u8]>| {
            let end = end_of(usable_stream(self.keyspace, &name));
            (name, end)
        };
        names.into_iter().map(with_end).collect()
    }

    /// Called when the owners of hash slots, or their migrations, may have changed. Returns a note
    /// for the target of each migration that has just begun.
    pub fn follow_slots(&mut self) -> Vec<(NodeKey, String)> {
        let Some(cluster) = self.cluster.filter(|_| self.histories.is_on) else {
            return Vec::new();
        };
        let now = HeldSlots::of(cluster);
        let before = std::mem::take(&mut self.histories.held_slots);
        let mut offers = Vec::new();
        for (slot, &was_held) in (0..).zip(&before.is_held).filter(|(_, was_held)| **was_held) {
            let (is_held, target) = (now.is_held[usize::from(slot)], now.leaving.get(&slot));
            if was_held == is_held && target == before.leaving.get(&slot) {
                continue;
            }
            self.wake_slot(slot);
            if self.histories.is_issuing && self.histories.ids.are_known() {
                offers.extend(self.give_up_slot(slot, is_held, target.copied()));
            }
        }
        if now.is_held != before.is_held || now.leaving != before.leaving {
            self.histories.groups.wake_all();
        }
        self.histories.held_slots = now;
        offers
    }

    /// Stops using the ids that another node issues now: all of the slot's ids if it is no longer
    /// held, and otherwise those of the histories that have no key here.
    fn give_up_slot(
        &mut self,
        slot: HashSlot,
        is_held: bool,
        target: Option<NodeKey>,
    ) -> Option<(NodeKey, String)> {
        let (histories, now_us) = (self.histories_in(slot), self.now_us());
        let offer = target.map(|target| (target, self.histories.ids.offer_slot(slot, &histories)));
        let given_up = histories.into_iter().filter(|(_, end)| !is_held || *end == Id::ZERO);
        let names: Vec<_> = given_up.map(|(name, _)| name).collect();
        self.histories.ids.renew_slot(slot, &names, target.is_some(), now_us);
        offer
    }

    /// Takes the note that `sender` has sent when it began to migrate a slot to this node.
    pub fn accept_slot(&mut self, sender: NodeId, note: &[u8]) {
        let lines = Line::parse_note(note).unwrap_or_default();
        let Some((cluster, &Line::Slot { slot, .. })) = self.cluster.zip(lines.first()) else {
            return;
        };
        let Some(sender) = cluster.topology.find(sender.as_ref()) else { return };
        if cluster.topology.migrations.get(&slot) == Some(&SlotMigration::ImportingFrom(sender))
            && self.histories.is_issuing
            && self.histories.ids.are_known()
        {
            let coverage = self.histories.rules.clone();
            let is_covered =
                |line: &&Line| !matches!(line, Line::Id(counter) if !coverage.has(&counter.name));
            lines
                .iter()
                .filter(is_covered)
                .for_each(|line| self.histories.ids.accept_offer(slot, line));
            self.wake_slot(slot);
        }
    }

    /// The note of the last ids of the histories among `keys`, which `MIGRATE` is moving away.
    pub fn export_ids(&self, keys: &[&[u8]]) -> Option<String> {
        let names = keys.iter().filter_map(|key| name_in(key));
        let known = names.filter(|name| self.histories.rules.has(name) && self.knows_ids_of(name));
        let line = |name: &[u8]| {
            let stored = end_of(usable_stream(self.keyspace, name));
            let issued = self.histories.ids.last_issued(name, stored);
            Line::Id(IdCounter { name: name.into(), issued, stored })
        };
        let lines: Vec<_> = known.map(line).collect();
        (!lines.is_empty()).then(|| single_note(lines))
    }

    /// Takes the note of [`export_ids`](Self::export_ids), after the keys have arrived. Returns false
    /// if the note is damaged.
    pub fn import_ids(&mut self, note: &[u8]) -> bool {
        let Some(lines) = Line::parse_note(note) else { return false };
        for line in lines {
            if let (Line::Id(counter), Some(cluster)) = (line, self.cluster)
                && self.histories.is_issuing
                && self.histories.rules.has(&counter.name)
                && cluster.shard_has_slot(slot_of_history(&counter.name))
                && counter.stored == end_of(usable_stream(self.keyspace, &counter.name))
                && counter.stored <= counter.issued
            {
                self.histories.ids.adopt(&counter);
                self.histories.subscriptions.mark_changed(&counter.name, 0);
            }
        }
        true
    }
}
