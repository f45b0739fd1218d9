//! Rates and peaks over the last few seconds, for `INFO`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The rate at which a counter has grown over roughly the last 1.5 seconds.
#[derive(Default)]
pub struct Rate(VecDeque<(Instant, u64)>);

impl Rate {
    const SAMPLES: usize = 16;
    const INTERVAL: Duration = Duration::from_millis(95);

    pub fn sample(&mut self, total: u64, now: Instant) {
        if self.0.back().is_some_and(|last| now - last.0 < Self::INTERVAL) {
            return;
        }
        if self.0.len() == Self::SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back((now, total));
    }

    pub fn per_second(&self) -> f64 {
        match (self.0.front(), self.0.back()) {
            (Some(first), Some(last)) if last.0 > first.0 => {
                (last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64()
            }
            _ => 0.0,
        }
    }
}

/// The largest value seen in the last eight seconds.
#[derive(Default)]
pub struct RecentPeak([(u64, usize); 8]);

impl RecentPeak {
    pub fn record(&mut self, value: usize, second: u64) {
        let bucket = &mut self.0[(second % 8) as usize];
        *bucket = (*bucket).max((second, value));
    }

    pub fn get(&self, second: u64) -> usize {
        self.0
            .iter()
            .filter(|bucket| bucket.0 + 8 > second)
            .map(|bucket| bucket.1)
            .max()
            .unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_forgets_an_old_burst() {
        let (mut rate, start) = (Rate::default(), Instant::now());
        rate.sample(0, start);
        for tick in 1..=16 {
            rate.sample(1_000_000 + 5 * tick, start + Duration::from_millis(100 * tick));
        }
        assert_eq!(rate.per_second().round(), 50.0);
    }

    #[test]
    fn a_peak_lasts_eight_seconds() {
        let mut peak = RecentPeak::default();
        peak.record(9, 100);
        peak.record(2, 101);
        assert_eq!([107, 108, 109].map(|second| peak.get(second)), [9, 2, 0]);
    }
}
