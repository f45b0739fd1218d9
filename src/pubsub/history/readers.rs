//! The subscriptions that read from a history, and whose turn it is.

use std::collections::VecDeque;
use std::mem::{replace, take};
use std::rc::Rc;

use hashbrown::HashMap;
use indexmap::IndexSet;

use super::batch::{Cursor, Progress, Round};
use crate::client::ClientToken;
use crate::pubsub::topics::TopicId;
use crate::types::stream::Id;

/// A client, and the pattern that it subscribed with. The queues may hold one that has gone or moved
/// on since, so they go by its [`State`].
pub type ReaderId = (ClientToken, TopicId);

#[derive(Clone, Copy)]
pub enum Turn {
    Reader(ReaderId),
    /// A client that has room again, for as many of its stalled readers as fill it.
    Client(ClientToken),
}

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
    /// The stream's last id, as last seen. Zero while there is no stream.
    end: Id,
    /// On a replica, whether that has risen since the primary's last `PUBLISH`.
    has_grown: bool,
}

/// A client that has readers.
#[derive(Default)]
struct Listener {
    reader_count: usize,
    /// While it has any, the client is either owed a full window or has a turn in the queue.
    stalled: VecDeque<TopicId>,
    has_turn: bool,
}

#[derive(Default)]
pub struct Readers {
    readers: HashMap<ReaderId, Reader>,
    feeds: HashMap<Rc<[u8]>, Feed>,
    listeners: HashMap<ClientToken, Listener>,
    ready: VecDeque<Turn>,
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

    /// Those that have yet to be given everything, each with the number of ids that it is behind, if
    /// its stream ends in its own epoch.
    pub fn lagging(&self) -> impl Iterator<Item = (ReaderId, Option<u64>)> {
        let lagging = self.readers.iter().filter(|(_, reader)| reader.state != State::Waiting);
        lagging.map(|(&id, reader)| {
            let (end, after) = (self.feeds[&reader.channel].end, reader.cursor.after);
            (id, (end.ms == after.ms).then(|| end.sequence.saturating_sub(after.sequence)))
        })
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
        self.ready.push_back(Turn::Reader(id));
    }

    /// A reader has come, and found that the channel's stream ends in `end`.
    pub fn note_found_end(&mut self, channel: &[u8], end: Id) {
        self.feeds.get_mut(channel).into_iter().for_each(|feed| feed.end = feed.end.max(end));
    }

    /// The channel's stream now ends in `end`. A replica has no other record of how far it once went.
    pub fn note_end(&mut self, channel: &[u8], end: Id) {
        let Some(feed) = self.feeds.get_mut(channel) else { return };
        let previous = replace(&mut feed.end, end);
        feed.has_grown |= end > previous;
        if end < previous {
            self.change_cursors(channel, |cursor| {
                if cursor.after < previous {
                    cursor.lost_end = cursor.lost_end.max(previous);
                }
            });
        }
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
        if self.feeds.get_mut(channel).is_some_and(|feed| !take(&mut feed.has_grown)) {
            self.doubt_all(channel);
        }
    }

    /// No id could show these readers what they have missed.
    pub(super) fn doubt_unplaced(&mut self, channel: &[u8]) {
        self.change_cursors(channel, |cursor| cursor.is_in_doubt |= cursor.after == Id::ZERO);
    }

    pub fn doubt_all(&mut self, channel: &[u8]) {
        self.change_cursors(channel, |cursor| cursor.is_in_doubt = true);
    }

    fn change_cursors(&mut self, channel: &[u8], change: impl Fn(&mut Cursor)) {
        for id in self.feeds.get(channel).into_iter().flat_map(|feed| &feed.readers) {
            change(&mut self.readers.get_mut(id).expect("it is in a feed").cursor);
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
    pub fn note_drained(&mut self, token: ClientToken, len: usize) {
        let Some(listener) = self.listeners.get_mut(&token) else { return };
        if len < Self::WINDOW_LEN
            && !listener.stalled.is_empty()
            && !replace(&mut listener.has_turn, true)
        {
            self.ready.push_back(Turn::Client(token));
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
                    self.ready.push_back(Turn::Reader(*id));
                }
            }
        }
        self.ready.len()
    }

    /// Takes the head of the queue, unless it is a reader that the round cannot afford.
    pub fn next_turn(&mut self, round: &Round) -> Option<Turn> {
        let is_affordable = match *self.ready.front()? {
            Turn::Reader(id) => self.can_serve(id, round),
            Turn::Client(_) => true,
        };
        if is_affordable { self.ready.pop_front() } else { None }
    }

    pub fn can_serve(&self, id: ReaderId, round: &Round) -> bool {
        round.is_unspent()
            || self.get(id).is_none_or(|reader| round.can_share(&reader.channel, reader.cursor))
    }

    /// Begins a reader's turn. If this returns true, it must be stalled or advanced next.
    pub fn begin_reader_turn(&mut self, id: ReaderId) -> bool {
        if !self.wake(id, State::Ready) {
            return false;
        }
        // Or a busy channel could take all the room that its client ever has.
        let is_first = self.listeners[&id.0].stalled.is_empty();
        if !is_first {
            self.stall(id);
        }
        is_first
    }

    /// Begins a client's turn. Returns whether it is still here.
    pub fn begin_client_turn(&mut self, token: ClientToken) -> bool {
        self.listeners.get_mut(&token).map(|listener| listener.has_turn = false).is_some()
    }

    /// Takes the client's longest stalled reader, which must be stalled or advanced next. If the
    /// round cannot afford that one, the client gets another turn.
    pub fn next_stalled(&mut self, token: ClientToken, round: &Round) -> Option<ReaderId> {
        loop {
            let id = (token, *self.listeners.get(&token)?.stalled.front()?);
            if !self.can_serve(id, round) {
                self.note_drained(token, 0);
                return None;
            }
            self.listeners.get_mut(&token)?.stalled.pop_front();
            if self.wake(id, State::Stalled) {
                return Some(id);
            }
        }
    }

    /// Returns false for a stale entry of a queue.
    fn wake(&mut self, id: ReaderId, from: State) -> bool {
        let reader = self.readers.get_mut(&id).filter(|reader| reader.state == from);
        reader.map(|reader| reader.state = State::Waiting).is_some()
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
            self.listeners.entry(id.0).and_modify(|listener| listener.stalled.push_back(id.1));
        }
    }

    /// The reader has been given a batch.
    pub fn advance(&mut self, id: ReaderId, progress: Progress) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        reader.cursor.advance(progress);
        if !progress.is_at_end && reader.state == State::Waiting {
            reader.state = State::Ready;
            self.ready.push_back(Turn::Reader(id));
        }
    }
}
