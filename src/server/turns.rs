//! Decides which clients get a turn in an event loop iteration, and when a turn ends.
//!
//! A client is treated according to its last turn. One that sent a few requests is served in every
//! iteration. *Bulk* clients share a slice of time, in rotation, so that any number of them delays the
//! others by about one slice. *Producers*, whose commands write or publish, are held back while a
//! receiver is catching up, and bulk producers also while subscribers' turns come too slowly. Once an iteration has added as much output as it may, every client waits
//! for the next.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::requests::RequestReader;
use crate::client::{ClientHandle, ClientToken, LastTurn, Role};
use crate::engine::Engine;
use crate::net::MAX_WAIT;

/// The slice is this long, or half as long as the last iteration's writes took if that is longer.
/// Writing to many subscribers costs the same for one message as for a batch, so batches should grow.
const MIN_SLICE: Duration = Duration::from_millis(1);
/// A turn makes its client a bulk client if it executes this much input, or adds this much output.
const BULK_INPUT_LEN: usize = 4 * 1024;
const BULK_OUTPUT_LEN: u64 = 64 * 1024;
/// The most bytes of messages, and of bulk clients' replies, that an iteration adds.
const MAX_MESSAGES_LEN: usize = 4 * 1024 * 1024;
const MAX_REPLIES_LEN: usize = 4 * 1024 * 1024;
/// The most bytes that an iteration adds to the replication stream.
const MAX_STREAM_LEN: usize = 32 * 1024 * 1024;
/// Bulk producers are held back for at most this long for each byte that they have just produced, so
/// together they can always add 2.5 MB a second.
const HOLD_NS_PER_BYTE: u64 = 400;

/// Running totals of the output that commands have added for other connections.
#[derive(Clone, Copy)]
struct Produced {
    stream_len: u64,
    /// Published messages and invalidation messages, each counted once.
    messages_len: u64,
    /// A client with several matching subscriptions gets a message several times, so it can near its
    /// limit while `messages_len` is still low.
    pushes_near_limit: u64,
}

impl Produced {
    #[inline]
    fn so_far(engine: &Engine) -> Self {
        const FRAMING_LEN: u64 = 48;
        let published = engine.pubsub.traffic.total;
        let has_replicas = !engine.replication.replicas.is_empty();
        Self {
            stream_len: if has_replicas { engine.replication_offset() } else { 0 },
            messages_len: published.bytes
                + FRAMING_LEN * published.messages
                + engine.tracking.invalidations_len,
            pushes_near_limit: engine.clients.pushes_near_limit,
        }
    }

    /// The bytes added since `earlier`. Bringing a client near its limit counts as a full iteration.
    #[inline]
    fn since(self, earlier: Self) -> u64 {
        self.stream_len.saturating_sub(earlier.stream_len)
            + self.messages_len.saturating_sub(earlier.messages_len)
            + if self.pushes_near_limit > earlier.pushes_near_limit {
                MAX_MESSAGES_LEN as u64
            } else {
                0
            }
    }
}

/// How much a step of the event loop may read and execute.
#[derive(Clone, Copy)]
pub struct Allowance {
    until: Instant,
    /// The totals at which producers stop.
    limit: Produced,
}

impl Allowance {
    /// Allows an eighth of each limit on unsent output, so that no receiver is cut off before the loop
    /// has seen that it is behind.
    fn new(engine: &Engine, slice: Duration) -> Self {
        let (limits, so_far) =
            (&engine.cx.config.client_output_buffer_limit, Produced::so_far(engine));
        let share = |limit: usize, most: usize| (limit / 8).clamp(1, most) as u64;
        let config = &engine.cx.config;
        let bus_limit =
            if config.cluster_enabled { config.cluster_publish_queue_limit } else { usize::MAX };
        let limit = Produced {
            stream_len: so_far.stream_len + share(limits.replica.lowest(), MAX_STREAM_LEN),
            messages_len: so_far.messages_len
                + share(limits.pubsub.lowest().min(bus_limit), MAX_MESSAGES_LEN),
            pushes_near_limit: so_far.pushes_near_limit + 1,
        };
        Self { until: engine.cx.clock.now() + slice, limit }
    }

    #[inline]
    pub fn has_time(&self, engine: &Engine) -> bool {
        engine.cx.clock.now() < self.until
    }

    #[inline]
    pub fn has_room(&self, engine: &Engine) -> bool {
        let so_far = Produced::so_far(engine);
        so_far.stream_len < self.limit.stream_len
            && so_far.messages_len < self.limit.messages_len
            && so_far.pushes_near_limit < self.limit.pushes_near_limit
    }
}

