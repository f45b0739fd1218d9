//! A small file that tells the next start that no other server has opened the AOF in between.
//!
//! Redis leaves no trace of a `PUBLISH` in the AOF. But the manifest lists the mark as a history
//! file, and Redis deletes those when it starts.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use log::warn;

use super::directory::Directory;
use super::manifest::Part;
use super::{Aof, State};
use crate::config::Config;
use crate::os::directory::{identity, sync_parent};
use crate::persistence::disk;

const SUFFIX: &[u8] = b".mark";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// The server has shut down cleanly.
    Closed,
    /// The server syncs the AOF before it sends anything, so the AOF is complete after a crash. This
    /// mark holds its own inode number and creation time, because a copy of the directory falls
    /// behind the running server. It also holds how long the AOF has become, in case that is cut back.
    AlwaysSynced,
}

pub(super) fn file_name(file_name_prefix: &[u8]) -> Vec<u8> {
    [file_name_prefix, SUFFIX].concat()
}

/// Reads the mark that the previous run has left, and removes it.
pub fn take_mark(config: &Config) -> Option<Mark> {
    let directory = disk::join(&config.dir, &config.appenddirname);
    let path = disk::join(&directory, &file_name(&config.appendfilename));
    let text = fs::read_to_string(&path).ok()?;
    let is_believed = |(own, extent): (&str, &str)| {
        identity(&path).is_ok_and(|identity| identity == own)
            && reaches(extent, config) == Some(true)
    };
    let is_believed = text.split_once('\n').is_some_and(is_believed);
    remove(&path).ok()?;
    if text.is_empty() { Some(Mark::Closed) } else { is_believed.then_some(Mark::AlwaysSynced) }
}

/// Whether the AOF is at least as long as `extent`: the sequence number and length of an incremental file.
fn reaches(extent: &str, config: &Config) -> Option<bool> {
    let (sequence, len) = extent.split_once(' ')?;
    let (sequence, len): (i64, u64) = (sequence.parse().ok()?, len.parse().ok()?);
    let directory = Directory::open(config).ok()?;
    let part =
        directory.manifest.incremental_files.iter().find(|part| part.sequence == sequence)?;
    Some(fs::metadata(directory.file(&part.name)).ok()?.len() >= len)
}

/// Removes the mark of the AOF that `part` is a file of, whatever its `appendfilename` is.
pub(super) fn remove_mark_of(part: &Path) -> io::Result<()> {
    let part = std::path::absolute(part)?;
    let (Some(directory), Some(part_name)) = (part.parent(), part.file_name()) else {
        return Ok(());
    };
    for entry in fs::read_dir(directory).map_err(disk::with_path(directory))? {
        let name = entry?.file_name();
        let prefix = name.as_bytes().strip_suffix(SUFFIX);
        if name != part_name
            && prefix.is_some_and(|prefix| part_name.as_bytes().starts_with(prefix))
        {
            let path = directory.join(name);
            remove(&path).map_err(disk::with_path(&path))?;
        }
    }
    Ok(())
}

fn remove(path: &Path) -> io::Result<()> {
    let removed = match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.and_then(|()| sync_parent(path)),
    };
    removed.inspect_err(|error| warn!("Can't remove {}: {error}", path.display()))
}

/// The mark that this run has left.
pub(super) struct Placed {
    mark: Mark,
    path: PathBuf,
    /// The open file of an `AlwaysSynced` mark, and where the AOF's extent goes in it.
    file: Option<(File, u64)>,
    extent: (i64, u64),
}

impl Aof {
    pub fn mark(&self) -> Option<Mark> {
        self.mark.as_ref().map(|placed| placed.mark)
    }

    /// Writes the AOF's length to the mark, after a sync. The mark itself is not synced: if a power cut
    /// leaves it behind, the AOF is longer than it says, which is no reason for doubt.
    pub(super) fn extend_mark(&mut self) {
        let Some(Placed { file: Some((file, offset)), extent, .. }) = &mut self.mark else {
            return;
        };
        let last = self
            .directory
            .as_ref()
            .and_then(|directory| directory.manifest.incremental_files.last());
        let Some(now) =
            last.zip(self.appender.as_ref()).map(|(part, appender)| (part.sequence, appender.len))
        else {
            return;
        };
        if std::mem::replace(extent, now) != now {
            let _ = file.write_all_at(format!("{:020} {:020}", now.0, now.1).as_bytes(), *offset);
        }
    }

    /// Replaces or removes the mark. The AOF must be on and synced before it is marked. A failure is
    /// logged and not retried, since a missing mark only makes the next start more cautious.
    pub fn set_mark(&mut self, mark: Option<Mark>) {
        if let Some(Placed { path, .. }) = self.mark.take() {
            let _ = remove(&path);
        }
        let directory = self.directory.as_mut().filter(|_| self.state == State::On);
        let Some((mark, directory)) = mark.zip(directory) else { return };
        let name = file_name(&directory.file_name_prefix);
        let (path, mut manifest) = (directory.file(&name), directory.manifest.clone());
        manifest.history.retain(|part| part.name != name);
        manifest.history.push(Part { name, sequence: 1 });
        let file = directory.commit(manifest).and_then(|()| create(&path, mark));
        let file = file.inspect_err(|error| warn!("Can't write {}: {error}", path.display()));
        let file = file.ok().filter(|_| mark == Mark::AlwaysSynced);
        self.mark = Some(Placed { mark, path, file, extent: (0, 0) });
        self.extend_mark();
    }
}

/// Returns the file and its length.
fn create(path: &Path, mark: Mark) -> io::Result<(File, u64)> {
    let mut file = File::create(path)?;
    let text = if mark == Mark::AlwaysSynced { identity(path)? + "\n" } else { String::new() };
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    sync_parent(path)?;
    Ok((file, text.len() as u64))
}
