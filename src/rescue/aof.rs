//! `--check-aof`: checks the format of an AOF's files, and cuts the last file back if asked to.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, bail, ensure};

use super::{open, rdb, shown};
use crate::os::process::try_lock;
use crate::persistence::aof::{CommandReader, Ending, cut, read_manifest};
use crate::persistence::disk;
use crate::persistence::rdb::has_magic;
use crate::text::number::parse_integer;

const USAGE: &str = "Usage: herald-server --check-aof [--fix|--truncate-to-timestamp $timestamp] \
                     <file.manifest|file.aof>";

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Check,
    Fix,
    /// Removes what was written after this Unix second.
    TruncateTo(i64),
}

/// Where reading a file has stopped.
enum Stop {
    End(Ending),
    /// What follows this offset was written after the wanted time.
    Later(u64),
}

struct Part<'a> {
    path: PathBuf,
    /// The name to print.
    name: String,
    /// How the verdict starts: `AOF`, `BASE AOF` or `INCR AOF`.
    kind: &'a str,
    is_last: bool,
}

/// `answers` is where the answer to the question before a repair comes from.
pub fn run(
    arguments: &[OsString],
    answers: &mut impl BufRead,
    output: &mut impl Write,
) -> Result<()> {
    let (action, path) = match arguments {
        [path] if path != "--fix" => (Action::Check, Path::new(path)),
        [flag, path] if flag == "--fix" => (Action::Fix, path.as_ref()),
        [flag, time, path] if flag == "--truncate-to-timestamp" => {
            let time = parse_integer(time.as_bytes()).context("Invalid timestamp, aborting...")?;
            // As in Redis, 0 stands for no time at all.
            (if time == 0 { Action::Check } else { Action::TruncateTo(time) }, path.as_ref())
        }
        _ => bail!(USAGE),
    };
    if !is_manifest(path)? {
        writeln!(output, "Start checking Old-Style AOF")?;
        let part = Part { path: path.into(), name: shown(path), kind: "AOF", is_last: true };
        return part.check(action, answers, output);
    }
    writeln!(output, "Start checking Multi Part AOF")?;
    let manifest =
        read_manifest(path).with_context(|| format!("Invalid manifest {}", shown(path)))?;
    let (directory, count) = (path.parent().unwrap_or(path), manifest.parts().count());
    for (index, listed) in manifest.parts().enumerate() {
        let part = Part {
            path: disk::join(directory, &listed.name),
            name: shown(&disk::join(Path::new(""), &listed.name)),
            kind: if index == 0 && manifest.base.is_some() { "BASE AOF" } else { "INCR AOF" },
            is_last: index + 1 == count,
        };
        part.check(action, answers, output)?;
    }
    Ok(writeln!(output, "All AOF files and manifest are valid")?)
}

/// The name counts too, so that `--fix` never takes a damaged manifest for a damaged AOF.
fn is_manifest(path: &Path) -> Result<bool> {
    let (mut input, _) = open(path)?;
    let mut lines = input.fill_buf()?.split(|&byte| byte == b'\n');
    Ok(path.extension().is_some_and(|extension| extension == "manifest")
        || lines.find(|line| !line.starts_with(b"#")).is_some_and(|line| line.starts_with(b"file")))
}