pub struct Turns {
    /// The clients that have become readable. It is kept so as not to allocate it again.
    ready: Vec<ClientHandle>,
    /// The readable clients whose turn has been put off, longest wait first.
    waiting: VecDeque<ClientHandle>,
    /// Whether the last iteration ran out of room. Producers then get their turns in order of arrival.
    was_full: bool,
    slice: Duration,
    /// Until when bulk producers and light producers are held back at most, while a receiver is
    /// catching up.
    bulk_hold_ends: Instant,
    light_hold_ends: Instant,
    /// When the last iteration began that did not hold bulk producers back.
    bulk_served: Instant,
    /// The bytes that this iteration's turns have produced, and the share of light clients in them.
    produced_len: u64,
    lightly_produced_len: u64,
    /// Whether this iteration holds bulk producers back.
    is_holding: bool,
}

impl Turns {
    pub fn new(now: Instant) -> Self {
        Self {
            ready: Vec::new(),
            waiting: VecDeque::new(),
            was_full: false,
            slice: MIN_SLICE,
            bulk_hold_ends: now,
            light_hold_ends: now,
            bulk_served: now,
            produced_len: 0,
            lightly_produced_len: 0,
            is_holding: false,
        }
    }

    pub fn allowance(&self, engine: &Engine) -> Allowance {
        Allowance::new(engine, self.slice)
    }

    /// When a waiting client can have its turn, if any is waiting. `awaited_until` returns when the wait
    /// for the receivers that are catching up ends.
    #[inline]
    pub fn next_turn(
        &self,
        engine: &Engine,
        awaited_until: impl FnOnce() -> Option<Instant>,
    ) -> Option<Instant> {
        if self.waiting.is_empty() {
            return None;
        }
        let (now, awaited_until) = (engine.cx.clock.now(), awaited_until());
        let turn_of = |&handle: &ClientHandle| {
            let last = engine.clients.resolve(handle).map(|token| engine.clients[token].last_turn);
            let hold_ends = last.and_then(|last| self.hold_ends(last));
            awaited_until.zip(hold_ends).map_or(now, |(awaited, held)| awaited.min(held))
        };
        self.waiting.iter().map(turn_of).min()
    }

    /// When a client gets its turn even though a receiver is catching up. `None` if it never waits.
    #[inline]
    fn hold_ends(&self, last: LastTurn) -> Option<Instant> {
        let ends = if last.is_bulk { self.bulk_hold_ends } else { self.light_hold_ends };
        last.is_producer.then_some(ends)
    }

    /// Gives at most one turn to each readable client. `is_catching_up` says that a receiver is.
    pub fn serve_clients(
        &mut self,
        engine: &mut Engine,
        reader: &mut RequestReader,
        is_catching_up: bool,
    ) {
        let (started, mut allowance) = (engine.cx.clock.now(), self.allowance(engine));
        let holds_light = is_catching_up && started < self.light_hold_ends;
        let holds_bulk = (is_catching_up && started < self.bulk_hold_ends)
            || (engine.clients.is_rotation_behind() && started < self.bulk_served + MAX_WAIT);
        if !holds_bulk {
            self.bulk_served = started;
        }
        self.is_holding = holds_bulk;
        engine.clients.are_producers_held = holds_bulk;
        let mut ready = std::mem::take(&mut self.ready);
        engine.clients.take_read_queue(&mut ready);
        for handle in ready.drain(..) {
            let Some(token) = engine.clients.queued_reader(handle) else { continue };
            let LastTurn { is_bulk, is_producer } = engine.clients[token].last_turn;
            if is_bulk
                || (is_producer && (holds_light || self.was_full))
                || !allowance.has_room(engine)
            {
                // A light client that has to wait may be part of a burst, so it counts as a producer.
                engine.clients[token].last_turn.is_producer |= !is_bulk;
                self.waiting.push_back(handle);
            } else {
                self.take_turn(engine, reader, token, allowance);
            }
        }
        self.ready = ready;
        if !self.waiting.is_empty() {
            allowance.until = engine.cx.clock.now() + self.slice;
            self.serve_waiting(engine, reader, allowance, [holds_light, holds_bulk]);
        }
        self.was_full = !self.waiting.is_empty() && !allowance.has_room(engine);
    }

