//! Loads the RDB file or the AOF into the keyspace: keys directly, and commands through the call
//! path.

use std::io;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::call::run_handler;
use super::context::CommandSource;
use super::table::Flag;
use super::{Engine, Error};
use crate::client::ClientToken;
use crate::keyspace::{Entry, Freeing, Usage};
use crate::persistence::aof::State;
use crate::persistence::{LoadStats, Loaded, Loader, load_key};
use crate::resp::Request;
use crate::scripting::{Budget, Policy, Problem};

/// How many failed AOF commands are logged.
const MAX_WARNINGS: u64 = 10;
const STEPS_PER_CLOCK_READ: usize = 64;

/// A load in progress.
pub struct Loading {
    /// `None` while [`Engine::continue_loading`] is using it.
    pub loader: Option<Loader>,
    /// The internal client that runs the AOF's commands.
    client: ClientToken,
    pub(super) occasion: Occasion,
}

pub fn library_error(problem: Problem) -> String {
    format!("a function library failed with '{}'", problem.escape_ascii())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    StartUp,
    Reload,
    /// `DEBUG RELOAD MERGE`: a loaded key or library replaces an existing one, which is otherwise
    /// an error.
    Merge,
}

impl Engine {
    /// Whether the RDB file or the AOF is being loaded. A replica's full sync does not count.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// Starts loading the AOF, or else the RDB file, if either exists.
    pub fn start_loading(&mut self) -> io::Result<()> {
        let files = if self.cx.config.appendonly {
            self.persistence.aof.files(&self.cx.config)?
        } else {
            Vec::new()
        };
        let loader = match Loader::of_aof(files, &self.cx.config)? {
            None => Loader::of_snapshot(&self.cx.config)?,
            aof => aof,
        };
        let Some(loader) = loader else { return Ok(()) };
        if self.cx.config.appendonly && !loader.is_aof {
            warn!("There is no append only file yet, so it will be made from the snapshot.");
        }
        self.load_from(loader, Occasion::StartUp);
        Ok(())
    }

    /// Opens the AOF at the end of start-up, if `appendonly` is on.
    pub fn start_appending(&mut self) -> io::Result<()> {
        self.cx.keyspace.set_time(self.cx.clock.unix_ms());
        let (persistence, data) = self.persistence_and_dataset();
        match (data.config.appendonly, persistence.aof.has_opened_directory()) {
            (false, _) => Ok(()),
            (true, true) => persistence.aof.resume(data),
            // `appendonly` was turned on during the load, so any existing AOF does not hold this
            // data.
            (true, false) => persistence.enable_aof(data, true),
        }
    }

    pub fn load_from(&mut self, loader: Loader, occasion: Occasion) {
        let client = self.clients.add_internal(self.cx.clock.now());
        self.loading = Some(Loading { loader: Some(loader), client, occasion });
        self.persistence.last_load = LoadStats::default();
        self.update_keyspace_mode();
    }

    /// Loads for about `budget`. After an error the data is incomplete, and must never be saved.
    pub fn continue_loading(&mut self, budget: Duration) -> Result<(), String> {
        let Some(Loading { loader, client, occasion }) = &mut self.loading else { return Ok(()) };
        let (Some(mut loader), client, occasion) = (loader.take(), *client, *occasion) else {
            return Ok(());
        };
        let mut has_more = Ok(true);
        self.cx.keyspace.set_time(self.cx.clock.unix_ms());
        self.as_client(client, |engine| {
            engine.cx.execution.source = CommandSource::Aof;
            has_more = engine.load_steps(&mut loader, occasion, budget);
        });
        if has_more == Ok(false) {
            self.finish_loading();
        } else if let Some(loading) = &mut self.loading {
            loading.loader = Some(loader);
        }
        has_more.map(drop)
    }

