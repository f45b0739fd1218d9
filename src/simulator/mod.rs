//! A seeded network in virtual time, for the protocols that are written as state machines.
//!
//! A test numbers its nodes, takes [`Event`]s from a [`Network`] and hands them to the nodes, and
//! gives the network what they send. Between steps it injects faults. [`run_seeds`] repeats that.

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

/// Runs `schedule` for the seeds below `count`, on every core, until one of them panics.
///
/// `HERALD_SIMULATOR_SEED` runs one seed alone, and `HERALD_SIMULATOR_SEEDS` replaces `count`.
pub fn run_seeds(count: u64, schedule: impl Fn(u64) + Sync) {
    if let Some(seed) = number_in(SEED_VARIABLE) {
        return schedule(seed);
    }
    if let Some(seed) = first_failure(number_in(COUNT_VARIABLE).unwrap_or(count), &schedule) {
        let test = thread::current().name().unwrap_or_default().to_owned();
        panic!("Seed {seed} failed. To replay it: {SEED_VARIABLE}={seed} cargo test --lib {test}");
    }
}

/// Whether one seed is being replayed, which is the time for a schedule to print what happens.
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
