//! The one path from a request to its handler.

use std::time::Duration;

use super::admit::admit;
use super::context::AsSent;
use super::table::{Flag, Row, Special};
use super::{Args, CommandResult, Engine, Error, observe, transaction, unknown};
use crate::client::{BlockReason, ReplyMode, Role};
use crate::resp::Request;

/// Checks one request of the caller's, and runs, queues or postpones it. `request` is not empty.
#[inline]
pub fn process_command(engine: &mut Engine, request: Request) {
    let row = engine.lookup(request);
    engine.client().last_command = row.map(|row| row.name);
    // While a slow script runs, keys neither expire nor are evicted.
    if !engine.is_busy() {
        engine.cx.keyspace.set_time(engine.cx.clock.unix_ms());
        // The caller gets any invalidation messages for evicted keys before its reply.
        engine.evict_keys();
        engine.clients.append_deferred_pushes(&mut engine.cx.reply);
    }
    let reply_start = engine.cx.reply.len();
    let mut is_push = false;
    match row.map(|row| (row, admit(engine, row, request))) {
        None => unknown::refuse(engine, request),
        Some((row, Err(error))) => reject(engine, row, request, error),
        Some((row, Ok(()))) if engine.pause.is_some() && engine.must_postpone(row, request) => {
            engine.block_caller(BlockReason::Pause, request, None);
        }
        Some((row, Ok(())))
            if engine.client().transaction.is_some() && !row.has(Flag::NOT_QUEUED) =>
        {
            transaction::queue(engine, row, request);
        }
        Some((row, Ok(()))) => {
            is_push = call(engine, row, request) && row.has(Flag::PUSHES_REPLY);
            if engine.cx.keyspace.propagation.end_unit() {
                engine.client().write_offset = engine.replication_offset();
            }
        }
    }
    finish_request(engine, row, reply_start, is_push);
}

/// Resets the client state that lasts for one command, and drops the reply if the client gets none.
/// The reply starts at `reply_start`, and `is_push` says that it confirms a subscription.
#[inline(always)]
fn finish_request(engine: &mut Engine, row: Option<&Row>, reply_start: usize, is_push: bool) {
    let client = &mut engine.clients[engine.cx.caller];
    if client.role != Role::Normal {
        return withhold_reply(engine, reply_start);
    }
    if !client.is_blocked() {
        let is = |special| row.is_some_and(|row| row.special == special);
        // `ASKING` and `CLIENT CACHING` apply to the next command, or to the next transaction.
        if client.is_asking && !is(Special::Asking) {
            client.is_asking = client.transaction.is_some();
        }
        if engine.tracking.client_count() > 0
            && client.transaction.is_none()
            && !is(Special::Client)
        {
            engine.tracking.end_caching_choice(engine.cx.caller);
        }
        if client.reply_mode != ReplyMode::On {
            apply_reply_mode(engine, reply_start, is_push);
        }
    }
    engine.clients.append_deferred_pushes(&mut engine.cx.reply);
}

/// Drops the reply when the caller is this server's primary or one of its replicas, since neither
/// gets replies. A replica that sent a command with a reply is disconnected.
#[inline]
fn withhold_reply(engine: &mut Engine, reply_start: usize) {
    if engine.client().role == Role::Replica && engine.cx.reply.len() > reply_start {
        engine.disconnect_replica_for_reply();
    }
    engine.cx.reply.truncate(reply_start);
}

/// `CLIENT REPLY` silences replies, but not confirmations of subscriptions, which are pushes.
#[cold]
fn apply_reply_mode(engine: &mut Engine, reply_start: usize, is_push: bool) {
    if !is_push {
        engine.cx.reply.truncate(reply_start);
    }
    let mode = &mut engine.client().reply_mode;
    *mode = match *mode {
        ReplyMode::SkipNext => ReplyMode::SkipThis,
        ReplyMode::SkipThis => ReplyMode::On,
        steady => steady,
    };
}

#[cold]
fn reject(engine: &mut Engine, row: &Row, request: Request, error: Error) {
    engine.stats.command_mut(row.id).rejected += 1;
    if row.special != Special::Exec {
        transaction::flag_error(engine);
        return reply_with_error(engine, error);
    }
    engine.discard_transaction();
    if let Error::Redirection(_) = error {
        return reply_with_error(engine, error);
    }
    let text = error.into_text(row.name);
    let cause = text.strip_prefix(b"ERR ").unwrap_or(&text);
    let abort = [b"EXECABORT Transaction discarded because of: ", cause].concat();
    reply_with_error(engine, Error::Other(abort.into()));
    observe::feed_monitors(engine, row, request);
}

