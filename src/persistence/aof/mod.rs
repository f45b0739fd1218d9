//! The append-only file, in Redis 7's layout: a base, increments, and a manifest that lists them.
//!
//! A rewrite starts a new increment and forks a child to write a new base. Until a new manifest has
//! replaced the old one, the old one names files that hold everything.

mod appender;
mod commands;
mod directory;
mod manifest;
mod reader;
mod rewrite;

use std::io;
use std::path::PathBuf;
use std::time::Instant;

use appender::Appender;
pub(super) use commands::{write_command, write_entry};
use directory::Directory;
use log::{info, warn};
#[cfg(any(test, fuzzing))]
pub use manifest::Manifest;
pub use reader::{CommandReader, Ending};

use super::dataset::{Format, pause};
use super::disk::{self, DiskThread};
use super::{Dataset, Persistence, Purpose, Runs};
use crate::config::{AppendFsync, Config};
use crate::keyspace::PropagationBuffer;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Off,
    /// It has been switched on, and will hold the data once a rewrite has succeeded.
    Starting,
    On,
}

#[derive(Default)]
pub struct Aof {
    pub state: State,
    pub rewrites: Runs,
    directory: Option<Directory>,
    /// There is one exactly while the effects are being recorded.
    appender: Option<Appender>,
    /// The size of the files other than the appender's.
    closed_size: u64,
    /// The size after the last rewrite, against which growth is measured.
    pub base_size: u64,
    /// With this, tests stand in for a slow disk.
    pub write_delay_us: i32,
    has_logged_backoff: bool,
    /// The replication offsets that the file has reached: on the disk, and in the sync under way.
    synced_offset: Option<u64>,
    syncing_offset: Option<u64>,
    disk: DiskThread,
}

/// The line with which `redis-check-aof --truncate-to-timestamp` finds its place.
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

    /// `None` unless the files hold the data.
    pub fn synced_offset(&self) -> Option<u64> {
        (self.state == State::On).then_some(self.synced_offset.unwrap_or(0))
    }

    /// `written` is the replication offset, if the file has been given every effect up to it.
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

    /// The files to load, in order. There are none before the first start.
    pub fn files(&mut self, config: &Config) -> io::Result<Vec<PathBuf>> {
        let directory = self.directory(config)?;
        directory.upgrade_single_file(config)?;
        Ok(directory.manifest.parts().map(|part| directory.file(&part.name)).collect())
    }

    pub fn was_looked_for(&self) -> bool {
        self.directory.is_some()
    }

    /// The manifest is read again while the file is off, when `dir` may have changed.
    fn directory(&mut self, config: &Config) -> io::Result<&mut Directory> {
        if self.state != State::On {
            self.directory = Some(Directory::open(config)?);
        }
        Ok(self.directory.as_mut().expect("it is open while the file is on"))
    }

    /// Starts appending to files that hold exactly `data`. What is missing of them is made first.
    pub fn resume(&mut self, data: Dataset) -> io::Result<()> {
        let directory = self.directory(data.config)?;
        directory.create()?;
        let mut manifest = directory.manifest.clone();
        if manifest.parts().next().is_none() {
            let format = base_format(data.config);
            let base = directory.file(&manifest.replace_base(
                &directory.stem,
                format == Format::Preamble,
                0,
            ));
            data.write_file(&base, format, || Ok(())).map_err(disk::about(&base))?;
            info!("Creating AOF base file {} on server start", base.display());
        }
        let appender = match manifest.increments.last() {
            Some(last) => Appender::open(&directory.file(&last.name))?,
            None => Appender::create(&directory.file(&manifest.add_increment(&directory.stem)))?,
        };
        if manifest != directory.manifest {
            directory.commit(manifest)?;
        }
        self.state = State::On;
        self.switch_to(Some(appender), &mut data.keyspace.propagation.aof);
        self.base_size = self.directory.as_ref().map_or(0, |directory| directory.sizes().0);
        Ok(())
    }

    /// Makes `appender` the file that the effects from now on go to.
    fn switch_to(&mut self, appender: Option<Appender>, buffer: &mut PropagationBuffer) {
        buffer.restart(appender.is_some());
        if let Some(mut previous) = std::mem::replace(&mut self.appender, appender) {
            previous.sync_in_background(&mut self.disk);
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
        // Before the next sync starts, or on a slow disk there would always be one pending.
        if self.disk.pending_syncs() == 0 && !appender.has_sync_fault() {
            self.synced_offset = self.syncing_offset.or(self.synced_offset);
        }
        if !buffer.completed().is_empty() {
            pause(self.write_delay_us);
        }
        if config.appendfsync == AppendFsync::Always {
            appender.write(buffer, config.aof_timestamp_enabled)?;
            return if may_sync { appender.sync_now() } else { Ok(()) };
        }
        if appender.may_retry(now) {
            // A failure is kept as a fault, which refuses further writes.
            let _ = appender.write(buffer, config.aof_timestamp_enabled);
        }
        if may_sync && (config.appendfsync == AppendFsync::EverySecond || appender.has_sync_fault())
        {
            appender.sync_every_second(&mut self.disk, now);
        }
        Ok(())
    }

    /// Writes and syncs every unit that has ended.
    pub fn flush(&mut self, buffer: &mut PropagationBuffer, config: &Config) -> io::Result<()> {
        let Some(appender) = &mut self.appender else { return Ok(()) };
        appender.write(buffer, config.aof_timestamp_enabled)?;
        appender.sync_now()
    }

    /// Deletes the files that a rewrite has made needless.
    pub fn delete_history_files(&mut self, config: &Config) {
        let Some(directory) = self.directory.as_mut().filter(|_| !config.aof_disable_auto_gc)
        else {
            return;
        };
        if directory.manifest.history.is_empty() {
            return;
        }
        let history = std::mem::take(&mut directory.manifest.history);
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

    /// Gives up the increment of a first rewrite that will not end.
    fn abandon_temporary_increment(&mut self, buffer: &mut PropagationBuffer) {
        if self.state == State::Starting && self.appender.take().is_some() {
            buffer.restart(false);
            if let Some(path) = self.directory.as_ref().map(Directory::temporary_increment) {
                info!("Removing the temp incr aof file {}", path.display());
                let _ = self.disk.delete(&path);
            }
        }
    }
}

impl Persistence {
    /// `CONFIG SET appendonly yes`. Inside a transaction, the first rewrite has to wait for its end.
    pub fn enable_aof(&mut self, data: Dataset, may_fork: bool) -> io::Result<()> {
        // A rewrite that is under way has no increment to go with it.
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

    /// Closes the file, after writing what is left for it.
    pub fn disable_aof(&mut self, buffer: &mut PropagationBuffer, config: &Config) {
        self.aof.abandon_temporary_increment(buffer);
        if let Err(error) = self.aof.flush(buffer, config) {
            warn!("The last writes could not be added to the AOF file: {error}");
        }
        self.cancel(Purpose::Rewrite);
        buffer.restart(false);
        (self.aof.state, self.aof.appender, self.aof.rewrites.is_scheduled) =
            (State::Off, None, false);
        (self.aof.synced_offset, self.aof.syncing_offset) = (None, None);
    }
}
