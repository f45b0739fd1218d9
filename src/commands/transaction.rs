//! Transactions.

use log::warn;

use super::call::{call, reply_with_error};
use super::prelude::*;
use super::table::Row;
use super::traits::traits;
use crate::acl::Scope;
use crate::resp::Request;

const fn row(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler)
        .flags(&[Flag::NOSCRIPT, Flag::ANY_TIME])
        .category(Category::TRANSACTION)
}

const CONTROL: &[Flag] = &[Flag::FAST, Flag::ALLOW_BUSY, Flag::NOT_QUEUED];

pub const FAMILY: Family = Family { group: "transactions", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    row("multi", 1, multi_command).flags(CONTROL).docs("1.2.0", "", "Starts queueing commands."),
    row("exec", 1, exec_command).flags(&[Flag::SKIP_SLOWLOG, Flag::NOT_QUEUED]).docs(
        "1.2.0",
        "",
        "Runs the queued commands, with nothing between them.",
    ),
    row("discard", 1, discard_command).flags(CONTROL).docs(
        "2.0.0",
        "",
        "Drops the queued commands.",
    ),
    row("watch", -2, watch_command)
        .flags(CONTROL)
        .keys(&[KeySpec::all_from(1, KeyFlag::INSPECTS)])
        .docs("2.2.0", "key...", "Makes the next EXEC do nothing if any of these keys changes."),
    row("unwatch", 1, unwatch_command).flags(&[Flag::FAST, Flag::ALLOW_BUSY]).docs(
        "2.2.0",
        "",
        "Stops watching all keys.",
    ),
];

/// Queues a request of a client that is in a transaction.
pub(super) fn queue(cx: &mut Context, row: &Row, request: Request) {
    let (limit, traits) = (cx.config.client_query_buffer_limit, traits(cx, row, request));
    let Some(transaction) = &mut cx.client().transaction else { return };
    transaction.traits |= traits;
    if !transaction.has_errors {
        transaction.queued.push(request.iter());
    }
    if transaction.queued.byte_len() > limit && !cx.keyspace.obeys_primary {
        warn!(
            "Closing client that reached max query buffer length: {}",
            cx.describe_client(cx.caller)
        );
        return cx.close_soon(cx.caller);
    }
    cx.reply.status("QUEUED");
}

/// Makes the caller's transaction fail, if it is in one, because a command could not be queued.
pub(super) fn doom(cx: &mut Context) {
    if let Some(transaction) = &mut cx.client().transaction {
        transaction.has_errors = true;
    }
}

pub(super) fn discard(cx: &mut Context) {
    cx.client().transaction = None;
    cx.keyspace.unwatch_all(cx.caller);
}

/// MULTI
fn multi_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if cx.client().transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    cx.client().transaction = Some(Box::default());
    cx.reply.ok();
    Ok(())
}

/// EXEC
fn exec_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let transaction =
        cx.client().transaction.take().ok_or_else(|| Error::new("EXEC without MULTI"))?;
    let is_tripped = cx.keyspace.is_watch_tripped(cx.caller);
    discard(cx);
    if transaction.has_errors {
        return Err(Error::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_tripped {
        cx.reply.null_array();
        return Ok(());
    }
    cx.reply.array(transaction.queued.len());
    cx.execution.is_nested = true;
    for request in transaction.queued.iter() {
        let row = cx.lookup(request).expect("it was found when it was queued");
        match cx.authorize(row, request, Scope::Transaction) {
            Ok(()) => _ = call(cx, row, request),
            Err(error) => reply_with_error(cx, error),
        }
    }
    cx.execution.is_nested = false;
    cx.propagate_nothing();
    Ok(())
}

/// DISCARD
fn discard_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if cx.client().transaction.is_none() {
        return Err(Error::new("DISCARD without MULTI"));
    }
    discard(cx);
    cx.reply.ok();
    Ok(())
}

/// WATCH key [key ...]
fn watch_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    if cx.client().transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    args.for_each(|key| cx.keyspace.watch(cx.caller, key));
    cx.reply.ok();
    Ok(())
}

/// UNWATCH
fn unwatch_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.keyspace.unwatch_all(cx.caller);
    cx.reply.ok();
    Ok(())
}
