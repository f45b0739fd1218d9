//! The AOF directory (`appenddirname`) and the manifest file in it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use log::info;

use super::manifest::{Manifest, Part};
use crate::config::Config;
use crate::os::directory::sync_parent;
use crate::persistence::disk::{self, with_path};

const MAX_MANIFEST_LEN: u64 = 16 * 1024 * 1024;

pub struct Directory {
    /// The directory's absolute path, so that all AOF files stay together even if `CONFIG SET dir`
    /// runs later.
    pub path: PathBuf,
    /// The value of `appendfilename`, from which the names of the AOF files are built.
    pub file_name_prefix: Vec<u8>,
    /// The manifest that is currently on disk, or an empty manifest if there is none.
    pub manifest: Manifest,
}

/// The paths of the AOF's files, in order, or of the single file that Redis 6 and earlier write.
/// Unlike start-up, this does not move that single file into the AOF directory.
pub fn existing_files(config: &Config) -> io::Result<Vec<PathBuf>> {
    let directory = Directory::open(config)?;
    let mut files: Vec<_> =
        directory.manifest.parts().map(|part| directory.file(&part.name)).collect();
    if files.is_empty() {
        files.extend(
            Some(disk::join(&config.dir, &config.appendfilename)).filter(|old| old.exists()),
        );
    }
    Ok(files)
}

pub fn manifest_path(config: &Config) -> PathBuf {
    let name = [&config.appendfilename[..], b".manifest"].concat();
    disk::join(&disk::join(&config.dir, &config.appenddirname), &name)
}

pub fn read_manifest(path: &Path) -> io::Result<Manifest> {
    let mut text = Vec::new();
    if File::open(path)?.take(MAX_MANIFEST_LEN).read_to_end(&mut text)? as u64 == MAX_MANIFEST_LEN {
        return Err(io::Error::other("it is over 16 MB long"));
    }
    Manifest::parse(&text).map_err(io::Error::other)
}

impl Directory {
    /// Reads the directory's manifest, if there is one. Creates no file or directory.
    pub fn open(config: &Config) -> io::Result<Self> {
        let path = disk::join(&config.dir, &config.appenddirname);
        let mut directory = Self {
            path,
            file_name_prefix: config.appendfilename.clone(),
            manifest: Manifest::default(),
        };
        let manifest_path = directory.manifest_path("");
        match read_manifest(&manifest_path) {
            Ok(manifest) => {
                directory.manifest = manifest;
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::NotFound => directory.check_no_orphans(),
            Err(error) => Err(error),
        }
        .map_err(with_path(&manifest_path))?;
        Ok(directory)
    }

    /// Called when the manifest is missing. Fails if the directory holds AOF files with data, which
    /// would otherwise be ignored and later overwritten. A base file with sequence number 1 is
    /// allowed, because a crash before the first manifest is written leaves such a file.
    fn check_no_orphans(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let Some(suffix) = name.as_bytes().strip_prefix(&self.file_name_prefix[..]) else {
                continue;
            };
            let parts: Vec<_> = suffix.split(|&byte| byte == b'.').collect();
            let holds_data = match parts[..] {
                [b"", _, b"incr", b"aof"] => entry.metadata()?.len() > 0,
                [b"", sequence, b"base", _] => sequence != b"1",
                _ => false,
            };
            if holds_data {
                return Err(io::Error::other(format!(
                    "it is missing, but {} is there",
                    name.display()
                )));
            }
        }
        Ok(())
    }

    pub fn file(&self, name: &[u8]) -> PathBuf {
        disk::join(&self.path, name)
    }

    fn manifest_path(&self, prefix: &str) -> PathBuf {
        self.file(&[prefix.as_bytes(), &self.file_name_prefix, b".manifest"].concat())
    }

    /// The path of the temporary incremental file, which receives writes from the time the AOF is
    /// enabled until the first rewrite has produced a base file.
    pub fn temporary_incremental_file(&self) -> PathBuf {
        self.file(&[b"temp-", &self.file_name_prefix[..], b".incr"].concat())
    }

    pub fn create(&self) -> io::Result<()> {
        match fs::create_dir(&self.path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result.and_then(|()| sync_parent(&self.path)).map_err(with_path(&self.path)),
        }
    }

    /// Atomically replaces the manifest on disk. Adding, replacing or dropping AOF files takes
    /// effect only with this call.
    pub fn commit(&mut self, manifest: Manifest) -> io::Result<()> {
        let (temporary, target) = (self.manifest_path("temp-"), self.manifest_path(""));
        disk::write_file(&temporary, |file| file.write_all(&manifest.to_bytes()))
            // Make the files that the new manifest lists durable before the manifest itself.
            .and_then(|()| sync_parent(&target))
            .and_then(|()| fs::rename(&temporary, &target))
            .map_err(with_path(&target))?;
        // After the rename, the new manifest is the one in effect. So callers must see success even
        // if the directory sync fails and a crash could undo the rename.
        self.manifest = manifest;
        if let Err(error) = sync_parent(&target) {
            log::warn!("Can't fsync the AOF directory {}: {error}", self.path.display());
        }
        Ok(())
    }

    /// Returns the size of the base file, and the total size of the base and incremental files.
    pub fn sizes(&self) -> (u64, u64) {
        let size = |part: &Part| fs::metadata(self.file(&part.name)).map_or(0, |file| file.len());
        (self.manifest.base.as_ref().map_or(0, size), self.manifest.parts().map(size).sum())
    }

    /// Moves a single-file AOF from Redis 6 or earlier into this directory as the base file. The
    /// manifest is written before the move, so the next start can finish an interrupted upgrade.
    pub fn upgrade_single_file(&mut self, config: &Config) -> io::Result<()> {
        let (old, new) =
            (disk::join(&config.dir, &self.file_name_prefix), self.file(&self.file_name_prefix));
        let upgraded = Manifest {
            base: Some(Part { name: self.file_name_prefix.clone(), sequence: 1 }),
            ..Manifest::default()
        };
        let is_due =
            self.manifest.parts().next().is_none() || (self.manifest == upgraded && !new.exists());
        if !is_due || !old.is_file() {
            return Ok(());
        }
        self.create()?;
        self.commit(upgraded)?;
        fs::rename(&old, &new).and_then(|()| sync_parent(&new)).map_err(with_path(&old))?;
        info!("Successfully migrated an old-style AOF file into {}", self.path.display());
        Ok(())
    }
}
