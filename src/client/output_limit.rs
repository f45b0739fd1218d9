//! Checks a client's unsent output against `client-output-buffer-limit`.

use std::num::NonZeroUsize;
use std::time::Instant;

use super::write_queue::Queued;
use super::{Client, Lifecycle};
use crate::config::OutputLimit;
use crate::net::Chunk;

/// Output up to this size is exempt from the limits. This matches Redis, which gives every client a
/// static buffer of this size and applies the limits only to output that overflows it.
const UNLIMITED_OUTPUT_LEN: usize = 16 * 1024;

/// The output size at which a running command stops building output for a client, because the hard
/// limit will disconnect that client anyway. Returns `None` if there is no hard limit.
pub fn output_cap(limit: OutputLimit) -> Option<NonZeroUsize> {
    NonZeroUsize::new(limit.hard)
        .and_then(|hard| NonZeroUsize::new(hard.get().max(Chunk::FULL_LEN)))
}

impl Client {
    /// Marks the client to be disconnected for exceeding its output buffer limit.
    pub fn cut_off(&mut self) {
        (self.lifecycle, self.is_cut_off) = (Lifecycle::CloseNow, true);
        self.queued.remove(Queued::WAITING | Queued::RESTING);
    }

    /// The unsent output that counts against the limits, in bytes: zero up to
    /// `UNLIMITED_OUTPUT_LEN`, and the whole output buffer above that size.
    pub fn limited_output_len(&self) -> usize {
        if self.output.len() > UNLIMITED_OUTPUT_LEN { self.output.len() } else { 0 }
    }

    /// Whether a client with `len` bytes of unsent output must be disconnected. This also starts
    /// and resets the soft limit's timer, so call it when the output buffer shrinks as well as when
    /// it grows.
    pub fn is_over_output_limit(&mut self, len: usize, limit: OutputLimit, now: Instant) -> bool {
        let reaches = |limit: usize| limit != 0 && len >= limit;
        let since = self.over_soft_limit_since.unwrap_or(now);
        self.over_soft_limit_since = reaches(limit.soft).then_some(since);
        reaches(limit.hard) || (reaches(limit.soft) && (now - since).as_secs() > limit.soft_seconds)
    }
}
