//! Decides when the messages that were sent to a group's member count as delivered.
//!
//! A subscriber acknowledges nothing, so the evidence is TCP's. Messages are settled when the member's
//! host has acknowledged their bytes, and has been heard from again at least `SETTLING_TIME` later.
//! TCP probes an idle member every second for that.

use std::collections::{BTreeSet, VecDeque};
use std::mem::take;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::GroupId;
use super::group::RunNumber;
use crate::client::{Client, ClientToken, Lifecycle};
use crate::history::HistoryIo;
use crate::history::relay::Passed;
use crate::history::subscriptions::SubscriptionId;
use crate::pubsub::TopicId;

const SETTLING_TIME: Duration = Duration::from_secs(2);
/// A member is disconnected if its host has left retransmissions or probes unanswered for this long.
pub(super) const VANISHING_TIME: Duration = Duration::from_secs(15);

/// What to settle, or to send again.
#[derive(Clone, Copy)]
pub enum Ticket {
    Run(GroupId, RunNumber),
    /// Frames that this node has passed on from the node that serves the group.
    Passed(Passed),
    /// The client is another node's relay, which settles its runs itself.
    Nothing,
}

struct Receipt {
    ticket: Ticket,
    topic: TopicId,
    /// How many bytes have been sent on the connection once the last frame has left.
    end: u64,
    /// When the host was first seen to have acknowledged `end`.
    arrived: Option<Instant>,
}

#[derive(Default)]
struct Outstanding {
    receipts: VecDeque<Receipt>,
    /// The groups that wait for room in the client's output buffer.
    waiting_groups: BTreeSet<GroupId>,
}

#[derive(Default)]
pub struct Receipts(HashMap<ClientToken, Outstanding>);

impl Receipts {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn wait_for_room(&mut self, token: ClientToken, group: GroupId) {
        self.0.entry(token).or_default().waiting_groups.insert(group);
    }

    pub fn take_waiting_groups(&mut self, token: ClientToken) -> BTreeSet<GroupId> {
        self.0.get_mut(&token).map(|client| take(&mut client.waiting_groups)).unwrap_or_default()
    }
}

impl Outstanding {
    /// Notes the receipts that have arrived, and moves the tickets of the settled ones to `settled`.
    /// `silence` is how long ago the host was last heard from.
    fn advance(
        &mut self,
        acknowledged: u64,
        now: Instant,
        silence: Duration,
        settled: &mut Vec<Ticket>,
    ) {
        let first_new = self.receipts.partition_point(|receipt| receipt.arrived.is_some());
        let new =
            self.receipts.range_mut(first_new..).take_while(|receipt| receipt.end <= acknowledged);
        new.for_each(|receipt| receipt.arrived = Some(now));
        let is_settled = |receipt: &Receipt| {
            receipt.arrived.is_some_and(|time| now - time >= SETTLING_TIME + silence)
        };
        let count = self.receipts.partition_point(is_settled);
        settled.extend(self.receipts.drain(..count).map(|receipt| receipt.ticket));
    }
}

/// How many bytes the client's host has acknowledged, or `None` if the connection has been reset.
fn acknowledged_len(client: &Client) -> Option<u64> {
    Some(client.sent_len.saturating_sub(client.connection.unacknowledged_len()? as u64))
}

impl HistoryIo<'_> {
    /// Makes sure that TCP notices when a new member's host has vanished.
    pub(in crate::history) fn watch_member(&mut self, token: ClientToken) {
        self.clients[token].connection.probe_closely(VANISHING_TIME);
    }

    /// Called once a second. A relay shows the owner that it is alive by reporting again, and the owner
    /// takes back the runs of a relay that has stopped doing so.
    pub(super) fn check_relays(&mut self) {
        let groups = &mut self.histories.groups;
        for receipt in groups.receipts.0.values().flat_map(|client| &client.receipts) {
            if let Ticket::Passed(passed) = receipt.ticket {
                self.histories.relay.report_again(passed);
            }
        }
        let ids: Vec<_> = groups.active.iter().map(|(id, _)| *id).collect();
        let mut vanished = Vec::new();
        for id in ids {
            groups.active.get_mut(&id).expect("it is listed").count_silent_second(&mut vanished);
        }
        vanished
            .into_iter()
            .for_each(|member| self.end_subscription(member, "its node does not answer"));
    }

    /// Waits for the frames that have just been queued for a member to be settled.
    pub(in crate::history) fn expect_receipt(
        &mut self,
        (token, topic): SubscriptionId,
        ticket: Ticket,
    ) {
        let client = &self.clients[token];
        let receipt = Receipt {
            ticket,
            topic,
            end: client.sent_len + client.output.len() as u64,
            arrived: None,
        };
        self.histories.groups.receipts.0.entry(token).or_default().receipts.push_back(receipt);
    }

    pub(super) fn check_receipts(&mut self) {
        let (now, mut settled, mut vanished) = (self.clock.now(), Vec::new(), Vec::new());
        self.histories.groups.receipts.0.retain(|&token, outstanding| {
            let client = &self.clients[token];
            let is_up = client.lifecycle == Lifecycle::Open && !client.connection.has_peer_closed();
            if !outstanding.receipts.is_empty()
                && let Some(acknowledged) = acknowledged_len(client).filter(|_| is_up)
            {
                let silence = client.connection.silence().unwrap_or_default();
                outstanding.advance(acknowledged, now, silence, &mut settled);
                if acknowledged < client.sent_len
                    && client.connection.has_ignored_for(VANISHING_TIME)
                {
                    vanished.push(token);
                }
            }
            !outstanding.receipts.is_empty() || !outstanding.waiting_groups.is_empty()
        });
        settled.into_iter().for_each(|ticket| self.resolve(ticket, true));
        for token in vanished {
            self.clients.close_soon(token);
            self.disconnected.push((token, "its host does not answer"));
        }
    }

    /// The client is about to be closed, so its unsettled messages go to other members. That is not so
    /// for what has reached a client that leaves in order: by `QUIT`, or by unsubscribing and then closing
    /// the connection with nothing unread.
    pub fn note_closing(&mut self, token: ClientToken) {
        let Some(outstanding) = self.histories.groups.receipts.0.remove(&token) else { return };
        let client = &self.clients[token];
        let has_quit = client.last_command == Some("quit") && client.output.is_empty();
        let (has_closed, acknowledged) =
            (client.connection.has_peer_closed(), acknowledged_len(client));
        for Receipt { ticket, topic, end, .. } in outstanding.receipts {
            let (histories, member) = (&self.histories, (token, topic));
            let has_left = !histories.groups.has_member(member) && !histories.relay.has(member);
            self.resolve(
                ticket,
                (has_quit || (has_left && has_closed)) && acknowledged >= Some(end),
            );
        }
    }

    fn resolve(&mut self, ticket: Ticket, is_settled: bool) {
        let groups = &mut self.histories.groups;
        match ticket {
            Ticket::Run(id, run) => {
                let Some(group) = groups.active.get_mut(&id) else { return };
                groups.changed.insert(id);
                if is_settled {
                    return group.settle(run);
                }
                group.lose(run);
                groups.wake(id);
            }
            Ticket::Passed(passed) => self.histories.relay.resolve(passed, is_settled),
            Ticket::Nothing => {}
        }
    }
}
