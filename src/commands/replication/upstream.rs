//! A replica's I/O. Until the stream starts, the connection is one of `cx.links`; then it becomes a
//! client, whose commands take the same path as any other's.

use std::mem::take;
use std::time::Duration;

use log::{error, info, warn};

use crate::acl::UserId;
use crate::client::{ClientToken, Role};
use crate::commands::prelude::*;
use crate::config::{DisklessLoad, OnPropagationError};
use crate::net::{Input, LinkEvent, LinkId, Owner};
use crate::os::random_id;
use crate::persistence::aof::State;
use crate::persistence::{LoadStats, Purpose, Received, SnapshotReceiver};
use crate::replication::{Action, Position, PrimaryLink, ReplicationStream};
use crate::resp::write_command;
use crate::scripting::{Budget, Libraries, Policy};

pub struct Upstream {
    pub link: PrimaryLink,
    connection: Connection,
    load: Option<Load>,
    /// The database that the stream has selected, as of the offset.
    pub(super) stream_db: usize,
    /// The part of the stream that is in a transaction which has not ended. The offset does not
    /// count it, so if the link drops, it comes again.
    unapplied: Vec<u8>,
    /// What the last acknowledgement said of the append-only file.
    reported_sync: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Connection {
    None,
    Link(LinkId),
    Client(ClientToken),
}

/// A full sync under way.
pub struct Load {
    pub receiver: SnapshotReceiver,
    position: Option<Position>,
    /// The data is an earlier state of the same stream, and is served meanwhile.
    pub is_async: bool,
}

impl Upstream {
    pub(super) fn new(link: PrimaryLink, stream_db: usize) -> Self {
        let (connection, unapplied) = (Connection::None, Vec::new());
        Self { link, connection, load: None, stream_db, unapplied, reported_sync: None }
    }

    pub fn is_loading(&self) -> bool {
        self.load.is_some()
    }

    pub fn client(&self) -> Option<ClientToken> {
        if let Connection::Client(token) = self.connection { Some(token) } else { None }
    }

    pub fn unapplied_len(&self) -> usize {
        self.unapplied.len()
    }
}

impl Context {
    /// The full sync that keeps clients out, or with `is_async` some of their commands. Redis gets
    /// through a small snapshot without a look at its clients, so none of them expects that there.
    pub(in crate::commands) fn visible_load(&self) -> Option<&Load> {
        const UNNOTICED: Duration = Duration::from_millis(100);
        let load = self.replication.upstream.as_ref()?.load.as_ref()?;
        (load.receiver.load_time(self.clock.now()) > UNNOTICED).then_some(load)
    }

    fn upstream(&mut self) -> &mut Upstream {
        self.replication.upstream.as_mut().expect("only a replica gets here")
    }

    pub(in crate::commands) fn leave_primary(&mut self) -> Option<Upstream> {
        self.replication.upstream.as_ref()?;
        self.hang_up();
        self.replication.upstream.take()
    }

    fn hang_up(&mut self) {
        let upstream = self.upstream();
        (upstream.load, upstream.unapplied) = (None, Vec::new());
        match std::mem::replace(&mut upstream.connection, Connection::None) {
            Connection::None => {}
            Connection::Link(id) => self.links.close(id),
            Connection::Client(token) => self.close_soon(token),
        }
    }

    pub(super) fn primary_left(&mut self, token: ClientToken) {
        let upstream = self.replication.upstream.as_mut();
        if let Some(upstream) = upstream.filter(|upstream| upstream.client() == Some(token)) {
            upstream.connection = Connection::None;
            upstream.link.handle_closed("closed", self.clock.now());
        }
    }

    pub(super) fn take_upstream_event(&mut self, id: LinkId, event: LinkEvent) {
        let (now, replication) = (self.clock.now(), &mut self.replication);
        let Some(Upstream { link, .. }) = &mut replication.upstream else { return };
        match event {
            LinkEvent::Connected => link.handle_connected(now),
            LinkEvent::Closed(error) => link.handle_closed(error, now),
            LinkEvent::Input => {
                let Some(input) = self.links.input(id) else { return };
                let len = input.len();
                link.handle_input(input, &replication.stream, &self.config, now);
                self.stats.net_input_bytes += (len - input.len()) as u64;
                self.stats.replication_input_bytes += (len - input.len()) as u64;
            }
        }
        self.act_for_link();
    }

