//! The cluster state machine: its inputs, its output actions and its cluster bus links.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;

use log::{debug, warn};

use super::election::{Election, ManualFailover};
use super::light;
use super::node::{Flags, Handshake, Node, NodeId, NodeKey};
use super::packet::{self, Body, Header, Kind, Malformed, Message, MessageFlags, Packet};
use super::{Ms, Settings, Topology};
use crate::text::slot::HashSlot;

const MIN_HANDSHAKE_TIMEOUT: Ms = 1000;
/// An inbound link on which no known node has spoken is closed after this much silence, or after
/// the node timeout if that is longer.
const MIN_STRANGER_TIMEOUT: Ms = 10_000;

/// Identifies a cluster bus link. IDs are never reused.
pub type BusLinkId = u64;

#[derive(Debug, PartialEq)]
pub enum Action {
    Dial {
        link: BusLinkId,
        host: String,
        port: u16,
    },
    Send(BusLinkId, Vec<u8>),
    Close(BusLinkId),
    /// Delete the keys in these slots. Another node now owns the slots, so the keys are stale.
    DropKeys(Vec<HashSlot>),
}

/// This server's replication progress, which the caller supplies before each input.
#[derive(Clone, Copy, Default)]
pub struct ReplicationProgress {
    /// The replication offset. Zero on a replica that has no data from its shard yet.
    pub offset: u64,
    /// On a replica, the time since it last heard from its primary. `None` if it has never synced.
    pub data_age: Option<Ms>,
    /// Whether a script is running or data is loading. If so, the offset is not final and the node
    /// must not change role.
    pub is_busy: bool,
    /// This replica lacks a write that it could not apply, so only a forced failover may promote it.
    pub has_diverged: bool,
}

pub struct BusLink {
    /// The node at the other end. `None` on an inbound link until a known node sends a packet.
    pub node: Option<NodeKey>,
    pub created: Ms,
    /// Whether the connection is established. False only while an outbound link is connecting.
    is_open: bool,
    last_heard: Ms,
    /// The peer's IP and the local IP of an inbound link. `None` for an outbound link.
    pub(super) addresses: Option<(String, String)>,
    /// The sender that the last full packet named. A light packet names none.
    last_sender: Option<NodeId>,
    /// Whether published messages are sent on this link in their light form.
    pub(super) takes_light_messages: bool,
}

#[derive(Default)]
pub struct Stats {
    pub sent: [u64; Kind::ALL.len()],
    pub received: [u64; Kind::ALL.len()],
}

pub struct Cluster {
    pub topology: Topology,
    pub(super) settings: Settings,
    pub links: BTreeMap<BusLinkId, BusLink>,
    last_link: BusLinkId,
    pub(super) now: Ms,
    pub(super) started: Ms,
    pub(super) progress: ReplicationProgress,
    pub(super) rng: fastrand::Rng,
    pub(super) actions: VecDeque<Action>,
    /// Whether `nodes.conf` is out of date. The caller must save it before performing any action,
    /// because an action may send a vote that has to survive a restart.
    pub is_unsaved: bool,
    /// Set when the topology or the cluster state changes, so that the caller updates its request
    /// routing. The caller clears the flag.
    pub has_new_routes: bool,
    pub(super) is_state_stale: bool,
    /// Whether `cluster_state` is `ok`.
    pub is_ok: bool,
    pub(super) last_in_minority: Option<Ms>,
    pub(super) last_random_ping: Ms,
    /// Nodes removed by `CLUSTER FORGET`, each with the time until which gossip may not add it
    /// back.
    pub(super) forgotten: BTreeMap<NodeId, Ms>,
    pub(super) election: Option<Election>,
    pub(super) last_cannot_fail_over_log: Option<(&'static str, Ms)>,
    pub(super) manual_failover: Option<ManualFailover>,
    /// This node has just replaced a primary that had stopped accepting writes, with all of that
    /// primary's writes. The caller clears the flag.
    pub has_inherited_every_write: bool,
    /// This primary has just stopped waiting for a replica's manual failover. The caller clears the
    /// flag.
    pub has_given_up_failover: bool,
    /// The notes that other nodes have sent, each with its link, for the caller to take.
    pub received_notes: Vec<(NodeId, BusLinkId, Vec<u8>)>,
    /// Whether this node has keyspace events that are not stored yet. The caller sets this.
    pub holds_events: bool,
    pub stats: Stats,
    /// The packet type to drop on receipt. Tests set it with `DEBUG DROP-CLUSTER-PACKET-FILTER`.
    pub ignored_kind: Option<i64>,
}

impl Cluster {
    pub fn new(topology: Topology, settings: Settings, rng: fastrand::Rng, now: Ms) -> Self {
        let mut cluster = Self {
            topology,
            settings,
            links: BTreeMap::new(),
            last_link: 0,
            now,
            started: now,
            progress: ReplicationProgress::default(),
            rng,
            actions: VecDeque::new(),
            is_unsaved: true,
            has_new_routes: false,
            is_state_stale: true,
            is_ok: false,
            last_in_minority: None,
            last_random_ping: now,
            forgotten: BTreeMap::new(),
            election: None,
            last_cannot_fail_over_log: None,
            manual_failover: None,
            has_inherited_every_write: false,
            has_given_up_failover: false,
            received_notes: Vec::new(),
            holds_events: false,
            stats: Stats::default(),
            ignored_kind: None,
        };
        cluster.describe_myself(false);
        cluster
    }

