//! Failure detection. A node that does not answer pings is marked PFAIL, and then FAIL once a
//! majority of the primaries report it. This module also decides whether the cluster is up.

use log::{debug, info, warn};

use super::Ms;
use super::machine::Cluster;
use super::node::{Health, NodeId, NodeKey};
use super::packet::{Body, Kind};
use crate::text::slot::SLOT_COUNT;

/// How long a primary keeps the cluster state at `fail` after start-up. The delay lets it learn
/// whether it was replaced while it was down.
const START_UP_DELAY: Ms = 2000;
/// A primary that rejoins the majority waits for the node timeout before it serves again, to learn
/// whether it was replaced. The wait is clamped to this minimum and maximum, as in Redis.
const REJOIN_DELAY: (Ms, Ms) = (500, 5000);

impl Cluster {
    pub(super) fn suspect(&mut self, key: NodeKey) {
        let node = &mut self.topology[key];
        if node.health == Health::Good && node.handshake.is_none() {
            debug!("Node {node} is possibly failing");
            (node.health, self.is_state_stale) = (Health::PFail, true);
            self.fail_if_agreed(key);
        }
    }

    /// Counts the other primaries that have reported the node as PFAIL or FAIL within the last two
    /// node timeouts.
    pub fn report_count(&self, key: NodeKey) -> usize {
        let oldest = self.now - 2 * self.settings.node_timeout;
        self.topology[key].reports.iter().filter(|report| report.1 >= oldest).count()
    }

    pub(super) fn fail_if_agreed(&mut self, key: NodeKey) {
        let own = usize::from(self.topology.me().is_primary());
        if self.topology[key].health == Health::PFail
            && self.report_count(key) + own >= self.topology.majority()
        {
            info!("Marking node {} as failing (quorum reached).", self.topology[key]);
            self.mark_failed(key);
            self.broadcast(Kind::Fail, &Body::Failed(self.topology[key].id));
        }
    }

    pub(super) fn handle_failed(&mut self, sender: NodeKey, id: NodeId) {
        let known = self.topology.find(&id.0).filter(|&key| key != self.topology.myself);
        if let Some(key) = known.filter(|&key| !self.topology[key].has_failed()) {
            info!(
                "FAIL message received from {} about {}",
                self.topology[sender], self.topology[key]
            );
            self.mark_failed(key);
        }
    }

    fn mark_failed(&mut self, key: NodeKey) {
        self.topology[key].health = Health::Failed { since: self.now };
        self.topology_changed();
    }

    pub(super) fn note_answer(&mut self, key: NodeKey) {
        let node = &mut self.topology[key];
        (node.ping_sent, node.pong_received) = (None, self.now);
        match node.health {
            Health::Good => return,
            Health::PFail => {}
            // A primary with slots stays FAIL for two node timeouts even if it answers, to give its
            // replicas time to replace it.
            Health::Failed { since }
                if node.has_vote() && self.now - since <= 2 * self.settings.node_timeout =>
            {
                return;
            }
            Health::Failed { .. } => {
                info!("Clear FAIL state for node {node}: it is reachable again.")
            }
        }
        node.health = Health::Good;
        self.topology_changed();
    }

    /// Recomputes `cluster_state`. The state is `fail` if this node cannot reach a majority of the
    /// primaries, or if full coverage is required and some slot is not served.
    pub(super) fn update_state(&mut self) {
        let is_primary = self.topology.me().is_primary();
        if is_primary && !self.is_ok && self.now - self.started < START_UP_DELAY {
            return;
        }
        let (mut served, mut reachable) = (0, 0);
        for (_, node) in self.topology.nodes().filter(|(_, node)| node.has_vote()) {
            served += if node.has_failed() { 0 } else { node.slot_count };
            reachable += usize::from(node.health == Health::Good);
        }
        let has_majority = reachable >= self.topology.majority();
        if !has_majority {
            self.last_in_minority = Some(self.now);
        }
        let is_ok = has_majority && (served == SLOT_COUNT || !self.settings.needs_full_coverage);
        let delay = self.settings.node_timeout.clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        let is_rejoining =
            is_primary && self.last_in_minority.is_some_and(|last| self.now - last < delay);
        match (self.is_ok, is_ok) {
            (false, true) if !is_rejoining => info!("Cluster state changed: ok"),
            (true, false) => warn!("Cluster state changed: fail"),
            _ => return,
        }
        (self.is_ok, self.has_new_routes) = (is_ok, true);
    }
}
