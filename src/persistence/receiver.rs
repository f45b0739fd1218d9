//! Loads a primary's snapshot as it arrives during a full sync, on a separate thread and into a
//! separate keyspace. The replica's current data is untouched until the whole snapshot has loaded
//! without error.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::dataset::{NOTE_FIELD, sleep_us};
use super::disk::{self, Sequential};
use super::{rdb, snapshots};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::net::Waker;

/// In a diskless load, reading from the primary pauses while more than this many bytes are queued
/// for the loading thread.
const MAX_QUEUED_LEN: u64 = 4 << 20;

/// The contents of a snapshot that has loaded successfully.
pub struct Received {
    pub keyspace: Keyspace,
    pub libraries: Vec<Vec<u8>>,
    pub notes: Vec<Vec<u8>>,
    /// The database that is selected at the start of the replication stream after the snapshot.
    pub stream_db: usize,
}

/// A message that passes the next part of the snapshot to the loading thread.
enum Piece {
    Bytes(Vec<u8>),
    /// This many more bytes have been written to the temporary file, for the loading thread to
    /// read.
    Written(usize),
}

#[derive(Default)]
struct Progress {
    taken_len: AtomicU64,
    is_cancelled: AtomicBool,
    /// When the loading thread finished parsing the snapshot.
    parsed: OnceLock<Instant>,
}

/// The event loop's handle to the loading thread. Dropping the handle stops the thread and removes
/// the temporary file, unless [`keep_file`](Self::keep_file) has been called.
pub struct SnapshotReceiver {
    pub started: SystemTime,
    /// The instant from which [`load_time`](Self::load_time) counts: the start of a diskless load,
    /// or the end of the transfer when the snapshot goes through a file.
    load_timed_from: Option<Instant>,
    pieces: Option<Sender<Piece>>,
    outcome: Receiver<Result<Received, String>>,
    progress: Arc<Progress>,
    given_len: u64,
    file: Option<(Sequential, PathBuf)>,
}

impl SnapshotReceiver {
    /// Starts the loading thread. With `uses_disk`, the snapshot goes through a temporary file, so
    /// that a slow load does not slow down the transfer from the primary.
    pub fn start(config: &Config, uses_disk: bool, waker: Waker) -> io::Result<Self> {
        let ((pieces, queue), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let (started, progress) = (SystemTime::now(), Arc::<Progress>::default());
        let mut receiver = Self {
            started,
            load_timed_from: (!uses_disk).then(Instant::now),
            pieces: Some(pieces),
            outcome,
            progress,
            given_len: 0,
            file: None,
        };
        let mut file = None;
        if uses_disk {
            let path = config.dir.join(format!("temp-sync-{}.rdb", std::process::id()));
            let writer = Sequential::create(&path).map_err(disk::with_path(&path))?;
            file = Some(File::open(&receiver.file.insert((writer, path)).1)?);
        }
        let progress = Arc::clone(&receiver.progress);
        let source =
            Source { queue, file, buffer: Vec::new(), position: 0, progress, waker: waker.clone() };
        let config = config.clone();
        thread::Builder::new().name("sync-load".into()).spawn(move || {
            let _ = report.send(load(source, &config));
            waker.wake();
        })?;
        Ok(receiver)
    }

    pub fn uses_disk(&self) -> bool {
        self.file.is_some()
    }

    pub fn give(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        self.given_len += bytes.len() as u64;
        let piece = match &mut self.file {
            Some((file, path)) => {
                file.write_all(&bytes).map_err(disk::with_path(path))?;
                Piece::Written(bytes.len())
            }
            None => Piece::Bytes(bytes),
        };
        if let Some(pieces) = &self.pieces {
            // Sending fails only if the loading thread has ended, and `outcome` then reports why.
            let _ = pieces.send(piece);
        }
        Ok(())
    }

    /// Tells the loading thread that the whole snapshot has been received.
    pub fn end(&mut self) {
        self.pieces = None;
        self.load_timed_from.get_or_insert_with(Instant::now);
    }

    /// How long loading the keys has taken, excluding any time spent receiving the snapshot to
    /// disk.
    pub fn load_time(&self, now: Instant) -> Duration {
        let until = self.progress.parsed.get().copied().unwrap_or(now);
        self.load_timed_from.map_or(Duration::ZERO, |since| until - since)
    }

    pub fn loaded_len(&self) -> u64 {
        self.progress.taken_len.load(Relaxed)
    }

    /// Whether a diskless load has so many bytes queued that the caller should stop reading from
    /// the primary. The loading thread wakes the event loop each time it takes from the queue.
    pub fn is_full(&self) -> bool {
        self.file.is_none() && self.given_len - self.loaded_len() > MAX_QUEUED_LEN
    }

    /// The result of the load, or `None` while the thread is still running. The result can be `Ok`
    /// only after [`end`](Self::end) has been called.
    pub fn outcome(&mut self) -> Option<Result<Received, String>> {
        match self.outcome.try_recv() {
            Ok(outcome) => Some(outcome),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => Some(Err("the loading thread has died".into())),
        }
    }

    /// Renames the temporary file, which the loading thread has synced, to the server's RDB file.
    /// Does nothing after a diskless load.
    pub fn keep_file(&mut self, config: &Config) -> io::Result<()> {
        self.file.take().map_or(Ok(()), |(_, path)| disk::install(&path, &snapshots::path(config)))
    }
}

impl Drop for SnapshotReceiver {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
        if let Some((_, path)) = &self.file {
            let _ = fs::remove_file(path);
        }
    }
}

