//! `SLOWLOG`, and Valkey's `COMMANDLOG`, which also shows large requests and replies.

use super::prelude::*;
use crate::stats::LogType;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ADMIN, Flag::ANY_TIME])
}

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[
        Command::container("slowlog", SLOWLOG).docs("2.2.12", "", "Shows slow commands."),
        Command::container("commandlog", COMMANDLOG).docs(
            "8.1.0",
            "",
            "Shows slow commands, large requests and large replies.",
        ),
    ],
};

const GET_TIPS: &str = "request_policy:all_nodes nondeterministic_output";
const LEN_TIPS: &str = "request_policy:all_nodes response_policy:agg_sum nondeterministic_output";

const SLOWLOG: &[Command] = &[
    row("slowlog|get", -2, slowlog_get_command).tips(GET_TIPS).docs(
        "2.2.12",
        "[count:integer]",
        "Gives the newest entries: ten, or all for -1.",
    ),
    row("slowlog|len", 2, |engine, _| len(engine, LogType::Slow)).tips(LEN_TIPS).docs(
        "2.2.12",
        "",
        "Counts the entries.",
    ),
    row("slowlog|reset", 2, |engine, _| reset(engine, LogType::Slow)).tips(ON_ALL_NODES).docs(
        "2.2.12",
        "",
        "Drops all entries.",
    ),
    help("slowlog|help", "6.2.0"),
];

const COMMANDLOG: &[Command] = &[
    row("commandlog|get", 4, |engine, args| get(engine, count(args)?, log_type(args)?))
        .tips(GET_TIPS)
        .docs(
            "8.1.0",
            "count:integer <SLOW|LARGE-REQUEST|LARGE-REPLY>",
            "Gives the newest entries of a log, or all for -1.",
        ),
    row("commandlog|len", 3, |engine, args| len(engine, log_type(args)?)).tips(LEN_TIPS).docs(
        "8.1.0",
        "<SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Counts the entries of a log.",
    ),
    row("commandlog|reset", 3, |engine, args| reset(engine, log_type(args)?))
        .tips(ON_ALL_NODES)
        .docs("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Drops all entries of a log."),
    help("commandlog|help", "8.1.0"),
];

fn count(args: &mut Args) -> CommandResult<usize> {
    let count = args.integer_in(-1..=i64::MAX, "count should be greater than or equal to -1")?;
    Ok(count.try_into().unwrap_or(usize::MAX))
}

fn log_type(args: &mut Args) -> CommandResult<LogType> {
    let names = [
        ("SLOW", LogType::Slow),
        ("LARGE-REQUEST", LogType::LargeRequest),
        ("LARGE-REPLY", LogType::LargeReply),
    ];
    args.choice(&names).map_err(|_| {
        Error::new("type should be one of the following: slow, large-request, large-reply")
    })
}

/// SLOWLOG GET [count]
fn slowlog_get_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    match args.len() {
        0 => get(engine, 10, LogType::Slow),
        1 => get(engine, count(args)?, LogType::Slow),
        _ => Err(args.subcommand_error("SLOWLOG")),
    }
}

/// COMMANDLOG GET count type
fn get(engine: &mut Engine, count: usize, log_type: LogType) -> CommandResult {
    let entries = engine.command_logs[log_type].entries.iter().take(count);
    engine.cx.reply.array(entries.len());
    for entry in entries {
        engine.cx.reply.array(6);
        for number in [entry.id, entry.unix_time_s, entry.amount] {
            engine.cx.reply.count(number as usize);
        }
        engine.cx.reply.bulks(&entry.arguments);
        engine.cx.reply.bulk(&entry.peer);
        engine.cx.reply.bulk(&*entry.client_name);
    }
    Ok(())
}

/// COMMANDLOG LEN type, and SLOWLOG LEN
fn len(engine: &mut Engine, log_type: LogType) -> CommandResult {
    engine.cx.reply.count(engine.command_logs[log_type].entries.len());
    Ok(())
}

/// COMMANDLOG RESET type, and SLOWLOG RESET
fn reset(engine: &mut Engine, log_type: LogType) -> CommandResult {
    engine.command_logs[log_type].entries.clear();
    engine.cx.reply.ok();
    Ok(())
}
