//! Carries the ids from one server to the next: across a restart or a failover.
//!
//! One server at a time issues a history's ids. Another server goes on with them only if it is sure
//! to have the last one, and that the first server has stopped. Otherwise it starts new epochs.

use std::io;
use std::time::{Duration, Instant};

use log::warn;

use super::ids::notes::{HEADING, Line, write_notes};
use super::ids::seal::Verdict;
use super::ids::{IdCounter, Ids};
use super::{HeldSlots, Histories, HistoryIo, store};
use crate::keyspace::Propagation;
use crate::persistence::Notes;
use crate::persistence::aof::encode_note;
use crate::replication::Position;

/// How long a replica whose link is up waits for its new primary to say that it goes on with the ids.
const CONFIRMATION_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct FirstSync {
    link_up_since: Option<Instant>,
}

/// Whether `text`, the argument of a `PING` from the primary, is a note of ids.
pub fn is_note(text: &[u8]) -> bool {
    text.starts_with(HEADING.as_bytes())
}

impl Notes for Histories {
    fn write(
        &self,
        replication_id: &str,
        send: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.ids.are_known() {
            return Ok(());
        }
        let primary = if self.is_issuing { replication_id } else { self.ids.primary() };
        write_notes(self.ids.all_lines(primary), send)
    }
}

impl Histories {
    /// Whether this is a replica whose histories may be unrelated to its primary's, or far behind.
    #[inline]
    pub fn awaits_sync(&self) -> bool {
        self.first_sync.is_some()
    }

    #[inline]
    pub fn has_unannounced_ids(&self) -> bool {
        self.ids.has_unannounced()
    }

    /// Whether this server issues ids, and has told the replicas and the AOF of all of them.
    pub fn has_announced_ids(&self) -> bool {
        self.is_issuing && self.ids.are_known() && !self.ids.has_unannounced()
    }

    /// Whether this server has rules but no ids, as after loading a snapshot that Redis or Herald
    /// 0.1.0 wrote as a replica.
    pub fn lacks_ids(&self) -> bool {
        !self.rules.is_empty() && !self.ids.are_known()
    }

    /// Makes the next announcement hold every id, for a replica that lacks them.
    pub fn announce_all_ids_again(&mut self) {
        if self.is_issuing && self.ids.are_known() {
            self.ids.announce_all_again();
        }
    }

    /// Propagates the changes to the ids that do not follow from the changes to the streams. Call
    /// this outside any command.
    pub fn announce_ids(&mut self, replication_id: &str, propagation: &mut Propagation) {
        propagation.end_unit();
        if !propagation.aof.is_on() && !propagation.replicas.is_on() {
            return self.ids.discard_unannounced();
        }
        // The AOF gets a single note, so that a crash leaves all of the changes or none.
        let mut whole = Vec::new();
        self.ids.announce(replication_id, |note| {
            propagation.replicas.record(None, [b"PING", note]);
            whole.extend_from_slice(note);
        });
        propagation.aof.annotate(&encode_note(&whole));
        propagation.end_unit();
    }
}

