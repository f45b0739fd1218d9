//! Groups with no history. `PSUBSCRIBE __group__:<name>:<pattern>` joins a group, and each message that
//! matches the pattern goes to one member. The members are the subscribers of that one topic.
//!
//! A group whose pattern has a history is served by the `history` module instead.

use hashbrown::HashMap;

use super::pattern_index::PatternIndex;
use super::topics::{Topic, TopicId, Topics};
use crate::client::{ClientToken, Clients, Lifecycle};
use crate::text::glob;

pub const GROUP_PREFIX: &[u8] = b"__group__:";

/// The name and the pattern of `__group__:<name>:<pattern>`.
pub fn split_group(pattern: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = pattern.strip_prefix(GROUP_PREFIX)?;
    let colon = memchr::memchr(b':', rest)?;
    Some((&rest[..colon], &rest[colon + 1..]))
}

struct Group {
    /// Where the glob starts in the topic's name.
    glob_start: usize,
    /// The index of the member whose turn is next.
    next: usize,
    /// The event loop iteration in which every member was last found to be behind.
    all_behind_in: u64,
}

#[derive(Default)]
pub struct Groups {
    groups: HashMap<TopicId, Group>,
    index: PatternIndex,
    iteration: u64,
    pub deliveries: u64,
}

impl Group {
    /// The members take turns. A member whose socket is full loses its turn, unless all are behind.
    #[inline]
    fn choose(
        &mut self,
        members: &[ClientToken],
        clients: &Clients,
        iteration: u64,
    ) -> ClientToken {
        let is_open = |&index: &usize| clients[members[index]].lifecycle == Lifecycle::Open;
        let keeps_up =
            |index: &usize| is_open(index) && clients[members[*index]].connection.is_writable();
        let first = if self.next < members.len() { self.next } else { 0 };
        let turns = || (first..members.len()).chain(0..first);
        let prompt = (self.all_behind_in != iteration).then(|| turns().find(keeps_up)).flatten();
        let chosen = prompt.unwrap_or_else(|| {
            self.all_behind_in = iteration;
            turns().find(is_open).unwrap_or(first)
        });
        self.next = chosen + 1;
        members[chosen]
    }
}

impl Groups {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn topics(&self) -> impl Iterator<Item = TopicId> {
        self.groups.keys().copied()
    }

    pub(super) fn start_iteration(&mut self) {
        self.iteration += 1;
    }

    /// Does nothing if the group exists.
    pub(super) fn add(&mut self, id: TopicId, pattern: &[u8]) {
        let (_, glob) = split_group(pattern).expect("the caller has parsed it");
        let group =
            Group { glob_start: pattern.len() - glob.len(), next: 0, all_behind_in: u64::MAX };
        if self.groups.try_insert(id, group).is_ok() {
            self.index.insert(id, glob);
        }
    }

    /// Does nothing if the topic is not a group's.
    pub(super) fn remove(&mut self, id: TopicId) {
        if self.groups.remove(&id).is_some() {
            self.index.remove(id);
        }
    }

    /// Calls `deliver` with one member of each group that matches the channel. Returns how many groups
    /// that were.
    #[inline(never)]
    pub(super) fn choose_members(
        &mut self,
        channel: &[u8],
        patterns: &Topics,
        clients: &mut Clients,
        mut deliver: impl FnMut(&mut Clients, &Topic, ClientToken),
    ) -> usize {
        let mut count = 0;
        self.index.for_each_candidate(channel, |id| {
            let (topic, group) = (&patterns[id], self.groups.get_mut(&id).expect("it is indexed"));
            if glob::matches(&topic.name()[group.glob_start..], channel) {
                let member = group.choose(topic.subscribers(), clients, self.iteration);
                deliver(clients, topic, member);
                count += 1;
            }
        });
        self.deliveries += count as u64;
        count
    }
}
