//! A snapshot for replicas: a child writes it to the disk, or to a pipe that the loop relays.

use std::fs::{self, File};
use std::io::{self, Read};
use std::mem::take;

use log::{info, warn};

use crate::client::Lifecycle;
use crate::commands::prelude::*;
use crate::net::{Connection, LinkId, Owner, Slice};
use crate::os::random_id;
use crate::persistence::{Contents, Purpose, snapshot_path};
use crate::replication::{Phase, Position, Replica};

/// No more of a snapshot is queued for a replica that is owed this much.
const MAX_UNSENT_LEN: usize = 512 * 1024;

/// The one that the replicas in [`Phase::AwaitingChild`] wait for.
pub struct Snapshot {
    child: u32,
    /// Whether the child has succeeded. Its last bytes may be in the pipe for long after.
    outcome: Option<bool>,
    position: Position,
    is_diskless: bool,
    /// Until the child has closed it.
    pub pipe: Option<LinkId>,
}

fn awaits_child(replica: &Replica) -> bool {
    matches!(replica.phase, Phase::AwaitingChild)
}

fn is_queued(replica: &Replica) -> bool {
    matches!(replica.phase, Phase::Queued)
}

impl Context {
    /// Makes the caller a replica. The fork waits for the end of the turn.
    pub(super) fn queue_for_full_sync(&mut self) -> &mut Replica {
        self.stats.full_syncs += 1;
        if self.replication.stream.backlog.is_none() {
            self.feed_replicas();
            self.replication.stream.start_backlog(random_id());
            self.keyspace.propagation.replicas.restart(true);
            info!(
                "Replication backlog created, my new replication ID is '{}'",
                self.replication.stream.current.id
            );
        }
        self.enrol(Phase::Queued)
    }

    pub(super) fn advance_full_syncs(&mut self) {
        self.watch_snapshot();
        if self.replication.replicas.iter().any(is_queued) {
            self.feed_replicas();
            match &self.replication.snapshot {
                Some(snapshot) if !snapshot.is_diskless => self.join_snapshot(),
                None if self.may_fork() => self.start_snapshot_if_due(),
                _ => {}
            }
        }
        for index in (0..self.replication.replicas.len()).rev() {
            if let Err(error) = self.advance_replica(index) {
                warn!("SYNC failed. Can't read the snapshot: {error}");
                self.drop_replica(self.replication.replicas[index].token);
            }
        }
        if self.replication.has_sync_file && self.replication.snapshot.is_none() {
            self.remove_sync_file();
        }
    }

    fn remove_sync_file(&mut self) {
        let config = &self.config;
        if take(&mut self.replication.has_sync_file)
            && config.rdb_del_sync_files
            && config.save.is_empty()
            && !config.appendonly
            && fs::remove_file(snapshot_path(config)).is_ok()
        {
            info!("Removed the RDB file used for replication, as there is no persistence");
        }
    }

    /// A diskless sync waits a little, because no replica can join it later.
    fn start_snapshot_if_due(&mut self) {
        let (config, replicas) = (&self.config, &self.replication.replicas);
        let Some(first) = replicas.iter().find(|replica| is_queued(replica)) else { return };
        let contents = first.options.contents;
        let is_served = |one: &Replica| is_queued(one) && one.options.contents == contents;
        let served = replicas.iter().filter(|replica| is_served(replica));
        let is_diskless = (config.repl_diskless_sync || contents != Contents::Everything)
            && served.clone().all(|replica| replica.options.supports_eof);
        if is_diskless
            && config.repl_diskless_sync
            && (self.clock.now() - first.since).as_secs() < config.repl_diskless_sync_delay
            && !(1..=served.count()).contains(&config.repl_diskless_sync_max_replicas)
        {
            return;
        }
        info!(
            "Starting BGSAVE for SYNC with target: {}",
            if is_diskless { "replicas sockets" } else { "disk" }
        );
        let Ok(snapshot) = self.fork_snapshot(is_diskless, contents) else {
            warn!("BGSAVE for replication failed");
            return self.drop_replicas_if(|_, replica| is_served(replica));
        };
        // The replicas start with no database selected.
        self.keyspace.propagation.replicas.db = None;
        self.replication.snapshot = Some(snapshot);
        for index in 0..self.replication.replicas.len() {
            if is_served(&self.replication.replicas[index]) {
                self.promise_snapshot(index);
            }
        }
    }

    fn fork_snapshot(&mut self, is_diskless: bool, contents: Contents) -> io::Result<Snapshot> {
        let mut pipe = None;
        if is_diskless {
            let (own_end, child_end) = Connection::pair()?;
            let id = *pipe.insert(self.links.adopt(Owner::Replication, own_end)?);
            let (persistence, data) = self.persisting();
            let started = persistence.start_transfer(data, contents, child_end);
            started.inspect_err(|_| self.links.close(id))?;
        } else {
            let (persistence, data) = self.persisting();
            persistence.start_background_save(data)?;
            self.replication.has_sync_file = true;
        }
        let child = self.persistence.child.as_ref().expect("it has just started").id();
        Ok(Snapshot {
            child,
            outcome: None,
            position: self.replication.stream.current.clone(),
            is_diskless,
            pipe,
        })
    }

