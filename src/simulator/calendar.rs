//! The simulator's virtual clock and its queue of scheduled items.

use std::collections::VecDeque;

const WHEEL_MS: u64 = 1024;

/// Scheduled items, stored in a timing wheel. A binary heap would be far slower, because tests are
/// built without optimisation.
pub struct Calendar<T> {
    now_ms: u64,
    /// Buckets of `(due time, item)`. An entry's bucket is its due time modulo `WHEEL_MS`.
    wheel: Vec<VecDeque<(u64, T)>>,
    /// Scratch space for entries of the current bucket that are due on a later lap of the wheel.
    postponed: VecDeque<(u64, T)>,
}

impl<T> Calendar<T> {
    pub fn new() -> Self {
        let wheel = (0..WHEEL_MS).map(|_| VecDeque::new()).collect();
        Self { now_ms: 0, wheel, postponed: VecDeque::new() }
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn add(&mut self, delay_ms: u64, item: T) {
        let due_ms = self.now_ms + delay_ms;
        self.wheel[(due_ms % WHEEL_MS) as usize].push_back((due_ms, item));
    }

    /// Advances the clock to the next item and returns that item. If none is due by `limit_ms`,
    /// advances the clock to `limit_ms` and returns `None`.
    pub fn next_until(&mut self, limit_ms: u64) -> Option<T> {
        let wheel = &mut self.wheel[..];
        loop {
            let bucket = &mut wheel[(self.now_ms % WHEEL_MS) as usize];
            if !bucket.is_empty() {
                while let Some((due_ms, item)) = bucket.pop_front() {
                    if due_ms == self.now_ms {
                        bucket.append(&mut self.postponed);
                        return Some(item);
                    }
                    self.postponed.push_back((due_ms, item));
                }
                bucket.append(&mut self.postponed);
            }
            if self.now_ms >= limit_ms {
                return None;
            }
            self.now_ms += 1;
        }
    }
}
