//! Writes all the data to a file.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use super::{aof, disk, rdb};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::os::allocator;
use crate::scripting::Libraries;
use crate::{HERALD_VERSION, REDIS_VERSION};

/// Everything that is saved, and the settings that say how.
pub struct Dataset<'a> {
    pub keyspace: &'a mut Keyspace,
    pub libraries: &'a Libraries,
    pub config: &'a Config,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Snapshot,
    /// A snapshot that is the base of an append-only file.
    Preamble,
    Commands,
}

impl Dataset<'_> {
    pub fn key_count(&self) -> usize {
        self.keyspace.databases().map(|db| db.len()).sum()
    }

    /// Creates the file and syncs it. `after_key` may stop that with an error.
    pub(super) fn write_file(
        &self,
        path: &Path,
        format: Format,
        mut after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let after_key = || {
            pause(self.config.rdb_key_save_delay);
            after_key()
        };
        disk::write_file(path, |file| match format {
            Format::Commands => self.write_commands(file, after_key),
            _ => self.write_snapshot(file, format == Format::Preamble, after_key),
        })
    }

    fn write_snapshot(
        &self,
        output: impl Write,
        is_preamble: bool,
        mut after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let options = rdb::Options {
            compression: self.config.rdbcompression,
            checksum: self.config.rdbchecksum,
        };
        let mut writer = rdb::Writer::new(output, options)?;
        for (name, value) in [
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.keyspace.now_ms() / 1000).to_string()),
            ("used-mem", allocator::used_memory().to_string()),
            ("aof-base", u8::from(is_preamble).to_string()),
            ("herald-ver", HERALD_VERSION.to_owned()),
        ] {
            writer.aux(name, value.as_bytes())?;
        }
        self.libraries.sources().try_for_each(|source| writer.library(source))?;
        let policy = self.config.maxmemory_policy;
        let saves_usage = policy.ends_with("lru") || policy.ends_with("lfu");
        for db in self.keyspace.databases() {
            writer.select_db(db.number, db.len(), db.expiring_len())?;
            for entry in db.prefetched_entries() {
                writer.entry(entry, saves_usage.then(|| self.keyspace.usage(entry)))?;
                after_key()?;
            }
        }
        writer.finish().map(drop)
    }

    fn write_commands(
        &self,
        mut output: impl Write,
        mut after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.config.aof_timestamp_enabled {
            output.write_all(aof::timestamp(self.keyspace.now_ms() / 1000).as_bytes())?;
        }
        for source in self.libraries.sources() {
            aof::write_command(&mut output, &[b"FUNCTION", b"LOAD", source])?;
        }
        for db in self.keyspace.databases() {
            aof::write_command(&mut output, &[b"SELECT", db.number.to_string().as_bytes()])?;
            for entry in db.prefetched_entries() {
                aof::write_entry(&mut output, entry)?;
                after_key()?;
            }
        }
        Ok(())
    }
}

/// The hidden `*-delay` directives, with which tests slow a save or a load down.
pub fn pause(microseconds: i32) {
    if let Ok(microseconds @ 1..) = microseconds.try_into() {
        std::thread::sleep(Duration::from_micros(microseconds));
    }
}
