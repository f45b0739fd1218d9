//! The resuming subscriptions, and the queue of those that have messages to read. For a shared
//! history, the "channel" here is its pattern.

use std::collections::{BTreeSet, VecDeque};
use std::mem::{replace, take};
use std::rc::Rc;

use hashbrown::HashMap;

use super::batch::Round;
use super::cursor::{Cursor, Progress};
use super::names::slot_of_history;
use crate::client::ClientToken;
use crate::pubsub::TopicId;
use crate::text::slot::HashSlot;
use crate::types::map::Map;
use crate::types::stream::Id;

/// A client, and the pattern that it subscribed with. The `ready` and `stalled` queues may hold the
/// id of a subscription that has ended or been served since, so its [`State`] is checked when the
/// id is taken out.
pub type SubscriptionId = (ClientToken, TopicId);

/// An entry in the `ready` queue, which decides who is sent history messages next.
#[derive(Clone, Copy)]
pub enum Work {
    Subscription(SubscriptionId),
    /// A client whose output buffer was full and has room again. The subscriptions that were
    /// waiting for room are served until the buffer is full.
    Client(ClientToken),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The subscription has been sent every message so far.
    Waiting,
    /// The subscription is in the `ready` queue, waiting for its turn to be sent messages.
    Ready,
    /// The subscription has messages to read, but its client's output buffer is full.
    Stalled,
}

pub struct Subscription {
    pub channel: Rc<[u8]>,
    pub cursor: Cursor,
    state: State,
}

/// A channel that has resuming subscriptions.
#[derive(Default)]
struct Channel {
    subscriptions: BTreeSet<SubscriptionId>,
    /// The number of the latest review request that has been applied to the channel.
    reviewed: u64,
    /// How often the channel's stream has changed since its subscriptions were last served.
    new_messages: usize,
    /// The channel is in `changed_channels`.
    is_changed: bool,
    /// The stream's last id, as last seen. Zero while there is no stream.
    end: Id,
    /// On a replica, whether `end` has risen since the last `PUBLISH` that came from the primary.
    has_grown: bool,
}

/// A client that has resuming subscriptions.
#[derive(Default)]
struct ClientState {
    subscription_count: usize,
    /// The client's subscriptions that wait for room in its output buffer, oldest first. While
    /// there are any, either the buffer is full or the client is in the `ready` queue.
    stalled: VecDeque<TopicId>,
    is_queued: bool,
}

#[derive(Default)]
pub struct Subscriptions {
    subscriptions: Map<SubscriptionId, Subscription>,
    channels: Map<Rc<[u8]>, Channel>,
    by_slot: BTreeSet<(HashSlot, Rc<[u8]>)>,
    clients: HashMap<ClientToken, ClientState>,
    ready: VecDeque<Work>,
    /// The channels that may have a new message or a gap to report. The next [`Round`] of
    /// deliveries checks their subscriptions.
    changed_channels: Vec<Rc<[u8]>>,
}

impl Subscriptions {
    /// A client whose output buffer holds this many bytes is sent no more history messages until
    /// the buffer drains.
    pub const WINDOW_LEN: usize = 256 * 1024;