    pub fn configure(&mut self, settings: Settings) {
        let had_announced_ip = !self.settings.endpoint.ip.is_empty();
        let has_new_scope = self.settings.shares_events != settings.shares_events;
        self.settings = settings;
        self.describe_myself(had_announced_ip);
        if has_new_scope {
            self.announce(false);
        }
    }

    /// Copies the settings into this node's own topology entry. Without `cluster-announce-ip`, the
    /// node keeps the IP at which other nodes have reached it, unless `forgets_ip` is true.
    fn describe_myself(&mut self, forgets_ip: bool) {
        let (me, settings) = (self.topology.me_mut(), &self.settings);
        let mut endpoint = settings.endpoint.clone();
        if endpoint.ip.is_empty() && !forgets_ip {
            endpoint.ip.clone_from(&me.endpoint.ip);
        }
        self.is_unsaved |= me.endpoint != endpoint
            || me.hostname != settings.hostname
            || me.human_nodename != settings.human_nodename
            || me.refuses_failover != settings.refuses_failover;
        me.endpoint = endpoint;
        me.hostname.clone_from(&settings.hostname);
        me.human_nodename.clone_from(&settings.human_nodename);
        me.refuses_failover = settings.refuses_failover;
        self.is_state_stale = true;
    }

    /// Sets the current time and replication progress. Call this before handling an input.
    pub fn observe(&mut self, now: Ms, progress: ReplicationProgress) {
        (self.now, self.progress) = (now, progress);
        self.topology.me_mut().offset = progress.offset;
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Advances any election and recomputes the cluster state. Call this after handling inputs, and
    /// before saving `nodes.conf` or performing actions.
    pub fn settle(&mut self) {
        if !self.progress.is_busy && (self.election.is_some() || self.manual_failover.is_some()) {
            self.seek_promotion();
        }
        if take(&mut self.is_state_stale) {
            self.update_state();
        }
    }

    pub(super) fn topology_changed(&mut self) {
        (self.is_unsaved, self.is_state_stale, self.has_new_routes) = (true, true, true);
    }

    /// Does the periodic work. Call this ten times a second.
    pub fn handle_tick(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout);
        self.forgotten.retain(|_, until| *until > now);
        let is_idle_stranger = |link: &BusLink| {
            link.node.is_none() && now - link.last_heard > timeout.max(MIN_STRANGER_TIMEOUT)
        };
        let idle =
            self.links.iter().filter(|(_, link)| is_idle_stranger(link)).map(|(&key, _)| key);
        idle.collect::<Vec<_>>().into_iter().for_each(|link| self.close_link(link));
        for key in self.topology.peers() {
            let node = &self.topology[key];
            if node.handshake.is_some() && now - node.created > timeout.max(MIN_HANDSHAKE_TIMEOUT) {
                self.remove_node(key);
            } else if !node.has_lost_address {
                self.keep_in_touch(key);
            }
        }
        self.ping_someone();
        self.expire_manual_failover();
        if !self.progress.is_busy && self.topology.me().is_replica() {
            self.seek_promotion();
            self.adopt_orphan();
        }
        self.is_state_stale |= !self.is_ok;
    }

