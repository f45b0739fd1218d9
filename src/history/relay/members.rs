//! Relays for a member of a durable group whose history is on another node.
//!
//! Each member has a feed of its own, which is a member of the group at the owner. This node tells the
//! owner how many frames are settled, and whether the member is behind. When the feed ends, the owner
//! deals the unsettled frames out again.

use super::Relay;
use super::feeds::FeedId;
use crate::client::{ClientToken, Lifecycle};
use crate::history::HistoryIo;
use crate::history::frames::Frames;
use crate::history::groups::{GroupName, Ticket};
use crate::history::subscriptions::SubscriptionId;

/// A member counts as behind while its output buffer holds this many bytes, or its socket is full.
const WINDOW_LEN: usize = 256 * 1024;

/// What a feed for a group's member has beyond a resuming subscriber's.
#[derive(Default)]
pub struct Membership {
    pub group: Box<[u8]>,
    /// How often the feed has been opened. The counts of frames start again each time.
    opening: u64,
    passed: u64,
    settled: u64,
    is_behind: bool,
    /// The values of `settled` and `is_behind` that the owner knows.
    reported: (u64, bool),
    must_report: bool,
    /// How many receipts are outstanding. A feed whose member has left is kept until there is none.
    pub receipts: usize,
    /// Frames have been lost, so no later frame may be settled.
    has_lost: bool,
}

impl Membership {
    pub fn new(group: &[u8]) -> Self {
        Self { group: group.into(), ..Self::default() }
    }

    pub fn reopen(&mut self) {
        let (group, opening, receipts) =
            (std::mem::take(&mut self.group), self.opening + 1, self.receipts);
        *self = Self { group, opening, receipts, ..Self::default() };
    }
}

/// The frames up to a count, of one opening of a feed.
#[derive(Clone, Copy)]
pub struct Passed {
    feed: FeedId,
    opening: u64,
    frames: u64,
}

impl Relay {
    pub(in crate::history) fn join_group(&mut self, member: SubscriptionId, name: GroupName) {
        self.feeds.join_alone(member, name.history.into(), Membership::new(name.group));
    }

    /// The frames of a receipt have reached the member, or may never.
    pub(in crate::history) fn resolve(
        &mut self,
        Passed { feed, opening, frames }: Passed,
        is_settled: bool,
    ) {
        let Some(membership) = self.feeds.get(feed).and_then(|feed| feed.membership.as_mut())
        else {
            return;
        };
        membership.receipts -= 1;
        if membership.opening == opening {
            membership.has_lost |= !is_settled;
            if !membership.has_lost {
                membership.settled = frames;
            }
        }
        self.feeds.unreported.insert(feed);
    }

    /// Reports to the owner of the receipt's group, even if nothing has changed.
    pub(in crate::history) fn report_again(&mut self, Passed { feed, .. }: Passed) {
        if let Some(membership) = self.feeds.get(feed).and_then(|feed| feed.membership.as_mut()) {
            membership.must_report = true;
            self.feeds.unreported.insert(feed);
        }
    }

    /// A member that was behind may have room again.
    pub(super) fn note_member_drained(&mut self, token: ClientToken) {
        self.feeds.unreported.extend(self.behind.remove(&token).unwrap_or_default());
    }
}

impl HistoryIo<'_> {
    /// Subscribes a client to a group whose history another node stores.
    pub fn join_relayed_group(&mut self, token: ClientToken, pattern: &[u8], name: GroupName) {
        let member = (token, self.pubsub.subscribe_unindexed(token, pattern));
        self.watch_member(token);
        if !self.histories.groups.has_member(member) {
            self.histories.relay.join_group(member, name);
        }
    }

    /// Passes frames from the owner on to the feed's member. If it has left, they are never settled.
    pub(super) fn pass_to_member(&mut self, id: FeedId, frames: &mut Frames) {
        let feed = self.histories.relay.feeds.get(id).expect("the caller has found it");
        let membership = feed.membership.as_mut().expect("the caller has found it");
        let is_open = |member: &SubscriptionId| self.clients[member.0].lifecycle == Lifecycle::Open;
        let Some(member) = feed.members.first().copied().filter(is_open) else { return };
        membership.passed += frames.len() as u64;
        membership.receipts += 1;
        let passed = Passed { feed: id, opening: membership.opening, frames: membership.passed };
        let client = &self.clients[member.0];
        let was_behind = !client.connection.is_writable();
        self.queue_frames(member, frames);
        self.expect_receipt(member, Ticket::Passed(passed));
        if was_behind || self.clients[member.0].output.len() >= WINDOW_LEN {
            self.histories.relay.feeds.unreported.insert(id);
        }
    }

    /// Tells the owners what has changed, and ends the feeds whose members have left.
    pub(super) fn report_to_owners(&mut self) {
        let relay = &mut self.histories.relay;
        for id in std::mem::take(&mut relay.feeds.unreported) {
            let Some(feed) = relay.feeds.get(id) else { continue };
            let (Some(membership), member) = (&mut feed.membership, feed.members.first()) else {
                continue;
            };
            membership.is_behind = member.is_none_or(|&(token, _)| {
                let client = &self.clients[token];
                let is_full = !client.connection.is_writable() && !client.output.is_empty();
                let is_behind = is_full || client.output.len() >= WINDOW_LEN;
                if is_behind {
                    relay.behind.entry(token).or_default().insert(id);
                }
                is_behind
            });
            let state = (membership.settled, membership.is_behind);
            if let Some(upstream) = &feed.upstream
                && let Some(link) = relay.links.get_mut(&upstream.node)
                && (std::mem::take(&mut membership.must_report) || membership.reported != state)
            {
                membership.reported = state;
                link.settle(&upstream.pattern, state, self.links);
            }
            if member.is_none() && membership.receipts == 0 {
                relay.feeds.remove(id);
            }
        }
    }
}
