//! The subcommands of `CLUSTER` that change nothing.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::{DISABLED, machine, refreshed_machine, unknown_node};
use crate::cluster::{Health, Kind, Node, NodeKey, Topology, preferred_endpoint};
use crate::commands::admin::prelude::*;
use crate::config::EndpointType;
use crate::resp::Reply;
use crate::text::slot::{HashSlot, SLOT_COUNT, slot_of};

/// CLUSTER MYID
pub fn myid_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.bulk(machine(&engine.cluster)?.topology.me().id);
    Ok(())
}

/// CLUSTER MYSHARDID
pub fn myshardid_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let topology = &machine(&engine.cluster)?.topology;
    engine.cx.reply.bulk(topology.shard_of(topology.myself));
    Ok(())
}

/// CLUSTER KEYSLOT key
pub fn keyslot_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    machine(&engine.cluster)?;
    engine.cx.reply.integer(slot_of(args.bytes()?).into());
    Ok(())
}

pub(super) fn as_slot(number: i64) -> Option<HashSlot> {
    (0..SLOT_COUNT as i64).contains(&number).then_some(number as HashSlot)
}

/// CLUSTER COUNTKEYSINSLOT slot
pub fn countkeysinslot_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    machine(&engine.cluster)?;
    let slot = as_slot(args.integer()?).ok_or_else(|| Error::new("Invalid slot"))?;
    engine.cx.reply.count(engine.cx.keyspace.db().count_in_slot(slot));
    Ok(())
}

/// CLUSTER GETKEYSINSLOT slot count
pub fn getkeysinslot_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    machine(&engine.cluster)?;
    let (slot, count) = (as_slot(args.integer()?), usize::try_from(args.integer()?).ok());
    let (slot, count) =
        slot.zip(count).ok_or_else(|| Error::new("Invalid slot or number of keys"))?;
    engine.cx.reply.bulks(engine.cx.keyspace.db().keys_in_slot(slot).take(count));
    Ok(())
}

/// CLUSTER COUNT-FAILURE-REPORTS node-id
pub fn count_failure_reports_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (cluster, id) = (machine(&engine.cluster)?, args.bytes()?);
    engine
        .cx
        .reply
        .count(cluster.report_count(cluster.topology.find(id).ok_or_else(|| unknown_node(id))?));
    Ok(())
}

/// CLUSTER NODES
pub fn nodes_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (uses_tls, cluster) = (engine.client().connection.is_tls(), machine(&engine.cluster)?);
    let lines = cluster.topology.nodes().map(|(key, _)| cluster.describe(key, uses_tls) + "\n");
    engine.cx.reply.verbatim(lines.collect::<String>());
    Ok(())
}

/// CLUSTER REPLICAS node-id
pub fn replicas_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (uses_tls, cluster, id) =
        (engine.client().connection.is_tls(), machine(&engine.cluster)?, args.bytes()?);
    let primary = cluster.topology.find(id).ok_or_else(|| unknown_node(id))?;
    if cluster.topology[primary].is_replica() {
        return Err(Error::new("The specified node is not a master"));
    }
    engine.cx.reply.bulks(
        cluster.topology.replicas_of(primary).map(|(key, _)| cluster.describe(key, uses_tls)),
    );
    Ok(())
}

/// CLUSTER SLOTS
pub fn slots_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    refreshed_machine(engine)?;
    let mut reply = std::mem::take(&mut engine.cx.reply);
    write_slots(
        engine,
        &mut reply,
        &machine(&engine.cluster).expect("it was just checked").topology,
    );
    engine.cx.reply = reply;
    Ok(())
}

fn write_slots(engine: &Engine, reply: &mut Reply, topology: &Topology) {
    let mut servers = BTreeMap::<NodeKey, Vec<&Node>>::new();
    let mut ranges = Vec::new();
    for (key, node) in topology.nodes() {
        ranges.extend(node.slot_ranges().into_iter().map(|range| (range.into_inner(), key)));
        // Leave out failed replicas, and replicas at replication offset 0, which have no data to
        // serve yet.
        if let Some(primary) = node.primary().filter(|_| !node.has_failed() && node.offset != 0) {
            servers.entry(primary).or_default().push(node);
        }
    }
    ranges.sort_unstable();
    reply.array(ranges.len());
    for ((first, last), owner) in ranges {
        let replicas = servers.get(&owner).map_or(&[][..], Vec::as_slice);
        reply.array(3 + replicas.len());
        reply.integer(first.into());
        reply.integer(last.into());
        [&topology[owner]]
            .iter()
            .chain(replicas)
            .for_each(|node| write_server(engine, reply, node));
    }
}

fn write_server(engine: &Engine, reply: &mut Reply, node: &Node) {
    reply.array(4);
    reply.bulk_or_null(preferred_endpoint(node, &engine.cx.config));
    reply.integer(node.endpoint.port(engine.clients[engine.cx.caller].connection.is_tls()).into());
    reply.bulk(node.id);
    let (preferred, mut others) = (engine.cx.config.cluster_preferred_endpoint_type, Vec::new());
    if preferred != EndpointType::Ip {
        others.push(["ip", &node.endpoint.ip]);
    }
    if preferred != EndpointType::Hostname && !node.hostname.is_empty() {
        others.push(["hostname", &node.hostname]);
    }
    reply.map(others.len());
    others.as_flattened().iter().for_each(|text| reply.bulk(text));
}

