//! Reads and replaces `nodes.conf`. The file stays locked while the server runs, so that two nodes
//! cannot share one identity.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::config::files;
use crate::os::process::try_lock;

pub struct NodesFile {
    path: PathBuf,
    _lock: File,
}

impl NodesFile {
    /// Opens and locks the file, and returns it with its text, which is empty for a new node.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<u8>)> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        // If the inodes differ, another node has replaced `nodes.conf` since it was opened above,
        // and that node holds the lock on the new file.
        if !try_lock(&file)? || file.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "it is already used by a different cluster node",
            ));
        }
        let text = files::read(&file)?;
        Ok((Self { path: path.canonicalize()?, _lock: file }, text))
    }

    /// Replaces `nodes.conf` with a new file that holds `text`. The new file is locked before it is
    /// renamed into place, so the file at this path is never unlocked.
    pub fn save(&mut self, text: &str) -> io::Result<()> {
        self._lock = files::replace_with(&self.path, |file| {
            try_lock(file)?;
            file.write_all(text.as_bytes())
        })?;
        Ok(())
    }
}
