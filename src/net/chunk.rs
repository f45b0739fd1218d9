//! Reference-counted buffers of unsent output. Bytes that go to many connections are stored once.

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crate::os::allocator::output_buffer;
use crate::resp::{BULK_FRAMING_LEN, write_bulk};

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

/// An append-only buffer of output. The chunk is freed when the last [`Slice`] that refers to it
/// has been sent or dropped.
pub struct Chunk(RefCell<Vec<u8>>);

impl Chunk {
    /// Nothing is appended to a chunk beyond this length, so that sent bytes are freed promptly.
    pub const FULL_LEN: usize = 64 * 1024;

    pub fn new(bytes: Vec<u8>) -> Rc<Self> {
        ALLOCATED.set(ALLOCATED.get() + bytes.capacity());
        Rc::new(Self(RefCell::new(bytes)))
    }

    pub fn with_capacity(capacity: usize) -> Rc<Self> {
        Self::new(output_buffer(capacity))
    }

    /// The total capacity of all live chunks, in bytes.
    pub fn allocated() -> usize {
        ALLOCATED.get()
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn has_room_for(&self, len: usize) -> bool {
        self.len() + len <= Self::FULL_LEN
    }

    /// Calls `write` to append up to `len` bytes. Returns the range of the appended bytes.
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

/// A byte range of a [`Chunk`], which keeps the chunk alive.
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

    /// Encodes `bytes` as a RESP bulk string in a new chunk.
    pub fn bulk(bytes: &[u8]) -> Self {
        let mut encoded = output_buffer(bytes.len() + BULK_FRAMING_LEN);
        write_bulk(&mut encoded, bytes);
        encoded.into()
    }

    pub fn bytes(&self) -> Ref<'_, [u8]> {
        Ref::map(self.chunk.0.borrow(), |bytes| &bytes[self.range.clone()])
    }

    /// If `part` points into this slice's memory, returns the offset of `part` in the chunk.
    pub fn position_of(&self, part: &[u8]) -> Option<usize> {
        let offset = part.as_ptr().addr().checked_sub(self.bytes().as_ptr().addr())?;
        (offset + part.len() <= self.range.len()).then(|| self.range.start + offset)
    }

    /// Converts the slice to a `Vec`, and the offset in the `Vec` at which the slice's bytes start.
    /// Takes over the chunk's buffer, and copies only if the chunk is shared.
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

/// Slices are equal only if they are the same range of the same chunk. Contents are not compared.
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
