//! Loads an RDB file or the AOF in small steps, so that the event loop can keep answering clients
//! during the load.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use log::{info, warn};

use super::aof::{self, CommandReader};
use super::damage::{TailPolicy, describe_snapshot_error};
use super::dataset::{NOTE_FIELD, SavedPosition, sleep_us};
use super::{disk, rdb, snapshots};
use crate::config::Config;
use crate::keyspace::{Entry, Keyspace, Usage};
use crate::resp::Request;

const BUFFER_LEN: usize = 256 * 1024;
const MAX_RUN_RECORDS: usize = 32;
/// One step stops reading RDB records after this many bytes, even if it has read fewer than
/// `MAX_RUN_RECORDS`, so that large values do not make the step long.
const MAX_RUN_LEN: u64 = 4096;
/// A saved `repl-offset` at or above this limit is ignored. The limit leaves the offset room to
/// grow without overflowing the signed 64-bit integer that `PSYNC` carries.
const REPLICATION_OFFSET_LIMIT: u64 = 1 << 62;

/// An item that [`Loader::step`] has read and passes to its caller.
pub enum Loaded<'a> {
    /// The names of the next keys to be loaded. The caller can prefetch the hash table memory that
    /// inserting these keys will touch, so that the CPU cache misses overlap.
    Upcoming(&'a [&'a [u8]]),
    Key {
        db: usize,
        entry: Entry,
        usage: Option<Usage>,
    },
    Library(Vec<u8>),
    /// One of the [`Notes`](super::Notes) that were saved with the keys.
    Note(Vec<u8>),
    /// The replication position stored in the RDB file. This item comes before any key.
    SavedPosition(SavedPosition),
    Command(Request<'a>),
    /// Marks the start of a file, or of the commands after an RDB preamble. The caller must select
    /// database 0.
    NewFile,
}

enum Reading {
    Snapshot(Box<rdb::Reader<BufReader<File>>>),
    Commands(Box<CommandReader<BufReader<File>>>),
}

pub struct Loader {
    pub is_aof: bool,
    pub started: SystemTime,
    pub total_bytes: u64,
    /// The RDB file's `used-mem` field: the memory usage of the server that saved the file.
    pub memory_when_saved: u64,
    /// The RDB file's `repl-stream-db` and `repl-id` fields, kept until `repl-offset` completes the
    /// [`SavedPosition`].
    stream_db: Option<usize>,
    stream_id: Option<String>,
    /// The path and length of each file still to load. The first is the file being read.
    files: VecDeque<(PathBuf, u64)>,
    reading: Option<(Reading, Instant)>,
    finished_bytes: u64,
    settings: rdb::Settings,
    tails: TailPolicy,
    delay_us: i32,
    /// The first error, if any. Every later step returns the same error.
    failure: Option<String>,
}

