//! Makes every wait fail after a time limit, or as soon as a signal asks the benchmark to stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

const PATIENCE: Duration = Duration::from_secs(30);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Makes Ctrl-C and `SIGTERM` fail the next [`Deadline::check`] instead of killing the process, so
/// that servers and temporary files are cleaned up.
pub fn catch_interruptions() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))?;
    }
    Ok(())
}

pub struct Deadline {
    awaited: &'static str,
    start: Instant,
}

impl Deadline {
    pub fn waiting_for(awaited: &'static str) -> Self {
        Self { awaited, start: Instant::now() }
    }

    /// Restarts the time limit. Call this when the awaited operation has made progress.
    pub fn renew(&mut self) {
        self.start = Instant::now();
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        ensure!(self.start.elapsed() < PATIENCE, "waited {PATIENCE:?} for {}", self.awaited);
        Ok(())
    }
}
