//! The tools for a machine that has no Redis: checking and repairing data files, and a health check.
//!
//! The checks take the arguments of `redis-check-rdb` and `redis-check-aof`, exit as those do, and
//! print the verdict lines that scripts look for.
//!
//! | Module | Job |
//! |---|---|
//! | `rdb` | `--check-rdb` |
//! | `summary` | Counting a snapshot's keys by type and size |
//! | `aof` | `--check-aof` |
//! | `ping` | `--ping` |

mod aof;
mod ping;
mod rdb;
mod summary;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
pub use ping::ping;

use crate::persistence::disk::BUFFER_LEN;
use crate::text::words::quote;

pub fn check_rdb(arguments: &[OsString]) -> ExitCode {
    exit_code(rdb::run(arguments, &mut io::stdout()))
}

pub fn check_aof(arguments: &[OsString]) -> ExitCode {
    exit_code(aof::run(arguments, &mut io::stdin().lock(), &mut io::stdout()))
}

/// A failure is part of the report, so it goes to standard output, as in Redis.
fn exit_code(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stdout(), "{error:#}");
    ExitCode::FAILURE
}

/// Opens a file, and returns its length too. Anything else is refused, since opening a pipe would wait.
fn open(path: &Path) -> Result<(BufReader<File>, u64)> {
    let open = || {
        ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        Ok((BufReader::with_capacity(BUFFER_LEN, file), len))
    };
    open().with_context(|| format!("Cannot open file {}", shown(path)))
}

/// The path, quoted if it has anything that a terminal would not show as text.
fn shown(path: &Path) -> String {
    let text = path.to_str().filter(|text| !text.contains(char::is_control));
    text.map_or_else(|| quote(path.as_os_str().as_bytes()), String::from)
}
