//! Runs a script, and the commands that it calls.

use std::mem::{replace, take};
use std::time::{Duration, Instant};

use super::busy::SlowScript;
use crate::acl::Scope;
use crate::client::RequestFlags;
use crate::commands::call::{Execution, call, reply_with_error};
use crate::commands::cluster::Redirection;
use crate::commands::memory_limits::OUT_OF_MEMORY;
use crate::commands::monitor;
use crate::commands::prelude::*;
use crate::commands::replication::PRIMARY_DOWN;
use crate::commands::table::Row;
use crate::keyspace::PropagateTo;
use crate::resp::{Protocol, Reply, Request};
use crate::scripting::{Failure, Flags, Host, Script};
use crate::text::slot::{HashSlot, slot_of};

/// How long a slow script runs between two turns for the other clients.
const BUSY_SLICE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Any,
    ReadOnly,
}

/// Monitors see a script's command before the commands that it calls.
#[inline]
pub fn show_to_monitors(cx: &mut Context, args: &Args) {
    if !cx.monitors.is_empty() && !cx.keyspace.is_loading() {
        monitor::show(cx, args.request().iter());
    }
}

pub struct Invocation<'a> {
    request: Request<'a>,
    keys: Request<'a>,
    arguments: Request<'a>,
    access: Access,
}

impl<'a> Invocation<'a> {
    pub fn parse(key_count: i64, args: &mut Args<'a>, access: Access) -> CommandResult<Self> {
        let key_count = usize::try_from(key_count)
            .map_err(|_| Error::new("Number of keys can't be negative"))?;
        let keys = args
            .several(key_count)
            .map_err(|_| Error::new("Number of keys can't be greater than number of args"))?;
        Ok(Self { request: args.request(), keys, arguments: args.rest(), access })
    }

    pub fn run(self, cx: &mut Context, script: &Script) -> CommandResult {
        let access = self.admit(cx, script)?;
        let (db, reply_start) = (cx.client().db, cx.reply.len());
        let inner = Execution {
            is_nested: true,
            script_time: Some(cx.clock.unix_time()),
            ..Execution::default()
        };
        let outer = replace(&mut cx.execution, inner);
        let mut reply = replace(&mut cx.reply, take(&mut cx.scripting.spare_reply));
        let started = cx.clock.now();
        let slot = cx.cluster.as_ref().and_then(|_| self.keys.get(0)).map(slot_of);
        let mut run = Run {
            cx,
            script,
            request: self.request,
            access,
            has_written: false,
            slot,
            started,
            slow: None,
        };
        let result = script.run(&mut run, self.keys, self.arguments, &mut reply);

        cx.scripting.spare_reply = emptied(replace(&mut cx.reply, reply));
        cx.execution = outer;
        cx.select(db);
        cx.propagate_nothing();
        match result {
            Ok(()) => Ok(()),
            Err(Failure { text, is_counted: false }) => Err(Error::Other(text.into())),
            Err(Failure { text, is_counted: true }) => {
                cx.reply.truncate(reply_start);
                cx.reply.error(&text);
                if let Some(row) = cx.commands.lookup(self.request) {
                    cx.stats.command_mut(row.id).failed += 1;
                }
                Ok(())
            }
        }
    }

    /// A script with flags is taken at its word, so one that may write is refused as a write is.
    fn admit(&self, cx: &Context, script: &Script) -> CommandResult<Access> {
        if script.flags.is_some_and(|flags| flags.contains(Flags::NO_CLUSTER)) {
            cx.refuse_in_cluster("Can not run script on cluster, 'no-cluster' flag is set.")?;
        }
        match script.flags {
            None if cx.is_stale() => Err(PRIMARY_DOWN),
            None => Ok(self.access),
            Some(flags) if flags.contains(Flags::NO_WRITES) => Ok(Access::ReadOnly),
            Some(_) => match (check_may_write(cx), self.access) {
                (Ok(()), Access::ReadOnly) => {
                    Err(Error::new("Can not execute a script with write flag using *_ro command."))
                }
                (result, access) => result.map(|()| access),
            },
        }
    }
}

fn check_may_write(cx: &Context) -> CommandResult {
    cx.check_role_allows_writes()?;
    let refusal = cx.persistence.write_refusal(&cx.config).filter(|_| !cx.is_replay());
    refusal.map_or(Ok(()), |text| Err(Error::Other(text.into_bytes().into())))
}

fn emptied(mut reply: Reply) -> Reply {
    const KEPT_CAPACITY: usize = 16 * 1024;
    reply.truncate(0);
    reply.buffer().shrink_to(KEPT_CAPACITY);
    reply
}

