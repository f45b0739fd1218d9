//! Runs a Lua script, and the commands that it calls.

use std::mem::{replace, take};
use std::time::{Duration, Instant};

use super::context::Execution;
use super::eviction::OUT_OF_MEMORY;
use super::slow_script::{ServeOthers, SlowScript};
use super::table::{Flag, Row};
use super::{Args, CommandResult, Engine, Error, Nesting, call, reply_with_error};
use crate::acl::Scope;
use crate::cluster::Redirection;
use crate::keyspace::PropagateTo;
use crate::resp::{Protocol, Reply, Request};
use crate::scripting::{Failure, Flags, Host, Script};
use crate::text::slot::{HashSlot, slot_of};

/// How long a slow script runs before it yields to the event loop again.
const BUSY_SLICE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct ScriptRunner {
    /// `DEBUG SET-DISABLE-DENY-SCRIPTS`: scripts may call commands that have the `noscript` flag.
    pub allows_any_command: bool,
    /// The slow script that is yielding. Meanwhile most commands of other clients get `-BUSY`.
    pub slow: Option<SlowScript>,
    /// Installed by the event loop. Without it, a slow script never yields.
    pub serve_others: Option<ServeOthers>,
    /// The buffer for the replies to a script's commands, kept so as not to allocate it again.
    spare_reply: Reply,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Any,
    ReadOnly,
}

/// One `EVAL` or `FCALL`, with its keys and arguments.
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

    pub fn run(self, engine: &mut Engine, script: &Script) -> CommandResult {
        let access = self.admit(engine, script)?;
        let (db, reply_start) = (engine.client().db, engine.cx.reply.len());
        let inner = Execution {
            source: engine.cx.execution.source,
            nesting: Nesting::Script(engine.cx.clock.unix_time()),
            ..Execution::default()
        };
        let outer = replace(&mut engine.cx.execution, inner);
        let mut reply = replace(&mut engine.cx.reply, take(&mut engine.script_runner.spare_reply));
        let started = engine.cx.clock.now();
        let slot = engine.cluster.as_ref().and_then(|_| self.keys.get(0)).map(slot_of);
        let mut run = Run {
            engine,
            script,
            request: self.request,
            access,
            has_written: false,
            slot,
            started,
            slow: None,
        };
        let result = script.run(&mut run, self.keys, self.arguments, &mut reply);

        engine.script_runner.spare_reply = emptied(replace(&mut engine.cx.reply, reply));
        engine.cx.execution = outer;
        engine.select(db);
        engine.cx.propagate_nothing();
        match result {
            Ok(()) => Ok(()),
            Err(Failure { text, is_counted: false }) => Err(Error::Other(text.into())),
            Err(Failure { text, is_counted: true }) => {
                engine.cx.reply.truncate(reply_start);
                engine.cx.reply.error(&text);
                if let Some(row) = engine.commands.lookup(self.request) {
                    engine.stats.command_mut(row.id).failed += 1;
                }
                Ok(())
            }
        }
    }

    /// Checks that the script may run now, and returns whether it may write. A script that declares
    /// flags (`#!lua`) but not `no-writes` is refused whenever a write command would be.
    fn admit(&self, engine: &Engine, script: &Script) -> CommandResult<Access> {
        if script.flags.is_some_and(|flags| flags.contains(Flags::NO_CLUSTER)) {
            engine
                .cx
                .refuse_in_cluster("Can not run script on cluster, 'no-cluster' flag is set.")?;
        }
        match script.flags {
            None => engine.check_not_stale().map(|()| self.access),
            Some(flags) if flags.contains(Flags::NO_WRITES) => Ok(Access::ReadOnly),
            Some(_) => match (check_may_write(engine), self.access) {
                (Ok(()), Access::ReadOnly) => {
                    Err(Error::new("Can not execute a script with write flag using *_ro command."))
                }
                (result, access) => result.map(|()| access),
            },
        }
    }
}

fn check_may_write(engine: &Engine) -> CommandResult {
    engine.check_role_allows_writes()?;
    let error =
        engine.persistence.write_error(&engine.cx.config).filter(|_| !engine.cx.is_replay());
    error.map_or(Ok(()), |text| Err(Error::Other(text.into_bytes().into())))
}

fn emptied(mut reply: Reply) -> Reply {
    const KEPT_CAPACITY: usize = 16 * 1024;
    reply.truncate(0);
    reply.buffer().shrink_to(KEPT_CAPACITY);
    reply
}

