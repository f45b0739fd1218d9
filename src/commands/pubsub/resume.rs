//! `PSUBSCRIBE __from__:<id>:<channel>`, and feeding such subscribers from the history.

use log::info;

use crate::client::{ClientToken, Lifecycle};
use crate::commands::prelude::*;
use crate::commands::replication::PRIMARY_DOWN;
use crate::keyspace::Keyspace;
use crate::pubsub::Kind;
use crate::pubsub::history::{
    Cursor, ReaderId, Readers, Round, Source, Start, Tails, Turn, is_usable,
};
use crate::resp::RequestList;
use crate::text::history::{key_of, split_resume};
use crate::text::slot::slot_of;
use crate::types::stream::Id;

/// What a pattern asks for, if it is one that resumes.
pub type Resume<'a> = Option<(Start, &'a [u8])>;

/// On a primary, `writer` is its tails and the time. An epoch begins as soon as a reader needs one,
/// so that every reader has an exact place, and is told at once if the last epoch ended in doubt.
fn source<'a>(
    keyspace: &'a Keyspace,
    channel: &[u8],
    writer: Option<(&mut Tails, u64)>,
) -> Source<'a> {
    let log = keyspace.history(&key_of(channel)).unwrap_or_default().filter(|log| is_usable(log));
    let last_id = log.map_or(Id::ZERO, |log| log.last_id);
    let issued = writer.map(|(tails, now_us)| tails.get_or_begin(channel, last_id, now_us).issued);
    Source { log, issued }
}

