//! Noticing Ctrl-C while the loop is busy.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static INTERRUPTIONS: AtomicUsize = AtomicUsize::new(0);

pub fn count_interruptions() -> io::Result<()> {
    // SAFETY: adding to an atomic is safe in a signal handler.
    unsafe {
        signal_hook::low_level::register(libc::SIGINT, || _ = INTERRUPTIONS.fetch_add(1, Relaxed))
    }
    .map(drop)
}

/// How many `SIGINT`s have come.
pub fn interruptions() -> usize {
    INTERRUPTIONS.load(Relaxed)
}