    fn keep_in_touch(&mut self, key: NodeKey) {
        let (now, timeout, node) = (self.now, self.settings.node_timeout, &self.topology[key]);
        // Any data from the node counts as a sign of life, because its pong may be queued behind
        // that data.
        let silence = node.ping_sent.map_or(0, |sent| now - sent.max(node.last_heard));
        match node.outbound {
            None => self.dial(key),
            // The node may be fine and only the connection broken, so close it and dial again.
            Some(link) if silence > timeout / 2 && now - self.links[&link].created > timeout => {
                self.close_link(link);
            }
            Some(link) if self.is_paused_for(key) => self.send_heartbeat(Kind::Ping, link),
            Some(link)
                if node.ping_sent.is_none()
                    && now - node.pong_received > self.settings.ping_interval =>
            {
                self.send_heartbeat(Kind::Ping, link);
            }
            Some(_) => {}
        }
        if silence > timeout {
            self.suspect(key);
        }
    }

    /// Opens an outbound link. The first heartbeat is queued before the connection is established,
    /// so an unreachable node has an unanswered ping and is eventually marked PFAIL.
    fn dial(&mut self, key: NodeKey) {
        let link = self.add_link(Some(key), None);
        let node = &mut self.topology[key];
        node.outbound = Some(link);
        let (host, port) = (node.endpoint.ip.clone(), node.endpoint.bus_port);
        let kind =
            if node.handshake == Some(Handshake::Inviting) { Kind::Meet } else { Kind::Ping };
        self.actions.push_back(Action::Dial { link, host, port });
        self.send_heartbeat(kind, link);
    }

    pub fn handle_connected(&mut self, link: BusLinkId) {
        self.links.entry(link).and_modify(|link| link.is_open = true);
    }

    pub(super) fn is_connected_to(&self, key: NodeKey) -> bool {
        self.topology[key].outbound.is_some_and(|link| self.links[&link].is_open)
    }

    pub fn handle_accepted(&mut self, peer_ip: String, own_ip: String) -> BusLinkId {
        self.add_link(None, Some((peer_ip, own_ip)))
    }

    fn add_link(
        &mut self,
        node: Option<NodeKey>,
        addresses: Option<(String, String)>,
    ) -> BusLinkId {
        self.last_link += 1;
        self.links.insert(
            self.last_link,
            BusLink {
                node,
                created: self.now,
                is_open: addresses.is_some(),
                last_heard: self.now,
                addresses,
                last_sender: None,
                takes_light_messages: false,
            },
        );
        self.last_link
    }

    /// Removes a link and queues [`Action::Close`]. Also call this when the peer closes the link.
    pub fn close_link(&mut self, link: BusLinkId) {
        let Some(BusLink { node, .. }) = self.links.remove(&link) else { return };
        if let Some(node) = node.map(|key| &mut self.topology[key]) {
            node.outbound.take_if(|own| *own == link);
            node.inbound.take_if(|own| *own == link);
        }
        self.actions.push_back(Action::Close(link));
    }

    pub(super) fn add_node(&mut self, id: NodeId) -> NodeKey {
        self.topology.add(Node::new(id, NodeId::random(&mut self.rng), self.now))
    }

    pub(super) fn remove_node(&mut self, key: NodeKey) {
        let node = &self.topology[key];
        [node.outbound, node.inbound].into_iter().flatten().for_each(|link| self.close_link(link));
        if self.is_paused_for(key) {
            self.manual_failover = None;
        }
        self.topology.remove(key);
        self.topology_changed();
    }

    /// Handles the complete packets at the start of `input` and returns the number of bytes
    /// consumed. `deliver` receives the Pub/Sub messages that other nodes have published.
    pub fn handle_input(
        &mut self,
        link: BusLinkId,
        input: &[u8],
        mut deliver: impl FnMut(Message),
    ) -> usize {
        let mut rest = input;
        while self.links.contains_key(&link) {
            match self.handle_packets(link, &mut rest, &mut deliver) {
                Ok(true) => {}
                Ok(false) => break,
                Err(problem) => {
                    let peer =
                        self.links[&link].addresses.as_ref().map_or("a node", |ends| &ends.0);
                    warn!("Dropping the cluster bus link with {peer} for a bad packet: {problem}");
                    self.close_link(link);
                }
            }
        }
        // Any input counts as a sign of life, even an incomplete part of a large message.
        if let Some(link) = self.links.get_mut(&link).filter(|_| !input.is_empty()) {
            link.last_heard = self.now;
            link.node.into_iter().for_each(|key| self.topology[key].last_heard = self.now);
        }
        input.len() - rest.len()
    }

