//! The global allocator: mimalloc, wrapped to count the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use libmimalloc_sys as mimalloc;

// Fuzzing builds use the system allocator, so that the sanitizer sees every block.
#[cfg_attr(not(fuzzing), global_allocator)]
#[cfg_attr(fuzzing, allow(dead_code))]
static ALLOCATOR: Counting = Counting;

/// The bytes allocated minus the bytes freed by threads other than the event loop's. The event loop
/// thread counts in `USED_BY_LOOP`, to avoid atomic operations. One thread may free a block that
/// another allocated, so either counter can wrap around, but their wrapping sum is correct.
static USED_BY_OTHERS: AtomicUsize = AtomicUsize::new(0);
thread_local! {
    static USED_BY_LOOP: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Marks the calling thread as the event loop thread, which counts its memory without atomics.
pub fn claim_thread() {
    USED_BY_LOOP.set(USED_BY_LOOP.get().or(Some(0)));
}

/// The bytes in use, with each block rounded up to its size class. The result is correct only on
/// the event loop thread, because no other thread can read that thread's counter.
pub fn used_memory() -> usize {
    USED_BY_OTHERS.load(Relaxed).wrapping_add(used_by_this_thread())
}

pub fn used_by_this_thread() -> usize {
    USED_BY_LOOP.get().unwrap_or(0)
}

pub fn name() -> String {
    // SAFETY: `mi_version` takes no arguments and returns a constant.
    let version = unsafe { mimalloc::mi_version() };
    format!("mimalloc-{}.{}.{}", version / 10_000, version / 100 % 100, version % 100)
}

/// A separate mimalloc heap for output buffers, or null if it could not be created. Any thread may
/// allocate from a mimalloc heap, and this heap is never deleted.
static OUTPUT_HEAP: LazyLock<AtomicPtr<mimalloc::mi_heap_t>> = LazyLock::new(|| {
    // SAFETY: `mi_heap_new` has no preconditions.
    AtomicPtr::new(unsafe { mimalloc::mi_heap_new() })
});

/// Allocates an empty buffer on pages that hold only output buffers.
///
/// A page is returned to the system only when all its blocks are free. If a slow client's output
/// shared pages with keys or the replication backlog, those pages would stay resident after the
/// client had disconnected.
pub fn output_buffer(capacity: usize) -> Vec<u8> {
    let heap = OUTPUT_HEAP.load(Relaxed);
    if cfg!(fuzzing) || heap.is_null() || capacity == 0 {
        return Vec::with_capacity(capacity);
    }
    // SAFETY: the heap is not null and is never deleted.
    let block = unsafe { mimalloc::mi_heap_malloc(heap, capacity) };
    if block.is_null() {
        return Vec::with_capacity(capacity);
    }
    count(block_size(capacity));
    // SAFETY: the block holds `capacity` bytes, and the global allocator can free and resize blocks
    // from any mimalloc heap.
    unsafe { Vec::from_raw_parts(block.cast(), 0, capacity) }
}

/// The numeric id of mimalloc's `mi_option_purge_delay`, which the Rust bindings omit. The option
/// sets how many milliseconds mimalloc waits before it returns free pages to the system.
const PURGE_DELAY: mimalloc::mi_option_t = 15;

/// Returns free pages to the operating system on a background thread, because releasing a gigabyte
/// takes 100 ms or more.
#[derive(Default)]
pub struct Janitor {
    thread: Option<JoinHandle<()>>,
    last_round: Option<Instant>,
}

impl Janitor {
    const INTERVAL: Duration = Duration::from_secs(1);

    /// Called by the server cron. Wakes the background thread at most once per `INTERVAL`. The
    /// thread is not started until the first call, because `daemonize` runs earlier and needs the
    /// process to have only one thread.
    pub fn tick(&mut self, now: Instant) {
        collect(false);
        if self.last_round.is_some_and(|last| now - last < Self::INTERVAL) {
            return;
        }
        self.last_round = Some(now);
        match &self.thread {
            Some(janitor) => janitor.thread().unpark(),
            None => self.thread = Self::start(),
        }
    }

    /// Starts the thread, and postpones mimalloc's own release of pages by an hour. If the thread
    /// cannot start, mimalloc keeps releasing pages itself, during ordinary allocator calls.
    fn start() -> Option<JoinHandle<()>> {
        let work = || {
            // mimalloc ignores a request to collect from a thread that has never allocated.
            drop(std::hint::black_box(Box::new(0_u8)));
            loop {
                release_all_free_pages();
                thread::park();
            }
        };
        let thread = thread::Builder::new().name("janitor".into()).spawn(work).ok()?;
        // SAFETY: the option is a plain number, and every value is valid.
        unsafe { mimalloc::mi_option_set(PURGE_DELAY, 3_600_000) };
        Some(thread)
    }
}

pub fn release_all_free_pages() {
    collect(true);
}

/// Hands the calling thread's empty pages back to mimalloc. With `release`, also returns all free
/// pages to the operating system.
fn collect(release: bool) {
    let heap = OUTPUT_HEAP.load(Relaxed);
    // SAFETY: the heap is never deleted. Both functions may be called at any time, and touch no
    // block that is in use.
    unsafe {
        if !heap.is_null() {
            mimalloc::mi_heap_collect(heap, release);
        }
        mimalloc::mi_collect(release);
    }
}

/// Rounds `size` up to mimalloc's size class: 8, then multiples of 16 up to 128, then four classes
/// for each doubling, with steps of at most 64 KiB.
#[inline]
pub fn block_size(size: usize) -> usize {
    let step = match size {
        0..=8 => 8,
        9..=128 => 16,
        _ => (1 << ((size - 1).ilog2() - 2)).min(64 * 1024),
    };
    (size + step - 1) & !(step - 1)
}

#[inline]
fn count(change: usize) {
    match USED_BY_LOOP.get() {
        Some(used) => USED_BY_LOOP.set(Some(used.wrapping_add(change))),
        None => _ = USED_BY_OTHERS.fetch_add(change, Relaxed),
    }
}

struct Counting;

/// The alignment that `mi_malloc` guarantees for every block.
const NATURAL_ALIGNMENT: usize = size_of::<usize>();

// SAFETY: every call goes to the mimalloc function with the same contract and at least the
// alignment asked for. Counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(block_size(layout.size()));
        // SAFETY: a layout's alignment is a power of two.
        unsafe {
            if layout.align() <= NATURAL_ALIGNMENT {
                mimalloc::mi_malloc(layout.size()).cast()
            } else {
                mimalloc::mi_malloc_aligned(layout.size(), layout.align()).cast()
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(block_size(layout.size()));
        // SAFETY: a layout's alignment is a power of two.
        unsafe { mimalloc::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(block_size(size).wrapping_sub(block_size(layout.size())));
        // SAFETY: the caller passes a live block from this allocator, with the block's layout.
        unsafe { mimalloc::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(block_size(layout.size()).wrapping_neg());
        // SAFETY: the caller passes a live block from this allocator.
        unsafe { mimalloc::mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_purge_delay_option_has_its_default_of_one_second() {
        // SAFETY: `mi_option_get` only reads an option.
        assert_eq!(unsafe { mimalloc::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn output_buffers_are_counted_and_grow_like_any_other() {
        claim_thread();
        let before = used_by_this_thread();
        for capacity in [0, 1, 100, 16_000, 600_000] {
            let mut buffer = output_buffer(capacity);
            assert_eq!((buffer.len(), buffer.capacity()), (0, capacity));
            buffer.resize(capacity, 7);
            buffer.resize(3 * capacity + 1, 7);
            assert!(buffer.iter().all(|&byte| byte == 7));
            assert_eq!(used_by_this_thread() - before, block_size(buffer.capacity()));
        }
        assert_eq!(used_by_this_thread(), before);
    }

    #[test]
    fn block_sizes_are_those_of_mimalloc() {
        for size in 1..60_000 {
            // SAFETY: `mi_good_size` only computes a size.
            assert_eq!(block_size(size), unsafe { mimalloc::mi_good_size(size) }, "{size}");
        }
    }
}
