//! The slab that stores all clients, and the queues of clients that need reading or writing.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use slab::Slab;

use super::blocked::BlockedIndex;
use super::write_queue::{FULL_WRITE_LEN, WriteQueue};
use super::writing::Shortcuts;
use super::{Client, ClientId, Lifecycle};
use crate::acl::UserId;
use crate::config::Config;
use crate::net::{Connection, Output, Registry, Slice};
use crate::resp::{Protocol, Reply};

/// A client's index in the slab. Indexes are reused after a disconnect, so only a structure that is
/// cleaned up when the client is freed may store a token. Anything else must store a
/// [`ClientHandle`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientToken(u32);

impl ClientToken {
    pub fn new(index: usize) -> Self {
        Self(index.try_into().expect("every client has a descriptor, and those fit in 31 bits"))
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A reference to a client that is safe to keep after the client disconnects. It includes the
/// client's unique id, so it never resolves to a later client that reuses the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientHandle {
    token: ClientToken,
    id: ClientId,
}

impl ClientHandle {
    /// Only for a handle whose client is known not to have been freed.
    pub(super) fn token(self) -> ClientToken {
        self.token
    }
}

/// The client whose command is running, if any.
#[derive(Default)]
struct Executing {
    token: Option<ClientToken>,
    /// Push messages for the executing client. They are buffered here until the command ends, so
    /// that they do not land in the middle of the command's reply.
    deferred_pushes: Vec<u8>,
}

impl Executing {
    #[cold]
    fn defer(&mut self, slices: &[Slice]) {
        slices.iter().for_each(|slice| self.deferred_pushes.extend_from_slice(&slice.bytes()));
    }
}

impl Client {
    #[inline]
    pub(super) fn handle(&self, token: ClientToken) -> ClientHandle {
        ClientHandle { token, id: self.id }
    }
}

pub struct Clients {
    pub(super) slab: Slab<Client>,
    by_id: BTreeMap<ClientId, ClientToken>,
    last_id: ClientId,
    accounted_memory: usize,
    pub(super) registry: Registry,
    pub(super) shortcuts: Shortcuts,
    read_queue: Vec<ClientHandle>,
    pub(super) writes: WriteQueue,
    /// The connections of freed subscribers that get one more write.
    pub(super) parting: Vec<(Connection, Output)>,
    executing: Executing,
    /// A stack of the clients whose commands are unfinished while the server serves other clients,
    /// as during a slow script. A suspended client must be neither served nor freed.
    suspended: Vec<Executing>,
    pub(super) blocked: BlockedIndex,
    /// A running count of the push messages for clients that were past half of their hard limit,
    /// although their sockets had room or `are_producers_held` was set.
    pub pushes_near_limit: u64,
    /// The event loop is waiting for a receiver, so a full socket may soon have room.
    pub are_producers_held: bool,
}

impl Clients {
    pub fn new(registry: Registry, config: &Config) -> Self {
        let mut writes = WriteQueue::default();
        writes.configure(config);
        Self {
            slab: Slab::new(),
            by_id: BTreeMap::new(),
            last_id: 0,
            accounted_memory: 0,
            registry,
            shortcuts: Shortcuts::default(),
            read_queue: Vec::new(),
            writes,
            parting: Vec::new(),
            executing: Executing::default(),
            suspended: Vec::new(),
            blocked: BlockedIndex::default(),
            pushes_near_limit: 0,
            are_producers_held: false,
        }
    }

