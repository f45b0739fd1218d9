//! The relayed subscriptions, grouped into one feed for each position in each history.

use std::collections::BTreeSet;
use std::mem::swap;
use std::rc::Rc;

use hashbrown::HashMap;

use super::members::Membership;
use crate::client::ClientToken;
use crate::cluster::NodeId;
use crate::history::subscriptions::SubscriptionId;
use crate::pubsub::TopicId;
use crate::types::map::Map;
use crate::types::stream::Id;

/// Never reused.
pub type FeedId = u64;

/// A history's name, and the id of the last message that has been passed on.
pub type Place = (Rc<[u8]>, Id);

/// The subscription that a feed has at another node.
pub struct Upstream {
    pub node: NodeId,
    pub pattern: Vec<u8>,
}

pub struct Feed {
    pub place: Place,
    pub members: BTreeSet<SubscriptionId>,
    /// `None` while the feed is not open.
    pub upstream: Option<Upstream>,
    /// `Some` if the feed is for a member of a group. Such a feed is never shared, and has no position.
    pub membership: Option<Membership>,
}

enum Member {
    In(FeedId),
    /// The client's output buffer is full.
    Stalled(Place),
}

#[derive(Default)]
pub struct Feeds {
    members: Map<SubscriptionId, Member>,
    feeds: Map<FeedId, Feed>,
    by_place: Map<Place, FeedId>,
    /// Each client's stalled subscriptions, oldest first. Some may have ended since.
    stalled: HashMap<ClientToken, Vec<TopicId>>,
    last_id: FeedId,
    /// The feeds to open. Some may have ended since.
    pub unopened: Vec<FeedId>,
    /// The subscriptions at other nodes that no feed needs any longer.
    pub unneeded: Vec<Upstream>,
    /// The feeds of groups' members that may have something to tell the owner.
    pub unreported: BTreeSet<FeedId>,
}

impl Feeds {
    #[inline]
    pub fn member_count(&self) -> usize {
        self.members.len()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.unopened.is_empty() || !self.unneeded.is_empty() || !self.unreported.is_empty()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.members.len() + self.feeds.len() == 0
    }

    pub fn has(&self, id: SubscriptionId) -> bool {
        self.members.get(&id).is_some()
    }

    pub fn get(&mut self, id: FeedId) -> Option<&mut Feed> {
        self.feeds.get_mut(&id)
    }

    /// The feeds that are open at `node`.
    pub fn open_at(&self, node: NodeId) -> Vec<FeedId> {
        let is_there = |feed: &Feed| feed.upstream.as_ref().is_some_and(|one| one.node == node);
        self.feeds.iter().filter(|(_, feed)| is_there(feed)).map(|(id, _)| *id).collect()
    }

