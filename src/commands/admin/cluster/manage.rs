//! The `CLUSTER` subcommands that change the cluster state. Each change is saved to the cluster
//! config file before the reply is sent.

use std::net::IpAddr;

use super::inspect::as_slot;
use super::{DISABLED, machine, refreshed_machine, unknown_node};
use crate::cluster::{BUS_PORT_OFFSET, FailoverMode, NodeKey, SlotMigration, Topology};
use crate::commands::admin::prelude::*;
use crate::keyspace::Freeing;
use crate::text::number::parse_integer;
use crate::text::slot::HashSlot;

fn apply_and_reply_ok(engine: &mut Engine) -> CommandResult {
    engine.apply_cluster_changes();
    engine.cx.reply.ok();
    Ok(())
}

pub fn slot(word: &[u8]) -> CommandResult<HashSlot> {
    parse_integer(word).and_then(as_slot).ok_or_else(|| Error::new("Invalid or out of range slot"))
}

/// Parses an optional last keyword, such as `HARD` or `SOFT`. Returns `default` if it is absent.
fn mode<T: Copy>(args: &mut Args, default: T, choices: &[(&str, T)]) -> CommandResult<T> {
    match args.len() {
        0 => Ok(default),
        1 => args.choice(choices),
        _ => Err(args.subcommand_error("CLUSTER")),
    }
}

/// CLUSTER MEET ip port [cluster-bus-port]
pub fn meet_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let cluster = refreshed_machine(engine)?;
    let (ip, port_text, bus_text) = (args.bytes()?, args.bytes()?, args.next());
    args.finish().map_err(|_| args.subcommand_error("CLUSTER"))?;
    let number = |kind, text| {
        parse_integer(text)
            .ok_or_else(|| Error::quoting(&format!("Invalid {kind} port specified: "), text, ""))
    };
    let port = number("base", port_text)?;
    let bus_port = bus_text
        .map_or(Ok(port.saturating_add(BUS_PORT_OFFSET.into())), |text| number("bus", text))?;
    let address = str::from_utf8(ip).ok().and_then(|ip| ip.parse::<IpAddr>().ok());
    let (Some(address), Ok(port @ 1..), Ok(bus_port @ 1..)) =
        (address, port.try_into(), bus_port.try_into())
    else {
        return Err(Error::quoting(
            "Invalid node address specified: ",
            &[ip, b":", port_text].concat(),
            "",
        ));
    };
    cluster.meet(&address.to_string(), port, bus_port);
    apply_and_reply_ok(engine)
}

/// CLUSTER FORGET node-id
pub fn forget_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let id = args.bytes()?;
    if !refreshed_machine(engine)?.forget(id).map_err(Error::new)? {
        return Err(unknown_node(id));
    }
    apply_and_reply_ok(engine)
}

/// CLUSTER ADDSLOTS slot [slot ...], and CLUSTER DELSLOTS
pub fn change_slots(engine: &mut Engine, args: &mut Args, adds: bool) -> CommandResult {
    let cluster = refreshed_machine(engine)?;
    let slots: Vec<_> = args.map(slot).collect::<CommandResult<_>>()?;
    cluster.change_slots(slots.into_iter(), adds).map_err(Error::new)?;
    apply_and_reply_ok(engine)
}

