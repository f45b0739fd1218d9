//! The allocator of a Lua interpreter, which counts its memory and enforces `script-memory-limit`.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;

use super::Runtime;
use crate::os::allocator::block_size;

/// Requests below this size are never refused, because Lua makes some small allocations where it
/// cannot handle a failure. `Lua::check_memory` stops a script that accumulates small blocks.
const MIN_REFUSED_LEN: usize = 16 * 1024;
const ALIGNMENT: usize = align_of::<f64>();
/// The size of one entry in the array part of a Lua table. Lua grows the array part and the hash
/// part to a power-of-two number of entries.
const ARRAY_ITEM_LEN: usize = size_of::<(f64, c_int)>();
/// The size of one entry in the hash part of a Lua table: a key, a value and a link.
const HASH_ITEM_LEN: usize = 2 * ARRAY_ITEM_LEN + size_of::<usize>();

#[derive(Default)]
pub struct Memory {
    /// The bytes that Lua has allocated and not yet freed.
    pub used: Cell<usize>,
    /// Like `used`, but with each block rounded up to its size class, as `used_memory` counts it.
    pub occupied: Cell<usize>,
    pub limit: Cell<usize>,
    /// The value of `used` after the last full garbage collection.
    pub live: Cell<usize>,
    /// True while Lua's C code is running. Only then may an allocation fail: Lua reports the
    /// failure with a `longjmp`, which must not skip a Rust frame.
    pub(super) may_refuse: Cell<bool>,
    /// Bytes in the Rust buffers of native functions that are waiting for a Lua callback to return.
    pub(super) held: Cell<usize>,
    /// Whether the previous allocation looked like a Lua table growing its array part: it was
    /// granted, and its size was a power-of-two number of array entries. See `must_grant`.
    has_grown_array: Cell<bool>,
}

impl Memory {
    /// Whether a full garbage collection is due. Lua 5.1 does not collect when an allocation fails,
    /// so garbage alone could make a script hit the memory limit. A collection is therefore due
    /// once `used` is halfway from `live` to `limit`. At least 1/16 of the limit must be allocated
    /// between collections, so that they do not run constantly.
    #[inline]
    pub(super) fn is_tight(&self) -> bool {
        let (live, limit) = (self.live.get(), self.limit.get());
        self.used.get() > limit.min(live + limit.saturating_sub(live) / 2).max(live + limit / 16)
    }

    /// Whether an over-limit request must be granted anyway, leaving `Lua::check_memory` to stop
    /// the script.
    ///
    /// Lua resizes a table by first growing its array part, then allocating a new hash part, and
    /// then moving integer keys from the old hash part into the array. If the second allocation
    /// failed, those keys would read as nil, because Lua would look for them in the still empty
    /// array entries.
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

/// The allocation function (`lua_Alloc`) that Lua uses to allocate, resize and free blocks.
///
/// # Safety
///
/// `runtime` must point to a [`Runtime`]. `block` must be null, or a block of `old_len` bytes that
/// this function returned.
pub(super) unsafe extern "C" fn allocate(
    runtime: *mut c_void,
    block: *mut c_void,
    old_len: usize,
    len: usize,
) -> *mut c_void {
    // SAFETY: the caller guarantees that `runtime` points to a `Runtime`.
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
    // SAFETY: a block is resized or freed with the layout that it was allocated with, and no
    // zero-sized block is ever allocated.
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
