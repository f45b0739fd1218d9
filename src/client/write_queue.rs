//! The clients that have something to write, and when each gets its write.
//!
//! | Queue | Who is in it | When it is written to |
//! |---|---|---|
//! | `prompt` | A client with a reply, a replica, a subscriber with a large backlog | In this event loop iteration |
//! | `waiting` | A subscriber with new messages | In rotation, as the iterations have time |
//! | `resting` | A subscriber that was written to less than `pubsub-write-delay` ago | When the delay has passed |
//!
//! A client can be in each queue once. Whichever comes first writes all of the client's output, so the
//! order on a connection is kept.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Client, ClientHandle, ClientToken};
use crate::config::Config;
use crate::net::Chunk;

/// More messages would make a write of this size no cheaper for each, so it is not delayed.
pub const FULL_WRITE_LEN: usize = Chunk::FULL_LEN;
/// A subscriber with this much output, or an eighth of its limit, skips the rotation. So waiting for a
/// turn never brings a subscriber near its limit.
const MAX_WAITING_LEN: usize = 1024 * 1024;

bitflags::bitflags! {
    /// The queues that a client is in.
    #[derive(Clone, Copy, Default)]
    pub struct Queued: u8 {
        const PROMPT = 1;
        const WAITING = 2;
        const RESTING = 4;
    }
}

#[derive(Default)]
pub struct WriteQueue {
    pub(super) prompt: Vec<ClientHandle>,
    pub(super) waiting: VecDeque<ClientHandle>,
    /// Each subscriber with the time of its last write, oldest first.
    resting: VecDeque<(Instant, ClientHandle)>,
    delay: Duration,
    max_waiting_len: usize,
    /// The lower of `FULL_WRITE_LEN` and `max_waiting_len`.
    large_len: usize,
}

impl WriteQueue {
    pub fn configure(&mut self, config: &Config) {
        self.delay = Duration::from_millis(config.pubsub_write_delay.into());
        self.max_waiting_len =
            MAX_WAITING_LEN.min(config.client_output_buffer_limit.pubsub.lowest() / 8);
        self.large_len = FULL_WRITE_LEN.min(self.max_waiting_len);
    }

    #[inline]
    pub fn add_prompt(&mut self, client: &mut Client, token: ClientToken) {
        if !client.queued.contains(Queued::PROMPT) {
            client.queued.insert(Queued::PROMPT);
            self.prompt.push(client.handle(token));
        }
    }

    /// Queues a client whose output has just grown by a Pub/Sub message.
    #[inline(always)]
    pub fn add_subscriber(&mut self, client: &mut Client, token: ClientToken) {
        if client.output.len() < self.large_len {
            if client.queued.is_empty() {
                self.add_waiting(client, token);
            }
        } else if client.output.len() < self.max_waiting_len {
            self.add_waiting(client, token);
        } else {
            self.add_prompt(client, token);
        }
    }

    #[inline]
    pub fn add_waiting(&mut self, client: &mut Client, token: ClientToken) {
        if !client.queued.contains(Queued::WAITING) {
            client.queued.insert(Queued::WAITING);
            self.waiting.push_back(client.handle(token));
        }
    }

    /// Makes the subscriber's next messages wait for `pubsub-write-delay`.
    #[inline]
    pub fn add_resting(&mut self, client: &mut Client, token: ClientToken, now: Instant) {
        if !self.delay.is_zero() && !client.queued.contains(Queued::RESTING) {
            client.queued.insert(Queued::RESTING);
            self.resting.push_back((now, client.handle(token)));
        }
    }

    /// When the first of the resting subscribers may be written to again.
    #[inline]
    pub fn rest_ends(&self) -> Option<Instant> {
        self.resting.front().map(|&(since, _)| since + self.delay)
    }

    /// Removes a subscriber whose rest has ended by `now`, or any resting subscriber if that is `None`.
    #[inline]
    pub fn pop_rested(&mut self, now: Option<Instant>) -> Option<ClientHandle> {
        self.rest_ends().filter(|&ends| now.is_none_or(|now| ends <= now))?;
        self.resting.pop_front().map(|(_, handle)| handle)
    }
}
