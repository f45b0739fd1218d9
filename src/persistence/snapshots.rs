//! Takes RDB snapshots, on request and when a `save` point is reached.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use log::{info, warn};

use super::dataset::{Contents, Dataset, Format};
use super::{Child, ChildStats, Persistence, Purpose, disk};
use crate::config::Config;

const RETRY_DELAY: Duration = Duration::from_secs(5);

pub const WRITE_ERROR: &str = "MISCONF Redis is configured to save RDB snapshots, but it's \
    currently unable to persist to disk. Commands that may modify the data set are disabled, \
    because this instance is configured to report errors during writes if RDB snapshotting fails \
    (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
    error.";

pub struct Snapshots {
    pub runs: ChildStats,
    /// The time of the last successful save, or the server's start time if there has been none.
    pub last_saved: SystemTime,
    last_saved_instant: Instant,
    /// The value of [`Keyspace::changes`](crate::keyspace::Keyspace::changes) that the data on disk
    /// corresponds to.
    pub saved_changes: u64,
}

impl Default for Snapshots {
    fn default() -> Self {
        Self {
            runs: ChildStats::default(),
            last_saved: SystemTime::now(),
            last_saved_instant: Instant::now(),
            saved_changes: 0,
        }
    }
}

pub fn path(config: &Config) -> PathBuf {
    disk::join(&config.dir, &config.dbfilename)
}

impl Snapshots {
    pub(super) fn is_due(&self, changes: u64, config: &Config) -> bool {
        if self.runs.consecutive_failures > 0 && !self.runs.has_waited(RETRY_DELAY) {
            return false;
        }
        let (unsaved, age) = (changes - self.saved_changes, self.last_saved_instant.elapsed());
        let reached = config
            .save
            .iter()
            .find(|point| unsaved >= point.changes && age.as_secs() >= point.seconds);
        if let Some(point) = reached {
            info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
        }
        reached.is_some() || self.runs.is_scheduled
    }

    fn note_saved(&mut self, changes: u64) {
        info!("DB saved on disk");
        self.runs.consecutive_failures = 0;
        (self.last_saved, self.last_saved_instant) = (SystemTime::now(), Instant::now());
        self.saved_changes = changes;
    }

    pub(super) fn background_save_ended(&mut self, child: &Child, result: io::Result<()>) {
        self.runs.note_result(&result);
        match result {
            Ok(()) => {
                self.note_saved(child.changes);
                info!("Background saving terminated with success");
            }
            Err(error) => {
                warn!("Background saving error: {} : {error}", child.temporary_path().display())
            }
        }
    }
}

impl Persistence {
    /// Saves the RDB file in the foreground, after killing any background save. Gives up with an
    /// error as soon as `is_cancelled` returns true.
    pub fn save(&mut self, data: Dataset, is_cancelled: impl Fn() -> bool) -> io::Result<()> {
        self.cancel(Purpose::Snapshot);
        let target = path(data.config);
        let temporary = Purpose::Snapshot.temporary_path(&data.config.dir, std::process::id());
        let after_key =
            || if is_cancelled() { Err(io::Error::other("interrupted")) } else { Ok(()) };
        data.write_file(&temporary, Format::Snapshot, after_key)
            .and_then(|()| disk::install(&temporary, &target))
            .inspect_err(|error| warn!("Error saving the DB to {}: {error}", target.display()))?;
        self.snapshots.note_saved(data.keyspace.changes());
        Ok(())
    }

    /// Forks a child that writes a snapshot to `pipe`, for diskless replication. No other child may
    /// be running. After this returns, only the child has `pipe` open.
    pub fn start_transfer(
        &mut self,
        data: Dataset,
        contents: Contents,
        pipe: UnixStream,
    ) -> io::Result<()> {
        self.record_fork(Purpose::Transfer, Child::spawn_transfer(&data, contents, &pipe))
    }

    /// Forks a child that saves the RDB file. No other child may be running.
    pub fn start_background_save(&mut self, data: Dataset) -> io::Result<()> {
        let child =
            Child::spawn(&data, Format::Snapshot, &data.config.dir, Some(&path(data.config)));
        self.record_fork(Purpose::Snapshot, child)
    }
}