impl Part<'_> {
    fn check(
        &self,
        action: Action,
        answers: &mut impl BufRead,
        output: &mut impl Write,
    ) -> Result<()> {
        let (Self { name, kind, .. }, (input, len)) = (self, open(&self.path)?);
        if len == 0 {
            return Ok(writeln!(output, "{kind} {name} is empty")?);
        }
        let valid_len = match (self.read(input, action, output)?, action) {
            (Stop::Later(offset), Action::TruncateTo(time)) => {
                ensure!(offset > 0, "AOF {name} has nothing before timestamp {time}, aborting...");
                self.ensure_last()?;
                self.cut(len, offset, output)?;
                return Ok(writeln!(
                    output,
                    "Successfully truncated AOF {name} to timestamp {time}"
                )?);
            }
            (Stop::End(Ending::Clean) | Stop::Later(_), _) => len,
            (Stop::End(Ending::Truncated { valid_len }), _) => {
                writeln!(output, "AOF {name} ends in the middle of a command or a transaction")?;
                valid_len
            }
            (Stop::End(Ending::Damaged { valid_len, offset }), _) => {
                writeln!(output, "AOF {name} format error, at offset {offset}")?;
                valid_len
            }
        };
        let diff = len.saturating_sub(valid_len);
        writeln!(
            output,
            "AOF analyzed: filename={name}, size={len}, ok_up_to={valid_len}, diff={diff}"
        )?;
        if diff == 0 {
            if let Action::TruncateTo(time) = action {
                writeln!(output, "Truncate nothing in AOF {name} to timestamp {time}")?;
            }
            return Ok(writeln!(output, "{kind} {name} is valid")?);
        }
        ensure!(
            action == Action::Fix,
            "AOF {name} is not valid. Use the --fix option to try fixing it."
        );
        self.ensure_last()?;
        writeln!(
            output,
            "This will shrink the AOF {name} from {len} bytes, with {diff} bytes, to {valid_len} bytes"
        )?;
        write!(output, "Continue? [y/N]: ")?;
        output.flush()?;
        let answer = answers.fill_buf()?.first().map(u8::to_ascii_lowercase);
        ensure!(answer == Some(b'y'), "Aborting...");
        self.cut(len, valid_len, output)?;
        Ok(writeln!(output, "Successfully truncated AOF {name}")?)
    }

    /// Reads the RDB preamble, if there is one, and then the commands.
    fn read(
        &self,
        mut input: impl BufRead + Seek,
        action: Action,
        output: &mut impl Write,
    ) -> Result<Stop> {
        let is_later = |time_s: Option<i64>| matches!((action, time_s), (Action::TruncateTo(wanted), Some(time_s)) if time_s > wanted);
        let mut start = 0;
        if has_magic(input.fill_buf()?) {
            let snapshot = rdb::check(&self.path, &mut input, output)
                .context("RDB preamble of AOF file is not sane, aborting")?;
            if is_later(snapshot.created_s) {
                return Ok(Stop::Later(0));
            }
            writeln!(output, "RDB preamble is OK, proceeding with AOF tail...")?;
            start = input.seek(SeekFrom::Start(snapshot.len))?;
        }
        let mut reader = CommandReader::new(input, start);
        loop {
            let valid_len = reader.valid_len();
            if let Some(ending) = reader.step(|_| Ok(())).map_err(Error::msg)? {
                return Ok(Stop::End(ending));
            }
            if is_later(reader.timestamp_s) {
                return Ok(Stop::Later(valid_len));
            }
        }
    }

    fn ensure_last(&self) -> Result<()> {
        ensure!(
            self.is_last,
            "Failed to truncate AOF {} because it is not the last file. To give up the later files too, \
             delete their lines from the manifest and run this again.",
            self.name
        );
        Ok(())
    }

    /// Shortens the file from `len` to `new_len`, unless a server is writing to it.
    fn cut(&self, len: u64, new_len: u64, output: &mut impl Write) -> Result<()> {
        let failure = || format!("Failed to truncate AOF {}", self.name);
        let file = File::options().write(true).open(&self.path).with_context(failure)?;
        // Redis takes no lock, and some file systems have none, so the length is compared too.
        let is_unused = try_lock(&file).unwrap_or(true) && file.metadata()?.len() == len;
        ensure!(is_unused, "{}, because a server is using it. Stop the server first.", failure());
        let aside = cut::discard_tail(&self.path, new_len).with_context(failure)?;
        Ok(writeln!(output, "The bytes that were cut off are in {}", shown(&aside))?)
    }
}