/// A running script. Its commands run as the caller's commands, but their replies go to the script.
struct Run<'a> {
    engine: &'a mut Engine,
    script: &'a Script,
    request: Request<'a>,
    access: Access,
    has_written: bool,
    /// In a cluster, the slot of the first key that the script declared or used.
    slot: Option<HashSlot>,
    started: Instant,
    /// Set once the script has run past `busy-reply-threshold`, with the time at which it last
    /// yielded.
    slow: Option<(SlowScript, Instant)>,
}

impl Run<'_> {
    fn admit(&mut self, row: &Row, request: Request) -> CommandResult {
        if !row.accepts_count(request.len()) {
            return Err(Error::new("Wrong number of args calling Redis command from script"));
        }
        if row.has(Flag::NOSCRIPT) && !self.engine.script_runner.allows_any_command {
            return Err(Error::new("This Redis command is not allowed from script"));
        }
        if !row.has(Flag::STALE) && self.engine.is_stale() {
            return Err(Error::new("Can not execute the command on a stale replica"));
        }
        self.engine.authorize(row, request, Scope::Script)?;
        if self.access == Access::ReadOnly && row.has(Flag::WRITE | Flag::MAY_REPLICATE) {
            return Err(Error::new("Write commands are not allowed from read-only scripts."));
        }
        // Only the first write is checked: refusing a later one would leave the script's work half
        // done.
        if row.has(Flag::WRITE) && !self.has_written {
            check_may_write(self.engine)?;
            let may_grow = self.script.flags.is_some_and(|flags| flags.contains(Flags::ALLOW_OOM));
            if row.has(Flag::DENYOOM)
                && self.engine.is_out_of_memory()
                && !may_grow
                && !self.engine.cx.is_replay()
            {
                return Err(OUT_OF_MEMORY);
            }
        }
        if self.engine.cluster.is_some() && !self.engine.cx.is_replay() {
            self.admit_by_slot(row, request)?;
        }
        self.has_written |= row.has(Flag::WRITE);
        Ok(())
    }

    /// Checks that this cluster node serves the keys of a script's command. A failure is an error
    /// and never a redirection, because part of the script may have run already.
    fn admit_by_slot(&mut self, row: &Row, request: Request) -> CommandResult {
        let may_cross =
            self.script.flags.is_none_or(|flags| flags.contains(Flags::ALLOW_CROSS_SLOT_KEYS));
        let attempt =
            match self.engine.route(self.engine.cx.caller, row, request, row.has(Flag::WRITE)) {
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
        self.engine.cx.reply.truncate(0);
        self.engine.cx.reply.protocol = protocol;
        match self.engine.commands.lookup(request).map(|row| (row, self.admit(row, request))) {
            None => reply_with_error(
                self.engine,
                Error::new("Unknown Redis command called from script"),
            ),
            Some((row, Err(error))) => {
                self.engine.stats.command_mut(row.id).rejected += 1;
                reply_with_error(self.engine, error);
            }
            Some((row, Ok(()))) => {
                // The time since the last command was spent in Lua, and must not count for this
                // one.
                self.engine.cx.clock.tick();
                call(self.engine, row, request);
            }
        }
        self.engine.cx.reply.buffer()
    }

    fn permits(&mut self, request: Request) -> Option<bool> {
        let row = self.engine.commands.lookup(request)?;
        Some(self.engine.check_permissions(row, request).is_ok())
    }

    fn propagate_to(&mut self, targets: PropagateTo) {
        self.engine.cx.execution.muted = targets.complement();
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        let (now, threshold) =
            (Instant::now(), Duration::from_millis(self.engine.cx.config.busy_reply_threshold));
        let is_first_yield = self.slow.is_none();
        let mut slow = match self.slow.take_if(|(_, last_yield)| now - *last_yield >= BUSY_SLICE) {
            Some((slow, _)) => slow,
            None if !is_first_yield || threshold.is_zero() || now - self.started < threshold => {
                return Ok(());
            }
            None => SlowScript::detect(self.engine, self.script, self.request, self.started),
        };
        slow.has_written = self.has_written || self.engine.cx.execution.is_from_primary();
        self.slow = Some((slow.yield_to_event_loop(self.engine)?, Instant::now()));
        Ok(())
    }

    fn memory_limit(&self) -> usize {
        self.engine.cx.config.script_memory_limit
    }
}
