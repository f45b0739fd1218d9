//! What the node that has a history does: stores the events, and reports the losses.

use super::wire::{Event, Verdict};
use crate::cluster::{Cluster, SlotMigration};
use crate::history::names::slot_of_history;
use crate::history::store::{Message, end_of, usable_stream};
use crate::history::{HistoryIo, Storage};

impl HistoryIo<'_> {
    /// Stores the event if its history is here and can be written to.
    pub(super) fn take_event(
        &mut self,
        cluster: &Cluster,
        event: Event,
        storage: Storage,
    ) -> Verdict {
        let (topology, slot) = (&cluster.topology, slot_of_history(event.history));
        if self.is_replica || !cluster.is_ok || storage == Storage::Nothing {
            return Verdict::Later;
        }
        let is_own = topology.owner(slot) == Some(topology.myself);
        match topology.migrations.get(&slot) {
            Some(&SlotMigration::MigratingTo(target))
                if is_own && !self.is_stored_here(event.history) =>
            {
                return Verdict::Ask(topology[target].id);
            }
            Some(SlotMigration::ImportingFrom(_)) if event.is_asking => {}
            _ if is_own => {}
            _ => return Verdict::Later,
        }
        let rules = self.histories.rules.clone();
        let mut histories = rules.histories_of(event.channel);
        histories.retain(|history| history.name == event.history);
        let message = Message::new(event.channel, event.payload);
        self.record_event(&histories, message, event.is_eviction_on_keys_channel, storage);
        // A transaction must not mix hash slots.
        self.keyspace.propagation.end_unit();
        Verdict::Taken
    }

    /// Starts a new epoch in each history of this primary that takes keyspace events.
    pub(super) fn restart_event_histories(&mut self) {
        let (rules, now_us) = (self.histories.rules.clone(), self.now_us());
        if !self.histories.ids.are_known() || !rules.may_take_events() {
            return;
        }
        let known = self.histories.ids.names().chain(rules.fixed_names());
        let mut names: Vec<Box<[u8]>> =
            known.filter(|name| rules.takes_events(name)).map(Box::from).collect();
        names.sort_unstable();
        names.dedup();
        names.retain(|name| self.is_stored_here(name));
        for name in names {
            let end = end_of(usable_stream(self.keyspace, &name));
            self.histories.ids.start_epoch(&name, end);
            self.histories.subscriptions.mark_changed(&name, 0);
            self.histories.groups.wake_history(&name, 0);
            self.histories.retire_if_unused(&name);
        }
        // The lost event may have been the first of a channel that this node has never heard of.
        if rules.has_open_ended_event_rule() {
            self.histories.ids.renew_bases(now_us);
            self.histories.review.request();
            self.histories.groups.wake_all();
        }
    }
}
