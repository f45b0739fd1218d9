//! Puts what a [`Loader`] reads into the keyspace: keys as they are, commands through the call path.

use std::io;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::call::run_handler;
use super::prelude::*;
use crate::client::ClientToken;
use crate::keyspace::{Entry, Freeing, Usage};
use crate::persistence::aof::State;
use crate::persistence::{LoadStats, Loaded, Loader, load_key};
use crate::resp::Request;
use crate::scripting::Policy;

const MAX_WARNINGS: u64 = 10;
/// These fail only for want of a database, or of a format.
const MUST_SUCCEED: &[&str] = &["select", "move", "copy", "swapdb", "restore", "restore-asking"];
const STEPS_PER_CLOCK_READ: usize = 64;

/// A load under way.
pub struct Loading {
    pub loader: Loader,
    /// The internal client whose commands those of the append-only file are.
    replayer: ClientToken,
    occasion: Occasion,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    StartUp,
    Reload,
    /// What is loaded replaces what has the same name, instead of being an error.
    Merge,
}

impl Context {
    /// Starts loading what is on disk, if anything is.
    pub fn start_loading(&mut self) -> io::Result<()> {
        let files = if self.config.appendonly {
            self.persistence.aof.files(&self.config)?
        } else {
            Vec::new()
        };
        let loader = match Loader::of_aof(files, &self.config)? {
            None => Loader::of_snapshot(&self.config)?,
            aof => aof,
        };
        let Some(loader) = loader else { return Ok(()) };
        if self.config.appendonly && !loader.is_aof {
            warn!("There is no append only file yet, so it will be made from the snapshot.");
        }
        self.load_from(loader, Occasion::StartUp)
    }

    /// Opens the append-only file at the end of start-up, if there is to be one.
    pub fn start_appending(&mut self) -> io::Result<()> {
        self.keyspace.set_time(self.clock.unix_ms());
        let (persistence, data) = self.persisting();
        match (data.config.appendonly, persistence.aof.was_looked_for()) {
            (false, _) => Ok(()),
            (true, true) => persistence.aof.resume(data),
            // It was switched on during the load, so any files that it has are not this data.
            (true, false) => persistence.enable_aof(data, true),
        }
    }

    pub(super) fn load_from(&mut self, loader: Loader, occasion: Occasion) -> io::Result<()> {
        let replayer = self.clients.add_internal(self.clock.now())?;
        self.loading = Some(Loading { loader, replayer, occasion });
        self.persistence.last_load = LoadStats::default();
        self.keyspace.set_loading(true);
        Ok(())
    }

    /// Loads for about `budget`. After an error the data is incomplete, and must never be saved.
    pub fn continue_loading(&mut self, budget: Duration) -> Result<(), String> {
        let Some(mut loading) = self.loading.take() else { return Ok(()) };
        let (started, is_aof) = (Instant::now(), loading.loader.is_aof);
        let (mut result, occasion) = (Ok(true), loading.occasion);
        self.keyspace.set_time(self.clock.unix_ms());
        self.as_client(loading.replayer, |cx| {
            cx.execution.is_nested = true;
            // A slow script of the file's lets a shutdown in.
            while result == Ok(true) && started.elapsed() < budget && !cx.instance.is_stopping {
                for _ in 0..STEPS_PER_CLOCK_READ {
                    result = loading.loader.step(|loaded| cx.take_loaded(loaded, is_aof, occasion));
                    if result != Ok(true) || cx.instance.is_stopping {
                        break;
                    }
                }
            }
        });
        if result == Ok(false) {
            self.finish_loading(loading);
        } else {
            self.loading = Some(loading);
        }
        result.map(drop)
    }

    /// Gives up a load that failed, if it only added to data that was whole.
    pub(super) fn abandon_loading(&mut self) {
        if let Some(loading) = self.loading.take() {
            self.free_client(loading.replayer);
            self.keyspace.set_loading(false);
        }
    }

