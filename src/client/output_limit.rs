//! `client-output-buffer-limit`.

use std::num::NonZeroUsize;
use std::time::Instant;

use super::{Client, Lifecycle};
use crate::config::OutputLimit;
use crate::net::Chunk;

/// Redis gives every client a buffer of this size, and holds only what overflows it to the limits.
const UNLIMITED_OUTPUT_LEN: usize = 16 * 1024;

/// The length at which output stops being built, in the middle of a command, for a client that the
/// hard limit is going to close anyway.
pub fn output_cap(limit: OutputLimit) -> Option<NonZeroUsize> {
    NonZeroUsize::new(limit.hard)
        .and_then(|hard| NonZeroUsize::new(hard.get().max(Chunk::FULL_LEN)))
}

impl Client {
    pub fn cut_off(&mut self) {
        (self.lifecycle, self.is_cut_off) = (Lifecycle::CloseNow, true);
    }

    /// The owed bytes that count against the limits: all of them, unless they are few.
    pub fn limited_output_len(&self) -> usize {
        Some(self.output.len()).filter(|&len| len > UNLIMITED_OUTPUT_LEN).unwrap_or(0)
    }

    /// Whether the client must be cut off. Also starts and resets the soft limit's timer, so call
    /// it when what it is owed, `len`, has shrunk too.
    pub fn is_over_output_limit(&mut self, len: usize, limit: OutputLimit, now: Instant) -> bool {
        let reaches = |limit: usize| limit != 0 && len >= limit;
        let since = self.over_soft_limit_since.unwrap_or(now);
        self.over_soft_limit_since = reaches(limit.soft).then_some(since);
        reaches(limit.hard) || (reaches(limit.soft) && (now - since).as_secs() > limit.soft_seconds)
    }
}
