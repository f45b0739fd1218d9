//! Waiting on a condition.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take before a test calls it a hang. It is far more than is needed.
pub const PATIENCE: Duration = Duration::from_secs(20);

const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()));
}

#[track_caller]
pub fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "still waiting after {PATIENCE:?}");
        thread::sleep(POLL_INTERVAL);
    }
}
