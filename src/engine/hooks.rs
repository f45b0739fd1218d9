//! The events that concern several features, and the order in which the features hear of each.
//!
//! Features do not call each other. When a key changes, a client closes, the config changes, the
//! role changes or hash slots move, one function here tells everyone who must know.

use std::mem::take;

use log::debug;

use super::loading::library_error;
use super::table::{Category, Flag, Row};
use super::{Engine, Error, Occasion};
use crate::client::{BlockReason, ClientToken, Lifecycle};
use crate::config::Config;
use crate::keyspace::{ExpiryMode, KeyspaceMode};
use crate::logging;
use crate::persistence::{Purpose, Received};
use crate::pubsub::Pace;
use crate::replication::{Load, RoleChange, UpstreamEvent};
use crate::resp::Request;
use crate::scripting::{Budget, Libraries, Policy};

const ROLE_CHANGED: Error = Error::coded(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// The hook for when another client becomes the caller, the replication role changes, or a pause or
/// a load starts or ends.
impl Engine {
    /// Tells the keyspace how to treat expired keys, and whether to propagate and to update LRU/LFU
    /// data. Must be called whenever anything that [`keyspace_mode`](Self::keyspace_mode) reads has
    /// changed. A debug build checks before every command that no call was missed.
    #[inline]
    pub fn update_keyspace_mode(&mut self) {
        self.cx.keyspace.mode = self.keyspace_mode();
    }

    #[inline]
    pub(super) fn keyspace_mode(&self) -> KeyspaceMode {
        let expiry = if self.is_loading() || self.cx.execution.is_from_primary() {
            ExpiryMode::Ignore
        } else if self.replication.is_replica() {
            ExpiryMode::HideOnReplica
        } else if self.pause.is_some() {
            ExpiryMode::Hide
        } else {
            ExpiryMode::Delete
        };
        let caller = self.clients.executing().map(|token| &self.clients[token]);
        let touches_keys = caller.is_none_or(|client| !client.leaves_keys_untouched);
        KeyspaceMode { expiry, propagates: !self.is_loading(), touches_keys }
    }
}

/// Keys were read or changed.
impl Engine {
    /// Tells the Pub/Sub histories, the subscribers to keyspace notifications and the tracking
    /// clients of the changes that `Keyspace::key_changed` has collected since the last call.
    /// Also publishes the presence events that are due.
    #[inline]
    pub(super) fn keys_changed(&mut self) {
        if !self.cx.keyspace.prefix_changes.is_empty() {
            self.review_changed_histories();
        }
        if self.pubsub.presence.has_unidentified_changes() {
            self.presence_changed();
        }
        if !self.cx.keyspace.notifications.is_empty() {
            self.publish_notifications();
        }
        if !self.cx.keyspace.invalidated.is_empty() {
            self.send_invalidations();
        }
    }

    /// Like `keys_changed`, for keys that expired or were evicted outside any command. If a Pub/Sub
    /// history stores the resulting notifications, its `XADD`s are propagated now, so that they do
    /// not join the next command's `MULTI`/`EXEC` block.
    pub fn keys_changed_by_server(&mut self) {
        self.keys_changed();
        self.cx.keyspace.propagation.end_unit();
    }

    #[inline(never)]
    fn review_changed_histories(&mut self) {
        if self.loading.as_ref().is_some_and(|loading| loading.occasion != Occasion::StartUp) {
            // Discard the list of changed keys, because every history's stream is examined when the
            // reload ends.
            self.cx.keyspace.prefix_changes.take_keys();
        } else {
            self.with_histories(|histories| histories.review_changed_streams());
        }
    }

    /// Publishes the keyspace notifications, and stores the ones whose channel has a history. A
    /// replica and an AOF replay store none, because they get the `XADD` that the primary
    /// propagated.
    #[inline(never)]
    pub(super) fn publish_notifications(&mut self) {
        if self.cx.config.shares_events() {
            return self.share_notifications();
        }
        let is_recording =
            self.histories.is_on() && !self.replication.is_replica() && !self.is_loading();
        let storage = is_recording.then(|| self.history_storage());
        // `take` leaves the keyspace an empty `Notifications` with every event turned off. So the
        // stream write that stores a notification cannot raise another notification.
        let mut notifications = take(&mut self.cx.keyspace.notifications);
        notifications.drain(|notification| {
            let resuming = storage.map_or(0, |storage| {
                self.with_histories(|histories| {
                    histories.record_notification(&notification, storage)
                })
            });
            let (channel, payload) = (notification.channel, notification.payload);
            self.pubsub.publish_counting(&mut self.clients, channel, payload, resuming);
        });
        self.cx.keyspace.notifications = notifications;
    }

    #[cold]
    fn send_invalidations(&mut self) {
        let changes = self.cx.keyspace.invalidated.take();
        self.tracking_io().invalidate(changes);
    }

    /// Remembers the keys that a command has read, if its caller tracks them.
    #[cold]
    pub(super) fn track_reads(&mut self, row: &Row, request: Request) {
        // A script is tracked through the commands that it calls, not through the keys it declares.
        let is_read = row.has(Flag::READONLY) && !row.categories().contains(Category::SCRIPTING);
        let caller = self.cx.caller;
        if is_read && self.tracking.wants_reads(caller) {
            let keys = row.keys_in(request).unwrap_or_default();
            let keys = keys.iter().filter_map(|&(index, _)| request.get(index));
            self.tracking_io().remember_reads(caller, keys);
        }
    }

    /// A client has turned tracking on or off. The keyspace collects changed keys only while some
    /// client tracks.
    pub fn tracking_changed(&mut self) {
        self.cx.keyspace.invalidated.is_on = self.tracking.client_count() > 0;
    }
}

/// A client is closed or reset.
impl Engine {
    /// Closes a client that is not executing. A client with very many subscriptions is freed only
    /// after several event loop iterations, each of which removes some of them.
    pub fn close_client(&mut self, token: ClientToken) {
        self.return_unsettled_messages(token);
        if self.pubsub.forget_client(token, Pace::Gradual, &mut self.histories) {
            return self.free_client(token);
        }
        if !self.clients[token].has_waiting_messages() {
            self.clients[token].output = Default::default();
        }
        self.clients.close_soon(token);
    }

    /// Closes a client at once, and drops its unsent output. The client must not be executing.
    pub fn free_client(&mut self, token: ClientToken) {
        self.return_unsettled_messages(token);
        self.replication.forget_client(token, &self.clients, self.cx.clock.now());
        self.forget_client(token);
        self.clients.remove(token);
    }

    /// Gives what a closing client may have missed to the other members of its groups.
    fn return_unsettled_messages(&mut self, token: ClientToken) {
        if self.histories.groups.awaits_receipts() {
            self.with_histories(|histories| histories.note_closing(token));
        }
    }

    /// Ends the client's subscriptions, watched keys, tracking and `MONITOR`.
    pub fn forget_client(&mut self, token: ClientToken) {
        self.pubsub.forget_client(token, Pace::AtOnce, &mut self.histories);
        self.histories.relay.forget_client(token);
        self.pubsub.presence.identify(&self.clients);
        self.cx.keyspace.unwatch_all(token);
        self.cx.keyspace.blocked.remove(token);
        self.tracking.disable(token);
        self.tracking_changed();
        if take(&mut self.clients[token].is_monitor) {
            self.monitors.retain(|&monitor| monitor != token);
        }
    }
}

/// The config has changed.
impl Engine {
    /// Passes the config to the features that keep settings of their own. This can be undone by
    /// calling it again with the previous config, so `CONFIG SET` calls it before the steps that
    /// can fail.
    pub fn configure_features(&mut self) {
        let config = &self.cx.config;
        logging::configure(config);
        self.cx.keyspace.configure(config);
        self.pubsub.configure(config);
        self.clients.configure(config);
        self.links.configure(config);
    }

    /// Applies the changes that cannot be undone, once `CONFIG SET` can no longer fail.
    pub fn config_changed(&mut self, previous: &Config) {
        let config = &self.cx.config;
        if let Some(node) = &mut self.cluster {
            node.configure(config);
        }
        self.usage.configure(config);
        self.clients.configure_ring(config);
        if config.requirepass != previous.requirepass {
            self.users.apply_requirepass(config);
        }
        self.show_title();
        self.cap_reply();
        self.with_histories(|histories| histories.configure());
        self.update_aof_mark();
        self.memory_limits_changed(previous);
    }

    pub fn show_title(&self) {
        if let Some(title) = &self.process.title
            && let Err(error) =
                title.set(&self.cx.config.process_title(title.program.as_encoded_bytes()))
        {
            debug!("Can't set the process title: {error}");
        }
    }
}

/// The role, the primary or the slots have changed.
impl Engine {
    pub fn change_role(&mut self, change: RoleChange) {
        if let RoleChange::ToReplica(..) = change {
            // If ids are still unannounced, the new primary lacks them. It learns that from this
            // server's replication offset.
            if self.histories.has_unannounced_ids() {
                self.announce_history_ids();
            }
            self.with_histories(|histories| histories.stop_issuing());
        }
        let (propagation, now) = (&mut self.cx.keyspace.propagation, self.cx.clock.now());
        let (links, clients) = (&mut self.links, &mut self.clients);
        match change {
            RoleChange::ToReplica(primary, resync) => {
                // A cluster node's primary is saved in `nodes.conf`, not by `CONFIG REWRITE`.
                self.cx.config.replicaof =
                    self.cluster.is_none().then(|| (primary.host.clone().into(), primary.port));
                self.replication.become_replica(
                    (primary, resync),
                    propagation,
                    links,
                    clients,
                    now,
                );
                if let Some((node, upstream)) =
                    self.cluster.as_ref().zip(self.replication.upstream.as_mut())
                {
                    upstream.link.node_id = Some(node.machine.topology.me().id.to_string());
                }
                self.role_changed();
                self.disconnect_blocked_clients();
            }
            RoleChange::ToPrimary { has_every_write } => {
                let has_every_write = has_every_write && self.replication.divergence().is_none();
                if self.replication.become_primary(propagation, links, clients, now) {
                    self.cx.config.replicaof = None;
                    self.cx.keyspace.local_deadlines = Default::default();
                    // During the load at start-up, the files decide whether the ids go on.
                    if !self.is_loading() {
                        self.with_histories(|histories| histories.promote(has_every_write));
                    }
                    self.role_changed();
                    // This server's replicas then reconnect, learn the new replication ID, and
                    // resync partially.
                    self.replication.disconnect_replicas(&mut self.clients);
                }
            }
        }
    }

    pub fn upstream_changed(&mut self, event: UpstreamEvent) {
        match event {
            UpstreamEvent::ReplicationIdChanged => self.histories.note_primary_changed(),
        }
    }

    fn role_changed(&mut self) {
        self.update_keyspace_mode();
        self.update_aof_mark();
        logging::set_role(if self.replication.is_replica() { b'S' } else { b'M' });
    }

    /// Called when this server becomes a replica. What a blocked client waits for may now never
    /// come, and serving a command such as `BLPOP` would be a write, which a replica must not make.
    fn disconnect_blocked_clients(&mut self) {
        self.for_each_blocked(BlockReason::can_time_out, |engine, token| {
            engine.end_block(token, Some(ROLE_CHANGED));
            if engine.clients[token].lifecycle == Lifecycle::Open {
                engine.clients[token].lifecycle = Lifecycle::CloseAfterReply;
            }
        });
    }

    /// Replaces the data with the snapshot that a full sync has loaded. Every step that can fail
    /// comes first, so that after an error the old data is intact.
    pub fn full_sync_loaded(&mut self, mut load: Load, received: Received) -> Result<(), String> {
        let (config, mut libraries) = (&self.cx.config, Libraries::default());
        for source in &received.libraries {
            let budget = Budget { memory: config.script_memory_limit, deadline: None };
            libraries.load(source, Policy::Append, budget).map_err(library_error)?;
        }
        // A running `BGSAVE` would overwrite the new RDB file with the old data.
        self.persistence.cancel(Purpose::Snapshot);
        let is_on_disk = load.receiver.uses_disk();
        load.receiver.keep_file(config).map_err(|error| error.to_string())?;

        self.replication.disconnect_replicas(&mut self.clients);
        self.persistence.disable_aof(&mut self.cx.keyspace.propagation.aof, config);
        let keys_loaded = self.cx.keyspace.replace_contents(received.keyspace) as u64;
        self.scripting.libraries = libraries;
        let saved_changes = is_on_disk.then(|| self.cx.keyspace.changes());
        self.persistence.handle_full_sync(keys_loaded, saved_changes, &self.cx.config);
        self.replication.adopt_snapshot(load, received.stream_db, is_on_disk);
        self.with_histories(|histories| histories.replace_ids(&received.notes));
        self.keys_changed();
        Ok(())
    }

    /// Carries out what the cluster's state machine has decided. Call this after giving the state
    /// machine any input.
    pub fn apply_cluster_changes(&mut self) {
        self.cluster_node();
        let is_busy = self.is_busy() || self.is_loading();
        let Some(node) = self.cluster.as_deref_mut() else { return };
        node.run_actions(&mut self.links, &self.cx.config);
        // The role and the keys must not change in the middle of a script or a load.
        let lost_slots = if is_busy { None } else { node.take_route_change() };
        let has_given_up_failover = take(&mut node.machine.has_given_up_failover);
        if node.machine.is_paused_for_failover() {
            self.pause_writes_for_replicas();
        }
        // The replica may have taken over after all, and have gone on with the ids.
        if has_given_up_failover {
            self.with_histories(|histories| histories.restart_ids());
        }
        let Some(lost_slots) = lost_slots else { return };
        self.take_cluster_role();
        for slot in lost_slots {
            self.cx.keyspace.delete_slot(slot);
            self.keys_changed();
        }
        if let Some(node) = &self.cluster {
            self.pubsub.release_slots(&mut self.clients, |slot| !node.machine.shard_has_slot(slot));
            self.usage.reset_slots(|slot| !node.machine.shard_has_slot(slot));
        }
        let notes = self.with_histories(|histories| histories.follow_slots());
        if let Some(node) = self.cluster.as_deref_mut() {
            notes
                .into_iter()
                .for_each(|(target, note)| node.machine.send_note(target, note.as_bytes()));
            node.run_actions(&mut self.links, &self.cx.config);
        }
        self.redirect_blocked_clients();
    }

    /// Makes the replication role match the role that the cluster gives this node.
    pub fn take_cluster_role(&mut self) {
        let node = self.cluster.as_deref_mut();
        if let Some(change) =
            node.and_then(|node| node.wanted_role(&self.replication, &self.cx.config))
        {
            self.change_role(change);
        }
    }
}
