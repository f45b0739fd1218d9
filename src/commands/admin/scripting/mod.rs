//! `EVAL`, `SCRIPT`, `FCALL` and `FUNCTION`.

mod functions;
mod scripts;

use super::prelude::*;

pub const SCRIPTS: Family = Family { group: "scripting", commands: scripts::COMMANDS };
pub const FUNCTIONS: Family = Family { group: "scripting", commands: functions::COMMANDS };

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::NOSCRIPT]).category(Category::SCRIPTING)
}

/// Builds the table entry of a command that runs a script. The entry has `SKIP_MONITOR` because the
/// handler feeds `MONITOR` itself, so that the command appears before the script's commands.
const fn runner(name: &'static str, special: Special, handler: AdminHandler) -> Command {
    row(name, -3, handler).special(special).flags(&[
        Flag::SKIP_MONITOR,
        Flag::NO_MANDATORY_KEYS,
        Flag::STALE,
    ])
}

const fn writing_runner(name: &'static str, special: Special, handler: AdminHandler) -> Command {
    const KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlag::READS_AND_UPDATES)];
    runner(name, special, handler).flags(&[Flag::MAY_REPLICATE]).keys(KEYS)
}

const fn reading_runner(name: &'static str, special: Special, handler: AdminHandler) -> Command {
    const KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlag::READS)];
    runner(name, special, handler).flags(&[Flag::READONLY]).keys(KEYS)
}

const KILL_TIPS: &str = "request_policy:all_shards response_policy:one_succeeded";

/// Consumes an optional `SYNC` or `ASYNC`, and returns false if any other argument remains. The
/// mode is ignored: freeing scripts is quick, so it is always synchronous.
fn skip_flush_mode(args: &mut Args) -> bool {
    _ = args.take_word("SYNC") || args.take_word("ASYNC");
    args.is_finished()
}

/// SCRIPT KILL, and FUNCTION KILL
fn kill(engine: &mut Engine, is_function: bool) -> CommandResult {
    let slow = engine.script_runner.slow.as_mut();
    slow.ok_or(Error::coded("NOTBUSY No scripts in execution right now."))?.kill(is_function)?;
    engine.cx.reply.ok();
    Ok(())
}
