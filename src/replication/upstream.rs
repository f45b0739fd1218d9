//! A replica's I/O: carries out the actions of the [`PrimaryLink`] state machine.
//!
//! During the handshake and a full sync, the connection to the primary is one of the server's
//! [`Links`]. When the replication stream starts it becomes a client, whose commands take the same
//! path as any other client's.

use std::fmt::Display;
use std::io;
use std::mem::take;
use std::time::{Duration, Instant};

use log::info;

use super::link::Action;
use super::{Position, PrimaryLink, Replication, ReplicationStream};
use crate::acl::UserId;
use crate::client::{ClientToken, Clients, Role};
use crate::config::{Config, DisklessLoad};
use crate::keyspace::Keyspace;
use crate::net::{Input, LinkEvent, LinkId, Links, Owner};
use crate::os::random_id;
use crate::persistence::aof::Aof;
use crate::persistence::{Received, SnapshotReceiver};
use crate::resp::write_command;
use crate::stats::Stats;

/// A replica's connection to its primary.
pub struct Upstream {
    pub link: PrimaryLink,
    connection: Connection,
    load: Option<Load>,
    /// The database that the replication stream has selected at the current offset.
    pub(super) stream_db: usize,
    /// The commands of a `MULTI` whose `EXEC` has not arrived. The offset does not count them, so
    /// the primary sends them again if the connection drops.
    unapplied: Vec<u8>,
    /// The AOF's fsynced offset in the last `REPLCONF ACK`.
    reported_synced_offset: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Connection {
    None,
    Link(LinkId),
    Client(ClientToken),
}

/// The primary's snapshot, while a thread loads it.
pub struct Load {
    pub receiver: SnapshotReceiver,
    position: Option<Position>,
    /// The old data has the same replication ID as the snapshot, and is served during the load.
    pub is_async: bool,
}

/// An event on the link to the primary that features other than replication must react to.
#[derive(Clone, Copy)]
pub enum UpstreamEvent {
    /// A partial resync continued under a new replication ID, so there has been a failover.
    ReplicationIdChanged,
}

impl Upstream {
    pub(super) fn new(link: PrimaryLink, stream_db: usize) -> Self {
        let (connection, unapplied) = (Connection::None, Vec::new());
        Self { link, connection, load: None, stream_db, unapplied, reported_synced_offset: None }
    }

    /// The client that represents the primary. `None` until the replication stream starts.
    pub fn client(&self) -> Option<ClientToken> {
        if let Connection::Client(token) = self.connection { Some(token) } else { None }
    }

    pub fn unapplied_len(&self) -> usize {
        self.unapplied.len()
    }

    pub(super) fn hang_up(&mut self, links: &mut Links, clients: &mut Clients) {
        (self.load, self.unapplied) = (None, Vec::new());
        match std::mem::replace(&mut self.connection, Connection::None) {
            Connection::None => {}
            Connection::Link(id) => links.close(id),
            Connection::Client(token) => clients.close_soon(token),
        }
    }

    fn fail_sync(&mut self, problem: impl Display, now: Instant) {
        let text = "Failed trying to load the MASTER synchronization DB. The previous data stays";
        self.link.fail_on_data(format_args!("{text}: {problem}"), now);
    }
}

impl Replication {
    /// Whether a thread is loading the primary's snapshot. The server must not fork meanwhile,
    /// because the child could inherit a lock that the thread holds.
    pub fn is_loading_snapshot(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.load.is_some())
    }

    /// The load of the primary's snapshot, once it has lasted long enough for clients to get
    /// `-LOADING`. Redis loads a small snapshot without serving clients in between, so clients do
    /// not expect that error from a short load.
    pub fn visible_load(&self, now: Instant) -> Option<&Load> {
        const HIDDEN_FOR: Duration = Duration::from_millis(100);
        let load = self.upstream.as_ref()?.load.as_ref()?;
        (load.receiver.load_time(now) > HIDDEN_FOR).then_some(load)
    }

    /// Takes the load of the primary's snapshot if it has ended. The caller installs the data, and
    /// reports the result to [`finish_load`](Self::finish_load).
    pub fn take_ended_load(&mut self) -> Option<Result<(Load, Received), String>> {
        let load = &mut self.upstream.as_mut()?.load;
        let outcome = load.as_mut()?.receiver.outcome()?;
        let load = load.take()?;
        Some(outcome.map(|received| (load, received)))
    }

