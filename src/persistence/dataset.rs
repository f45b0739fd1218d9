//! Writes the whole dataset, either in RDB format or as AOF commands.

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use super::{aof, disk, rdb};
use crate::config::{Config, EvictionOrder, RdbDialect};
use crate::keyspace::Keyspace;
use crate::os::{allocator, random_id};
use crate::scripting::Libraries;
use crate::{HERALD_VERSION, REDIS_VERSION};

/// The keys and function libraries to save, and the configuration that controls how they are saved.
pub struct Dataset<'a> {
    pub keyspace: &'a mut Keyspace,
    pub libraries: &'a Libraries,
    pub notes: &'a dyn Notes,
    /// The replication ID, which the notes refer to.
    pub replication_id: &'a str,
    pub config: &'a Config,
    pub saved_position: Option<SavedPosition>,
    /// The value of `rdb-dialect`, unless the snapshot is for a replica that needs another dialect.
    pub dialect: RdbDialect,
}

/// The name of the RDB file's auxiliary fields that hold [`Notes`].
pub const NOTE_FIELD: &str = "herald-note";

/// State that belongs with the keys but is not in them: the ids of Pub/Sub histories. Each note is
/// saved where Redis ignores it, as an auxiliary field or as AOF annotations.
pub trait Notes {
    fn write(
        &self,
        replication_id: &str,
        send: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()>;
}

/// The position in the replication stream that a snapshot corresponds to. A server that loads the
/// snapshot can use this position for a partial resync.
pub struct SavedPosition {
    pub id: String,
    pub offset: u64,
    /// The database that is selected in the replication stream at `offset`.
    pub db: usize,
}

/// Which parts of the dataset a snapshot includes. A replica may ask for less than everything.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Contents {
    #[default]
    Everything,
    Libraries,
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Snapshot,
    /// An AOF base file in RDB format (`aof-use-rdb-preamble yes`).
    Preamble,
    /// An AOF base file made of commands (`aof-use-rdb-preamble no`).
    Commands,
}

impl Dataset<'_> {
    pub fn key_count(&self) -> usize {
        self.keyspace.databases().map(|db| db.len()).sum()
    }

    /// Writes the dataset to a new file and syncs the file. `after_key` is called after each key,
    /// and can abort the write by returning an error.
    pub(super) fn write_file(
        &self,
        path: &Path,
        format: Format,
        after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        disk::write_file(path, |file| match format {
            Format::Commands => self.write_commands(file, after_key),
            _ => self.write_snapshot(
                file,
                format == Format::Preamble,
                Contents::Everything,
                after_key,
            ),
        })
    }

    /// Writes a snapshot for diskless replication. The length is not known in advance, so the
    /// snapshot is framed as in Redis: `$EOF:<random mark>` before it and the same mark after it.
    pub(super) fn write_marked(
        &self,
        output: impl Write,
        contents: Contents,
        after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut output, mark) = (BufWriter::with_capacity(disk::BUFFER_LEN, output), random_id());
        write!(output, "$EOF:{mark}\r\n")?;
        output.flush()?;
        self.write_snapshot(&mut output, false, contents, after_key)?;
        output.write_all(mark.as_bytes())?;
        output.flush()
    }

    fn write_snapshot(
        &self,
        output: impl Write,
        is_preamble: bool,
        contents: Contents,
        mut after_key: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let options = rdb::Options { dialect: self.dialect, ..rdb::Options::new(self.config) };
        let databases = || self.keyspace.databases().filter(|_| contents == Contents::Everything);
        let entries = databases().flat_map(|db| db.prefetched_entries());
        let needs = entries.map(|entry| rdb::Needs::of(entry.view())).max().unwrap_or_default();
        let mut writer = rdb::Writer::new(output, options, needs)?;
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
        if let Some(SavedPosition { id, offset, db }) =
            self.saved_position.as_ref().filter(|_| !is_preamble)
        {
            writer.aux("repl-stream-db", db.to_string().as_bytes())?;
            writer.aux("repl-id", id.as_bytes())?;
            writer.aux("repl-offset", offset.to_string().as_bytes())?;
        }
        if contents == Contents::Everything {
            self.notes.write(self.replication_id, &mut |note| writer.aux(NOTE_FIELD, note))?;
        }
        let mut sources = self.libraries.sources().filter(|_| contents != Contents::Nothing);
        sources.try_for_each(|source| writer.library(source))?;
        let order = self.config.maxmemory_policy.order();
        let saves_usage =
            matches!(order, Some(EvictionOrder::Lru | EvictionOrder::Lfu | EvictionOrder::Lrm));
        for db in databases() {
            writer.select_db(db.number, db.len(), db.expiring_len())?;
            for entry in db.prefetched_entries() {
                writer.entry(entry, saves_usage.then(|| self.keyspace.usage(entry)))?;
                sleep_us(self.config.rdb_key_save_delay);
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
                sleep_us(self.config.rdb_key_save_delay);
                after_key()?;
            }
        }
        let mut send = |note: &[u8]| output.write_all(&aof::encode_note(note));
        self.notes.write(self.replication_id, &mut send)
    }
}

/// Sleeps if `microseconds` is positive. Tests use this to slow down saving or loading, through
/// hidden directives such as `rdb-key-save-delay` and `key-load-delay`.
pub fn sleep_us(microseconds: i32) {
    if let Ok(microseconds @ 1..) = microseconds.try_into() {
        std::thread::sleep(Duration::from_micros(microseconds));
    }
}