/// Runs a command that has been admitted, and does all that follows from it: propagation,
/// notifications, statistics, the slow log and `MONITOR`. Returns whether the command succeeded.
///
/// The command's duration is measured from the clock's last tick, so that a pipeline reads the
/// clock only once for each command.
#[inline]
pub fn call(engine: &mut Engine, row: &'static Row, request: Request) -> bool {
    let (started, reply_start) = (engine.cx.clock.now(), engine.cx.reply.len());
    let result = run_handler(engine, row, request);
    let time = engine.cx.clock.tick_after_command() - started;
    if let Some(block) = engine.cx.execution.block.take() {
        engine.block_caller_in(BlockReason::Keys, block.request, block.deadline);
    }
    // A command that blocks is counted once, when it ends.
    if !engine.client().is_blocked() {
        let reply_len = engine.cx.reply.len().saturating_sub(reply_start);
        observe::record_call(engine, row, request, time, reply_len);
    }
    if engine.tracking.client_count() > 0 {
        engine.track_reads(row, request);
    }
    if !engine.monitors.is_empty() && !engine.cx.execution.is_retry() {
        observe::feed_monitors(engine, row, request);
    }
    let Err(error) = result else { return true };
    fail(engine, row, reply_start, error);
    false
}

/// Ends a blocked command without running it again, as when it times out. `answer` writes the
/// reply.
pub(super) fn end_blocked_command(
    engine: &mut Engine,
    request: Request,
    answer: impl FnOnce(&mut Engine) -> CommandResult,
) {
    let row = engine.commands.lookup(request).expect("it was found when it blocked");
    let reply_start = engine.cx.reply.len();
    observe::record_call(engine, row, request, Duration::ZERO, 0);
    if let Err(error) = answer(engine) {
        fail(engine, row, reply_start, error);
    }
    finish_request(engine, Some(row), reply_start, false);
}

/// Runs the handler, propagates its changes, and sends the resulting keyspace notifications and
/// invalidation messages. A command from the AOF gets only this part of [`call`].
#[inline]
pub(super) fn run_handler(
    engine: &mut Engine,
    row: &'static Row,
    request: Request,
) -> CommandResult {
    debug_assert_eq!(engine.cx.keyspace.mode, engine.keyspace_mode());
    let changes = engine.cx.keyspace.changes();
    engine.cx.execution.as_sent = AsSent::IfChanged;
    let result = row.handler.run(engine, &mut Args::new(request, row.name_len()));
    let is_propagated = match engine.cx.execution.as_sent {
        AsSent::IfChanged => engine.cx.keyspace.changes() != changes,
        AsSent::Always => true,
        AsSent::Never => false,
    };
    if is_propagated && engine.cx.keyspace.is_propagating() {
        // A renamed command is propagated under its original name, so that the AOF still loads if
        // `rename-command` changes.
        let name = if engine.commands.has_renames() {
            Some(row.command_name().as_bytes())
        } else {
            request.get(0)
        };
        engine.cx.propagate(name.into_iter().chain(request.skip(1).iter()));
    }
    engine.keys_changed();
    result
}

/// Replaces whatever the command has replied since `reply_start` with an error.
#[cold]
fn fail(engine: &mut Engine, row: &Row, reply_start: usize, error: Error) {
    engine.cx.reply.truncate(reply_start);
    engine.stats.command_mut(row.id).failed += 1;
    let is_not_understood = error.is_not_understood(Some(row));
    send_error(engine, error, row.name, is_not_understood);
}

#[cold]
pub fn reply_with_error(engine: &mut Engine, error: Error) {
    let command = engine.client().last_command.unwrap_or_default();
    let is_not_understood = error.is_not_understood(None);
    send_error(engine, error, command, is_not_understood);
}

fn send_error(engine: &mut Engine, error: Error, command: &str, is_not_understood: bool) {
    let text = error.into_text(command);
    engine.stats.record_error(&text);
    if engine.client().role != Role::Normal && engine.cx.execution.script_time().is_none() {
        engine.report_replication_error(&text, is_not_understood);
    }
    engine.cx.reply.error(&text);
}

impl Engine {
    /// The command that a request of the caller's names. A primary sends commands under their
    /// original names, whatever `rename-command` says here.
    #[inline]
    pub fn lookup(&mut self, request: Request) -> Option<&'static Row> {
        if self.cx.execution.is_from_primary() {
            self.commands.lookup_stored(request)
        } else {
            self.commands.lookup(request)
        }
    }
}