    pub fn len(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn get(&self, id: SubscriptionId) -> Option<&Subscription> {
        self.subscriptions.get(&id)
    }

    /// The subscriptions that have messages left to read. Each comes with how many messages it is
    /// behind, or `None` if the stream ends in another epoch, so that the ids cannot be subtracted.
    pub fn lagging(&self) -> impl Iterator<Item = (SubscriptionId, Option<u64>)> {
        let lagging = self
            .subscriptions
            .iter()
            .filter(|(_, subscription)| subscription.state != State::Waiting);
        lagging.map(|(id, subscription)| {
            let channel = self.channels.get(&subscription.channel).expect("it has a channel");
            let (end, after) = (channel.end, subscription.cursor.after);
            (*id, (end.ms == after.ms).then(|| end.sequence.saturating_sub(after.sequence)))
        })
    }

    pub fn of_channel(&self, channel: &[u8]) -> impl Iterator<Item = SubscriptionId> {
        self.channels.get(channel).into_iter().flat_map(|state| &state.subscriptions).copied()
    }

    #[inline]
    pub fn count_for(&self, channel: &[u8]) -> usize {
        if self.channels.len() == 0 {
            return 0;
        }
        self.channels.get(channel).map_or(0, |state| state.subscriptions.len())
    }

    pub fn channels(&self) -> Vec<Box<[u8]>> {
        self.channels.iter().map(|(channel, _)| Box::from(&**channel)).collect()
    }

    /// The channels whose histories have their keys in the slot.
    pub fn channels_in(&self, slot: HashSlot) -> Vec<Box<[u8]>> {
        let from_slot = self.by_slot.range((slot, Rc::default())..);
        from_slot.take_while(|each| each.0 == slot).map(|each| Box::from(&*each.1)).collect()
    }

    pub(super) fn channel_count(&self) -> usize {
        self.channels.len()
    }

    /// Adds about `count` channels to `found`, and returns the next cursor, as `SCAN` does.
    pub(super) fn scan(&self, cursor: u64, count: usize, found: &mut Vec<Box<[u8]>>) -> u64 {
        self.channels.scan(cursor, count, |channel| found.push(Box::from(&**channel)))
    }

    /// Records the number of the latest review request that has been applied to the channel, and
    /// returns the previous number. Returns `None` if the channel has no subscriptions.
    pub(super) fn replace_reviewed(&mut self, channel: &[u8], request: u64) -> Option<u64> {
        self.channels.get_mut(channel).map(|state| replace(&mut state.reviewed, request))
    }

    /// Does nothing if the subscription exists, so that it keeps its position.
    pub fn add(&mut self, id: SubscriptionId, channel: &[u8], cursor: Cursor) {
        if self.subscriptions.get(&id).is_some() {
            return;
        }
        if self.channels.get(channel).is_none() {
            let name = Rc::<[u8]>::from(channel);
            self.by_slot.insert((slot_of_history(channel), name.clone()));
            self.channels.insert_unique(name, Channel::default());
        }
        let (channel, state) = self.channels.get_key_value_mut(channel).expect("it is there now");
        let channel = channel.clone();
        state.subscriptions.insert(id);
        self.clients.entry(id.0).or_default().subscription_count += 1;
        self.subscriptions.insert_unique(id, Subscription { channel, cursor, state: State::Ready });
        self.ready.push_back(Work::Subscription(id));
    }

    /// Records that a new subscription found the channel's stream ending at `end`.
    pub fn note_found_end(&mut self, channel: &[u8], end: Id) {
        self.channels.get_mut(channel).into_iter().for_each(|state| state.end = state.end.max(end));
    }

    /// Records that the channel's stream now ends at `end`. If the end has moved back, as after
    /// `DEL`, subscriptions that had not reached the old end keep it in `lost_end`, so that they
    /// get a gap notice. A replica has no other record that messages were lost.
    pub fn note_end(&mut self, channel: &[u8], end: Id) {
        let Some(state) = self.channels.get_mut(channel) else { return };
        let previous = replace(&mut state.end, end);
        state.has_grown |= end > previous;
        if end < previous {
            self.change_cursors(channel, |cursor| {
                if cursor.after < previous {
                    cursor.lost_end = cursor.lost_end.max(previous);
                }
            });
        }
    }

    /// Returns the subscription's channel if no other subscription to that channel is left.
    pub(super) fn remove(&mut self, id: SubscriptionId) -> Option<Rc<[u8]>> {
        let Subscription { channel, .. } = self.subscriptions.remove(&id)?;
        let client = self.clients.get_mut(&id.0).expect("every subscription has a client");
        client.subscription_count -= 1;
        if client.subscription_count == 0 {
            self.clients.remove(&id.0);
        }
        let state = self.channels.get_mut(&channel).expect("every subscription has a channel");
        state.subscriptions.remove(&id);
        if !state.subscriptions.is_empty() {
            return None;
        }
        self.channels.remove(&channel);
        self.by_slot.remove(&(slot_of_history(&channel), channel.clone()));
        Some(channel)
    }

    /// Makes the next [`Round`] of deliveries check the channel's subscriptions. Returns how often
    /// the stream has changed since they were last served, including these `changes`.
    pub fn mark_changed(&mut self, channel: &[u8], changes: usize) -> usize {
        let Some((name, state)) = self.channels.get_key_value_mut(channel) else { return 0 };
        if !replace(&mut state.is_changed, true) {
            self.changed_channels.push(name.clone());
        }
        state.new_messages += changes;
        state.new_messages
    }

    pub fn new_messages(&self, channel: &[u8]) -> usize {
        self.channels.get(channel).map_or(0, |state| state.new_messages)
    }

    /// Records that the channel's subscriptions have been sent their new messages early, without
    /// waiting for the end of the event loop iteration.
    pub fn clear_new_messages(&mut self, channel: &[u8]) {
        self.channels.get_mut(channel).into_iter().for_each(|state| state.new_messages = 0);
    }

    /// On a replica, handles a `PUBLISH` from the primary. A stored message is preceded by its
    /// `XADD`, so if the stream has not grown, the message was not stored and subscribers get a gap
    /// notice.
    pub fn note_replicated_message(&mut self, channel: &[u8]) {
        if self.channels.get_mut(channel).is_some_and(|state| !take(&mut state.has_grown)) {
            self.flag_gap(channel);
        }
    }

    /// Subscribers with no message id yet cannot detect a loss, so flag them for a gap notice.
    pub(super) fn flag_gap_if_no_id(&mut self, channel: &[u8]) {
        self.change_cursors(channel, |cursor| cursor.needs_gap_notice |= cursor.after == Id::ZERO);
    }

    pub fn flag_gap(&mut self, channel: &[u8]) {
        self.change_cursors(channel, |cursor| cursor.needs_gap_notice = true);
    }

    fn change_cursors(&mut self, channel: &[u8], change: impl Fn(&mut Cursor)) {
        for id in self.channels.get(channel).into_iter().flat_map(|state| &state.subscriptions) {
            change(&mut self.subscriptions.get_mut(id).expect("its channel lists it").cursor);
        }
        self.mark_changed(channel, 0);
    }

    /// The client's output buffer has shrunk to `len`. If that leaves room and the client has
    /// stalled subscriptions, the client joins the `ready` queue.
    #[inline]
    pub fn note_drained(&mut self, token: ClientToken, len: usize) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        if len < Self::WINDOW_LEN
            && !client.stalled.is_empty()
            && !replace(&mut client.is_queued, true)
        {
            self.ready.push_back(Work::Client(token));
        }
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.changed_channels.is_empty()
    }