fn load(mut source: Source, config: &Config) -> Result<Received, String> {
    let progress = Arc::clone(&source.progress);
    let mut received = Received {
        keyspace: Keyspace::new(config),
        libraries: Vec::new(),
        notes: Vec::new(),
        stream_db: 0,
    };
    let keyspace = &mut received.keyspace;
    keyspace.set_time(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64);
    let mut reader = rdb::Reader::new(&mut source, rdb::Settings::new(config))
        .map_err(|error| error.to_string())?;
    while let Some(record) = reader.next_record().map_err(|error| error.to_string())? {
        if progress.is_cancelled.load(Relaxed) {
            return Err("cancelled".into());
        }
        match record {
            rdb::Record::Key { db, entry, usage } => {
                super::loader::load_key(keyspace, db, entry, usage, config)?;
                sleep_us(config.key_load_delay);
            }
            rdb::Record::Library(source) => received.libraries.push(source),
            rdb::Record::Aux { name, value } if name == b"repl-stream-db" => {
                received.stream_db = String::from_utf8_lossy(&value).parse().unwrap_or(0);
            }
            rdb::Record::Aux { name, value } if name == NOTE_FIELD.as_bytes() => {
                received.notes.push(value)
            }
            rdb::Record::Aux { .. } => {}
        }
    }
    if received.stream_db >= config.databases {
        return Err(format!("the primary is writing to database {}", received.stream_db));
    }
    if !reader.into_inner().fill_buf().map_err(|error| error.to_string())?.is_empty() {
        return Err("bytes follow the end of the snapshot".into());
    }
    progress.parsed.get_or_init(Instant::now);
    source.file.map_or(Ok(()), |file| file.sync_all()).map_err(|error| error.to_string())?;
    Ok(received)
}

/// Presents the queued [`Piece`]s as one continuous reader, which blocks until more data arrives.
struct Source {
    queue: Receiver<Piece>,
    file: Option<File>,
    buffer: Vec<u8>,
    position: usize,
    progress: Arc<Progress>,
    waker: Waker,
}

impl Source {
    #[cold]
    fn take_next_piece(&mut self) -> io::Result<()> {
        match (self.queue.recv(), &mut self.file) {
            (Ok(Piece::Bytes(bytes)), _) => self.buffer = bytes,
            (Ok(Piece::Written(len)), Some(file)) => {
                self.buffer.resize(len, 0);
                file.read_exact(&mut self.buffer)?;
            }
            _ => self.buffer.clear(),
        }
        self.position = 0;
        self.progress.taken_len.fetch_add(self.buffer.len() as u64, Relaxed);
        if self.file.is_none() {
            self.waker.wake();
        }
        Ok(())
    }
}

impl BufRead for Source {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.buffer.len() {
            self.take_next_piece()?;
        }
        Ok(&self.buffer[self.position..])
    }

    fn consume(&mut self, len: usize) {
        self.position += len;
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&len| self.consume(len))
    }
}
