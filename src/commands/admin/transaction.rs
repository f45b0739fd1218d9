//! Transaction commands: `MULTI`, `EXEC`, `DISCARD`, `WATCH` and `UNWATCH`.

use super::prelude::*;
use crate::acl::Scope;
use crate::engine::{Nesting, call, reply_with_error};

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler)
        .flags(&[Flag::NOSCRIPT, Flag::ANY_TIME])
        .category(Category::TRANSACTION)
}

const CONTROL: &[Flag] = &[Flag::FAST, Flag::ALLOW_BUSY, Flag::NOT_QUEUED];

pub const FAMILY: Family = Family { group: "transactions", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    row("multi", 1, multi_command).flags(CONTROL).docs("1.2.0", "", "Starts queueing commands."),
    row("exec", 1, exec_command)
        .special(Special::Exec)
        .flags(&[Flag::ENDS_TRANSACTION])
        .flags(&[Flag::SKIP_SLOWLOG, Flag::NOT_QUEUED])
        .docs("1.2.0", "", "Runs the queued commands, with nothing between them."),
    row("discard", 1, discard_command).flags(&[Flag::ENDS_TRANSACTION]).flags(CONTROL).docs(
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

/// MULTI
fn multi_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if engine.client().transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    engine.client().transaction = Some(Box::default());
    engine.cx.reply.ok();
    Ok(())
}

/// EXEC
fn exec_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let transaction =
        engine.client().transaction.take().ok_or_else(|| Error::new("EXEC without MULTI"))?;
    let is_tripped = engine.cx.keyspace.is_watch_tripped(engine.cx.caller);
    engine.discard_transaction();
    if transaction.has_errors {
        return Err(Error::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_tripped {
        engine.cx.reply.null_array();
        return Ok(());
    }
    engine.cx.reply.array(transaction.queued.len());
    engine.cx.execution.nesting = Nesting::Transaction;
    for request in transaction.queued.iter() {
        let row = engine.lookup(request).expect("it was found when it was queued");
        match engine.authorize(row, request, Scope::Transaction) {
            Ok(()) => _ = call(engine, row, request),
            Err(error) => reply_with_error(engine, error),
        }
    }
    engine.cx.execution.nesting = Nesting::None;
    engine.cx.propagate_nothing();
    Ok(())
}

/// DISCARD
fn discard_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if engine.client().transaction.is_none() {
        return Err(Error::new("DISCARD without MULTI"));
    }
    engine.discard_transaction();
    engine.cx.reply.ok();
    Ok(())
}

/// WATCH key [key ...]
fn watch_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if engine.client().transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    args.for_each(|key| engine.cx.keyspace.watch(engine.cx.caller, key));
    engine.cx.reply.ok();
    Ok(())
}

/// UNWATCH
fn unwatch_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.keyspace.unwatch_all(engine.cx.caller);
    engine.cx.reply.ok();
    Ok(())
}