/// A script that is running. Its commands run as its caller's, but reply to the script.
struct Run<'a> {
    cx: &'a mut Context,
    script: &'a Script,
    request: Request<'a>,
    access: Access,
    has_written: bool,
    /// In a cluster, that of the first key which it has declared or used.
    slot: Option<HashSlot>,
    started: Instant,
    /// Once it has run past `busy-reply-threshold`, with the time of the last turn for the others.
    slow: Option<(SlowScript, Instant)>,
}

impl Run<'_> {
    fn admit(&mut self, row: &Row, request: Request) -> CommandResult {
        if !row.accepts_count(request.len()) {
            return Err(Error::new("Wrong number of args calling Redis command from script"));
        }
        if row.has(Flag::NOSCRIPT) && !self.cx.scripting.allows_any_command {
            return Err(Error::new("This Redis command is not allowed from script"));
        }
        if !row.has(Flag::STALE) && self.cx.is_stale() {
            return Err(Error::new("Can not execute the command on a stale replica"));
        }
        self.cx.authorize(row, request, Scope::Script)?;
        if self.access == Access::ReadOnly && row.has(Flag::WRITE | Flag::MAY_REPLICATE) {
            return Err(Error::new("Write commands are not allowed from read-only scripts."));
        }
        // Once it has begun to write, a refusal would leave its work half done.
        if row.has(Flag::WRITE) && !self.has_written {
            check_may_write(self.cx)?;
            let may_grow = self.script.flags.is_some_and(|flags| flags.contains(Flags::ALLOW_OOM));
            if row.has(Flag::DENYOOM)
                && self.cx.is_out_of_memory()
                && !may_grow
                && !self.cx.is_replay()
            {
                return Err(OUT_OF_MEMORY);
            }
        }
        if self.cx.cluster.is_some() && !self.cx.is_replay() {
            self.admit_by_slot(row, request)?;
        }
        self.has_written |= row.has(Flag::WRITE);
        Ok(())
    }

    /// A script cannot be redirected, since it may have run in part.
    fn admit_by_slot(&mut self, row: &Row, request: Request) -> CommandResult {
        let traits = RequestFlags { writes: row.has(Flag::WRITE), ..RequestFlags::default() };
        let may_cross =
            self.script.flags.is_none_or(|flags| flags.contains(Flags::ALLOW_CROSS_SLOT_KEYS));
        let attempt = match self.cx.route(self.cx.caller, row, request, traits) {
            Ok(Some(slot)) if !may_cross && *self.slot.get_or_insert(slot) != slot => {
                "access keys that do not hash to the same slot"
            }
            Ok(_) => return Ok(()),
            Err(Redirection::Down) => "execute a command while the cluster is down",
            Err(Redirection::DownButForReads) => {
                "execute a write command while the cluster is down and readonly"
            }
            Err(_) => "access a non local key in a cluster node",
        };
        Err(Error::new(format!("Script attempted to {attempt}")))
    }
}

impl Host for Run<'_> {
    fn call(&mut self, request: Request, protocol: Protocol) -> &[u8] {
        self.cx.reply.truncate(0);
        self.cx.reply.protocol = protocol;
        match self.cx.commands.lookup(request).map(|row| (row, self.admit(row, request))) {
            None => {
                reply_with_error(self.cx, Error::new("Unknown Redis command called from script"))
            }
            Some((row, Err(error))) => {
                self.cx.stats.command_mut(row.id).rejected += 1;
                reply_with_error(self.cx, error);
            }
            Some((row, Ok(()))) => {
                // The time since the last command was the script's own.
                self.cx.clock.tick();
                call(self.cx, row, request);
            }
        }
        self.cx.reply.buffer()
    }

    fn permits(&mut self, request: Request) -> Option<bool> {
        let row = self.cx.commands.lookup(request)?;
        Some(self.cx.check_rights(row, request).is_ok())
    }

    fn propagate_to(&mut self, audience: PropagateTo) {
        self.cx.execution.muted = audience.complement();
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        let (now, threshold) =
            (Instant::now(), Duration::from_millis(self.cx.config.busy_reply_threshold));
        let is_first_turn = self.slow.is_none();
        let mut slow = match self.slow.take_if(|(_, last_turn)| now - *last_turn >= BUSY_SLICE) {
            Some((slow, _)) => slow,
            None if !is_first_turn || threshold.is_zero() || now - self.started < threshold => {
                return Ok(());
            }
            None => SlowScript::detect(self.cx, self.script, self.request, self.started),
        };
        slow.has_written = self.has_written || self.cx.keyspace.obeys_primary;
        self.slow = Some((slow.let_others_in(self.cx)?, Instant::now()));
        Ok(())
    }

    fn memory_limit(&self) -> usize {
        self.cx.config.script_memory_limit
    }
}
