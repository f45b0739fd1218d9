//! Frees large values on a background thread.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::thread;

use super::{Database, Entry};
use crate::config::Config;

/// A value with at most this many allocations is freed immediately, which is faster than handing
/// the value to the background thread.
const MIN_ALLOCATIONS: usize = 64;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Freeing {
    #[default]
    Now,
    InBackground,
}

impl Freeing {
    pub fn lazy_if(lazy: bool) -> Self {
        if lazy { Self::InBackground } else { Self::Now }
    }

    /// The command to propagate for a key that was deleted with this kind of freeing.
    pub fn command(self) -> &'static [u8] {
        match self {
            Self::Now => b"DEL",
            Self::InBackground => b"UNLINK",
        }
    }
}

/// An object for the background thread to drop, and how many values it counts as in `INFO`'s
/// lazyfree statistics.
type Garbage = (Box<dyn Send>, usize);

#[derive(Default)]
pub struct LazyFree {
    pub on_expiry: Freeing,
    pub on_eviction: Freeing,
    /// How to free a value that a command deletes or replaces as a side effect
    /// (`lazyfree-lazy-server-del`).
    pub on_overwrite: Freeing,
    /// The channel to the background thread. `None` until the first job starts the thread.
    jobs: Option<Sender<Garbage>>,
    sent: usize,
    freed: Arc<AtomicUsize>,
    freed_before_reset: usize,
}

impl LazyFree {
    pub(super) fn configure(&mut self, config: &Config) {
        self.on_expiry = Freeing::lazy_if(config.lazyfree_lazy_expire);
        self.on_eviction = Freeing::lazy_if(config.lazyfree_lazy_eviction);
        self.on_overwrite = Freeing::lazy_if(config.lazyfree_lazy_server_del);
    }

    pub fn pending(&self) -> usize {
        self.sent - self.freed.load(Relaxed)
    }

    pub fn freed(&self) -> usize {
        self.freed.load(Relaxed) - self.freed_before_reset
    }

    pub fn reset_stats(&mut self) {
        self.freed_before_reset = self.freed.load(Relaxed);
    }

    #[inline]
    pub(super) fn free(&mut self, entry: Entry, freeing: Freeing) {
        if freeing == Freeing::InBackground && entry.view().allocations() > MIN_ALLOCATIONS {
            self.send((Box::new(entry), 1));
        }
    }

    pub(super) fn free_database(&mut self, db: Database, freeing: Freeing) {
        let len = db.len();
        if freeing == Freeing::InBackground && len > 0 {
            self.send((Box::new(db), len));
        }
    }

    /// Frees auxiliary data about keys, such as an index, in the background. The data is not
    /// counted in the lazyfree statistics.
    pub fn free_bookkeeping(&mut self, garbage: impl Send + 'static) {
        self.send((Box::new(garbage), 0));
    }

    /// Hands `garbage` to the background thread. If the thread cannot be started, the garbage is
    /// dropped on the calling thread.
    fn send(&mut self, garbage: Garbage) {
        if self.jobs.is_none() {
            self.jobs = self.start_thread();
        }
        let count = garbage.1;
        if self.jobs.as_ref().is_some_and(|jobs| jobs.send(garbage).is_ok()) {
            self.sent += count;
        }
    }

    fn start_thread(&self) -> Option<Sender<Garbage>> {
        let (sender, jobs) = mpsc::channel::<Garbage>();
        let freed = Arc::clone(&self.freed);
        let work = move || {
            for (garbage, count) in jobs {
                drop(garbage);
                freed.fetch_add(count, Relaxed);
            }
        };
        thread::Builder::new().name("lazy-free".into()).spawn(work).ok().map(|_| sender)
    }
}