    fn finish_loading(&mut self, loading: Loading) {
        self.free_client(loading.replayer);
        self.keyspace.set_loading(false);
        self.persistence.snapshots.saved_changes = self.keyspace.changes();
        let LoadStats { keys_loaded, keys_expired, .. } = self.persistence.last_load;
        info!("Done loading RDB, keys loaded: {keys_loaded}, keys expired: {keys_expired}.");
    }

    fn take_loaded(
        &mut self,
        loaded: Loaded,
        is_aof: bool,
        occasion: Occasion,
    ) -> Result<(), String> {
        let is_merging = occasion == Occasion::Merge;
        match loaded {
            Loaded::Upcoming(keys) => self.keyspace.db().prefetch(keys.iter().copied()),
            Loaded::Key { db, entry, usage } => {
                if is_merging && db < self.config.databases {
                    self.keyspace.within(db, |keyspace| keyspace.delete(entry.key(), Freeing::Now));
                }
                return self.load_key(db, entry, usage, is_aof);
            }
            Loaded::Library(source) => return self.load_library(&source, is_merging),
            Loaded::Command(request) => return self.replay(request),
            Loaded::Origin(origin) if occasion == Occasion::StartUp => self.adopt_origin(origin),
            Loaded::Origin(_) => {}
            Loaded::NewFile => self.select(0),
        }
        Ok(())
    }

    fn load_library(&mut self, source: &[u8], is_merging: bool) -> Result<(), String> {
        let budget = self.script_budget();
        let policy = if is_merging { Policy::Replace } else { Policy::Append };
        let loaded = self.scripting.libraries.load(source, policy, budget);
        loaded.map(drop).map_err(|problem| {
            format!("a function library failed with '{}'", problem.escape_ascii())
        })
    }

    fn load_key(
        &mut self,
        db: usize,
        entry: Entry,
        usage: Option<Usage>,
        is_aof: bool,
    ) -> Result<(), String> {
        // An append-only file may go on to renew the key, and must be told when it is deleted.
        let is_logged = is_aof || self.persistence.aof.state != State::Off;
        let is_dropped = !is_logged && !self.replication.is_replica() && db < self.config.databases;
        if is_dropped && entry.is_expired(self.keyspace.now_ms()) {
            self.persistence.last_load.keys_expired += 1;
            // A replica that resumes still has it.
            let stream = &mut self.keyspace.propagation.replicas;
            stream.record(Some(db), [b"DEL", entry.key()]);
            stream.end_unit();
            return Ok(());
        }
        self.persistence.last_load.keys_loaded += 1;
        load_key(&mut self.keyspace, db, entry, usage, &self.config)
    }

    /// A command that Herald does not understand would leave data out, and is an error. One that
    /// merely does not fit the data is passed over, as in Redis.
    fn replay(&mut self, request: Request) -> Result<(), String> {
        let name = request.get(0).unwrap_or_default();
        let name = name[..name.len().min(64)].escape_ascii();
        let row = self.commands.lookup_stored(request).filter(|row| {
            row.has(Flag::WRITE | Flag::MAY_REPLICATE)
                || matches!(row.name, "select" | "script|load" | "script|flush")
        });
        let row =
            row.ok_or_else(|| format!("Unknown command '{name}' reading the append only file"))?;
        let result = if row.accepts_count(request.len()) {
            run_handler(self, row, request)
        } else {
            Err(Error::Arity)
        };
        self.reply.truncate(0);
        let Err(error) = result else { return Ok(()) };
        let is_fatal =
            matches!(error, Error::Syntax | Error::Arity) || MUST_SUCCEED.contains(&row.name);
        let failure =
            format!("'{name}' failed with '{}'", error.into_text(row.name).escape_ascii());
        if is_fatal {
            return Err(failure);
        }
        self.persistence.last_load.failed_commands += 1;
        if self.persistence.last_load.failed_commands <= MAX_WARNINGS {
            warn!("Replaying the append only file, {failure}");
        }
        Ok(())
    }
}