    /// Continues from the position of a loaded snapshot, whose data has replaced the old data.
    pub fn adopt_snapshot(&mut self, load: Load, stream_db: usize, is_on_disk: bool) {
        self.has_sync_file |= is_on_disk;
        self.end_divergence();
        let can_try_partial_resync = load.position.is_some();
        let position = load.position.unwrap_or_else(|| Position { id: random_id(), offset: 0 });
        self.stream =
            ReplicationStream { can_try_partial_resync, ..ReplicationStream::at(position) };
        if let Some(upstream) = &mut self.upstream {
            upstream.stream_db = stream_db;
        }
    }

    pub fn finish_load(&mut self, result: Result<(), String>, now: Instant) {
        let Some(upstream) = &mut self.upstream else { return };
        match result {
            Ok(()) => upstream.link.handle_loaded(now),
            Err(problem) => upstream.fail_sync(problem, now),
        }
    }

    pub fn handle_primary_input(&mut self, now: Instant) {
        if let Some(upstream) = &mut self.upstream {
            upstream.link.last_heard = now;
        }
    }

    /// Adds a command that the primary's client has executed to the offset, and forwards the same
    /// bytes to this server's own replicas.
    pub fn handle_applied(&mut self, token: ClientToken, bytes: &[u8], clients: &mut Clients) {
        let Some(upstream) = self.upstream_of(token) else { return };
        let client = &clients[token];
        if client.transaction.is_some() {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        upstream.stream_db = client.db;
        let earlier = take(&mut upstream.unapplied);
        self.append(&earlier, clients);
        self.append(bytes, clients);
    }

    pub(super) fn primary_closed(&mut self, token: ClientToken, now: Instant) {
        if let Some(upstream) = self.upstream_of(token) {
            upstream.connection = Connection::None;
            upstream.link.handle_closed("closed", now);
        }
    }

    /// `None` if `token` is the client of a former primary, which is about to be closed.
    pub(super) fn upstream_of(&mut self, token: ClientToken) -> Option<&mut Upstream> {
        self.upstream.as_mut().filter(|upstream| upstream.client() == Some(token))
    }
}

/// The parts of the server that a replica's connection to its primary needs. On a primary, every
/// method does nothing.
pub struct UpstreamIo<'a> {
    pub replication: &'a mut Replication,
    pub clients: &'a mut Clients,
    pub links: &'a mut Links,
    pub stats: &'a mut Stats,
    pub keyspace: &'a Keyspace,
    pub aof: &'a Aof,
    pub config: &'a Config,
    /// The server is leaving the replication stream unread, because of a pause or a slow script.
    pub is_stream_paused: bool,
    pub lacks_history_ids: bool,
    pub now: Instant,
}

