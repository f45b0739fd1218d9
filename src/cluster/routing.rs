//! Whether a request is served by this node, and if not, where its client should go.

use super::{Cluster, Node, NodeKey, SlotMigration};
use crate::config::{Config, EndpointType};
use crate::keyspace::Keyspace;
use crate::text::slot::{HashSlot, slot_of};

/// Why a request is not served by this node.
pub enum Redirection {
    Moved(HashSlot, NodeKey),
    /// The slot is migrating, and none of the keys is here.
    Ask(HashSlot, NodeKey),
    /// The slot is migrating, and only some of the keys are here.
    TryAgain,
    CrossSlot,
    /// No node serves the slot.
    Unserved,
    Down,
    /// The cluster is down and `cluster-allow-reads-when-down` is set, but the request writes.
    DownButForReads,
}

impl Redirection {
    /// The error reply. `uses_tls` says which of the other node's ports the client needs.
    pub fn text(self, cluster: &Cluster, config: &Config, uses_tls: bool) -> String {
        self.text_naming(|node| {
            let node = &cluster.topology[node];
            let host = preferred_endpoint(node, config).unwrap_or_default();
            format!("{host}:{}", node.endpoint.port(uses_tls))
        })
    }

    /// The error reply for another node, which knows its own way to each node.
    pub fn text_with_node_id(self, cluster: &Cluster) -> String {
        self.text_naming(|node| cluster.topology[node].id.to_string())
    }

    fn text_naming(self, name: impl Fn(NodeKey) -> String) -> String {
        let to =
            |code: &str, slot: HashSlot, node: NodeKey| format!("{code} {slot} {}", name(node));
        match self {
            Self::Moved(slot, owner) => to("MOVED", slot, owner),
            Self::Ask(slot, target) => to("ASK", slot, target),
            Self::TryAgain => "TRYAGAIN Multiple keys request during rehashing of slot".into(),
            Self::CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot".into(),
            Self::Unserved => "CLUSTERDOWN Hash slot not served".into(),
            Self::Down => "CLUSTERDOWN The cluster is down".into(),
            Self::DownButForReads => {
                "CLUSTERDOWN The cluster is down and only accepts read commands".into()
            }
        }
    }
}

/// The host at which clients are told to reach a node. With `None`, a client uses the host that it
/// is already connected to.
pub fn preferred_endpoint<'a>(node: &'a Node, config: &Config) -> Option<&'a str> {
    match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Some(&node.endpoint.ip),
        EndpointType::Hostname => Some(if node.hostname.is_empty() { "?" } else { &node.hostname }),
        EndpointType::Unknown => None,
    }
}

/// What routing needs to know about a request besides its keys.
#[derive(Clone, Copy)]
pub struct Intent {
    pub writes: bool,
    /// The client has sent `ASKING`, or the command implies it.
    pub is_asking: bool,
    /// The client has sent `READONLY`.
    pub reads_from_replica: bool,
    /// The command is `MIGRATE`, which is served here whenever its slot is migrating.
    pub is_migrate: bool,
}

/// Routes one request or one transaction: add its keys and shard channels, then call `route`.
pub struct Router<'a> {
    cluster: &'a Cluster,
    keyspace: &'a Keyspace,
    /// The first key or shard channel, with its slot.
    first: Option<(HashSlot, &'a [u8])>,
    /// Whether any key was added. Shard channels do not count.
    has_keys: bool,
    /// Whether the request names two or more different keys. Like `has_present_key` and
    /// `has_missing_key`, this is tracked only while the slot is migrating or importing.
    has_several_keys: bool,
    has_present_key: bool,
    has_missing_key: bool,
}

impl<'a> Router<'a> {
    pub fn new(cluster: &'a Cluster, keyspace: &'a Keyspace) -> Self {
        Self {
            cluster,
            keyspace,
            first: None,
            has_keys: false,
            has_several_keys: false,
            has_present_key: false,
            has_missing_key: false,
        }
    }

    pub fn add_shard_channel(&mut self, channel: &'a [u8]) -> Result<(), Redirection> {
        self.add(channel).map(drop)
    }

