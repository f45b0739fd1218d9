//! Keeping the data on disk, in Redis's formats.
//!
//! | Module | Job |
//! |---|---|
//! | `rdb` | The snapshot format, which `DUMP` uses too |
//! | `snapshots` | When snapshots are taken, and how that went |
//! | `aof` | The append-only file: its manifest, appending, rewriting, reading |
//! | `dataset` | Writing all data to a file, in either format |
//! | `child` | The forked process that does so in the background |
//! | `loader` | Reading the files back, a little at a time |
//! | `receiver` | Loading a primary's snapshot beside the data, on a thread |
//! | `disk` | Replacing files safely, and the thread for slow calls |

pub mod aof;
mod child;
mod dataset;
mod disk;
mod loader;
pub mod rdb;
mod receiver;
mod snapshots;

use std::io;
use std::time::{Duration, Instant};

use aof::Aof;
pub use child::{Child, Purpose};
pub use dataset::{Contents, Dataset, Origin};
pub use loader::{Loaded, Loader, load_key};
use log::warn;
pub use receiver::{Received, SnapshotReceiver};
use snapshots::Snapshots;
pub use snapshots::path as snapshot_path;

use crate::config::Config;
use crate::keyspace::PropagationBuffer;

/// How background work of one kind has gone.
#[derive(Default)]
pub struct Runs {
    pub started: u64,
    /// It should start as soon as it can.
    pub is_scheduled: bool,
    pub consecutive_failures: u32,
    pub last_attempt: Option<Instant>,
    pub last_duration: Option<Duration>,
    pub last_copied_bytes: u64,
}

impl Runs {
    fn note_result<T>(&mut self, result: &io::Result<T>) {
        self.consecutive_failures = if result.is_ok() { 0 } else { self.consecutive_failures + 1 };
    }

    fn has_waited(&self, delay: Duration) -> bool {
        self.last_attempt.is_none_or(|attempt| attempt.elapsed() >= delay)
    }
}

#[derive(Default)]
pub struct LoadStats {
    pub keys_loaded: u64,
    pub keys_expired: u64,
    pub failed_commands: u64,
}

#[derive(Default)]
pub struct Persistence {
    pub snapshots: Snapshots,
    transfers: Runs,
    pub aof: Aof,
    /// There is one at most.
    pub child: Option<Child>,
    /// The last child that succeeded.
    last_success: Option<u32>,
    pub forks: u64,
    pub last_fork_time: Duration,
    /// For the latency monitor to take.
    pub unreported_fork_time: Option<Duration>,
    pub last_load: LoadStats,
}

impl Persistence {
    pub fn is_running(&self, purpose: Purpose) -> bool {
        self.child.as_ref().is_some_and(|child| child.purpose == purpose)
    }

    /// Whether a child is writing a snapshot, to the disk or to replicas.
    pub fn is_saving(&self) -> bool {
        self.child.as_ref().is_some_and(|child| child.purpose != Purpose::Rewrite)
    }

    /// Whether the child with this id has succeeded. `None` while it runs.
    pub fn outcome_of(&self, id: u32) -> Option<bool> {
        self.child
            .as_ref()
            .is_none_or(|child| child.id() != id)
            .then_some(self.last_success == Some(id))
    }

    pub fn reset_stats(&mut self) {
        (self.forks, self.last_fork_time) = (0, Duration::ZERO);
        (self.snapshots.runs.started, self.aof.rewrites.started) = (0, 0);
    }

    /// The error that writes get while the data cannot be kept.
    #[inline]
    pub fn write_refusal(&self, config: &Config) -> Option<String> {
        if self.snapshots.runs.consecutive_failures > 0
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty()
        {
            return Some(snapshots::WRITE_REFUSAL.into());
        }
        self.aof.fault().map(|error| format!("MISCONF Errors writing to the AOF file: {error}"))
    }

    pub fn collect_child(&mut self, data: Dataset) {
        if let Some(result) = self.child.as_mut().and_then(Child::poll) {
            let child = self.child.take().expect("it was just polled");
            self.last_success = result.is_ok().then_some(child.id());
            let runs = self.runs(child.purpose);
            (runs.last_duration, runs.last_copied_bytes) =
                (Some(child.started.elapsed()), child.copied_bytes());
            match child.purpose {
                Purpose::Snapshot => self.snapshots.background_save_ended(&child, result),
                Purpose::Transfer => match result {
                    Ok(()) => log::info!("Background RDB transfer terminated with success"),
                    Err(error) => warn!("Background transfer error: {error}"),
                },
                Purpose::Rewrite => {
                    self.aof.rewrite_ended(&child, result, data.keyspace, data.config)
                }
            }
        }
        self.aof.delete_history_files(data.config);
    }

    pub fn start_due_child(&mut self, data: Dataset) {
        if self.child.is_some() {
            return;
        }
        // Each logs its own failure, and is tried again later.
        if self.aof.is_rewrite_due(data.config) {
            let _ = self.start_rewrite(data);
        } else if self.snapshots.is_due(data.keyspace.changes(), data.config) {
            let _ = self.start_background_save(data);
        }
    }

    fn runs(&mut self, purpose: Purpose) -> &mut Runs {
        match purpose {
            Purpose::Snapshot => &mut self.snapshots.runs,
            Purpose::Transfer => &mut self.transfers,
            Purpose::Rewrite => &mut self.aof.rewrites,
        }
    }

    /// Keeps the accounts of an attempt to start a child.
    fn adopt(&mut self, purpose: Purpose, child: io::Result<Child>) -> io::Result<()> {
        let runs = self.runs(purpose);
        (runs.is_scheduled, runs.last_attempt) = (false, Some(Instant::now()));
        let child = child.inspect_err(|error| {
            runs.consecutive_failures += 1;
            warn!("Can't start {}: {error}", purpose.description());
        })?;
        runs.started += 1;
        log::info!("{} started by pid {}", purpose.description(), child.id());
        (self.forks, self.last_fork_time) = (self.forks + 1, child.started.elapsed());
        self.unreported_fork_time = Some(self.last_fork_time);
        self.child = Some(child);
        Ok(())
    }

    /// Ends the child, if it has that purpose. That does not count as a failure.
    pub fn cancel(&mut self, purpose: Purpose) {
        if let Some(child) = self.child.take_if(|child| child.purpose == purpose) {
            let name = if purpose == Purpose::Rewrite { "AOF rewrite" } else { "RDB" };
            warn!("Killing running {name} child: {}", child.id());
        }
    }

    /// Writes what the turn has done to the append-only file. It fails only under `appendfsync
    /// always`, when the turn's replies must not be sent. `offset` is the replication offset.
    #[inline]
    pub fn before_sleep(
        &mut self,
        buffer: &mut PropagationBuffer,
        offset: u64,
        config: &Config,
        now: Instant,
    ) -> io::Result<()> {
        let may_sync = !(config.no_appendfsync_on_rewrite && self.child.is_some());
        self.aof.append(buffer, config, may_sync, now)?;
        self.aof.note_offset(buffer.completed().is_empty().then_some(offset));
        Ok(())
    }
}