    pub(super) fn tick_upstream(&mut self) {
        let (is_held, now) = (self.is_primary_held(), self.clock.now());
        let Some(upstream) = &mut self.replication.upstream else { return };
        if self.keyspace.is_loading() {
            return;
        }
        // Silence is not the primary's fault while this server is not reading.
        let is_deaf = upstream.load.as_ref().is_some_and(|load| load.receiver.is_full());
        if is_deaf || (is_held && upstream.link.is_up()) {
            upstream.link.last_heard = now;
        }
        upstream.link.handle_tick(&self.config, now);
    }

    pub(super) fn advance_upstream(&mut self) {
        // So that a new link need not wait for the cron. Any other state might time out here,
        // before its input has been read.
        if self.upstream().link.has_failed() {
            self.tick_upstream();
        }
        if let Some(outcome) =
            self.upstream().load.as_mut().and_then(|load| load.receiver.outcome())
        {
            let (result, now) =
                (outcome.and_then(|data| self.replace_data(data)), self.clock.tick());
            match result {
                Ok(()) => self.upstream().link.handle_loaded(now),
                Err(problem) => self.fail_sync(problem),
            }
        }
        self.act_for_link();
        let upstream = self.upstream();
        if let (Connection::Link(id), Some(load)) = (upstream.connection, &upstream.load) {
            let is_paused = load.receiver.is_full() || upstream.link.has_received_snapshot();
            self.links.set_paused(id, is_paused);
        }
    }

    fn fail_sync(&mut self, problem: impl std::fmt::Display) {
        let now = self.clock.now();
        let text = "Failed trying to load the MASTER synchronization DB. The previous data stays";
        self.upstream().link.fail(format_args!("{text}: {problem}"), now);
    }

    fn act_for_link(&mut self) {
        while let Some(action) = self.upstream().link.next_action() {
            if let Err(error) = self.act(action) {
                self.fail_sync(error);
            }
        }
    }

    fn act(&mut self, action: Action) -> std::io::Result<()> {
        let upstream = self.replication.upstream.as_mut().expect("only a replica gets here");
        match (action, upstream.connection, &mut upstream.load) {
            (Action::Dial, ..) => {
                let uses_tls = self.config.tls_replication;
                let id = self.links.dial(Owner::Replication, &upstream.link.primary, uses_tls);
                upstream.connection = Connection::Link(id);
            }
            (Action::Send(bytes), Connection::Link(id), _) => self.links.send(id, bytes),
            (Action::HangUp, ..) => self.hang_up(),
            (Action::StartLoad(position), ..) => return self.start_sync_load(position),
            (Action::Load(bytes), _, Some(load)) => return load.receiver.give(bytes),
            (Action::EndLoad, _, Some(load)) => load.receiver.end(),
            (Action::Resume(id), ..) => self.resume_stream(id),
            (Action::Stream, Connection::Link(id), _) => return self.start_stream(id),
            (Action::Acknowledge, Connection::Client(token), _) => self.acknowledge(token),
            _ => {}
        }
        Ok(())
    }

    /// This server's replicas learn of a new id by connecting again.
    fn resume_stream(&mut self, id: Option<String>) {
        if self.replication.stream.resume(id) {
            info!("Master replication ID changed to {}", self.replication.stream.current.id);
            self.pubsub.history.note_new_lineage();
            self.drop_replicas();
        }
    }

    fn start_sync_load(&mut self, position: Option<Position>) -> std::io::Result<()> {
        let mode = self.config.repl_diskless_load;
        let is_empty = self.keyspace.databases().next().is_none();
        let uses_disk =
            mode == DisklessLoad::Disabled || (mode == DisklessLoad::OnEmptyDb && !is_empty);
        let receiver = SnapshotReceiver::start(&self.config, uses_disk, self.links.waker())?;
        let is_same = |position: &Position| position.id == self.replication.stream.current.id;
        let is_async = mode == DisklessLoad::SwapDb && position.as_ref().is_some_and(is_same);
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        self.upstream().load = Some(Load { receiver, position, is_async });
        Ok(())
    }

