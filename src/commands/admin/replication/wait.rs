//! `WAIT` and `WAITAOF`.

use std::time::Instant;

use crate::client::BlockReason;
use crate::commands::admin::prelude::*;
use crate::replication::{AOF_DISABLED, Goal};

/// WAIT numreplicas timeout
pub fn wait_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if engine.replication.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let (replicas, deadline) = (args.integer()?, engine.cx.deadline_in_milliseconds(args)?);
    let goal = Goal { offset: engine.client().write_offset, replicas, needs_local_aof: None };
    wait_for(engine, goal, deadline, args);
    Ok(())
}

/// WAITAOF numlocal numreplicas timeout
pub fn waitaof_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let needs_local_aof = args.integer_between(0..=1)? == 1;
    let (replicas, deadline) =
        (args.non_negative()? as i64, engine.cx.deadline_in_milliseconds(args)?);
    if engine.replication.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if needs_local_aof && !engine.cx.config.appendonly {
        return Err(Error::new(AOF_DISABLED));
    }
    let offset = engine.client().write_offset;
    wait_for(
        engine,
        Goal { offset, replicas, needs_local_aof: Some(needs_local_aof) },
        deadline,
        args,
    );
    Ok(())
}

fn wait_for(engine: &mut Engine, goal: Goal, deadline: Option<Instant>, args: &Args) {
    let aof_offset = engine.persistence.aof.synced_offset();
    if engine.replication.is_reached(goal, aof_offset) || !engine.cx.may_block() {
        return engine.replication.reply_with_progress(goal, aof_offset, &mut engine.cx.reply);
    }
    engine.replication.waits.add(engine.cx.caller, goal);
    engine.block_caller(BlockReason::Acknowledgements, args.request(), deadline);
}
