//! Brings each keyspace event to the node that has its history, under
//! `notify-keyspace-events-scope cluster`.
//!
//! The node that raised an event keeps it until the history's node answers that it has taken the
//! event. A node that is paused, or no longer has the history, refuses, and the event is offered
//! again. So a migration or a manual failover loses and repeats nothing. An event that gets no answer
//! is not sent again, because it may have been stored. Then, and whenever a node may have died with
//! events, the event histories start new epochs, which gives their subscribers a gap notice. Only the
//! values of expired keys are repeated instead of lost.
//!
//! | Module | Job |
//! |---|---|
//! | `outbox` | The events that have not been taken yet |
//! | `exchange` | Sending them in batches, and answering other nodes' batches |
//! | `expiring` | Keeping an expired key until its value is stored |
//! | `wire` | The format of batches and answers |
//! | `holder` | Storing events, and starting new epochs |
//! | `sources` | Noticing that another node's events may be lost |

mod exchange;
mod expiring;
mod holder;
mod outbox;
mod sources;
pub mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::{Duration, Instant};

use exchange::Flight;
use expiring::Round;
use log::warn;
use outbox::{Outbox, Source};
use sources::{Sources, is_foreign};
use wire::{Event, Note};

use super::names::name_in;
use super::{Histories, HistoryIo, Storage};
use crate::cluster::{BusLinkId, Cluster, NodeId};
use crate::keyspace::Notification;
use crate::logging::Throttle;

/// The least time between two offers of refused events, and between two looks at idle nodes.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// The least time between two reports that this node has dropped events.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How many bytes of other nodes' notes may wait while this node loads or runs a slow script.
const MAX_INBOX_LEN: usize = 256 << 20;

/// The notes to send, each with its link.
type Outgoing = Vec<(BusLinkId, Vec<u8>)>;

#[derive(Default)]
pub struct ClusterEvents {
    is_on: bool,
    outbox: Outbox,
    round: Round,
    /// The batch that each node has yet to answer.
    flights: BTreeMap<NodeId, Flight>,
    last_batch: u64,
    inbox: Vec<(NodeId, BusLinkId, Vec<u8>)>,
    inbox_len: usize,
    sources: Sources,
    last_retry: Option<Instant>,
    /// This shard's event histories need a gap notice.
    has_gap: bool,
    /// Why this node has dropped events since it last told the primaries.
    dropped_because: Option<&'static str>,
    last_report: Option<Instant>,
    /// The primaries that have yet to be told of dropped events.
    untold: BTreeSet<NodeId>,
    foreign_warnings: Throttle,
    loss_warnings: Throttle,
}

/// Whether `interval` has passed since `last`, which then becomes `now`.
fn is_due(last: &mut Option<Instant>, interval: Duration, now: Instant) -> bool {
    let is_due = last.is_none_or(|last| now - last >= interval);
    if is_due {
        *last = Some(now);
    }
    is_due
}

