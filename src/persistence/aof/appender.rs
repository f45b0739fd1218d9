//! The increment that writes are appended to.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use log::{info, warn};

use super::timestamp;
use crate::keyspace::PropagationBuffer;
use crate::persistence::disk::{DiskThread, about};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Appender {
    file: Arc<File>,
    /// Its length, which is always at the end of a unit.
    pub len: u64,
    synced_len: u64,
    last_sync: Instant,
    last_timestamp_s: i64,
    /// The last write failed, and when. What it was to write is still in the effects.
    write_fault: Option<(io::Error, Instant)>,
    sync_fault: Option<io::Error>,
}

impl Appender {
    /// Goes on at the end of a file, which is created if need be.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().append(true).create(true).open(path).map_err(about(path))?;
        let len = file.metadata()?.len();
        Ok(Self {
            file: file.into(),
            len,
            synced_len: len,
            last_sync: Instant::now(),
            last_timestamp_s: 0,
            write_fault: None,
            sync_fault: None,
        })
    }

    pub fn create(path: &Path) -> io::Result<Self> {
        File::create(path).map_err(about(path))?;
        Self::open(path)
    }

    #[inline]
    pub fn fault(&self) -> Option<&io::Error> {
        self.write_fault.as_ref().map(|fault| &fault.0).or(self.sync_fault.as_ref())
    }

    pub fn may_retry(&self, now: Instant) -> bool {
        self.write_fault.as_ref().is_none_or(|fault| now - fault.1 >= RETRY_INTERVAL)
    }

    /// Writes all the units that have ended, or none of them.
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
                // If this fails too, the next write tries it again first.
                let _ = self.file.set_len(self.len);
                let copy = io::Error::new(error.kind(), error.to_string());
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

    pub fn sync_now(&mut self) -> io::Result<()> {
        if self.synced_len < self.len || self.sync_fault.is_some() {
            self.file.sync_data()?;
            (self.synced_len, self.sync_fault) = (self.len, None);
        }
        Ok(())
    }

    /// Has the disk thread sync the file, if a second has passed and it is not at that already.
    pub fn sync_every_second(&mut self, disk: &mut DiskThread, now: Instant) {
        let is_needed = self.synced_len < self.len || self.sync_fault.is_some();
        if is_needed && disk.pending_syncs() == 0 && now - self.last_sync >= SYNC_INTERVAL {
            self.sync_in_background(disk);
        }
    }

    pub fn sync_in_background(&mut self, disk: &mut DiskThread) {
        (self.synced_len, self.last_sync) = (self.len, Instant::now());
        if let Some(result) = disk.sync(Arc::clone(&self.file)) {
            self.note_sync(result);
        }
    }

    pub fn note_sync(&mut self, result: io::Result<()>) {
        if let (Err(error), None) = (&result, &self.sync_fault) {
            warn!("Fail to fsync the AOF file: {error}");
        }
        self.sync_fault = result.err();
    }

    /// Whether all that has been written is on the disk, or will be once the pending syncs end.
    pub fn is_all_handed_to_sync(&self) -> bool {
        self.synced_len == self.len
    }

    pub fn has_sync_fault(&self) -> bool {
        self.sync_fault.is_some()
    }
}
