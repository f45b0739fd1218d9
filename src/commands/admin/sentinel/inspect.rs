//! The Sentinel commands that report state without changing it.

use super::{NO_SUCH_GROUP, machine_and_reply};
use crate::commands::admin::prelude::*;
use crate::resp::Reply;
use crate::sentinel::Description;

/// ROLE
pub fn role_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    reply.array(2);
    reply.bulk("sentinel");
    reply.bulks(sentinel.groups().map(|group| group.name()));
    Ok(())
}

/// SENTINEL MYID
pub fn myid_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    reply.bulk(sentinel.id());
    Ok(())
}

/// SENTINEL GET-MASTER-ADDR-BY-NAME master-name
pub fn get_master_addr_by_name_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    match sentinel.group(args.bytes()?).map(|group| group.address()) {
        Some(address) => reply.bulks([address.host.to_string(), address.port.to_string()]),
        None => reply.null_array(),
    }
    Ok(())
}

/// SENTINEL MASTER master-name
pub fn master_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    describe(reply, sentinel.group(args.bytes()?).ok_or(NO_SUCH_GROUP)?.primary());
    Ok(())
}

/// SENTINEL MASTERS
pub fn masters_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    describe_all(reply, sentinel.groups().map(|group| group.primary()).collect());
    Ok(())
}

/// SENTINEL REPLICAS master-name
pub fn replicas_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    describe_all(reply, sentinel.group(args.bytes()?).ok_or(NO_SUCH_GROUP)?.replicas());
    Ok(())
}

/// SENTINEL SENTINELS master-name
pub fn sentinels_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    describe_all(reply, sentinel.group(args.bytes()?).ok_or(NO_SUCH_GROUP)?.peers());
    Ok(())
}

fn describe_all(reply: &mut Reply, instances: Vec<Description>) {
    reply.array(instances.len());
    instances.into_iter().for_each(|instance| describe(reply, instance));
}

fn describe(reply: &mut Reply, Description(fields): Description) {
    reply.map(fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// SENTINEL CKQUORUM master-name
pub fn ckquorum_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    let headcount = sentinel.group(args.bytes()?).ok_or(NO_SUCH_GROUP)?.headcount();
    let goals = [
        (headcount.has_quorum, "specified quorum for this master"),
        (headcount.has_majority, "majority and authorize a failover"),
    ];
    let missed = goals.iter().filter(|(is_met, _)| !is_met);
    let missed: Vec<_> = missed
        .map(|(_, goal)| format!("Not enough available Sentinels to reach the {goal}"))
        .collect();
    let usable = format!("{} usable Sentinels.", headcount.usable);
    if !missed.is_empty() {
        let text = format!("NOQUORUM {usable} {}", missed.join(". "));
        return Err(Error::Other(text.into_bytes().into()));
    }
    reply.status(&format!("OK {usable} Quorum and failover authorization can be reached"));
    Ok(())
}

/// SENTINEL INFO-CACHE master-name [master-name ...]
pub fn info_cache_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    let names: std::collections::BTreeSet<_> = args.collect();
    let groups: Vec<_> = names.into_iter().filter_map(|name| sentinel.group(name)).collect();
    reply.array(2 * groups.len());
    for group in groups {
        let servers = group.cached_info();
        reply.bulk(group.name());
        reply.array(servers.len());
        for (age, info) in servers {
            reply.array(2);
            reply.integer(age);
            reply.bulk_or_null(info);
        }
    }
    Ok(())
}

/// SENTINEL PENDING-SCRIPTS
pub fn pending_scripts_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (Some(runtime), reply) = (&engine.sentinel, &mut engine.cx.reply) else { return Ok(()) };
    let now = runtime.time(engine.cx.clock.now());
    reply.array(runtime.scripts.jobs().len());
    for job in runtime.scripts.jobs() {
        let (state, clock, time) = match job.pid() {
            Some(_) => ("running", "run-time", now - job.start_at),
            None => ("scheduled", "run-delay", (job.start_at - now).max(0)),
        };
        reply.map(5);
        reply.bulk("argv");
        reply.bulks(&job.command);
        let (pid, attempts) = (job.pid().unwrap_or(0).to_string(), job.attempts.to_string());
        for text in ["flags", state, "pid", &pid, clock, &time.to_string(), "retry-num", &attempts]
        {
            reply.bulk(text);
        }
    }
    Ok(())
}