impl Loader {
    /// A loader for the RDB file, or `None` if that file does not exist.
    pub fn of_snapshot(config: &Config) -> io::Result<Option<Self>> {
        let path = snapshots::path(config);
        match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            _ => Self::new(vec![path], false, config).map(Some),
        }
    }

    /// A loader for the given AOF files, or `None` if `files` is empty.
    pub fn of_aof(files: Vec<PathBuf>, config: &Config) -> io::Result<Option<Self>> {
        (!files.is_empty()).then(|| Self::new(files, true, config)).transpose()
    }

    /// A loader for the files that start-up would load, or `None` if there are none. This loader
    /// never changes a file, so another server may be using the files.
    pub fn read_only(config: &Config) -> io::Result<Option<Self>> {
        let files = if config.appendonly { aof::existing_files(config)? } else { Vec::new() };
        let loader = match Self::of_aof(files, config)? {
            None => Self::of_snapshot(config)?,
            aof => aof,
        };
        let Some(mut loader) = loader else { return Ok(None) };
        for (path, _) in &loader.files {
            File::open(path).map_err(disk::with_path(path))?;
        }
        loader.tails.is_read_only = true;
        Ok(Some(loader))
    }

    fn new(paths: Vec<PathBuf>, is_aof: bool, config: &Config) -> io::Result<Self> {
        let mut files = VecDeque::new();
        for path in paths {
            let is_file = |file: fs::Metadata| {
                file.is_file()
                    .then_some(file.len())
                    .ok_or_else(|| io::Error::other("not a regular file"))
            };
            let len = fs::metadata(&path).and_then(is_file).map_err(disk::with_path(&path))?;
            files.push_back((path, len));
        }
        Ok(Self {
            is_aof,
            started: SystemTime::now(),
            total_bytes: files.iter().map(|file| file.1).sum(),
            memory_when_saved: 0,
            stream_db: None,
            stream_id: None,
            files,
            reading: None,
            finished_bytes: 0,
            settings: rdb::Settings::new(config),
            tails: TailPolicy::new(config),
            delay_us: config.key_load_delay,
            failure: None,
        })
    }

    pub fn loaded_bytes(&self) -> u64 {
        self.finished_bytes + self.offset()
    }

    fn offset(&self) -> u64 {
        match &self.reading {
            Some((Reading::Snapshot(reader), _)) => reader.offset(),
            Some((Reading::Commands(reader), _)) => reader.offset(),
            None => 0,
        }
    }

    /// Reads the next few items, if any, and passes each to `take`. Returns `false` once every file
    /// has been loaded. An error message names the file and the offset in it.
    pub fn step(&mut self, take: impl FnMut(Loaded) -> Result<(), String>) -> Result<bool, String> {
        if self.files.is_empty() {
            return Ok(false);
        }
        if self.failure.is_none() {
            sleep_us(self.delay_us);
            self.failure = self.read_first_file(take).err();
        }
        self.failure
            .as_ref()
            .map_or(Ok(true), |error| Err(format!("{}: {error}", self.files[0].0.display())))
    }

    fn read_first_file(
        &mut self,
        mut take: impl FnMut(Loaded) -> Result<(), String>,
    ) -> Result<(), String> {
        match &mut self.reading {
            None => {
                self.reading = Some((self.open()?, Instant::now()));
                take(Loaded::NewFile)
            }
            Some((Reading::Snapshot(reader), _)) => {
                let limit = if self.delay_us > 0 { 1 } else { MAX_RUN_RECORDS };
                let (run, has_ended) = read_run(reader, limit)
                    .map_err(|error| describe_snapshot_error(error, &self.files[0].0))?;
                let offset = reader.offset();
                take(Loaded::Upcoming(&run.iter().filter_map(key_of).collect::<Vec<_>>()))?;
                for loaded in run.into_iter().filter_map(|record| self.interpret(record)) {
                    take(loaded).map_err(|error| format!("{error}, before offset {offset}"))?;
                }
                if has_ended {
                    self.end_snapshot()?;
                    take(Loaded::NewFile)?;
                }
                Ok(())
            }
            Some((Reading::Commands(reader), _)) => {
                match reader.step(|request| take(Loaded::Command(request)))? {
                    None => {
                        return reader.note.take().map_or(Ok(()), |note| take(Loaded::Note(note)));
                    }
                    Some(ending) => {
                        let (path, len) = &self.files[0];
                        self.tails.apply(ending, path, *len, self.files.len() == 1)?
                    }
                }
                self.end_file();
                Ok(())
            }
        }
    }

    fn interpret(&mut self, record: rdb::Record) -> Option<Loaded<'static>> {
        match record {
            rdb::Record::Key { db, entry, usage } => Some(Loaded::Key { db, entry, usage }),
            rdb::Record::Library(code) => Some(Loaded::Library(code)),
            rdb::Record::Aux { name, value } if name == NOTE_FIELD.as_bytes() => {
                Some(Loaded::Note(value))
            }
            rdb::Record::Aux { name, value } => {
                self.take_aux(&name, &String::from_utf8_lossy(&value)).map(Loaded::SavedPosition)
            }
        }
    }

    fn take_aux(&mut self, name: &[u8], value: &str) -> Option<SavedPosition> {
        match name {
            b"used-mem" => self.memory_when_saved = value.parse().unwrap_or(0),
            b"repl-stream-db" => self.stream_db = value.parse().ok(),
            b"repl-id" => self.stream_id = Some(value.into()),
            b"repl-offset" if !self.is_aof => {
                let offset =
                    value.parse().ok().filter(|&offset| offset < REPLICATION_OFFSET_LIMIT)?;
                return Some(SavedPosition {
                    id: self.stream_id.take()?,
                    offset,
                    db: self.stream_db?,
                });
            }
            _ => {}
        }
        None
    }

    fn open(&self) -> Result<Reading, String> {
        let file = File::open(&self.files[0].0).map_err(|error| error.to_string())?;
        let mut input = BufReader::with_capacity(BUFFER_LEN, file);
        if self.is_aof && !rdb::has_magic(input.fill_buf().map_err(|error| error.to_string())?) {
            return Ok(Reading::Commands(CommandReader::new(input, 0).into()));
        }
        let reader = rdb::Reader::new(input, self.settings)
            .map_err(|error| describe_snapshot_error(error, &self.files[0].0))?;
        if let Some(warning) = reader.warning() {
            warn!("{}: {warning}", self.files[0].0.display());
        }
        Ok(Reading::Snapshot(Box::new(reader)))
    }

    /// Handles the end of the RDB data. In an AOF file, commands may follow the RDB preamble, so
    /// reading continues in the same file.
    fn end_snapshot(&mut self) -> Result<(), String> {
        if !self.is_aof {
            self.end_file();
        } else if let Some((Reading::Snapshot(reader), started)) = self.reading.take() {
            let offset = reader.offset();
            let mut input = reader.into_inner();
            input.seek(SeekFrom::Start(offset)).map_err(|error| error.to_string())?;
            self.reading =
                Some((Reading::Commands(CommandReader::new(input, offset).into()), started));
        }
        Ok(())
    }

    fn end_file(&mut self) {
        if let (Some((path, len)), Some((_, started))) =
            (self.files.pop_front(), self.reading.take())
        {
            self.finished_bytes += len;
            let source = if self.is_aof { "append only file" } else { "disk" };
            info!(
                "DB loaded from {source}: {:.3} seconds, from {}",
                started.elapsed().as_secs_f64(),
                path.display()
            );
        }
    }
}

