//! Publishes presence events, and disconnects the counted subscribers whose hosts have vanished.

use std::time::Duration;

use log::info;

use super::Engine;
use crate::client::ClientToken;
use crate::pubsub::Kind;

/// How long one event loop iteration publishes queued presence events. Thousands of subscribers can
/// leave at once, and each event can have thousands of receivers.
const TIME_SLICE: Duration = Duration::from_millis(2);

impl Engine {
    /// Called after a command that changed subscriptions. Joins are published before the next
    /// command, and so are as many earlier events. Other departures wait for `publish_presence`.
    #[cold]
    pub(super) fn presence_changed(&mut self) {
        self.pubsub.presence.identify(&self.clients);
        for _ in 0..self.pubsub.presence.take_owed() {
            self.publish_next_presence_event();
        }
    }

    /// Publishes queued presence events, for one time slice.
    pub fn publish_presence(&mut self) {
        let started = self.cx.clock.tick();
        self.cx.keyspace.set_time(self.cx.clock.unix_ms());
        self.presence_changed();
        while self.publish_next_presence_event() {
            self.keys_changed_by_server();
            if self.cx.clock.tick() - started > TIME_SLICE {
                break;
            }
        }
        self.keys_changed_by_server();
    }

    /// Returns false if no event is queued.
    fn publish_next_presence_event(&mut self) -> bool {
        let Some(event) = self.pubsub.presence.next_event() else { return false };
        let (channel, payload) = (event.channel(), event.payload());
        // A cluster client reaches the node of a shard channel's subscribers with `SSUBSCRIBE`.
        if self.pubsub.topics(Kind::Shard).get(&channel).is_some() {
            self.pubsub.publish_to_shard(&mut self.clients, &channel, &payload);
        }
        self.cx.keyspace.notifications.raise_message(b"", channel, payload);
        self.publish_notifications();
        true
    }

    /// Whether the client is counted for presence, and its host has sent nothing for
    /// `pubsub-presence-timeout`. A live host answers keepalive probes while the connection is idle,
    /// and acknowledges output otherwise.
    ///
    /// `TCP_USER_TIMEOUT` would not do. It starts again when output is queued, and it also ends the
    /// connection of a host that answers but whose receive window is closed.
    pub fn has_vanished(&mut self, token: ClientToken) -> bool {
        let Some(attendee) = self.pubsub.presence.attendee(token) else { return false };
        let (config, now) = (&self.cx.config, self.cx.clock.now());
        let timeout = Duration::from_secs(config.pubsub_presence_timeout.into());
        let due = attendee.next_check.filter(|check| check.0 == timeout).map(|check| check.1);
        if due.is_some_and(|due| now < due) {
            return false;
        }
        let connection = &self.clients[token].connection;
        let mut time_left = timeout.saturating_sub(connection.silence().unwrap_or_default());
        if due.is_none() {
            let keepalive_s = config.pubsub_presence_timeout / 2;
            let usual_s = Some(config.tcp_keepalive).filter(|&seconds| seconds > 0);
            let _ = connection.set_keepalive(keepalive_s.min(usual_s.unwrap_or(keepalive_s)));
            // The host has not been probed so far, so give it time to answer.
            time_left = time_left.max(timeout / 2);
        }
        attendee.next_check = Some((timeout, now + time_left));
        if time_left.is_zero() {
            info!(
                "Closing a subscriber after pubsub-presence-timeout: {}",
                self.describe_client(token)
            );
        }
        time_left.is_zero()
    }
}
