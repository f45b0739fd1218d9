//! The Sentinel commands that change what is monitored, and the commands that sentinels send to
//! each other.

use log::warn;

use super::{NO_SUCH_GROUP, await_save, machine_and_reply};
use crate::client::BlockReason;
use crate::commands::admin::prelude::*;
use crate::sentinel::{
    Address, CrashPoints, FailoverKind, FailoverRefusal, HELLO_CHANNEL, Host, MAX_ID_LEN,
    Resolution,
};

/// PUBLISH channel message
pub fn publish_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.bytes()? != HELLO_CHANNEL {
        return Err(Error::new("Only HELLO messages are accepted by Sentinel instances."));
    }
    let (sentinel, reply) = machine_and_reply(engine);
    sentinel.handle_hello(args.bytes()?);
    reply.integer(1);
    Ok(())
}

/// SENTINEL IS-MASTER-DOWN-BY-ADDR ip port current-epoch runid
pub fn is_master_down_by_addr_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (host, port) = (Host::parse(args.bytes()?), u16::try_from(args.integer()?).ok());
    let primary = host.zip(port).map(|(host, port)| Address { host, port });
    // Parse the epoch as a plain integer first, so that a non-number gets the "not an integer"
    // error instead of the "must be positive" error of `non_negative`.
    args.clone().integer()?;
    let (epoch, candidate) = (args.non_negative()? as u64, args.bytes()?);
    if candidate.len() > MAX_ID_LEN {
        return Err(Error::new(format!("A runid has at most {MAX_ID_LEN} bytes")));
    }
    let has_waited = engine.cx.execution.is_retry();
    let (sentinel, reply) = machine_and_reply(engine);
    let mut vote = None;
    if let Some(primary) = &primary
        && candidate != b"*"
    {
        sentinel.handle_vote_request(primary, epoch, candidate);
        if sentinel.has_unsaved_vote(primary) && !has_waited {
            await_save(engine, args);
            return Ok(());
        }
        vote = sentinel.saved_vote(primary);
    }
    reply.array(3);
    reply.flag(primary.is_some_and(|primary| sentinel.thinks_down(&primary)));
    reply.bulk(vote.and_then(|vote| vote.leader.as_deref()).unwrap_or(b"*"));
    reply.integer(vote.map_or(0, |vote| vote.epoch as i64));
    Ok(())
}

/// SENTINEL MONITOR name ip port quorum
pub fn monitor(engine: &mut Engine, args: &mut Args) -> CommandResult {
    const BAD_HOST: Error = Error::coded("ERR Invalid IP address or hostname specified");
    let (name, host) = (args.bytes()?, args.bytes()?);
    let port = args.integer_in(i64::MIN..=i64::MAX, "Invalid port");
    let quorum = args.integer_in(i64::MIN..=i32::MAX.into(), "Invalid quorum")?;
    let port = port?;
    if quorum <= 0 {
        return Err(Error::new("Quorum must be 1 or greater."));
    }
    let host = Host::parse(host).ok_or(BAD_HOST)?;
    let is_first_call = !engine.cx.execution.is_retry();
    let (sentinel, _) = machine_and_reply(engine);
    match sentinel.resolve(&host, is_first_call) {
        Resolution::Failed => return Err(BAD_HOST),
        Resolution::Pending => {
            engine.block_caller(BlockReason::SentinelLookup, args.request(), None)
        }
        Resolution::Known => {
            let port = port.try_into().map_err(|_| Error::new("Invalid port number."))?;
            if !sentinel.monitor(name, Address { host, port }, quorum as usize) {
                return Err(Error::new("Duplicate master name."));
            }
        }
    }
    Ok(())
}

/// SENTINEL REMOVE master-name
pub fn remove(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if machine_and_reply(engine).0.remove(args.bytes()?) { Ok(()) } else { Err(NO_SUCH_GROUP) }
}

/// SENTINEL FLUSHCONFIG
pub fn flushconfig(engine: &mut Engine, _: &mut Args) -> CommandResult {
    machine_and_reply(engine).0.request_save();
    Ok(())
}

/// SENTINEL RESET pattern
pub fn reset_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    reply.count(sentinel.reset(args.bytes()?));
    Ok(())
}

/// SENTINEL FAILOVER master-name [COORDINATED]
pub fn failover_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.len() > 2 {
        return Err(Error::Arity);
    }
    let ((sentinel, reply), name) = (machine_and_reply(engine), args.bytes()?);
    sentinel.group(name).ok_or(NO_SUCH_GROUP)?;
    let kind = match args.keyword() {
        None => FailoverKind::Forced,
        Some(option) if option.as_str() == "COORDINATED" => FailoverKind::Coordinated,
        Some(_) => return Err(Error::new("Unknown failover option specified")),
    };
    sentinel.request_failover(name, kind).map_err(|refusal| match refusal {
        FailoverRefusal::NoGoodPrimary => {
            Error::coded("NOGOODPRIMARY Primary does not support FAILOVER command")
        }
        FailoverRefusal::NoSuchGroup => NO_SUCH_GROUP,
        FailoverRefusal::InProgress => Error::coded("INPROG Failover already in progress"),
        FailoverRefusal::NoGoodReplica => {
            Error::coded("NOGOODSLAVE No suitable replica to promote")
        }
    })?;
    reply.ok();
    Ok(())
}

/// SENTINEL SIMULATE-FAILURE [CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]
pub fn simulate_failure_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    sentinel.set_crash_points(CrashPoints::empty());
    while let Some(mode) = args.keyword() {
        let (point, moment) = match mode.as_str() {
            "CRASH-AFTER-ELECTION" => (CrashPoints::AFTER_ELECTION, "it is elected leader"),
            "CRASH-AFTER-PROMOTION" => (CrashPoints::AFTER_PROMOTION, "it has promoted a replica"),
            "HELP" => {
                reply.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err(Error::new("Unknown failure simulation specified")),
        };
        warn!("Failure simulation: this Sentinel will crash once {moment}");
        sentinel.set_crash_points(sentinel.crash_points() | point);
    }
    reply.ok();
    Ok(())
}
