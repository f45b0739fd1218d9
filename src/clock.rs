//! The time, read once for each command.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub struct Clock {
    now: Instant,
    /// A moment at which both of the system's clocks were read.
    synced: Instant,
    unix_time_when_synced: Duration,
}

impl Default for Clock {
    fn default() -> Self {
        let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = Instant::now();
        Self { now, synced: now, unix_time_when_synced: unix_time }
    }
}

impl Clock {
    /// Reads the monotonic clock.
    #[inline]
    pub fn tick(&mut self) -> Instant {
        self.now = Instant::now();
        self.now
    }

    /// Reads the wall clock too, so as to follow it when it is set.
    pub fn sync(&mut self) {
        *self = Self::default();
    }

    /// The time of the last tick.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    #[inline]
    pub fn unix_ms(&self) -> i64 {
        let time = self.unix_time();
        time.as_secs() as i64 * 1000 + i64::from(time.subsec_millis())
    }

    /// The time of the last tick, since the Unix epoch.
    #[inline]
    pub fn unix_time(&self) -> Duration {
        self.unix_time_when_synced + (self.now - self.synced)
    }
}
