//! A cached clock. The time is read once for each command, and stays fixed until the next tick.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub struct Clock {
    now: Instant,
    /// The monotonic time at which the wall clock was last read into `unix_time_when_synced`.
    synced: Instant,
    unix_time_when_synced: Duration,
    /// Every command needs the Unix time in milliseconds, so the value is cached and recomputed
    /// only when the millisecond has ended.
    millisecond: Millisecond,
}

impl Default for Clock {
    fn default() -> Self {
        let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = Instant::now();
        let millisecond = Millisecond::at(now, unix_time);
        Self { now, synced: now, unix_time_when_synced: unix_time, millisecond }
    }
}

/// One millisecond of Unix time.
struct Millisecond {
    unix_ms: i64,
    ends_at: Instant,
}

impl Millisecond {
    /// The millisecond that contains `now`, given that the Unix time at `now` is `unix_time`.
    fn at(now: Instant, unix_time: Duration) -> Self {
        let left = Duration::from_nanos((1_000_000 - unix_time.subsec_nanos() % 1_000_000).into());
        Self { unix_ms: unix_time.as_millis() as i64, ends_at: now + left }
    }
}

impl Clock {
    /// Updates the cached time from the monotonic clock, and returns the new time.
    #[inline]
    pub fn tick(&mut self) -> Instant {
        self.now = Instant::now();
        if self.now >= self.millisecond.ends_at {
            self.millisecond = Millisecond::at(self.now, self.unix_time());
        }
        self.now
    }

    /// Rereads the wall clock as well as the monotonic clock, to follow changes to the system time.
    pub fn sync(&mut self) {
        *self = Self::default();
    }

    /// The monotonic time as of the last [`tick`](Self::tick).
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    #[inline]
    pub fn unix_ms(&self) -> i64 {
        self.millisecond.unix_ms
    }

    /// The Unix time as of the last [`tick`](Self::tick).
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
