//! Full syncs: a child process writes a snapshot to the disk, or to a pipe that the event loop
//! relays to the replicas.

use std::fs::{self, File};
use std::io::{self, Read};
use std::mem::take;
use std::time::Instant;

use log::{info, warn};

use super::{Phase, Position, Replica, Replication};
use crate::client::Clients;
use crate::config::{Config, RdbDialect};
use crate::keyspace::Keyspace;
use crate::net::{Connection, LinkId, Links, Owner, Slice};
use crate::persistence::{Contents, Dataset, Notes, Persistence, Purpose, snapshot_path};
use crate::scripting::Libraries;

/// No more of a snapshot is queued for a replica whose output buffer holds this much.
const MAX_UNSENT_LEN: usize = 512 * 1024;

/// The snapshot that the replicas in [`Phase::AwaitingChild`] are waiting for.
pub struct Snapshot {
    child: u32,
    /// Whether the child succeeded, once it has exited. The pipe may still hold its last bytes.
    outcome: Option<bool>,
    position: Position,
    is_diskless: bool,
    dialect: RdbDialect,
    /// The pipe of a diskless sync, until the child closes it.
    pipe: Option<LinkId>,
}

fn is_queued(replica: &Replica) -> bool {
    matches!(replica.phase, Phase::Queued)
}

impl Replication {
    /// Whether [`FullSyncIo::advance`] has anything to look at.
    #[inline]
    pub fn has_replicas_or_snapshot(&self) -> bool {
        !self.replicas.is_empty() || self.snapshot.is_some()
    }

    pub fn is_snapshot_pipe(&self, id: LinkId) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.pipe == Some(id))
    }

    /// Whether a replica's output buffer has room for more of its snapshot.
    pub fn has_snapshot_to_send(&self, clients: &Clients, links: &Links) -> bool {
        let unsent_len = |replica: &Replica| clients[replica.token].output.len();
        let replicas = self.replicas.iter();
        let pipe = self.snapshot.as_ref().and_then(|snapshot| snapshot.pipe);
        let may_resume = pipe.is_some_and(|pipe| links.is_paused(pipe))
            && replicas
                .clone()
                .all(|replica| !replica.awaits_child() || unsent_len(replica) < MAX_UNSENT_LEN);
        may_resume
            || replicas.into_iter().any(|replica| match replica.phase {
                Phase::SendingFile(_) => unsent_len(replica) < MAX_UNSENT_LEN,
                Phase::Draining => unsent_len(replica) == 0,
                _ => false,
            })
    }

    /// Sends a blank line to each replica that is waiting for a snapshot, so that it does not time
    /// out.
    pub(super) fn keep_waiting_replicas_alive(&self, clients: &mut Clients) {
        let is_on_disk = self.snapshot.as_ref().is_some_and(|snapshot| !snapshot.is_diskless);
        for replica in &self.replicas {
            if is_queued(replica) || (is_on_disk && replica.awaits_child()) {
                clients.send(replica.token, &b"\n".to_vec().into());
            }
        }
    }
}

/// The parts of the server that are needed to make snapshots and send them to replicas.
pub struct FullSyncIo<'a> {
    pub replication: &'a mut Replication,
    pub clients: &'a mut Clients,
    pub links: &'a mut Links,
    pub persistence: &'a mut Persistence,
    pub keyspace: &'a mut Keyspace,
    pub libraries: &'a Libraries,
    pub notes: &'a dyn Notes,
    pub config: &'a Config,
    pub now: Instant,
}