/// CLUSTER ADDSLOTSRANGE start-slot end-slot [start-slot end-slot ...], and CLUSTER DELSLOTSRANGE
pub fn change_ranges(engine: &mut Engine, args: &mut Args, adds: bool) -> CommandResult {
    let (cluster, mut ranges) = (refreshed_machine(engine)?, Vec::new());
    for (first, last) in args.pairs()? {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(Error::new(format!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        ranges.push(first..=last);
    }
    cluster.change_slots(ranges.into_iter().flatten(), adds).map_err(Error::new)?;
    apply_and_reply_ok(engine)
}

/// CLUSTER FLUSHSLOTS
pub fn flushslots_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (has_keys, cluster) = (engine.cx.keyspace.db().len() > 0, refreshed_machine(engine)?);
    if has_keys {
        return Err(Error::new("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    cluster.flush_slots();
    apply_and_reply_ok(engine)
}

/// CLUSTER SETSLOT slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>
/// [TIMEOUT milliseconds]
pub fn setslot_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    // A Valkey primary sends its `SETSLOT` commands to its replicas. They change no data, and the
    // cluster bus tells this node of the slot's new owner.
    if engine.cx.execution.is_from_primary() {
        return Ok(());
    }
    if machine(&engine.cluster)?.topology.me().is_replica() {
        return Err(Error::new("Please use SETSLOT only with masters."));
    }
    let (slot, action) = (slot(args.bytes()?)?, args.keyword().ok_or(Error::Syntax)?);
    let (has_keys, cluster) =
        (engine.cx.keyspace.db().count_in_slot(slot) > 0, refreshed_machine(engine)?);
    let topology = &cluster.topology;
    let is_own = topology.owner(slot) == Some(topology.myself);
    let partner = |id| target(topology, id, "I don't know about node ");
    let node_id = if action.as_str() == "STABLE" { None } else { args.next() };
    if args.take_word("TIMEOUT") {
        check_timeout(args)?;
    }
    match (action.as_str(), node_id, args.next()) {
        ("MIGRATING", Some(_), None) if !is_own => {
            return Err(Error::new(format!("I'm not the owner of hash slot {slot}")));
        }
        ("IMPORTING", Some(_), None) if is_own => {
            return Err(Error::new(format!("I'm already the owner of hash slot {slot}")));
        }
        ("MIGRATING", Some(id), None) => {
            cluster.set_migration(slot, Some(SlotMigration::MigratingTo(partner(id)?)))
        }
        ("IMPORTING", Some(id), None) => {
            cluster.set_migration(slot, Some(SlotMigration::ImportingFrom(partner(id)?)))
        }
        ("STABLE", None, None) => cluster.set_migration(slot, None),
        ("NODE", Some(id), None) => {
            let owner = target(topology, id, "Unknown node ")?;
            cluster.give_slot(slot, owner, has_keys).map_err(Error::new)?;
        }
        _ => {
            return Err(Error::new(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    }
    apply_and_reply_ok(engine)
}

/// Valkey waits this long for its replicas to get a `SETSLOT`. Herald's replicas learn of the change
/// from the cluster bus, so there is nothing to wait for.
fn check_timeout(args: &mut Args) -> CommandResult {
    if args.is_finished() {
        return Err(Error::new("Missing timeout value"));
    }
    match args.integer_in(i64::MIN..=i64::MAX, "timeout is not an integer or out of range")? {
        ..0 => Err(Error::new("timeout is negative")),
        _ => Ok(()),
    }
}

fn target(topology: &Topology, id: &[u8], if_unknown: &str) -> CommandResult<NodeKey> {
    let key = topology.find(id).filter(|&key| topology[key].handshake.is_none());
    let key = key.ok_or_else(|| Error::quoting(if_unknown, id, ""))?;
    if topology[key].is_replica() {
        Err(Error::new("Target node is not a master"))
    } else {
        Ok(key)
    }
}

/// CLUSTER BUMPEPOCH
pub fn bumpepoch_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let cluster = refreshed_machine(engine)?;
    let verdict = if cluster.bump_epoch() { "BUMPED" } else { "STILL" };
    let status = format!("{verdict} {}", cluster.topology.me().config_epoch);
    engine.apply_cluster_changes();
    engine.cx.reply.status(&status);
    Ok(())
}

/// CLUSTER SET-CONFIG-EPOCH config-epoch
pub fn set_config_epoch_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (cluster, epoch) = (refreshed_machine(engine)?, args.integer()?);
    let invalid = |_| Error::new(format!("Invalid config epoch specified: {epoch}"));
    cluster.set_config_epoch(epoch.try_into().map_err(invalid)?).map_err(Error::new)?;
    apply_and_reply_ok(engine)
}

/// CLUSTER SAVECONFIG
pub fn saveconfig_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let saved = engine.cluster.as_mut().ok_or(DISABLED)?.save();
    saved.map_err(|error| Error::new(format!("error saving the cluster node config: {error}")))?;
    apply_and_reply_ok(engine)
}

/// CLUSTER REPLICATE <node-id | NO ONE>
pub fn replicate_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.len() > 1 {
        let cluster = refreshed_machine(engine)?;
        if !(args.take_word("NO") && args.take_word("ONE") && args.is_finished()) {
            return Err(args.subcommand_error("CLUSTER"));
        }
        if cluster.topology.me().is_replica() {
            cluster.leave_shard();
            drop_data_of_former_primary(engine);
        }
        return apply_and_reply_ok(engine);
    }
    let (has_keys, cluster, id) =
        (engine.cx.keyspace.db().len() > 0, refreshed_machine(engine)?, args.bytes()?);
    let primary = cluster.topology.find(id).ok_or_else(|| unknown_node(id))?;
    cluster.replicate(primary, has_keys).map_err(Error::new)?;
    apply_and_reply_ok(engine)
}

/// CLUSTER FAILOVER [FORCE | TAKEOVER]
///
/// A primary that shuts down with `FAILOVER` sends all its replicas `FORCE REPLICAID node-id`.
pub fn failover_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let is_from_primary = engine.cx.execution.is_from_primary();
    if is_from_primary && engine.cluster.is_none() {
        return Ok(());
    }
    let cluster = refreshed_machine(engine)?;
    if is_from_primary && args.take_word("FORCE") && args.take_word("REPLICAID") {
        if cluster.topology.find(args.bytes()?) == Some(cluster.topology.myself) {
            cluster.request_manual_failover(FailoverMode::Named).map_err(Error::new)?;
        }
        return apply_and_reply_ok(engine);
    }
    let choices = [("FORCE", FailoverMode::Forced), ("TAKEOVER", FailoverMode::Takeover)];
    cluster
        .request_manual_failover(mode(args, FailoverMode::Agreed, &choices)?)
        .map_err(Error::new)?;
    apply_and_reply_ok(engine)
}

/// CLUSTER RESET [HARD | SOFT]
pub fn reset_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (has_keys, cluster) = (engine.cx.keyspace.db().len() > 0, refreshed_machine(engine)?);
    let (is_hard, was_replica) = (
        mode(args, false, &[("HARD", true), ("SOFT", false)])?,
        cluster.topology.me().is_replica(),
    );
    if has_keys && !was_replica {
        return Err(Error::new("CLUSTER RESET can't be called with master nodes containing keys"));
    }
    cluster.reset(is_hard);
    if was_replica {
        drop_data_of_former_primary(engine);
    }
    apply_and_reply_ok(engine)
}