impl UpstreamIo<'_> {
    #[must_use]
    pub fn handle_link_event(&mut self, id: LinkId, event: LinkEvent) -> Option<UpstreamEvent> {
        let Replication { upstream, stream, .. } = self.replication;
        let link = &mut upstream.as_mut()?.link;
        match event {
            LinkEvent::Connected => {
                link.lacks_history_ids = self.lacks_history_ids;
                link.handle_connected(self.now);
            }
            LinkEvent::Closed(error) => link.handle_closed(error, self.now),
            LinkEvent::Input => {
                let input = self.links.input(id)?;
                let len = input.len();
                link.handle_input(input, stream, self.config, self.now);
                self.stats.net_input_bytes += (len - input.len()) as u64;
                self.stats.replication_input_bytes += (len - input.len()) as u64;
            }
        }
        let previous_id = stream.current.id.clone();
        self.run_actions();
        (self.replication.stream.current.id != previous_id)
            .then_some(UpstreamEvent::ReplicationIdChanged)
    }

    /// Lets the link retry, time out and send its heartbeat.
    pub fn cron(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        // While this replica has chosen to stop reading, the primary's silence must not count
        // towards `repl-timeout`.
        let is_loader_full = upstream.load.as_ref().is_some_and(|load| load.receiver.is_full());
        if is_loader_full || (self.is_stream_paused && upstream.link.is_up()) {
            upstream.link.last_heard = self.now;
        }
        upstream.link.handle_tick(self.config, self.now);
    }

    /// If the link to the primary is disconnected, reconnects when the retry is due, without
    /// waiting for the cron. In any other state the link is left to the cron, because it could time
    /// out here before its waiting input has been read.
    pub fn reconnect_if_due(&mut self) {
        if self.replication.primary_link().is_some_and(PrimaryLink::has_failed) {
            self.cron();
        }
    }

    /// Carries out the link's actions. Stops reading the snapshot from the socket while the thread
    /// that loads it is behind.
    pub fn advance(&mut self) {
        self.run_actions();
        if let Some(Upstream { connection: Connection::Link(id), load: Some(load), link, .. }) =
            &self.replication.upstream
        {
            self.links.set_paused(*id, load.receiver.is_full() || link.has_received_snapshot());
        }
    }

    /// Sends `REPLCONF ACK` if the AOF's fsynced offset has changed, and resumes reading the
    /// replication stream after a pause. Call this once the AOF has the commands of this event loop
    /// iteration.
    pub fn report_to_primary(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let Some(token) = upstream.client() else { return };
        if self.aof.synced_offset() != upstream.reported_synced_offset {
            upstream.link.acknowledge();
        }
        let client = &self.clients[token];
        if !self.is_stream_paused && (client.has_requests_left || client.connection.is_readable()) {
            self.clients.schedule_read(token);
        }
        self.run_actions();
    }

    fn upstream(&mut self) -> &mut Upstream {
        self.replication.upstream.as_mut().expect("only a replica's link has actions")
    }

    fn run_actions(&mut self) {
        let now = self.now;
        while let Some(upstream) = &mut self.replication.upstream
            && let Some(action) = upstream.link.next_action()
        {
            if let Err(error) = self.run_action(action) {
                self.upstream().fail_sync(error, now);
            }
        }
    }

    fn run_action(&mut self, action: Action) -> io::Result<()> {
        let Some(upstream) = &mut self.replication.upstream else { return Ok(()) };
        match (action, upstream.connection, &mut upstream.load) {
            (Action::Dial, ..) => {
                let uses_tls = self.config.tls_replication;
                let id = self.links.dial(Owner::Replication, &upstream.link.primary, uses_tls);
                upstream.connection = Connection::Link(id);
            }
            (Action::Send(bytes), Connection::Link(id), _) => self.links.send(id, bytes),
            (Action::HangUp, ..) => upstream.hang_up(self.links, self.clients),
            (Action::StartLoad(position), ..) => return self.start_load(position),
            (Action::Load(bytes), _, Some(load)) => return load.receiver.give(bytes),
            (Action::EndLoad, _, Some(load)) => load.receiver.end(),
            (Action::Resume(id), ..) => self.resume_stream(id),
            (Action::Stream, Connection::Link(id), _) => return self.start_stream(id),
            (Action::Acknowledge, Connection::Client(token), _) => self.acknowledge(token),
            _ => {}
        }
        Ok(())
    }

    /// If the replication ID has changed, this server's own replicas are disconnected, so that they
    /// learn the new ID when they reconnect.
    fn resume_stream(&mut self, id: Option<String>) {
        if self.replication.stream.resume(id) {
            info!("Master replication ID changed to {}", self.replication.stream.current.id);
            self.replication.disconnect_replicas(self.clients);
        }
    }

    fn start_load(&mut self, position: Option<Position>) -> io::Result<()> {
        let mode = self.config.repl_diskless_load;
        let uses_disk = match mode {
            DisklessLoad::Disabled => true,
            DisklessLoad::OnEmptyDb => self.keyspace.databases().next().is_some(),
            DisklessLoad::SwapDb | DisklessLoad::FlushDb => false,
        };
        let receiver = SnapshotReceiver::start(self.config, uses_disk, self.links.waker())?;
        let is_same = |position: &Position| position.id == self.replication.stream.current.id;
        let is_async = mode == DisklessLoad::SwapDb && position.as_ref().is_some_and(is_same);
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        self.upstream().load = Some(Load { receiver, position, is_async });
        Ok(())
    }

    /// Turns the link into a client, with whatever input has arrived after the snapshot.
    fn start_stream(&mut self, id: LinkId) -> io::Result<()> {
        let (connection, received, output) =
            self.links.detach(id).ok_or(io::ErrorKind::NotConnected)?;
        let token = self.clients.add(connection, self.config.tcp_keepalive, true, self.now)?;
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
        let offset = self.replication.offset(&self.keyspace.propagation);
        let synced = self.aof.synced_offset();
        let mut words = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        words.extend(synced.into_iter().flat_map(|offset| ["FACK".into(), offset.to_string()]));
        let mut bytes = Vec::new();
        write_command(&mut bytes, &words);
        self.clients[token].output.push_buffer(&mut bytes);
        self.clients.schedule_write(token);
        self.upstream().reported_synced_offset = synced;
    }
}
