//! Heartbeats: the `PING`, `PONG` and `MEET` packets. Each carries its sender's role, address and
//! slots.

use log::info;

use super::Ms;
use super::machine::{BusLinkId, Cluster};
use super::node::{Endpoint, Flags, Handshake, NodeId, NodeKey, Role};
use super::packet::{self, Body, Header, Heartbeat, Kind, MessageFlags};

const RANDOM_PING_INTERVAL: Ms = 1000;
const RANDOM_PING_SAMPLES: usize = 5;
/// Limit on handshakes in progress. Anyone who can reach the cluster bus can start a handshake, and
/// each one opens a connection.
const MAX_HANDSHAKES: usize = 1000;

impl Cluster {
    pub(super) fn send_heartbeat(&mut self, kind: Kind, link: BusLinkId) {
        let receiver = self.links.get(&link).and_then(|link| link.node);
        if let Some(node) = receiver.map(|key| &mut self.topology[key])
            && kind != Kind::Pong
            && node.outbound == Some(link)
        {
            node.ping_sent.get_or_insert(self.now);
        }
        let (subjects, me) = (self.choose_gossip(), self.topology.me());
        let gossip = subjects.into_iter().map(|key| self.gossip_about(key)).collect();
        let mut heartbeat = Heartbeat { gossip, hostname: &me.hostname, ..Default::default() };
        if receiver.is_some_and(|key| self.topology[key].knows_extensions) {
            heartbeat.human_nodename = &me.human_nodename;
            heartbeat.forgotten = self.forgotten_to_tell();
            heartbeat.shard_id = Some(self.topology.shard_of(self.topology.myself));
        } else {
            heartbeat.repeats_hostname = !me.hostname.is_empty();
        }
        let packet = packet::encode(kind, &self.header(), &Body::Heartbeat(heartbeat));
        self.send(Some(link), kind, packet);
    }

    /// Spreads a change immediately by sending an unsolicited `PONG` to every node, or only to the
    /// nodes of this shard.
    pub(super) fn announce(&mut self, only_to_shard: bool) {
        for link in self.recipients(only_to_shard).flatten().collect::<Vec<_>>() {
            self.send_heartbeat(Kind::Pong, link);
        }
    }

    /// Once a second, samples a few random nodes and pings the node whose last pong is oldest.
    /// These extra pings keep gossip flowing.
    pub(super) fn ping_someone(&mut self) {
        if self.now - self.last_random_ping < RANDOM_PING_INTERVAL {
            return;
        }
        self.last_random_ping = self.now;
        let idle =
            self.topology.nodes().map(|(_, node)| node).filter(|node| node.ping_sent.is_none());
        let idle = idle.filter_map(|node| Some((node.pong_received, node.outbound?)));
        if let Some((_, link)) =
            self.rng.choose_multiple(idle, RANDOM_PING_SAMPLES).into_iter().min()
        {
            self.send_heartbeat(Kind::Ping, link);
        }
    }

    pub(super) fn handle_heartbeat(
        &mut self,
        kind: Kind,
        link: BusLinkId,
        header: &Header,
        heartbeat: &Heartbeat,
    ) {
        let dialled =
            self.links[&link].node.filter(|&key| self.topology[key].outbound == Some(link));
        if dialled.is_some_and(|key| !self.confirm_identity(key, header)) {
            return;
        }
        let (sender, stated) = (self.sender_of(header), self.stated_endpoint(link, header));
        self.learn_own_address(kind, link);
        if let Some(sender) = sender {
            if let (Kind::Ping, Some(endpoint)) = (kind, stated) {
                self.relocate(sender, endpoint);
            }
            if dialled.is_some() && kind == Kind::Pong {
                self.note_answer(sender);
                // Valkey closes a link that brings a light packet from a node that it does not know. A node
                // that has dialled this one knows it.
                let is_light =
                    header.reads_light_messages && self.topology[sender].inbound.is_some();
                self.links.entry(link).and_modify(|link| link.takes_light_messages = is_light);
            }
            self.learn_role(sender, header);
            self.learn_names(sender, header, heartbeat);
            self.weigh_claim(sender, header);
            self.hear_gossip(Some(sender), &heartbeat.gossip);
            self.hear_forgotten(sender, &heartbeat.forgotten);
        } else if let (Kind::Meet, Some(endpoint)) = (kind, stated) {
            self.start_handshake(endpoint, Handshake::Invited);
            self.hear_gossip(None, &heartbeat.gossip);
        }
        if kind != Kind::Pong && self.links.contains_key(&link) {
            self.send_heartbeat(Kind::Pong, link);
        }
    }

