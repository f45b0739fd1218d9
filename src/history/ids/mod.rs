//! The last message id that has been issued in each history.
//!
//! An id is `<epoch>-<number>`. A history's stream cannot be trusted to know the last id: it may
//! have lost its newest entries in a crash or a failover, or have been deleted or replaced. So the
//! ids are kept apart, in [`Ids`], which has an answer for every history:
//!
//! - A history that has a stream or a subscriber has an [`IdCounter`].
//! - A history whose stream is gone is *idle*. Only its last id is remembered.
//! - Any other history has had no message since its hash slot got its *base*. Its epoch is derived
//!   from that base, so that a channel has an exact position before its first message.
//!
//! When a loss cannot be ruled out, the primary forgets the ids concerned and picks a new base.
//! Every earlier position is then in an old epoch, and gets a gap notice.
//!
//! | Module | Job |
//! |---|---|
//! | `notes` | The ids as text, for replicas, the RDB file, the AOF and slot migration |
//! | `seal` | The file which says that the saved ids are the last ones that were issued |

pub mod notes;
pub mod seal;

use std::collections::BTreeMap;

use hashbrown::HashMap;
use notes::Unannounced;
use xxhash_rust::xxh3::xxh3_64;

use super::names::slot_of_history;
use super::rules::Coverage;
use crate::text::slot::HashSlot;
use crate::types::stream::{Id, Log};
use crate::types::table::{Table, hash_bytes};

/// The estimated memory of an idle history's id, apart from the name.
const IDLE_OVERHEAD: usize = 64;

/// Whether Herald can issue ids above `id`. It may not, because a user can `XADD` any id.
fn leaves_room(id: Id) -> bool {
    id.ms < u64::MAX / 2
}

pub fn is_usable(log: &Log) -> bool {
    leaves_room(log.last_id)
}

#[derive(Debug, PartialEq)]
pub struct IdCounter {
    pub name: Box<[u8]>,
    /// The last id issued. Its number is 0 before the epoch's first message.
    pub issued: Id,
    /// The stream's last id when this server last wrote or saw it. Zero while there is no stream.
    pub stored: Id,
}

fn rehash(counter: &IdCounter) -> u64 {
    hash_bytes(&counter.name)
}

/// The histories whose keys are in one hash slot. Outside a cluster, slots only divide the idle
/// histories into groups that can be forgotten one at a time.
#[derive(Default)]
struct Slot {
    /// Replaces the base of [`Ids`].
    base: Option<u64>,
    /// The slot is migrating, and the target node issues the ids of histories that have no key here.
    is_leaving: bool,
    idle: HashMap<Box<[u8]>, Id>,
}

#[derive(Default)]
pub struct Ids {
    /// Normally a Unix time in microseconds, so that no other server or run picks the same number.
    /// Zero while the ids are unknown, as on a replica of Redis.
    base: u64,
    highest_base: u64,
    /// The replication ID under which the primary keeps these ids.
    primary: String,
    /// The primary's rules. It issues ids only in the histories that they cover.
    coverage: Coverage,
    counters: Table<IdCounter>,
    slots: BTreeMap<HashSlot, Slot>,
    idle_len: usize,
    last_forgotten_slot: HashSlot,
    unannounced: Unannounced,
}

/// Reading the ids.
impl Ids {
    #[inline]
    pub fn are_known(&self) -> bool {
        self.base != 0
    }

    pub fn primary(&self) -> &str {
        &self.primary
    }

    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    pub fn counter_count(&self) -> usize {
        self.counters.len()
    }

    /// The estimated memory of the idle histories' ids.
    pub fn idle_len(&self) -> usize {
        self.idle_len
    }

    pub fn is_leaving(&self, slot: HashSlot) -> bool {
        self.slots.get(&slot).is_some_and(|slot| slot.is_leaving)
    }

    /// Adds about `count` names to `found`, and returns the next cursor, as `SCAN` does.
    pub fn scan(&self, cursor: u64, count: usize, found: &mut Vec<Box<[u8]>>) -> u64 {
        self.counters.scan(cursor, count, |counter| found.push(counter.name.clone()))
    }