    /// Returns whether more is left to load.
    fn load_steps(
        &mut self,
        loader: &mut Loader,
        occasion: Occasion,
        budget: Duration,
    ) -> Result<bool, String> {
        let (started, is_aof) = (Instant::now(), loader.is_aof);
        while started.elapsed() < budget {
            for _ in 0..STEPS_PER_CLOCK_READ {
                // A slow script in the AOF serves other clients, one of which may have shut down.
                if self.shutdown.is_stopping {
                    return Ok(true);
                }
                if !loader.step(|loaded| self.take_loaded(loaded, is_aof, occasion))? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Leaves the loading state, whether or not the load is complete.
    pub fn stop_loading(&mut self) {
        if let Some(loading) = self.loading.take() {
            self.free_client(loading.client);
            self.update_keyspace_mode();
        }
    }

    fn finish_loading(&mut self) {
        self.stop_loading();
        self.persistence.snapshots.saved_changes = self.cx.keyspace.changes();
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
            Loaded::Upcoming(keys) => self.cx.keyspace.db().prefetch(keys.iter().copied()),
            Loaded::Key { db, entry, usage } => {
                if is_merging && db < self.cx.config.databases {
                    self.cx
                        .keyspace
                        .within(db, |keyspace| keyspace.delete(entry.key(), Freeing::Now));
                }
                return self.load_key(db, entry, usage, is_aof);
            }
            Loaded::Library(source) => return self.load_library(&source, is_merging),
            Loaded::Command(request) => return self.replay(request),
            Loaded::SavedPosition(saved_position)
                if occasion == Occasion::StartUp
                    && saved_position.db < self.cx.config.databases =>
            {
                self.replication
                    .adopt_saved_position(saved_position, &mut self.cx.keyspace.propagation);
            }
            Loaded::Note(note) if occasion == Occasion::StartUp => {
                self.with_histories(|histories| histories.follow_note(&note));
            }
            Loaded::SavedPosition(_) | Loaded::Note(_) => {}
            Loaded::NewFile => self.select(0),
        }
        Ok(())
    }

    fn load_library(&mut self, source: &[u8], is_merging: bool) -> Result<(), String> {
        let budget = Budget { memory: self.cx.config.script_memory_limit, deadline: None };
        let policy = if is_merging { Policy::Replace } else { Policy::Append };
        let loaded = self.scripting.libraries.load(source, policy, budget);
        loaded.map(drop).map_err(library_error)
    }

    fn load_key(
        &mut self,
        db: usize,
        entry: Entry,
        usage: Option<Usage>,
        is_aof: bool,
    ) -> Result<(), String> {
        // With an AOF, an expired key is loaded anyway: a later command in the AOF may extend its
        // TTL, and otherwise the key's deletion must be appended to the AOF.
        let is_logged = is_aof || self.persistence.aof.state != State::Off;
        let is_dropped =
            !is_logged && !self.replication.is_replica() && db < self.cx.config.databases;
        // A key whose value is to be published is loaded too, and expires once the load has ended.
        if is_dropped
            && entry.is_expired(self.cx.keyspace.now_ms())
            && !self.cx.keyspace.publishes_on_expiry(&entry)
        {
            self.persistence.last_load.keys_expired += 1;
            // A replica that resyncs partially still has the key, so it must be sent the deletion.
            let stream = &mut self.cx.keyspace.propagation.replicas;
            stream.record(Some(db), [b"DEL", entry.key()]);
            stream.end_unit();
            return Ok(());
        }
        self.persistence.last_load.keys_loaded += 1;
        load_key(&mut self.cx.keyspace, db, entry, usage, &self.cx.config)
    }

    /// Runs a command from the AOF. A command that Herald does not understand is fatal, since
    /// skipping it would lose data. A command that fails because of the data is skipped, as in
    /// Redis.
    fn replay(&mut self, request: Request) -> Result<(), String> {
        let row = self.commands.lookup_in_aof(request)?;
        let result = if row.accepts_count(request.len()) {
            run_handler(self, row, request)
        } else {
            Err(Error::Arity)
        };
        self.cx.reply.truncate(0);
        let Err(error) = result else { return Ok(()) };
        let is_fatal = error.is_not_understood(Some(row)) || row.has(Flag::MUST_REPLAY);
        let name = request.get(0).unwrap_or_default().escape_ascii();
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
