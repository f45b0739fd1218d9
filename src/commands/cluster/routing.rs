//! Whether a request is served here, and if not, where its sender should go.

use super::machine;
use crate::client::{ClientToken, RequestFlags};
use crate::cluster::{Move, Node, NodeKey};
use crate::commands::prelude::*;
use crate::commands::table::Row;
use crate::commands::traits::traits;
use crate::config::EndpointType;
use crate::pubsub::Kind;
use crate::resp::Request;
use crate::text::slot::{HashSlot, slot_of};

pub enum Redirection {
    Moved(HashSlot, NodeKey),
    /// The slot is moving, and the keys are not here.
    Ask(HashSlot, NodeKey),
    /// The slot is moving, and only some of the keys are here.
    TryAgain,
    CrossSlot,
    Unserved,
    Down,
    DownButForReads,
}

/// ASKING
pub fn asking_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    machine(&cx.cluster)?;
    cx.client().is_asking = true;
    cx.reply.ok();
    Ok(())
}

/// READONLY, and READWRITE
pub fn set_reads_from_replica(cx: &mut Context, reads: bool) -> CommandResult {
    machine(&cx.cluster)?;
    cx.client().reads_from_replica = reads;
    cx.reply.ok();
    Ok(())
}

/// What a request, or a transaction, wants of its slot.
#[derive(Default)]
struct Demand<'a> {
    first: Option<(HashSlot, &'a [u8])>,
    has_several_keys: bool,
    /// Shard channels do not count as keys.
    has_keys: bool,
    /// These two are looked into only while the slot moves.
    finds_some: bool,
    misses_some: bool,
}

impl Context {
    /// The slot of a request that is served here, if it has one. `EXEC` stands for what it will run.
    pub(in crate::commands) fn route(
        &self,
        client: ClientToken,
        row: &Row,
        request: Request,
        traits: RequestFlags,
    ) -> Result<Option<HashSlot>, Redirection> {
        let Ok(cluster) = machine(&self.cluster) else { return Ok(None) };
        let (topology, client, mut demand) =
            (&cluster.topology, &self.clients[client], Demand::default());
        match client.transaction.as_ref().filter(|_| row.name == "exec") {
            None => self.add_demand(&mut demand, row, request)?,
            Some(transaction) => {
                for request in transaction.queued.iter() {
                    let row =
                        self.commands.resolve(request).expect("it was found when it was queued");
                    self.add_demand(&mut demand, row, request)?;
                }
            }
        }
        let Some((slot, _)) = demand.first else { return Ok(None) };
        let owner = topology.owner(slot).ok_or(Redirection::Unserved)?;
        let is_allowed_when_down = match demand.has_keys {
            true => self.config.cluster_allow_reads_when_down,
            false => self.config.cluster_allow_pubsubshard_when_down,
        };
        if !cluster.is_ok && (traits.writes || !is_allowed_when_down) {
            return Err(if is_allowed_when_down {
                Redirection::DownButForReads
            } else {
                Redirection::Down
            });
        }
        let is_own = owner == topology.myself;
        let is_asking = client.is_asking || row.has(Flag::ASKING);
        let is_served = match topology.moves.get(&slot) {
            Some(_) if row.name == "migrate" => true,
            Some(&Move::To(target)) if is_own && demand.misses_some => {
                return Err(if demand.finds_some {
                    Redirection::TryAgain
                } else {
                    Redirection::Ask(slot, target)
                });
            }
            Some(Move::From(_)) if is_asking && demand.has_several_keys && demand.misses_some => {
                return Err(Redirection::TryAgain);
            }
            Some(Move::From(_)) if is_asking => true,
            _ if topology.me().primary() == Some(owner) => {
                !traits.writes && (client.reads_from_replica || !demand.has_keys)
            }
            _ => is_own,
        };
        if is_served { Ok(Some(slot)) } else { Err(Redirection::Moved(slot, owner)) }
    }

