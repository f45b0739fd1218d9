//! `--check-rdb`: reads a snapshot as a load would, one key at a time.

use std::ffi::OsString;
use std::io::{BufRead, Write};
use std::path::Path;

use anyhow::{Result, bail};

use super::summary::Summary;
use super::{open, shown};
use crate::clock::Clock;
use crate::config::Config;
use crate::persistence::NOTE_FIELD;
use crate::persistence::rdb::{self, Reader, Record, Settings, shown_key};
use crate::text::number::parse_integer;

/// RDB data that has no damage.
#[derive(Default)]
pub struct Snapshot {
    pub len: u64,
    /// When it was saved, in Unix seconds.
    pub created_s: Option<i64>,
}

pub fn run(arguments: &[OsString], output: &mut impl Write) -> Result<()> {
    let [path] = arguments else { bail!("Usage: herald-server --check-rdb <rdb-file-name>") };
    let (path, (input, len)) = (Path::new(path), open(path.as_ref())?);
    let rest = len.saturating_sub(check(path, input, output)?.len);
    if rest > 0 {
        writeln!(output, "[info] {rest} bytes follow the snapshot, and were not checked")?;
    }
    Ok(())
}

/// Checks the RDB data at the start of `input`, and prints what it holds, up to any damage.
pub fn check(path: &Path, input: impl BufRead, output: &mut impl Write) -> Result<Snapshot> {
    writeln!(output, "[offset 0] Checking RDB file {}", shown(path))?;
    let mut summary = Summary::new(Clock::default().unix_ms());
    let result = read(input, &mut summary, output);
    match &result {
        Ok(snapshot) => writeln!(output, "[offset {}] \\o/ RDB looks OK! \\o/", snapshot.len)?,
        Err(error) if error.is::<rdb::Error>() => writeln!(output, "--- RDB ERROR DETECTED ---")?,
        Err(_) => {}
    }
    write!(output, "{summary}")?;
    result
}

fn read(input: impl BufRead, summary: &mut Summary, output: &mut impl Write) -> Result<Snapshot> {
    let mut reader = Reader::new(input, Settings::new(&Config::default()))?;
    if let Some(warning) = reader.warning() {
        writeln!(output, "[warning] {warning}")?;
    }
    let (mut start, mut created_s) = (reader.offset(), None);
    while let Some(record) = reader.next_record()? {
        let end = reader.offset();
        match record {
            Record::Key { db, entry, .. } => summary.add(db, &entry, end - start),
            Record::Library(_) => summary.libraries += 1,
            // These fields are many and long, and say nothing to an operator.
            Record::Aux { name, .. } if name == NOTE_FIELD.as_bytes() => {}
            Record::Aux { name, value } => {
                if name == b"ctime" {
                    created_s = parse_integer(&value);
                }
                writeln!(
                    output,
                    "[offset {end}] AUX FIELD {} = {}",
                    shown_key(&name),
                    shown_key(&value)
                )?;
            }
        }
        start = end;
    }
    Ok(Snapshot { len: reader.offset(), created_s })
}
