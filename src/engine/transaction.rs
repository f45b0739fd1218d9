//! Queueing commands after `MULTI`.

use super::Engine;
use super::request_flags::request_flags;
use super::table::Row;
use crate::resp::Request;

/// Adds a request to the caller's transaction.
pub fn queue(engine: &mut Engine, row: &Row, request: Request) {
    let limit = engine.cx.config.client_query_buffer_limit;
    let flags = request_flags(engine, row, request);
    let Some(transaction) = &mut engine.client().transaction else { return };
    transaction.flags |= flags;
    if !transaction.has_errors {
        transaction.queued.push(request.iter());
    }
    if transaction.queued.byte_len() > limit && !engine.cx.execution.is_from_primary() {
        return engine.close_for_query_buffer_limit(engine.cx.caller);
    }
    engine.cx.reply.status("QUEUED");
}

/// A command could not be queued. If the caller is in a transaction, its `EXEC` will fail.
pub fn flag_error(engine: &mut Engine) {
    if let Some(transaction) = &mut engine.client().transaction {
        transaction.has_errors = true;
    }
}

impl Engine {
    /// Drops the caller's queued commands, and stops watching its keys.
    pub fn discard_transaction(&mut self) {
        self.client().transaction = None;
        self.cx.keyspace.unwatch_all(self.cx.caller);
    }
}
