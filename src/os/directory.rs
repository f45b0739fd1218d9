//! Makes changes to a directory durable, and tells a file from its copy.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

/// Syncs the directory containing `path`, which makes creating, renaming or deleting `path`
/// durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new(".")))?.sync_all() {
        // Some file systems cannot sync a directory and return `EINVAL`. Treat that as success.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        result => result,
    }
}

/// The inode number and creation time of a file or a directory. A rename keeps them, and a copy has
/// others.
pub fn identity(path: &Path) -> io::Result<String> {
    let metadata = path.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("{} {}", metadata.ino(), born.unwrap_or_default().as_nanos()))
}
