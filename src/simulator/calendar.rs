//! Virtual time, and what is due in it.

use std::collections::VecDeque;

const WHEEL_MS: u64 = 1024;

/// A timing wheel. Tests are built without optimisation, where a binary heap is far slower.
pub struct Calendar<T> {
    now_ms: u64,
    /// An entry is filed under its time, modulo the wheel's size.
    wheel: Vec<VecDeque<(u64, T)>>,
    /// Entries of the present millisecond's slot that belong to a later round.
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

    /// Moves time on to the next item and returns it, or else to `limit_ms`.
    pub fn next_until(&mut self, limit_ms: u64) -> Option<T> {
        let wheel = &mut self.wheel[..];
        loop {
            let slot = &mut wheel[(self.now_ms % WHEEL_MS) as usize];
            if !slot.is_empty() {
                while let Some((due_ms, item)) = slot.pop_front() {
                    if due_ms == self.now_ms {
                        slot.append(&mut self.postponed);
                        return Some(item);
                    }
                    self.postponed.push_back((due_ms, item));
                }
                slot.append(&mut self.postponed);
            }
            if self.now_ms >= limit_ms {
                return None;
            }
            self.now_ms += 1;
        }
    }
}
