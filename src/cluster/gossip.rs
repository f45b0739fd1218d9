//! The gossip section of a heartbeat, in which the sender reports on other nodes: their IDs,
//! addresses and failure flags.

use log::debug;

use super::Ms;
use super::machine::Cluster;
use super::node::{Endpoint, Flags, Health, NodeId, NodeKey};
use super::packet::Gossip;

/// How long gossip is prevented from adding back a node after `CLUSTER FORGET`.
pub const FORGETTING_TIME: Ms = 60_000;
/// The minimum number of random nodes to gossip about in one heartbeat, if that many are known.
const MIN_SUBJECTS: usize = 3;
/// Limit on the gossip entries, and on the forgotten nodes, in one heartbeat. The packet header
/// counts each list in 16 bits.
const MAX_ENTRIES: usize = 16_384;
/// A gossiped pong time is ignored if it is further than this ahead of the local clock.
const MAX_CLOCK_LEAD: Ms = 500;

impl Cluster {
    /// Picks the nodes to gossip about in one heartbeat: every PFAIL node, and a random tenth of
    /// the cluster. As in Redis, a tenth lets news reach a majority within one node timeout.
    pub(super) fn choose_gossip(&mut self) -> Vec<NodeKey> {
        let (mut chosen, mut others) = (Vec::new(), Vec::new());
        for (key, node) in &self.topology.nodes {
            if key == self.topology.myself || node.handshake.is_some() || node.has_lost_address {
                continue;
            }
            match node.health {
                Health::PFail => chosen.push(key),
                _ if node.outbound.is_some() || node.slot_count > 0 => others.push(key),
                _ => {}
            }
        }
        for _ in 0..(self.topology.nodes.len() / 10).max(MIN_SUBJECTS).min(others.len()) {
            chosen.push(others.swap_remove(self.rng.usize(..others.len())));
        }
        chosen.truncate(MAX_ENTRIES);
        chosen
    }

    pub(super) fn gossip_about(&self, key: NodeKey) -> Gossip<'_> {
        let node = &self.topology[key];
        Gossip {
            id: node.id,
            ping_sent_s: (node.ping_sent.unwrap_or(0) / 1000) as u32,
            pong_received_s: (node.pong_received / 1000) as u32,
            ip: &node.endpoint.ip,
            ports: node.endpoint.bus_ports(self.settings.uses_tls),
            flags: node.flags(),
        }
    }

    /// Applies a heartbeat's gossip. `sender` is `None` if the sender is not yet a cluster member,
    /// in which case entries about unknown nodes are ignored.
    pub(super) fn hear_gossip(&mut self, sender: Option<NodeKey>, entries: &[Gossip]) {
        for gossip in entries {
            match self.topology.find(&gossip.id.0) {
                Some(key) if key == self.topology.myself => {}
                Some(key) => self.hear_about(key, sender, gossip),
                None if sender.is_none() || gossip.flags.contains(Flags::NO_ADDRESS) => {}
                None if self.forgotten.contains_key(&gossip.id) => {}
                None => {
                    let key = self.add_node(gossip.id);
                    self.topology[key].adopt_flags(gossip.flags, self.now);
                    self.topology[key].endpoint = self.endpoint_in(gossip);
                    self.topology_changed();
                }
            }
        }
    }

    fn endpoint_in(&self, gossip: &Gossip) -> Endpoint {
        Endpoint::from_bus(gossip.ip, gossip.ports, self.settings.uses_tls)
    }

    fn hear_about(&mut self, key: NodeKey, sender: Option<NodeKey>, gossip: &Gossip) {
        let is_reported = gossip.flags.intersects(Flags::PFAIL | Flags::FAILED);
        if let Some(sender) = sender.filter(|&sender| self.topology[sender].is_primary()) {
            let reports = &mut self.topology[key].reports;
            let was_reported = reports.extract_if(.., |report| report.0 == sender).count() > 0;
            reports.extend(is_reported.then_some((sender, self.now)));
            if was_reported != is_reported {
                let verdict = if is_reported { "as not reachable" } else { "is back online" };
                debug!(
                    "Node {} reported node {} {verdict}.",
                    self.topology[sender], self.topology[key]
                );
            }
        }
        if is_reported {
            return self.fail_if_agreed(key);
        }
        let node = &self.topology[key];
        if node.health != Health::Good && !gossip.flags.contains(Flags::NO_ADDRESS) {
            // The sender can reach a node that this node cannot, so the address may have changed.
            return self.relocate(key, self.endpoint_in(gossip));
        }
        // Adopt the gossiped pong time, which saves a ping. This is safe only while this node has
        // no ping outstanding and no primary reports a failure.
        let answered = Ms::from(gossip.pong_received_s) * 1000;
        if node.ping_sent.is_none()
            && (node.pong_received..=self.now + MAX_CLOCK_LEAD).contains(&answered)
            && self.report_count(key) == 0
        {
            self.topology[key].pong_received = answered;
        }
    }

    pub(super) fn forgotten_to_tell(&self) -> Vec<(NodeId, u64)> {
        let left =
            self.forgotten.iter().map(|(&id, until)| (id, (until - self.now).max(0) as u64 / 1000));
        left.filter(|&(_, seconds)| seconds > 0).take(MAX_ENTRIES).collect()
    }

    pub(super) fn hear_forgotten(&mut self, sender: NodeKey, forgotten: &[(NodeId, u64)]) {
        for &(id, seconds) in forgotten {
            let kept =
                [sender, self.topology.myself, self.topology.primary_or_self(self.topology.myself)];
            if let Some(key) = self.topology.find(&id.0).filter(|key| !kept.contains(key)) {
                let time = seconds.saturating_mul(1000).min(FORGETTING_TIME as u64) as Ms;
                self.forgotten.insert(id, self.now + time);
                self.remove_node(key);
            }
        }
    }
}
