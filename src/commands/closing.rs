//! The end of a client, and the output limits that bring it about.

use std::mem::take;

use super::context::Context;
use crate::client::{ClientToken, ClientType, Lifecycle, Role};
use crate::config::OutputLimit;
use crate::replication::Phase;

impl Context {
    pub fn output_limit(&self, token: ClientToken) -> OutputLimit {
        let limits = &self.config.client_output_buffer_limit;
        match self.client_type(token) {
            ClientType::Normal => limits.normal,
            ClientType::Master => OutputLimit { hard: 0, soft: 0, soft_seconds: 0 },
            ClientType::PubSub => limits.pubsub,
            ClientType::Replica if limits.replica.hard == 0 => limits.replica,
            // Or a partial resync could be accepted only to be cut off.
            ClientType::Replica => OutputLimit {
                hard: limits.replica.hard.max(self.config.repl_backlog_size),
                ..limits.replica
            },
        }
    }

    /// What counts against the output limits. Of a replica that is the stream, and not its snapshot.
    pub fn owed_len(&self, token: ClientToken) -> usize {
        let client = &self.clients[token];
        match (client.role == Role::Replica).then(|| self.replication.replica(token)).flatten() {
            Some(replica) if !matches!(replica.phase, Phase::Online) => {
                replica.pending_stream.len()
            }
            _ => client.limited_output_len(),
        }
    }

    /// Marks the client to be closed if it is owed more than its class allows.
    pub fn enforce_output_limit(&mut self, token: ClientToken) {
        let len = self.owed_len(token).saturating_sub(self.clients[token].history_output_len);
        let limit = self.output_limit(token);
        if self.clients[token].is_over_output_limit(len, limit, self.clock.now()) {
            self.clients[token].cut_off();
            self.clients.schedule_write(token);
        }
    }

    /// Has the client closed before the loop sleeps. Unlike `free_client`, it is safe on the caller.
    pub fn close_soon(&mut self, token: ClientToken) {
        self.clients[token].lifecycle = Lifecycle::CloseNow;
        self.clients.schedule_write(token);
    }

    /// Frees the client once its subscriptions have ended, which may take many turns.
    pub fn close_client(&mut self, token: ClientToken) {
        if self.pubsub.start_forgetting(token) {
            return self.free_client(token);
        }
        self.clients[token].output = Default::default();
        self.close_soon(token);
    }

    /// Closes a client that is not executing, and drops whatever it is owed.
    pub fn free_client(&mut self, token: ClientToken) {
        self.forget_replication_client(token);
        self.forget_client(token);
        self.clients.remove(token);
    }

    /// Takes the client out of every subsystem that knows its token.
    pub fn forget_client(&mut self, token: ClientToken) {
        self.pubsub.forget_client(token);
        self.keyspace.unwatch_all(token);
        self.keyspace.blocked.remove(token);
        self.stop_tracking(token);
        if take(&mut self.clients[token].is_monitor) {
            self.monitors.retain(|&monitor| monitor != token);
        }
    }
}