/// Called when a replica has left its shard.
fn drop_data_of_former_primary(engine: &mut Engine) {
    engine.apply_cluster_changes();
    engine.cx.keyspace.flush_all(Freeing::InBackground);
    engine.scripting.libraries = Default::default();
    engine.cx.propagate(["FLUSHALL"]);
    engine.cx.propagate(["FUNCTION", "FLUSH"]);
}

/// DEBUG DROP-CLUSTER-PACKET-FILTER type
pub fn debug_drop_packets_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    refreshed_machine(engine)?.ignored_kind = Some(args.integer()?);
    apply_and_reply_ok(engine)
}

/// DEBUG CLUSTERLINK KILL <TO | FROM | ALL> node-id
pub fn debug_link_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let cluster = refreshed_machine(engine)?;
    args.choice(&[("KILL", ())])?;
    let (to, from) =
        args.choice(&[("TO", (true, false)), ("FROM", (false, true)), ("ALL", (true, true))])?;
    let id = args.bytes()?;
    let node = &cluster.topology[cluster.topology.find(id).ok_or_else(|| unknown_node(id))?];
    for link in [node.outbound.filter(|_| to), node.inbound.filter(|_| from)].into_iter().flatten()
    {
        cluster.close_link(link);
    }
    apply_and_reply_ok(engine)
}