    /// Takes the light packets at the start of `input`, and then one full packet, which may close the
    /// link. Returns false if the input has ended before a full packet.
    fn handle_packets(
        &mut self,
        link: BusLinkId,
        input: &mut &[u8],
        deliver: &mut impl FnMut(Message),
    ) -> Result<bool, Malformed> {
        let is_member = self.links[&link].last_sender.and_then(|id| self.member(id)).is_some();
        while let Some(len) = packet::complete_len(input, self.settings.max_message_len)? {
            let bytes;
            (bytes, *input) = input.split_at(len);
            let Some(message) = light::decode(bytes).transpose()? else {
                self.handle_packet(link, &packet::decode(bytes)?, deliver);
                return Ok(true);
            };
            self.stats.received[message.kind() as usize] += 1;
            if is_member && self.ignored_kind != Some(message.kind() as i64) {
                deliver(message);
            }
        }
        Ok(false)
    }

    fn handle_packet(
        &mut self,
        link: BusLinkId,
        packet: &Packet,
        deliver: &mut impl FnMut(Message),
    ) {
        let Packet { kind: Some(kind), header, body } = packet else { return };
        self.stats.received[*kind as usize] += 1;
        if self.ignored_kind == Some(*kind as i64) {
            return;
        }
        self.links.entry(link).and_modify(|link| link.last_sender = Some(header.sender));
        let sender = self.identify(link, header);
        match (body, sender) {
            (Body::Heartbeat(heartbeat), _) => {
                self.handle_heartbeat(*kind, link, header, heartbeat)
            }
            (_, None) => debug!("Ignoring a packet from the unknown node {}", header.sender),
            (Body::Message(message), _) => deliver(*message),
            (Body::Note(note), _) => self.received_notes.push((header.sender, link, note.to_vec())),
            (Body::Failed(id), Some(sender)) => self.handle_failed(sender, *id),
            (Body::Update { owner, config_epoch, slots }, _) => {
                self.handle_update(*owner, *config_epoch, slots)
            }
            (Body::Empty, Some(sender)) => match kind {
                Kind::VoteRequest => self.handle_vote_request(sender, header),
                Kind::Vote => self.handle_vote(sender, header),
                Kind::ManualFailoverStart => self.handle_manual_failover_start(sender, link),
                _ => {}
            },
        }
    }

    /// Returns the packet's sender, unless it is unknown, still in handshake, or this node itself.
    pub(super) fn sender_of(&self, header: &Header) -> Option<NodeKey> {
        self.member(header.sender)
    }

    fn member(&self, id: NodeId) -> Option<NodeKey> {
        let key = self.topology.find(&id.0)?;
        (key != self.topology.myself && self.topology[key].handshake.is_none()).then_some(key)
    }

    /// Returns the packet's sender, or `None` if that is not a known node. Also records the epochs
    /// and replication offset from `header`, and makes `link` the sender's inbound link if the link
    /// has no node yet.
    fn identify(&mut self, link: BusLinkId, header: &Header) -> Option<NodeKey> {
        let sender = self.sender_of(header)?;
        if self.links[&link].node.is_none() {
            self.topology[sender].inbound.into_iter().for_each(|older| self.close_link(older));
            self.topology[sender].inbound = Some(link);
            self.links.entry(link).and_modify(|link| link.node = Some(sender));
        }
        if header.current_epoch > self.topology.current_epoch {
            (self.topology.current_epoch, self.is_unsaved) = (header.current_epoch, true);
        }
        let node = &mut self.topology[sender];
        if header.config_epoch > node.config_epoch {
            (node.config_epoch, self.is_unsaved) = (header.config_epoch, true);
        }
        (node.offset, node.is_herald) = (header.offset, Some(header.is_herald));
        (node.shares_events, node.holds_events) = (Some(header.shares_events), header.holds_events);
        if header.message_flags.contains(MessageFlags::PAUSED) {
            self.note_paused_primary(sender, header.offset);
        }
        Some(sender)
    }

