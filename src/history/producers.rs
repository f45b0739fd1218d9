//! Finds the message that an `XPUBLISH` with `IDMP` repeats.
//!
//! The producer and its id are fields of the stream entry, so they are saved, replicated and migrated
//! with the message. The index here is only a cache, which is built from the stream when it is needed.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};

use super::HistoryIo;
use super::rules::History;
use super::store::{Message, usable_stream};
use crate::types::map::Map;
use crate::types::stream::{Id, Log};

/// A repeat is recognised while the first message is kept, and is among this many newest messages.
pub const WINDOW: usize = 100_000;
/// A stream of up to this many entries is searched without an index.
const MAX_UNINDEXED: usize = 32;

#[derive(Default)]
struct Index {
    /// The newest message for each hash of a channel, a producer and an id.
    ids: HashMap<u64, Id>,
    order: VecDeque<(Id, u64)>,
    /// The entries up to this id have been indexed.
    end: Id,
}

#[derive(Default)]
pub struct Producers {
    indexes: Map<Box<[u8]>, Index>,
    hasher: DefaultHashBuilder,
}

impl Index {
    /// Forgets the messages that have left the stream or the window.
    fn prune(&mut self, log: &Log) {
        let first_id = log.first_id();
        while let Some(&(id, hash)) = self.order.front()
            && (id < first_id || self.order.len() > WINDOW)
        {
            self.order.pop_front();
            if self.ids.get(&hash) == Some(&id) {
                self.ids.remove(&hash);
            }
        }
    }
}

impl Producers {
    pub fn memory_usage(&self, name: &[u8]) -> usize {
        const BYTES_PER_MESSAGE: usize = 80;
        self.indexes.get(name).map_or(0, |index| BYTES_PER_MESSAGE * index.order.len())
    }

    /// Something other than a published message has changed the history's stream.
    pub fn note_change(&mut self, name: &[u8], log: Option<&Log>) {
        let Some(index) = self.indexes.get_mut(name) else { return };
        match log.filter(|log| log.last_id >= index.end && log.len() > MAX_UNINDEXED) {
            Some(log) => index.prune(log),
            None => _ = self.indexes.remove(&name.into()),
        }
    }

    /// The id of the stored message that has the channel, the producer and the id of `message`.
    fn find(
        &mut self,
        History { name, is_shared, .. }: &History,
        log: &Log,
        message: Message,
    ) -> Option<Id> {
        let identity = |message: Message<'_>| {
            Some(self.hasher.hash_one((message.channel, message.idempotency?)))
        };
        let is_same = |entry| {
            Message::of_entry(entry, name, *is_shared).is_some_and(|stored| {
                (stored.channel, stored.idempotency) == (message.channel, message.idempotency)
            })
        };
        if log.len() <= MAX_UNINDEXED {
            return log.entries().rev().find(|entry| is_same(entry.clone())).map(|entry| entry.id);
        }
        if self.indexes.get(*name).is_none() {
            self.indexes.insert_unique((*name).into(), Index::default());
        }
        let index = self.indexes.get_mut(*name).expect("it is there now");
        let unseen = log.entries().rev().take(WINDOW).take_while(|entry| entry.id > index.end);
        let unseen: Vec<_> = unseen
            .filter_map(|entry| {
                Some((entry.id, identity(Message::of_entry(entry, name, *is_shared)?)?))
            })
            .collect();
        for &(id, hash) in unseen.iter().rev() {
            index.ids.insert(hash, id);
            index.order.push_back((id, hash));
        }
        index.end = log.last_id;
        index.prune(log);
        let id = *index.ids.get(&identity(message)?)?;
        log.get(id).is_some_and(is_same).then_some(id)
    }
}

impl HistoryIo<'_> {
    /// The id of the message in `history` that `message` repeats, if any.
    pub fn find_repeated(&mut self, history: &History, message: Message) -> Option<Id> {
        message.idempotency?;
        self.histories.producers.find(history, usable_stream(self.keyspace, history.name)?, message)
    }
}
