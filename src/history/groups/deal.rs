//! Joins clients to durable groups, and deals the history's messages out to the members.

use std::time::Duration;

use log::warn;

use super::group::{Run, RunNumber};
use super::{GroupId, GroupName, Ticket};
use crate::client::{Client, ClientToken, Lifecycle};
use crate::history::batch::{Batch, Extent};
use crate::history::cursor::Cursor;
use crate::history::frames::Frames;
use crate::history::store::usable_stream;
use crate::history::subscriptions::SubscriptionId;
use crate::history::{HistoryIo, Source, loggable};
use crate::types::stream::Id;

/// How often receipts are checked and positions are saved.
const TICK_INTERVAL: Duration = Duration::from_millis(90);
/// A member whose output buffer holds this many bytes gets no more. That is little, because only the
/// messages that are still in the history can go to another member.
const WINDOW_LEN: usize = 64 * 1024;
/// About how many bytes one event loop iteration sends to groups. A run counts as at least `RUN_COST`.
const ITERATION_LEN: usize = 8 * 1024 * 1024;
const RUN_COST: usize = 4 * 1024;

/// Whether a group's member can take more messages now.
fn has_room(client: &Client) -> bool {
    client.lifecycle == Lifecycle::Open
        && client.output.len() < WINDOW_LEN
        && (client.connection.is_writable() || client.output.is_empty())
}