    fn serve_waiting(
        &mut self,
        engine: &mut Engine,
        reader: &mut RequestReader,
        allowance: Allowance,
        [holds_light, holds_bulk]: [bool; 2],
    ) {
        let (mut waiting, mut replies_len) = (std::mem::take(&mut self.waiting), 0);
        let share = self.slice / waiting.len() as u32;
        waiting.retain(|&handle| {
            let Some(token) = engine.clients.queued_reader(handle) else { return false };
            let client = &engine.clients[token];
            let (LastTurn { is_bulk, is_producer }, is_primary) =
                (client.last_turn, client.role == Role::Primary);
            let is_held = if is_bulk { holds_bulk } else { holds_light };
            if (is_producer && is_held) || !allowance.has_room(engine) {
                return true;
            }
            if is_primary {
                self.follow_primary(engine, reader, handle, allowance);
            } else if !is_bulk || (allowance.has_time(engine) && replies_len < MAX_REPLIES_LEN) {
                let until = engine.cx.clock.now() + share;
                replies_len +=
                    self.take_turn(engine, reader, token, Allowance { until, ..allowance });
            } else {
                return true;
            }
            false
        });
        self.waiting = waiting;
    }

    /// The primary's connection carries the writes of all its clients, so it gets a slice of its own,
    /// and as many turns as fit.
    fn follow_primary(
        &mut self,
        engine: &mut Engine,
        reader: &mut RequestReader,
        handle: ClientHandle,
        allowance: Allowance,
    ) {
        let allowance = Allowance { until: engine.cx.clock.now() + self.slice, ..allowance };
        while let Some(token) = engine.clients.queued_reader(handle)
            && allowance.has_time(engine)
            && allowance.has_room(engine)
        {
            self.take_turn(engine, reader, token, allowance);
            engine.cx.clock.tick();
        }
    }

    /// Returns how many bytes the turn has added to the client's own output buffer.
    #[inline]
    fn take_turn(
        &mut self,
        engine: &mut Engine,
        reader: &mut RequestReader,
        token: ClientToken,
        allowance: Allowance,
    ) -> usize {
        let handle = engine.clients.handle(token);
        engine.clients.dequeue_read(handle);
        let was_bulk = engine.clients[token].last_turn.is_bulk;
        let (before, unsent_len) = (Produced::so_far(engine), engine.clients[token].output.len());
        let input_len = reader.serve(engine, token, &allowance);
        let (produced_len, mut replies_len) = (Produced::so_far(engine).since(before), 0);
        if input_len > 0 && engine.clients.resolve(handle).is_some() {
            let client = &mut engine.clients[token];
            replies_len = client.output.len().saturating_sub(unsent_len);
            client.last_turn = LastTurn {
                is_bulk: input_len >= BULK_INPUT_LEN
                    || produced_len + replies_len as u64 >= BULK_OUTPUT_LEN,
                is_producer: produced_len > 0,
            };
        }
        self.produced_len += produced_len;
        self.lightly_produced_len += if was_bulk { 0 } else { produced_len };
        engine.evict_clients();
        replies_len
    }

    /// Serves every readable client, for the inner loop of a slow script. A client that is in the
    /// middle of a command is dropped from the read queue, and is queued again when the command ends.
    pub fn serve_clients_during_script(&mut self, engine: &mut Engine, reader: &mut RequestReader) {
        let allowance = self.allowance(engine);
        engine.clients.take_read_queue(&mut self.ready);
        for handle in self.ready.drain(..) {
            if let Some(token) = engine.clients.dequeue_read(handle)
                && !engine.clients.is_suspended(token)
            {
                reader.serve(engine, token, &allowance);
            }
        }
    }

    /// Called at the end of an iteration that took `time`, of which `write_time` went on writing.
    #[inline]
    pub fn end_iteration(&mut self, now: Instant, time: Duration, write_time: Duration) {
        // Light producers are held back for as long as they have just kept the loop busy, unless they
        // are so many that together they act as a bulk client.
        let produced_len = std::mem::take(&mut self.produced_len);
        if produced_len > 0 {
            let is_crowd = std::mem::take(&mut self.lightly_produced_len) >= BULK_OUTPUT_LEN;
            self.light_hold_ends = now + if is_crowd { MAX_WAIT.max(time) } else { time };
        }
        // An iteration in which producers were held back says nothing about the cost of their output.
        if !self.is_holding {
            self.slice = MIN_SLICE.max(write_time / 2);
            if produced_len > 0 {
                let hold = Duration::from_nanos(produced_len.saturating_mul(HOLD_NS_PER_BYTE));
                self.bulk_hold_ends = self.bulk_hold_ends.max(now + hold.min(MAX_WAIT).max(time));
            }
        }
    }
}
