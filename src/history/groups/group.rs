//! One active group: whose turn it is, and which runs are not settled yet.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use indexmap::IndexMap;

use super::GroupId;
use super::receipts::VANISHING_TIME;
use crate::history::subscriptions::SubscriptionId;
use crate::types::stream::Id;

/// Runs are numbered in the order of their ids. A run keeps its number when it is sent again.
pub type RunNumber = u64;

/// The messages after `after`, up to and including `last`.
#[derive(Clone, Copy)]
pub struct Run {
    pub after: Id,
    pub last: Id,
    pub messages: u64,
}

/// A member that is another node's relay. That node says when its own client has got a run.
#[derive(Default)]
struct Relayed {
    frames_sent: u64,
    /// The unsettled runs, each after the value of `frames_sent` at its end.
    runs: VecDeque<(u64, RunNumber)>,
    is_behind: bool,
    /// For how many seconds the relay has had unsettled runs and has not reported.
    silent_s: u64,
}

/// A relay that has been silent for this long is passed over.
const MAX_SILENCE_S: u64 = 3;

pub struct Group {
    pub id: GroupId,
    pub history: Rc<[u8]>,
    pub name: Box<[u8]>,
    members: IndexMap<SubscriptionId, Option<Relayed>>,
    /// The index of the member whose turn is next.
    next_member: usize,
    /// The last id that has been dealt out.
    pub sent: Id,
    unsettled: BTreeMap<RunNumber, Run>,
    /// The unsettled runs that must be sent again.
    lost: BTreeSet<RunNumber>,
    last_run: RunNumber,
    /// How many messages the unsettled runs have.
    pub pending: u64,
    /// The group is in the queue of those to serve.
    pub is_due: bool,
}

impl Group {
    pub fn new(id: GroupId, history: Rc<[u8]>, name: &[u8], position: Id) -> Self {
        let (members, unsettled, lost) = Default::default();
        let (name, sent) = (name.into(), position);
        Self {
            id,
            history,
            name,
            members,
            next_member: 0,
            sent,
            unsettled,
            lost,
            last_run: 0,
            pending: 0,
            is_due: false,
        }
    }

    /// The position up to which every message is settled.
    pub fn settled(&self) -> Id {
        self.unsettled.first_key_value().map_or(self.sent, |(_, run)| run.after)
    }

    /// Whether the group has no member, and no run that may still be settled.
    pub fn is_idle(&self) -> bool {
        self.members.is_empty() && self.unsettled.len() == self.lost.len()
    }

    pub fn has_members(&self) -> bool {
        !self.members.is_empty()
    }

    pub fn member_ids(&self) -> impl ExactSizeIterator<Item = SubscriptionId> {
        self.members.keys().copied()
    }

    pub fn add_member(&mut self, member: SubscriptionId, is_relay: bool) {
        self.members.entry(member).or_insert_with(|| is_relay.then(Relayed::default));
    }

    /// A relay leaves only when it has settled all that it can, so its other runs are lost.
    pub fn remove_member(&mut self, member: SubscriptionId) {
        let relayed = self.members.swap_remove(&member).flatten();
        relayed.into_iter().flat_map(|relayed| relayed.runs).for_each(|(_, run)| self.lose(run));
    }

    /// The next member in turn for which `has_room` is true.
    pub fn take_turn(
        &mut self,
        has_room: impl Fn(SubscriptionId) -> bool,
    ) -> Option<SubscriptionId> {
        let first = if self.next_member < self.members.len() { self.next_member } else { 0 };
        let (index, member) = (first..self.members.len()).chain(0..first).find_map(|index| {
            let (&member, relayed) = self.members.get_index(index)?;
            let is_behind = relayed.as_ref().is_some_and(|relayed| relayed.is_behind);
            (!is_behind && has_room(member)).then_some((index, member))
        })?;
        self.next_member = index + 1;
        Some(member)
    }

    /// The oldest run that must be sent again.
    pub fn first_lost(&self) -> Option<(RunNumber, Run)> {
        self.lost.first().map(|number| (*number, self.unsettled[number]))
    }

