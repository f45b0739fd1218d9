//! Commands on whole databases: `DBSIZE`, `FLUSHDB`, `FLUSHALL` and `SWAPDB`.

use super::prelude::*;
use crate::keyspace::{Freeing, Keyspace};

const CATEGORIES: Category = Category::KEYSPACE.union(Category::DANGEROUS);

const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::write(name, arity, handler).category(CATEGORIES)
}

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    Command::read("dbsize", 1, dbsize_command)
        .fast()
        .category(Category::KEYSPACE)
        .tips("request_policy:all_shards response_policy:agg_sum")
        .docs("1.0.0", "", "Counts the keys of this database."),
    write("flushdb", -1, |cx, args| flush(cx, args, Keyspace::flush)).tips(ON_ALL_SHARDS).docs(
        "1.0.0",
        "[ASYNC|SYNC]",
        "Deletes every key of this database.",
    ),
    Command::admin("flushall", -1, flushall_command)
        .flags(&[Flag::WRITE])
        .category(CATEGORIES)
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[ASYNC|SYNC]", "Deletes every key of every database."),
    write("swapdb", 3, swapdb_command).fast().flags(&[Flag::MUST_REPLAY]).docs(
        "4.0.0",
        "index1:integer index2:integer",
        "Exchanges the keys of two databases.",
    ),
];

/// DBSIZE
fn dbsize_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.reply.count(cx.keyspace.db().len());
    Ok(())
}

/// FLUSHDB [ASYNC | SYNC]
fn flush(cx: &mut Context, args: &mut Args, empty: fn(&mut Keyspace, Freeing)) -> CommandResult {
    let lazy = args
        .choice(&[("ASYNC", true), ("SYNC", false)])
        .unwrap_or(cx.config.lazyfree_lazy_user_flush);
    args.finish()?;
    empty(&mut cx.keyspace, Freeing::lazy_if(lazy));
    // Propagate the flush even if it deleted nothing, because a writable replica may have keys of
    // its own.
    cx.propagate_as_sent();
    cx.reply.ok();
    Ok(())
}

/// FLUSHALL [ASYNC | SYNC]
fn flushall_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    flush(&mut engine.cx, args, Keyspace::flush_all)?;
    engine.replace_snapshot_after_flush();
    Ok(())
}

/// SWAPDB index1 index2
fn swapdb_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.refuse_in_cluster("SWAPDB is not allowed in cluster mode")?;
    let first = args.integer_in(i32::MIN.into()..=i32::MAX.into(), "invalid first DB index")?;
    let second = args.integer_in(i32::MIN.into()..=i32::MAX.into(), "invalid second DB index")?;
    cx.keyspace.swap(cx.check_database_number(first)?, cx.check_database_number(second)?);
    cx.reply.ok();
    Ok(())
}