impl ClusterEvents {
    /// Whether `exchange_events` must run in each event loop iteration.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.is_on || !self.inbox.is_empty()
    }

    /// Whether the event loop must not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.outbox.ready.is_empty() || !self.inbox.is_empty()
    }

    /// Whether `finish_expiry_round` would delete keys.
    pub fn has_keys_to_expire(&self) -> bool {
        !self.round.is_empty() && !self.outbox.has_held_values()
    }

    /// Whether events, or the news of their loss, would be lost with this process.
    pub fn holds_events(&self) -> bool {
        !self.outbox.is_empty() || self.dropped_because.is_some() || !self.untold.is_empty()
    }

    pub fn memory_usage(&self) -> usize {
        self.outbox.memory_usage() + self.inbox_len
    }

    /// Events have gone unstored before the scope is turned on, so that counts as a loss.
    pub(super) fn configure(&mut self, is_on: bool, is_replica: bool) {
        if is_on != self.is_on {
            let (has_gap, last_batch) = (is_on && !is_replica, self.last_batch);
            *self = Self { is_on, has_gap, last_batch, ..Self::default() };
        }
    }

    /// Keeps a note for `exchange_events`, since the data may not change while the bus is read.
    pub fn receive(&mut self, sender: NodeId, link: BusLinkId, note: Vec<u8>) {
        if self.inbox_len > MAX_INBOX_LEN {
            self.has_gap = true;
        } else {
            self.inbox_len += note.capacity() + size_of::<(NodeId, BusLinkId, Vec<u8>)>();
            self.inbox.push((sender, link, note));
        }
    }

    fn queue(&mut self, event: Event, source: Source, limit: usize) {
        if !self.outbox.push(event, source, limit) {
            self.dropped_because =
                Some("more were waiting than cluster-publish-queue-limit allows");
        }
    }

    /// Looks for losses among the other nodes' events.
    fn watch_sources(&mut self, cluster: &Cluster, now: Instant) -> bool {
        let mut is_lost = false;
        if let Some(id) = self.sources.find_loss(cluster) {
            is_lost = true;
            if self.loss_warnings.allows(now) {
                warn!(
                    "Keyspace events of node {id} may have been missed. Their histories get a gap notice."
                );
            }
        }
        if let Some((_, node)) = cluster.topology.nodes().find(|(_, node)| is_foreign(node))
            && self.foreign_warnings.allows(now)
        {
            is_lost = true;
            warn!(
                "Subscribers here miss the keyspace events of primary {node}, which is not Herald \
                 with notify-keyspace-events-scope cluster."
            );
        }
        is_lost
    }

    /// Tells every primary, as soon as it can be reached, that this node has dropped events.
    fn report_dropped(&mut self, cluster: &Cluster, now: Instant, outgoing: &mut Outgoing) {
        let topology = &cluster.topology;
        if let Some(reason) = self.dropped_because
            && is_due(&mut self.last_report, REPORT_INTERVAL, now)
        {
            self.dropped_because = None;
            if self.loss_warnings.allows(now) {
                warn!(
                    "Keyspace events may not have been stored, because {reason}. Their histories get a gap notice."
                );
            }
            let primaries = topology.nodes().filter(|(_, node)| node.is_primary());
            self.untold.extend(primaries.map(|(_, node)| node.id));
        }
        self.untold.retain(|id| {
            let Some(key) = topology.find(id.as_ref()) else { return false };
            let (is_myself, link) = (key == topology.myself, cluster.link_for_events(key));
            self.has_gap |= is_myself;
            outgoing.extend(link.map(|link| (link, Note::Loss.encode())));
            !is_myself && link.is_none() && topology[key].shares_events != Some(false)
        });
    }
}

impl Histories {
    /// Queues an event for each history of its channel, within `limit` bytes. Returns false if the
    /// channel has no history by this node's rules.
    pub fn queue_event(&mut self, notification: &Notification, limit: usize) -> bool {
        let Notification { key, channel, payload, is_eviction_on_keys_channel } = *notification;
        if name_in(key).is_some() {
            return true;
        }
        let histories = self.rules.histories_of(channel);
        let is_queued = self.events.round.claim(channel, payload);
        for history in histories.iter().filter(|_| !is_queued) {
            let event =
                Event { is_eviction_on_keys_channel, ..Event::new(history.name, channel, payload) };
            self.events.queue(event, Source::Change, limit);
        }
        !histories.is_empty()
    }
}

impl HistoryIo<'_> {
    /// Stores the events that have arrived or are this node's to store, and returns the notes to send.
    /// Call this outside any command.
    pub fn exchange_events(&mut self, storage: Storage) -> Outgoing {
        let (mut outgoing, now) = (Outgoing::new(), self.clock.now());
        let Some(cluster) = self.cluster else { return outgoing };
        let events = &mut self.histories.events;
        let is_retry_due = is_due(&mut events.last_retry, RETRY_INTERVAL, now);
        if events.is_on && (is_retry_due || !events.inbox.is_empty()) {
            // A replica leaves the notice to its primary, which watches the same nodes.
            events.has_gap |= events.watch_sources(cluster, now) && !self.is_replica;
        }
        self.act_on_gap(cluster, storage, &mut outgoing);
        self.histories.events.inbox_len = 0;
        for (sender, link, note) in take(&mut self.histories.events.inbox) {
            let answer = self.handle_event_note(cluster, sender, &note, storage);
            outgoing.extend(answer.map(|answer| (link, answer)));
        }
        let events = &mut self.histories.events;
        if is_retry_due {
            let timeout = Duration::from_millis(self.config.cluster_node_timeout);
            events.give_up_flights(cluster, timeout, now);
            events.outbox.retry_postponed();
            events.report_dropped(cluster, now, &mut outgoing);
        }
        self.act_on_gap(cluster, storage, &mut outgoing);
        self.send_events(cluster, storage, &mut outgoing);
        outgoing
    }

    /// A paused primary must not change its ids, so it waits. If it has become a replica by then, it
    /// passes the news to its successor.
    fn act_on_gap(&mut self, cluster: &Cluster, storage: Storage, outgoing: &mut Outgoing) {
        if !self.histories.events.has_gap {
            return;
        }
        if self.histories.is_issuing && storage != Storage::Nothing {
            self.histories.events.has_gap = false;
            self.restart_event_histories();
        } else if let Some(primary) = cluster.topology.me().primary()
            && let Some(link) = cluster.link_for_events(primary)
        {
            self.histories.events.has_gap = false;
            outgoing.push((link, Note::Loss.encode()));
        }
    }
}
