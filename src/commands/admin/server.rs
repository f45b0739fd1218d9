//! `TIME`, `LOLWUT` and `MODULE`.

use super::prelude::*;
use crate::{HERALD_VERSION, REDIS_VERSION};

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    Command::admin("time", 1, time_command).flags(&[Flag::ANY_TIME, Flag::FAST]).tips(VARIES).docs(
        "2.6.0",
        "",
        "Gives the server's time, as seconds and microseconds.",
    ),
    Command::admin("lolwut", -1, lolwut_command).flags(&[Flag::READONLY]).fast().docs(
        "5.0.0",
        "[VERSION version:integer]",
        "Gives the server's version.",
    ),
    Command::container("module", MODULE_SUBCOMMANDS).docs(
        "4.0.0",
        "",
        "Is there for tools that ask about modules.",
    ),
];

const fn module(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[
        Flag::ADMIN,
        Flag::NOSCRIPT,
        Flag::NO_ASYNC_LOADING,
    ])
}

const MODULE_SUBCOMMANDS: &[Command] = &[
    Command::admin("module|list", 2, module_list_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT])
        .tips(UNORDERED)
        .docs("4.0.0", "", "Lists the modules, of which there are none."),
    module("module|load", -3, module_load_command).docs("4.0.0", "path [arg...]", "Is refused."),
    module("module|loadex", -3, module_load_command).docs(
        "7.0.0",
        "path [CONFIG name value]... [ARGS args...]",
        "Is refused.",
    ),
    module("module|unload", 3, |_, _| {
        Err(Error::new("Error unloading module: no such module with that name"))
    })
    .docs("4.0.0", "name", "Fails, since no module is loaded."),
    help("module|help", "5.0.0"),
];

/// TIME
fn time_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let time = engine.cx.execution.script_time().unwrap_or(engine.cx.clock.unix_time());
    engine.cx.reply.array(2);
    engine.cx.reply.bulk_integer(time.as_secs());
    engine.cx.reply.bulk_integer(time.subsec_micros());
    Ok(())
}

/// LOLWUT [VERSION version]
fn lolwut_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.len() >= 2 && args.take_word("VERSION") {
        args.integer()?;
    }
    engine.cx.reply.verbatim(format!("Herald {HERALD_VERSION}, as Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

/// MODULE LIST
fn module_list_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.array(0);
    Ok(())
}

/// MODULE LOAD path [arg ...], and MODULE LOADEX
fn module_load_command(_: &mut Engine, _: &mut Args) -> CommandResult {
    Err(Error::new("Herald does not load modules"))
}
