//! Persistence: RDB snapshots and the append-only file (AOF), both in Redis's formats.
//!
//! | Module | Job |
//! |---|---|
//! | `rdb` | The RDB format, which `DUMP` and `RESTORE` also use |
//! | `snapshots` | When to save an RDB file, and the result of the last save |
//! | `aof` | The AOF: its manifest, appending, rewriting and reading |
//! | `dataset` | Writing the whole dataset, in RDB format or as commands |
//! | `child` | The forked process that writes the dataset in the background |
//! | `loader` | Loading an RDB file or the AOF in small steps |
//! | `damage` | What a load does about a damaged file |
//! | `receiver` | Loading a primary's snapshot into a separate keyspace, on a thread |
//! | `disk` | Crash-safe file replacement, and the thread for slow `fsync` and `close` calls |

pub mod aof;
mod child;
mod damage;
mod dataset;
pub mod disk;
mod loader;
pub mod rdb;
mod receiver;
mod snapshots;

use std::io;
use std::time::{Duration, Instant};

use aof::Aof;
pub use child::{Child, Purpose};
pub use dataset::{Contents, Dataset, NOTE_FIELD, Notes, SavedPosition};
pub use loader::{Loaded, Loader, check_database_number, load_key};
use log::warn;
pub use receiver::{Received, SnapshotReceiver};
use snapshots::Snapshots;
pub use snapshots::path as snapshot_path;

use crate::config::Config;
use crate::keyspace::PropagationBuffer;

/// Statistics and scheduling state for one kind of background child: RDB saves, RDB transfers or
/// AOF rewrites.
#[derive(Default)]
pub struct ChildStats {
    /// How many children of this kind have been started.
    pub started: u64,
    /// Whether a child of this kind has been requested and should start as soon as possible.
    pub is_scheduled: bool,
    pub consecutive_failures: u32,
    pub last_attempt: Option<Instant>,
    pub last_duration: Option<Duration>,
    /// The copy-on-write memory of the last child that finished.
    pub last_copied_bytes: u64,
}

impl ChildStats {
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
    transfers: ChildStats,
    pub aof: Aof,
    /// The running background child. At most one child runs at a time.
    pub child: Option<Child>,
    /// The process id of the most recently finished child, or `None` if that child failed.
    last_success: Option<u32>,
    pub forks: u64,
    pub last_fork_time: Duration,
    /// The duration of the last fork, until the latency monitor takes it.
    pub unreported_fork_time: Option<Duration>,
    pub last_load: LoadStats,
}

impl Persistence {
    pub fn is_running(&self, purpose: Purpose) -> bool {
        self.child.as_ref().is_some_and(|child| child.purpose == purpose)
    }

    /// Whether a child is writing a snapshot, either to an RDB file or to replicas.
    pub fn is_saving(&self) -> bool {
        self.child.as_ref().is_some_and(|child| child.purpose != Purpose::Rewrite)
    }

    /// Whether the child with process id `id` succeeded, or `None` while it is still running. Only
    /// the most recently finished child can be reported as successful.
    pub fn outcome_of(&self, id: u32) -> Option<bool> {
        self.child
            .as_ref()
            .is_none_or(|child| child.id() != id)
            .then_some(self.last_success == Some(id))
    }

    /// A replica has replaced its data with its primary's snapshot, after turning the AOF off. If
    /// that snapshot is now the RDB file, `saved_changes` is the keyspace's count of changes.
    pub fn handle_full_sync(
        &mut self,
        keys_loaded: u64,
        saved_changes: Option<u64>,
        config: &Config,
    ) {
        self.last_load = LoadStats { keys_loaded, ..Default::default() };
        if let Some(changes) = saved_changes {
            self.snapshots.saved_changes = changes;
        }
        if config.appendonly {
            // The cron starts the AOF rewrite, and tries again if the rewrite fails.
            self.aof.state = aof::State::Starting;
        }
    }

    pub fn reset_stats(&mut self) {
        (self.forks, self.last_fork_time) = (0, Duration::ZERO);
        (self.snapshots.runs.started, self.aof.rewrites.started) = (0, 0);
    }

    /// The `MISCONF` error for write commands, if they must be refused because the last background
    /// save failed or because the AOF cannot be written or synced.
    #[inline]
    pub fn write_error(&self, config: &Config) -> Option<String> {
        if self.snapshots.runs.consecutive_failures > 0
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty()
        {
            return Some(snapshots::WRITE_ERROR.into());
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
        // Errors can be ignored here: both calls log their failure, and a later call retries.
        if self.aof.is_rewrite_due(data.config) {
            let _ = self.start_rewrite(data);
        } else if self.snapshots.is_due(data.keyspace.changes(), data.config) {
            let _ = self.start_background_save(data);
        }
    }

    fn runs(&mut self, purpose: Purpose) -> &mut ChildStats {
        match purpose {
            Purpose::Snapshot => &mut self.snapshots.runs,
            Purpose::Transfer => &mut self.transfers,
            Purpose::Rewrite => &mut self.aof.rewrites,
        }
    }

    /// Records an attempt to fork a child: updates the statistics, logs the result, and on success
    /// stores the child in `self.child`.
    fn record_fork(&mut self, purpose: Purpose, child: io::Result<Child>) -> io::Result<()> {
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

    /// Kills the running child if it has the given `purpose`. This does not count as a failure.
    pub fn cancel(&mut self, purpose: Purpose) {
        if let Some(child) = self.child.take_if(|child| child.purpose == purpose) {
            self.aof.repair = None;
            let name = if purpose == Purpose::Rewrite { "AOF rewrite" } else { "RDB" };
            warn!("Killing running {name} child: {}", child.id());
        }
    }

    /// Writes the commands propagated in this event loop iteration to the AOF. `offset` is the
    /// current replication offset.
    ///
    /// Returns an error only under `appendfsync always`. The caller must then not send this
    /// iteration's replies, because they would acknowledge writes that are not on disk.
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
        self.restart_overtaken_repair();
        self.aof.note_offset(buffer.completed().is_empty().then_some(offset));
        Ok(())
    }
}