/// CLUSTER SHARDS
pub fn shards_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    refreshed_machine(engine)?;
    let mut reply = std::mem::take(&mut engine.cx.reply);
    write_shards(
        engine,
        &mut reply,
        &machine(&engine.cluster).expect("it was just checked").topology,
    );
    engine.cx.reply = reply;
    Ok(())
}

fn write_shards(engine: &Engine, reply: &mut Reply, topology: &Topology) {
    let mut shards = BTreeMap::<_, Vec<&Node>>::new();
    for (key, node) in topology.nodes().filter(|(_, node)| node.handshake.is_none()) {
        shards.entry(topology.shard_of(key)).or_default().push(node);
    }
    reply.array(shards.len());
    for nodes in shards.values_mut() {
        nodes.sort_by_key(|node| (node.slot_count == 0, node.is_replica()));
        let ranges: Vec<_> = nodes.iter().flat_map(|node| node.slot_ranges()).collect();
        reply.map(2);
        reply.bulk("slots");
        reply.array(2 * ranges.len());
        ranges
            .iter()
            .flat_map(|range| [range.start(), range.end()])
            .for_each(|&slot| reply.integer(slot.into()));
        reply.bulk("nodes");
        reply.array(nodes.len());
        nodes.iter().for_each(|node| write_member(engine, reply, node));
    }
}

fn write_member(engine: &Engine, reply: &mut Reply, node: &Node) {
    let ports = [("port", node.endpoint.tcp_port), ("tls-port", node.endpoint.tls_port)];
    let ports = ports.into_iter().filter(|port| port.1 != 0);
    let hostname = Some(["hostname", &node.hostname]).filter(|_| !node.hostname.is_empty());
    reply.map(6 + ports.clone().count() + usize::from(hostname.is_some()));
    reply.bulk("id");
    reply.bulk(node.id);
    for (name, port) in ports {
        reply.bulk(name);
        reply.integer(port.into());
    }
    let texts = [
        Some(["ip", &node.endpoint.ip]),
        Some(["endpoint", preferred_endpoint(node, &engine.cx.config).unwrap_or_default()]),
        hostname,
        Some(["role", if node.is_replica() { "replica" } else { "master" }]),
    ];
    texts.iter().flatten().flatten().for_each(|text| reply.bulk(text));
    reply.bulk("replication-offset");
    reply.integer(node.offset as i64);
    reply.bulk("health");
    reply.bulk(match node {
        _ if node.has_failed() => "fail",
        _ if node.is_replica() && node.offset == 0 => "loading",
        _ => "online",
    });
}

/// CLUSTER LINKS
pub fn links_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (own, reply) = (engine.cluster.as_ref().ok_or(DISABLED)?, &mut engine.cx.reply);
    let links = own
        .machine
        .topology
        .nodes()
        .flat_map(|(_, node)| [("to", node, node.outbound), ("from", node, node.inbound)]);
    let links: Vec<_> =
        links.filter_map(|(direction, node, link)| Some((direction, node, link?))).collect();
    reply.array(links.len());
    for (direction, node, link) in links {
        let unsent_len = own.bus.unsent_len(link, &engine.links);
        reply.map(6);
        ["direction", direction, "node"].iter().for_each(|text| reply.bulk(text));
        reply.bulk(node.id);
        reply.bulk("create-time");
        reply.integer(own.machine.links[&link].created);
        reply.bulk("events");
        reply.bulk(if unsent_len > 0 { "rw" } else { "r" });
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            reply.bulk(name);
            reply.count(unsent_len);
        }
    }
    Ok(())
}

/// CLUSTER INFO
pub fn info_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.verbatim(cluster_info(engine)?);
    Ok(())
}

pub fn cluster_info(engine: &Engine) -> CommandResult<String> {
    let own = engine.cluster.as_ref().ok_or(DISABLED)?;
    let (cluster, topology, mut text) = (&own.machine, &own.machine.topology, String::new());
    let mut add =
        |name: &str, value: &dyn std::fmt::Display| _ = write!(text, "{name}:{value}\r\n");
    let slots_where = |is_counted: fn(&Node) -> bool| -> usize {
        topology.nodes().filter(|(_, node)| is_counted(node)).map(|(_, node)| node.slot_count).sum()
    };
    add("cluster_state", &if cluster.is_ok { "ok" } else { "fail" });
    add("cluster_slots_assigned", &slots_where(|_| true));
    add("cluster_slots_ok", &slots_where(|node| node.health == Health::Good));
    add("cluster_slots_pfail", &slots_where(|node| node.health == Health::PFail));
    add("cluster_slots_fail", &slots_where(Node::has_failed));
    add("cluster_known_nodes", &topology.nodes().len());
    add("cluster_size", &topology.size());
    add("cluster_current_epoch", &topology.current_epoch);
    add("cluster_my_epoch", &topology[topology.primary_or_self(topology.myself)].config_epoch);
    for (direction, counts) in
        [("sent", &cluster.stats.sent), ("received", &cluster.stats.received)]
    {
        for ((_, kind), count) in Kind::ALL.iter().zip(counts).filter(|(_, count)| **count > 0) {
            add(&format!("cluster_stats_messages_{kind}_{direction}"), count);
        }
        add(&format!("cluster_stats_messages_{direction}"), &counts.iter().sum::<u64>());
    }
    add("total_cluster_links_buffer_limit_exceeded", &own.bus.links_over_limit);
    add("total_cluster_publish_dropped", &own.bus.dropped_messages);
    Ok(text)
}