    /// Whatever can fail comes before anything is changed.
    fn replace_data(&mut self, received: Received) -> Result<(), String> {
        let mut load = self.upstream().load.take().expect("it has just ended");
        let mut libraries = Libraries::default();
        for source in &received.libraries {
            let budget = Budget { memory: self.config.script_memory_limit, deadline: None };
            libraries.load(source, Policy::Append, budget).map_err(|problem| {
                format!("a function library failed with '{}'", problem.escape_ascii())
            })?;
        }
        // Its snapshot of the old data would replace the new one.
        self.persistence.cancel(Purpose::Snapshot);
        let is_on_disk = load.receiver.uses_disk();
        load.receiver.keep_file(&self.config).map_err(|error| error.to_string())?;

        self.drop_replicas();
        self.persistence.disable_aof(&mut self.keyspace.propagation.aof, &self.config);
        let keys_loaded = self.keyspace.replace_contents(received.keyspace) as u64;
        self.scripting.libraries = libraries;
        self.publish_notifications();
        self.persistence.last_load = LoadStats { keys_loaded, ..Default::default() };
        if is_on_disk {
            self.persistence.snapshots.saved_changes = self.keyspace.changes();
            self.replication.has_sync_file = true;
        }
        let is_shared = load.position.is_some();
        let position = load.position.unwrap_or_else(|| Position { id: random_id(), offset: 0 });
        self.replication.stream =
            ReplicationStream { is_shared, ..ReplicationStream::at(position) };
        self.upstream().stream_db = received.stream_db;
        if self.config.appendonly {
            // The cron starts the rewrite, and tries again if it fails.
            self.persistence.aof.state = State::Starting;
        }
        Ok(())
    }

    fn start_stream(&mut self, id: LinkId) -> std::io::Result<()> {
        let (connection, received, output) =
            self.links.detach(id).ok_or(std::io::ErrorKind::NotConnected)?;
        let token =
            self.clients.add(connection, self.config.tcp_keepalive, true, self.clock.now())?;
        self.upstream().connection = Connection::Client(token);
        let (db, client) = (self.upstream().stream_db, &mut self.clients[token]);
        (client.role, client.user, client.db, client.output) =
            (Role::Primary, UserId::SERVER, db, output);
        client.has_requests_left = !received.is_empty();
        client.input =
            client.has_requests_left.then(|| Input::new(&received, Default::default()).into());
        self.clients.schedule_read(token);
        Ok(())
    }

    fn acknowledge(&mut self, token: ClientToken) {
        let (offset, synced) = (self.replication_offset(), self.persistence.aof.synced_offset());
        let mut words = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        words.extend(synced.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        let mut bytes = Vec::new();
        write_command(&mut bytes, &words);
        self.clients[token].output.push_buffer(&mut bytes);
        self.clients.schedule_write(token);
        self.upstream().reported_sync = synced;
    }

    /// The last step of a turn, once the append-only file has what was applied.
    pub(super) fn report_to_primary(&mut self) {
        let synced = self.persistence.aof.synced_offset();
        let is_held = self.is_primary_held();
        let Some(upstream) = &mut self.replication.upstream else { return };
        let Some(token) = upstream.client() else { return };
        if synced != upstream.reported_sync {
            upstream.link.acknowledge();
        }
        let client = &self.clients[token];
        if !is_held && (client.has_requests_left || client.connection.is_readable()) {
            self.clients.schedule_read(token);
        }
        self.act_for_link();
    }

    /// During a pause or a slow script the stream stays unread, so that none of it is refused.
    pub fn is_primary_held(&self) -> bool {
        self.pause.is_some() || self.scripting.is_busy()
    }

    /// Counts a command of the primary's, as it was sent, and passes it on to this server's replicas.
    pub fn note_applied(&mut self, bytes: &[u8]) {
        let (client, replication) = (&self.clients[self.caller], &mut self.replication);
        let upstream = replication.upstream.as_mut();
        let Some(upstream) = upstream.filter(|one| one.client() == Some(self.caller)) else {
            return;
        };
        if client.transaction.is_some() {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        upstream.stream_db = client.db;
        let earlier = take(&mut upstream.unapplied);
        replication.append(&earlier, &mut self.clients);
        replication.append(bytes, &mut self.clients);
    }

    pub fn note_primary_input(&mut self, len: usize) {
        self.stats.replication_input_bytes += len as u64;
        if let Some(upstream) = &mut self.replication.upstream {
            upstream.link.last_heard = self.clock.now();
        }
    }

    /// A command that the primary has run has failed here, so the two may differ from now on.
    #[cold]
    pub(in crate::commands) fn report_link_error(&mut self, text: &[u8]) {
        let (role, command) =
            (self.client().role, self.client().last_command.unwrap_or("<unknown>"));
        let (own, other) =
            if role == Role::Primary { ("replica", "master") } else { ("master", "replica") };
        let text = String::from_utf8_lossy(&text[..text.len().min(4096)]);
        warn!(
            "== CRITICAL == This {own} is sending an error to its {other}: '{text}' after processing the command '{command}'"
        );
        self.stats.unexpected_errors += 1;
        if role == Role::Primary
            && self.config.replica_read_only
            && self.config.propagation_error_behavior != OnPropagationError::Ignore
        {
            error!("Exiting, as propagation-error-behavior asks.");
            std::process::exit(1);
        }
    }
}
