//! The one path from a request to its handler.

use std::time::Duration;

use super::args::Args;
use super::context::Context;
use super::error::{CommandResult, Error};
use super::memory_limits::OUT_OF_MEMORY;
use super::table::{Flag, Row};
use super::traits::traits;
use super::{monitor, slowlog, transaction, unknown};
use crate::client::{ReplyMode, Role};
use crate::keyspace::PropagateTo;
use crate::resp::{Protocol, Request};

/// What is known about the command that is running.
#[derive(Default)]
pub struct Execution {
    /// It was called by `EXEC` or by a script.
    pub is_nested: bool,
    /// It has blocked before, and is being tried again.
    pub is_retry: bool,
    pub effects: Verbatim,
    /// If a script called it, the time at which that began, since the Unix epoch.
    pub script_time: Option<Duration>,
    /// Those for whom a script has turned propagation off.
    pub muted: PropagateTo,
}

/// Whether the running command is propagated as it was sent.
#[derive(Clone, Copy, Default)]
pub enum Verbatim {
    #[default]
    IfChanged,
    Always,
    /// No: it has stated its effects.
    Stated,
}

/// Checks one request of the caller's, and runs or queues it. `request` is not empty.
#[inline]
pub fn process_command(cx: &mut Context, request: Request) {
    let row = cx.lookup(request);
    cx.client().last_command = row.map(|row| row.name);
    // Time stands still, and no key is evicted, until a script has ended.
    if !cx.scripting.is_busy() {
        cx.keyspace.set_time(cx.clock.unix_ms());
        // What the caller is told of evicted keys comes before its reply.
        cx.evict_keys();
        cx.clients.append_deferred_pushes(&mut cx.reply);
    }
    let reply_start = cx.reply.len();
    let mut is_push = false;
    match row.map(|row| (row, admit(cx, row, request))) {
        None => unknown::refuse(cx, request),
        Some((row, Err(error))) => reject(cx, row, request, error),
        Some((row, Ok(()))) if cx.pause.is_some() && is_held_by_pause(cx, row, request) => {}
        Some((row, Ok(()))) if cx.client().transaction.is_some() && !row.has(Flag::NOT_QUEUED) => {
            transaction::queue(cx, row, request);
        }
        Some((row, Ok(()))) => {
            is_push = call(cx, row, request) && row.has(Flag::PUSHES_REPLY);
            if cx.keyspace.propagation.end_unit() {
                cx.client().write_offset = cx.replication_offset();
            }
        }
    }
    if cx.client().role != Role::User {
        return withhold_reply(cx, reply_start);
    }
    if cx.client().is_asking
        && cx.client().blocked.is_none()
        && cx.client().last_command != Some("asking")
    {
        cx.client().is_asking = cx.client().transaction.is_some();
    }
    if cx.tracking.client_count() > 0 && cx.client().blocked.is_none() {
        cx.end_caching_choice();
    }
    if cx.client().reply_mode != ReplyMode::On && cx.client().blocked.is_none() {
        apply_reply_mode(cx, reply_start, is_push);
    }
    cx.clients.append_deferred_pushes(&mut cx.reply);
}

/// Neither end of a replication link is answered.
#[inline]
fn withhold_reply(cx: &mut Context, reply_start: usize) {
    if cx.client().role == Role::Replica && cx.reply.len() > reply_start {
        cx.drop_talking_replica();
    }
    cx.reply.truncate(reply_start);
}

/// The checks that come before a command runs or is queued, in Redis's order.
#[inline]
fn admit(cx: &mut Context, row: &Row, request: Request) -> CommandResult {
    if !row.accepts_count(request.len()) {
        return Err(Error::Arity);
    }
    if cx.keyspace.obeys_primary && !row.has(Flag::ADMIN) {
        return Ok(());
    }
    if row.has(Flag::PROTECTED) && !cx.passes_guard(cx.config.enable_debug_command) {
        return Err(Error::new(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
             you can run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server.",
        ));
    }
    if cx.must_authenticate() && !row.has(Flag::NO_AUTH) {
        return Err(Error::coded("NOAUTH Authentication required."));
    }
    if row.has(Flag::NO_MULTI) && cx.client().transaction.is_some() {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    cx.authorize(row, request, cx.scope())?;
    if cx.cluster.is_some() {
        cx.admit_by_slot(row, request)?;
    }
    if cx.is_out_of_memory() && needs_memory(cx, row, request) {
        return Err(OUT_OF_MEMORY);
    }
    if let Some(refusal) = cx.persistence.write_refusal(&cx.config)
        && (traits(cx, row, request).writes || row.name == "ping")
    {
        return Err(Error::Other(refusal.into_bytes().into()));
    }
    if cx.has_role_limits() {
        admit_by_role(cx, row, request)?;
    }
    let client = &cx.clients[cx.caller];
    // In RESP2 a subscriber could not tell an ordinary reply from a message.
    if client.protocol == Protocol::Resp2
        && cx.pubsub.is_subscriber(cx.caller)
        && !row.has(Flag::WHILE_SUBSCRIBED)
    {
        return Err(Error::new(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            row.name
        )));
    }
    if cx.keyspace.is_loading() && !row.has(Flag::LOADING) {
        return Err(Error::Loading);
    }
    if !row.has(Flag::ALLOW_BUSY) {
        cx.scripting.check_not_busy()?;
    }
    if (client.is_monitor || client.role == Role::Replica)
        && (row.has(Flag::WRITE | Flag::READONLY | Flag::MAY_REPLICATE))
    {
        return Err(Error::new("Replica can't interact with the keyspace"));
    }
    Ok(())
}