impl Context {
    pub(super) fn admit_resume<'a>(&mut self, pattern: &'a [u8]) -> CommandResult<Resume<'a>> {
        if !self.pubsub.is_resume(pattern) {
            return Ok(None);
        }
        let (id, channel) = split_resume(pattern)
            .ok_or_else(|| Error::new("To resume, subscribe to __from__:<id>:<channel>"))?;
        let start = Start::parse(id).ok_or_else(|| {
            Error::quoting("Invalid history id '", id, "': expected 0, $ or the id of a message")
        })?;
        if self.pubsub.history.retention(channel).is_none() {
            return Err(Error::quoting("Channel '", channel, "' has no history (pubsub-history)"));
        }
        if self.keyspace.is_loading() {
            return Err(Error::Loading);
        }
        if self.is_stale() {
            return Err(PRIMARY_DOWN);
        }
        let key = key_of(channel);
        if self.cluster.is_some() {
            self.admit_by_history_key("xlen", &key)?;
        }
        self.keyspace.history(&key)?;
        Ok(Some((start, channel)))
    }

    /// Redirects the caller, as it would be if it ran `command` on the key.
    pub(super) fn admit_by_history_key(&mut self, command: &str, key: &[u8]) -> CommandResult {
        let row = self.commands.find_by_own_name(command).expect("a server has every command");
        let mut requests = RequestList::default();
        requests.push([command.as_bytes(), key]);
        requests.iter().try_for_each(|request| self.admit_by_slot(row, request))
    }

    /// The time for a new epoch, on the server that gives the ids.
    fn epoch_time_us(&self) -> Option<u64> {
        (!self.replication.is_replica()).then(|| self.clock.unix_time().as_micros() as u64)
    }

    pub(super) fn start_resume(&mut self, pattern: &[u8], start: Start, channel: &[u8]) {
        let writer = self.epoch_time_us().map(|now_us| (&mut self.pubsub.history.tails, now_us));
        let source = source(&self.keyspace, channel, writer);
        self.pubsub.subscribe_to_history(self.caller, pattern, channel, Cursor::new(start, source));
        let end = source.log.map_or(Id::ZERO, |log| log.last_id);
        self.pubsub.history.readers.note_found_end(channel, end);
    }

    /// The number of messages that the reader has yet to be given.
    pub(in crate::commands) fn messages_behind(&self, id: ReaderId) -> u64 {
        self.pubsub.history.readers.get(id).map_or(0, |reader| {
            source(&self.keyspace, &reader.channel, None).count_after(reader.cursor.after)
        })
    }

    /// The channel's stream has changed, and now has `kept` entries.
    pub(super) fn note_news(&mut self, channel: &[u8], kept: usize) {
        let readers = &mut self.pubsub.history.readers;
        if readers.stir(channel, 1) < kept.max(1) {
            return;
        }
        // The next message may push out one that even the fastest reader has had no turn for.
        let mut round = Round::default();
        for id in readers.of_channel(channel).collect::<Vec<_>>() {
            // A batch must not land inside a reply.
            let is_executing =
                self.clients.executing() == Some(id.0) || self.interrupted.contains(&id.0);
            if !is_executing && self.pubsub.history.readers.can_serve(id, &round) {
                self.feed_reader(id, &mut round);
            }
        }
        self.pubsub.history.readers.clear_fresh(channel);
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub fn has_readers_to_feed(&self) -> bool {
        self.pubsub.history.readers.has_work() && !self.keyspace.is_loading()
    }

    /// Gives a batch to each reader that has something to read and room for it.
    #[inline]
    pub fn feed_readers(&mut self) {
        if !self.has_readers_to_feed() {
            return;
        }
        let mut round = Round::default();
        for _ in 0..self.pubsub.history.readers.begin_round() {
            match self.pubsub.history.readers.next_turn(&round) {
                None => break,
                Some(Turn::Client(token)) => self.feed_stalled_readers(token, &mut round),
                Some(Turn::Reader(id)) => {
                    if self.pubsub.history.readers.begin_reader_turn(id) {
                        self.feed_reader(id, &mut round);
                    }
                }
            }
        }
        self.pubsub.history.readers.end_round();
    }

    fn feed_stalled_readers(&mut self, token: ClientToken, round: &mut Round) {
        if !self.pubsub.history.readers.begin_client_turn(token) {
            return;
        }
        while self.clients[token].lifecycle == Lifecycle::Open
            && self.clients[token].output.len() < Readers::WINDOW_LEN
            && let Some(id) = self.pubsub.history.readers.next_stalled(token, round)
        {
            self.feed_reader(id, round);
        }
    }

    fn feed_reader(&mut self, id @ (token, topic): ReaderId, round: &mut Round) {
        let (client, readers) = (&self.clients[token], &mut self.pubsub.history.readers);
        let Some(reader) = readers.get(id).filter(|_| client.lifecycle == Lifecycle::Open) else {
            return;
        };
        if client.output.len() >= Readers::WINDOW_LEN {
            return readers.stall(id);
        }
        let (channel, cursor, protocol) = (reader.channel.clone(), reader.cursor, client.protocol);
        if !round.has_read(&channel, cursor) {
            if let Some(reason) = self.reason_to_dismiss(&channel, cursor) {
                return self.dismiss_reader(token, reason);
            }
            let fresh = self.pubsub.history.readers.fresh(&channel);
            let writer = self.epoch_time_us().map(|time| (&mut self.pubsub.history.tails, time));
            let source = source(&self.keyspace, &channel, writer);
            round.read(&channel, cursor, source, fresh, &mut self.pubsub.history.payloads);
        }
        let pattern = (topic, self.pubsub.topics(Kind::Pattern)[topic].name());
        let (frames, progress) = round.frames(&channel, cursor, pattern, protocol);
        frames.iter().for_each(|slice| self.clients.send(token, slice));
        self.clients[token].history_output_len +=
            frames.iter().map(|slice| slice.range.len()).sum::<usize>();
        self.pubsub.history.readers.advance(id, progress);
        self.stats.history_deliveries += progress.messages;
        self.stats.history_gaps += progress.gaps;
    }

    /// Why the promise cannot be kept here any longer.
    fn reason_to_dismiss(&self, channel: &[u8], cursor: Cursor) -> Option<&'static str> {
        if self.pubsub.history.retention(channel).is_none() {
            Some("its channel no longer has a history")
        } else if self.cluster.is_some() && !self.holds_history(&key_of(channel)) {
            Some("its channel's history has moved to another node")
        } else if self.replication.is_replica()
            && source(&self.keyspace, channel, None).predates(cursor.after)
        {
            Some("this replica's history has gone back to before its place")
        } else {
            None
        }
    }

    fn holds_history(&self, key: &[u8]) -> bool {
        self.shard_serves(slot_of(key), self.keyspace.db().get(key).is_some())
    }

    /// Slots have moved. Whoever serves one meanwhile gives ids of its own.
    pub(in crate::commands) fn release_histories(&mut self) {
        if !self.pubsub.history.is_on() {
            return;
        }
        for channel in self.pubsub.history.readers.channels() {
            if !self.holds_history(&key_of(&channel)) {
                self.pubsub.history.tails.forget(&channel);
                self.pubsub.history.readers.stir(&channel, 0);
            }
        }
    }

    /// Client libraries overlook a `punsubscribe` that they did not ask for, but not a lost
    /// connection. When it subscribes again, it is redirected, refused or told of a gap.
    pub(super) fn dismiss_reader(&mut self, token: ClientToken, reason: &str) {
        if self.clients[token].lifecycle == Lifecycle::Open {
            info!("Closing a resuming subscriber, as {reason}: {}", self.describe_client(token));
            self.clients[token].lifecycle = Lifecycle::CloseAfterReply;
            self.clients.schedule_write(token);
        }
    }
}
