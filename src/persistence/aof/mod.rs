//! The append-only file (AOF), in Redis 7's multi-part layout: a base file, incremental files, and
//! a manifest that lists them.
//!
//! A rewrite opens a new incremental file and forks a child to write a new base file. Until the new
//! manifest replaces the old one, the files in the old manifest still hold all the data, so a crash
//! during a rewrite loses nothing.

mod annotation;
mod appender;
mod commands;
pub mod cut;
mod directory;
mod manifest;
mod mark;
mod reader;
mod repair;
mod rewrite;

use std::io;
use std::path::PathBuf;
use std::time::Instant;

pub use annotation::encode_note;
use appender::Appender;
pub(super) use commands::{write_command, write_entry};
use directory::Directory;
pub use directory::{existing_files, manifest_path, read_manifest};
use log::{info, warn};
#[cfg(any(test, fuzzing))]
pub use manifest::Manifest;
use manifest::Part;
pub use mark::{Mark, take_mark};
pub use reader::{CommandReader, Ending};
use repair::Repair;

use super::dataset::{Format, sleep_us};
use super::disk::{self, DiskThread};
use super::{ChildStats, Dataset, Persistence, Purpose};
use crate::config::{AppendFsync, Config};
use crate::keyspace::PropagationBuffer;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Off,
    /// The AOF has been enabled, but does not hold the dataset until its first rewrite succeeds.
    Starting,
    On,
}

#[derive(Default)]
pub struct Aof {
    pub state: State,
    pub rewrites: ChildStats,
    directory: Option<Directory>,
    /// The open incremental file. `Some` exactly while commands are being propagated to the AOF.
    appender: Option<Appender>,
    /// The total size in bytes of the base and incremental files, except the file open in
    /// `appender`.
    closed_size: u64,
    /// The AOF's size after the last rewrite, or the base file's size at startup.
    /// `auto-aof-rewrite-percentage` measures growth against this size.
    pub base_size: u64,
    /// A sleep before each AOF write, set by `DEBUG AOF-FLUSH-SLEEP`. Tests use it to simulate a
    /// slow disk.
    pub write_delay_us: i32,
    has_logged_backoff: bool,
    /// Set while the running rewrite is one that began during a write or `fsync` fault.
    pub(super) repair: Option<Repair>,
    /// The replication offset up to which the AOF has been synced to disk.
    synced_offset: Option<u64>,
    /// The replication offset that `synced_offset` will reach once the pending syncs finish.
    syncing_offset: Option<u64>,
    mark: Option<mark::Placed>,
    disk: DiskThread,
}

/// The timestamp annotation line that `redis-check-aof --truncate-to-timestamp` looks for.
pub(super) fn timestamp(unix_time_s: i64) -> String {
    format!("#TS:{unix_time_s}\r\n")
}

fn base_format(config: &Config) -> Format {
    if config.aof_use_rdb_preamble { Format::Preamble } else { Format::Commands }
}

impl Aof {
    pub fn size(&self) -> u64 {
        self.closed_size + self.appender.as_ref().map_or(0, |appender| appender.len)
    }

    pub fn pending_syncs(&self) -> usize {
        self.disk.pending_syncs()
    }

    #[inline]
    pub fn fault(&self) -> Option<&io::Error> {
        self.appender.as_ref()?.fault()
    }

    /// The replication offset up to which the AOF has been synced, as `WAITAOF` needs it. `None`
    /// while the AOF is off, or waits for its first rewrite or for a rewrite after a failed
    /// `fsync`.
    pub fn synced_offset(&self) -> Option<u64> {
        (self.state == State::On && !self.has_sync_fault())
            .then_some(self.synced_offset.unwrap_or(0))
    }

    fn has_sync_fault(&self) -> bool {
        self.appender.as_ref().is_some_and(Appender::has_sync_fault)
    }

    /// Advances `syncing_offset` and `synced_offset`. `written` is the current replication offset,
    /// or `None` if some commands up to that offset have not been written to the AOF yet.
    #[inline]
    pub(super) fn note_offset(&mut self, written: Option<u64>) {
        let Some(appender) = self.appender.as_ref().filter(|appender| appender.fault().is_none())
        else {
            self.syncing_offset = None;
            return;
        };
        if appender.is_all_handed_to_sync() {
            self.syncing_offset = written.or(self.syncing_offset);
        }
        if self.disk.pending_syncs() == 0 {
            self.synced_offset = self.syncing_offset.or(self.synced_offset);
        }
    }

