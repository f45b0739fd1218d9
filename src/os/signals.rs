//! Counts `SIGINT`s in a signal handler, so that Ctrl-C is noticed even while the event loop is
//! blocked, as it is during the final save of a shutdown.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static INTERRUPTIONS: AtomicUsize = AtomicUsize::new(0);

pub fn count_interruptions() -> io::Result<()> {
    // SAFETY: the handler only increments an atomic, which is async-signal-safe.
    unsafe {
        signal_hook::low_level::register(libc::SIGINT, || _ = INTERRUPTIONS.fetch_add(1, Relaxed))
    }
    .map(drop)
}

/// How many `SIGINT`s have arrived since [`count_interruptions`] was called.
pub fn interruptions() -> usize {
    INTERRUPTIONS.load(Relaxed)
}
