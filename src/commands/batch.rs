//! Whose commands are being executed, and where their replies go.

use std::mem::take;

use super::context::Context;
use crate::client::{ClientToken, Executing, Role, output_cap};

impl Context {
    /// Makes `token` the caller, until [`end_batch`](Self::end_batch).
    pub fn begin_batch(&mut self, token: ClientToken) {
        self.caller = token;
        self.reply.protocol = self.clients[token].protocol;
        self.cap_reply();
        self.keyspace.select(self.clients[token].db);
        self.keyspace.records_use = !self.clients[token].leaves_keys_untouched;
        self.keyspace.obeys_primary = self.clients[token].role == Role::Primary;
        self.clients.set_executing(Executing::new(token));
    }

    /// Keeps one command from building far more than the caller may be owed.
    pub fn cap_reply(&mut self) {
        if !self.reply.is_full() {
            self.reply.cap = output_cap(self.output_limit(self.caller));
        }
    }

    /// Runs `action` as a client that is not executing, even in the middle of another's command.
    pub fn as_client(&mut self, token: ClientToken, action: impl FnOnce(&mut Self)) {
        self.interrupt(|cx| {
            cx.begin_batch(token);
            action(cx);
            cx.end_batch();
        });
    }

    /// Sets the running command aside while `action` serves other clients.
    pub(super) fn interrupt(&mut self, action: impl FnOnce(&mut Self)) {
        let depth = self.interrupted.len();
        self.interrupted.extend(self.clients.executing());
        let interrupted = (self.caller, take(&mut self.reply), take(&mut self.execution));
        let (db, executing) = (self.keyspace.db().number, self.clients.take_executing());
        let manner = (self.keyspace.records_use, take(&mut self.keyspace.obeys_primary));
        action(self);
        self.interrupted.truncate(depth);
        (self.keyspace.records_use, self.keyspace.obeys_primary) = manner;
        (self.caller, self.reply, self.execution) = interrupted;
        self.keyspace.select(db);
        self.clients.set_executing(executing);
    }

    pub fn end_batch(&mut self) {
        self.commit_replies();
        self.clients.take_executing();
        self.keyspace.obeys_primary = false;
    }

    /// Moves the replies written so far to the caller's output.
    pub fn commit_replies(&mut self) {
        if self.reply.is_full() {
            self.client().cut_off();
        }
        self.clients[self.caller].output.push_buffer(self.reply.buffer());
        self.clients.schedule_write(self.caller);
    }
}
