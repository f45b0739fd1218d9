//! Bytes waiting to be sent, held once however many connections are owed them.

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crate::os::allocator::output_buffer;
use crate::resp::{BULK_FRAMING_LEN, write_bulk};

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

/// An append-only buffer. It is freed when the last [`Slice`] of it has been sent.
pub struct Chunk(RefCell<Vec<u8>>);

impl Chunk {
    /// Appending stops at this length, so that a chunk is freed soon after it has been sent.
    pub const FULL_LEN: usize = 64 * 1024;

    pub fn new(bytes: Vec<u8>) -> Rc<Self> {
        ALLOCATED.set(ALLOCATED.get() + bytes.capacity());
        Rc::new(Self(RefCell::new(bytes)))
    }

    pub fn with_capacity(capacity: usize) -> Rc<Self> {
        Self::new(output_buffer(capacity))
    }

    /// The memory that all chunks hold.
    pub fn allocated() -> usize {
        ALLOCATED.get()
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn has_room_for(&self, len: usize) -> bool {
        self.len() + len <= Self::FULL_LEN
    }

    /// Lets `write` append up to `len` bytes, and returns where they lie.
    #[inline]
    pub fn append(&self, len: usize, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let mut bytes = self.0.borrow_mut();
        let (start, capacity) = (bytes.len(), bytes.capacity());
        if start + len > capacity {
            Self::grow(&mut bytes, start + len);
        }
        write(&mut bytes);
        ALLOCATED.set(ALLOCATED.get() + bytes.capacity() - capacity);
        start..bytes.len()
    }

    #[inline(never)]
    fn grow(bytes: &mut Vec<u8>, needed: usize) {
        let mut larger = output_buffer(needed.next_power_of_two().min(Self::FULL_LEN).max(needed));
        larger.extend_from_slice(bytes);
        *bytes = larger;
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        ALLOCATED.set(ALLOCATED.get() - self.0.get_mut().capacity());
    }
}

/// A range of a chunk.
#[derive(Clone)]
pub struct Slice {
    pub chunk: Rc<Chunk>,
    pub range: Range<usize>,
}

impl Slice {
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut copy = output_buffer(bytes.len());
        copy.extend_from_slice(bytes);
        copy.into()
    }

    /// `bytes` as a bulk string, in a chunk of its own.
    pub fn bulk(bytes: &[u8]) -> Self {
        let mut encoded = output_buffer(bytes.len() + BULK_FRAMING_LEN);
        write_bulk(&mut encoded, bytes);
        encoded.into()
    }

    pub fn bytes(&self) -> Ref<'_, [u8]> {
        Ref::map(self.chunk.0.borrow(), |bytes| &bytes[self.range.clone()])
    }

    /// Where `part` lies in the chunk, if it is borrowed from this slice.
    pub fn position_of(&self, part: &[u8]) -> Option<usize> {
        let offset = part.as_ptr().addr().checked_sub(self.bytes().as_ptr().addr())?;
        (offset + part.len() <= self.range.len()).then(|| self.range.start + offset)
    }

    /// A buffer, and where the slice starts in it. It is a copy only if the chunk is shared.
    pub(super) fn into_owned(self) -> (Vec<u8>, usize) {
        if Rc::strong_count(&self.chunk) > 1 {
            return (self.bytes().to_vec(), 0);
        }
        let mut bytes = self.chunk.0.take();
        ALLOCATED.set(ALLOCATED.get() - bytes.capacity());
        bytes.truncate(self.range.end);
        (bytes, self.range.start)
    }
}

/// The same bytes in memory, not merely equal ones.
impl PartialEq for Slice {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.chunk, &other.chunk) && self.range == other.range
    }
}

impl From<Vec<u8>> for Slice {
    fn from(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), chunk: Chunk::new(bytes) }
    }
}
