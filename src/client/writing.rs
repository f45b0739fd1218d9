//! Takes clients from the write queues, and writes their output buffers to their sockets.

use std::io;
use std::time::{Duration, Instant};

use log::{info, warn};
use smallvec::SmallVec;

use super::write_queue::{FULL_WRITE_LEN, Queued};
use super::{Client, ClientHandle, ClientToken, Clients, Lifecycle};
use crate::config::Config;
use crate::net::SendfileBuffer;
use crate::os::ring::Ring;

/// Fewer subscribers than this get plain `send` calls, because `io_uring` has few system calls to save.
const MIN_RING_SENDS: usize = 4;

/// A subscriber whose turn has come, and the result of its write if that has been made.
pub type Delivery = (ClientHandle, Option<io::Result<usize>>);

/// The ways to write to many sockets for less than one `send` each.
#[derive(Default)]
pub(super) struct Shortcuts {
    sendfile: SendfileBuffer,
    ring: Option<Ring>,
    /// The value of `io-uring` that has been applied.
    wants_ring: bool,
}

impl Clients {
    /// The most subscribers that [`send_together`](Self::send_together) takes.
    pub const MAX_DELIVERIES: usize = Ring::CAPACITY;

    /// Opens or closes the ring, as `io-uring` says. This must not come before `daemonize`.
    pub fn configure_ring(&mut self, config: &Config) {
        if std::mem::replace(&mut self.shortcuts.wants_ring, config.io_uring) == config.io_uring {
            return;
        }
        self.shortcuts.ring = config.io_uring.then(Ring::new).and_then(|ring| {
            ring.inspect_err(|error| info!("Writing to subscribers without io_uring: {error}")).ok()
        });
    }

    pub fn uses_ring(&self) -> bool {
        self.shortcuts.ring.as_ref().is_some_and(Ring::is_usable)
    }

    /// Moves the clients that must be written to in this iteration into `batch`, which must be empty.
    pub fn take_write_queue(&mut self, batch: &mut Vec<ClientHandle>) {
        std::mem::swap(&mut self.writes.prompt, batch);
    }

    pub fn dequeue_write(&mut self, handle: ClientHandle) -> Option<ClientToken> {
        self.resolve(handle).inspect(|&token| self[token].queued.remove(Queued::PROMPT))
    }

    /// When messages that `pubsub-write-delay` holds back may next be due.
    pub fn next_delayed_write(&self) -> Option<Instant> {
        self.writes.rest_ends()
    }

    /// Puts the subscribers whose delay has passed by `now` into the rotation, or all if that is `None`.
    #[inline]
    pub fn end_delays(&mut self, now: Option<Instant>) {
        while let Some(handle) = self.writes.pop_rested(now) {
            let Some(token) = self.resolve(handle) else { continue };
            let client = &mut self.slab[token.index()];
            client.queued.remove(Queued::RESTING);
            if !client.output.is_empty() {
                self.writes.add_waiting(client, token);
            }
        }
    }

    #[inline]
    pub fn has_waiting_subscribers(&self) -> bool {
        !self.writes.waiting.is_empty()
    }

    /// Whether messages pile up because the rotation is slower than the publishers.
    #[inline]
    pub fn is_rotation_behind(&self) -> bool {
        let first = self.writes.waiting.front().and_then(|&handle| self.resolve(handle));
        first.map(|token| &self[token]).is_some_and(|client| {
            client.output.len() >= FULL_WRITE_LEN && client.connection.is_writable()
        })
    }

    /// Takes the subscriber that has waited longest. The caller must write to it.
    #[inline]
    pub fn next_subscriber(&mut self, now: Instant) -> Option<ClientToken> {
        loop {
            let handle = self.writes.waiting.pop_front()?;
            let Some(token) = self.resolve(handle) else { continue };
            let is_suspended = self.is_suspended(token);
            let client = &mut self.slab[token.index()];
            client.queued.remove(Queued::WAITING);
            // A suspended client is queued again when its command ends.
            if !(client.output.is_empty() || client.queued.contains(Queued::PROMPT) || is_suspended)
            {
                self.writes.add_resting(client, token, now);
                return Some(token);
            }
        }
    }