/// Reads up to `limit` records. Also returns whether the end of the RDB data was reached.
fn read_run(
    reader: &mut rdb::Reader<impl BufRead>,
    limit: usize,
) -> Result<(Vec<rdb::Record>, bool), rdb::Error> {
    let (mut run, start) = (Vec::with_capacity(limit), reader.offset());
    while run.len() < limit && reader.offset() - start < MAX_RUN_LEN {
        match reader.next_record()? {
            Some(record) => run.push(record),
            None => return Ok((run, true)),
        }
    }
    Ok((run, false))
}

fn key_of(record: &rdb::Record) -> Option<&[u8]> {
    if let rdb::Record::Key { entry, .. } = record { Some(entry.key()) } else { None }
}

/// Fails if a snapshot's database `db` is past the `databases` directive.
pub fn check_database_number(db: usize, config: &Config) -> Result<(), String> {
    if db >= config.databases {
        return Err(format!(
            "it has keys in database {db}, but 'databases' is {}",
            config.databases
        ));
    }
    Ok(())
}

/// Selects database `db` and adds a key from a snapshot to it. Fails if the database number is out
/// of range or the key already exists.
pub fn load_key(
    keyspace: &mut Keyspace,
    db: usize,
    entry: Entry,
    usage: Option<Usage>,
    config: &Config,
) -> Result<(), String> {
    check_database_number(db, config)?;
    keyspace.select(db);
    keyspace
        .load(entry, usage)
        .map_err(|entry| format!("it has the key '{}' twice", entry.key().escape_ascii()))
}