impl HistoryIo<'_> {
    /// Subscribes a client to a group whose history is stored here.
    pub fn join_group(&mut self, token: ClientToken, pattern: &[u8], name: GroupName) {
        let member = (token, self.pubsub.subscribe_unindexed(token, pattern));
        self.watch_member(token);
        if !self.histories.relay.has(member) {
            self.add_member(member, name);
        }
    }

    pub(in crate::history) fn add_member(&mut self, member: SubscriptionId, name: GroupName) {
        if self.histories.groups.has_member(member) {
            return;
        }
        let id = self.histories.groups.find(name).map(|group| group.id).unwrap_or_else(|| {
            let position =
                self.saved_position(name).unwrap_or_else(|| self.source(name.history).end());
            self.histories.groups.activate(name, position)
        });
        let (groups, is_relay) =
            (&mut self.histories.groups, self.histories.relay.is_peer(member.0));
        groups.active.get_mut(&id).expect("it is active now").add_member(member, is_relay);
        groups.members.insert_unique(member, id);
        groups.changed.insert(id);
        groups.wake(id);
    }

    /// Another node says how many frames its member has got, and whether that member is behind.
    pub fn settle_relayed(&mut self, member: SubscriptionId, frames: u64, is_behind: bool) {
        let groups = &mut self.histories.groups;
        if let Some(&id) = groups.members.get(&member) {
            groups
                .active
                .get_mut(&id)
                .expect("it has a member")
                .settle_relayed(member, frames, is_behind);
            groups.changed.insert(id);
            groups.wake(id);
        }
    }

    /// The groups' step in each event loop iteration. `may_write` says that the data may change.
    pub fn run_groups(&mut self, may_write: bool) {
        let (groups, now) = (&mut self.histories.groups, self.clock.now());
        if groups.last_tick.is_none_or(|last| now - last >= TICK_INTERVAL) {
            groups.last_tick = Some(now);
            if groups.last_relay_check.is_none_or(|last| now - last >= Duration::from_secs(1)) {
                groups.last_relay_check = Some(now);
                self.check_relays();
            }
            self.check_receipts();
            self.report_overtaken_groups();
            if may_write {
                self.save_positions();
            }
        }
        let mut budget = ITERATION_LEN;
        for _ in 0..self.histories.groups.due.len() {
            let Some(id) = self.histories.groups.due.pop_front() else { break };
            self.serve_group(id, &mut budget);
            if budget == 0 {
                break;
            }
        }
    }

    /// Serves the history's groups without waiting for the end of the event loop iteration, because
    /// their messages are about to be trimmed.
    pub(in crate::history) fn serve_groups_now(&mut self, history: &[u8]) {
        let readers = self.histories.groups.by_history.get(history);
        let ids: Vec<_> =
            readers.into_iter().flat_map(|readers| readers.groups.values().copied()).collect();
        for id in ids {
            self.deal(id, &mut { ITERATION_LEN });
        }
    }

    fn serve_group(&mut self, id: GroupId, budget: &mut usize) {
        let Some(group) = self.histories.groups.active.get_mut(&id) else { return };
        group.is_due = false;
        let history = group.history.clone();
        if !self.histories.is_issuing || !self.is_stored_here(&history) {
            return self.follow_group(id);
        }
        self.deal(id, budget);
        if *budget == 0 {
            self.histories.groups.wake(id);
        }
    }

    /// Goes on with a group that another server serves now. That server has the saved position.
    fn follow_group(&mut self, id: GroupId) {
        let group = self.histories.groups.active.get(&id).expect("the caller has found it");
        let (history, name) = (group.history.clone(), group.name.clone());
        for member in self.histories.groups.deactivate(id) {
            if self.cluster.is_some() && !self.histories.relay.is_peer(member.0) {
                self.histories
                    .relay
                    .join_group(member, GroupName { group: &name, history: &history });
            } else {
                self.end_subscription(member, "its group is served by the primary");
            }
        }
    }

    /// Sends the lost runs and then the new messages, for as long as some member has room.
    fn deal(&mut self, id: GroupId, budget: &mut usize) {
        let groups = &mut self.histories.groups;
        let Some(group) = groups.active.get(&id) else { return };
        let (history, sent, members) =
            (group.history.clone(), group.sent, group.member_ids().len());
        groups
            .by_history
            .get_mut(&history)
            .into_iter()
            .for_each(|readers| readers.new_messages = 0);
        let source = self.source(&history);
        let (end, waiting) = (source.end(), source.count_after(sent) as usize);
        // Each member gets one even share, and then the rest is dealt out one by one.
        let share = waiting.checked_div(members).unwrap_or(0).max(1);
        let mut left = waiting;
        while *budget > 0 {
            let group = self.histories.groups.active.get_mut(&id).expect("it stays active");
            let lost = group.first_lost();
            if lost.is_none() && group.sent == end {
                return;
            }
            // Messages must not land in the middle of a command's reply.
            let clients = &*self.clients;
            let is_in_command =
                |token| clients.executing() == Some(token) || clients.is_suspended(token);
            let Some(member) =
                group.take_turn(|(token, _)| has_room(&clients[token]) && !is_in_command(token))
            else {
                let members: Vec<_> = group.member_ids().collect();
                let receipts = &mut self.histories.groups.receipts;
                let full =
                    members.into_iter().filter(|&(token, _)| !clients[token].output.is_empty());
                return full.for_each(|(token, _)| receipts.wait_for_room(token, id));
            };
            let max_messages = if left >= members { share } else { 1 };
            let (run, mut frames) = self.read_run(id, end, lost, max_messages);
            if lost.is_none() {
                left = left.saturating_sub(frames.contents().messages as usize);
            }
            *budget =
                budget.saturating_sub(self.send_run(id, run, member, &mut frames).max(RUN_COST));
        }
    }

    /// Reads the `lost` run again, or else a new run of up to `max_messages`. `end` is the history's
    /// last id.
    fn read_run(
        &mut self,
        id: GroupId,
        end: Id,
        lost: Option<(RunNumber, Run)>,
        max_messages: usize,
    ) -> (RunNumber, Frames) {
        let histories = &mut *self.histories;
        let group = histories.groups.active.get_mut(&id).expect("it stays active");
        let (after, extent) = match lost {
            Some((_, Run { after, last, .. })) => (after, Extent::Until(last)),
            None => (group.sent, Extent::Share(max_messages)),
        };
        let source = Source {
            log: usable_stream(self.keyspace, &group.history),
            issued: Some(end),
            is_replica: false,
        };
        let history = (&*group.history, histories.rules.is_shared(&group.history));
        let Batch { frames, progress, .. } =
            Batch::read(history, source, Cursor::at(after), extent, &mut histories.payloads);
        let (contents, stats) = (frames.contents(), &mut histories.groups.stats);
        stats.sent.add(contents);
        if contents.gaps() > 0 && histories.groups.warnings.allows(self.clock.now()) {
            warn!(
                "Group {} of {} may have missed messages. A member gets a gap notice.",
                loggable(&group.name),
                loggable(&group.history)
            );
        }
        match lost {
            Some((run, Run { messages, .. })) => {
                stats.missed += messages.saturating_sub(contents.messages);
                stats.redeliveries += contents.messages;
                (run, frames)
            }
            None => (group.add_run(progress.after, contents.messages), frames),
        }
    }

    /// Returns how many bytes that took.
    fn send_run(
        &mut self,
        id: GroupId,
        run: RunNumber,
        member: SubscriptionId,
        frames: &mut Frames,
    ) -> usize {
        let len = self.queue_frames(member, frames);
        let group = self.histories.groups.active.get_mut(&id).expect("it stays active");
        let is_relay = group.note_sent(run, member, frames.len() as u64);
        self.expect_receipt(member, if is_relay { Ticket::Nothing } else { Ticket::Run(id, run) });
        len
    }
}