impl FullSyncIo<'_> {
    fn persistence_and_dataset(&mut self) -> (&mut Persistence, Dataset<'_>) {
        let saved_position = self.replication.saved_position(&self.keyspace.propagation);
        let (libraries, config) = (self.libraries, self.config);
        let (keyspace, dialect) = (&mut *self.keyspace, config.rdb_dialect);
        let (notes, replication_id) = (self.notes, &*self.replication.stream.current.id);
        (
            self.persistence,
            Dataset { keyspace, libraries, notes, replication_id, config, saved_position, dialect },
        )
    }

    /// Takes every full sync one step further. This may fork, so never call it in the middle of a
    /// command, a transaction or a script.
    pub fn advance(&mut self) {
        self.watch_snapshot();
        if self.replication.replicas.iter().any(is_queued) {
            self.replication.feed_replicas(&mut self.keyspace.propagation, self.clients);
            match &self.replication.snapshot {
                Some(snapshot) if !snapshot.is_diskless => self.join_snapshot(snapshot.dialect),
                None if self.persistence.child.is_none()
                    && !self.replication.is_loading_snapshot() =>
                {
                    self.start_snapshot_if_due()
                }
                _ => {}
            }
        }
        for index in (0..self.replication.replicas.len()).rev() {
            if let Err(error) = self.advance_replica(index) {
                warn!("SYNC failed. Can't read the snapshot: {error}");
                let token = self.replication.replicas[index].token;
                self.replication.disconnect_replica(token, self.clients);
            }
        }
        if self.replication.has_sync_file && self.replication.snapshot.is_none() {
            self.remove_sync_file();
        }
    }

    fn remove_sync_file(&mut self) {
        let config = self.config;
        if take(&mut self.replication.has_sync_file)
            && config.rdb_del_sync_files
            && config.save.is_empty()
            && !config.appendonly
            && fs::remove_file(snapshot_path(config)).is_ok()
        {
            info!("Removed the RDB file used for replication, as there is no persistence");
        }
    }

    /// A diskless sync first waits `repl-diskless-sync-delay` for more replicas, because none can
    /// join it once it has started.
    fn start_snapshot_if_due(&mut self) {
        let (config, replicas) = (self.config, &self.replication.replicas);
        let Some(first) = replicas.iter().find(|replica| is_queued(replica)) else { return };
        let contents = first.options.contents;
        let dialect = first.options.dialect(config.rdb_dialect);
        let is_served = |replica: &Replica| {
            is_queued(replica)
                && replica.options.contents == contents
                && replica.options.dialect(config.rdb_dialect) == dialect
        };
        let fits_rdb_file = contents == Contents::Everything && dialect == config.rdb_dialect;
        let served = replicas.iter().filter(|replica| is_served(replica));
        let is_diskless = (config.repl_diskless_sync || !fits_rdb_file)
            && served.clone().all(|replica| replica.options.supports_eof);
        if is_diskless
            && config.repl_diskless_sync
            && (self.now - first.since).as_secs() < config.repl_diskless_sync_delay
            && !(1..=served.count()).contains(&config.repl_diskless_sync_max_replicas)
        {
            return;
        }
        info!(
            "Starting BGSAVE for SYNC with target: {}",
            if is_diskless { "replicas sockets" } else { "disk" }
        );
        let Ok(snapshot) = self.fork_snapshot(is_diskless, contents, dialect) else {
            warn!("BGSAVE for replication failed");
            return self.replication.disconnect_replicas_if(self.clients, is_served);
        };
        // A new replica has no database selected, so the next command must be preceded by `SELECT`.
        self.keyspace.propagation.replicas.db = None;
        self.replication.snapshot = Some(snapshot);
        for index in 0..self.replication.replicas.len() {
            if is_served(&self.replication.replicas[index]) {
                self.attach_to_snapshot(index);
            }
        }
    }

    fn fork_snapshot(
        &mut self,
        is_diskless: bool,
        contents: Contents,
        dialect: RdbDialect,
    ) -> io::Result<Snapshot> {
        let mut pipe = None;
        if is_diskless {
            let (own_end, child_end) = Connection::pair()?;
            let id = *pipe.insert(self.links.adopt(Owner::Replication, own_end)?);
            let (persistence, data) = self.persistence_and_dataset();
            let started =
                persistence.start_transfer(Dataset { dialect, ..data }, contents, child_end);
            started.inspect_err(|_| self.links.close(id))?;
        } else {
            let (persistence, data) = self.persistence_and_dataset();
            persistence.start_background_save(data)?;
            self.replication.has_sync_file = true;
        }
        let child = self.persistence.child.as_ref().expect("it has just started").id();
        Ok(Snapshot {
            child,
            outcome: None,
            position: self.replication.stream.current.clone(),
            is_diskless,
            dialect,
            pipe,
        })
    }

    /// Lets the replicas that still need a snapshot use the RDB file that is already being written.
    /// Each also needs the replication stream since the fork, so it gets a copy of the
    /// `pending_stream` of a replica that is already waiting for that file.
    fn join_snapshot(&mut self, dialect: RdbDialect) {
        let replicas = &self.replication.replicas;
        let has_stream =
            |replica: &&Replica| replica.awaits_child() && !replica.options.wants_snapshot_only;
        let Some(stream) =
            replicas.iter().find(has_stream).map(|replica| replica.pending_stream.clone())
        else {
            return;
        };
        for index in 0..replicas.len() {
            let replica = &mut self.replication.replicas[index];
            if is_queued(replica)
                && replica.options.contents == Contents::Everything
                && replica.options.dialect(self.config.rdb_dialect) == dialect
            {
                info!("Waiting for end of BGSAVE for SYNC");
                replica.pending_stream = stream.clone();
                self.attach_to_snapshot(index);
            }
        }
    }

    /// Attaches a replica to the snapshot being made, and sends it `+FULLRESYNC`.
    fn attach_to_snapshot(&mut self, index: usize) {
        let Some(Snapshot { position, is_diskless, .. }) = &self.replication.snapshot else {
            return;
        };
        let replica = &mut self.replication.replicas[index];
        replica.phase = Phase::AwaitingChild;
        replica.must_acknowledge_first = *is_diskless;
        if !replica.is_legacy {
            let answer = format!("+FULLRESYNC {} {}\r\n", position.id, position.offset);
            self.clients.send(replica.token, &answer.into_bytes().into());
        }
    }

    /// Forwards what the child has written to the pipe. `has_ended` says that the pipe has closed.
    pub fn relay_snapshot(&mut self, has_ended: bool) {
        let Some(snapshot) = &mut self.replication.snapshot else { return };
        let waiting = self.replication.replicas.iter().filter(|replica| replica.awaits_child());
        if has_ended {
            snapshot.pipe = None;
            info!(
                "Diskless rdb transfer, done reading from pipe, {} replicas still up.",
                waiting.count()
            );
        } else if let Some(input) = snapshot.pipe.and_then(|pipe| self.links.input(pipe)) {
            let piece = Slice::from(take(input));
            waiting.for_each(|replica| self.clients.send(replica.token, &piece));
        }
    }

    /// Pauses the pipe while the slowest replica's output buffer is full, and handles the child's
    /// exit.
    fn watch_snapshot(&mut self) {
        let Some(&Snapshot { child, is_diskless, pipe, .. }) = self.replication.snapshot.as_ref()
        else {
            return;
        };
        let waiting = self.replication.replicas.iter().filter(|replica| replica.awaits_child());
        let most_unsent = waiting.map(|replica| self.clients[replica.token].output.len()).max();
        if is_diskless && pipe.is_none() {
            let (persistence, data) = self.persistence_and_dataset();
            persistence.collect_child(data);
        }
        let snapshot = self.replication.snapshot.as_mut().expect("it was there above");
        snapshot.outcome = snapshot.outcome.or(self.persistence.outcome_of(child));
        let outcome = snapshot.outcome;
        match (outcome, most_unsent, pipe) {
            (Some(false), ..) => {
                for _ in self.replication.replicas.iter().filter(|replica| replica.awaits_child()) {
                    warn!("SYNC failed. BGSAVE child returned an error");
                }
                self.replication.disconnect_replicas_if(self.clients, Replica::awaits_child);
            }
            (None, None, _) if is_diskless => {
                warn!("Diskless rdb transfer, last replica dropped, killing fork child.");
                self.persistence.cancel(Purpose::Transfer);
            }
            (None, None, _) if self.config.save.is_empty() => {
                self.persistence.cancel(Purpose::Snapshot)
            }
            (_, None, _) => {}
            (_, Some(len), Some(pipe)) => {
                return self.links.set_paused(pipe, len >= MAX_UNSENT_LEN);
            }
            (None, _, None) => return,
            (Some(true), _, None) => self.hand_out_snapshot(is_diskless),
        }
        pipe.into_iter().for_each(|pipe| self.links.close(pipe));
        self.replication.snapshot = None;
    }

    /// The child has succeeded. The RDB file is opened for each replica at once, before another
    /// snapshot can replace it.
    fn hand_out_snapshot(&mut self, is_diskless: bool) {
        for replica in self.replication.replicas.iter_mut().filter(|replica| replica.awaits_child())
        {
            if is_diskless {
                replica.phase = Phase::Draining;
                continue;
            }
            match File::open(snapshot_path(self.config))
                .and_then(|file| Ok((file.metadata()?.len(), file)))
            {
                Ok((len, file)) => {
                    self.clients.send(replica.token, &format!("${len}\r\n").into_bytes().into());
                    replica.phase = Phase::SendingFile(file);
                }
                Err(error) => warn!("SYNC failed. Can't open/stat DB after BGSAVE: {error}"),
            }
        }
        self.replication.disconnect_replicas_if(self.clients, Replica::awaits_child);
    }

    fn advance_replica(&mut self, index: usize) -> io::Result<()> {
        let replica = &mut self.replication.replicas[index];
        let (token, unsent_len) = (replica.token, self.clients[replica.token].output.len());
        match &mut replica.phase {
            Phase::SendingFile(file) if unsent_len < MAX_UNSENT_LEN => {
                let mut piece = Vec::with_capacity(MAX_UNSENT_LEN);
                if file.take(MAX_UNSENT_LEN as u64).read_to_end(&mut piece)? < MAX_UNSENT_LEN {
                    replica.phase = Phase::Draining;
                }
                self.clients.send(token, &piece.into());
            }
            Phase::Draining if unsent_len == 0 && replica.options.wants_snapshot_only => {
                self.replication.remove_replica(token, self.clients);
                self.clients.close_after_reply(token);
            }
            Phase::Draining if unsent_len == 0 => {
                (replica.phase, replica.last_heard) = (Phase::AwaitingAck, self.now);
                self.replication.waits.must_recheck = true;
                info!(
                    "Synchronization with replica {} succeeded",
                    self.replication.replica_name(token, self.clients)
                );
                return self.advance_replica(index);
            }
            Phase::AwaitingAck if !replica.must_acknowledge_first => {
                replica.phase = Phase::Online;
                take(&mut replica.pending_stream)
                    .slices()
                    .for_each(|slice| self.clients.send(token, slice));
            }
            _ => {}
        }
        Ok(())
    }
}
