//! Links: non-blocking connections that belong to a feature (replication, Sentinel, the cluster bus
//! or metrics) and not to a client. That feature is the link's *owner*.
//!
//! The event loop calls [`Links::receive`] after each poll, and [`Links::flush`] before it sleeps.
//! Between the two calls, each owner handles its links' events and queues output.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem::take;
use std::net::{IpAddr, SocketAddr};

use hashbrown::HashMap;

use super::connection::{Connection, Received};
use super::output::Output;
use super::poller::{FIRST_LINK_TOKEN, Readiness, Registry, Waker};
use super::resolver::Resolver;
use super::targets::Address;
use super::tls::TlsClient;
use crate::config::Config;

const READ_LEN: usize = 256 * 1024;

/// Identifies a link, and serves as the link's poll token. An id is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub(super) usize);

/// The feature that a link belongs to, and that receives the link's events.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Replication,
    Sentinel,
    Cluster,
    Metrics,
    Relay,
}

#[derive(Debug)]
pub enum LinkEvent {
    /// An outgoing link is established. Over TLS, the handshake has finished too.
    Connected,
    /// More bytes have arrived in [`Links::input`].
    Input,
    /// The link failed, or the peer closed it. The link is removed when the owner takes this event.
    Closed(io::Error),
}

enum State {
    Resolving(Address),
    /// A connect is in progress. The queue holds the addresses to try next if the connect fails.
    Connecting(VecDeque<SocketAddr>),
    Handshaking,
    Open,
    /// The socket is closed. The link's input stays available until the owner takes the `Closed`
    /// event.
    Failed,
}

struct Link {
    owner: Owner,
    state: State,
    uses_tls: bool,
    connection: Option<Connection>,
    input: Vec<u8>,
    output: Output,
    is_paused: bool,
    is_queued_for_read: bool,
    is_queued_for_write: bool,
}

impl Link {
    /// Adds this link's `id` to `read_queue`, unless the link is already queued.
    fn queue_for_read(&mut self, id: LinkId, read_queue: &mut Vec<LinkId>) {
        if !self.is_queued_for_read {
            self.is_queued_for_read = true;
            read_queue.push(id);
        }
    }

    /// Adds this link's `id` to `write_queue`, unless the link is already queued.
    fn queue_for_write(&mut self, id: LinkId, write_queue: &mut Vec<LinkId>) {
        if !self.is_queued_for_write {
            self.is_queued_for_write = true;
            write_queue.push(id);
        }
    }
}

pub struct Links {
    links: HashMap<LinkId, Link>,
    last_id: usize,
    /// One queue of events for each [`Owner`].
    events: [VecDeque<(LinkId, LinkEvent)>; 5],
    read_queue: Vec<LinkId>,
    write_queue: Vec<LinkId>,
    /// The read buffer that all links share, allocated on the first read.
    buffer: Vec<u8>,
    registry: Registry,
    resolver: Resolver,
    tls: Result<TlsClient, String>,
    /// The value of `bind-source-addr`: the local address for outgoing links, or empty.
    source: String,
    keepalive_s: u32,
}

impl Links {
    pub fn new(registry: Registry, config: &Config) -> Self {
        let mut links = Self {
            links: HashMap::new(),
            last_id: FIRST_LINK_TOKEN,
            events: Default::default(),
            read_queue: Vec::new(),
            write_queue: Vec::new(),
            buffer: Vec::new(),
            resolver: Resolver::new(registry.clone()),
            registry,
            tls: TlsClient::load(config),
            source: String::new(),
            keepalive_s: 0,
        };
        links.configure(config);
        links
    }

    pub fn configure(&mut self, config: &Config) {
        self.source.clone_from(&config.bind_source_addr);
        self.keepalive_s = config.tcp_keepalive;
    }

    /// Sets the TLS settings for outgoing links opened from now on. An `Err` holds the reason why
    /// TLS is unavailable.
    pub fn set_tls(&mut self, tls: Result<TlsClient, String>) {
        self.tls = tls;
    }

    pub fn tls(&self) -> io::Result<&TlsClient> {
        self.tls.as_ref().map_err(|reason| io::Error::other(reason.clone()))
    }

    pub fn waker(&self) -> Waker {
        self.registry.waker()
    }

    /// Creates a separate DNS resolver, for a feature that resolves names without connecting.
    pub fn new_resolver(&self) -> Resolver {
        Resolver::new(self.registry.clone())
    }

    /// Starts connecting to `address`. Even an immediate failure is reported as a `Closed` event.
    /// There is no connect timeout here, so the owner must enforce its own.
    pub fn dial(&mut self, owner: Owner, address: &Address, uses_tls: bool) -> LinkId {
        let id = self.insert(owner, State::Resolving(address.clone()), uses_tls);
        match address.host.parse() {
            Ok(ip) => self.connect(id, [SocketAddr::new(ip, address.port)].into(), None),
            Err(_) => self.resolver.look_up(&address.host),
        }
        id
    }

