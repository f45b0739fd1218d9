//! Applies an event that concerns every history, such as `FLUSHALL`, to a limited number of
//! channels in each event loop iteration.
//!
//! A channel can be used before its review. Its id counter is checked against its stream at every
//! use, and a message whose id is not consecutive always comes with a gap notice. The review only
//! sends the notices that no later message would bring, and frees the unused counters.

use std::mem::take;

use super::store::{self, end_of, usable_stream};
use super::{Histories, HistoryIo};
use crate::keyspace::Keyspace;

/// How many id counters and subscriptions one event loop iteration reviews. The subscriptions of
/// one channel are always reviewed together.
pub(super) const MAX_REVIEWS_PER_ITERATION: usize = 1024;
const CHANNELS_PER_SCAN: usize = 64;

/// The table that a pass is scanning, with the scan's cursor.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Scan {
    #[default]
    Finished,
    Counters(u64),
    Subscribed(u64),
}

#[derive(Default)]
pub struct Review {
    /// Review requests are numbered from 1. This is the latest number, and the next three fields
    /// are the latest number for each kind of event.
    latest: u64,
    streams_replaced: u64,
    streams_replaced_on_replica: u64,
    primary_changed: u64,
    /// A request has arrived since the current pass began. The pass is finished before the next
    /// begins, so that frequent requests cannot keep the last channels waiting.
    needs_pass: bool,
    scan: Scan,
    /// The channels that the scan has returned, and that have not been reviewed yet.
    due: Vec<Box<[u8]>>,
    spent_this_iteration: usize,
}

impl Review {
    /// Makes every resuming subscription check its channel again. Returns the request's number.
    pub fn request(&mut self) -> u64 {
        self.needs_pass = true;
        self.latest += 1;
        self.latest
    }

    pub fn note_primary_changed(&mut self) {
        self.primary_changed = self.request();
    }

    /// `is_blind` says that this is a replica which does not know its primary's ids.
    pub fn note_streams_replaced(&mut self, is_blind: bool) {
        self.streams_replaced = self.request();
        if is_blind {
            self.streams_replaced_on_replica = self.latest;
        }
    }

    /// A review that has ended still needs `end_iteration`, to get its budget back.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.needs_pass
            || self.scan != Scan::Finished
            || !self.due.is_empty()
            || self.spent_this_iteration > 0
    }

    pub fn end_iteration(&mut self) {
        self.spent_this_iteration = 0;
    }
}

impl Histories {
    /// Reviews channels until none is left or this event loop iteration's budget is spent.
    pub(super) fn continue_review(&mut self, keyspace: &Keyspace) {
        while self.review.spent_this_iteration < MAX_REVIEWS_PER_ITERATION {
            if let Some(channel) = self.review.due.pop() {
                self.review_counter(&channel, keyspace);
                self.review.spent_this_iteration +=
                    1 + self.review_subscriptions(&channel, keyspace);
            } else if !self.scan_for_review() {
                return;
            }
        }
    }

    /// Takes the scan one step further. Returns false if there is nothing left to scan.
    fn scan_for_review(&mut self) -> bool {
        let Review { scan, due, needs_pass, .. } = &mut self.review;
        *scan = match *scan {
            Scan::Finished if take(needs_pass) => Scan::Counters(0),
            Scan::Finished => return false,
            Scan::Counters(cursor) => match self.ids.scan(cursor, CHANNELS_PER_SCAN, due) {
                0 => Scan::Subscribed(0),
                next => Scan::Counters(next),
            },
            Scan::Subscribed(cursor) => {
                match self.subscriptions.scan(cursor, CHANNELS_PER_SCAN, due) {
                    0 => Scan::Finished,
                    next => Scan::Subscribed(next),
                }
            }
        };
        true
    }

    fn review_counter(&mut self, channel: &[u8], keyspace: &Keyspace) {
        if self.ids.counter(channel).is_some() {
            self.note_end(channel, usable_stream(keyspace, channel));
        }
    }

    /// Applies the requests that the channel's subscriptions have missed. Returns how many
    /// subscriptions that concerned.
    pub(super) fn review_subscriptions(&mut self, channel: &[u8], keyspace: &Keyspace) -> usize {
        let (review, subscriptions) = (&self.review, &mut self.subscriptions);
        let reviewed = subscriptions.replace_reviewed(channel, review.latest);
        let Some(reviewed) = reviewed.filter(|&reviewed| reviewed < review.latest) else {
            return 0;
        };
        let log = usable_stream(keyspace, channel);
        let was_replaced = reviewed < review.streams_replaced;
        if was_replaced {
            subscriptions.note_end(channel, end_of(log));
        }
        // If a channel has no stream after a full sync, the primary may have created and deleted
        // one in the meantime.
        if log.is_none() && reviewed < review.streams_replaced_on_replica {
            subscriptions.flag_gap(channel);
        } else if reviewed < review.primary_changed || (was_replaced && log.is_none()) {
            subscriptions.flag_gap_if_no_id(channel);
        }
        subscriptions.mark_changed(channel, 0);
        subscriptions.count_for(channel)
    }

    /// Exempts the channel from the requests so far, which came before its subscriptions.
    pub(super) fn mark_reviewed(&mut self, channel: &[u8]) {
        self.subscriptions.replace_reviewed(channel, self.review.latest);
    }
}

impl HistoryIo<'_> {
    /// The histories' database has been flushed, swapped or loaded.
    pub(super) fn review_all_streams(&mut self) {
        let (is_blind, now_us) = (self.is_replica && !self.are_ids_current(), self.now_us());
        let (histories, lazy_free) = (&mut *self.histories, &mut self.keyspace.lazy_free);
        lazy_free.free_bookkeeping((histories.budget.recount(), take(&mut histories.producers)));
        // Dropping the counters at once is much cheaper than making each of their histories idle.
        if histories.is_issuing
            && store::is_database_empty(self.keyspace)
            && histories.subscriptions.channel_count() <= MAX_REVIEWS_PER_ITERATION
            && histories.ids.counter_count() > histories.subscriptions.channel_count()
        {
            let (kept, coverage) = (histories.subscriptions.channels(), histories.rules.coverage());
            let unused = histories.ids.restart_except(&kept, coverage, now_us);
            self.free_ids(unused);
        }
        self.histories.groups.recount(self.histories.is_issuing);
        self.histories.review.note_streams_replaced(is_blind);
        self.histories.continue_review(self.keyspace);
    }
}