    pub fn counter(&self, name: &[u8]) -> Option<&IdCounter> {
        self.counters.find(hash_bytes(name), |counter| *counter.name == *name)
    }

    /// The last id issued in a history whose stream ends at `end`, or the start of a new epoch if
    /// the stream has entries that were not issued here. `end` is zero if there is no stream.
    pub fn last_issued(&self, name: &[u8], end: Id) -> Id {
        match self.recall(name) {
            Some((issued, stored)) if end <= stored => issued,
            Some((issued, _)) => self.epoch_after(issued.max(end)),
            None => Some(self.first_position(name))
                .filter(|&first| first > end)
                .unwrap_or_else(|| self.epoch_after(end)),
        }
    }

    /// The `issued` and `stored` ids of a history that has a counter or is idle.
    fn recall(&self, name: &[u8]) -> Option<(Id, Id)> {
        let idle = || self.slots.get(&slot_of_history(name))?.idle.get(name);
        let counter = self.counter(name).map(|counter| (counter.issued, counter.stored));
        counter.or_else(|| Some((*idle()?, Id::ZERO)))
    }

    fn base_of(&self, slot: HashSlot) -> u64 {
        self.slots.get(&slot).and_then(|slot| slot.base).unwrap_or(self.base)
    }

    /// The position before the first message of a history that has had none. The name is mixed in,
    /// so that an id from another history gets a gap notice.
    fn first_position(&self, name: &[u8]) -> Id {
        Id { ms: self.base_of(slot_of_history(name)) + xxh3_64(name) % (1 << 16), sequence: 0 }
    }

    /// The base's microseconds are mixed in, so that two servers that continue the same stream pick
    /// different epochs.
    fn epoch_after(&self, id: Id) -> Id {
        Id { ms: id.ms + 1 + self.base % 1_000_000, sequence: 0 }
    }
}

/// What both a primary and a replica do.
impl Ids {
    fn set_counter(&mut self, name: &[u8], issued: Id, stored: Id) {
        if let Some(counter) = self.counter_mut(name) {
            (counter.issued, counter.stored) = (issued, stored);
            return;
        }
        if let Some(slot) = self.slots.get_mut(&slot_of_history(name))
            && slot.idle.remove(name).is_some()
        {
            self.idle_len -= IDLE_OVERHEAD + name.len();
        }
        let counter = IdCounter { name: name.into(), issued, stored };
        self.counters.insert_unique(hash_bytes(name), counter, rehash);
    }

    #[inline]
    fn counter_mut(&mut self, name: &[u8]) -> Option<&mut IdCounter> {
        self.counters.find_mut(hash_bytes(name), |counter| *counter.name == *name)
    }

    fn remove_counter(&mut self, name: &[u8]) -> Option<IdCounter> {
        self.counters.remove(hash_bytes(name), |counter| *counter.name == *name, rehash)
    }

    /// Makes the history idle, unless it has a stream.
    pub fn retire(&mut self, name: &[u8]) {
        if self.counter(name).is_none_or(|counter| counter.stored != Id::ZERO) {
            return;
        }
        let IdCounter { name, issued, .. } = self.remove_counter(name).expect("it was just found");
        let slot = slot_of_history(&name);
        if issued != self.first_position(&name) && !self.is_leaving(slot) {
            self.idle_len += IDLE_OVERHEAD + name.len();
            self.slots.entry(slot).or_default().idle.insert(name, issued);
        }
    }

    fn set_base(&mut self, base: u64) {
        (self.base, self.highest_base) = (base, self.highest_base.max(base));
    }

    /// Gives the slot a base, or none for 0, and forgets its idle histories.
    fn set_slot(&mut self, number: HashSlot, base: u64, is_leaving: bool) {
        self.highest_base = self.highest_base.max(base);
        let slot =
            Slot { base: Some(base).filter(|&base| base > 0), is_leaving, idle: HashMap::new() };
        let idle = self.slots.insert(number, slot).unwrap_or_default().idle;
        self.idle_len -= idle.keys().map(|name| IDLE_OVERHEAD + name.len()).sum::<usize>();
    }