    pub fn configure(&mut self, config: &Config) {
        self.writes.configure(config);
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The tokens of all connected clients, oldest first.
    pub fn tokens(&self) -> impl Iterator<Item = ClientToken> {
        self.by_id.values().copied()
    }

    /// The first `count` clients whose id is greater than `id`, in order of id.
    pub fn newer_than(&self, id: ClientId, count: usize) -> Vec<(ClientId, ClientToken)> {
        self.by_id.range(id + 1..).take(count).map(|(&id, &token)| (id, token)).collect()
    }

    pub fn find(&self, id: ClientId) -> Option<ClientToken> {
        self.by_id.get(&id).copied()
    }

    pub fn add(
        &mut self,
        connection: Connection,
        keepalive_s: u32,
        authenticated: bool,
        now: Instant,
    ) -> io::Result<ClientToken> {
        let entry = self.slab.vacant_entry();
        let token = ClientToken::new(entry.key());
        connection.register(&self.registry, token.index(), keepalive_s)?;
        self.last_id += 1;
        entry.insert(Client::new(self.last_id, connection, authenticated, now));
        self.by_id.insert(self.last_id, token);
        Ok(token)
    }

    /// Adds a fake client for the server's own use, such as replaying the AOF. It has no socket and
    /// no id, and is left out of client counts and lists.
    pub fn add_internal(&mut self, now: Instant) -> ClientToken {
        let client = Client::new(0, Connection::detached(), true, now);
        ClientToken::new(self.slab.insert(Client { user: UserId::SERVER, ..client }))
    }

    /// Frees the client and closes its connection. Every other subsystem must already have dropped
    /// its references to `token`.
    pub fn remove(&mut self, token: ClientToken) {
        self.unblock(token);
        let client = self.slab.remove(token.index());
        self.by_id.remove(&client.id);
        self.accounted_memory -= client.accounted_memory;
        self.close_connection(client);
    }

    /// Marks the client to be closed before the event loop sleeps, discarding its unsent output.
    /// This is safe to call while the client is executing a command.
    pub fn close_soon(&mut self, token: ClientToken) {
        self[token].lifecycle = Lifecycle::CloseNow;
        self.schedule_write(token);
    }

    /// Closes the client once its output buffer has been sent.
    pub fn close_after_reply(&mut self, token: ClientToken) {
        self[token].lifecycle = Lifecycle::CloseAfterReply;
        self.schedule_write(token);
    }

    /// The total memory of all clients, as last recorded for each by `set_accounted_memory`.
    pub fn accounted_memory(&self) -> usize {
        self.accounted_memory
    }

    pub fn set_accounted_memory(&mut self, token: ClientToken, bytes: usize) {
        self.accounted_memory += bytes;
        self.accounted_memory -= std::mem::replace(&mut self[token].accounted_memory, bytes);
    }

    pub fn handle(&self, token: ClientToken) -> ClientHandle {
        self[token].handle(token)
    }

    /// Returns the token of the client that `handle` refers to, or `None` if it has been freed.
    pub fn resolve(&self, handle: ClientHandle) -> Option<ClientToken> {
        let client = self.slab.get(handle.token.index())?;
        (client.id == handle.id).then_some(handle.token)
    }

    /// Queues the client so that the event loop reads its input and executes its requests.
    pub fn schedule_read(&mut self, token: ClientToken) {
        let client = &mut self.slab[token.index()];
        if !std::mem::replace(&mut client.queued_for_read, true) {
            self.read_queue.push(client.handle(token));
        }
    }

    /// Queues the client for the write phase, which runs before the event loop sleeps. That phase
    /// enforces the output buffer limits, writes the output, and closes clients marked for closing.
    #[inline]
    pub fn schedule_write(&mut self, token: ClientToken) {
        self.writes.add_prompt(&mut self.slab[token.index()], token);
    }

    /// Rebuilds the read queue so that it includes the clients that this event loop iteration has
    /// taken from it but not served yet. A slow script calls this so that they get `-BUSY`.
    pub fn requeue_readable_clients(&mut self) {
        let waiting = self.slab.iter().filter(|(_, client)| client.queued_for_read);
        self.read_queue =
            waiting.map(|(index, client)| client.handle(ClientToken::new(index))).collect();
    }

    pub fn has_scheduled_work(&self) -> bool {
        !self.read_queue.is_empty()
            || !self.writes.prompt.is_empty()
            || self.has_waiting_subscribers()
    }

    /// Moves the read queue into `batch`, which must be empty. Clients that are scheduled after
    /// this call wait for the next event loop iteration.
    pub fn take_read_queue(&mut self, batch: &mut Vec<ClientHandle>) {
        std::mem::swap(&mut self.read_queue, batch);
    }

    /// The token of a client from the read queue, unless it has been freed or served since.
    #[inline]
    pub fn queued_reader(&self, handle: ClientHandle) -> Option<ClientToken> {
        self.resolve(handle).filter(|&token| self[token].queued_for_read)
    }

    /// Marks a client from the read queue as no longer queued, and returns its token. Returns
    /// `None` if the client has been freed since it was queued.
    pub fn dequeue_read(&mut self, handle: ClientHandle) -> Option<ClientToken> {
        self.resolve(handle).inspect(|&token| self[token].queued_for_read = false)
    }

    /// Records which client is executing commands from now on, if any.
    pub fn set_executing(&mut self, token: Option<ClientToken>) {
        self.executing = Executing { token, deferred_pushes: Vec::new() };
    }

    pub fn executing(&self) -> Option<ClientToken> {
        self.executing.token
    }

    /// Suspends the executing client, if any, so that other clients can execute commands until
    /// [`resume`](Self::resume) is called.
    pub fn suspend(&mut self) {
        self.suspended.push(std::mem::take(&mut self.executing));
    }

    /// Undoes the last [`suspend`](Self::suspend), and returns the client that is executing again.
    pub fn resume(&mut self) -> Option<ClientToken> {
        self.executing = self.suspended.pop().expect("every resume follows a suspend");
        self.executing.token
    }

    #[inline]
    pub fn is_suspended(&self, token: ClientToken) -> bool {
        self.suspended.iter().any(|suspended| suspended.token == Some(token))
    }

    /// Queues a push message (any frame that is not a reply) for each client in `tokens` that is
    /// not closing. `frame` encodes the message, and is called at most once per RESP version. A
    /// client that already has `cap` bytes of unsent output, not counting messages from channel
    /// histories, is disconnected instead.
    #[inline]
    pub fn push<const N: usize>(
        &mut self,
        tokens: &[ClientToken],
        cap: Option<NonZeroUsize>,
        frame: impl FnMut(Protocol) -> [Slice; N],
    ) {
        self.push_and_queue(tokens, cap, frame, WriteQueue::add_prompt);
    }

    /// Like [`push`](Self::push), for a Pub/Sub message, which may leave in a later iteration.
    #[inline]
    pub fn deliver<const N: usize>(
        &mut self,
        tokens: &[ClientToken],
        cap: Option<NonZeroUsize>,
        frame: impl FnMut(Protocol) -> [Slice; N],
    ) {
        self.push_and_queue(tokens, cap, frame, WriteQueue::add_subscriber);
    }

    #[inline]
    fn push_and_queue<const N: usize>(
        &mut self,
        tokens: &[ClientToken],
        cap: Option<NonZeroUsize>,
        mut frame: impl FnMut(Protocol) -> [Slice; N],
        queue: impl Fn(&mut WriteQueue, &mut Client, ClientToken),
    ) {
        let (mut frames, cap) = ([None, None], cap.map_or(usize::MAX, NonZeroUsize::get));
        for &token in tokens {
            let client = &mut self.slab[token.index()];
            if client.lifecycle != Lifecycle::Open {
                continue;
            }
            let is_executing = self.executing.token == Some(token);
            let mut is_over = is_executing && self.executing.deferred_pushes.len() >= cap;
            // This comparison keeps the usual case from reading `history_output_len`, which is on
            // another cache line.
            if client.output.len() >= cap / 2 {
                let len = client.output.len().saturating_sub(client.history_output_len);
                let may_drain = self.are_producers_held || client.connection.is_writable();
                self.pushes_near_limit += u64::from(len >= cap / 2 && may_drain);
                is_over |= len >= cap;
            }
            if is_over {
                client.cut_off();
                self.writes.add_prompt(client, token);
                continue;
            }
            let slices = match &mut frames[client.protocol as usize] {
                Some(slices) => slices,
                vacant => out_of_line(|| vacant.insert(frame(client.protocol))),
            };
            if is_executing {
                self.executing.defer(slices);
                continue;
            }
            slices.iter().for_each(|slice| client.output.push_shared(slice));
            queue(&mut self.writes, client, token);
        }
    }

    /// Appends bytes directly to a client's output buffer. Unlike [`push`](Self::push), this never
    /// defers them, so use it only where they cannot land inside a reply, as for a replica.
    #[inline]
    pub fn send(&mut self, token: ClientToken, slice: &Slice) {
        let client = &mut self.slab[token.index()];
        if !slice.range.is_empty() {
            client.output.push_shared(slice);
            self.writes.add_prompt(client, token);
        }
    }

    /// Like [`send`](Self::send), for messages from a history. A history fills an output buffer only up
    /// to a window, so a large output must not wait: the history could be trimmed meanwhile.
    pub fn deliver_stored(&mut self, token: ClientToken, slices: &[Slice]) {
        let client = &mut self.slab[token.index()];
        for slice in slices.iter().filter(|slice| !slice.range.is_empty()) {
            client.output.push_shared(slice);
            client.history_output_len += slice.range.len();
        }
        match client.output.len() {
            0 => {}
            1..FULL_WRITE_LEN => self.writes.add_subscriber(client, token),
            _ => self.writes.add_prompt(client, token),
        }
    }

    /// Appends to `reply` the push messages for the executing client that were held back while its
    /// command ran, so that they follow the command's reply.
    #[inline]
    pub fn append_deferred_pushes(&mut self, reply: &mut Reply) {
        if !self.executing.deferred_pushes.is_empty() {
            reply.append_encoded(&std::mem::take(&mut self.executing.deferred_pushes));
        }
    }
}

/// Calls `work` without inlining it. This keeps the code that encodes a message, which runs once,
/// out of the hot loop over the message's subscribers.
#[inline(never)]
fn out_of_line<T>(work: impl FnOnce() -> T) -> T {
    work()
}

impl Index<ClientToken> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, token: ClientToken) -> &Client {
        &self.slab[token.index()]
    }
}

impl IndexMut<ClientToken> for Clients {
    #[inline]
    fn index_mut(&mut self, token: ClientToken) -> &mut Client {
        &mut self.slab[token.index()]
    }
}
