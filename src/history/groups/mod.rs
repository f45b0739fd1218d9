//! Durable groups: `PSUBSCRIBE __group__:<name>:<pattern>`, where the pattern has a history.
//!
//! The history's primary deals its messages out to the members, in *runs* of consecutive ids. A run is
//! *settled* once it has reached a member's host, and that host still answers a while
//! later. If the connection breaks first, the run goes to another member. The position before the oldest
//! unsettled run is saved in a consumer group of the history's stream, so that a crash or a failover
//! repeats messages and never skips any.
//!
//! | Module | Job |
//! |---|---|
//! | `group` | One group's members and runs. No I/O. |
//! | `deal` | Joining a group, and sending runs to its members |
//! | `receipts` | Deciding when what was sent on a connection is settled or lost |
//! | `stored` | The consumer groups in the streams: saving, listing and removing them |

mod deal;
mod group;
mod receipts;
mod stored;

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use group::Group;
use indexmap::IndexMap;
use receipts::Receipts;
pub use receipts::Ticket;
use stored::Census;
pub use stored::{GroupError, GroupInfo};

use super::frames::Deliveries;
use super::subscriptions::SubscriptionId;
use crate::client::ClientToken;
use crate::logging::Throttle;
use crate::types::map::Map;
use crate::types::stream::Id;

/// Never reused.
pub type GroupId = u64;

/// A group's name and its history's.
#[derive(Clone, Copy)]
pub struct GroupName<'a> {
    pub group: &'a [u8],
    pub history: &'a [u8],
}

/// The active groups of one history.
#[derive(Default)]
struct Readers {
    groups: IndexMap<Box<[u8]>, GroupId>,
    /// How many messages have been stored since the groups were last served.
    new_messages: usize,
}

/// A group is *active* while it has members or unsettled runs. Any other group is only in its stream.
#[derive(Default)]
pub struct Groups {
    active: Map<GroupId, Group>,
    by_history: Map<Rc<[u8]>, Readers>,
    members: Map<SubscriptionId, GroupId>,
    last_id: GroupId,
    /// The groups that may have something to send. Some may have ended since.
    due: VecDeque<GroupId>,
    /// The groups whose position may have to be saved, or that may no longer be active.
    changed: BTreeSet<GroupId>,
    receipts: Receipts,
    census: Census,
    last_tick: Option<Instant>,
    last_relay_check: Option<Instant>,
    pub stats: GroupStats,
    warnings: Throttle,
}

#[derive(Default)]
pub struct GroupStats {
    pub sent: Deliveries,
    /// Messages that were sent again, after a member's connection broke.
    pub redeliveries: u64,
    /// Messages that were trimmed before a consumer group had read them.
    pub missed: u64,
}

impl Groups {
    /// Whether `run_groups` must be called in each event loop iteration.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.len() > 0 || !self.receipts.is_empty() || self.census.has_reports()
    }

    /// Whether `note_closing` must be called before a client is closed.
    #[inline]
    pub fn awaits_receipts(&self) -> bool {
        !self.receipts.is_empty()
    }

    /// Whether the event loop must not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn has_member(&self, member: SubscriptionId) -> bool {
        self.members.get(&member).is_some()
    }

    /// How many of the history's groups have members.
    #[inline]
    pub fn count_for(&self, history: &[u8]) -> usize {
        if self.active.len() == 0 {
            return 0;
        }
        self.of_history(history).filter(|group| group.has_members()).count()
    }

    fn of_history(&self, history: &[u8]) -> impl Iterator<Item = &Group> {
        let ids =
            self.by_history.get(history).into_iter().flat_map(|readers| readers.groups.values());
        ids.filter_map(|id| self.active.get(id))
    }

    fn find(&self, name: GroupName) -> Option<&Group> {
        self.active.get(self.by_history.get(name.history)?.groups.get(name.group)?)
    }

    /// The members of the groups whose histories `is_wanted` accepts.
    pub fn members_of(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<SubscriptionId> {
        let groups = self.active.iter().filter(|(_, group)| is_wanted(&group.history));
        groups.flat_map(|(_, group)| group.member_ids()).collect()
    }

    /// Makes a group active, at the position that its stream has saved.
    fn activate(&mut self, name: GroupName, saved: Id) -> GroupId {
        if self.by_history.get(name.history).is_none() {
            self.by_history.insert_unique(name.history.into(), Readers::default());
        }
        let (history, readers) =
            self.by_history.get_key_value_mut(name.history).expect("it is there now");
        self.last_id += 1;
        readers.groups.insert(name.group.into(), self.last_id);
        self.active.insert_unique(
            self.last_id,
            Group::new(self.last_id, history.clone(), name.group, saved),
        );
        self.last_id
    }

    /// Forgets an active group, and returns its members.
    fn deactivate(&mut self, id: GroupId) -> Vec<SubscriptionId> {
        let Some(group) = self.active.remove(&id) else { return Vec::new() };
        let readers = self.by_history.get_mut(&group.history).expect("it lists the group");
        readers.groups.swap_remove(&group.name);
        if readers.groups.is_empty() {
            self.by_history.remove(&group.history);
        }
        group.member_ids().inspect(|member| _ = self.members.remove(member)).collect()
    }

    fn wake(&mut self, id: GroupId) {
        if self.active.get_mut(&id).is_some_and(|group| !std::mem::replace(&mut group.is_due, true))
        {
            self.due.push_back(id);
        }
    }

    /// Makes the history's groups look at it again. Returns how many messages have been stored since
    /// they were last served, including these `new_messages`.
    #[inline]
    pub(super) fn wake_history(&mut self, history: &[u8], new_messages: usize) -> usize {
        if self.active.len() == 0 {
            return 0;
        }
        let Some(readers) = self.by_history.get_mut(history) else { return 0 };
        for id in readers.groups.values() {
            let group = self.active.get_mut(id).expect("its history lists it");
            if !std::mem::replace(&mut group.is_due, true) {
                self.due.push_back(*id);
            }
        }
        readers.new_messages += new_messages;
        readers.new_messages
    }

    /// After an event that concerns every history.
    pub(super) fn wake_all(&mut self) {
        let ids: Vec<_> = self.active.iter().map(|(id, _)| *id).collect();
        self.changed.extend(&ids);
        ids.into_iter().for_each(|id| self.wake(id));
    }

    /// A subscription has ended. If it was a member's, its runs stay with its connection.
    pub(super) fn leave(&mut self, member: SubscriptionId) {
        if let Some(id) = self.members.remove(&member) {
            self.active.get_mut(&id).expect("a member's group is active").remove_member(member);
            self.changed.insert(id);
            self.wake(id);
        }
    }

    /// The client's output buffer has shrunk.
    #[inline]
    pub(super) fn note_drained(&mut self, token: ClientToken) {
        if self.active.len() > 0 {
            self.receipts.take_waiting_groups(token).into_iter().for_each(|id| self.wake(id));
        }
    }
}
