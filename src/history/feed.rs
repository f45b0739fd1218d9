//! Starts resuming subscriptions (`PSUBSCRIBE __from__:<id>:<channel>`), and sends them messages
//! from the history as their output buffers have room.

use log::info;

use super::batch::{Batch, Extent, Round};
use super::cursor::{Cursor, Source, Start};
use super::frames::Frames;
use super::names::{key_of, slot_of_history, split_resume};
use super::store::{end_of, usable_stream};
use super::subscriptions::Work;
use super::{Histories, HistoryIo, SubscriptionId, Subscriptions, loggable};
use crate::client::{ClientToken, Lifecycle};
use crate::keyspace::Keyspace;
use crate::types::stream::Id;

/// The starting position and the history's name in a `__from__:<id>:<channel>` pattern.
#[derive(Clone, Copy)]
pub struct Resume<'a> {
    pub start: Start,
    pub name: &'a [u8],
}

/// Why a pattern that starts with `__from__:` is refused.
pub enum ResumeError<'a> {
    Malformed,
    InvalidId(&'a [u8]),
    /// No rule gives a history to this channel or pattern.
    NoHistory(&'a [u8]),
}

impl Histories {
    /// Returns `None` for an ordinary pattern.
    pub fn parse_resume<'a>(
        &self,
        pattern: &'a [u8],
    ) -> Result<Option<Resume<'a>>, ResumeError<'a>> {
        if !self.is_resume(pattern) {
            return Ok(None);
        }
        let (id, name) = split_resume(pattern).ok_or(ResumeError::Malformed)?;
        let start = Start::parse(id).ok_or(ResumeError::InvalidId(id))?;
        if !self.rules.has(name) {
            return Err(ResumeError::NoHistory(name));
        }
        Ok(Some(Resume { start, name }))
    }

    /// How many messages the subscription has yet to be sent.
    pub fn messages_behind(&self, id: SubscriptionId, keyspace: &Keyspace) -> u64 {
        self.subscriptions.get(id).map_or(0, |subscription| {
            let log = usable_stream(keyspace, &subscription.channel);
            Source { log, issued: None, is_replica: false }.count_after(subscription.cursor.after)
        })
    }

    /// Estimates the size of `messages` of the subscription's channel, in bytes.
    pub fn estimate_len(&self, id: SubscriptionId, messages: u64, keyspace: &Keyspace) -> u64 {
        let log = self.subscriptions.get(id).and_then(|one| usable_stream(keyspace, &one.channel));
        let mean_len = log.and_then(|log| log.memory_usage().checked_div(log.len()));
        messages.saturating_mul(mean_len.unwrap_or(0) as u64)
    }

    /// How many messages the subscription that is furthest behind has yet to be sent.
    pub fn max_messages_behind(&self, keyspace: &Keyspace) -> u64 {
        let lagging = self.subscriptions.lagging();
        let behind =
            lagging.map(|(id, ids)| ids.unwrap_or_else(|| self.messages_behind(id, keyspace)));
        behind.max().unwrap_or(0)
    }
}