    /// Records a new run, which ends at `last`.
    pub fn add_run(&mut self, last: Id, messages: u64) -> RunNumber {
        let after = std::mem::replace(&mut self.sent, last);
        self.last_run += 1;
        self.unsettled.insert(self.last_run, Run { after, last, messages });
        self.pending += messages;
        self.last_run
    }

    /// Records that a run has been queued for a member, in `frames` frames. Returns whether the member
    /// is a relay, which settles the run itself.
    pub fn note_sent(&mut self, run: RunNumber, member: SubscriptionId, frames: u64) -> bool {
        self.lost.remove(&run);
        let Some(Some(relayed)) = self.members.get_mut(&member) else { return false };
        relayed.frames_sent += frames;
        relayed.runs.push_back((relayed.frames_sent, run));
        true
    }

    pub fn settle(&mut self, run: RunNumber) {
        self.lost.remove(&run);
        self.pending -= self.unsettled.remove(&run).map_or(0, |run| run.messages);
    }

    pub fn lose(&mut self, run: RunNumber) {
        self.lost.extend(self.unsettled.contains_key(&run).then_some(run));
    }

    /// Adds the relays that have now been silent for too long to `vanished`.
    pub fn count_silent_second(&mut self, vanished: &mut Vec<SubscriptionId>) {
        for (&member, relayed) in &mut self.members {
            let Some(relayed) = relayed.as_mut().filter(|relayed| !relayed.runs.is_empty()) else {
                continue;
            };
            relayed.silent_s += 1;
            relayed.is_behind |= relayed.silent_s >= MAX_SILENCE_S;
            vanished.extend((relayed.silent_s >= VANISHING_TIME.as_secs()).then_some(member));
        }
    }

    /// A relay says that its client has got the first `frames` frames, and whether it is behind.
    pub fn settle_relayed(&mut self, member: SubscriptionId, frames: u64, is_behind: bool) {
        let Some(Some(relayed)) = self.members.get_mut(&member) else { return };
        (relayed.is_behind, relayed.silent_s) = (is_behind, 0);
        let count = relayed.runs.partition_point(|&(end, _)| end <= frames);
        let runs: Vec<_> = relayed.runs.drain(..count).collect();
        runs.into_iter().for_each(|(_, run)| self.settle(run));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::ClientToken;

    #[test]
    fn the_saved_position_never_passes_a_message_that_is_not_settled() {
        let mut rng = fastrand::Rng::with_seed(21);
        let at = |sequence| Id { ms: 1, sequence };
        let mut group = Group::new(1, Rc::default(), b"g", at(0));
        // The runs on connections, and the last message of each run that is not settled.
        let (mut in_flight, mut unsettled) = (Vec::new(), BTreeMap::new());
        for _ in 0..20_000 {
            let member = (ClientToken::new(rng.usize(..3)), 0);
            match rng.u8(..8) {
                0 => group.add_member(member, false),
                1 => group.remove_member(member),
                2 | 3
                    if group
                        .take_turn(|other| other != member)
                        .is_some_and(|other| other != member) =>
                {
                    let run = group.first_lost().map(|lost| lost.0).unwrap_or_else(|| {
                        let (after, len) = (group.sent, rng.u64(1..4));
                        let run = group.add_run(at(after.sequence + len), len);
                        unsettled.insert(run, (after, len));
                        run
                    });
                    assert!(!in_flight.contains(&run) && !group.note_sent(run, member, 1));
                    in_flight.push(run);
                }
                4 if !in_flight.is_empty() => {
                    group.lose(in_flight.swap_remove(rng.usize(..in_flight.len())))
                }
                5 if !in_flight.is_empty() => {
                    let run = in_flight.swap_remove(rng.usize(..in_flight.len()));
                    group.settle(run);
                    unsettled.remove(&run);
                }
                _ => {}
            }
            assert_eq!(
                group.settled(),
                unsettled.values().map(|run| run.0).min().unwrap_or(group.sent)
            );
            assert_eq!(group.pending, unsettled.values().map(|run| run.1).sum::<u64>());
            assert_eq!(group.is_idle(), !group.has_members() && in_flight.is_empty());
        }
    }
}
