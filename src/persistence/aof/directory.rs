//! The directory of an append-only file, and the manifest that is in it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use log::info;

use super::manifest::{Manifest, Part};
use crate::config::Config;
use crate::persistence::disk::{self, about};

const MAX_MANIFEST_LEN: u64 = 16 * 1024 * 1024;

pub struct Directory {
    /// Absolute, so that a later change of `dir` does not split the files.
    pub path: PathBuf,
    /// `appendfilename`.
    pub stem: Vec<u8>,
    /// As it is on disk.
    pub manifest: Manifest,
}

impl Directory {
    /// Reads the manifest, if there is one. Nothing is created.
    pub fn open(config: &Config) -> io::Result<Self> {
        let path = disk::join(&config.dir, &config.appenddirname);
        let mut directory =
            Self { path, stem: config.appendfilename.clone(), manifest: Manifest::default() };
        let manifest_path = directory.manifest_path("");
        let mut text = Vec::new();
        match File::open(&manifest_path)
            .and_then(|file| file.take(MAX_MANIFEST_LEN).read_to_end(&mut text))
        {
            Ok(len) if len as u64 == MAX_MANIFEST_LEN => {
                Err(io::Error::other("it is over 16 MB long"))
            }
            Ok(_) => Manifest::parse(&text)
                .map(|manifest| directory.manifest = manifest)
                .map_err(io::Error::other),
            Err(error) if error.kind() == ErrorKind::NotFound => directory.check_no_orphans(),
            Err(error) => Err(error),
        }
        .map_err(about(&manifest_path))?;
        Ok(directory)
    }

    /// Files whose manifest has been lost would be taken for nothing, and then overwritten. A first
    /// base alone is what a crash before the first manifest leaves.
    fn check_no_orphans(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let Some(suffix) = name.as_bytes().strip_prefix(&self.stem[..]) else { continue };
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
        self.file(&[prefix.as_bytes(), &self.stem, b".manifest"].concat())
    }

    /// Where writes go until a first base is there for them to follow.
    pub fn temporary_increment(&self) -> PathBuf {
        self.file(&[b"temp-", &self.stem[..], b".incr"].concat())
    }

    pub fn create(&self) -> io::Result<()> {
        match fs::create_dir(&self.path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => {
                result.and_then(|()| disk::sync_parent(&self.path)).map_err(about(&self.path))
            }
        }
    }

    /// Replaces the manifest. This is the moment at which a change to the set of files takes effect.
    pub fn commit(&mut self, manifest: Manifest) -> io::Result<()> {
        let (temporary, target) = (self.manifest_path("temp-"), self.manifest_path(""));
        disk::write_file(&temporary, |file| file.write_all(&manifest.to_bytes()))
            // The files that it names must be there first.
            .and_then(|()| disk::sync_parent(&target))
            .and_then(|()| fs::rename(&temporary, &target))
            .map_err(about(&target))?;
        // It is in force now, so callers must go on as if it were, even if it may not last.
        self.manifest = manifest;
        if let Err(error) = disk::sync_parent(&target) {
            log::warn!("Can't fsync the AOF directory {}: {error}", self.path.display());
        }
        Ok(())
    }

    /// The sizes of the base and of all parts.
    pub fn sizes(&self) -> (u64, u64) {
        let size = |part: &Part| fs::metadata(self.file(&part.name)).map_or(0, |file| file.len());
        (self.manifest.base.as_ref().map_or(0, size), self.manifest.parts().map(size).sum())
    }

    /// Makes the single file of Redis 6 and earlier the base. The manifest comes first, so that an
    /// upgrade that is cut short is finished the next time.
    pub fn upgrade_single_file(&mut self, config: &Config) -> io::Result<()> {
        let (old, new) = (disk::join(&config.dir, &self.stem), self.file(&self.stem));
        let upgraded = Manifest {
            base: Some(Part { name: self.stem.clone(), sequence: 1 }),
            ..Manifest::default()
        };
        let is_due =
            self.manifest.parts().next().is_none() || (self.manifest == upgraded && !new.exists());
        if !is_due || !old.is_file() {
            return Ok(());
        }
        self.create()?;
        self.commit(upgraded)?;
        fs::rename(&old, &new).and_then(|()| disk::sync_parent(&new)).map_err(about(&old))?;
        info!("Successfully migrated an old-style AOF file into {}", self.path.display());
        Ok(())
    }
}