    /// Forgets everything but `base`, and returns the old ids for the caller to free.
    fn replace(&mut self, base: u64) -> Self {
        let highest_base = self.highest_base.max(base);
        std::mem::replace(self, Self { base, highest_base, ..Self::default() })
    }

    /// Makes the ids unknown, and returns the old ids for the caller to free.
    pub fn forget_all(&mut self) -> Self {
        self.replace(0)
    }

    /// On a replica, or while the AOF is replayed: a command of the primary has changed a stream,
    /// which now ends at `end`. A new entry is taken for a published message. If it was not one, a
    /// note follows.
    pub fn follow_stream(&mut self, name: &[u8], end: Id) {
        let is_first_epoch = |ids: &Self| end.ms == ids.first_position(name).ms;
        match self.recall(name) {
            Some((issued, stored)) if end <= stored => self.set_counter(name, issued, end),
            Some((issued, _)) if end > issued || (end.ms != issued.ms && is_first_epoch(self)) => {
                self.set_counter(name, end, end)
            }
            Some((issued, _)) => self.set_counter(name, issued, end),
            None if is_first_epoch(self) => self.set_counter(name, end, end),
            None => {}
        }
    }
}

/// What only a primary does. Each change that a replica cannot derive from the streams is recorded
/// in `unannounced`.
impl Ids {
    fn new_base(&self, now_us: u64) -> u64 {
        now_us.max(self.highest_base + 1)
    }

    /// Starts a new epoch in every history, or with no `coverage` stops issuing ids. Returns the old
    /// ids for the caller to free.
    pub fn restart(&mut self, coverage: Option<Coverage>, now_us: u64) -> Self {
        let old = self.replace(coverage.as_ref().map_or(0, |_| self.new_base(now_us)));
        self.coverage = coverage.unwrap_or_default();
        if self.are_known() || old.are_known() || old.has_unannounced() {
            self.unannounced.add_everything();
        }
        old
    }

    /// Like [`restart`](Self::restart), but keeps the ids of the histories `kept`.
    pub fn restart_except(&mut self, kept: &[Box<[u8]>], coverage: Coverage, now_us: u64) -> Self {
        let old = self.restart(Some(coverage), now_us);
        for name in kept {
            if let Some((issued, stored)) = old.recall(name) {
                self.set_counter(name, issued, stored);
            }
        }
        old
    }

