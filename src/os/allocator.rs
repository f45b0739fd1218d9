//! mimalloc, counting the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use libmimalloc_sys as mimalloc;

// The fuzzer's sanitizer has to see every block.
#[cfg_attr(not(fuzzing), global_allocator)]
#[cfg_attr(fuzzing, allow(dead_code))]
static ALLOCATOR: Counting = Counting;

/// The loop's thread counts without atomics. A block may be freed on another thread than the one that
/// allocated it, so either count may wrap; their sum is right.
static USED_BY_OTHERS: AtomicUsize = AtomicUsize::new(0);
thread_local! {
    static USED_BY_LOOP: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Marks this thread as the loop's.
pub fn claim_thread() {
    USED_BY_LOOP.set(USED_BY_LOOP.get().or(Some(0)));
}

/// The bytes allocated, rounded up as the allocator rounds them. Only the loop's thread can tell.
pub fn used_memory() -> usize {
    USED_BY_OTHERS.load(Relaxed).wrapping_add(used_by_this_thread())
}

pub fn used_by_this_thread() -> usize {
    USED_BY_LOOP.get().unwrap_or(0)
}

pub fn name() -> String {
    // SAFETY: it takes no argument and returns a constant.
    let version = unsafe { mimalloc::mi_version() };
    format!("mimalloc-{}.{}.{}", version / 10_000, version / 100 % 100, version % 100)
}

/// Null if it could not be made. Any thread may use a heap, and this one is never deleted.
static OUTPUT_HEAP: LazyLock<AtomicPtr<mimalloc::mi_heap_t>> = LazyLock::new(|| {
    // SAFETY: it may be called at any time.
    AtomicPtr::new(unsafe { mimalloc::mi_heap_new() })
});

/// An empty buffer, on pages that hold only output. A page goes back to the system when all its
/// blocks are free, so keys or replication backlog that were written while a client was behind would
/// otherwise keep that client's output resident after it has gone.
pub fn output_buffer(capacity: usize) -> Vec<u8> {
    let heap = OUTPUT_HEAP.load(Relaxed);
    if cfg!(fuzzing) || heap.is_null() || capacity == 0 {
        return Vec::with_capacity(capacity);
    }
    // SAFETY: the heap is live.
    let block = unsafe { mimalloc::mi_heap_malloc(heap, capacity) };
    if block.is_null() {
        return Vec::with_capacity(capacity);
    }
    count(block_size(capacity));
    // SAFETY: the block has that size, and the global allocator frees and resizes blocks of any heap.
    unsafe { Vec::from_raw_parts(block.cast(), 0, capacity) }
}

/// `mi_option_purge_delay`, in milliseconds, which the bindings leave out.
const PURGE_DELAY: mimalloc::mi_option_t = 15;

/// Gives free pages back to the system. For a gigabyte that takes a tenth of a second or more, so a
/// thread does it.
#[derive(Default)]
pub struct Janitor {
    thread: Option<JoinHandle<()>>,
    last_round: Option<Instant>,
}

impl Janitor {
    const INTERVAL: Duration = Duration::from_secs(1);

    /// For the cron. The thread starts with the first call, which is after any daemonising.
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

    /// Without the thread, mimalloc goes on doing it in whichever call finds it due.
    fn start() -> Option<JoinHandle<()>> {
        let work = || {
            // A thread collects only once it has allocated.
            drop(std::hint::black_box(Box::new(0_u8)));
            loop {
                release_all_free_pages();
                thread::park();
            }
        };
        let thread = thread::Builder::new().name("janitor".into()).spawn(work).ok()?;
        // SAFETY: the option is a plain number, and any is valid.
        unsafe { mimalloc::mi_option_set(PURGE_DELAY, 3_600_000) };
        Some(thread)
    }
}

pub fn release_all_free_pages() {
    collect(true);
}

/// Frees this thread's empty pages. With `release`, all free pages then go back to the system.
fn collect(release: bool) {
    let heap = OUTPUT_HEAP.load(Relaxed);
    // SAFETY: the heap is live. Both may be called at any time, and touch no block in use.
    unsafe {
        if !heap.is_null() {
            mimalloc::mi_heap_collect(heap, release);
        }
        mimalloc::mi_collect(release);
    }
}

/// mimalloc's size classes: multiples of 16 at first, then four for each doubling.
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

/// What every block from `mi_malloc` is aligned to.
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
        // SAFETY: the caller passes a live block of ours, with its layout.
        unsafe { mimalloc::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(block_size(layout.size()).wrapping_neg());
        // SAFETY: the caller passes a live block of ours.
        unsafe { mimalloc::mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_option_with_that_number_is_the_delay_of_a_second() {
        // SAFETY: it only reads.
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
            // SAFETY: it only computes.
            assert_eq!(block_size(size), unsafe { mimalloc::mi_good_size(size) }, "{size}");
        }
    }
}
