//! The events that this node has raised, until their history's node has taken them.
//!
//! Events wait in one queue for each hash slot of a history. A slot has at most one [`Parcel`] under
//! way, and refused events return to the front of their queue. So no event overtakes another of the
//! same history, wherever that history moves.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;

use super::wire::{Event, Verdict};
use crate::cluster::NodeId;
use crate::history::names::slot_of_history;
use crate::text::slot::HashSlot;

/// A longer event would not fit in a packet of the cluster bus.
const MAX_EVENT_LEN: usize = 768 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// Something that has happened to a key.
    Change,
    /// The value of an expired key, which is deleted only when the value has been taken.
    HeldKey,
}

struct Queued {
    source: Source,
    /// The history's name, the channel and the payload.
    bytes: Box<[u8]>,
    history_len: usize,
    channel_len: usize,
    is_eviction_on_keys_channel: bool,
    /// The node that the slot's owner has redirected the event to.
    redirected_to: Option<NodeId>,
}

impl Queued {
    fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }

    fn event(&self) -> Event<'_> {
        let (history, rest) = self.bytes.split_at(self.history_len);
        let (channel, payload) = rest.split_at(self.channel_len);
        Event {
            history,
            channel,
            payload,
            is_eviction_on_keys_channel: self.is_eviction_on_keys_channel,
            is_asking: self.redirected_to.is_some(),
        }
    }
}

/// The first events of one slot, which all go to the same node.
pub struct Parcel {
    slot: HashSlot,
    events: Vec<Queued>,
    pub len: usize,
}

impl Parcel {
    pub fn events(&self) -> impl Iterator<Item = Event<'_>> {
        self.events.iter().map(Queued::event)
    }

    /// The verdicts to assume if no answer comes. The events may have been stored, so they are not sent
    /// again, except for expired values, which are better repeated than lost.
    pub fn verdicts_without_answer(&self) -> impl Iterator<Item = Verdict> {
        self.events.iter().map(|event| match event.source {
            Source::Change => Verdict::Taken,
            Source::HeldKey => Verdict::Later,
        })
    }
}

/// A slot that has a queue is in `ready`, in `postponed`, or with whoever took it from `ready`.
#[derive(Default)]
pub struct Outbox {
    queues: BTreeMap<HashSlot, VecDeque<Queued>>,
    pub ready: Vec<HashSlot>,
    pub postponed: Vec<HashSlot>,
    /// Includes the parcels that are under way.
    memory: usize,
    /// How many of the events are a [`Source::HeldKey`].
    held_values: usize,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn has_held_values(&self) -> bool {
        self.held_values > 0
    }

    pub fn memory_usage(&self) -> usize {
        self.memory
    }

    /// Queues the event if the outbox stays within `limit` bytes, and returns whether it did. An empty
    /// outbox accepts an event that is over the limit.
    pub fn push(&mut self, event: Event, source: Source, limit: usize) -> bool {
        let parts = [event.history, event.channel, event.payload];
        let len = size_of::<Queued>() + parts.iter().map(|part| part.len()).sum::<usize>();
        if len > MAX_EVENT_LEN || (self.memory > 0 && self.memory + len > limit) {
            return false;
        }
        self.memory += len;
        self.held_values += usize::from(source == Source::HeldKey);
        let slot = slot_of_history(event.history);
        let queue = self.queues.entry(slot).or_insert_with(|| {
            self.ready.push(slot);
            VecDeque::new()
        });
        queue.push_back(Queued {
            source,
            bytes: parts.concat().into(),
            history_len: event.history.len(),
            channel_len: event.channel.len(),
            is_eviction_on_keys_channel: event.is_eviction_on_keys_channel,
            redirected_to: None,
        });
        true
    }

    pub fn retry_postponed(&mut self) {
        self.ready.extend(take(&mut self.postponed));
    }