    pub fn add_key(&mut self, key: &'a [u8]) -> Result<(), Redirection> {
        let (slot, first_name) = self.add(key)?;
        self.has_keys = true;
        if self.cluster.topology.migrations.contains_key(&slot) {
            let entry = self.keyspace.db().get(key);
            let is_present = entry.is_some_and(|entry| !entry.is_expired(self.keyspace.now_ms()));
            self.has_several_keys |= key != first_name;
            self.has_present_key |= is_present;
            self.has_missing_key |= !is_present;
        }
        Ok(())
    }

    pub fn add_key_if_same_slot(&mut self, key: &'a [u8]) {
        if self.first.is_some() {
            let _ = self.add_key(key);
        }
    }

    /// Routes the request as part of a larger one, which may have more keys.
    pub fn assume_other_keys(&mut self) {
        self.has_several_keys = true;
    }

    /// Adds the name of a key or shard channel. Returns the request's slot and the first name that
    /// was added, or `CrossSlot` if `name` hashes to a different slot.
    fn add(&mut self, name: &'a [u8]) -> Result<(HashSlot, &'a [u8]), Redirection> {
        let slot = slot_of(name);
        let first = *self.first.get_or_insert((slot, name));
        if first.0 == slot { Ok(first) } else { Err(Redirection::CrossSlot) }
    }

    /// Returns `Ok` if this node serves the request. The value is the request's slot, or `None` if
    /// the request names no key or shard channel.
    pub fn route(self, intent: Intent, config: &Config) -> Result<Option<HashSlot>, Redirection> {
        let Some((slot, _)) = self.first else { return Ok(None) };
        let topology = &self.cluster.topology;
        let owner = topology.owner(slot).ok_or(Redirection::Unserved)?;
        if !self.cluster.is_ok {
            self.check_allowed_when_down(intent, config)?;
        }
        let is_own = owner == topology.myself;
        let is_served = match topology.migrations.get(&slot) {
            Some(_) if intent.is_migrate => true,
            Some(&SlotMigration::MigratingTo(target)) if is_own && self.has_missing_key => {
                return Err(if self.has_present_key {
                    Redirection::TryAgain
                } else {
                    Redirection::Ask(slot, target)
                });
            }
            Some(SlotMigration::ImportingFrom(_)) if intent.is_asking => {
                if self.has_several_keys && self.has_missing_key {
                    return Err(Redirection::TryAgain);
                }
                true
            }
            _ if topology.me().primary() == Some(owner) => {
                !intent.writes && (intent.reads_from_replica || !self.has_keys)
            }
            _ => is_own,
        };
        if is_served { Ok(Some(slot)) } else { Err(Redirection::Moved(slot, owner)) }
    }

    fn check_allowed_when_down(&self, intent: Intent, config: &Config) -> Result<(), Redirection> {
        let allows_reads = if self.has_keys {
            config.cluster_allow_reads_when_down
        } else {
            config.cluster_allow_pubsubshard_when_down
        };
        match (allows_reads, intent.writes) {
            (true, false) => Ok(()),
            (true, true) => Err(Redirection::DownButForReads),
            (false, _) => Err(Redirection::Down),
        }
    }
}

impl Cluster {
    pub fn shard_owns_slot(&self, slot: HashSlot) -> bool {
        self.topology.owner(slot) == Some(self.topology.primary_or_self(self.topology.myself))
    }

    /// Whether this node's shard owns the slot or is importing it.
    pub fn shard_has_slot(&self, slot: HashSlot) -> bool {
        self.shard_owns_slot(slot)
            || matches!(self.topology.migrations.get(&slot), Some(SlotMigration::ImportingFrom(_)))
    }

    /// Whether this node's shard is currently responsible for `key`. In a slot that is migrating
    /// away, the shard is responsible only for the keys that this node still stores.
    pub fn shard_has_key(&self, key: &[u8], keyspace: &Keyspace) -> bool {
        let slot = slot_of(key);
        let is_leaving =
            matches!(self.topology.migrations.get(&slot), Some(SlotMigration::MigratingTo(_)));
        self.shard_has_slot(slot) && !(is_leaving && keyspace.db().get(key).is_none())
    }
}
