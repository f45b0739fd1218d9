//! The subscriptions that read from a history, and whose turn it is.

use std::collections::VecDeque;
use std::mem::{replace, take};
use std::rc::Rc;

use hashbrown::HashMap;
use indexmap::IndexSet;

use super::batch::{Cursor, Progress};
use crate::client::Slot;
use crate::pubsub::topics::TopicId;
use crate::types::stream::Id;

/// A client, and the pattern that it subscribed with. The queues may hold one that has gone or moved
/// on since, so they go by its [`State`].
pub type ReaderId = (Slot, TopicId);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has been given everything.
    Waiting,
    Ready,
    /// Its client is owed enough already.
    Stalled,
}

pub struct Reader {
    pub channel: Rc<[u8]>,
    pub cursor: Cursor,
    state: State,
}

/// A channel that has readers.
#[derive(Default)]
struct Feed {
    readers: IndexSet<ReaderId>,
    /// The changes to its stream since its readers were last woken.
    fresh: usize,
    is_stirred: bool,
    /// On a replica, whether the stream has changed since the primary's last `PUBLISH`.
    has_changed: bool,
}

/// A client that has readers.
#[derive(Default)]
struct Listener {
    reader_count: usize,
    stalled: Vec<TopicId>,
    /// At least as much as it is still owed of its batches.
    paced_len: usize,
}

#[derive(Default)]
pub struct Readers {
    readers: HashMap<ReaderId, Reader>,
    feeds: HashMap<Rc<[u8]>, Feed>,
    listeners: HashMap<Slot, Listener>,
    ready: VecDeque<ReaderId>,
    /// The channels that have news.
    stirred: Vec<Rc<[u8]>>,
}

impl Readers {
    /// A client that is owed this much gets no further batch.
    pub const WINDOW_LEN: usize = 256 * 1024;

    pub fn len(&self) -> usize {
        self.readers.len()
    }

