//! Script flags, and the parsers for the `#!` line of scripts and function libraries.

use bitflags::bitflags;

use super::{Problem, quoting};
use crate::text::words;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

impl Flags {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|row| row.0.as_bytes() == name).map(|row| row.1)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |row| self.contains(row.1)).map(|row| row.0)
    }
}

type Words = Vec<Vec<u8>>;

/// Splits `source` into the words of its first line (`None` if they are malformed) and the code.
/// The code keeps the first line's newline, so that line numbers in error messages stay right.
fn split_shebang(source: &[u8]) -> Option<(Option<Words>, &[u8])> {
    let (line, code) = source.split_at(memchr::memchr(b'\n', source)?);
    Some((words::split(line).ok().filter(|words| !words.is_empty()), code))
}

/// Returns a script's flags, or `None` if it has no `#!` line, and the Lua code after that line.
pub fn parse_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), Problem> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (words, code) = split_shebang(source).ok_or("Invalid script shebang")?;
    let words = words.ok_or("Invalid engine in script shebang")?;
    if words[0] != b"#!lua" {
        return Err(quoting("Unexpected engine in script shebang: ", &words[0], ""));
    }
    let mut flags = Flags::empty();
    for option in &words[1..] {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| quoting("Unknown lua shebang option: ", option, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= Flags::named(name)
                .ok_or_else(|| quoting("Unexpected flag in script shebang: ", name, ""))?;
        }
    }
    Ok((Some(flags), code))
}

/// Returns the name in a function library's `#!` line, and the Lua code after that line.
pub fn parse_library(source: &[u8]) -> Result<(String, &[u8]), Problem> {
    if !source.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let Some((Some(words), code)) = split_shebang(source) else {
        return Err("Invalid library metadata".into());
    };
    let mut name = None;
    for option in &words[1..] {
        let value = option
            .split_at_checked("name=".len())
            .filter(|parts| parts.0.eq_ignore_ascii_case(b"name="));
        let (_, value) =
            value.ok_or_else(|| quoting("Invalid metadata value given: ", option, ""))?;
        if name.replace(value).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = check_name(name.ok_or("Library name was not given")?)?;
    match words[0].strip_prefix(b"#!").unwrap_or_default() {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok((name, code)),
        engine => Err(quoting("Engine '", engine, "' not found")),
    }
}

/// Validates the name of a library or a function. As in Redis, the error message says "Library
/// names" in both cases.
pub fn check_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be \
                    at least one character long",
        );
    }
    Ok(String::from_utf8_lossy(name).into())
}
