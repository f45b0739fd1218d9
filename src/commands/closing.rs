//! The end of a client, and the output limits that bring it about.

use std::mem::take;

use super::context::Context;
use crate::client::{ClientType, Lifecycle, Role, Slot};
use crate::config::OutputLimit;
use crate::replication::Phase;

impl Context {
    pub fn output_limit(&self, slot: Slot) -> OutputLimit {
        let limits = &self.config.client_output_buffer_limit;
        match self.client_type(slot) {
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
    pub fn owed_len(&self, slot: Slot) -> usize {
        let client = &self.clients[slot];
        match (client.role == Role::Replica).then(|| self.replication.replica(slot)).flatten() {
            Some(replica) if !matches!(replica.phase, Phase::Online) => replica.withheld.len(),
            _ => client.limited_output_len(),
        }
    }

    /// Marks the client to be closed if it is owed more than its class allows.
    pub fn enforce_output_limit(&mut self, slot: Slot) {
        let len = self.owed_len(slot).saturating_sub(self.clients[slot].paced_len);
        let limit = self.output_limit(slot);
        if self.clients[slot].is_over_output_limit(len, limit, self.clock.now()) {
            self.clients[slot].cut_off();
            self.clients.schedule_write(slot);
        }
    }

    /// Has the client closed before the loop sleeps. Unlike `free_client`, it is safe on the caller.
    pub fn close_soon(&mut self, slot: Slot) {
        self.clients[slot].lifecycle = Lifecycle::CloseNow;
        self.clients.schedule_write(slot);
    }

    /// Frees the client once its subscriptions have ended, which may take many turns.
    pub fn close_client(&mut self, slot: Slot) {
        if self.pubsub.start_forgetting(slot) {
            return self.free_client(slot);
        }
        self.clients[slot].output = Default::default();
        self.close_soon(slot);
    }

    /// Closes a client that is not executing, and drops whatever it is owed.
    pub fn free_client(&mut self, slot: Slot) {
        self.forget_replication_client(slot);
        self.forget_client(slot);
        self.clients.remove(slot);
    }

    /// Takes the client out of every subsystem that knows its slot.
    pub fn forget_client(&mut self, slot: Slot) {
        self.pubsub.forget_client(slot);
        self.keyspace.unwatch_all(slot);
        self.keyspace.blocked.remove(slot);
        self.stop_tracking(slot);
        if take(&mut self.clients[slot].is_monitor) {
            self.monitors.retain(|&monitor| monitor != slot);
        }
    }
}
