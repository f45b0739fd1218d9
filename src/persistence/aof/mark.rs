//! A small file that tells the next start that no other server has opened the AOF in between.
//!
//! Redis leaves no trace of a `PUBLISH` in the AOF. But the manifest lists the mark as a history
//! file, and Redis deletes those when it starts.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use log::warn;

use super::manifest::Part;
use super::{Aof, State};
use crate::config::Config;
use crate::os::directory::{identity, sync_parent};
use crate::persistence::disk;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// The server has shut down cleanly.
    Closed,
    /// The server syncs the AOF before it sends anything, so the AOF is complete after a crash. This
    /// mark holds its own inode number and creation time, because a copy of the directory falls
    /// behind the running server.
    AlwaysSynced,
}

pub(super) fn file_name(file_name_prefix: &[u8]) -> Vec<u8> {
    [file_name_prefix, b".mark"].concat()
}

/// Reads the mark that the previous run has left, and removes it.
pub fn take_mark(config: &Config) -> Option<Mark> {
    let directory = disk::join(&config.dir, &config.appenddirname);
    let path = disk::join(&directory, &file_name(&config.appendfilename));
    let text = fs::read_to_string(&path).ok()?;
    let is_original = identity(&path).is_ok_and(|own| own == text);
    remove(&path).ok()?;
    if text.is_empty() { Some(Mark::Closed) } else { is_original.then_some(Mark::AlwaysSynced) }
}

fn remove(path: &Path) -> io::Result<()> {
    let removed = match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.and_then(|()| sync_parent(path)),
    };
    removed.inspect_err(|error| warn!("Can't remove {}: {error}", path.display()))
}

/// The mark that this run has left, and where.
#[derive(Default)]
pub(super) struct Placed(Option<(Mark, PathBuf)>);

impl Placed {
    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }
}

impl Aof {
    pub fn mark(&self) -> Option<Mark> {
        self.mark.0.as_ref().map(|(mark, _)| *mark)
    }

    /// Replaces or removes the mark. The AOF must be on and synced before it is marked. A failure is
    /// logged and not retried, since a missing mark only makes the next start more cautious.
    pub fn set_mark(&mut self, mark: Option<Mark>) {
        if let Some((_, path)) = self.mark.0.take() {
            let _ = remove(&path);
        }
        let directory = self.directory.as_mut().filter(|_| self.state == State::On);
        let Some((mark, directory)) = mark.zip(directory) else { return };
        let name = file_name(&directory.file_name_prefix);
        let (path, mut manifest) = (directory.file(&name), directory.manifest.clone());
        manifest.history.retain(|part| part.name != name);
        manifest.history.push(Part { name, sequence: 1 });
        let write = |file: &mut dyn Write| match mark {
            Mark::Closed => Ok(()),
            Mark::AlwaysSynced => file.write_all(identity(&path)?.as_bytes()),
        };
        let placed = directory
            .commit(manifest)
            .and_then(|()| disk::write_file(&path, |file| write(file)))
            .and_then(|()| sync_parent(&path));
        if let Err(error) = placed {
            warn!("Can't write {}: {error}", path.display());
        }
        self.mark.0 = Some((mark, path));
    }
}