    /// Writes to subscribers through `io_uring`, in one system call, and stores each result in its delivery.
    /// Leaves out TLS, output in several slices and output that goes through `sendfile`: those subscribers
    /// need a [`write`](Self::write). Also starts timing the fan-out, if `sendfile` could serve it.
    pub fn send_together(&mut self, deliveries: &mut [Delivery]) {
        let Shortcuts { ring, sendfile, .. } = &mut self.shortcuts;
        let first = deliveries.first().map(|(handle, _)| &self.slab[handle.token().index()].output);
        if let Some(output) = first.filter(|output| sendfile.could_suit(output)) {
            sendfile.trials.begin(output.len());
        }
        let Some(ring) =
            ring.as_mut().filter(|ring| deliveries.len() >= MIN_RING_SENDS && ring.is_usable())
        else {
            return;
        };
        let suited = deliveries.iter().enumerate().filter_map(|(index, (handle, _))| {
            let Client { connection, output, lifecycle, .. } = &self.slab[handle.token().index()];
            let is_suited = *lifecycle == Lifecycle::Open && !sendfile.suits(output);
            let slice = output.only_slice().filter(|_| is_suited)?;
            Some((index, connection.plain_socket()?, slice.bytes()))
        });
        let suited: SmallVec<[_; Ring::CAPACITY]> = suited.collect();
        let sends: SmallVec<[_; Ring::CAPACITY]> =
            suited.iter().map(|(_, socket, bytes)| (*socket, &**bytes)).collect();
        if let Err(error) =
            ring.send(&sends, |at, result| deliveries[suited[at].0].1 = Some(result))
        {
            warn!("Writing to subscribers without io_uring from now on: {error}");
        }
        drop(sends);
        drop(suited);
        for (handle, result) in deliveries {
            let (index, registry) = (handle.token().index(), &self.registry);
            let client = &mut self.slab[index];
            *result = result.take().map(|result| {
                let sent =
                    client.connection.finish_send(&mut client.output, result, registry, index);
                client.count_sent(sent)
            });
        }
    }

    /// Sends as much of the client's output buffer as one event loop iteration allows, and returns
    /// the number of bytes sent.
    pub fn write(&mut self, token: ClientToken) -> io::Result<usize> {
        let client = &mut self.slab[token.index()];
        let sent = client.connection.write(
            &mut client.output,
            client.lifecycle == Lifecycle::CloseAfterReply,
            Some(&mut self.shortcuts.sendfile),
            &self.registry,
            token.index(),
        );
        client.count_sent(sent)
    }

    /// Closes a client's connection, and drops its output. Messages that were only waiting for their turn
    /// are still sent, with this iteration's writes, because their publishers have been answered.
    pub(super) fn close_connection(&mut self, client: Client) {
        if client.has_waiting_messages() {
            client.connection.unregister(&self.registry);
            self.parting.push((client.connection, client.output));
        } else {
            client.connection.close(&self.registry);
        }
    }

    /// Records that a batch of subscribers, with `len` bytes of output in all, took `time` to write to.
    #[inline]
    pub fn note_delivery_time(&mut self, len: usize, time: Duration) {
        self.shortcuts.sendfile.trials.add(len, time);
    }

    /// Called after an iteration's writes. Gives the connections of freed subscribers their last write,
    /// and closes them. Clears the in-memory file through which `sendfile` sends identical output, unless
    /// subscribers that may share the output are still waiting.
    pub fn finish_writes(&mut self) {
        while let Some((mut connection, mut output)) = self.parting.pop() {
            connection.write_last(&mut output);
            connection.close(&self.registry);
        }
        if !self.has_waiting_subscribers() {
            self.shortcuts.sendfile.clear();
            self.shortcuts.sendfile.trials.end();
        }
    }
}

impl Client {
    /// Whether some of the output is held back by the rotation or by `pubsub-write-delay`.
    pub fn has_waiting_messages(&self) -> bool {
        self.queued.intersects(Queued::WAITING | Queued::RESTING)
            && !self.output.is_empty()
            && self.connection.is_writable()
    }

    #[inline]
    fn count_sent(&mut self, sent: io::Result<usize>) -> io::Result<usize> {
        self.history_output_len = self.output.len().min(self.history_output_len);
        sent.inspect(|&len| self.sent_len += len as u64)
    }
}
