//! `<dbfilename>.history-ids`, which a clean shutdown leaves to say that the ids in its RDB file or
//! AOF are the last ones that it issued. The next start then goes on with them, with no gap notice.
//!
//! The file is true only until the next message, so start-up deletes it. It is believed only with
//! the data files that it was written with. A copy is believed too, since that is how a directory
//! moves to another disk, unless the original directory shows that a server has run there since.
//!
//! The file is one line: `herald-history-ids 2`, and then the fields of [`Seal`] as quoted words.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use log::warn;
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::Xxh3;

use super::IdCounter;
use super::notes::Line;
use crate::config::Config;
use crate::os::directory::{identity, sync_parent};
use crate::persistence::{aof, disk, snapshot_path};
use crate::text::words::{quote, split};

const HEADING: &str = "herald-history-ids 2";
/// The heading of Herald 0.1.0's file. It is followed by the file's own identity, and then by a line
/// `<issued id> <stored id> <quoted channel>` for each history.
const FIRST_HEADING: &str = "herald-history-ids 1";
/// How many bytes at each end of a data file are in its fingerprint. An RDB file has its time at
/// the start and its checksum at the end, and an AOF only grows.
const SAMPLE_LEN: u64 = 4096;

/// Which files hold all the data.
#[derive(Clone, Copy)]
pub struct Saved {
    pub snapshot: bool,
    pub aof: bool,
}

/// What start-up has learned from the file.
pub enum Verdict {
    /// There is no file, or it is not believed.
    Unknown,
    /// The ids that were loaded with the data are the last ones issued.
    Complete,
    /// The last ids, from Herald 0.1.0, which did not save them with the data.
    Listed(Vec<IdCounter>),
}

struct Seal {
    /// The inode number and creation time of this file, and of its directory.
    file: Vec<u8>,
    directory: Vec<u8>,
    host: Vec<u8>,
    /// The absolute path of the directory.
    path: Vec<u8>,
    /// The fingerprints of the RDB file and of the AOF. Empty for a file that lacks some of the data.
    snapshot: Vec<u8>,
    aof: Vec<u8>,
}

impl Seal {
    fn text(&self) -> String {
        let Self { file, directory, host, path, snapshot, aof } = self;
        let words = [file, directory, host, path, snapshot, aof].map(|word| quote(word));
        format!("{HEADING} {}\n", words.join(" "))
    }

    fn parse(fields: &[u8]) -> Option<Self> {
        let [file, directory, host, path, snapshot, aof] = split(fields).ok()?.try_into().ok()?;
        Some(Self { file, directory, host, path, snapshot, aof })
    }

    /// `own_identity` is that of the file which this seal was read from.
    fn check(
        &self,
        own_identity: &str,
        is_from_aof: bool,
        config: &Config,
    ) -> Result<(), &'static str> {
        let is_same = |saved: &[u8], now: io::Result<String>| {
            saved.is_empty() || now.is_ok_and(|now| now.as_bytes() == saved)
        };
        if if is_from_aof { &self.aof } else { &self.snapshot }.is_empty() {
            Err("the data was loaded from another file than it was saved to")
        } else if !is_same(&self.snapshot, snapshot_fingerprint(config))
            || !is_same(&self.aof, aof_fingerprint(config))
        {
            Err("the data files have changed since it was written")
        } else if own_identity.as_bytes() != self.file && self.has_original_moved_on(config) {
            Err("it is a copy, and a server may have been started from the original")
        } else {
            Ok(())
        }
    }

    /// Whether the directory that the seal was written in still has data, but no longer the seal.
    fn has_original_moved_on(&self, config: &Config) -> bool {
        let directory = Path::new(OsStr::from_bytes(&self.path));
        let is =
            |path: &Path, saved: &[u8]| identity(path).is_ok_and(|now| now.as_bytes() == saved);
        let has = |name: &[u8]| disk::join(directory, name).exists();
        (self.host == host() || is(directory, &self.directory))
            && (has(&config.dbfilename) || has(&config.appenddirname))
            && !is(&directory.join(file_name(config)), &self.file)
    }
}

