//! A deterministic simulated network with a virtual clock, for testing protocol state machines.
//!
//! A test numbers its nodes, passes each [`Event`] from the [`Network`] to its node, and passes the
//! nodes' messages back to the network. Between events it injects faults. [`run_seeds`] repeats
//! such a test with many random seeds.

mod calendar;
mod network;
mod tests;

use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, thread};

pub use network::{Event, Network, Node};

const SEED_VARIABLE: &str = "HERALD_SIMULATOR_SEED";
const COUNT_VARIABLE: &str = "HERALD_SIMULATOR_SEEDS";

/// Runs `schedule` with each seed in `0..count`, on all cores. If any run panics, this panics with
/// the lowest failing seed.
///
/// Set `HERALD_SIMULATOR_SEED` to run a single seed, or `HERALD_SIMULATOR_SEEDS` to override
/// `count`.
pub fn run_seeds(count: u64, schedule: impl Fn(u64) + Sync) {
    if let Some(seed) = number_in(SEED_VARIABLE) {
        return schedule(seed);
    }
    if let Some(seed) = first_failure(number_in(COUNT_VARIABLE).unwrap_or(count), &schedule) {
        let test = thread::current().name().unwrap_or_default().to_owned();
        panic!("Seed {seed} failed. To replay it: {SEED_VARIABLE}={seed} cargo test --lib {test}");
    }
}

/// Whether `HERALD_SIMULATOR_SEED` is set to replay a single seed. Tests print a trace only then.
pub fn is_replay() -> bool {
    env::var_os(SEED_VARIABLE).is_some()
}

fn number_in(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

fn first_failure(count: u64, schedule: &(impl Fn(u64) + Sync)) -> Option<u64> {
    let (next, failed) = (AtomicU64::new(0), AtomicU64::new(count));
    let work = || {
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= failed.load(Ordering::Relaxed) {
                return;
            }
            if panic::catch_unwind(AssertUnwindSafe(|| schedule(seed))).is_err() {
                failed.fetch_min(seed, Ordering::Relaxed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(work);
        }
    });
    Some(failed.into_inner()).filter(|&seed| seed < count)
}