    pub(super) fn header(&self) -> Header<'_> {
        let (topology, me) = (&self.topology, self.topology.me());
        let leader = &topology[topology.primary_or_self(topology.myself)];
        let message_flags = match self.manual_failover {
            None => MessageFlags::empty(),
            Some(_) if me.is_primary() => MessageFlags::PAUSED,
            Some(_) => MessageFlags::FORCED,
        };
        Header {
            sender: me.id,
            current_epoch: topology.current_epoch,
            config_epoch: leader.config_epoch,
            offset: self.progress.offset,
            slots: &leader.slots,
            primary: me.primary().map(|_| leader.id),
            ip: &self.settings.endpoint.ip,
            ports: me.endpoint.bus_ports(self.settings.uses_tls),
            flags: me.flags() | Flags::MYSELF,
            is_cluster_down: !self.is_ok,
            reads_light_messages: true,
            is_herald: true,
            shares_events: self.settings.shares_events,
            holds_events: self.holds_events,
            message_flags: message_flags | MessageFlags::KNOWS_EXTENSIONS,
        }
    }

    /// Encodes a packet that has a header but no body. [`Queue`](super::messages::Queue) also takes from such
    /// a packet the header that it sends before each Pub/Sub message.
    pub fn bare_packet(&self, kind: Kind) -> Vec<u8> {
        packet::encode(kind, &self.header(), &Body::Empty)
    }

    pub(super) fn send(&mut self, link: Option<BusLinkId>, kind: Kind, packet: Vec<u8>) {
        if let Some(link) = link {
            self.stats.sent[kind as usize] += 1;
            self.actions.push_back(Action::Send(link, packet));
        }
    }

    /// Sends a note of history ids to one node, if there is a link to it.
    pub fn send_note(&mut self, target: NodeKey, note: &[u8]) {
        self.topology[target].outbound.into_iter().for_each(|link| self.send_note_on(link, note));
    }

    pub fn send_note_on(&mut self, link: BusLinkId, note: &[u8]) {
        let packet = packet::encode(Kind::Module, &self.header(), &Body::Note(note));
        self.send(Some(link), Kind::Module, packet);
    }

    /// The outbound link to a node, if it is open and the node takes keyspace events.
    pub fn link_for_events(&self, key: NodeKey) -> Option<BusLinkId> {
        let node = &self.topology[key];
        node.outbound.filter(|_| node.shares_events == Some(true) && self.is_connected_to(key))
    }

    /// Like [`recipients`](Self::recipients), without the nodes that keep to their own keyspace
    /// events. A node whose scope is not known yet counts as having no link.
    pub(super) fn event_recipients(&self) -> impl Iterator<Item = Option<BusLinkId>> {
        let members = self.topology.nodes().filter(|&(key, node)| {
            key != self.topology.myself
                && node.handshake.is_none()
                && node.shares_events != Some(false)
        });
        members.map(|(_, node)| node.shares_events.and(node.outbound))
    }

    /// The headers of a published message, in the order of [`Message::header_index`].
    pub fn message_headers(&self) -> [Vec<u8>; 3] {
        let stored = Message { is_sharded: false, is_stored: true, channel: b"", payload: b"" };
        let stored = packet::encode(Kind::Publish, &self.header(), &Body::Message(stored));
        [self.bare_packet(Kind::Publish), self.bare_packet(Kind::PublishShard), stored]
    }

    pub(super) fn broadcast(&mut self, kind: Kind, body: &Body) {
        let packet = packet::encode(kind, &self.header(), body);
        for link in self.recipients(false).collect::<Vec<_>>() {
            self.send(link, kind, packet.clone());
        }
    }

    /// Yields the outbound link of every other node in the cluster, or only in this shard if
    /// `is_sharded`. The item is `None` for a node that has no link.
    pub fn recipients(&self, is_sharded: bool) -> impl Iterator<Item = Option<BusLinkId>> {
        let (topology, myself) = (&self.topology, self.topology.myself);
        let shard = is_sharded.then(|| topology.shard_of(myself));
        let is_meant =
            move |key| key != myself && shard.is_none_or(|shard| topology.shard_of(key) == shard);
        let members =
            topology.nodes().filter(move |(key, node)| node.handshake.is_none() && is_meant(*key));
        members.map(|(_, node)| node.outbound)
    }
}
