//! `notify-keyspace-events-scope cluster`: a primary sends its keyspace events to every node, and to
//! their histories.

use std::mem::take;

use super::Engine;
use crate::cluster::Message;
use crate::history::is_event_channel;

impl Engine {
    /// What `publish_notifications` does under this scope.
    #[inline(never)]
    pub(super) fn share_notifications(&mut self) {
        // A replica gets its primary's events from the cluster bus, as every other node does.
        let is_origin = !self.replication.is_replica() && !self.is_loading();
        let limit = self.cx.config.cluster_publish_queue_limit;
        self.cx.keyspace.notifications.drain(|notification| {
            let (channel, payload) = (notification.channel, notification.payload);
            if is_event_channel(channel) {
                let Some(node) = self.cluster.as_deref_mut().filter(|_| is_origin) else { return };
                let is_stored = self.histories.queue_event(&notification, limit);
                let message = Message { is_sharded: false, is_stored, channel, payload };
                node.bus.publish_event(&mut node.machine, message, limit);
            }
            self.pubsub.publish(&mut self.clients, channel, payload);
        });
    }

    /// Stores the events that are due, and passes on those whose history is on another node.
    #[inline(never)]
    pub(super) fn exchange_events(&mut self) {
        // With every event turned off, storing an event cannot raise another.
        let (storage, notifications) =
            (self.history_storage(), take(&mut self.cx.keyspace.notifications));
        let notes = self.with_histories(|histories| histories.exchange_events(storage));
        self.cx.keyspace.notifications = notifications;
        self.keys_changed_by_server();
        self.expire_held_keys();
        self.serve_blocked_clients();
        let Some(node) = self.cluster.as_deref_mut() else { return };
        node.machine.holds_events = self.histories.events.holds_events();
        if !notes.is_empty() {
            notes.into_iter().for_each(|(link, note)| node.machine.send_note_on(link, &note));
            self.apply_cluster_changes();
        }
    }

    /// Deletes the expired keys whose values have been stored, and queues the next values.
    fn expire_held_keys(&mut self) {
        if self.replication.is_replica() {
            self.with_histories(|histories| histories.abandon_expiry_round());
        } else if self.pause.is_none() && self.cx.keyspace.value_hold.is_reached {
            self.cx.keyspace.set_time(self.cx.clock.unix_ms());
            if self.with_histories(|histories| histories.finish_expiry_round()) {
                self.keys_changed_by_server();
                self.with_histories(|histories| histories.start_expiry_round());
            }
        }
    }
}
