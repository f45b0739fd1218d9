//! Writes the clients' output buffers to their sockets, and closes the clients marked for closing.
//!
//! Replies and the replication stream all leave in the iteration that made them. Subscribers come
//! after, and share a budget of time, so that a large fan-out does not hold up the other clients.

use std::io;
use std::time::{Duration, Instant};

use log::debug;

use super::receivers::Receivers;
use crate::client::{ClientHandle, ClientToken, Clients, Delivery, Lifecycle, Role};
use crate::engine::Engine;
use crate::net::WriteTime;

/// A replica is sent the writes of all clients, so it gets several system calls in an iteration, up to
/// this many bytes.
const MAX_REPLICA_WRITE_LEN: usize = 4 * 1024 * 1024;
/// Subscribers are written to for this long, or for as long as the rest of the iteration took if that is
/// longer.
const MIN_FANOUT_TIME: Duration = Duration::from_millis(1);
/// The time is checked after this many bytes, or `Clients::MAX_DELIVERIES` subscribers.
const BATCH_LEN: usize = 1024 * 1024;

/// The fields are empty between iterations. They are kept so as not to allocate them again.
#[derive(Default)]
pub struct Writer {
    ready: Vec<ClientHandle>,
    deliveries: Vec<Delivery>,
}

impl Writer {
    /// Makes an iteration's writes. A client that is in the middle of a command gets none. `woke` is
    /// when the iteration began.
    pub fn write_to_clients(
        &mut self,
        engine: &mut Engine,
        receivers: &mut Receivers,
        time: WriteTime,
        woke: Instant,
    ) {
        engine.clients.take_write_queue(&mut self.ready);
        for handle in self.ready.drain(..) {
            if let Some(token) = engine.clients.dequeue_write(handle)
                && !engine.clients.is_suspended(token)
            {
                write_to_client(engine, token, None, receivers, time);
            }
        }
        // At a shutdown, no message waits for its delay or its turn.
        engine.clients.end_delays((!engine.shutdown.is_stopping).then_some(time.now));
        if engine.clients.has_waiting_subscribers() {
            let started = engine.cx.clock.tick();
            let until = started + MIN_FANOUT_TIME.max(started - woke);
            while engine.clients.has_waiting_subscribers()
                && (engine.cx.clock.now() < until || engine.shutdown.is_stopping)
            {
                self.write_to_next_subscribers(engine, receivers, time);
            }
        }
        engine.clients.finish_writes();
    }

    fn write_to_next_subscribers(
        &mut self,
        engine: &mut Engine,
        receivers: &mut Receivers,
        time: WriteTime,
    ) {
        let (started, mut len) = (engine.cx.clock.now(), 0);
        while len < BATCH_LEN
            && self.deliveries.len() < Clients::MAX_DELIVERIES
            && let Some(token) = engine.clients.next_subscriber(time.now)
        {
            len += engine.clients[token].output.len();
            self.deliveries.push((engine.clients.handle(token), None));
        }
        engine.clients.send_together(&mut self.deliveries);
        for (handle, sent) in self.deliveries.drain(..) {
            if let Some(token) = engine.clients.resolve(handle) {
                write_to_client(engine, token, sent, receivers, time);
            }
        }
        engine.clients.note_delivery_time(len, engine.cx.clock.tick() - started);
    }
}

/// Writes to the client, unless `sent` is the result of a write that has just been made.
fn write_to_client(
    engine: &mut Engine,
    token: ClientToken,
    sent: Option<io::Result<usize>>,
    receivers: &mut Receivers,
    time: WriteTime,
) {
    let could_be_limited = engine.clients[token].limited_output_len() > 0;
    if could_be_limited {
        engine.enforce_output_limit(token);
    }
    let client = &engine.clients[token];
    if sent.is_some() || (client.lifecycle != Lifecycle::CloseNow && client.has_unsent()) {
        let sent = match sent {
            Some(sent) => sent.inspect(|&len| note_written(engine, token, len)),
            None => write(engine, token),
        };
        match sent {
            Ok(len) => receivers.note_write(engine, token, len, time),
            Err(error) => {
                debug!("Error writing to client: {error}");
                return engine.close_client(token);
            }
        }
        if could_be_limited {
            // If the output buffer has drained, this resets the soft limit's timer.
            engine.enforce_output_limit(token);
        }
    }
    if std::mem::take(&mut engine.clients[token].is_cut_off) {
        engine.report_cut_off(token);
    }
    let client = &engine.clients[token];
    match (client.lifecycle, client.has_unsent()) {
        (Lifecycle::CloseNow, _) | (Lifecycle::CloseAfterReply, false) => {
            engine.close_client(token)
        }
        (_, true) if client.connection.is_writable() => engine.clients.schedule_write(token),
        _ => {}
    }
}

/// Writes what the client's socket has room for, and returns the number of bytes.
#[inline]
fn write(engine: &mut Engine, token: ClientToken) -> io::Result<usize> {
    // At a shutdown, there is no later iteration to write the rest.
    let repeats = engine.clients[token].role == Role::Replica || engine.shutdown.is_stopping;
    let mut total = 0;
    while engine.clients[token].connection.is_writable() {
        let len = engine.clients.write(token)?;
        note_written(engine, token, len);
        total += len;
        if !repeats
            || len == 0
            || total >= MAX_REPLICA_WRITE_LEN
            || !engine.clients[token].has_unsent()
        {
            break;
        }
    }
    Ok(total)
}

fn note_written(engine: &mut Engine, token: ClientToken, len: usize) {
    let client = &mut engine.clients[token];
    engine.stats.writes += 1;
    engine.stats.net_output_bytes += len as u64;
    if client.role == Role::Replica {
        engine.stats.replication_output_bytes += len as u64;
    }
    if engine.histories.is_on() {
        engine.histories.note_drained(token, client.output.len());
    }
    if len > 0 {
        client.last_interaction = engine.cx.clock.now();
    }
}