fn file_name(config: &Config) -> OsString {
    OsString::from_vec([&config.dbfilename[..], b".history-ids"].concat())
}

fn host() -> Vec<u8> {
    fs::read("/proc/sys/kernel/hostname").unwrap_or_default().trim_ascii().into()
}

fn snapshot_fingerprint(config: &Config) -> io::Result<String> {
    fingerprint(&[snapshot_path(config)])
}

fn aof_fingerprint(config: &Config) -> io::Result<String> {
    fingerprint(&aof::existing_files(config)?)
}

fn fingerprint(paths: &[PathBuf]) -> io::Result<String> {
    let mut hasher = Xxh3::new();
    for path in paths {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        hasher.update(&len.to_le_bytes());
        let mut sample = vec![0; len.min(SAMPLE_LEN) as usize];
        for offset in [0, len.saturating_sub(SAMPLE_LEN)] {
            file.read_exact_at(&mut sample, offset)?;
            hasher.update(&sample);
        }
    }
    Ok(format!("{:032x}", hasher.digest128()))
}

/// Writes the file. No message may be accepted afterwards.
pub fn write(saved: Saved, config: &Config) {
    let path = config.dir.join(file_name(config));
    if let Err(error) = write_file(&path, saved, config) {
        warn!("Can't write {}: {error}. Subscribers will be told of a gap.", path.display());
    }
}

fn write_file(path: &Path, saved: Saved, config: &Config) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(&config.dir)?;
    let seal = Seal {
        file: identity(file.path())?.into(),
        directory: identity(&config.dir)?.into(),
        host: host(),
        path: fs::canonicalize(&config.dir)?.into_os_string().into_vec(),
        snapshot: if saved.snapshot { snapshot_fingerprint(config)?.into() } else { Vec::new() },
        aof: if saved.aof { aof_fingerprint(config)?.into() } else { Vec::new() },
    };
    file.write_all(seal.text().as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// Reads the file, if there is one, and deletes it durably. Call this once the data has loaded, and
/// before anything is written.
pub fn take(is_from_aof: bool, config: &Config) -> Verdict {
    let path = config.dir.join(file_name(config));
    take_file(&path, is_from_aof, config).unwrap_or_else(|error| {
        warn!("Can't use {}: {error}. Subscribers will be told of a gap.", path.display());
        Verdict::Unknown
    })
}

fn take_file(path: &Path, is_from_aof: bool, config: &Config) -> io::Result<Verdict> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Verdict::Unknown),
        file => file?,
    };
    let (own_identity, mut text) = (identity(path)?, Vec::new());
    fs::remove_file(path)?;
    sync_parent(path)?;
    file.read_to_end(&mut text)?;
    let damaged = || io::Error::other("it is damaged");
    if let Some(fields) = text.strip_prefix(HEADING.as_bytes()) {
        let seal = Seal::parse(fields).ok_or_else(damaged)?;
        seal.check(&own_identity, is_from_aof, config).map_err(io::Error::other)?;
        return Ok(Verdict::Complete);
    }
    let Some(lines) = text.strip_prefix(format!("{FIRST_HEADING} {own_identity}\n").as_bytes())
    else {
        return Err(io::Error::other("it is a copy, or of an unknown version"));
    };
    let written = file.metadata()?.modified()?;
    let is_newer = |path: &PathBuf| {
        fs::metadata(path).and_then(|file| file.modified()).is_ok_and(|time| time > written)
    };
    let aof_files = aof::existing_files(config).unwrap_or_default();
    if aof_files.iter().chain([&snapshot_path(config)]).any(is_newer) {
        return Err(io::Error::other("the data files have changed since it was written"));
    }
    let counters = lines.split_inclusive(|&byte| byte == b'\n').map(|line| {
        match Line::parse(&[b"id ", line].concat()) {
            Some(Line::Id(counter)) if counter.stored <= counter.issued => Ok(counter),
            _ => Err(damaged()),
        }
    });
    counters.collect::<io::Result<_>>().map(Verdict::Listed)
}
