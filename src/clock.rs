//! A cached clock. The time is read once for each command, and stays fixed until the next tick.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::os::cycle_count;

/// For this many cycles after a reading of the system's clock, about 0.1 ms, the time may be estimated.
const MAX_ESTIMATED_CYCLES: u64 = 1 << 18;
const CALIBRATION_TIME: Duration = Duration::from_millis(100);

pub struct Clock {
    now: Instant,
    /// The monotonic time at which the wall clock was last read into `unix_time_when_synced`.
    synced: Instant,
    unix_time_when_synced: Duration,
    /// Every command needs the Unix time in milliseconds, so the value is cached and recomputed
    /// only when the millisecond has ended.
    millisecond: Millisecond,
    cycles: Cycles,
}

/// Estimates the time from the processor's cycles. Reading the system's clock would take a tenth of a
/// pipelined command, partly because it waits for all earlier instructions.
#[derive(Clone, Copy)]
struct Cycles {
    /// The last reading of the system's clock, and the count of cycles just after it.
    anchor: (Instant, u64),
    /// The reading from which the rate is being measured.
    calibration_start: (Instant, u64),
    /// Nanoseconds for 2^16 cycles. Zero until it has been measured.
    rate: u64,
}

impl Cycles {
    #[inline]
    fn estimate(&self, count: u64) -> Option<Instant> {
        let passed = count.wrapping_sub(self.anchor.1);
        (passed < MAX_ESTIMATED_CYCLES && self.rate > 0)
            .then(|| self.anchor.0 + Duration::new(0, ((passed * self.rate) >> 16) as u32))
    }

    /// Measures the rate again if it is time to. A rate outside 0.25 to 16 GHz means that the count has
    /// jumped, and is not used.
    fn calibrate(&mut self) {
        let ((start, start_count), (end, end_count)) = (self.calibration_start, self.anchor);
        if end - start >= CALIBRATION_TIME {
            let passed = u128::from(end_count.wrapping_sub(start_count));
            let rate = ((end - start).as_nanos() << 16).checked_div(passed);
            self.rate = rate.filter(|rate| (1 << 12..1 << 18).contains(rate)).unwrap_or(0) as u64;
            self.calibration_start = self.anchor;
        }
    }
}

impl Default for Clock {
    fn default() -> Self {
        let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = Instant::now();
        let millisecond = Millisecond::at(now, unix_time);
        let anchor = (now, cycle_count().unwrap_or(0));
        let cycles = Cycles { anchor, calibration_start: anchor, rate: 0 };
        Self { now, synced: now, unix_time_when_synced: unix_time, millisecond, cycles }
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
        self.cycles.anchor = (Instant::now(), cycle_count().unwrap_or(0));
        self.advance_to(self.cycles.anchor.0)
    }

    /// Like [`tick`](Self::tick), but cheaper, and may be off by a fraction of a microsecond.
    #[inline]
    pub fn tick_after_command(&mut self) -> Instant {
        match cycle_count().and_then(|count| self.cycles.estimate(count)) {
            Some(now) => self.advance_to(now),
            None => self.tick(),
        }
    }

    #[inline]
    fn advance_to(&mut self, now: Instant) -> Instant {
        self.now = self.now.max(now);
        if self.now >= self.millisecond.ends_at {
            self.millisecond = Millisecond::at(self.now, self.unix_time());
        }
        self.now
    }

    /// Rereads the wall clock as well as the monotonic clock, to follow changes to the system time.
    pub fn sync(&mut self) {
        let fresh = Self::default();
        let cycles = Cycles { anchor: fresh.cycles.anchor, ..self.cycles };
        *self = Self { now: self.now.max(fresh.now), cycles, ..fresh };
        self.cycles.calibrate();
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

#[test]
fn the_time_is_estimated_only_just_after_a_reading_and_at_a_likely_rate() {
    let (start, second) = (Instant::now(), Duration::from_secs(1));
    let calibrated = |count: u64| {
        let mut cycles =
            Cycles { anchor: (start + second, count), calibration_start: (start, 0), rate: 0 };
        assert_eq!(cycles.estimate(count), None);
        cycles.calibrate();
        cycles
    };
    let cycles = calibrated(2_000_000_000);
    assert_eq!(cycles.estimate(2_000_002_000), Some(start + second + Duration::from_micros(1)));
    assert_eq!([1_999_999_999, 2_001_000_000].map(|count| cycles.estimate(count)), [None; 2]);
    for count in [0, 1000, u64::MAX / 2] {
        assert_eq!(calibrated(count).estimate(count + 1), None);
    }
}
