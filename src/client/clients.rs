//! The slab of clients, and the queues of those with work to do.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use slab::Slab;

use super::blocked::BlockedIndex;
use super::{Client, ClientId, Lifecycle};
use crate::acl::UserId;
use crate::net::{Connection, Registry, SendfileBuffer, Slice};
use crate::resp::{Protocol, Reply};

/// A client's place in the slab. Places are reused, so a token may be kept only by a structure that
/// is cleaned when the client goes. Anything else keeps a [`ClientHandle`].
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

/// Names one client for good, even after it has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientHandle {
    token: ClientToken,
    id: ClientId,
}

/// The client whose command is running, if any.
#[derive(Default)]
struct Executing {
    token: Option<ClientToken>,
    /// What was pushed to it. It waits here so as not to land inside the command's reply.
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
    fn join_write_queue(&mut self, token: ClientToken, queue: &mut Vec<ClientHandle>) {
        if !self.queued_for_write {
            self.queued_for_write = true;
            queue.push(ClientHandle { token, id: self.id });
        }
    }
}

pub struct Clients {
    slab: Slab<Client>,
    by_id: BTreeMap<ClientId, ClientToken>,
    last_id: ClientId,
    accounted_memory: usize,
    registry: Registry,
    sendfile: SendfileBuffer,
    read_queue: Vec<ClientHandle>,
    write_queue: Vec<ClientHandle>,
    executing: Executing,
    /// The clients that are in the middle of a command while another client executes, as during a
    /// slow script. They must be neither served nor freed.
    suspended: Vec<Executing>,
    pub(super) blocked: BlockedIndex,
}