    /// The paths of the AOF files to load, in order. Empty if no AOF has been created yet.
    pub fn files(&mut self, config: &Config) -> io::Result<Vec<PathBuf>> {
        let directory = self.directory(config)?;
        directory.upgrade_single_file(config)?;
        Ok(directory.manifest.parts().map(|part| directory.file(&part.name)).collect())
    }

    /// Whether the AOF directory has been checked for a manifest since the server started.
    pub fn has_opened_directory(&self) -> bool {
        self.directory.is_some()
    }

    /// Returns the AOF directory. Unless the AOF is on, each call reopens the directory and rereads
    /// the manifest, because `dir` may have changed.
    fn directory(&mut self, config: &Config) -> io::Result<&mut Directory> {
        if self.state != State::On {
            self.directory = Some(Directory::open(config)?);
        }
        Ok(self.directory.as_mut().expect("it is open while the file is on"))
    }

    /// Turns the AOF on at startup, without a rewrite. If AOF files exist, replaying them must
    /// yield exactly `data`. A missing directory, manifest or incremental file is created, as is
    /// the base file of a new AOF.
    pub fn resume(&mut self, data: Dataset) -> io::Result<()> {
        let directory = self.directory(data.config)?;
        directory.create()?;
        let mut manifest = directory.manifest.clone();
        if manifest.parts().next().is_none() {
            let format = base_format(data.config);
            let base = directory.file(&manifest.replace_base(
                &directory.file_name_prefix,
                format == Format::Preamble,
                0,
            ));
            data.write_file(&base, format, || Ok(())).map_err(disk::with_path(&base))?;
            info!("Creating AOF base file {} on server start", base.display());
        }
        let appender = match manifest.incremental_files.last() {
            Some(last) => Appender::open(&directory.file(&last.name))?,
            None => Appender::create(
                &directory.file(&manifest.add_incremental_file(&directory.file_name_prefix)),
            )?,
        };
        if manifest != directory.manifest {
            directory.commit(manifest)?;
        }
        self.state = State::On;
        self.switch_to(Some(appender), &mut data.keyspace.propagation.aof);
        self.base_size = self.directory.as_ref().map_or(0, |directory| directory.sizes().0);
        Ok(())
    }

    /// Sends all further propagated commands to `appender`, and syncs the previous incremental file
    /// in the background.
    fn switch_to(&mut self, appender: Option<Appender>, buffer: &mut PropagationBuffer) {
        buffer.restart(appender.is_some());
        if let Some(mut previous) = std::mem::replace(&mut self.appender, appender)
            && let Some(result) = previous.sync_in_background(&mut self.disk)
            && let Some(appender) = &mut self.appender
        {
            appender.note_sync(result);
        }
        self.measure();
    }

    fn measure(&mut self) {
        let listed = self.directory.as_ref().map_or(0, |directory| directory.sizes().1);
        let open = self
            .appender
            .as_ref()
            .filter(|_| self.state == State::On)
            .map_or(0, |appender| appender.len);
        self.closed_size = listed.saturating_sub(open);
    }

    #[inline]
    pub(super) fn append(
        &mut self,
        buffer: &mut PropagationBuffer,
        config: &Config,
        may_sync: bool,
        now: Instant,
    ) -> io::Result<()> {
        let Some(appender) = &mut self.appender else { return Ok(()) };
        while let Some(result) = self.disk.finished_sync() {
            appender.note_sync(result);
        }
        // Record the finished sync before starting the next. Otherwise, on a slow disk, a sync
        // would always be pending and `synced_offset` would never advance.
        if self.disk.pending_syncs() == 0 && !appender.has_sync_fault() {
            self.synced_offset = self.syncing_offset.or(self.synced_offset);
        }
        if !buffer.completed().is_empty() {
            sleep_us(self.write_delay_us);
        }
        if config.appendfsync == AppendFsync::Always {
            return if may_sync { self.flush(buffer, config) } else { self.write(buffer, config) };
        }
        if appender.may_retry(now) {
            // The appender remembers a failure, and write commands are refused until a retry
            // succeeds.
            let _ = self.write(buffer, config);
        }
        if may_sync
            && config.appendfsync == AppendFsync::EverySecond
            && let Some(appender) = &mut self.appender
        {
            appender.sync_every_second(&mut self.disk, now);
        }
        Ok(())
    }