    fn add_demand<'a>(
        &self,
        demand: &mut Demand<'a>,
        row: &Row,
        request: Request<'a>,
    ) -> Result<(), Redirection> {
        let Ok(cluster) = machine(&self.cluster) else { return Ok(()) };
        for (index, flags) in row.keys_in(request).unwrap_or_default() {
            let Some(name) = request.get(index) else { continue };
            let slot = slot_of(name);
            let (first_slot, first_name) = *demand.first.get_or_insert((slot, name));
            if slot != first_slot {
                return Err(Redirection::CrossSlot);
            }
            if flags.contains(KeyFlag::NOT_KEY) {
                continue;
            }
            demand.has_keys = true;
            if cluster.topology.moves.contains_key(&slot) {
                let is_here = self
                    .keyspace
                    .db()
                    .get(name)
                    .is_some_and(|entry| !entry.is_expired(self.keyspace.now_ms()));
                demand.has_several_keys |= name != first_name;
                demand.finds_some |= is_here;
                demand.misses_some |= !is_here;
            }
        }
        Ok(())
    }

    /// The check of a client's request, before it runs or is queued.
    #[inline(never)]
    pub(in crate::commands) fn admit_by_slot(
        &mut self,
        row: &Row,
        request: Request,
    ) -> CommandResult {
        if row.keys.is_empty() && row.name != "exec" {
            return Ok(());
        }
        let traits = traits(self, row, request);
        let routed = self.route(self.caller, row, request, traits);
        routed.map(drop).map_err(|redirection| self.redirect(self.caller, redirection))
    }

    fn redirect(&self, client: ClientToken, redirection: Redirection) -> Error {
        let to = |code: &str, slot: HashSlot, key: NodeKey| {
            let node =
                &machine(&self.cluster).expect("only a cluster node redirects").topology[key];
            let port = node.endpoint.port(self.clients[client].connection.is_tls());
            format!("{code} {slot} {}:{port}", self.preferred_endpoint(node).unwrap_or_default())
        };
        Error::Redirection(
            match redirection {
                Redirection::Moved(slot, owner) => to("MOVED", slot, owner),
                Redirection::Ask(slot, target) => to("ASK", slot, target),
                Redirection::TryAgain => {
                    "TRYAGAIN Multiple keys request during rehashing of slot".into()
                }
                Redirection::CrossSlot => {
                    "CROSSSLOT Keys in request don't hash to the same slot".into()
                }
                Redirection::Unserved => "CLUSTERDOWN Hash slot not served".into(),
                Redirection::Down => "CLUSTERDOWN The cluster is down".into(),
                Redirection::DownButForReads => {
                    "CLUSTERDOWN The cluster is down and only accepts read commands".into()
                }
            }
            .into(),
        )
    }

    /// The host at which clients are told to reach a node. `None` leaves it to them.
    pub(super) fn preferred_endpoint<'a>(&self, node: &'a Node) -> Option<&'a str> {
        match self.config.cluster_preferred_endpoint_type {
            EndpointType::Ip => Some(&node.endpoint.ip),
            EndpointType::Hostname => {
                Some(if node.hostname.is_empty() { "?" } else { &node.hostname })
            }
            EndpointType::Unknown => None,
        }
    }

    /// Nothing would ever wake a client that waits for a key which is served elsewhere now.
    pub(super) fn redirect_blocked_clients(&mut self) {
        for slot in self.keyspace.blocked.clients() {
            let waiting =
                self.clients[slot].blocked.as_ref().and_then(|blocked| blocked.iter().next());
            let Some((row, request)) =
                waiting.and_then(|one| Some((self.commands.resolve(one)?, one)))
            else {
                continue;
            };
            let traits = RequestFlags { writes: row.has(Flag::WRITE), ..RequestFlags::default() };
            match self.route(slot, row, request, traits) {
                Ok(_) | Err(Redirection::Ask(..) | Redirection::TryAgain) => {}
                Err(redirection) => {
                    self.give_up_waiting(slot, Some(self.redirect(slot, redirection)))
                }
            }
        }
    }

    /// Whether a key of the slot belongs in this shard now. `is_here` says whether it exists.
    pub(in crate::commands) fn shard_serves(&self, slot: HashSlot, is_here: bool) -> bool {
        let Ok(cluster) = machine(&self.cluster) else { return true };
        let topology = &cluster.topology;
        match topology.moves.get(&slot) {
            Some(Move::From(_)) => true,
            Some(Move::To(_)) if !is_here => false,
            _ => topology.owner(slot) == Some(topology.leader_of(topology.myself)),
        }
    }

    /// Tells the subscribers of shard channels whose slot has left this shard, so that they follow it.
    pub(super) fn release_shard_subscribers(&mut self) {
        let Ok(cluster) = machine(&self.cluster) else { return };
        let (topology, leader) =
            (&cluster.topology, cluster.topology.leader_of(cluster.topology.myself));
        let has_left = |slot| {
            topology.owner(slot) != Some(leader)
                && !matches!(topology.moves.get(&slot), Some(Move::From(_)))
        };
        for name in self.pubsub.shard_channels_in(has_left) {
            let subscribers = self
                .pubsub
                .topics(Kind::Shard)
                .get(&name)
                .map(|topic| topic.subscribers().to_vec());
            for slot in subscribers.unwrap_or_default() {
                self.end_shard_subscription(slot, &name);
            }
        }
    }
}