impl Clients {
    pub fn new(registry: Registry) -> Self {
        Self {
            slab: Slab::new(),
            by_id: BTreeMap::new(),
            last_id: 0,
            accounted_memory: 0,
            registry,
            sendfile: SendfileBuffer::default(),
            read_queue: Vec::new(),
            write_queue: Vec::new(),
            executing: Executing::default(),
            suspended: Vec::new(),
            blocked: BlockedIndex::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    /// Every client, oldest first.
    pub fn tokens(&self) -> impl Iterator<Item = ClientToken> {
        self.by_id.values().copied()
    }

    /// Up to `count` clients, oldest first, among those newer than `id`.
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

    /// Adds a client with no connection and no id, which is not counted or listed.
    pub fn add_internal(&mut self, now: Instant) -> ClientToken {
        let client = Client::new(0, Connection::detached(), true, now);
        ClientToken::new(self.slab.insert(Client { user: UserId::SERVER, ..client }))
    }

    /// Closes the connection. The other subsystems must have forgotten `token` already.
    pub fn remove(&mut self, token: ClientToken) {
        self.unblock(token);
        let client = self.slab.remove(token.index());
        self.by_id.remove(&client.id);
        self.accounted_memory -= client.accounted_memory;
        client.connection.close(&self.registry);
    }

    /// Closes the client before the loop sleeps, and drops its unsent output. This is safe to call
    /// on a client that is executing.
    pub fn close_soon(&mut self, token: ClientToken) {
        self[token].lifecycle = Lifecycle::CloseNow;
        self.schedule_write(token);
    }

    /// Closes the client once its output buffer has been sent.
    pub fn close_after_reply(&mut self, token: ClientToken) {
        self[token].lifecycle = Lifecycle::CloseAfterReply;
        self.schedule_write(token);
    }

    /// The sum of what was last noted for each client.
    pub fn accounted_memory(&self) -> usize {
        self.accounted_memory
    }

    pub fn set_accounted_memory(&mut self, token: ClientToken, bytes: usize) {
        self.accounted_memory += bytes;
        self.accounted_memory -= std::mem::replace(&mut self[token].accounted_memory, bytes);
    }

    pub fn handle(&self, token: ClientToken) -> ClientHandle {
        ClientHandle { token, id: self[token].id }
    }

    /// The token of a client that is still here.
    pub fn resolve(&self, handle: ClientHandle) -> Option<ClientToken> {
        let client = self.slab.get(handle.token.index())?;
        (client.id == handle.id).then_some(handle.token)
    }

    /// Queues the client for a turn at reading and executing.
    pub fn schedule_read(&mut self, token: ClientToken) {
        let client = &mut self.slab[token.index()];
        if !std::mem::replace(&mut client.queued_for_read, true) {
            self.read_queue.push(ClientHandle { token, id: client.id });
        }
    }

    /// Queues the client to be looked at before the loop sleeps: its output is held to the limits
    /// and written, and it is closed if that is due.
    #[inline]
    pub fn schedule_write(&mut self, token: ClientToken) {
        self.slab[token.index()].join_write_queue(token, &mut self.write_queue);
    }

    /// Queues again the clients whose turn had been taken from the queue, but has not come.
    pub fn requeue_readable_clients(&mut self) {
        let waiting = self.slab.iter().filter(|(_, client)| client.queued_for_read);
        self.read_queue = waiting
            .map(|(index, client)| ClientHandle { token: ClientToken::new(index), id: client.id })
            .collect();
    }

    pub fn has_scheduled_work(&self) -> bool {
        !self.read_queue.is_empty() || !self.write_queue.is_empty()
    }

    /// Moves the read queue into the empty `batch`. Whatever is scheduled next waits a turn.
    pub fn take_read_queue(&mut self, batch: &mut Vec<ClientHandle>) {
        std::mem::swap(&mut self.read_queue, batch);
    }

    pub fn take_write_queue(&mut self, batch: &mut Vec<ClientHandle>) {
        std::mem::swap(&mut self.write_queue, batch);
    }

    /// Starts the turn of a client from the read queue, if it is still here.
    pub fn dequeue_read(&mut self, handle: ClientHandle) -> Option<ClientToken> {
        self.resolve(handle).inspect(|&token| self[token].queued_for_read = false)
    }

    pub fn dequeue_write(&mut self, handle: ClientHandle) -> Option<ClientToken> {
        self.resolve(handle).inspect(|&token| self[token].queued_for_write = false)
    }

    /// Sends a turn's worth of the client's output, and returns how much that was.
    pub fn write(&mut self, token: ClientToken) -> io::Result<usize> {
        let Client { connection, output, lifecycle, history_output_len, .. } =
            &mut self.slab[token.index()];
        let is_last = *lifecycle == Lifecycle::CloseAfterReply;
        let written = connection.write(
            output,
            is_last,
            Some(&mut self.sendfile),
            &self.registry,
            token.index(),
        );
        *history_output_len = output.len().min(*history_output_len);
        written
    }

    /// Ends a round of writes.
    pub fn finish_writes(&mut self) {
        self.sendfile.clear();
    }

    /// Sets the client whose commands run from now on.
    pub fn set_executing(&mut self, token: Option<ClientToken>) {
        self.executing = Executing { token, deferred_pushes: Vec::new() };
    }

    pub fn executing(&self) -> Option<ClientToken> {
        self.executing.token
    }

    /// Sets the executing client aside, if there is one, until [`resume`](Self::resume).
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

    /// Queues a frame that is not the reply to a request, for each of `tokens` that still takes output.
    /// `frame` gives its slices in a protocol, and is asked once for each protocol in use. A client
    /// that is owed `cap` bytes already, paced ones aside, is cut off instead.
    #[inline]
    pub fn push<const N: usize>(
        &mut self,
        tokens: &[ClientToken],
        cap: Option<NonZeroUsize>,
        mut frame: impl FnMut(Protocol) -> [Slice; N],
    ) {
        let (mut frames, cap) = ([None, None], cap.map_or(usize::MAX, NonZeroUsize::get));
        for &token in tokens {
            let client = &mut self.slab[token.index()];
            if client.lifecycle != Lifecycle::Open {
                continue;
            }
            let is_executing = self.executing.token == Some(token);
            if (client.output.len() >= cap
                && client.output.len().saturating_sub(client.history_output_len) >= cap)
                || (is_executing && self.executing.deferred_pushes.len() >= cap)
            {
                client.cut_off();
                client.join_write_queue(token, &mut self.write_queue);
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
            client.join_write_queue(token, &mut self.write_queue);
        }
    }

    /// Queues bytes for a client that gets no replies, and so has none that they could land in.
    #[inline]
    pub fn send(&mut self, token: ClientToken, slice: &Slice) {
        let client = &mut self.slab[token.index()];
        if !slice.range.is_empty() {
            client.output.push_shared(slice);
            client.join_write_queue(token, &mut self.write_queue);
        }
    }

    /// Puts what a command pushed to its own caller after that command's reply.
    #[inline]
    pub fn append_deferred_pushes(&mut self, reply: &mut Reply) {
        if !self.executing.deferred_pushes.is_empty() {
            reply.buffer().append(&mut std::mem::take(&mut self.executing.deferred_pushes));
        }
    }
}

/// Keeps what is done once for a message out of the loop over its subscribers.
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
