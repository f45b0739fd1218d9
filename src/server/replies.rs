//! Writes the clients' output buffers to their sockets, and closes the clients marked for closing.

use std::io;

use log::debug;

use super::receivers::Receivers;
use crate::client::{ClientHandle, ClientToken, Lifecycle, Role};
use crate::engine::Engine;
use crate::net::WriteTime;

/// A replica is sent the writes of all clients, so it gets several system calls in an iteration, up to
/// this many bytes.
const MAX_REPLICA_WRITE_LEN: usize = 4 * 1024 * 1024;

/// Makes one write for each client in the write queue, except a client that is in the middle of a
/// command. `ready` is an empty vector to reuse.
pub fn write_to_clients(
    engine: &mut Engine,
    ready: &mut Vec<ClientHandle>,
    receivers: &mut Receivers,
    time: WriteTime,
) {
    engine.clients.take_write_queue(ready);
    for handle in ready.drain(..) {
        if let Some(token) = engine.clients.dequeue_write(handle)
            && !engine.clients.is_suspended(token)
        {
            write_to_client(engine, token, receivers, time);
        }
    }
    engine.clients.finish_writes();
}

fn write_to_client(
    engine: &mut Engine,
    token: ClientToken,
    receivers: &mut Receivers,
    time: WriteTime,
) {
    let could_be_limited = engine.clients[token].limited_output_len() > 0;
    if could_be_limited {
        engine.enforce_output_limit(token);
    }
    let client = &engine.clients[token];
    if client.lifecycle != Lifecycle::CloseNow && client.has_unsent() {
        match write(engine, token) {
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
    let is_replica = engine.clients[token].role == Role::Replica;
    let mut total = 0;
    while engine.clients[token].connection.is_writable() {
        let len = engine.clients.write(token)?;
        note_written(engine, token, len);
        total += len;
        if !is_replica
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