    /// Turns an established connection, such as an accepted one, into a link of `owner`. No
    /// `Connected` event is raised.
    pub fn adopt(&mut self, owner: Owner, connection: Connection) -> io::Result<LinkId> {
        connection.register(&self.registry, self.last_id + 1, self.keepalive_s)?;
        let id = self.insert(owner, State::Open, false);
        self.link(id).connection = Some(connection);
        Ok(id)
    }

    fn insert(&mut self, owner: Owner, state: State, uses_tls: bool) -> LinkId {
        self.last_id += 1;
        let link = Link {
            owner,
            state,
            uses_tls,
            connection: None,
            input: Vec::new(),
            output: Output::default(),
            is_paused: false,
            is_queued_for_read: false,
            is_queued_for_write: false,
        };
        self.links.insert(LinkId(self.last_id), link);
        LinkId(self.last_id)
    }

    fn link(&mut self, id: LinkId) -> &mut Link {
        self.links.get_mut(&id).expect("the caller has checked that it is here")
    }

    /// Closes the link and discards its unsent output. The owner gets no further events for the
    /// link. Like the other methods that take a `LinkId`, this ignores a link that no longer
    /// exists.
    pub fn close(&mut self, id: LinkId) {
        if let Some(connection) = self.links.remove(&id).and_then(|link| link.connection) {
            connection.close(&self.registry);
        }
    }

    /// Removes an open link without closing its socket. Returns the connection (no longer
    /// registered with the poller), the unconsumed input and the unsent output.
    pub fn detach(&mut self, id: LinkId) -> Option<(Connection, Vec<u8>, Output)> {
        let Link { connection, input, output, .. } = self.links.remove(&id)?;
        let connection = connection?;
        connection.unregister(&self.registry);
        Some((connection, input, output))
    }

    pub fn connection(&self, id: LinkId) -> Option<&Connection> {
        self.links.get(&id)?.connection.as_ref()
    }

    /// The bytes received on the link. The owner must drain the bytes that it has handled, and must
    /// close a link that sends too much, because this buffer has no limit.
    pub fn input(&mut self, id: LinkId) -> Option<&mut Vec<u8>> {
        self.links.get_mut(&id).map(|link| &mut link.input)
    }

