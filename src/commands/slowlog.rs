//! `SLOWLOG`.

use std::time::Duration;

use super::prelude::*;
use super::table::Row;
use crate::metrics::{SlowCommand, SlowLog};
use crate::resp::Request;

const fn row(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::ADMIN, Flag::ANY_TIME])
}

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::container("slowlog", SUBCOMMANDS).docs(
        "2.2.12",
        "",
        "Shows slow commands.",
    )],
};

const SUBCOMMANDS: &[Command] = &[
    row("slowlog|get", -2, slowlog_get_command)
        .tips("request_policy:all_nodes nondeterministic_output")
        .docs("2.2.12", "[count:integer]", "Gives the newest entries: ten, or all for -1."),
    row("slowlog|len", 2, slowlog_len_command)
        .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .docs("2.2.12", "", "Counts the entries."),
    row("slowlog|reset", 2, slowlog_reset_command).tips(ON_ALL_NODES).docs(
        "2.2.12",
        "",
        "Drops all entries.",
    ),
    help("slowlog|help", "6.2.0"),
];

#[inline]
pub(super) fn record_if_slow(cx: &mut Context, row: &Row, request: Request, time: Duration) {
    let threshold = u64::try_from(cx.config.slowlog_log_slower_than).map(Duration::from_micros);
    if threshold.is_ok_and(|threshold| time >= threshold) && !row.has(Flag::SKIP_SLOWLOG) {
        record(cx, row, request, time);
    }
}

#[cold]
fn record(cx: &mut Context, row: &Row, request: Request, time: Duration) {
    let client = &cx.clients[cx.caller];
    cx.slow_log.push(cx.config.slowlog_max_len, |id| SlowCommand {
        id,
        unix_time_s: cx.clock.unix_time().as_secs(),
        duration_us: time.as_micros() as u64,
        arguments: SlowLog::abridge(row.without_secrets(request)),
        peer: client.connection.peer_name(),
        client_name: client.labels.name.clone(),
    });
}

/// SLOWLOG GET [count]
fn slowlog_get_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let count = match args.len() {
        0 => 10,
        1 => args.integer_in(-1..=i64::MAX, "count should be greater than or equal to -1")?,
        _ => return Err(args.subcommand_error("SLOWLOG")),
    };
    let entries = cx.slow_log.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
    cx.reply.array(entries.len());
    for entry in entries {
        cx.reply.array(6);
        for number in [entry.id, entry.unix_time_s, entry.duration_us] {
            cx.reply.count(number as usize);
        }
        cx.reply.bulks(&entry.arguments);
        cx.reply.bulk(&entry.peer);
        cx.reply.bulk(&*entry.client_name);
    }
    Ok(())
}

/// SLOWLOG LEN
fn slowlog_len_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.reply.count(cx.slow_log.entries.len());
    Ok(())
}

/// SLOWLOG RESET
fn slowlog_reset_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.slow_log.entries.clear();
    cx.reply.ok();
    Ok(())
}