impl HistoryIo<'_> {
    /// The state of a history.
    pub(super) fn source(&self, name: &[u8]) -> Source<'_> {
        let log = usable_stream(self.keyspace, name);
        let issued =
            self.knows_ids_of(name).then(|| self.histories.ids.last_issued(name, end_of(log)));
        Source { log, issued, is_replica: self.is_replica }
    }

    /// The id after which a subscription that starts at `start` gets its first message.
    pub fn position(&self, name: &[u8], start: Start) -> Id {
        start.position(self.source(name))
    }

    /// Starts a subscription to a history that is stored here.
    pub fn subscribe(&mut self, token: ClientToken, pattern: &[u8], resume: Resume) {
        self.hint_at_shared_history(resume.name);
        let id = (token, self.pubsub.subscribe_unindexed(token, pattern));
        if !self.histories.relay.has(id) {
            self.start_subscription(id, resume);
        }
    }

    pub(super) fn start_subscription(
        &mut self,
        id: SubscriptionId,
        Resume { start, name }: Resume,
    ) {
        // Events from before this subscription must not give it a gap notice.
        self.histories.review_subscriptions(name, self.keyspace);
        let source = self.source(name);
        let cursor = match start {
            Start::After(after) if self.histories.awaits_sync() => {
                Cursor { is_unchecked: true, ..Cursor::at(after) }
            }
            _ => Cursor::new(start, source),
        };
        let end = end_of(source.log);
        let histories = &mut *self.histories;
        if histories.is_issuing {
            histories.ids.pin(name, end);
        }
        histories.subscriptions.add(id, name, cursor);
        histories.subscriptions.note_found_end(name, end);
        histories.mark_reviewed(name);
    }

    /// Logs, once, that a name which looks like a pattern is taken for a channel.
    pub fn hint_at_shared_history(&mut self, name: &[u8]) {
        let histories = &mut *self.histories;
        if !histories.has_hinted
            && name.iter().any(|byte| b"*?[".contains(byte))
            && !histories.rules.is_shared(name)
        {
            histories.has_hinted = true;
            info!(
                "A client resumes {}, which is taken for the name of one channel. To resume every \
                 channel that matches a pattern, add a pubsub-shared-history rule with that pattern.",
                loggable(name)
            );
        }
    }

    /// Tells the channel's subscriptions that its stream has changed, and now has `stream_len`
    /// entries.
    pub(super) fn wake_subscriptions(&mut self, channel: &[u8], stream_len: usize) {
        // If every entry in the stream has arrived since the subscribers were last served, the next
        // message could trim an entry that none of them has had a chance to read.
        if self.histories.subscriptions.mark_changed(channel, 1) >= stream_len.max(1) {
            self.serve_now(channel);
        }
    }

    /// Serves the channel's subscriptions without waiting for the end of the event loop iteration.
    pub(super) fn serve_now(&mut self, channel: &[u8]) {
        let mut round = Round::default();
        for id @ (token, _) in self.histories.subscriptions.of_channel(channel).collect::<Vec<_>>()
        {
            // Messages must not land in the middle of a command's reply.
            let is_in_command =
                self.clients.executing() == Some(token) || self.clients.is_suspended(token);
            if !is_in_command && self.histories.subscriptions.can_serve(id, &round) {
                self.send_batch(id, &mut round);
            }
        }
        self.histories.subscriptions.clear_new_messages(channel);
    }

    /// Sends one batch of messages to each subscription that is behind and whose client's output
    /// buffer has room.
    pub fn feed_subscribers(&mut self) {
        self.histories.continue_review(self.keyspace);
        self.histories.review.end_iteration();
        let mut round = Round::default();
        for _ in 0..self.histories.subscriptions.begin_round() {
            match self.histories.subscriptions.next_work(&round) {
                None => break,
                Some(Work::Client(token)) => self.feed_stalled(token, &mut round),
                Some(Work::Subscription(id)) => {
                    if self.histories.subscriptions.begin_subscription(id) {
                        self.send_batch(id, &mut round);
                    }
                }
            }
        }
        self.histories.subscriptions.end_round();
    }

    fn feed_stalled(&mut self, token: ClientToken, round: &mut Round) {
        if !self.histories.subscriptions.begin_client(token) {
            return;
        }
        while self.clients[token].lifecycle == Lifecycle::Open
            && self.clients[token].output.len() < Subscriptions::WINDOW_LEN
            && let Some(id) = self.histories.subscriptions.next_stalled(token, round)
        {
            self.send_batch(id, round);
        }
    }

    fn send_batch(&mut self, id @ (token, _): SubscriptionId, round: &mut Round) {
        let (client, subscriptions) = (&self.clients[token], &mut self.histories.subscriptions);
        let Some(subscription) = subscriptions.get(id) else { return };
        if client.lifecycle != Lifecycle::Open {
            return;
        }
        if client.output.len() >= Subscriptions::WINDOW_LEN {
            return subscriptions.stall(id);
        }
        let (name, cursor) = (subscription.channel.clone(), subscription.cursor);
        // A cluster replica serves only the clients that have sent `READONLY`.
        if self.is_replica && self.cluster.is_some() && !client.reads_from_replica {
            return self.follow_history(id, &name, cursor);
        }
        if !round.has_read(&name, cursor) {
            if !self.histories.rules.has(&name) {
                return self.end_subscription(id, "its channel no longer has a history");
            }
            if !self.is_stored_here(&name) {
                return self.follow_history(id, &name, cursor);
            }
            let Some(batch) = self.read_batch(&name, cursor) else {
                return self.end_subscription(
                    id,
                    "this replica's history has gone back to before its place",
                );
            };
            round.add(&name, cursor, batch);
        }
        let Batch { frames, progress, .. } = round.batch(&name, cursor);
        // The sync may bring what seems to be missing.
        if cursor.is_unchecked && self.histories.awaits_sync() && frames.contents().gaps() > 0 {
            return;
        }
        let awaits_sync = self.histories.awaits_sync();
        self.histories.subscriptions.advance(id, *progress, awaits_sync);
        round.copied += self.send_frames(id, frames);
    }

    /// Returns `None` if this server can no longer promise a subscriber at `cursor` that no message
    /// comes twice.
    fn read_batch(&mut self, name: &[u8], cursor: Cursor) -> Option<Batch> {
        let (is_known, histories) = (self.knows_ids_of(name), &mut *self.histories);
        let log = usable_stream(self.keyspace, name);
        let issued = is_known.then(|| match histories.is_issuing {
            true => histories.ids.pin(name, end_of(log)),
            false => histories.ids.last_issued(name, end_of(log)),
        });
        let source = Source { log, issued, is_replica: self.is_replica };
        let cursor = if cursor.is_unchecked {
            Cursor::new(Start::After(cursor.after), source)
        } else {
            cursor
        };
        let history = (name, histories.rules.is_shared(name));
        let extent = Extent::Resuming(histories.subscriptions.new_messages(name));
        (!source.predates(cursor.after))
            .then(|| Batch::read(history, source, cursor, extent, &mut histories.payloads))
    }

    /// Whether this node's shard is responsible for the history. While its slot migrates away, the
    /// shard is responsible only if the key is still here.
    pub(super) fn is_stored_here(&self, name: &[u8]) -> bool {
        let Some(cluster) = self.cluster else { return true };
        // A replica hears of a migration only through the ids.
        let has_left = self.histories.ids.is_leaving(slot_of_history(name))
            && self.is_replica
            && usable_stream(self.keyspace, name).is_none();
        !has_left && cluster.shard_has_key(&key_of(name), self.keyspace)
    }

    /// Goes on with a subscription whose history another node serves now.
    fn follow_history(&mut self, id: SubscriptionId, name: &[u8], cursor: Cursor) {
        if self.histories.relay.is_peer(id.0) {
            return self.end_subscription(id, "its history has moved");
        }
        if cursor.needs_gap_notice {
            let mut notice = Frames::default();
            notice.add_gap(name, cursor.after, cursor.after);
            self.send_frames(id, &mut notice);
        }
        self.histories.remove_subscription(id);
        self.histories.relay.join(id, name.into(), cursor.after);
    }

    /// Ends one subscription of another node's relay, which then asks again. Any other subscriber is
    /// disconnected.
    pub(super) fn end_subscription(&mut self, id: SubscriptionId, reason: &'static str) {
        if self.histories.relay.is_peer(id.0) {
            self.pubsub.end_pattern(self.clients, id, self.histories);
        } else {
            self.disconnect(id.0, reason);
        }
    }

    /// Ends a resuming subscription by closing the connection, because client libraries ignore a
    /// `punsubscribe` that they did not ask for. When the client subscribes again, it is
    /// redirected, refused or sent a gap notice.
    pub(super) fn disconnect(&mut self, token: ClientToken, reason: &'static str) {
        if self.clients[token].lifecycle == Lifecycle::Open {
            self.clients.close_after_reply(token);
            self.disconnected.push((token, reason));
        }
    }
}
