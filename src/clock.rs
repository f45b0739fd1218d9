//! The time, read once for each command.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub struct Clock {
    now: Instant,
    /// A moment at which both of the system's clocks were read.
    synced: Instant,
    unix_time_when_synced: Duration,
    /// Every command asks for it, so it is kept with the moment at which it ends.
    millisecond: (i64, Instant),
}

impl Default for Clock {
    fn default() -> Self {
        let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = Instant::now();
        let millisecond = millisecond_at(now, unix_time);
        Self { now, synced: now, unix_time_when_synced: unix_time, millisecond }
    }
}

fn millisecond_at(now: Instant, unix_time: Duration) -> (i64, Instant) {
    let left = Duration::from_nanos((1_000_000 - unix_time.subsec_nanos() % 1_000_000).into());
    (unix_time.as_millis() as i64, now + left)
}

impl Clock {
    /// Reads the monotonic clock.
    #[inline]
    pub fn tick(&mut self) -> Instant {
        self.now = Instant::now();
        if self.now >= self.millisecond.1 {
            self.millisecond = millisecond_at(self.now, self.unix_time());
        }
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
        self.millisecond.0
    }

    /// The time of the last tick, since the Unix epoch.
    #[inline]
    pub fn unix_time(&self) -> Duration {
        self.unix_time_when_synced + (self.now - self.synced)
    }
}

#[test]
fn the_kept_millisecond_is_that_of_the_last_tick() {
    let mut clock = Clock::default();
    let start = clock.now();
    while clock.tick() - start < Duration::from_millis(5) {
        assert_eq!(clock.unix_ms() as u128, clock.unix_time().as_millis());
    }
}