    #[inline]
    fn write(&mut self, buffer: &mut PropagationBuffer, config: &Config) -> io::Result<()> {
        let Some(appender) = &mut self.appender else { return Ok(()) };
        // The file is about to be replaced, so keep the commands for the file that follows it.
        if self.repair.is_some() && appender.has_sync_fault() {
            return Ok(());
        }
        appender.write(buffer, config.aof_timestamp_enabled)?;
        if let Some(repair) = &mut self.repair {
            *repair = Repair::Overtaken;
        }
        Ok(())
    }

    /// Writes all completed execution units to the AOF and syncs it, whatever `appendfsync` says.
    pub fn flush(&mut self, buffer: &mut PropagationBuffer, config: &Config) -> io::Result<()> {
        let written = self.write(buffer, config);
        // Sync even if the write failed, for the sake of the earlier writes.
        let synced = self.appender.as_mut().map(|appender| appender.sync_now(&mut self.disk));
        written.and(synced.unwrap_or(Ok(()))).inspect(|()| self.extend_mark())
    }

    /// Deletes the history files that rewrites have left, unless `aof-disable-auto-gc` is set.
    pub fn delete_history_files(&mut self, config: &Config) {
        let Some(directory) = self.directory.as_mut().filter(|_| !config.aof_disable_auto_gc)
        else {
            return;
        };
        let mark_name = mark::file_name(&directory.file_name_prefix);
        let is_deleted = |part: &mut Part| part.name != mark_name || self.mark.is_none();
        let mut history: Vec<_> = directory.manifest.history.extract_if(.., is_deleted).collect();
        if history.is_empty() {
            return;
        }
        history.retain(|part| part.name != mark_name);
        for old in history
            .iter()
            .filter(|old| directory.manifest.parts().all(|part| part.name != old.name))
        {
            let path = directory.file(&old.name);
            match self.disk.delete(&path) {
                Ok(()) => info!("Removed the history file {}", path.display()),
                Err(error) => warn!("Can't remove the history file {}: {error}", path.display()),
            }
        }
        if let Err(error) = directory.commit(directory.manifest.clone()) {
            warn!("Can't update the AOF manifest: {error}");
        }
    }

    /// Deletes the temporary incremental file when the first rewrite after enabling the AOF has
    /// failed or is cancelled. Does nothing in any other state.
    fn abandon_temporary_incremental_file(&mut self, buffer: &mut PropagationBuffer) {
        if self.state == State::Starting && self.appender.take().is_some() {
            buffer.restart(false);
            if let Some(path) = self.directory.as_ref().map(Directory::temporary_incremental_file) {
                info!("Removing the temp incr aof file {}", path.display());
                let _ = self.disk.delete(&path);
            }
        }
    }
}

impl Persistence {
    /// Handles `CONFIG SET appendonly yes` by starting or scheduling the first rewrite. Pass
    /// `may_fork` as false inside a transaction, because the rewrite must wait for its end.
    pub fn enable_aof(&mut self, data: Dataset, may_fork: bool) -> io::Result<()> {
        // Cancel a rewrite that began while the AOF was off. No incremental file has recorded the
        // writes made since its fork, so the resulting AOF would lack them.
        self.cancel(Purpose::Rewrite);
        self.aof.state = State::Starting;
        self.aof.rewrites.consecutive_failures = 0;
        self.aof.rewrites.is_scheduled = true;
        if may_fork && self.child.is_none() {
            self.start_rewrite(data).inspect_err(|_| self.aof.state = State::Off)?;
        } else {
            info!("AOF was enabled. An AOF background was scheduled to start when possible.");
        }
        Ok(())
    }

    /// Turns the AOF off, after writing and syncing the commands that are still buffered.
    pub fn disable_aof(&mut self, buffer: &mut PropagationBuffer, config: &Config) {
        self.cancel(Purpose::Rewrite);
        self.aof.abandon_temporary_incremental_file(buffer);
        if let Err(error) = self.aof.flush(buffer, config) {
            warn!("The last writes could not be added to the AOF file: {error}");
        }
        buffer.restart(false);
        (self.aof.state, self.aof.appender, self.aof.rewrites.is_scheduled) =
            (State::Off, None, false);
        (self.aof.synced_offset, self.aof.syncing_offset) = (None, None);
    }
}
