//! Watches the other nodes for signs that events which they raised will never arrive.

use std::collections::BTreeMap;

use crate::cluster::{BusLinkId, Cluster, Node, NodeId};

#[derive(Clone, Copy, Default)]
struct Peer {
    /// The node raises events, or has some left from when it did.
    is_source: bool,
    inbound: Option<BusLinkId>,
    /// A new link replaces an earlier one. This is false for a node that is just joining.
    was_linked: bool,
    has_failed: bool,
    is_foreign: bool,
}

#[derive(Default)]
pub struct Sources {
    /// `None` before the first look.
    peers: Option<BTreeMap<NodeId, Peer>>,
}

/// Whether the node serves keys and keeps their events to itself, as Redis does.
pub fn is_foreign(node: &Node) -> bool {
    node.slot_count > 0 && node.shares_events == Some(false)
}

impl Sources {
    /// Returns a node whose events may have been lost since the last call.
    pub fn find_loss(&mut self, cluster: &Cluster) -> Option<NodeId> {
        let unknown = Peer { was_linked: self.peers.is_none(), ..Peer::default() };
        let (mut before, mut peers) = (self.peers.take().unwrap_or_default(), BTreeMap::new());
        let (topology, mut lost) = (&cluster.topology, None);
        for (_, node) in topology.nodes().filter(|&(key, _)| key != topology.myself) {
            let old = before.remove(&node.id).unwrap_or(unknown);
            let new = Peer {
                is_source: node.slot_count > 0
                    || node.holds_events
                    || (old.is_source && node.is_primary()),
                inbound: node.inbound,
                was_linked: old.was_linked || node.inbound.is_some(),
                has_failed: node.has_failed(),
                is_foreign: is_foreign(node),
            };
            let is_cut = (old.was_linked && new.inbound != old.inbound)
                || (new.has_failed && !old.has_failed);
            if (old.is_source && is_cut) || new.is_foreign != old.is_foreign {
                lost = Some(node.id);
            }
            peers.insert(node.id, new);
        }
        self.peers = Some(peers);
        let forgotten = before.into_iter().find(|(_, peer)| peer.is_source);
        lost.or(forgotten.map(|(id, _)| id))
    }
}
