//! Appends propagated commands to the AOF's current incremental file, and syncs that file.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use log::{info, warn};

use super::timestamp;
use crate::keyspace::PropagationBuffer;
use crate::os::process::try_lock;
use crate::persistence::disk::{DiskThread, with_path};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Appender {
    file: Arc<File>,
    /// The file's length in bytes after the last successful write. This offset is always at the end
    /// of an execution unit, so a failed write can be truncated back to it.
    pub len: u64,
    /// The file's length at the last `fsync`, which may still be running on the disk thread.
    submitted_len: u64,
    last_sync: Instant,
    last_timestamp_s: i64,
    /// The error and time of the last write, if that write failed. The unwritten commands stay in
    /// the propagation buffer for a retry.
    write_fault: Option<(io::Error, Instant)>,
    /// The error of the first `fsync` that failed. It is never cleared: Linux drops the pages that
    /// it could not write, so a later `fsync` succeeds without them. Only a rewrite recovers.
    sync_fault: Option<io::Error>,
}

impl Appender {
    /// Opens a file for appending, and creates the file if it is missing.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().append(true).create(true).open(path).map_err(with_path(path))?;
        // The lock only tells `--check-aof` that the file is in use, so the server can do without it.
        let _ = try_lock(&file);
        let len = file.metadata()?.len();
        Ok(Self {
            file: file.into(),
            len,
            submitted_len: len,
            last_sync: Instant::now(),
            last_timestamp_s: 0,
            write_fault: None,
            sync_fault: None,
        })
    }

    pub fn create(path: &Path) -> io::Result<Self> {
        File::create(path).map_err(with_path(path))?;
        Self::open(path)
    }

    /// The error of the last write if that write failed, or else of any `fsync` that failed.
    #[inline]
    pub fn fault(&self) -> Option<&io::Error> {
        self.write_fault.as_ref().map(|fault| &fault.0).or(self.sync_fault.as_ref())
    }

    pub fn may_retry(&self, now: Instant) -> bool {
        self.write_fault.as_ref().is_none_or(|fault| now - fault.1 >= RETRY_INTERVAL)
    }

    /// Moves all completed execution units from `buffer` to the file. On failure, the file is
    /// truncated to its previous length and the commands stay in `buffer`.
    pub fn write(
        &mut self,
        buffer: &mut PropagationBuffer,
        with_timestamp: bool,
    ) -> io::Result<()> {
        if buffer.completed().is_empty() {
            return Ok(());
        }
        match self.write_units(buffer.completed(), with_timestamp) {
            Ok(()) => {
                buffer.drop_completed();
                if self.write_fault.take().is_some() {
                    info!("AOF write error looks solved, Redis can write again.");
                }
                Ok(())
            }
            Err(error) => {
                if self.write_fault.is_none() {
                    warn!("Error writing to the AOF file: {error}");
                }
                // Remove any partial write. If truncating fails too, the next write retries the
                // truncation first.
                let _ = self.file.set_len(self.len);
                let copy = copy_of(&error);
                self.write_fault = Some((error, Instant::now()));
                Err(copy)
            }
        }
    }

    fn write_units(&mut self, units: &[u8], with_timestamp: bool) -> io::Result<()> {
        if self.write_fault.is_some() {
            self.file.set_len(self.len)?;
        }
        let now_s = with_timestamp
            .then(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64);
        let note =
            now_s.filter(|&now_s| now_s > self.last_timestamp_s).map(timestamp).unwrap_or_default();
        for bytes in [note.as_bytes(), units] {
            self.file.write_all(bytes)?;
        }
        self.len += (note.len() + units.len()) as u64;
        self.last_timestamp_s = now_s.unwrap_or(0);
        Ok(())
    }

    /// Returns once everything written to the AOF is on disk, including the earlier incremental
    /// files that `disk` is still syncing.
    pub fn sync_now(&mut self, disk: &mut DiskThread) -> io::Result<()> {
        while let Some(result) = disk.wait_for_sync() {
            self.note_sync(result);
        }
        if self.needs_sync() {
            self.submitted_len = self.len;
            self.note_sync(self.file.sync_data());
        }
        self.sync_fault.as_ref().map_or(Ok(()), |error| Err(copy_of(error)))
    }

    /// Starts a background `fsync` if one is needed, none is pending, and the previous one started
    /// at least a second ago.
    pub fn sync_every_second(&mut self, disk: &mut DiskThread, now: Instant) {
        if self.needs_sync()
            && disk.pending_syncs() == 0
            && now - self.last_sync >= SYNC_INTERVAL
            && let Some(result) = self.sync_in_background(disk)
        {
            self.note_sync(result);
        }
    }

    /// Queues an `fsync` if one is needed. Returns its result if it had to run at once.
    pub fn sync_in_background(&mut self, disk: &mut DiskThread) -> Option<io::Result<()>> {
        if !self.needs_sync() {
            return None;
        }
        (self.submitted_len, self.last_sync) = (self.len, Instant::now());
        disk.sync(Arc::clone(&self.file))
    }

    fn needs_sync(&self) -> bool {
        self.submitted_len < self.len && self.sync_fault.is_none()
    }

    pub fn note_sync(&mut self, result: io::Result<()>) {
        if let (Err(error), None) = (result, &self.sync_fault) {
            warn!("Fail to fsync the AOF file: {error}. Writes are refused until it is rewritten.");
            self.sync_fault = Some(error);
        }
    }

    /// Whether every byte written so far is covered by a finished or pending `fsync`.
    pub fn is_all_handed_to_sync(&self) -> bool {
        self.submitted_len == self.len
    }

    pub fn has_sync_fault(&self) -> bool {
        self.sync_fault.is_some()
    }
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
