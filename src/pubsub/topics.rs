//! The subscriptions of one namespace (channels, patterns or shard channels), indexed both by topic
//! and by client. A *topic* is a channel or a pattern with at least one subscriber.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::BuildHasher;
use std::ops::Index;

use smallvec::SmallVec;

use crate::client::ClientToken;
use crate::types::paged_slab::PagedSlab;
use crate::types::table::{Table, hash_bytes};

pub type TopicId = u32;

pub struct Topic {
    name: Box<[u8]>,
    subscribers: SmallVec<[ClientToken; 4]>,
    audience: u64,
}

impl Topic {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn subscribers(&self) -> &[ClientToken] {
        &self.subscribers
    }

    /// A hash of the set of subscribers. Topics with the same subscribers have the same value.
    pub fn audience(&self) -> u64 {
        self.audience
    }

    fn toggle_in_audience(&mut self, token: ClientToken) {
        self.audience ^= audience_of(token);
    }
}

/// The [`Topic::audience`] of a single client.
pub(super) fn audience_of(token: ClientToken) -> u64 {
    foldhash::quality::FixedState::default().hash_one(token)
}

#[derive(Default)]
pub struct Topics {
    topics: PagedSlab<Topic>,
    by_name: Table<TopicId>,
    /// Caches the result of the last lookup by name, because a publisher tends to publish to the
    /// same channel repeatedly.
    last_found: Cell<Option<TopicId>>,
    /// Indexed by client token: maps each topic that the client subscribes to, to the client's
    /// index in that topic's `subscribers`. The index lets a client unsubscribe without searching
    /// that list. A B-tree is used because it grows without a pause to rehash.
    by_client: Vec<BTreeMap<TopicId, u32>>,
}

impl Topics {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Topic> {
        self.by_name.iter().map(|&id| &self[id])
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(Topic::name)
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&Topic> {
        self.find(name).map(|id| &self[id])
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<TopicId> {
        if self.by_name.is_empty() {
            return None;
        }
        let is_named = |&id: &TopicId| self[id].name() == name;
        let last_found = self.last_found.get().filter(is_named);
        let found = last_found.or_else(|| self.by_name.find(hash_bytes(name), is_named).copied());
        self.last_found.set(found);
        found
    }

    #[inline]
    pub fn count_for(&self, token: ClientToken) -> usize {
        self.by_client.get(token.index()).map_or(0, BTreeMap::len)
    }

    pub(super) fn is_subscribed(&self, token: ClientToken, id: TopicId) -> bool {
        self.by_client.get(token.index()).is_some_and(|places| places.contains_key(&id))
    }

    /// Whether the client subscribes to the channel or pattern called `name`.
    pub(super) fn has(&self, token: ClientToken, name: &[u8]) -> bool {
        self.find(name).is_some_and(|id| self.is_subscribed(token, id))
    }

    /// The names of the channels or patterns that the client subscribes to.
    pub fn names_for(&self, token: ClientToken) -> impl Iterator<Item = &[u8]> {
        self.subscriptions_of(token).map(|id| self[id].name())
    }

    /// Estimates the memory of the client's map in `by_client`, assuming half-full B-tree nodes.
    pub(super) fn memory_for(&self, token: ClientToken) -> usize {
        self.count_for(token) * 5 * size_of::<(TopicId, u32)>() / 2
    }

    /// The ids of the client's topics in ascending order, which is the topics' order in memory and
    /// is usually the order in which the client subscribed.
    pub(super) fn subscriptions_of(&self, token: ClientToken) -> impl Iterator<Item = TopicId> {
        self.by_client.get(token.index()).into_iter().flat_map(BTreeMap::keys).copied()
    }

    /// Subscribes the client to `name`. Returns the topic's id only if this call created the topic.
    pub(super) fn subscribe(&mut self, token: ClientToken, name: &[u8]) -> Option<TopicId> {
        let existing = self.find(name);
        let id = existing.unwrap_or_else(|| self.create(name));
        if self.by_client.len() <= token.index() {
            self.by_client.resize_with(token.index() + 1, BTreeMap::new);
        }
        let topic = &mut self.topics[id as usize];
        if let Entry::Vacant(place) = self.by_client[token.index()].entry(id) {
            place.insert(topic.subscribers.len() as u32);
            topic.subscribers.push(token);
            topic.toggle_in_audience(token);
        }
        existing.is_none().then_some(id)
    }

    fn create(&mut self, name: &[u8]) -> TopicId {
        let topic = Topic { name: name.into(), subscribers: SmallVec::new(), audience: 0 };
        let id =
            self.topics.insert(topic).try_into().expect("fewer than 2^32 topics fit in memory");
        let rehash = |&id: &TopicId| hash_bytes(&self.topics[id as usize].name);
        *self.by_name.insert_unique(hash_bytes(name), id, rehash)
    }

    /// Unsubscribes the client. Returns true if the client was the last subscriber, in which case
    /// the topic is removed.
    pub(super) fn unsubscribe(&mut self, token: ClientToken, id: TopicId) -> bool {
        let Some(places) = self.by_client.get_mut(token.index()) else { return false };
        let Some(place) = places.remove(&id) else { return false };
        if places.is_empty() {
            *places = BTreeMap::new();
        }
        let topic = &mut self.topics[id as usize];
        topic.toggle_in_audience(token);
        topic.subscribers.swap_remove(place as usize);
        if let Some(moved) = topic.subscribers.get(place as usize) {
            self.by_client[moved.index()].insert(id, place);
        }
        let was_last = topic.subscribers.is_empty();
        if was_last {
            self.destroy(id);
        }
        was_last
    }

    fn destroy(&mut self, id: TopicId) {
        let rehash = |&id: &TopicId| hash_bytes(&self.topics[id as usize].name);
        self.by_name.remove(rehash(&id), |&other| other == id, rehash);
        self.topics.remove(id as usize);
        self.last_found.set(None);
    }
}

impl Index<TopicId> for Topics {
    type Output = Topic;