    /// Pauses or resumes reading from the link. While the link is paused, TCP backpressure slows
    /// the peer down.
    pub fn set_paused(&mut self, id: LinkId, is_paused: bool) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let is_resuming = link.is_paused && !is_paused;
        link.is_paused = is_paused;
        if is_resuming {
            link.queue_for_read(id, &mut self.read_queue);
        }
    }

    pub fn is_paused(&self, id: LinkId) -> bool {
        self.links.get(&id).is_some_and(|link| link.is_paused)
    }

    /// Queues `bytes` to be sent. If the link is still connecting, they are sent once it is open.
    pub fn send(&mut self, id: LinkId, mut bytes: Vec<u8>) {
        if let Some(output) = self.output(id) {
            output.push_buffer(&mut bytes);
        }
    }

    /// The link's output buffer, for queueing shared slices. Also schedules the link for the next
    /// [`flush`](Self::flush).
    pub fn output(&mut self, id: LinkId) -> Option<&mut Output> {
        let link = self.links.get_mut(&id)?;
        link.queue_for_write(id, &mut self.write_queue);
        Some(&mut link.output)
    }

    pub fn unsent_len(&self, id: LinkId) -> usize {
        self.links.get(&id).map_or(0, |link| link.output.len())
    }

    pub fn next_event(&mut self, owner: Owner) -> Option<(LinkId, LinkEvent)> {
        loop {
            let (id, event) = self.events[owner as usize].pop_front()?;
            if self.links.contains_key(&id) {
                if let LinkEvent::Closed(_) = event {
                    self.links.remove(&id);
                }
                return Some((id, event));
            }
        }
    }

    /// Whether any link has a read, a write or an event pending, so the event loop must not sleep.
    pub fn has_work(&self) -> bool {
        !self.read_queue.is_empty()
            || !self.write_queue.is_empty()
            || self.events.iter().any(|events| !events.is_empty())
    }

    /// Whether the last read from some link may have left input in its socket.
    #[inline]
    pub fn has_input(&self) -> bool {
        !self.read_queue.is_empty()
    }

    pub fn set_ready(&mut self, id: LinkId, readiness: Readiness) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let Some(connection) = &mut link.connection else { return };
        connection.set_ready(readiness);
        link.queue_for_read(id, &mut self.read_queue);
        if readiness.is_writable {
            link.queue_for_write(id, &mut self.write_queue);
        }
    }

    /// Advances the links that are resolving, connecting or handshaking, and reads once from each
    /// readable link. If `only` names an owner, other owners' sockets are left for a later call.
    #[inline]
    pub fn receive(&mut self, only: Option<Owner>) {
        while let Some((name, found)) = self.resolver.next_answer() {
            self.take_answer(&name, &found);
        }
        for id in take(&mut self.read_queue) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if only.is_some_and(|owner| owner != link.owner) {
                self.read_queue.push(id);
                continue;
            }
            link.is_queued_for_read = false;
            match link.state {
                State::Connecting(_) => self.finish_connecting(id),
                State::Handshaking | State::Open => self.read(id),
                State::Resolving(_) | State::Failed => {}
            }
        }
    }

    fn take_answer(&mut self, name: &str, found: &io::Result<Vec<IpAddr>>) {
        let waiting = self.links.iter().filter_map(|(&id, link)| match &link.state {
            State::Resolving(address) if address.host == name => Some((id, address.port)),
            _ => None,
        });
        for (id, port) in waiting.collect::<Vec<_>>() {
            let addresses = found.iter().flatten().map(|&ip| SocketAddr::new(ip, port)).collect();
            let error = found.as_ref().err().map(|error| io::Error::other(error.to_string()));
            self.connect(id, addresses, error);
        }
    }

    /// Starts connecting to the first of `addresses` that does not fail immediately. If every
    /// address fails, fails the link with the last error.
    fn connect(
        &mut self,
        id: LinkId,
        mut addresses: VecDeque<SocketAddr>,
        mut last_error: Option<io::Error>,
    ) {
        while let Some(address) = addresses.pop_front() {
            match self.start_connection(id, address) {
                Ok(connection) => {
                    let link = self.link(id);
                    (link.connection, link.state) =
                        (Some(connection), State::Connecting(addresses));
                    return;
                }
                Err(error) => last_error = Some(error),
            }
        }
        self.fail(id, last_error.unwrap_or(ErrorKind::AddrNotAvailable.into()));
    }

    fn start_connection(&mut self, id: LinkId, address: SocketAddr) -> io::Result<Connection> {
        let mut connection = Connection::dial(address, &self.source)?;
        if self.link(id).uses_tls {
            connection = connection.with_tls(self.tls()?.connect(address.ip())?);
        }
        connection.register(&self.registry, id.0, self.keepalive_s)?;
        connection.wait_until_writable(&self.registry, id.0)?;
        Ok(connection)
    }

    fn finish_connecting(&mut self, id: LinkId) {
        let link = self.links.get_mut(&id).expect("the caller has checked that it is here");
        match link.connection.as_ref().map_or(Ok(false), Connection::is_connected) {
            Ok(false) => {}
            Ok(true) => {
                link.state = State::Handshaking;
                link.queue_for_write(id, &mut self.write_queue);
                self.read(id);
            }
            Err(error) => {
                let State::Connecting(addresses) = &mut link.state else { return };
                let addresses = take(addresses);
                if let Some(failed) = link.connection.take() {
                    failed.close(&self.registry);
                }
                self.connect(id, addresses, Some(error));
            }
        }
    }

    fn read(&mut self, id: LinkId) {
        self.buffer.resize(READ_LEN, 0);
        let Some(link) = self.links.get_mut(&id).filter(|link| !link.is_paused) else { return };
        let Some(connection) = &mut link.connection else { return };
        let received = match connection.is_readable() {
            true => connection.read(&mut self.buffer),
            false => Ok(Received::Nothing),
        };
        let len = match received {
            Ok(Received::Bytes(len)) => len,
            Ok(Received::Nothing) => 0,
            Ok(Received::EndOfStream) => {
                let error = io::Error::new(ErrorKind::UnexpectedEof, "connection closed by peer");
                return self.fail(id, error);
            }
            Err(error) => return self.fail(id, error),
        };
        let events = &mut self.events[link.owner as usize];
        let has_opened = matches!(link.state, State::Handshaking) && !connection.is_handshaking();
        if has_opened {
            link.state = State::Open;
            events.push_back((id, LinkEvent::Connected));
        }
        if len > 0 {
            link.input.extend_from_slice(&self.buffer[..len]);
            events.push_back((id, LinkEvent::Input));
        }
        let (is_readable, has_unsent) = (connection.is_readable(), connection.has_unsent());
        if is_readable {
            link.queue_for_read(id, &mut self.read_queue);
        }
        if has_opened || has_unsent {
            link.queue_for_write(id, &mut self.write_queue);
        }
    }

    /// Writes once to each link that has unsent output.
    #[inline]
    pub fn flush(&mut self) {
        for id in take(&mut self.write_queue) {
            if let Err(error) = self.write(id) {
                self.fail(id, error);
            }
        }
    }

    fn write(&mut self, id: LinkId) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        link.is_queued_for_write = false;
        let output = match link.state {
            State::Open => &mut link.output,
            State::Handshaking => &mut Output::default(),
            _ => return Ok(()),
        };
        let Some(connection) = link.connection.as_mut().filter(|one| one.is_writable()) else {
            return Ok(());
        };
        connection.write(output, false, None, &self.registry, id.0)?;
        if !output.is_empty() && connection.is_writable() {
            link.queue_for_write(id, &mut self.write_queue);
        }
        Ok(())
    }

    fn fail(&mut self, id: LinkId, error: io::Error) {
        let link = self.link(id);
        (link.state, link.output) = (State::Failed, Output::default());
        let (owner, connection) = (link.owner, link.connection.take());
        if let Some(connection) = connection {
            connection.close(&self.registry);
        }
        self.events[owner as usize].push_back((id, LinkEvent::Closed(error)));
    }
}
