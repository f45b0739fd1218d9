//! `REPLICAOF`, `ROLE` and `FAILOVER`.

use std::time::Duration;

use log::info;

use crate::client::Role;
use crate::commands::admin::prelude::*;
use crate::net::Address;
use crate::replication::{Failover, Resync, RoleChange, Upstream};

/// REPLICAOF <host port | NO ONE>
pub fn replicaof_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.refuse_in_cluster("REPLICAOF not allowed in cluster mode.")?;
    if engine.replication.failover.is_some() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    let (host, requester) = (args.bytes()?, engine.describe_client(engine.cx.caller));
    if host.eq_ignore_ascii_case(b"NO") && args.take_word("ONE") {
        // A sentinel may act on an `INFO` from before the replica diverged. The name of a sentinel's
        // connection starts with `sentinel-`.
        if engine.replication.divergence().is_some()
            && engine.client().labels.name.starts_with("sentinel-")
        {
            return Err(Error::new("This replica has diverged from its master"));
        }
        if engine.replication.is_replica() {
            engine.change_role(RoleChange::ToPrimary { has_every_write: false });
            info!("MASTER MODE enabled (user request from '{requester}')");
        }
        engine.cx.reply.ok();
        return Ok(());
    }
    if engine.client().role == Role::Replica {
        return Err(Error::new("Command is not valid when client is a replica."));
    }
    let port = args.integer_in(0..=65_535, "Invalid master port")? as u16;
    let host = String::from_utf8_lossy(host).into_owned();
    let is_same =
        |primary: &Address| primary.host.eq_ignore_ascii_case(&host) && primary.port == port;
    if engine.replication.primary_link().is_some_and(|link| is_same(&link.primary)) {
        engine.cx.reply.status("OK Already connected to specified master");
        return Ok(());
    }
    info!("REPLICAOF {host}:{port} enabled (user request from '{requester}')");
    engine.change_role(RoleChange::ToReplica(Address { host, port }, Resync::Partial));
    engine.cx.reply.ok();
    Ok(())
}

/// ROLE
pub fn role_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let offset = engine.replication_offset() as i64;
    if let Some(Upstream { link, .. }) = &engine.replication.upstream {
        engine.cx.reply.array(5);
        engine.cx.reply.bulk("slave");
        engine.cx.reply.bulk(&link.primary.host);
        engine.cx.reply.integer(link.primary.port.into());
        engine.cx.reply.bulk(link.state_name());
        engine.cx.reply.integer(if link.is_up() { offset } else { -1 });
        return Ok(());
    }
    let online = engine.replication.replicas.iter().filter(|replica| replica.is_online());
    engine.cx.reply.array(3);
    engine.cx.reply.bulk("master");
    engine.cx.reply.integer(offset);
    engine.cx.reply.array(online.clone().count());
    for replica in online {
        let host = replica.host(&engine.clients);
        engine.cx.reply.bulks([
            host,
            replica.options.port.to_string(),
            replica.acked_offset.to_string(),
        ]);
    }
    Ok(())
}

/// FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]
pub fn failover_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.refuse_in_cluster(
        "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
    )?;
    if args.len() == 1 && args.take_word("ABORT") {
        engine
            .replication
            .failover
            .as_ref()
            .ok_or_else(|| Error::new("No failover in progress."))?;
        let change = engine.replication.abort_failover("Failover manually aborted");
        engine.change_role(change);
        engine.cx.reply.ok();
        return Ok(());
    }
    let (mut target, mut timeout, mut is_forced) = (None, None, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "TIMEOUT" if timeout.is_none() => match args.integer()? {
                ..=0 => return Err(Error::new("FAILOVER timeout must be greater than 0")),
                timeout_ms => timeout = Some(Duration::from_millis(timeout_ms as u64)),
            },
            "TO" if target.is_none() => target = Some((args.bytes()?, args.integer()?)),
            "FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::Syntax),
        }
    }
    if engine.replication.failover.is_some() {
        return Err(Error::new("FAILOVER already in progress."));
    }
    if engine.replication.is_replica() {
        return Err(Error::new("FAILOVER is not valid when server is a replica."));
    }
    if engine.replication.replicas.is_empty() {
        return Err(Error::new("FAILOVER requires connected replicas."));
    }
    if is_forced && (timeout.is_none() || target.is_none()) {
        return Err(Error::new(
            "FAILOVER with force option requires both a timeout and target HOST and IP.",
        ));
    }
    let target = target.map(|(host, port)| find_target(engine, host, port)).transpose()?;
    match &target {
        Some(Address { host, port }) => info!("FAILOVER requested to {host}:{port}."),
        None => info!("FAILOVER requested to any replica."),
    }
    let deadline = timeout.and_then(|timeout| engine.cx.clock.now().checked_add(timeout));
    engine.replication.failover = Some(Failover::WaitingForSync { target, deadline, is_forced });
    engine.pause_writes_for_replicas();
    engine.cx.reply.ok();
    Ok(())
}

fn find_target(engine: &Engine, host: &[u8], port: i64) -> CommandResult<Address> {
    let mut replicas = engine
        .replication
        .replicas
        .iter()
        .filter_map(|replica| Some((replica, replica.address(&engine.clients)?)));
    let is_named =
        |at: &Address| at.host.as_bytes().eq_ignore_ascii_case(host) && i64::from(at.port) == port;
    match replicas.find(|(_, address)| is_named(address)) {
        None => Err(Error::new("FAILOVER target HOST and PORT is not a replica.")),
        Some((replica, address)) if replica.is_online() => Ok(address),
        Some(_) => Err(Error::new("FAILOVER target replica is not online.")),
    }
}
