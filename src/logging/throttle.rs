//! Limits how often a warning that could come with every message is logged.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle {
    last_logged: Option<Instant>,
}

impl Throttle {
    /// Whether the caller may log now.
    pub fn allows(&mut self, now: Instant) -> bool {
        let is_due = self.last_logged.is_none_or(|last| now - last >= INTERVAL);
        if is_due {
            self.last_logged = Some(now);
        }
        is_due
    }
}
