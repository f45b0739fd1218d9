//! Cuts the end off an AOF file, at start-up or for `--check-aof`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::os::directory::sync_parent;
use crate::persistence::disk::with_path;

/// Copies the file's bytes from `start` to a new file, `<path>.cut-at-<start>`, and returns its path.
/// The copy from an earlier cut at the same offset is never replaced.
pub fn keep_tail(path: &Path, start: u64) -> io::Result<PathBuf> {
    let mut file = File::open(path).map_err(with_path(path))?;
    file.seek(SeekFrom::Start(start))?;
    let mut options = File::options();
    options.write(true).create_new(true).mode(file.metadata()?.mode() & 0o666);
    for attempt in 1_u64.. {
        let mut aside = path.as_os_str().to_owned();
        aside.push(format!(".cut-at-{start}"));
        if attempt > 1 {
            aside.push(format!(".{attempt}"));
        }
        let aside = PathBuf::from(aside);
        let mut copy = match options.open(&aside) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
            copy => copy.map_err(with_path(&aside))?,
        };
        io::copy(&mut file, &mut copy)
            .and_then(|_| copy.sync_all())
            .and_then(|()| sync_parent(&aside))
            .inspect_err(|_| _ = fs::remove_file(&aside))
            .map_err(with_path(&aside))?;
        return Ok(aside);
    }
    unreachable!("the attempts do not end")
}

pub fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path).map_err(with_path(path))?;
    file.set_len(len).and_then(|()| file.sync_all()).map_err(with_path(path))
}

/// Removes bytes that may have held acknowledged writes, and returns the path of their copy. The mark
/// goes before the bytes do, so that no crash in between lets the next start reuse history ids.
pub fn discard_tail(path: &Path, len: u64) -> io::Result<PathBuf> {
    let aside = keep_tail(path, len)?;
    super::mark::remove_mark_of(path)?;
    truncate(path, len)?;
    Ok(aside)
}