    /// The names of the histories that have a counter or are idle.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        let idle = self.slots.values().flat_map(|slot| slot.idle.keys());
        self.counters.iter().map(|counter| &counter.name).chain(idle).map(|name| &**name)
    }

    /// Takes rules that cover every history which the earlier rules covered.
    pub fn widen(&mut self, coverage: Coverage) {
        self.coverage = coverage;
        self.unannounced.add_heading();
    }

    /// This server has become the one that issues the ids, or is about to hand that over.
    pub fn set_primary(&mut self, replication_id: &str) {
        self.primary = replication_id.into();
    }

    /// Tells the replicas that this server goes on with the ids that they have.
    pub fn confirm(&mut self) {
        if self.are_known() {
            self.unannounced.add_heading();
        }
    }

    /// Gives the history a counter, so that its ids survive `forget_some_idle`. Returns its last id.
    pub fn pin(&mut self, name: &[u8], end: Id) -> Id {
        if let Some(counter) = self.counter(name).filter(|counter| end <= counter.stored) {
            return counter.issued;
        }
        let issued = self.last_issued(name, end);
        self.set_counter(name, issued, end);
        issued
    }

    /// Issues the next id of a history whose stream ends at `end`. The caller must make the id the
    /// stream's last id.
    #[inline]
    pub fn issue_stored(&mut self, name: &[u8], end: Id) -> Id {
        if let Some(counter) = self.counter_mut(name)
            && end <= counter.stored
            && counter.stored.ms == counter.issued.ms
        {
            counter.issued.sequence += 1;
            counter.stored = counter.issued;
            return counter.issued;
        }
        self.issue_first_stored(name, end)
    }

    #[inline(never)]
    fn issue_first_stored(&mut self, name: &[u8], end: Id) -> Id {
        let mut id = self.last_issued(name, end);
        id.sequence += 1;
        self.set_counter(name, id, id);
        if id.ms != self.first_position(name).ms {
            self.unannounced.add_history(name);
        }
        id
    }

    /// Uses up an id for a message that leaves no mark in the stream.
    pub fn issue_unstored(&mut self, name: &[u8], end: Id) {
        let mut id = self.last_issued(name, end);
        id.sequence += 1;
        self.set_counter(name, id, end);
        self.unannounced.add_history(name);
    }

    /// Like [`issue_unstored`](Self::issue_unstored) for a history with no stream, but takes no more
    /// memory. Instead, other histories that have had no message may get a new epoch too.
    pub fn note_loss_cheaply(&mut self, name: &[u8], now_us: u64) {
        let (number, base) = (slot_of_history(name), self.new_base(now_us));
        if self.recall(name).is_some() {
            self.issue_unstored(name, Id::ZERO);
        } else if let Some(slot) = self.slots.get_mut(&number).filter(|slot| slot.base.is_some()) {
            (slot.base, self.highest_base) = (Some(base), base);
            self.unannounced.add_slot(number);
        } else {
            self.set_base(base);
            self.unannounced.add_heading();
        }
    }

    /// Starts a new epoch in one history, whose stream ends at `end`.
    pub fn start_epoch(&mut self, name: &[u8], end: Id) {
        self.set_counter(name, self.epoch_after(self.last_issued(name, end)), end);
        self.unannounced.add_history(name);
    }

    /// Starts a new epoch in every history that has no counter and is not idle.
    pub fn renew_bases(&mut self, now_us: u64) {
        let base = self.new_base(now_us);
        self.set_base(base);
        self.unannounced.add_heading();
        for (&number, slot) in self.slots.iter_mut().filter(|(_, slot)| slot.base.is_some()) {
            slot.base = Some(base);
            self.unannounced.add_slot(number);
        }
    }

    /// A command has changed a stream, which now ends at `end`. If the command added entries, the
    /// history gets a new epoch.
    pub fn note_changed_stream(&mut self, name: &[u8], end: Id) {
        let issued = match self.recall(name) {
            Some((issued, stored)) if end <= stored => return self.set_counter(name, issued, end),
            None if end == Id::ZERO => return,
            Some((issued, _)) => issued,
            None => self.first_position(name),
        };
        self.set_counter(name, self.epoch_after(issued.max(end)), end);
        self.unannounced.add_history(name);
    }

    /// Gives the slot a new base, and forgets its idle histories and the counters of `names`.
    pub fn renew_slot(
        &mut self,
        slot: HashSlot,
        names: &[Box<[u8]>],
        is_leaving: bool,
        now_us: u64,
    ) {
        for name in names {
            // A replica keeps a counter for as long as the stream exists.
            if self.remove_counter(name).is_some_and(|counter| counter.stored != Id::ZERO) {
                self.unannounced.add_everything();
            }
        }
        self.set_slot(slot, self.new_base(now_us), is_leaving);
        self.unannounced.add_slot(slot);
    }

    /// Forgets the idle histories of one slot, taking the slots in turn.
    pub fn forget_some_idle(&mut self, now_us: u64) {
        let next = self.last_forgotten_slot + 1;
        let mut slots = self.slots.range(next..).chain(self.slots.range(..next));
        if let Some((&number, slot)) = slots.find(|(_, slot)| !slot.idle.is_empty()) {
            self.last_forgotten_slot = number;
            self.renew_slot(number, &[], slot.is_leaving, now_us);
        }
    }

    #[inline]
    pub fn has_unannounced(&self) -> bool {
        !self.unannounced.is_empty()
    }

    pub fn discard_unannounced(&mut self) {
        self.unannounced = Unannounced::default();
    }
}
