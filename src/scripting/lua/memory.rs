//! An interpreter's allocator, which counts its memory and bounds it.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;

use super::Runtime;
use crate::os::allocator::block_size;

/// A smaller block is never refused, because Lua makes a few where it could not report a failure.
/// The periodic check catches a script that piles them up.
const MIN_REFUSED_LEN: usize = 16 * 1024;
const ALIGNMENT: usize = align_of::<f64>();
/// The sizes of a place in the two parts of a table. Each part has a power of two of them.
const ARRAY_ITEM_LEN: usize = size_of::<(f64, c_int)>();
const HASH_ITEM_LEN: usize = 2 * ARRAY_ITEM_LEN + size_of::<usize>();

#[derive(Default)]
pub struct Memory {
    pub used: Cell<usize>,
    /// The same, rounded up as `used_memory` counts it.
    pub occupied: Cell<usize>,
    pub limit: Cell<usize>,
    /// What was left after the last full collection.
    pub live: Cell<usize>,
    /// Lua's own code is running, so a refusal unwinds no Rust frame.
    pub(super) may_refuse: Cell<bool>,
    /// The buffers of native functions that are waiting for a callback.
    pub(super) held: Cell<usize>,
    /// The last request was granted, and may have grown the array part of a table.
    has_grown_array: Cell<bool>,
}

impl Memory {
    /// Lua has no emergency collection, so garbage gets only half of the room that is left.
    #[inline]
    pub(super) fn is_tight(&self) -> bool {
        let (live, limit) = (self.live.get(), self.limit.get());
        self.used.get() > limit.min(live + limit.saturating_sub(live) / 2).max(live + limit / 16)
    }

    /// Whether a request that is over the limit is granted all the same, and left to the periodic check.
    ///
    /// A table that is resized first grows its array part, and then gets a new hash part. If that
    /// were refused, the empty array would hide the keys that were to move into it.
    fn must_grant(&self, old_len: usize, len: usize) -> bool {
        self.has_grown_array.get()
            && old_len == 0
            && is_table_part(len, HASH_ITEM_LEN)
            && len / 2 <= self.used.get()
    }

    pub fn is_exceeded(&self) -> bool {
        self.used.get() > self.limit.get()
    }
}

fn is_table_part(len: usize, item_len: usize) -> bool {
    len.is_multiple_of(item_len) && (len / item_len).is_power_of_two()
}

/// # Safety
///
/// `runtime` points to a [`Runtime`]. `block` is null, or came from here with the length `old_len`.
pub(super) unsafe extern "C" fn allocate(
    runtime: *mut c_void,
    block: *mut c_void,
    old_len: usize,
    len: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the pointer.
    let memory = unsafe { &(*runtime.cast::<Runtime>()).memory };
    let used = (memory.used.get() - old_len).saturating_add(len);
    let is_refused = len >= MIN_REFUSED_LEN
        && len > old_len
        && used > memory.limit.get()
        && memory.may_refuse.get()
        && !memory.must_grant(old_len, len);
    memory.has_grown_array.set(!is_refused && len > old_len && is_table_part(len, ARRAY_ITEM_LEN));
    let (Ok(layout), false) = (Layout::from_size_align(len, ALIGNMENT), is_refused) else {
        return ptr::null_mut();
    };
    memory.used.set(used);
    memory.occupied.set(memory.occupied.get() - block_size(old_len) + block_size(len));
    // SAFETY: a block is resized or freed with the layout that it was made with, and none is empty.
    let block = unsafe {
        let old_layout = Layout::from_size_align_unchecked(old_len, ALIGNMENT);
        match (block.is_null(), len) {
            (true, 0) => return ptr::null_mut(),
            (true, _) => alloc::alloc(layout),
            (false, 0) => {
                alloc::dealloc(block.cast(), old_layout);
                return ptr::null_mut();
            }
            (false, _) => alloc::realloc(block.cast(), old_layout, len),
        }
    };
    if block.is_null() {
        alloc::handle_alloc_error(layout);
    }
    block.cast()
}
