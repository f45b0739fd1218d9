//! Propagation of changes to consumer groups. The results of `XREADGROUP`, `XCLAIM` and `XAUTOCLAIM`
//! depend on the clock, so they are propagated as `XCLAIM` and `XGROUP` commands that spell out the
//! resulting state. `XACKDEL` and `DELREF` are propagated as `XACK`, which older replicas understand.

use crate::commands::prelude::*;
use crate::types::stream::{Acknowledged, Claim, Id, Outcome};

pub const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer");

/// Identifies the consumer that a command acts for: the stream's key, the group and the consumer.
#[derive(Clone, Copy)]
pub struct GroupConsumer<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl GroupConsumer<'_> {
    /// Propagates the changes in `outcome` in place of the original command. If the consumer is
    /// new, also raises its keyspace notification and counts the change.
    pub fn report(self, cx: &mut Context, outcome: &Outcome) {
        let Self { key, group, consumer } = self;
        cx.propagate_nothing();
        if outcome.is_new_consumer {
            cx.keyspace.notify(key, CONSUMER_CREATED);
            cx.keyspace.count_changes(1);
            // A propagated `XCLAIM` for this consumer creates the consumer too, so `CREATECONSUMER`
            // is needed only if there is no such claim.
            if outcome.claims.iter().all(|claim| claim.pending.consumer() != Some(consumer)) {
                cx.propagate([b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
            }
        }
        if outcome.affects_claiming_readers {
            cx.keyspace.retry_blocked_on(key);
        }
        if cx.keyspace.is_propagating() {
            outcome.claims.iter().for_each(|claim| self.propagate_claim(cx, claim));
        }
        if let Some((last_id, entries_read)) = outcome.position {
            let (id, read) = (last_id.text(), Decimal::new(entries_read.unwrap_or(-1)));
            cx.propagate([b"XGROUP", &b"SETID"[..], key, group, &id, b"ENTRIESREAD", &read]);
        }
    }

    fn propagate_claim(self, cx: &mut Context, Claim { id, pending, last_id }: &Claim) {
        let (id, last_id) = (id.text(), last_id.text());
        // A claim without a consumer has dropped a released entry that is no longer in the stream.
        let Some(consumer) = pending.consumer() else {
            return cx.propagate([b"XACK", self.key, self.group, &id]);
        };
        let [time, deliveries] = [pending.delivered_ms, pending.deliveries].map(Decimal::new);
        let claim: [&[u8]; 6] = [b"XCLAIM", self.key, self.group, consumer, b"0", &id];
        let options: [&[u8]; 8] =
            [b"TIME", &time, b"RETRYCOUNT", &deliveries, b"FORCE", b"JUSTID", b"LASTID", &last_id];
        cx.propagate(claim.into_iter().chain(options));
    }
}

/// Propagates an `XACK` for each group that has lost pending entries.
pub fn propagate_acknowledged(cx: &mut Context, key: &[u8], acknowledged: &Acknowledged) {
    for (group, ids) in &acknowledged.0 {
        propagate_with_ids(cx, &[b"XACK", key, group], ids);
    }
}

/// Propagates the command that consists of `start` followed by `ids`.
pub fn propagate_with_ids(cx: &mut Context, start: &[&[u8]], ids: &[Id]) {
    cx.propagate_nothing();
    if cx.keyspace.is_propagating() {
        let ids: Vec<_> = ids.iter().map(|id| id.text()).collect();
        cx.propagate(start.iter().copied().chain(ids.iter().map(AsRef::as_ref)));
    }
}