    pub fn members_of(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<SubscriptionId> {
        let is_wanted = |member: &Member| match member {
            Member::In(feed) => self.feeds.get(feed).is_some_and(|feed| is_wanted(&feed.place.0)),
            Member::Stalled(place) => is_wanted(&place.0),
        };
        self.members.iter().filter(|(_, member)| is_wanted(member)).map(|(id, _)| *id).collect()
    }

    /// Does nothing if the subscription exists, so that it keeps its position.
    pub fn join(&mut self, id: SubscriptionId, place: Place) {
        if self.has(id) {
            return;
        }
        let feed = self.by_place.get(&place).copied().unwrap_or_else(|| {
            let feed = self.add_feed(place.clone(), None);
            self.by_place.insert_unique(place, feed);
            feed
        });
        self.add_member(id, feed);
    }

    /// Like [`join`](Self::join), for a member of a group.
    pub fn join_alone(&mut self, id: SubscriptionId, history: Rc<[u8]>, membership: Membership) {
        if !self.has(id) {
            let feed = self.add_feed((history, Id::ZERO), Some(membership));
            self.add_member(id, feed);
        }
    }

    fn add_member(&mut self, id: SubscriptionId, feed: FeedId) {
        self.get(feed).expect("the feed exists").members.insert(id);
        self.members.insert_unique(id, Member::In(feed));
    }

    fn add_feed(&mut self, place: Place, membership: Option<Membership>) -> FeedId {
        self.last_id += 1;
        let feed = Feed { place, members: BTreeSet::new(), upstream: None, membership };
        self.feeds.insert_unique(self.last_id, feed);
        self.unopened.push(self.last_id);
        self.last_id
    }

    /// Ends a feed that has no members.
    pub fn remove(&mut self, id: FeedId) {
        let Some(feed) = self.feeds.remove(&id) else { return };
        self.unneeded.extend(feed.upstream);
        if feed.membership.is_none() {
            self.by_place.remove(&feed.place);
        }
    }

    /// Ends a subscription, and returns where it stood.
    pub fn leave(&mut self, id: SubscriptionId) -> Option<Place> {
        let feed_id = match self.members.remove(&id)? {
            Member::In(feed_id) => feed_id,
            Member::Stalled(place) => return Some(place),
        };
        let feed = self.get(feed_id).expect("a member's feed exists");
        feed.members.remove(&id);
        let place = feed.place.clone();
        if feed.membership.is_some() {
            self.unreported.insert(feed_id);
        } else if feed.members.is_empty() {
            self.remove(feed_id);
        }
        Some(place)
    }

    /// Takes a subscription out of its feed, until `resume_client`.
    pub fn stall(&mut self, id: SubscriptionId) {
        if let Some(place) = self.leave(id) {
            self.members.insert_unique(id, Member::Stalled(place));
            self.stalled.entry(id.0).or_default().push(id.1);
        }
    }

    pub fn resume_client(&mut self, token: ClientToken) {
        for topic in self.stalled.remove(&token).unwrap_or_default() {
            if let Some(Member::Stalled(_)) = self.members.get(&(token, topic))
                && let Some(place) = self.leave((token, topic))
            {
                self.join((token, topic), place);
            }
        }
    }

    /// Moves feeds to the ids that their members have been sent. Feeds that meet become one.
    pub fn advance(&mut self, moves: &[(FeedId, Id)]) {
        // A feed must not meet another at a place that the other is just leaving.
        for (id, _) in moves {
            if let Some(feed) = self.feeds.get(id) {
                self.by_place.remove(&feed.place);
            }
        }
        for &(id, after) in moves {
            let Some(feed) = self.feeds.get_mut(&id) else { continue };
            feed.place.1 = after;
            match self.by_place.get(&feed.place) {
                Some(&other) => self.merge(id, other),
                None => self.by_place.insert_unique(feed.place.clone(), id),
            }
        }
    }

    /// Makes one of two feeds at the same place. The members of the smaller one move.
    fn merge(&mut self, mut ending: FeedId, mut staying: FeedId) {
        let len = |id| self.feeds.get(&id).map_or(0, |feed| feed.members.len());
        if len(ending) > len(staying) {
            swap(&mut ending, &mut staying);
        }
        let ended = self.feeds.remove(&ending).expect("both feeds exist");
        self.unneeded.extend(ended.upstream);
        for id in &ended.members {
            *self.members.get_mut(id).expect("its feed lists it") = Member::In(staying);
        }
        *self.by_place.get_mut(&ended.place).expect("one of them has the place") = staying;
        self.get(staying).expect("both feeds exist").members.extend(ended.members);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn each_subscription_keeps_its_place_and_each_place_has_one_feed() {
        let mut rng = fastrand::Rng::with_seed(20);
        let (mut feeds, mut model) = (Feeds::default(), BTreeMap::new());
        let at = |sequence| Id { ms: 1, sequence };
        for _ in 0..20_000 {
            let id = (ClientToken::new(rng.usize(..4)), rng.u32(..6));
            match rng.u8(..6) {
                0 | 1 => {
                    let place = (Rc::from([rng.u8(..2)]), at(rng.u64(..8)));
                    feeds.join(id, place.clone());
                    model.entry(id).or_insert(place);
                }
                2 => assert_eq!(feeds.leave(id), model.remove(&id)),
                3 if rng.bool() => feeds.stall(id),
                3 => feeds.resume_client(id.0),
                _ => {
                    let mut moves = Vec::new();
                    for (id, feed) in feeds.feeds.iter() {
                        if rng.bool() {
                            let after = at((feed.place.1.sequence + rng.u64(..3)).min(9));
                            feed.members.iter().for_each(|id| model.get_mut(id).unwrap().1 = after);
                            moves.push((*id, after));
                        }
                    }
                    feeds.advance(&moves);
                }
            }
            assert_eq!(
                (feeds.member_count(), feeds.by_place.len()),
                (model.len(), feeds.feeds.len())
            );
            for (id, feed) in feeds.feeds.iter() {
                assert_eq!(feeds.by_place.get(&feed.place), Some(id));
                assert!(feed.members.iter().all(|member| model[member] == feed.place));
            }
        }
    }
}