    /// Where the slot's first events go, if not to the slot's owner.
    pub fn redirection(&self, slot: HashSlot) -> Option<NodeId> {
        self.queues[&slot].front()?.redirected_to
    }

    /// Takes the slot's first events, until they have `max_len` bytes or more.
    pub fn take_parcel(&mut self, slot: HashSlot, max_len: usize) -> Parcel {
        let target = self.redirection(slot);
        let queue = self.queues.get_mut(&slot).expect("the slot was ready");
        let mut parcel = Parcel { slot, events: Vec::new(), len: 0 };
        while parcel.len < max_len && queue.front().is_some_and(|next| next.redirected_to == target)
        {
            let event = queue.pop_front().expect("it was just seen");
            parcel.len += event.memory_usage();
            parcel.events.push(event);
        }
        parcel
    }

    /// Takes one verdict for each of the parcel's events, and queues the refused events again.
    pub fn settle(&mut self, parcel: Parcel, verdicts: &mut impl Iterator<Item = Verdict>) {
        let (mut refused, mut must_wait) = (Vec::new(), false);
        for (event, verdict) in parcel.events.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Taken => {
                    self.memory -= event.memory_usage();
                    self.held_values -= usize::from(event.source == Source::HeldKey);
                }
                Verdict::Later => {
                    must_wait = true;
                    refused.push(Queued { redirected_to: None, ..event });
                }
                Verdict::Ask(node) => {
                    must_wait |= event.redirected_to.is_some();
                    refused.push(Queued { redirected_to: Some(node), ..event });
                }
            }
        }
        let queue = self.queues.get_mut(&parcel.slot).expect("a parcel's slot keeps its queue");
        refused.into_iter().rev().for_each(|event| queue.push_front(event));
        if queue.is_empty() {
            self.queues.remove(&parcel.slot);
        } else if must_wait {
            self.postponed.push(parcel.slot);
        } else {
            self.ready.push(parcel.slot);
        }
    }

    pub fn settle_all(&mut self, parcel: Parcel, verdict: Verdict) {
        self.settle(parcel, &mut std::iter::repeat(verdict));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_history_gets_its_accepted_events_once_and_in_order_whatever_is_refused() {
        const HISTORIES: [&[u8]; 3] = [b"a}1", b"a}2", b"b"];
        const LIMIT: usize = 2_000;
        let mut rng = fastrand::Rng::with_seed(8);
        let (mut outbox, target) = (Outbox::default(), NodeId::random(&mut rng));
        let (mut accepted, mut taken) = (BTreeMap::new(), BTreeMap::new());
        let add = |map: &mut BTreeMap<_, Vec<_>>, event: Event| {
            map.entry(event.history.to_vec()).or_default().push(event.payload.to_vec());
        };
        for number in 0_u32.. {
            let payload = number.to_be_bytes();
            let event = Event::new(HISTORIES[rng.usize(..3)], b"channel", &payload);
            if number >= 5_000 && outbox.is_empty() {
                break;
            } else if number < 5_000 && outbox.push(event, Source::Change, LIMIT) {
                add(&mut accepted, event);
            }
            assert!(outbox.memory_usage() <= LIMIT);
            outbox.retry_postponed();
            let Some(slot) = outbox.ready.pop() else { continue };
            let parcel = outbox.take_parcel(slot, rng.usize(1..500));
            let choices = [Verdict::Taken, Verdict::Later, Verdict::Ask(target)];
            let by_history = HISTORIES.map(|_| choices[rng.usize(..3)]);
            let mut verdicts = Vec::new();
            for event in parcel.events() {
                let index = HISTORIES.iter().position(|name| *name == event.history).unwrap();
                verdicts.push(by_history[index]);
                if by_history[index] == Verdict::Taken {
                    add(&mut taken, event);
                }
            }
            outbox.settle(parcel, &mut verdicts.into_iter());
        }
        assert_eq!((taken, outbox.memory_usage()), (accepted, 0));
    }
}