fn admit_by_role(cx: &mut Context, row: &Row, request: Request) -> CommandResult {
    let traits = traits(cx, row, request);
    if traits.writes {
        cx.check_role_allows_writes()?;
    }
    cx.check_data_is_ready(row, traits)
}

/// Whatever is queued takes memory, so a transaction can then only be ended.
#[cold]
fn needs_memory(cx: &mut Context, row: &Row, request: Request) -> bool {
    let ends_transaction = matches!(row.name, "exec" | "discard" | "quit" | "reset");
    traits(cx, row, request).grows || (cx.client().transaction.is_some() && !ends_transaction)
}

#[cold]
fn is_held_by_pause(cx: &mut Context, row: &Row, request: Request) -> bool {
    let traits = traits(cx, row, request);
    cx.postpone(traits, request)
}

#[cold]
fn reject(cx: &mut Context, row: &Row, request: Request, error: Error) {
    cx.stats.command_mut(row.id).rejected += 1;
    if row.name != "exec" {
        transaction::doom(cx);
        return reply_with_error(cx, error);
    }
    transaction::discard(cx);
    if let Error::Redirection(_) = error {
        return reply_with_error(cx, error);
    }
    let text = error.into_text(row.name);
    let cause = text.strip_prefix(b"ERR ").unwrap_or(&text);
    let abort = [b"EXECABORT Transaction discarded because of: ", cause].concat();
    reply_with_error(cx, Error::Other(abort.into()));
    monitor::feed(cx, row, request);
}

/// Runs a command that has been admitted, and does all that follows from it: propagation,
/// notifications, statistics, the slow log and `MONITOR`. Returns whether it succeeded.
///
/// A command's time runs from the last tick of the clock, so that a pipeline reads it once for each
/// command.
#[inline]
pub(super) fn call(cx: &mut Context, row: &'static Row, request: Request) -> bool {
    let (started, reply_start) = (cx.clock.now(), cx.reply.len());
    let result = run_handler(cx, row, request);
    let time = cx.clock.tick() - started;
    // A command that blocks is accounted for once, when it ends.
    if cx.client().blocked.is_none() {
        cx.stats.record_call(row.id, time, cx.config.latency_tracking);
        slowlog::record_if_slow(cx, row, request, time);
        cx.note_latency(if row.has(Flag::FAST) { "fast-command" } else { "command" }, time);
    }
    if cx.tracking.client_count() > 0 {
        cx.track_reads(row, request);
    }
    if !cx.monitors.is_empty() && !cx.execution.is_retry {
        monitor::feed(cx, row, request);
    }
    let Err(error) = result else { return true };
    cx.reply.truncate(reply_start);
    cx.stats.command_mut(row.id).failed += 1;
    reply_with_error(cx, Error::Other(error.into_text(row.name)));
    false
}

/// The part of a call that acts on the data. It is all that a replayed command gets.
#[inline]
pub(super) fn run_handler(cx: &mut Context, row: &'static Row, request: Request) -> CommandResult {
    let changes = cx.keyspace.changes();
    cx.execution.effects = Verbatim::IfChanged;
    let result = (row.handler)(cx, &mut Args::new(request, row.name_len()));
    let as_sent = match cx.execution.effects {
        Verbatim::IfChanged => cx.keyspace.changes() != changes,
        Verbatim::Always => true,
        Verbatim::Stated => false,
    };
    if as_sent && cx.keyspace.propagation.is_on() {
        // The file must load whatever the commands are called then.
        let name = if cx.commands.has_renames() {
            Some(row.command_name().as_bytes())
        } else {
            request.get(0)
        };
        cx.propagate(name.into_iter().chain(request.skip(1).iter()));
    }
    cx.publish_notifications();
    result
}

#[cold]
pub fn reply_with_error(cx: &mut Context, error: Error) {
    let text = error.into_text(cx.client().last_command.unwrap_or_default());
    cx.stats.record_error(&text);
    if cx.client().role != Role::User && cx.execution.script_time.is_none() {
        cx.report_link_error(&text);
    }
    cx.reply.error(&text);
}

/// `CLIENT REPLY` silences replies, but not confirmations of subscriptions, which are pushes.
#[cold]
pub(super) fn apply_reply_mode(cx: &mut Context, reply_start: usize, is_push: bool) {
    let mode = &mut cx.clients[cx.caller].reply_mode;
    if *mode != ReplyMode::On && !is_push {
        cx.reply.truncate(reply_start);
    }
    *mode = match *mode {
        ReplyMode::SkipNext => ReplyMode::SkipThis,
        ReplyMode::SkipThis => ReplyMode::On,
        steady => steady,
    };
}