    #[inline]
    fn index(&self, id: TopicId) -> &Topic {
        &self.topics[id as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn both_directions_follow_a_set_of_pairs() {
        let mut rng = fastrand::Rng::with_seed(8);
        let (mut topics, mut model) = (Topics::default(), BTreeSet::new());
        for _ in 0..20_000 {
            let (client, name) = (rng.usize(..6), [rng.u8(..8)]);
            let token = ClientToken::new(client);
            let was_empty = !model.iter().any(|pair: &(_, _)| pair.1 == name);
            if rng.u32(..3) == 0 {
                model.insert((client, name));
                assert_eq!(topics.subscribe(token, &name).is_some(), was_empty);
            } else if let Some(id) = topics.find(&name) {
                model.remove(&(client, name));
                assert_eq!(topics.unsubscribe(token, id), !model.iter().any(|pair| pair.1 == name));
            }

            let tokens = topics.get(&name).map_or(&[][..], Topic::subscribers);
            let mut subscribers: Vec<_> = tokens.iter().map(|token| token.index()).collect();
            subscribers.sort_unstable();
            let expected = model.iter().filter(|pair| pair.1 == name).map(|pair| pair.0);
            assert_eq!(subscribers, expected.collect::<Vec<_>>());
            assert_eq!(
                topics.count_for(token),
                model.iter().filter(|pair| pair.0 == client).count()
            );
        }
    }

    #[test]
    fn the_audience_depends_on_the_subscribers_alone() {
        let mut topics = Topics::default();
        for (client, name) in [(1, b"a"), (2, b"a"), (3, b"b"), (2, b"b"), (1, b"b")] {
            topics.subscribe(ClientToken::new(client), name);
        }
        let audience = |topics: &Topics, name| topics.get(name).unwrap().audience();
        assert_ne!(audience(&topics, b"a"), audience(&topics, b"b"));
        topics.unsubscribe(ClientToken::new(3), topics.find(b"b").unwrap());
        assert_eq!(audience(&topics, b"a"), audience(&topics, b"b"));
    }
}
