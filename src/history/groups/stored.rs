//! The consumer groups of the histories' streams. A durable group keeps its position in one, and
//! `XREADGROUP` workers may have others.
//!
//! A stream that has any consumer group does not expire, because the group would go with it.

use std::collections::BTreeSet;
use std::mem::take;

use log::warn;

use super::GroupName;
use crate::history::ids::IdCounter;
use crate::history::names::{GAP_PREFIX, key_of};
use crate::history::store::{self, Trimmed, groups_of, own_write};
use crate::history::{HistoryIo, Source, loggable};
use crate::keyspace::{Event, Keyspace, PropagateTo};
use crate::text::number::Decimal;
use crate::types::map::Map;
use crate::types::stream::{Group, Id, Stream};

/// Which histories have consumer groups, on a primary.
#[derive(Default)]
pub(super) struct Census {
    counts: Map<Box<[u8]>, usize>,
    total: usize,
    /// The cursor of the scan for the streams that were there before, until the scan ends.
    scan: Option<u64>,
    /// The histories and groups that trimming has overtaken since the last report.
    overtaken: BTreeSet<[Box<[u8]>; 2]>,
}

impl Census {
    #[inline]
    pub fn has_reports(&self) -> bool {
        !self.overtaken.is_empty()
    }

    /// Returns the previous count.
    fn set(&mut self, history: &[u8], count: usize) -> usize {
        let previous = self.counts.get(history).copied().unwrap_or(0);
        if count != previous {
            self.counts.remove(&history.into());
            if count > 0 {
                self.counts.insert_unique(history.into(), count);
            }
            self.total = self.total - previous + count;
        }
        previous
    }
}

pub enum GroupError {
    TooMany,
    HasMembers,
}

/// One line of `PUBSUB GROUPS`.
pub struct GroupInfo<'a> {
    pub name: GroupName<'a>,
    pub members: usize,
    /// How many messages have not been dealt out yet.
    pub lag: u64,
    /// How many have been dealt out, and are not settled or acknowledged.
    pub pending: u64,
}

impl super::Groups {
    /// Whether `count_groups` has anything to do.
    #[inline]
    pub fn is_counting(&self) -> bool {
        self.census.scan.is_some()
    }

    /// Forgets which histories have groups. If `is_wanted`, they are counted again.
    pub(in crate::history) fn recount(&mut self, is_wanted: bool) {
        self.census = Census { scan: is_wanted.then_some(0), ..Census::default() };
        self.wake_all();
    }

    /// The consumer groups of all histories.
    pub fn list<'a>(&'a self, keyspace: &'a Keyspace) -> impl Iterator<Item = GroupInfo<'a>> {
        self.census.counts.iter().flat_map(move |(history, _)| {
            let source = Source {
                log: store::usable_stream(keyspace, history),
                issued: None,
                is_replica: false,
            };
            groups_of(keyspace, history).map(move |(group, stored)| {
                let name = GroupName { group, history };
                let (members, sent, pending) = match self.find(name) {
                    Some(active) => (active.member_ids().len(), active.sent, active.pending),
                    None => (0, stored.last_id, stored.pending().len() as u64),
                };
                GroupInfo { name, members, lag: source.count_after(sent), pending }
            })
        })
    }
}