    /// Adds the caught-up subscriptions of the changed channels to the `ready` queue, and returns
    /// the length of that queue.
    pub fn begin_round(&mut self) -> usize {
        for state in self.changed_channels.iter().filter_map(|channel| self.channels.get(channel)) {
            for id in &state.subscriptions {
                let subscription = self.subscriptions.get_mut(id).expect("its channel lists it");
                if subscription.state == State::Waiting {
                    subscription.state = State::Ready;
                    self.ready.push_back(Work::Subscription(*id));
                }
            }
        }
        self.ready.len()
    }

    /// Takes the head of the `ready` queue, unless it is a subscription that `round` has too little
    /// work budget left to serve.
    pub fn next_work(&mut self, round: &Round) -> Option<Work> {
        let is_affordable = match *self.ready.front()? {
            Work::Subscription(id) => self.can_serve(id, round),
            Work::Client(_) => true,
        };
        if is_affordable { self.ready.pop_front() } else { None }
    }

    pub fn can_serve(&self, id: SubscriptionId, round: &Round) -> bool {
        round.has_budget()
            || self.get(id).is_none_or(|subscription| {
                round.can_share(&subscription.channel, subscription.cursor)
            })
    }

    /// Returns whether a subscription taken from the `ready` queue is to be served now. If so, the
    /// caller must pass it to `stall` or `advance` next.
    pub fn begin_subscription(&mut self, id: SubscriptionId) -> bool {
        if !self.wake(id, State::Ready) {
            return false;
        }
        // This subscription must wait behind any of the client's subscriptions that are already
        // waiting for output buffer room. Otherwise a busy channel could starve them.
        let is_first = self.clients[&id.0].stalled.is_empty();
        if !is_first {
            self.stall(id);
        }
        is_first
    }

    /// Marks a client taken from the `ready` queue as no longer queued. Returns whether it still
    /// has resuming subscriptions.
    pub fn begin_client(&mut self, token: ClientToken) -> bool {
        let Some(client) = self.clients.get_mut(&token) else { return false };
        client.is_queued = false;
        true
    }

    /// Takes the client's oldest stalled subscription, which the caller must pass to `stall` or
    /// `advance` next. If `round` has too little work budget left to serve that subscription, the
    /// client goes back in the `ready` queue instead.
    pub fn next_stalled(&mut self, token: ClientToken, round: &Round) -> Option<SubscriptionId> {
        loop {
            let id = (token, *self.clients.get(&token)?.stalled.front()?);
            if !self.can_serve(id, round) {
                self.note_drained(token, 0);
                return None;
            }
            self.clients.get_mut(&token)?.stalled.pop_front();
            if self.wake(id, State::Stalled) {
                return Some(id);
            }
        }
    }

    /// Moves a subscription from the state `from` to `Waiting`. Returns false if it has ended or is
    /// in another state, which means that its queue entry was stale.
    fn wake(&mut self, id: SubscriptionId, from: State) -> bool {
        let subscription =
            self.subscriptions.get_mut(&id).filter(|subscription| subscription.state == from);
        let Some(subscription) = subscription else { return false };
        subscription.state = State::Waiting;
        true
    }

    pub fn end_round(&mut self) {
        for channel in self.changed_channels.drain(..) {
            if let Some(state) = self.channels.get_mut(&channel) {
                (state.is_changed, state.new_messages) = (false, 0);
            }
        }
    }

    pub fn stall(&mut self, id: SubscriptionId) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        if replace(&mut subscription.state, State::Stalled) != State::Stalled {
            self.clients.entry(id.0).and_modify(|client| client.stalled.push_back(id.1));
        }
    }

    /// Moves a subscription past the batch that it has been sent, and queues it again if more is
    /// left.
    pub fn advance(&mut self, id: SubscriptionId, progress: Progress, stays_unchecked: bool) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        subscription.cursor.advance(progress);
        subscription.cursor.is_unchecked &= stays_unchecked;
        if !progress.is_at_end && subscription.state == State::Waiting {
            subscription.state = State::Ready;
            self.ready.push_back(Work::Subscription(id));
        }
    }
}
