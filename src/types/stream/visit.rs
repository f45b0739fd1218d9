//! One consumer's turn in its group: reading and claiming, with a record of what that changed.

use super::group::Name;
use super::{Consumer, Entry, Group, Id, Log, Pending};

pub struct Visit<'a> {
    log: &'a Log,
    group: &'a mut Group,
    consumer: Name,
    now_ms: i64,
    is_new_consumer: bool,
    initial_last_id: Id,
    claims: Vec<Claim>,
}

/// A pending entry as it was just assigned, or as it was dropped because its entry is gone.
pub struct Claim {
    pub id: Id,
    pub pending: Pending,
    /// The group's, at that moment.
    pub last_id: Id,
}

/// What a visit did to its group.
pub struct Outcome {
    pub is_new_consumer: bool,
    pub claims: Vec<Claim>,
    /// The group's `last_id` and `entries_read`, if it has moved and no claim says so.
    pub position: Option<(Id, Option<i64>)>,
}

pub struct ClaimTerms {
    pub min_idle_ms: i64,
    pub delivered_ms: i64,
    /// Replaces the count of deliveries.
    pub deliveries: Option<i64>,
    /// Whether the claim counts as one more delivery.
    pub is_delivery: bool,
    /// Also takes an entry that is not pending.
    pub force: bool,
}

impl ClaimTerms {
    /// Delivers again, now, what has been pending for long enough.
    pub fn new(min_idle_ms: i64, now_ms: i64) -> Self {
        Self {
            min_idle_ms,
            delivered_ms: now_ms,
            deliveries: None,
            is_delivery: true,
            force: false,
        }
    }
}

/// The result of [`Visit::sweep`].
pub struct Sweep<'a> {
    pub claimed: Vec<Entry<'a>>,
    /// The ids that were pending although their entries are gone.
    pub dropped: Vec<Id>,
    /// Where to go on, or zero at the end.
    pub cursor: Id,
}

impl<'a> Visit<'a> {
    pub(super) fn new(log: &'a Log, group: &'a mut Group, consumer: &[u8], now_ms: i64) -> Self {
        let (consumer, is_new_consumer) = group.add_consumer(consumer, now_ms);
        let (initial_last_id, claims) = (group.last_id, Vec::new());
        let mut visit =
            Self { log, group, consumer, now_ms, is_new_consumer, initial_last_id, claims };
        visit.consumer_mut().seen_ms = now_ms;
        visit
    }

    pub fn finish(self) -> Outcome {
        let has_moved = self.claims.is_empty() && self.group.last_id != self.initial_last_id;
        let position = has_moved.then_some((self.group.last_id, self.group.entries_read));
        Outcome { is_new_consumer: self.is_new_consumer, claims: self.claims, position }
    }

    pub fn has_new_entries(&self) -> bool {
        self.log.top_id() > self.group.last_id
    }

    /// Delivers, as they are taken, the entries that the group has not had yet.
    pub fn read_new(&mut self, needs_acknowledgement: bool) -> impl Iterator<Item = Entry<'a>> {
        self.log.after(self.group.last_id).inspect(move |entry| {
            self.group.step_to(entry.id, self.log);
            if needs_acknowledgement {
                self.take(entry.id, self.now_ms, 1);
            }
        })
    }

    /// Delivers again, as they are taken, the consumer's own pending entries after `cursor`. An
    /// entry that is gone leaves only its id.
    pub fn read_pending(&mut self, mut cursor: Id) -> impl Iterator<Item = Result<Entry<'a>, Id>> {
        std::iter::from_fn(move || {
            let (id, pending) =
                self.group.pending_of(&self.consumer, cursor.next()?..=Id::MAX).next()?;
            let (entry, deliveries) = (self.log.get(id), pending.deliveries.saturating_add(1));
            if entry.is_some() {
                let consumer = self.consumer.clone();
                self.group.assign(id, Pending { consumer, delivered_ms: self.now_ms, deliveries });
            }
            cursor = id;
            Some(entry.ok_or(id))
        })
    }

    /// Moves the group on to `last_id`, unless it is further already.
    pub fn skip_to(&mut self, last_id: Id) {
        self.group.last_id = self.group.last_id.max(last_id);
    }

    /// Takes over one entry if `terms` allow it. One that is gone stops being pending.
    pub fn claim(&mut self, id: Id, terms: &ClaimTerms) -> Option<Entry<'a>> {
        let Some(entry) = self.log.get(id) else {
            let pending = self.group.acknowledge(id)?;
            self.claims.push(Claim { id, pending, last_id: self.group.last_id });
            return None;
        };
        let so_far = match self.group.pending().get(&id) {
            Some(pending) if pending.idle_ms(self.now_ms) >= terms.min_idle_ms => {
                pending.deliveries
            }
            None if terms.force => 1,
            _ => return None,
        };
        let deliveries =
            terms.deliveries.unwrap_or(so_far.saturating_add(terms.is_delivery.into()));
        self.take(id, terms.delivered_ms, deliveries);
        Some(entry)
    }

    /// Claims or drops up to `count` pending entries from `start` on, and looks at no more than ten
    /// times as many.
    pub fn sweep(&mut self, start: Id, count: usize, terms: &ClaimTerms) -> Sweep<'a> {
        let first_from = |group: &Group, id| Some(group.pending_in(id..=Id::MAX).next()?.0);
        let (mut claimed, mut dropped) = (Vec::new(), Vec::new());
        let mut cursor = first_from(self.group, start);
        for _ in 0..count.saturating_mul(10) {
            let Some(id) = cursor.filter(|_| claimed.len() + dropped.len() < count) else { break };
            claimed.extend(self.claim(id, terms));
            if !self.group.pending().contains_key(&id) {
                dropped.push(id);
            }
            cursor = id.next().and_then(|next| first_from(self.group, next));
        }
        Sweep { claimed, dropped, cursor: cursor.unwrap_or(Id::ZERO) }
    }

    fn take(&mut self, id: Id, delivered_ms: i64, deliveries: i64) {
        let pending = Pending { consumer: self.consumer.clone(), delivered_ms, deliveries };
        self.group.assign(id, pending.clone());
        self.claims.push(Claim { id, pending, last_id: self.group.last_id });
        self.consumer_mut().active_ms = Some(self.now_ms);
    }

    fn consumer_mut(&mut self) -> &mut Consumer {
        self.group.consumer_mut(&self.consumer).expect("the visit began by adding it")
    }
}
