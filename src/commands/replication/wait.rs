//! Waiting until a client's writes have reached replicas, or disks.

use std::mem::{replace, take};
use std::time::Instant;

use hashbrown::HashMap;

use crate::client::ClientToken;
use crate::commands::prelude::*;
use crate::keyspace::{Kind, Wait};

const NO_AOF: Error =
    Error::coded("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

#[derive(Clone, Copy)]
struct Goal {
    offset: u64,
    replicas: i64,
    /// For `WAITAOF`, whether this server's own file counts too.
    needs_local_file: Option<bool>,
}

#[derive(Default)]
pub struct Waits {
    goals: HashMap<ClientToken, Goal>,
    /// A replica has acknowledged something, or has come online.
    pub have_news: bool,
    must_ask: bool,
    /// What was last known of this server's file: whether there is one, and its synced offset.
    local_file: (bool, Option<u64>),
}

impl Waits {
    pub fn remove(&mut self, token: ClientToken) {
        self.goals.remove(&token);
    }
}

/// WAIT numreplicas timeout
pub fn wait_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    if cx.replication.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let (replicas, deadline) = (args.integer()?, cx.deadline_in_milliseconds(args)?);
    let goal = Goal { offset: cx.client().write_offset, replicas, needs_local_file: None };
    cx.wait_for(goal, deadline, args);
    Ok(())
}

/// WAITAOF numlocal numreplicas timeout
pub fn waitaof_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let needs_local_file = args.integer_between(0..=1)? == 1;
    let (replicas, deadline) = (args.non_negative()? as i64, cx.deadline_in_milliseconds(args)?);
    if cx.replication.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if needs_local_file && !cx.config.appendonly {
        return Err(NO_AOF);
    }
    let offset = cx.client().write_offset;
    cx.wait_for(
        Goal { offset, replicas, needs_local_file: Some(needs_local_file) },
        deadline,
        args,
    );
    Ok(())
}

impl Context {
    fn wait_for(&mut self, goal: Goal, deadline: Option<Instant>, args: &Args) {
        if self.is_reached(goal) || !self.may_block() {
            return self.reply_with_progress(goal);
        }
        // With no keys, only the deadline counts.
        let wait = Wait { kind: Kind::String, on_any_change: false, deadline };
        self.block(std::iter::empty(), wait, args.request().iter());
        self.replication.waits.goals.insert(self.caller, goal);
        self.replication.waits.must_ask |= goal.replicas > 0;
    }

    /// Whether the local file has the writes, and how many replicas do.
    fn progress(&self, goal: Goal) -> (bool, i64) {
        let replicas = self.replication.replicas.iter().filter(|replica| {
            let has = if goal.needs_local_file.is_some() {
                replica.synced_offset
            } else {
                replica.acked_offset
            };
            replica.is_online() && has >= goal.offset
        });
        (self.persistence.aof.synced_offset() >= Some(goal.offset), replicas.count() as i64)
    }

    fn is_reached(&self, goal: Goal) -> bool {
        let (is_on_disk, replicas) = self.progress(goal);
        replicas >= goal.replicas && (is_on_disk || goal.needs_local_file != Some(true))
    }

    fn reply_with_progress(&mut self, goal: Goal) {
        let (is_on_disk, replicas) = self.progress(goal);
        if goal.needs_local_file.is_some() {
            self.reply.array(2);
            self.reply.flag(is_on_disk);
        }
        self.reply.integer(replicas);
    }

    /// Answers the caller, whose wait is over, for whatever it was blocked in.
    pub(in crate::commands) fn reply_to_ended_wait(&mut self) {
        match self.replication.waits.goals.get(&self.caller) {
            Some(&goal) => self.reply_with_progress(goal),
            None => self.reply.null_array(),
        }
    }

    pub(in crate::commands) fn forget_wait(&mut self, token: ClientToken) {
        self.replication.waits.remove(token);
    }

    #[inline]
    pub(super) fn serve_waits(&mut self) {
        let waits = &mut self.replication.waits;
        if waits.goals.is_empty() {
            return;
        }
        let local_file = (self.config.appendonly, self.persistence.aof.synced_offset());
        let has_news =
            take(&mut waits.have_news) | (replace(&mut waits.local_file, local_file) != local_file);
        // During a pause the stream must stand still.
        if self.pause.is_none() && take(&mut waits.must_ask) {
            self.ask_for_acknowledgements();
        }
        if !has_news {
            return;
        }
        let goals: Vec<_> =
            self.replication.waits.goals.iter().map(|(&token, &goal)| (token, goal)).collect();
        for (token, goal) in goals {
            if goal.needs_local_file == Some(true) && !self.config.appendonly {
                self.give_up_waiting(token, Some(NO_AOF));
            } else if self.is_reached(goal) {
                self.give_up_waiting(token, None);
            }
        }
    }
}
