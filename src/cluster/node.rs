//! What this node knows about one cluster node, which may be itself.

use std::fmt;

use bitflags::bitflags;

use super::Ms;
use super::machine::BusLinkId;
use super::slots::{self, NO_SLOTS, SlotBits};
use crate::text::slot::HashSlot;

/// A node ID or a shard ID: 40 characters, each a digit or a lower-case letter.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub(super) [u8; 40]);

impl NodeId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z'));
        text.try_into().ok().filter(|_| is_valid).map(Self)
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.digit(16) as u8))
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A node's index in the [`Topology`](super::Topology). Indexes are reused, so removing a node
/// clears every stored reference to it.
pub type NodeKey = usize;

bitflags! {
    /// The node flags that cluster bus packets carry and `CLUSTER NODES` lists. The bit values are
    /// Redis's.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct Flags: u16 {
        const PRIMARY = 1 << 0;
        const REPLICA = 1 << 1;
        const PFAIL = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const TAKES_SPARE_REPLICA = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Unknown,
    Primary,
    /// A replica of the given node. `None` if its primary is not known yet.
    Replica(Option<NodeKey>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Good,
    /// PFAIL: the node has not answered a ping within the node timeout.
    PFail,
    /// FAIL: a majority of the primaries have reported the node as unreachable.
    Failed {
        since: Ms,
    },
}

/// Which side started the handshake with a new node. Until the new node answers, it is listed under
/// a random ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    /// This node got `CLUSTER MEET`, so it sends `MEET` to make the other node add it.
    Inviting,
    /// The other node sent `MEET`, so this node only needs to ping it.
    Invited,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub ip: String,
    pub tcp_port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Endpoint {
    pub fn port(&self, uses_tls: bool) -> u16 {
        if uses_tls { self.tls_port } else { self.tcp_port }
    }

    /// Builds an endpoint from the ports in a packet. `main` is the client port with the same
    /// transport as the cluster bus (TLS if `uses_tls`), and `other` is the other client port.
    pub(super) fn from_bus(ip: &str, [main, other, bus_port]: [u16; 3], uses_tls: bool) -> Self {
        let (tcp_port, tls_port) = if uses_tls { (other, main) } else { (main, other) };
        Self { ip: ip.into(), tcp_port, tls_port, bus_port }
    }

    pub(super) fn bus_ports(&self, uses_tls: bool) -> [u16; 3] {
        [self.port(uses_tls), self.port(!uses_tls), self.bus_port]
    }
}

pub struct Node {
    pub id: NodeId,
    /// Read this through [`Topology::shard_of`](super::Topology::shard_of), because a replica takes
    /// its primary's shard ID.
    pub(super) shard_id: NodeId,
    pub role: Role,
    pub health: Health,
    pub handshake: Option<Handshake>,
    pub endpoint: Endpoint,
    /// The `noaddr` flag: the node has no usable address, usually because a different node answered
    /// at its old one.
    pub(super) has_lost_address: bool,
    pub hostname: String,
    /// The node's `cluster-announce-human-nodename`.
    pub(super) human_nodename: String,
    pub(super) refuses_failover: bool,
    /// Whether the node is Herald 0.2 or later. `None` for this node, and until a packet has come.
    pub is_herald: Option<bool>,
    /// Whether the node has `notify-keyspace-events-scope cluster`. `None` as for `is_herald`.
    pub shares_events: Option<bool>,
    /// Whether the node last said that it has keyspace events which are not stored yet.
    pub holds_events: bool,
    /// Whether replica migration may give this primary a replica. True if it has had a replica, or
    /// got its first slot while other primaries had replicas.
    pub(super) is_migration_target: bool,
    /// Whether the node knows the extensions of Redis 7.2. If not, heartbeats to the node carry
    /// only the hostname extension, because Redis 7.0 logs a warning for each newer extension.
    pub(super) knows_extensions: bool,
    pub config_epoch: u64,
    pub(super) slots: Box<SlotBits>,
    pub slot_count: usize,
    pub offset: u64,
    pub outbound: Option<BusLinkId>,
    pub inbound: Option<BusLinkId>,
    pub(super) created: Ms,
    /// When the oldest unanswered ping was sent. `None` if no ping is outstanding.
    pub(super) ping_sent: Option<Ms>,
    pub(super) pong_received: Ms,
    pub(super) last_heard: Ms,
    /// When the local node last voted for a replica of this primary.
    pub(super) last_vote: Option<Ms>,
    pub(super) orphaned_since: Option<Ms>,
    /// Failure reports: each primary that reports this node as PFAIL or FAIL, and the time of its
    /// latest report.
    pub(super) reports: Vec<(NodeKey, Ms)>,
}

impl Node {
    pub(super) fn new(id: NodeId, shard_id: NodeId, now: Ms) -> Self {
        Self {
            id,
            shard_id,
            role: Role::Unknown,
            health: Health::Good,
            handshake: None,
            endpoint: Endpoint::default(),
            has_lost_address: false,
            hostname: String::new(),
            human_nodename: String::new(),
            refuses_failover: false,
            is_herald: None,
            shares_events: None,
            holds_events: false,
            is_migration_target: false,
            knows_extensions: false,
            config_epoch: 0,
            slots: Box::new(NO_SLOTS),
            slot_count: 0,
            offset: 0,
            outbound: None,
            inbound: None,
            created: now,
            ping_sent: None,
            pong_received: 0,
            last_heard: 0,
            last_vote: None,
            orphaned_since: None,
            reports: Vec::new(),
        }
    }

    pub fn is_primary(&self) -> bool {
        matches!(self.role, Role::Primary)
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    pub fn primary(&self) -> Option<NodeKey> {
        if let Role::Replica(primary) = self.role { primary } else { None }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// Whether the node may vote in a failover election. Only primaries that own slots may.
    pub(super) fn has_vote(&self) -> bool {
        self.slot_count > 0 && self.is_primary()
    }

    pub fn slot_ranges(&self) -> Vec<std::ops::RangeInclusive<HashSlot>> {
        if self.slot_count == 0 { Vec::new() } else { slots::ranges(&self.slots) }
    }

    pub(super) fn flags(&self) -> Flags {
        let mut flags = match self.role {
            Role::Unknown => Flags::empty(),
            Role::Primary => Flags::PRIMARY,
            Role::Replica(_) => Flags::REPLICA,
        };
        for (is_set, flag) in [
            (matches!(self.health, Health::PFail), Flags::PFAIL),
            (self.has_failed(), Flags::FAILED),
            (self.handshake.is_some(), Flags::HANDSHAKE),
            (self.has_lost_address, Flags::NO_ADDRESS),
            (self.is_migration_target, Flags::TAKES_SPARE_REPLICA),
            (self.refuses_failover, Flags::NO_FAILOVER),
        ] {
            if is_set {
                flags |= flag;
            }
        }
        flags
    }

    /// Sets the role, health and options from `flags`. Used for a node that is known only from
    /// gossip or from `nodes.conf`.
    pub(super) fn adopt_flags(&mut self, flags: Flags, now: Ms) {
        self.role = match flags {
            _ if flags.contains(Flags::PRIMARY) => Role::Primary,
            _ if flags.contains(Flags::REPLICA) => Role::Replica(None),
            _ => Role::Unknown,
        };
        self.health = match flags {
            _ if flags.contains(Flags::FAILED) => Health::Failed { since: now },
            _ if flags.contains(Flags::PFAIL) => Health::PFail,
            _ => Health::Good,
        };
        self.has_lost_address = flags.contains(Flags::NO_ADDRESS);
        self.is_migration_target = flags.contains(Flags::TAKES_SPARE_REPLICA);
        self.refuses_failover = flags.contains(Flags::NO_FAILOVER);
    }
}

/// Formats a node for log messages, as `id (nodename)`.
impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} ({})", self.id, self.human_nodename)
    }
}
