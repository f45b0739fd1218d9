//! `EVAL` and `SCRIPT`.

use std::rc::Rc;

use super::{KILL_TIPS, kill, reading_runner, row, skip_flush_mode, writing_runner};
use crate::commands::admin::prelude::*;
use crate::engine::{Access, Invocation, show_to_monitors};
use crate::scripting::{Budget, Cache, Retention, Script};

const BY_SOURCE: &str = "script numkeys:integer [key...] [arg...]";
const BY_DIGEST: &str = "sha1 numkeys:integer [key...] [arg...]";

pub const COMMANDS: &[Command] = &[
    writing_runner("eval", Special::Eval, |engine, args| eval_command(engine, args, Access::Any))
        .docs("2.6.0", BY_SOURCE, "Runs a Lua script, with nothing between its commands."),
    reading_runner("eval_ro", Special::Eval, |engine, args| {
        eval_command(engine, args, Access::ReadOnly)
    })
    .docs("7.0.0", BY_SOURCE, "Runs a Lua script that may not write."),
    writing_runner("evalsha", Special::EvalSha, |engine, args| {
        evalsha_command(engine, args, Access::Any)
    })
    .docs("2.6.0", BY_DIGEST, "Runs the cached script that has this SHA-1."),
    reading_runner("evalsha_ro", Special::EvalSha, |engine, args| {
        evalsha_command(engine, args, Access::ReadOnly)
    })
    .docs("7.0.0", BY_DIGEST, "Runs a cached script, which may not write."),
    Command::container("script", SUBCOMMANDS).docs("2.6.0", "", "Manages the cache of scripts."),
];

const SUBCOMMANDS: &[Command] = &[
    row("script|debug", 3, script_debug_command).docs(
        "3.2.0",
        "<YES|SYNC|NO>",
        "Accepts only NO: Herald has no debugger.",
    ),
    row("script|exists", -3, script_exists_command)
        .tips("request_policy:all_shards response_policy:agg_logical_and")
        .docs("2.6.0", "sha1...", "Tells which of these scripts are cached."),
    row("script|flush", -2, script_flush_command).flags(&[Flag::IN_AOF]).tips(ON_ALL_NODES).docs(
        "2.6.0",
        "[ASYNC|SYNC]",
        "Empties the cache.",
    ),
    row("script|kill", 2, |engine, _| kill(engine, false))
        .flags(&[Flag::ALLOW_BUSY])
        .tips(KILL_TIPS)
        .docs("2.6.0", "", "Stops the running script, unless it has written."),
    row("script|load", 3, script_load_command)
        .flags(&[Flag::IN_AOF])
        .flags(&[Flag::STALE])
        .tips(ON_ALL_NODES)
        .docs("2.6.0", "script", "Caches a script, and gives its SHA-1."),
    row("script|show", 3, script_show_command).flags(&[Flag::STALE]).docs(
        "8.0.0",
        "sha1",
        "Gives the text of a cached script.",
    ),
    help("script|help", "5.0.0").category(Category::SCRIPTING),
];

/// EVAL script numkeys [key ...] [arg ...], and EVAL_RO
fn eval_command(engine: &mut Engine, args: &mut Args, access: Access) -> CommandResult {
    show_to_monitors(engine, args.request());
    let source = args.bytes()?;
    let invocation = Invocation::parse(args.integer()?, args, access)?;
    let script = load(engine, source, Retention::Evictable)?;
    invocation.run(engine, &script)
}

/// EVALSHA sha1 numkeys [key ...] [arg ...], and EVALSHA_RO
fn evalsha_command(engine: &mut Engine, args: &mut Args, access: Access) -> CommandResult {
    const NO_SCRIPT: Error = Error::coded("NOSCRIPT No matching script. Please use EVAL.");
    show_to_monitors(engine, args.request());
    let digest = Some(args.bytes()?).filter(|digest| digest.len() == 40).ok_or(NO_SCRIPT)?;
    let invocation = Invocation::parse(args.integer()?, args, access)?;
    let script = engine.scripting.cache.find(digest).ok_or(NO_SCRIPT)?;
    invocation.run(engine, &script)
}

fn load(engine: &mut Engine, source: &[u8], retention: Retention) -> CommandResult<Rc<Script>> {
    let budget = Budget { memory: engine.cx.config.script_memory_limit, deadline: None };
    engine.scripting.cache.load(source, retention, budget).map_err(Error::new)
}

/// SCRIPT LOAD script
fn script_load_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let script = load(engine, args.bytes()?, Retention::UntilFlushed)?;
    engine.cx.reply.bulk(&script.name);
    Ok(())
}

/// SCRIPT EXISTS sha1 [sha1 ...]
fn script_exists_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.reply.array(args.len());
    args.for_each(|digest| engine.cx.reply.flag(engine.scripting.cache.find(digest).is_some()));
    Ok(())
}

/// SCRIPT SHOW sha1
fn script_show_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let source = engine.scripting.cache.source(args.bytes()?);
    engine.cx.reply.bulk(source.ok_or(Error::coded("NOSCRIPT No matching script."))?);
    Ok(())
}

/// SCRIPT FLUSH [ASYNC | SYNC]
fn script_flush_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if !skip_flush_mode(args) {
        return Err(Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    engine.scripting.cache = Cache::default();
    engine.cx.reply.ok();
    Ok(())
}

/// SCRIPT DEBUG <YES | SYNC | NO>
fn script_debug_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    match args.choice(&[("YES", true), ("SYNC", true), ("NO", false)]) {
        Ok(false) => engine.cx.reply.ok(),
        Ok(true) => return Err(Error::new("Herald does not support the Lua debugger")),
        Err(_) => return Err(Error::new("Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
