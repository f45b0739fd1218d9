//! Sends the outbox's events to their histories' nodes, and handles the notes that arrive.

use std::collections::BTreeMap;
use std::mem::take;
use std::time::{Duration, Instant};

use log::warn;

use super::outbox::Parcel;
use super::wire::{Note, Verdict};
use super::{ClusterEvents, Outgoing};
use crate::cluster::{BusLinkId, Cluster, NodeId};
use crate::history::{HistoryIo, Storage};
use crate::text::slot::HashSlot;

/// A batch takes no more events once it has this many bytes.
const BATCH_LEN: usize = 4 << 20;

/// A batch that has been sent to a node, and not answered.
pub struct Flight {
    number: u64,
    link: BusLinkId,
    sent: Instant,
    parcels: Vec<Parcel>,
    len: usize,
    /// The slots that wait for the node's next batch.
    next: Vec<HashSlot>,
}

impl ClusterEvents {
    fn land(&mut self, flight: Flight, mut verdicts: impl Iterator<Item = Verdict>) {
        self.outbox.ready.extend(flight.next);
        flight.parcels.into_iter().for_each(|parcel| self.outbox.settle(parcel, &mut verdicts));
    }

    /// Ends the wait for the batches whose answer will not come.
    pub(super) fn give_up_flights(&mut self, cluster: &Cluster, timeout: Duration, now: Instant) {
        for (node, flight) in take(&mut self.flights) {
            if cluster.links.contains_key(&flight.link) && now - flight.sent <= timeout {
                self.flights.insert(node, flight);
            } else {
                self.dropped_because = Some("their history's node did not answer");
                let verdicts: Vec<_> =
                    flight.parcels.iter().flat_map(Parcel::verdicts_without_answer).collect();
                self.land(flight, verdicts.into_iter());
            }
        }
    }

    fn handle_answer(&mut self, sender: NodeId, number: u64, verdicts: Vec<Verdict>) {
        let is_answered = |flight: &Flight| {
            flight.number == number
                && flight.parcels.iter().flat_map(Parcel::events).count() == verdicts.len()
        };
        if self.flights.get(&sender).is_some_and(is_answered)
            && let Some(flight) = self.flights.remove(&sender)
        {
            self.land(flight, verdicts.into_iter());
        }
    }
}

impl HistoryIo<'_> {
    /// Returns the answer, if the note needs one.
    pub(super) fn handle_event_note(
        &mut self,
        cluster: &Cluster,
        sender: NodeId,
        note: &[u8],
        storage: Storage,
    ) -> Option<Vec<u8>> {
        match Note::parse(note) {
            Some(Note::Batch(number, events)) => {
                let take = |event| self.take_event(cluster, event, storage);
                return Some(Note::Answer(number, events.into_iter().map(take).collect()).encode());
            }
            Some(Note::Answer(number, verdicts)) => {
                self.histories.events.handle_answer(sender, number, verdicts);
            }
            Some(Note::Loss) => self.histories.events.has_gap = true,
            None => {
                if self.histories.events.loss_warnings.allows(self.clock.now()) {
                    warn!(
                        "Node {sender} has sent damaged keyspace events. Their histories get a gap notice."
                    );
                }
                self.histories.events.has_gap = true;
            }
        }
        None
    }

    /// Stores the ready events whose history is here, and sends a batch to each other node that has
    /// answered its last one.
    pub(super) fn send_events(
        &mut self,
        cluster: &Cluster,
        storage: Storage,
        outgoing: &mut Outgoing,
    ) {
        let (topology, mut batches) = (&cluster.topology, BTreeMap::new());
        for slot in take(&mut self.histories.events.outbox.ready) {
            let ClusterEvents { outbox, flights, last_batch, .. } = &mut self.histories.events;
            let redirection = outbox.redirection(slot);
            let target = redirection.map_or(topology.owner(slot), |id| topology.find(id.as_ref()));
            if target == Some(topology.myself) {
                self.store_own_events(cluster, slot, storage);
            } else if let Some(flight) = target.and_then(|key| flights.get_mut(&topology[key].id)) {
                flight.next.push(slot);
            } else if let Some(key) = target
                && let Some(link) = cluster.link_for_events(key)
            {
                let flight = batches.entry(topology[key].id).or_insert_with(|| {
                    *last_batch += 1;
                    let (number, sent) = (*last_batch, self.clock.now());
                    Flight { number, link, sent, parcels: Vec::new(), len: 0, next: Vec::new() }
                });
                if flight.len < BATCH_LEN {
                    let parcel = outbox.take_parcel(slot, BATCH_LEN - flight.len);
                    flight.len += parcel.len;
                    flight.parcels.push(parcel);
                } else {
                    flight.next.push(slot);
                }
            } else if target.is_some_and(|key| topology[key].shares_events == Some(false)) {
                // That node keeps no history of events. A gap notice follows when this changes.
                let parcel = outbox.take_parcel(slot, usize::MAX);
                outbox.settle_all(parcel, Verdict::Taken);
            } else if redirection.is_some() {
                // The migration's target is out of reach, so ask the slot's owner again.
                let parcel = outbox.take_parcel(slot, usize::MAX);
                outbox.settle_all(parcel, Verdict::Later);
            } else {
                outbox.postponed.push(slot);
            }
        }
        for (node, flight) in batches {
            let events = flight.parcels.iter().flat_map(Parcel::events).collect();
            outgoing.push((flight.link, Note::Batch(flight.number, events).encode()));
            self.histories.events.flights.insert(node, flight);
        }
    }

    fn store_own_events(&mut self, cluster: &Cluster, slot: HashSlot, storage: Storage) {
        let parcel = self.histories.events.outbox.take_parcel(slot, usize::MAX);
        let verdicts: Vec<_> =
            parcel.events().map(|event| self.take_event(cluster, event, storage)).collect();
        self.histories.events.outbox.settle(parcel, &mut verdicts.into_iter());
    }
}