    /// A file that is being written serves newcomers too, with the stream that has been kept since.
    fn join_snapshot(&mut self) {
        let replicas = &self.replication.replicas;
        let has_stream = |one: &&Replica| awaits_child(one) && !one.options.wants_snapshot_only;
        let Some(stream) = replicas.iter().find(has_stream).map(|one| one.pending_stream.clone())
        else {
            return;
        };
        for index in 0..replicas.len() {
            let replica = &mut self.replication.replicas[index];
            if is_queued(replica) && replica.options.contents == Contents::Everything {
                info!("Waiting for end of BGSAVE for SYNC");
                replica.pending_stream = stream.clone();
                self.promise_snapshot(index);
            }
        }
    }

    fn promise_snapshot(&mut self, index: usize) {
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

    /// Passes on what the child has written.
    pub(super) fn relay_snapshot(&mut self, has_ended: bool) {
        let Some(snapshot) = &mut self.replication.snapshot else { return };
        let readers = self.replication.replicas.iter().filter(|replica| awaits_child(replica));
        if has_ended {
            snapshot.pipe = None;
            info!(
                "Diskless rdb transfer, done reading from pipe, {} replicas still up.",
                readers.count()
            );
        } else if let Some(input) = snapshot.pipe.and_then(|pipe| self.links.input(pipe)) {
            let piece = Slice::from(take(input));
            readers.for_each(|replica| self.clients.send(replica.token, &piece));
        }
    }

    /// Keeps the child to the pace of its slowest reader, and notices its end.
    fn watch_snapshot(&mut self) {
        let Some(&Snapshot { child, is_diskless, pipe, .. }) = self.replication.snapshot.as_ref()
        else {
            return;
        };
        let readers = self.replication.replicas.iter().filter(|replica| awaits_child(replica));
        let most_unsent = readers.map(|replica| self.clients[replica.token].output.len()).max();
        if is_diskless && pipe.is_none() {
            let (persistence, data) = self.persisting();
            persistence.collect_child(data);
        }
        let snapshot = self.replication.snapshot.as_mut().expect("it was there above");
        snapshot.outcome = snapshot.outcome.or(self.persistence.outcome_of(child));
        let outcome = snapshot.outcome;
        match (outcome, most_unsent, pipe) {
            (Some(false), ..) => self.drop_replicas_if(|_, replica| {
                awaits_child(replica)
                    .then(|| warn!("SYNC failed. BGSAVE child returned an error"))
                    .is_some()
            }),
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

    /// The file is opened at once, before another snapshot can take its name.
    fn hand_out_snapshot(&mut self, is_diskless: bool) {
        for replica in self.replication.replicas.iter_mut().filter(|replica| awaits_child(replica))
        {
            if is_diskless {
                replica.phase = Phase::Draining;
                continue;
            }
            match File::open(snapshot_path(&self.config))
                .and_then(|file| Ok((file.metadata()?.len(), file)))
            {
                Ok((len, file)) => {
                    self.clients.send(replica.token, &format!("${len}\r\n").into_bytes().into());
                    replica.phase = Phase::SendingFile(file);
                }
                Err(error) => warn!("SYNC failed. Can't open/stat DB after BGSAVE: {error}"),
            }
        }
        self.drop_replicas_if(|_, replica| awaits_child(replica));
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
                self.replica_left(token);
                self.clients[token].lifecycle = Lifecycle::CloseAfterReply;
                self.clients.schedule_write(token);
            }
            Phase::Draining if unsent_len == 0 => {
                (replica.phase, replica.last_heard) = (Phase::AwaitingAck, self.clock.now());
                self.replication.waits.have_news = true;
                info!("Synchronization with replica {} succeeded", self.replica_name(token));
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

    /// Whether the last writes have made room for more of a snapshot.
    pub(super) fn has_snapshot_to_send(&self) -> bool {
        let unsent_len = |replica: &Replica| self.clients[replica.token].output.len();
        let replicas = self.replication.replicas.iter();
        let pipe = self.replication.snapshot.as_ref().and_then(|snapshot| snapshot.pipe);
        let may_resume = pipe.is_some_and(|pipe| self.links.is_paused(pipe))
            && replicas.clone().all(|one| !awaits_child(one) || unsent_len(one) < MAX_UNSENT_LEN);
        may_resume
            || replicas.into_iter().any(|replica| match replica.phase {
                Phase::SendingFile(_) => unsent_len(replica) < MAX_UNSENT_LEN,
                Phase::Draining => unsent_len(replica) == 0,
                _ => false,
            })
    }

    /// A blank line keeps a replica from timing out while nothing else is sent to it.
    pub(super) fn keep_waiting_replicas_alive(&mut self) {
        let is_on_disk = self.replication.snapshot.as_ref().is_some_and(|one| !one.is_diskless);
        for replica in &self.replication.replicas {
            if is_queued(replica) || (is_on_disk && awaits_child(replica)) {
                self.clients.send(replica.token, &b"\n".to_vec().into());
            }
        }
    }
}
