//! `EVAL`, `SCRIPT`, `FCALL` and `FUNCTION`.

mod busy;
mod functions;
mod run;
mod scripts;

use std::time::{Duration, Instant};

pub use busy::ServeOthers;
use busy::SlowScript;

use super::prelude::*;
use crate::resp::{Reply, Request};
use crate::scripting::{Budget, Cache, Flags, Libraries, parse_script};

const LIBRARY_LOAD_TIMEOUT: Duration = Duration::from_millis(500);

pub const SCRIPTS: Family = Family { group: "scripting", commands: scripts::COMMANDS };
pub const FUNCTIONS: Family = Family { group: "scripting", commands: functions::COMMANDS };

pub struct Scripting {
    pub cache: Cache,
    pub libraries: Libraries,
    /// For tests: scripts may call the commands that are closed to them.
    pub allows_any_command: bool,
    /// The script that is waiting while other clients are told that the server is busy.
    slow: Option<SlowScript>,
    serve_others: Option<ServeOthers>,
    /// Where the commands of a script reply. It is kept for its allocation.
    spare_reply: Reply,
}

impl Scripting {
    pub fn new(serve_others: ServeOthers) -> Self {
        Self {
            cache: Cache::default(),
            libraries: Libraries::default(),
            allows_any_command: false,
            slow: None,
            spare_reply: Reply::default(),
            serve_others: Some(serve_others),
        }
    }
}

impl Context {
    /// A library from a file has loaded before, so it gets as long as it needs.
    pub(super) fn script_budget(&self) -> Budget {
        let deadline = (!self.is_replay()).then(|| Instant::now() + LIBRARY_LOAD_TIMEOUT);
        Budget { memory: self.config.script_memory_limit, deadline }
    }
}

/// The flags of the script that a request would run, if it has any.
pub fn declared_flags(cx: &mut Context, row: &Command, request: Request) -> Option<Flags> {
    let script = request.get(1)?;
    match row.name.trim_end_matches("_ro") {
        "eval" => parse_script(script).ok()?.0,
        "evalsha" => cx.scripting.cache.find(script)?.flags,
        "fcall" => cx.scripting.libraries.function(script)?.flags,
        _ => None,
    }
}

const fn row(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::NOSCRIPT]).category(Category::SCRIPTING)
}

/// A command that runs a script, and shows itself to monitors before it does.
const fn runner(name: &'static str, handler: Handler) -> Command {
    row(name, -3, handler).flags(&[Flag::SKIP_MONITOR, Flag::NO_MANDATORY_KEYS, Flag::STALE])
}

const fn writing_runner(name: &'static str, handler: Handler) -> Command {
    const KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlag::READS_AND_UPDATES)];
    runner(name, handler).flags(&[Flag::MAY_REPLICATE]).keys(KEYS)
}

const fn reading_runner(name: &'static str, handler: Handler) -> Command {
    const KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlag::READS)];
    runner(name, handler).flags(&[Flag::READONLY]).keys(KEYS)
}

const KILL_TIPS: &str = "request_policy:all_shards response_policy:one_succeeded";

/// Freeing scripts is quick, so both modes do it at once.
fn take_flush_mode(args: &mut Args) -> bool {
    _ = args.take_word("SYNC") || args.take_word("ASYNC");
    args.is_finished()
}