    /// Returns the sender's address: the ports in its header, with the IP that it announces or else
    /// the connection's peer IP. Returns `None` on an outbound link.
    fn stated_endpoint(&self, link: BusLinkId, header: &Header) -> Option<Endpoint> {
        let (peer_ip, _) = self.links[&link].addresses.as_ref()?;
        let ip = if header.ip.is_empty() { peer_ip } else { header.ip };
        Some(Endpoint::from_bus(ip, header.ports, self.settings.uses_tls))
    }

    fn learn_own_address(&mut self, kind: Kind, link: BusLinkId) {
        let Some((_, own_ip)) = &self.links[&link].addresses else { return };
        let known = &mut self.topology.me_mut().endpoint.ip;
        if (kind == Kind::Meet || known.is_empty())
            && self.settings.endpoint.ip.is_empty()
            && known != own_ip
        {
            info!("IP address for this node updated to {own_ip}");
            known.clone_from(own_ip);
            self.is_unsaved = true;
        }
    }

    pub(super) fn start_handshake(&mut self, endpoint: Endpoint, handshake: Handshake) {
        let pending = self.topology.nodes().filter(|(_, node)| node.handshake.is_some());
        let pending: Vec<_> = pending.map(|(_, node)| &node.endpoint).collect();
        if pending.len() < MAX_HANDSHAKES && !pending.contains(&&endpoint) {
            let id = NodeId::random(&mut self.rng);
            let key = self.add_node(id);
            (self.topology[key].endpoint, self.topology[key].handshake) =
                (endpoint, Some(handshake));
        }
    }

    /// Checks that a heartbeat on an outbound link comes from the node that was dialled, and
    /// completes that node's handshake if there is one. Returns `false` and closes the link if a
    /// different node answered, or if the handshake reached a node that is already known.
    fn confirm_identity(&mut self, key: NodeKey, header: &Header) -> bool {
        let known = self.topology.find(&header.sender.0);
        if self.topology[key].handshake.is_none() {
            if known != Some(key) {
                self.relocate(key, Endpoint::default());
                self.topology[key].has_lost_address = true;
            }
            return known == Some(key);
        }
        if known.is_some() {
            let endpoint = self.topology[key].endpoint.clone();
            self.remove_node(key);
            if let Some(sender) =
                self.sender_of(header).filter(|&one| self.topology[one].outbound.is_none())
            {
                let ip = if header.ip.is_empty() { &endpoint.ip } else { header.ip };
                self.relocate(sender, Endpoint::from_bus(ip, header.ports, self.settings.uses_tls));
            }
            return false;
        }
        self.topology.rename(key, header.sender);
        let node = &mut self.topology[key];
        (node.handshake, node.config_epoch) = (None, header.config_epoch);
        node.shares_events = Some(header.shares_events);
        self.topology.current_epoch = self.topology.current_epoch.max(header.current_epoch);
        self.topology_changed();
        true
    }

    pub(super) fn relocate(&mut self, key: NodeKey, endpoint: Endpoint) {
        let node = &mut self.topology[key];
        if node.endpoint != endpoint {
            info!(
                "Address updated for node {node}, now {}:{}",
                endpoint.ip,
                endpoint.port(self.settings.uses_tls)
            );
            (node.endpoint, node.has_lost_address) = (endpoint, false);
            node.outbound.into_iter().for_each(|link| self.close_link(link));
            self.topology_changed();
        }
    }

    fn learn_role(&mut self, sender: NodeKey, header: &Header) {
        let node = &self.topology[sender];
        let role = match header.primary {
            None if header.flags.contains(Flags::REPLICA) => Role::Replica(None),
            None => Role::Primary,
            Some(id) => Role::Replica(
                self.topology.find(&id.0).filter(|&key| key != sender).or(node.primary()),
            ),
        };
        if role == node.role {
            return;
        }
        if role != Role::Primary {
            self.topology.release_slots(sender);
        }
        self.topology.set_role(sender, role);
        self.topology_changed();
    }

    fn learn_names(&mut self, sender: NodeKey, header: &Header, heartbeat: &Heartbeat) {
        let node = &mut self.topology[sender];
        // Redis 7.0 sets the flag too, but only on a heartbeat whose one extension is a hostname.
        node.knows_extensions = header.message_flags.contains(MessageFlags::KNOWS_EXTENSIONS)
            && (heartbeat.hostname.is_empty()
                || heartbeat.repeats_hostname
                || heartbeat.shard_id.is_some());
        let (refuses_failover, shard_id) = (
            header.flags.contains(Flags::NO_FAILOVER),
            heartbeat.shard_id.unwrap_or(node.shard_id),
        );
        if (&*node.hostname, &*node.human_nodename, node.refuses_failover, node.shard_id)
            != (heartbeat.hostname, heartbeat.human_nodename, refuses_failover, shard_id)
        {
            (node.hostname, node.human_nodename) =
                (heartbeat.hostname.into(), heartbeat.human_nodename.into());
            (node.refuses_failover, node.shard_id) = (refuses_failover, shard_id);
            self.topology_changed();
        }
    }
}
