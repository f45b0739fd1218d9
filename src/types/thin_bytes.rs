//! A byte buffer behind a single pointer. A small collection's handle shares a heap block with its key,
//! and with a `Vec` in it that block would be one size class larger.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::slice;

use crate::os::allocator::block_size;
use crate::types::defrag::{Defragment, FINISHED, Progress, Walk};

/// The header has the length in its low bits, and the label in the others.
const LEN_BITS: u32 = 33;

/// Invariant: the block has the layout `layout_for(len)`, and holds a header and then `len` initialised
/// bytes. An empty buffer has no block.
#[derive(Default)]
pub struct ThinBytes(Option<NonNull<u64>>);

// SAFETY: the buffer is the only owner of its block, as a `Vec<u8>` is.
unsafe impl Send for ThinBytes {}

/// The block fills its size class, so that the buffer can often grow in place.
#[inline]
fn layout_for(len: usize) -> Layout {
    Layout::from_size_align(block_size(size_of::<u64>() + len), align_of::<u64>())
        .expect("it is below 9 GB")
}

impl ThinBytes {
    #[inline]
    fn header(&self) -> u64 {
        // SAFETY: the block starts with an initialised header.
        self.0.map_or(0, |block| unsafe { block.read() })
    }

    #[inline]
    fn content(&self) -> NonNull<[u8]> {
        // SAFETY: the bytes start right after the header, which is inside the block.
        let start = self.0.map_or(NonNull::dangling(), |block| unsafe { block.add(1) }.cast());
        NonNull::slice_from_raw_parts(start, (self.header() % (1 << LEN_BITS)) as usize)
    }

    /// A number below 2^31 that the owner keeps with the bytes. It is 0 while the buffer is empty.
    #[inline]
    pub fn label(&self) -> usize {
        (self.header() >> LEN_BITS) as usize
    }

    #[inline]
    pub fn set_label(&mut self, label: usize) {
        assert!(label < 1 << (u64::BITS - LEN_BITS));
        if let Some(block) = self.0 {
            // SAFETY: the header keeps its length.
            unsafe { block.write((label as u64) << LEN_BITS | self.len() as u64) };
        }
    }

    pub fn memory_usage(&self) -> usize {
        self.0.map_or(0, |_| layout_for(self.len()).size())
    }

    /// Truncates the bytes, or extends them with zeros.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        assert!((len as u64) < 1 << LEN_BITS);
        let (old_len, label) = (self.len(), self.label() as u64);
        if len == 0 {
            return *self = Self::default();
        }
        let block = match self.0 {
            Some(block) if layout_for(len) == layout_for(old_len) => block,
            _ => self.move_to_block_for(len),
        };
        // SAFETY: the block has room for the header and `len` bytes, of which the first `old_len` are
        // initialised.
        unsafe {
            if len > old_len {
                block.add(1).cast::<u8>().add(old_len).write_bytes(0, len - old_len);
            }
            block.write(label << LEN_BITS | len as u64);
        }
    }

    /// Moves as many of the bytes as fit to a block for `len` bytes. The caller must write the header.
    /// This does not use `realloc`, which would keep a block that is too large.
    #[inline(never)]
    fn move_to_block_for(&mut self, len: usize) -> NonNull<u64> {
        let layout = layout_for(len);
        // SAFETY: the layout's size is not zero.
        let block = NonNull::new(unsafe { alloc::alloc(layout) }.cast::<u64>())
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the new block has room for `len` bytes after its header.
        unsafe {
            block
                .add(1)
                .cast::<u8>()
                .copy_from_nonoverlapping(self.content().cast(), self.len().min(len))
        };
        *self = Self(Some(block));
        block
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and the reference borrows from `self`.
        unsafe { self.content().as_ref() }
    }
}

impl DerefMut for ThinBytes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the bytes are initialised, and `self` is borrowed exclusively.
        unsafe { self.content().as_mut() }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        copy.resize(self.len());
        copy.copy_from_slice(self);
        copy.set_label(self.label());
        copy
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        if let Some(block) = self.0 {
            // SAFETY: the block was allocated with this layout.
            unsafe { alloc::dealloc(block.as_ptr().cast(), layout_for(self.len())) };
        }
    }
}

impl Defragment for ThinBytes {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        let Some(block) = self.0 else { return FINISHED };
        // SAFETY: the header and the bytes are initialised.
        let whole = unsafe {
            slice::from_raw_parts(block.as_ptr().cast::<u8>(), size_of::<u64>() + self.len())
        };
        if walk.should_move(whole) {
            *self = self.clone();
        }
        FINISHED
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::allocator::{claim_thread, used_by_this_thread};

    #[test]
    fn behaves_as_a_vector_and_holds_only_its_size_class() {
        claim_thread();
        let (mut rng, mut model) = (fastrand::Rng::with_seed(15), Vec::with_capacity(5000));
        let (before, mut bytes, mut label) = (used_by_this_thread(), ThinBytes::default(), 0);
        for _ in 0..5_000 {
            let len = rng.usize(..5000) >> rng.u32(..13);
            bytes.resize(len);
            model.resize(len, 0);
            assert_eq!((&*bytes, bytes.label()), (&*model, if len == 0 { 0 } else { label }));
            assert_eq!(used_by_this_thread() - before, bytes.memory_usage());
            rng.fill(&mut model);
            bytes.copy_from_slice(&model);
            label = if len == 0 { 0 } else { rng.usize(..1 << 31) };
            bytes.set_label(label);
            bytes = if rng.bool() { bytes.clone() } else { bytes };
        }
        drop(bytes);
        assert_eq!(used_by_this_thread(), before);
    }
}
