//! Finds out whether `sendfile` or a copy for each socket is cheaper on this machine.
//!
//! Either can win by a fifth or more, depending on the kernel, the processor and the size of the output.
//! So each large fan-out is timed, and now and then one goes the way that has been losing.

use std::time::Duration;

/// One fan-out in this many, of each size, tries the other way.
const TRIAL_INTERVAL: u32 = 32;
/// The first fan-outs of each size take turns.
const FIRST_TRIALS: u32 = 8;
/// A fan-out that never ends is judged after this many bytes.
const MAX_TRIAL_LEN: usize = 256 << 20;

/// What is known about outputs whose lengths have the same highest bit.
#[derive(Clone, Copy, Default)]
struct Record {
    fanouts: u32,
    /// A moving average of nanoseconds per byte, for copying and for `sendfile`. Zero until measured.
    costs: [f64; 2],
}

impl Record {
    fn favours_sendfile(self) -> bool {
        self.costs[1] <= self.costs[0]
    }
}

struct Trial {
    size: usize,
    uses_sendfile: bool,
    time: Duration,
    len: usize,
}

#[derive(Default)]
pub struct Trials {
    records: [Record; 32],
    running: Option<Trial>,
}

fn size_of_output(len: usize) -> usize {
    len.max(1).ilog2().min(31) as usize
}

impl Trials {
    /// Whether output of this length should go through `sendfile` now.
    pub fn wants_sendfile(&self, len: usize) -> bool {
        let size = size_of_output(len);
        let running = self.running.as_ref().filter(|trial| trial.size == size);
        running.map_or(self.records[size].favours_sendfile(), |trial| trial.uses_sendfile)
    }

    /// Starts timing a fan-out of `len` bytes to each socket, unless one is being timed.
    pub fn begin(&mut self, len: usize) {
        if self.running.is_some() {
            return;
        }
        let size = size_of_output(len);
        let record = &mut self.records[size];
        record.fanouts = record.fanouts.wrapping_add(1);
        let uses_sendfile = match record.fanouts {
            count @ ..=FIRST_TRIALS => count % 2 == 1,
            count => record.favours_sendfile() != count.is_multiple_of(TRIAL_INTERVAL),
        };
        self.running = Some(Trial { size, uses_sendfile, time: Duration::ZERO, len: 0 });
    }

    /// Records that writing `len` bytes, to any number of sockets, has taken `time`.
    #[inline]
    pub fn add(&mut self, len: usize, time: Duration) {
        let Some(trial) = &mut self.running else { return };
        (trial.len, trial.time) = (trial.len + len, trial.time + time);
        if trial.len >= MAX_TRIAL_LEN {
            self.end();
        }
    }

    #[inline]
    pub fn end(&mut self) {
        let Some(trial) = self.running.take().filter(|trial| trial.len > 0) else { return };
        let cost = trial.time.as_nanos() as f64 / trial.len as f64;
        let average = &mut self.records[trial.size].costs[usize::from(trial.uses_sendfile)];
        // A fan-out can be slow by chance, as when the process is preempted, but not fast by chance.
        *average = match *average {
            0.0 => cost,
            old if cost < old => old.midpoint(cost),
            old => old + (cost.min(2.0 * old) - old) / 8.0,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_mostly_goes_the_cheaper_way_despite_noise_and_follows_a_change() {
        let (mut rng, mut trials) = (fastrand::Rng::with_seed(17), Trials::default());
        for sendfile_wins_at in [10_000, 100_000, 10_000] {
            let mut wrong = 0;
            for len in [10_000, 100_000].repeat(2_000) {
                trials.begin(len);
                let is_right = trials.wants_sendfile(len) == (len == sendfile_wins_at);
                let noise = if rng.u8(..50) == 0 { 2_000 } else { rng.u64(95..105) };
                trials.add(len, Duration::from_nanos(noise * if is_right { 100 } else { 125 }));
                trials.end();
                wrong += usize::from(!is_right);
            }
            assert!(wrong < 400, "{wrong} of 4000");
        }
    }
}
