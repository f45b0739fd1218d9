//! Helpers that poll until a condition holds, and fail the test on a timeout.

use std::thread;
use std::time::{Duration, Instant};

/// How long a test waits for anything before failing it as a hang. Normal waits are far shorter.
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