impl HistoryIo<'_> {
    pub(super) fn now_us(&self) -> u64 {
        self.clock.unix_time().as_micros() as u64
    }

    pub(super) fn free_ids(&mut self, ids: Ids) {
        if ids.are_known() {
            self.keyspace.lazy_free.free_bookkeeping(ids);
        }
    }

    /// Whether the ids are those of the current primary. A replica stops believing them when the
    /// replication ID changes, until the new primary says that it goes on with them. Redis never does.
    pub(super) fn are_ids_current(&self) -> bool {
        let (ids, stream) = (&self.histories.ids, self.stream);
        let is_unchanged_since = |previous: &Position| {
            previous.id == ids.primary() && previous.offset == stream.current.offset
        };
        ids.are_known()
            && (self.histories.is_issuing
                || stream.current.id == ids.primary()
                || stream.previous.as_ref().is_some_and(is_unchanged_since))
    }

    /// Whether this server knows the last id that was issued in the history.
    pub(super) fn knows_ids_of(&self, name: &[u8]) -> bool {
        self.are_ids_current()
            && (self.histories.is_issuing || self.histories.ids.coverage().covers(name))
    }

    /// Applies a note from the primary, or from a file at start-up.
    pub fn follow_note(&mut self, note: &[u8]) {
        if self.histories.is_issuing {
            return;
        }
        let lines = Line::parse_note(note).unwrap_or_else(|| {
            warn!("A note of history ids is damaged. Subscribers will be told of a gap.");
            vec![Line::Reset(0)]
        });
        for line in lines {
            if let Some(old) = self.histories.ids.apply(&line) {
                self.free_ids(old);
            }
            match line {
                Line::Id(IdCounter { name, .. }) => {
                    _ = self.histories.subscriptions.mark_changed(&name, 0)
                }
                Line::Slot { slot, .. } => self.wake_slot(slot),
                _ => _ = self.histories.review.request(),
            }
        }
        self.keyspace.prefix_changes.follow(Some(store::KEYS));
    }

    /// Replaces the ids with those of a full sync's snapshot, which may have none.
    pub fn replace_ids(&mut self, notes: &[Vec<u8>]) {
        let old = self.histories.ids.forget_all();
        self.free_ids(old);
        notes.iter().for_each(|note| self.follow_note(note));
    }

    /// Called once the data has loaded at start-up. `verdict` says whether the ids that were loaded
    /// with the data are the last ones that were issued.
    pub fn finish_loading(&mut self, verdict: Verdict) {
        self.keyspace.prefix_changes.take_database_replaced();
        if !self.is_replica {
            self.start_issuing(matches!(verdict, Verdict::Complete));
            if let (Verdict::Listed(counters), true) = (verdict, self.histories.ids.are_known()) {
                let covered =
                    counters.iter().filter(|counter| self.histories.rules.has(&counter.name));
                covered.for_each(|counter| self.histories.ids.adopt(counter));
            }
        }
        // Keys that expired while the server was down have been left out.
        self.histories.review.note_streams_replaced(false);
    }

    /// This replica has become a primary. `has_every_write` says that the old primary has stopped
    /// accepting writes, and that this server has all of them.
    pub fn promote(&mut self, has_every_write: bool) {
        let is_complete = has_every_write && self.are_ids_current();
        self.start_issuing(is_complete);
        self.histories.was_handed_over = is_complete;
    }

    fn start_issuing(&mut self, is_complete: bool) {
        (self.histories.is_issuing, self.histories.first_sync) = (true, None);
        if is_complete {
            self.histories.ids.confirm();
            self.cover_rules();
        } else {
            self.restart_ids();
        }
        self.histories.held_slots = self.cluster.map(HeldSlots::of).unwrap_or_default();
        self.histories.review.note_primary_changed();
        self.histories.groups.recount(self.histories.is_on);
        self.apply_budget();
    }

    /// Starts a new epoch in every history, because a loss cannot be ruled out.
    pub fn restart_ids(&mut self) {
        if self.histories.is_issuing {
            let coverage =
                (!self.histories.rules.is_empty()).then(|| self.histories.rules.coverage());
            let old =
                self.histories.ids.restart(coverage, self.clock.unix_time().as_micros() as u64);
            self.free_ids(old);
            self.histories.was_handed_over = false;
            self.histories.review.request();
            self.histories.groups.wake_all();
        }
    }

    /// The old primary has turned out to have writes that this server lacks.
    pub fn note_lost_writes(&mut self) {
        if self.histories.was_handed_over {
            self.restart_ids();
        }
    }

    /// Makes the ids match the rules, on a primary. Messages go unstored while a history has no
    /// rule, so its earlier positions must get a gap notice if the rule comes back.
    pub(super) fn cover_rules(&mut self) {
        let (ids, rules, now_us) = (&self.histories.ids, &self.histories.rules, self.now_us());
        let (old, new) = (ids.coverage(), rules.coverage());
        if !ids.are_known() || rules.is_empty() {
            self.restart_ids();
        } else if !new.includes(old) {
            let was_shared: Vec<_> = old.shared_in_one(&new).collect();
            let is_kept =
                |name: &&[u8]| rules.has(name) && was_shared.iter().all(|shared| shared != name);
            let kept: Vec<_> = ids.names().filter(is_kept).map(Box::from).collect();
            let old = self.histories.ids.restart_except(&kept, new, now_us);
            self.free_ids(old);
            kept.iter().for_each(|name| self.histories.retire_if_unused(name));
        } else if new != *old {
            self.histories.ids.widen(new);
        }
    }

    /// Called while the link to the primary is up and `awaits_sync` is true.
    pub fn note_link_up(&mut self) {
        let (is_settled, now) =
            (self.are_ids_current() || !self.histories.ids.are_known(), self.clock.now());
        let is_over = |sync: &mut FirstSync| {
            is_settled || now - *sync.link_up_since.get_or_insert(now) >= CONFIRMATION_TIME
        };
        if self.histories.first_sync.take_if(is_over).is_some() {
            self.histories.review.request();
        }
    }

    /// This server is about to become a replica, or to follow another primary.
    pub fn stop_issuing(&mut self) {
        let histories = &mut *self.histories;
        if std::mem::take(&mut histories.is_issuing) {
            histories.ids.set_primary(&self.stream.current.id);
            histories.was_handed_over = false;
            histories.subscriptions.channels().iter().for_each(|name| histories.ids.retire(name));
        }
        histories.review.note_primary_changed();
        histories.first_sync = Some(FirstSync::default());
        histories.groups.recount(false);
        self.end_transient_groups(|_| true, "its group is served by the primary");
        self.apply_budget();
    }
}