impl HistoryIo<'_> {
    pub(super) fn saved_position(&self, name: GroupName) -> Option<Id> {
        let stream = store::stream_with_groups(self.keyspace, name.history)?;
        stream.groups.get(name.group).map(|group| group.last_id)
    }

    pub fn has_group(&self, name: GroupName) -> bool {
        self.saved_position(name).is_some() || self.histories.groups.find(name).is_some()
    }

    /// Fails if `count` more groups would exceed `pubsub-max-groups`.
    pub fn check_room_for_groups(&self, count: usize) -> Result<(), GroupError> {
        let total = self.histories.groups.census.total + count;
        if count > 0 && total > self.config.pubsub_max_groups {
            Err(GroupError::TooMany)
        } else {
            Ok(())
        }
    }

    /// Creates the group, unless it exists. It gets the messages that are published from now on.
    pub fn create_group(&mut self, name: GroupName) {
        if !self.has_group(name) {
            self.save_position(name, self.source(name.history).end());
        }
    }

    /// Returns whether the group existed.
    pub fn delete_group(&mut self, name: GroupName) -> Result<bool, GroupError> {
        if let Some(group) = self.histories.groups.find(name) {
            if group.has_members() {
                return Err(GroupError::HasMembers);
            }
            self.histories.groups.deactivate(group.id);
        }
        let key = key_of(name.history);
        let existed = own_write(self.keyspace, |keyspace| {
            let stream = keyspace.write::<Stream>(&key).ok().flatten();
            let existed = stream.is_some_and(|stream| stream.groups.remove(name.group).is_some());
            if existed {
                keyspace.propagate(
                    PropagateTo::all(),
                    [b"XGROUP", b"DESTROY".as_slice(), &key, name.group],
                );
                keyspace.count_changes(1);
                keyspace.retry_blocked_on(&key);
            }
            existed
        });
        self.note_change(name.history);
        Ok(existed)
    }

    /// Saves the positions that have moved, and forgets the groups that are no longer active.
    pub(super) fn save_positions(&mut self) {
        for id in take(&mut self.histories.groups.changed) {
            let Some(group) = self.histories.groups.active.get(&id) else { continue };
            let (history, name, settled, is_idle) =
                (group.history.clone(), group.name.clone(), group.settled(), group.is_idle());
            let name = GroupName { group: &name, history: &history };
            if !self.histories.is_issuing || !self.is_stored_here(&history) {
                self.histories.groups.wake(id);
                continue;
            }
            // A group that has been deleted comes back only for its members.
            if self.saved_position(name).map_or(!is_idle, |saved| saved != settled) {
                self.save_position(name, settled);
            }
            if is_idle {
                self.histories.groups.deactivate(id);
            }
        }
    }

    /// Sets a consumer group's position, and creates the group and the stream if they are missing.
    fn save_position(&mut self, GroupName { group, history }: GroupName, position: Id) {
        let key = key_of(history);
        if own_write(self.keyspace, |keyspace| matches!(keyspace.write::<Stream>(&key), Ok(None))) {
            // The stream may have just expired.
            self.note_change(history);
        }
        let source = self.source(history);
        let (issued, lag) = (source.end(), source.count_after(position));
        let outcome = own_write(self.keyspace, |keyspace| {
            let stream = keyspace.write_or_create::<Stream>(&key).ok()?;
            let read = stream.log.entries_added.saturating_sub_unsigned(lag).max(0);
            let (is_new, has_no_id) =
                (!stream.groups.contains_key(group), stream.log.last_id == Id::ZERO);
            let stored = stream.groups.entry(group.into()).or_insert_with(Group::default);
            (stored.last_id, stored.entries_read) = (position, Some(read));
            if has_no_id {
                stream.log.last_id = issued;
            }
            let (position, read) = (position.text(), Decimal::new(read));
            let verb: &[u8] = if is_new { b"CREATE" } else { b"SETID" };
            let command = [b"XGROUP", verb, &key, group, &position, b"ENTRIESREAD", &read];
            keyspace.propagate(
                PropagateTo::all(),
                command.into_iter().chain(is_new.then_some(&b"MKSTREAM"[..])),
            );
            keyspace.count_changes(1);
            if has_no_id {
                keyspace.propagate(PropagateTo::all(), [b"XSETID", &key[..], &issued.text()]);
                keyspace.key_changed(&key, Event::NONE, 0);
            }
            Some((is_new, has_no_id))
        });
        let Some((is_new, has_no_id)) = outcome else { return };
        if has_no_id {
            self.histories.ids.adopt(&IdCounter { name: history.into(), issued, stored: issued });
        }
        if is_new {
            self.count_groups_of(history);
            self.histories.measure(history, self.keyspace);
        }
    }

    /// Updates the census after a history's key has changed, and makes its expiry fit its groups.
    pub(in crate::history) fn count_groups_of(&mut self, history: &[u8]) {
        if !self.histories.is_issuing {
            return;
        }
        let count = store::stream_with_groups(self.keyspace, history)
            .map_or(0, |stream| stream.groups.len());
        let groups = &mut self.histories.groups;
        let previous = groups.census.set(history, count);
        if count < previous {
            groups.changed.extend(
                groups.by_history.get(history).into_iter().flat_map(|one| one.groups.values()),
            );
        }
        if let Some(retention) =
            self.histories.rules.retention_of(history).filter(|_| count + previous > 0)
        {
            store::set_idle_time(
                self.keyspace,
                &key_of(history),
                if count > 0 { 0 } else { retention.max_idle_s },
            );
        }
    }

    /// Takes the scan for histories with groups one step further.
    pub(in crate::history) fn count_groups(&mut self) {
        let Some(cursor) = self.histories.groups.census.scan else { return };
        let (names, next) = store::scan_names(self.keyspace, cursor);
        names.iter().for_each(|name| self.count_groups_of(name));
        self.histories.groups.census.scan = next;
    }

    /// Counts the messages that a trim has taken from the history's consumer groups.
    #[inline(never)]
    pub(in crate::history) fn note_trimmed(
        &mut self,
        history: &[u8],
        Trimmed { count, last }: Trimmed,
    ) {
        let groups = &mut self.histories.groups;
        for (group, stored) in groups_of(self.keyspace, history) {
            let read = groups
                .find(GroupName { group, history })
                .map_or(stored.last_id, |active| active.sent);
            if read < last {
                let unread =
                    if read.ms == last.ms { last.sequence - read.sequence } else { u64::MAX };
                groups.stats.missed += unread.min(count as u64);
                groups.census.overtaken.insert([history.into(), group.into()]);
            }
        }
    }

    /// `XREADGROUP` has no way to report a gap, so its workers are told on the channel `__gap__:<history>`.
    pub(super) fn report_overtaken_groups(&mut self) {
        for [history, group] in take(&mut self.histories.groups.census.overtaken) {
            if self.histories.groups.warnings.allows(self.clock.now()) {
                warn!(
                    "Group {} of {} has missed messages, which were trimmed before it read them. Messages missed by all groups so far: {}.",
                    loggable(&group),
                    loggable(&history),
                    self.histories.groups.stats.missed
                );
            }
            // A durable group's members get their notice among their messages.
            if self.histories.groups.find(GroupName { group: &group, history: &history }).is_none()
            {
                self.pubsub.publish(self.clients, &[GAP_PREFIX, &history].concat(), &group);
            }
        }
    }
}
