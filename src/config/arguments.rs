//! Parses the command line, with the same syntax as `redis-server`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::text::words::{quote, split};

pub const USAGE: &str = "\
Usage: herald-server [FILE] [--DIRECTIVE VALUE ...] [-]
       herald-server FILE --sentinel [--DIRECTIVE VALUE ...] [-]
       herald-server --check-config [FILE] [--DIRECTIVE VALUE ...] [-]
       herald-server --ping [FILE] [--DIRECTIVE VALUE ...] [-]
       herald-server --check-rdb RDB-FILE
       herald-server --check-aof [--fix | --truncate-to-timestamp SECONDS] MANIFEST-OR-AOF-FILE
       herald-server -v | --version
       herald-server -h | --help

FILE is a Redis config file, and - reads one from standard input. Any directive can also be
given as an option. Options win over standard input, which wins over FILE.

--sentinel runs a sentinel, as does giving the program a name such as redis-sentinel.
--check-config reports every problem in the configuration, checks the data files, and exits.
--ping asks the server that runs with this configuration, and exits with 0 if it answers PONG.
--check-rdb and --check-aof do what redis-check-rdb and redis-check-aof do, as does giving the
program one of those names.

Examples:
       herald-server
       herald-server /etc/redis/redis.conf
       herald-server --port 7777 --bind 127.0.0.1
       herald-server /etc/redis/redis.conf --loglevel verbose
       echo 'maxclients 500' | herald-server -";

/// The action that the command line requests.
pub enum Invocation {
    Help,
    Version,
    Check(Sources),
    Ping(Sources),
    /// The arguments after `--check-rdb`.
    CheckRdb(Vec<OsString>),
    CheckAof(Vec<OsString>),
    Serve(Sources),
}

/// The sources of configuration. `options` override standard input, which overrides `file`.
#[derive(Default)]
pub struct Sources {
    pub(super) file: Option<PathBuf>,
    pub(super) standard_input: bool,
    /// The `--name value` options, converted to the lines of a config file.
    pub(super) options: Vec<u8>,
    pub(super) is_sentinel: bool,
}

impl Sources {
    /// Turns on Sentinel mode if the program's file name contains `sentinel`, as in
    /// `redis-sentinel`.
    pub fn for_program(mut self, program: &Path) -> Self {
        let name = program.file_name().unwrap_or_default();
        self.is_sentinel |= name.to_string_lossy().contains("sentinel");
        self
    }
}

/// Parses the arguments that follow the program's name. Never fails: `load` reports bad arguments.
pub fn parse_arguments(
    program: &Path,
    arguments: impl IntoIterator<Item = OsString>,
) -> Invocation {
    let mut arguments: Vec<_> = arguments.into_iter().collect();
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    let mut is_tool = |tool: &str| {
        let has_flag = arguments.first().is_some_and(|first| *first == *format!("--{tool}"));
        arguments.drain(..usize::from(has_flag));
        has_flag || name.contains(tool)
    };
    let (is_rdb, is_aof) = (is_tool("check-rdb"), is_tool("check-aof"));
    let mut take_flag = |flag: &str| {
        !is_rdb && !is_aof && arguments.extract_if(.., |argument| argument == flag).count() > 0
    };
    let is_check = take_flag("--check-config");
    let is_ping = !is_check && take_flag("--ping");
    match arguments.first().map(|first| first.as_bytes()) {
        Some(b"-h" | b"--help") => Invocation::Help,
        Some(b"-v" | b"--version") => Invocation::Version,
        _ if is_rdb => Invocation::CheckRdb(arguments),
        _ if is_aof => Invocation::CheckAof(arguments),
        _ if is_check => Invocation::Check(sources(&arguments)),
        _ if is_ping => Invocation::Ping(sources(&arguments).for_program(program)),
        _ => Invocation::Serve(sources(&arguments)),
    }
}

fn sources(mut arguments: &[OsString]) -> Sources {
    let mut sources = Sources::default();
    if let [first, rest @ ..] = arguments {
        if first == "-" {
            (sources.standard_input, arguments) = (true, rest);
        } else if !first.as_bytes().starts_with(b"-") {
            (sources.file, arguments) = (Some(first.into()), rest);
        }
    }
    if let Some((_, rest)) = arguments.split_last().filter(|(last, _)| *last == "-") {
        (sources.standard_input, arguments) = (true, rest);
    }
    sources.options = option_lines(arguments);
    sources.is_sentinel = arguments.iter().any(|argument| argument == "--sentinel");
    sources
}

/// Converts `--name value ...` options to config file lines. The argument after a name counts as a
/// value even if it begins with `--`, except after `--save` and `--sentinel`, which need no value.
fn option_lines(arguments: &[OsString]) -> Vec<u8> {
    let mut lines = Vec::new();
    let mut awaits_value = false;
    let mut arguments = arguments.iter().map(|argument| argument.as_bytes()).peekable();
    while let Some(argument) = arguments.next() {
        let Some(option) = argument.strip_prefix(b"--").filter(|_| !awaits_value) else {
            lines.extend(format!(" {}", quote(argument)).bytes());
            awaits_value = false;
            continue;
        };
        lines.push(b'\n');
        lines.extend(option);
        let is_bare = arguments.peek().is_none_or(|next| next.starts_with(b"--"));
        match option.to_ascii_lowercase().as_slice() {
            b"save" if is_bare => lines.extend(br#" """#),
            b"sentinel" if is_bare => {}
            _ => awaits_value = split(argument).is_ok_and(|words| words.len() == 1),
        }
    }
    lines
}
