//! Describes a client in one line, for `CLIENT LIST` and the log.

use super::Engine;
use crate::client::{ClientToken, Lifecycle, Role};
use crate::pubsub::Kind;
use crate::tracking::Mode;

impl Engine {
    /// A line of `CLIENT LIST`. The fields for buffers that Herald does not have are zero.
    pub fn describe_client(&self, token: ClientToken) -> String {
        let client = &self.clients[token];
        let (connection, labels) = (&client.connection, &client.labels);
        let seconds_since = |time| self.cx.clock.now().duration_since(time).as_secs();
        let subscriptions = |kind| self.pubsub.topics(kind).count_for(token);
        let limited_output = client.limited_output_len();
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} \
             ssub={} multi={} qbuf={} qbuf-free={} argv-mem={} multi-mem={} rbs=0 rbp=0 obl={} oll={} \
             omem={} tot-mem={} events={} cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={}",
            client.id,
            connection.peer_name(),
            connection.local_name(),
            connection.descriptor(),
            labels.name,
            seconds_since(client.created),
            seconds_since(client.last_interaction),
            self.client_flags(token),
            client.db,
            subscriptions(Kind::Channel),
            subscriptions(Kind::Pattern),
            subscriptions(Kind::Shard),
            client.transaction.as_ref().map_or(-1, |transaction| transaction.queued.len() as i64),
            client.input_len(),
            client.input.as_ref().map_or(0, |input| input.spare_capacity()),
            client.blocked_request_len(),
            client.transaction_len(),
            client.output.len() - limited_output,
            if limited_output > 0 { client.output.slice_count() } else { 0 },
            self.output_buffer_len(token),
            self.client_memory(token),
            if connection.is_writable() { "r" } else { "rw" },
            client.last_command.unwrap_or("NULL"),
            String::from_utf8_lossy(&self.users[client.user].name),
            self.tracking.redirect_id(token),
            client.protocol.version(),
            labels.library_name,
            labels.library_version,
        )
    }

    /// The `flags` field of `CLIENT LIST`.
    pub fn client_flags(&self, token: ClientToken) -> String {
        let client = &self.clients[token];
        let tracker = self.tracking.tracker(token);
        let flags = [
            ('O', client.is_monitor),
            ('S', client.role == Role::Replica),
            ('M', client.role == Role::Primary),
            ('P', self.pubsub.is_subscriber(token)),
            ('x', client.transaction.is_some()),
            ('b', client.is_blocked()),
            ('t', tracker.is_some()),
            ('R', tracker.is_some_and(|tracker| tracker.is_redirect_broken)),
            ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
            ('d', self.cx.keyspace.is_watch_tripped(token)),
            ('c', client.lifecycle == Lifecycle::CloseAfterReply),
            ('A', client.lifecycle == Lifecycle::CloseNow),
            ('U', client.connection.is_unix()),
            ('r', client.reads_from_replica),
            ('e', client.is_exempt_from_eviction),
            ('T', client.leaves_keys_untouched),
        ];
        let letters: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}
