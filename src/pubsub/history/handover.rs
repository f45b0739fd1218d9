//! The file in which a server that stops cleanly leaves its tails, so that ids go on after a restart.
//!
//! It is true only until the next message, so it must serve one start and no more. The start deletes
//! it, and its first line names the very file, so that a copy from a backup is not believed. Each
//! further line is a tail: `<issued id> <stored id> <quoted channel>`.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use tempfile::NamedTempFile;

use super::tails::{Tail, Tails};
use crate::text::words::{quote, split};
use crate::types::stream::Id;

fn heading(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("herald-history-ids 1 {} {}", metadata.ino(), born.unwrap_or_default().as_nanos()))
}

fn directory_of(path: &Path) -> io::Result<&Path> {
    path.parent().ok_or(ErrorKind::InvalidInput.into())
}

pub fn save(tails: &Tails, path: &Path) -> io::Result<()> {
    let file = NamedTempFile::new_in(directory_of(path)?)?;
    let mut writer = BufWriter::new(file.as_file());
    writeln!(writer, "{}", heading(file.as_file())?)?;
    for Tail { channel, issued, stored } in tails.iter() {
        let (issued, stored) = (issued.text(), stored.text());
        writeln!(writer, "{} {} {}", issued.escape_ascii(), stored.escape_ascii(), quote(channel))?;
    }
    writer.into_inner()?.sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// Adds the tails of the file, if there is one, once it is gone from the disk for good.
pub fn take(tails: &mut Tails, path: &Path) -> io::Result<()> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        file => file?,
    };
    let expected = heading(&file)?;
    fs::remove_file(path)?;
    File::open(directory_of(path)?)?.sync_all()?;
    let mut lines = BufReader::new(file).lines();
    if lines.next().transpose()? != Some(expected) {
        return Err(io::Error::other("it is a copy, and may have served a start already"));
    }
    let parsed = lines.map(|line| parse(&line?).ok_or_else(|| io::Error::other("it is damaged")));
    parsed.collect::<io::Result<Vec<_>>>()?.into_iter().for_each(|tail| _ = tails.insert(tail));
    Ok(())
}

fn parse(line: &str) -> Option<Tail> {
    let [issued, stored, channel] = split(line.as_bytes()).ok()?.try_into().ok()?;
    let (issued, stored) = (Id::parse(&issued, 0)?, Id::parse(&stored, 0)?);
    let is_sound = stored <= issued && issued.sequence < u64::MAX / 2;
    is_sound.then(|| Tail { channel: channel.into(), issued, stored })
}
