//! `DEBUG`, which test suites use to control a server. As in Redis, the command table has a single
//! entry for all of its subcommands, so one ACL rule allows or denies them all.

mod digest;
mod protocol;
mod reload;

use std::time::Duration;

use log::warn;

use super::cluster::{debug_drop_packets_command, debug_link_command};
use super::prelude::*;
use crate::commands::data::string::check_string_len;
use crate::engine::table::reply_with_help;
use crate::keyspace::Expiry;
use crate::os::{process, random_id};

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::admin("debug", -2, debug_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME, Flag::PROTECTED])
        .docs("1.0.0", "subcommand [arg...]", "Drives the server for tests.")],
};

const fn row(
    name: &'static str,
    arity: i32,
    handler: AdminHandler,
    syntax: &'static str,
    summary: &'static str,
) -> Command {
    Command::admin(name, arity, handler).docs("", syntax, summary)
}

const SUBCOMMANDS: &[Command] = &[
    row(
        "aof-flush-sleep",
        3,
        aof_flush_sleep_command,
        "microseconds",
        "Delays each write to the append-only file.",
    ),
    row(
        "digest",
        2,
        digest::digest_command,
        "",
        "Gives a fingerprint of all data, the same as Redis's.",
    ),
    row(
        "digest-value",
        -2,
        digest::digest_value_command,
        "[key...]",
        "Gives the fingerprints of values.",
    ),
    row(
        "loadaof",
        2,
        reload::loadaof_command,
        "",
        "Replaces the data with that of the append-only file.",
    ),
    row(
        "reload",
        -2,
        reload::reload_command,
        "[NOSAVE] [NOFLUSH] [MERGE]",
        "Saves a snapshot, and replaces the data with it.",
    ),
    row(
        "change-repl-id",
        2,
        change_repl_id_command,
        "",
        "Changes the replication id, so that no replica can resume.",
    ),
    row("replicate", -3, replicate_command, "word...", "Sends any command to the replicas."),
    row(
        "clusterlink",
        5,
        debug_link_command,
        "KILL <TO|FROM|ALL> node-id",
        "Closes links of the cluster bus.",
    ),
    row(
        "drop-cluster-packet-filter",
        3,
        debug_drop_packets_command,
        "type",
        "Ignores the bus's packets of one type, or with -1 of none.",
    ),
    row("error", 3, error_command, "text", "Answers with that error."),
    row("log", 3, log_command, "message", "Writes to the log."),
    row("object", 3, object_command, "key", "Shows how a key is stored."),
    row("pause-cron", 3, pause_cron_command, "<0|1>", "Stops or resumes the periodic work."),
    row(
        "populate",
        -3,
        populate_command,
        "count [prefix [size]]",
        "Creates the strings prefix:0, prefix:1 and so on.",
    ),
    row(
        "protocol",
        3,
        protocol::protocol_command,
        "type",
        "Answers with a sample of a type of reply.",
    ),
    row(
        "quicklist-packed-threshold",
        3,
        no_effect,
        "size",
        "Has no effect: Herald's lists have no such setting.",
    ),
    row(
        "set-active-expire",
        3,
        set_active_expire_command,
        "<0|1>",
        "Sets whether keys expire without being looked up.",
    ),
    row(
        "set-disable-deny-scripts",
        3,
        set_disable_deny_scripts_command,
        "<0|1>",
        "Sets whether scripts may call any command.",
    ),
    row("sleep", 3, sleep_command, "seconds", "Stops the whole server for a while."),
    row("help", 2, help_command, "", "Lists the subcommands."),
];

/// DEBUG subcommand [arg ...]
fn debug_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let row = SUBCOMMANDS.iter().find(|row| args.take_word(row.name));
    match row.filter(|row| row.accepts_count(args.request().len())) {
        Some(row) => row.handler.run(engine, args),
        None => Err(args.subcommand_error("DEBUG")),
    }
}

/// DEBUG HELP
fn help_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    reply_with_help(
        &mut engine.cx.reply,
        "debug",
        SUBCOMMANDS.iter().map(|row| (row.name, row.syntax, row.summary)),
    );
    Ok(())
}

fn no_effect(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG AOF-FLUSH-SLEEP microseconds
fn aof_flush_sleep_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.persistence.aof.write_delay_us = args.integer_between(0..=i32::MAX.into())? as i32;
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG CHANGE-REPL-ID
fn change_repl_id_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.replication.stream.reset_id(random_id());
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG REPLICATE word [word ...]
fn replicate_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.keyspace.propagation.replicas.record(None, args.rest().iter());
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG ERROR text
fn error_command(_: &mut Engine, args: &mut Args) -> CommandResult {
    Err(Error::Other(args.bytes()?.to_vec().into()))
}

/// DEBUG LOG message
fn log_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    warn!("DEBUG LOG: {}", String::from_utf8_lossy(args.bytes()?));
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG OBJECT key
fn object_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let entry = engine.cx.keyspace.db().get(args.bytes()?).ok_or(Error::NoSuchKey)?;
    let (encoding, idle) = (entry.encoding(), engine.cx.keyspace.idle_seconds(entry).unwrap_or(0));
    let last_use = engine.cx.keyspace.now_ms() / 1000 - i64::from(idle);
    engine.cx.reply.status(&format!(
        "Value at:{:p} refcount:1 encoding:{encoding} lru:{last_use} lru_seconds_idle:{idle}",
        entry.key().as_ptr()
    ));
    Ok(())
}

/// DEBUG PAUSE-CRON <0 | 1>
fn pause_cron_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.process.is_cron_paused = args.integer()? != 0;
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG SET-ACTIVE-EXPIRE <0 | 1>
fn set_active_expire_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.keyspace.expires_actively = args.integer()? != 0;
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG SET-DISABLE-DENY-SCRIPTS <0 | 1>
fn set_disable_deny_scripts_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.script_runner.allows_any_command = args.integer()? != 0;
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG SLEEP seconds
fn sleep_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    std::thread::sleep(
        Duration::try_from_secs_f64(args.double()?.max(0.0)).map_err(|_| Error::NotAFloat)?,
    );
    engine.cx.reply.ok();
    Ok(())
}

/// DEBUG POPULATE count [prefix [size]]
fn populate_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    const MIN_ENTRY_SIZE: usize = 40;
    let (count, prefix) = (args.non_negative()?, args.next().unwrap_or(b"key"));
    let size = if args.is_finished() { 0 } else { args.non_negative()? };
    args.finish().map_err(|_| args.subcommand_error("DEBUG"))?;
    check_string_len(&engine.cx, size)?;
    if count.saturating_mul(MIN_ENTRY_SIZE + prefix.len() + size) > process::total_memory() {
        return Err(Error::new("OOM: that many keys do not fit in this machine's memory"));
    }
    for number in (0..count as i64).map(Decimal::new) {
        let (key, mut value) = ([prefix, b":", &number].concat(), [b"value:", &*number].concat());
        if size > 0 {
            value.resize(size, 0);
        }
        if !engine.cx.keyspace.expire_if_due(&key) {
            engine.cx.keyspace.set_string(&key, &value, Expiry::Never);
            engine.cx.keyspace.key_changed(&key, Event::NONE, 0);
        }
    }
    engine.cx.reply.ok();
    Ok(())
}
