//! Replica migration: a spare replica moves to a primary that has no working replica. The replicas
//! need no agreement, because they all apply the same rule and it selects a single replica.

use hashbrown::HashMap;
use log::info;

use super::Ms;
use super::machine::Cluster;
use super::node::{Health, NodeKey};

/// How long a primary must be orphaned before a replica migrates to it. After a failover, the
/// shard's remaining replicas need this time to switch to the new primary.
const MIGRATION_DELAY: Ms = 5000;

impl Cluster {
    /// Migrates this replica to an orphaned primary (a primary with no working replica), if this
    /// replica is the one chosen to move. The candidates are the replicas of the primaries that
    /// have the most replicas, and the candidate with the lowest ID is chosen.
    pub(super) fn adopt_orphan(&mut self) {
        let mut replica_counts = HashMap::<NodeKey, usize>::new();
        for (_, node) in self.topology.nodes().filter(|(_, node)| !node.has_failed()) {
            if let Some(primary) = node.primary() {
                *replica_counts.entry(primary).or_default() += 1;
            }
        }
        let mut orphan = None;
        for (key, node) in &mut self.topology.nodes {
            let is_orphan = node.is_migration_target
                && node.has_vote()
                && !node.has_failed()
                && !replica_counts.contains_key(&key);
            if !is_orphan {
                node.orphaned_since = None;
                continue;
            }
            let orphaned_since = *node.orphaned_since.get_or_insert(self.now);
            if orphan.is_none() && self.now - orphaned_since > MIGRATION_DELAY {
                orphan = Some(key);
            }
        }
        let (topology, settings) = (&self.topology, &self.settings);
        let (Some(orphan), Some(own_primary)) = (orphan, topology.me().primary()) else { return };
        replica_counts.retain(|&primary, _| {
            topology[primary].is_primary() && !topology[primary].has_failed()
        });
        let most_replicas = replica_counts.values().max();
        let spares = topology.nodes().filter(|(_, node)| {
            !node.has_failed()
                && node
                    .primary()
                    .is_some_and(|primary| replica_counts.get(&primary) == most_replicas)
        });
        let is_chosen =
            spares.min_by_key(|(_, node)| node.id).is_some_and(|(key, _)| key == topology.myself);
        let healthy = topology
            .replicas_of(own_primary)
            .filter(|(_, node)| node.health == Health::Good)
            .count();
        if is_chosen
            && healthy > settings.migration_barrier.max(1)
            && settings.allows_replica_migration
            && self.is_ok
        {
            info!("Migrating to orphaned master {}", topology[orphan].id);
            self.follow(orphan);
        }
    }
}
