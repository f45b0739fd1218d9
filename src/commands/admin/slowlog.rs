//! `SLOWLOG`.

use super::prelude::*;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ADMIN, Flag::ANY_TIME])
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

/// SLOWLOG GET [count]
fn slowlog_get_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let count = match args.len() {
        0 => 10,
        1 => args.integer_in(-1..=i64::MAX, "count should be greater than or equal to -1")?,
        _ => return Err(args.subcommand_error("SLOWLOG")),
    };
    let entries = engine.slow_log.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
    engine.cx.reply.array(entries.len());
    for entry in entries {
        engine.cx.reply.array(6);
        for number in [entry.id, entry.unix_time_s, entry.duration_us] {
            engine.cx.reply.count(number as usize);
        }
        engine.cx.reply.bulks(&entry.arguments);
        engine.cx.reply.bulk(&entry.peer);
        engine.cx.reply.bulk(&*entry.client_name);
    }
    Ok(())
}

/// SLOWLOG LEN
fn slowlog_len_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.count(engine.slow_log.entries.len());
    Ok(())
}

/// SLOWLOG RESET
fn slowlog_reset_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.slow_log.entries.clear();
    engine.cx.reply.ok();
    Ok(())
}