    pub fn get(&self, id: ReaderId) -> Option<&Reader> {
        self.readers.get(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = ReaderId> {
        self.readers.keys().copied()
    }

    pub fn of_channel(&self, channel: &[u8]) -> impl Iterator<Item = ReaderId> {
        self.feeds.get(channel).into_iter().flat_map(|feed| &feed.readers).copied()
    }

    pub fn count_for(&self, channel: &[u8]) -> usize {
        self.feeds.get(channel).map_or(0, |feed| feed.readers.len())
    }

    pub fn channels(&self) -> Vec<Box<[u8]>> {
        self.feeds.keys().map(|channel| Box::from(&**channel)).collect()
    }

    /// How much of the client's output was paced by its own reading, and so is held to no limit.
    #[inline]
    pub fn paced_len(&self, slot: Slot) -> usize {
        self.listeners.get(&slot).map_or(0, |listener| listener.paced_len)
    }

    /// A reader that is here already keeps its place.
    pub fn add(&mut self, id: ReaderId, channel: &[u8], cursor: Cursor) {
        if self.readers.contains_key(&id) {
            return;
        }
        let known = self.feeds.get_key_value(channel).map(|(name, _)| name.clone());
        let channel = known.unwrap_or_else(|| channel.into());
        self.feeds.entry(channel.clone()).or_default().readers.insert(id);
        self.listeners.entry(id.0).or_default().reader_count += 1;
        self.readers.insert(id, Reader { channel, cursor, state: State::Ready });
        self.ready.push_back(id);
    }

    /// Returns its channel, if it was the last reader of that.
    pub(super) fn remove(&mut self, id: ReaderId) -> Option<Rc<[u8]>> {
        let Reader { channel, .. } = self.readers.remove(&id)?;
        let listener = self.listeners.get_mut(&id.0).expect("every reader has a listener");
        listener.reader_count -= 1;
        if listener.reader_count == 0 {
            self.listeners.remove(&id.0);
        }
        let feed = self.feeds.get_mut(&channel).expect("every reader has a feed");
        feed.readers.swap_remove(&id);
        feed.readers
            .is_empty()
            .then(|| self.feeds.remove_entry(&channel))
            .flatten()
            .map(|one| one.0)
    }

    /// Has the channel's readers look at it in this turn. Returns the number of changes that they
    /// have not been woken for, with these.
    pub fn stir(&mut self, channel: &[u8], changes: usize) -> usize {
        let Some((name, feed)) = self.feeds.get_key_value_mut(channel) else { return 0 };
        if !replace(&mut feed.is_stirred, true) {
            self.stirred.push(name.clone());
        }
        feed.fresh += changes;
        feed.has_changed |= changes > 0;
        feed.fresh
    }

    pub fn fresh(&self, channel: &[u8]) -> usize {
        self.feeds.get(channel).map_or(0, |feed| feed.fresh)
    }

    /// The channel's readers have been served ahead of their turn.
    pub fn clear_fresh(&mut self, channel: &[u8]) {
        self.feeds.get_mut(channel).into_iter().for_each(|feed| feed.fresh = 0);
    }

    /// The primary has published a message. One that it has stored comes right after its `XADD`.
    pub fn note_replicated_message(&mut self, channel: &[u8]) {
        if self.feeds.get_mut(channel).is_some_and(|feed| !take(&mut feed.has_changed)) {
            self.doubt(channel, |_| true);
        }
    }

    /// No id could show these readers what they have missed.
    pub(super) fn doubt_unplaced(&mut self, channel: &[u8]) {
        self.doubt(channel, |cursor| cursor.after == Id::ZERO);
    }

    fn doubt(&mut self, channel: &[u8], is_affected: impl Fn(Cursor) -> bool) {
        for id in self.feeds.get(channel).into_iter().flat_map(|feed| &feed.readers) {
            let cursor = &mut self.readers.get_mut(id).expect("it is in a feed").cursor;
            cursor.is_in_doubt |= is_affected(*cursor);
        }
        self.stir(channel, 0);
    }

    pub(super) fn review_all(&mut self) {
        self.channels().iter().for_each(|channel| self.doubt_unplaced(channel));
    }

    pub fn stir_all(&mut self) {
        self.channels().iter().for_each(|channel| _ = self.stir(channel, 0));
    }

    /// The client's output has shrunk to `len`.
    #[inline]
    pub fn note_drained(&mut self, slot: Slot, len: usize) {
        let Some(listener) = self.listeners.get_mut(&slot) else { return };
        listener.paced_len = listener.paced_len.min(len);
        if len < Self::WINDOW_LEN {
            for topic in take(&mut listener.stalled) {
                self.make_ready((slot, topic), State::Stalled);
            }
        }
    }

    fn make_ready(&mut self, id: ReaderId, from: State) {
        if let Some(reader) = self.readers.get_mut(&id).filter(|reader| reader.state == from) {
            reader.state = State::Ready;
            self.ready.push_back(id);
        }
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.stirred.is_empty()
    }

    /// Wakes the readers of the channels that have news. Returns the length of the queue.
    pub fn begin_round(&mut self) -> usize {
        for feed in self.stirred.iter().filter_map(|channel| self.feeds.get(channel)) {
            for id in &feed.readers {
                let reader = self.readers.get_mut(id).expect("it is in a feed");
                if reader.state == State::Waiting {
                    reader.state = State::Ready;
                    self.ready.push_back(*id);
                }
            }
        }
        self.ready.len()
    }

    /// Takes the head of the queue. Unless that is stale, it must be stalled or advanced next.
    pub fn next_ready(&mut self) -> Option<ReaderId> {
        let id = self.ready.pop_front()?;
        let reader = self.readers.get_mut(&id).filter(|reader| reader.state == State::Ready)?;
        reader.state = State::Waiting;
        Some(id)
    }

    pub fn end_round(&mut self) {
        for channel in self.stirred.drain(..) {
            if let Some(feed) = self.feeds.get_mut(&channel) {
                (feed.is_stirred, feed.fresh) = (false, 0);
            }
        }
    }

    pub fn stall(&mut self, id: ReaderId) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        if replace(&mut reader.state, State::Stalled) != State::Stalled {
            self.listeners.entry(id.0).and_modify(|listener| listener.stalled.push(id.1));
        }
    }

    /// The reader has been given a batch.
    pub fn advance(&mut self, id: ReaderId, progress: Progress, batch_len: usize) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        reader.cursor = Cursor { after: progress.after, is_in_doubt: false };
        self.listeners.entry(id.0).and_modify(|listener| listener.paced_len += batch_len);
        if !progress.is_at_end {
            self.make_ready(id, State::Waiting);
        }
    }
}
