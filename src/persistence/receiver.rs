//! Loads a primary's snapshot while it arrives, on a thread of its own and into a keyspace of its
//! own. The server's data is not touched until all of it has proved sound.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::dataset::pause;
use super::disk::{self, Sequential};
use super::{rdb, snapshots};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::net::Waker;

/// Without a file, no more than this waits in memory for the thread.
const MAX_QUEUED_LEN: u64 = 4 << 20;

/// All that the snapshot held.
pub struct Received {
    pub keyspace: Keyspace,
    pub libraries: Vec<Vec<u8>>,
    /// The database that the stream which follows has selected.
    pub stream_db: usize,
}

enum Piece {
    Bytes(Vec<u8>),
    /// This many more bytes are in the file.
    Written(usize),
}

#[derive(Default)]
struct Progress {
    taken_len: AtomicU64,
    is_cancelled: AtomicBool,
    parsed: OnceLock<Instant>,
}

/// Dropping it stops the thread, and removes a file that has not been kept.
pub struct SnapshotReceiver {
    pub started: SystemTime,
    /// When the load began, or with a file when the transfer ended.
    sole_task_since: Option<Instant>,
    pieces: Option<Sender<Piece>>,
    outcome: Receiver<Result<Received, String>>,
    progress: Arc<Progress>,
    given_len: u64,
    file: Option<(Sequential, PathBuf)>,
}

impl SnapshotReceiver {
    /// With `uses_disk` the bytes go through a file, so a slow load does not hold the primary up.
    pub fn start(config: &Config, uses_disk: bool, waker: Waker) -> io::Result<Self> {
        let ((pieces, queue), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let (started, progress) = (SystemTime::now(), Arc::<Progress>::default());
        let mut receiver = Self {
            started,
            sole_task_since: (!uses_disk).then(Instant::now),
            pieces: Some(pieces),
            outcome,
            progress,
            given_len: 0,
            file: None,
        };
        let mut file = None;
        if uses_disk {
            let path = config.dir.join(format!("temp-sync-{}.rdb", std::process::id()));
            let writer = Sequential::create(&path).map_err(disk::about(&path))?;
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
                file.write_all(&bytes).map_err(disk::about(path))?;
                Piece::Written(bytes.len())
            }
            None => Piece::Bytes(bytes),
        };
        // If the thread has ended, its outcome says why.
        let _ = self.pieces.as_ref().map(|pieces| pieces.send(piece));
        Ok(())
    }

    /// There is no more to give.
    pub fn end(&mut self) {
        self.pieces = None;
        self.sole_task_since.get_or_insert_with(Instant::now);
    }

    /// How long reading the keys has taken, not counting the time of a transfer to the disk.
    pub fn load_time(&self, now: Instant) -> Duration {
        let until = self.progress.parsed.get().copied().unwrap_or(now);
        self.sole_task_since.map_or(Duration::ZERO, |since| until - since)
    }

    pub fn loaded_len(&self) -> u64 {
        self.progress.taken_len.load(Relaxed)
    }

    /// The thread wakes the loop as it takes what it was given.
    pub fn is_full(&self) -> bool {
        self.file.is_none() && self.given_len - self.loaded_len() > MAX_QUEUED_LEN
    }

    /// It can be `Ok` only after [`end`](Self::end).
    pub fn outcome(&mut self) -> Option<Result<Received, String>> {
        match self.outcome.try_recv() {
            Ok(outcome) => Some(outcome),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => Some(Err("the loading thread has died".into())),
        }
    }

    /// Makes the file, which the thread has synced, the server's snapshot.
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
    let mut received =
        Received { keyspace: Keyspace::new(config), libraries: Vec::new(), stream_db: 0 };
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
                pause(config.key_load_delay);
            }
            rdb::Record::Library(source) => received.libraries.push(source),
            rdb::Record::Aux { name, value } if name == b"repl-stream-db" => {
                received.stream_db = String::from_utf8_lossy(&value).parse().unwrap_or(0);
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

/// The pieces as one input, which waits for the next.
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
