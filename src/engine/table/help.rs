//! The `HELP` subcommand that every container command has.

use super::{Command, Flag};
use crate::engine::{Args, CommandResult, Engine, Error};
use crate::resp::Reply;

/// The row of a `HELP` subcommand, which lists the rows of its container.
pub const fn help(name: &'static str, since: &'static str) -> Command {
    Command::admin(name, 2, help_command).flags(&[Flag::ANY_TIME]).docs(
        since,
        "",
        "Lists the subcommands.",
    )
}

/// <container> HELP
fn help_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let container =
        args.request().get(0).and_then(|name| engine.commands.find(name)).ok_or(Error::Syntax)?;
    let entries = container.subcommands.iter().map(|row| (row.own_name(), row.syntax, row.summary));
    reply_with_help(&mut engine.cx.reply, container.name, entries);
    Ok(())
}

/// Writes a help text. Each entry is a subcommand's name, syntax and summary.
pub fn reply_with_help<'a>(
    reply: &mut Reply,
    container: &str,
    entries: impl ExactSizeIterator<Item = (&'a str, &'a str, &'a str)>,
) {
    reply.array(1 + 2 * entries.len());
    let container = container.to_uppercase();
    reply.status(&format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for (name, syntax, summary) in entries {
        reply.status(
            format!("{} {}", name.to_uppercase(), syntax.replace(":integer", "")).trim_end(),
        );
        reply.status(&format!("    {summary}"));
    }
}
