//! A key and its value in one allocation, behind one pointer.
//!
//! ```text
//! a short string:  | header | key | string |
//! anything else:   | header | Value | key |
//! ```
//!
//! The header takes 16 bytes, so a key and a string of 16 bytes each take 48, and a lookup has one
//! cache miss after the table's.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::slice;

use super::value::{Value, View};
use crate::os::allocator::block_size;

/// In `string_len`, it says that the entry holds a [`Value`].
const HAS_VALUE: u8 = u8::MAX;
const MAX_INLINE_LEN: usize = HAS_VALUE as usize - 1;

#[repr(C)]
struct Header {
    /// Zero if the key does not expire.
    deadline_ms: i64,
    key_len: u32,
    access: [u8; 3],
    string_len: u8,
}

const _: () = assert!(size_of::<Header>() == 16 && align_of::<Value>() <= align_of::<Header>());

impl Header {
    fn key_offset(&self) -> usize {
        size_of::<Self>() + if self.string_len == HAS_VALUE { size_of::<Value>() } else { 0 }
    }

    fn inline_len(&self) -> usize {
        if self.string_len == HAS_VALUE { 0 } else { self.string_len.into() }
    }

    /// Rounded up as the allocator would round it, so that a string can grow a little in place.
    fn layout(&self) -> Layout {
        let size = self.key_offset() + self.key_len as usize + self.inline_len();
        Layout::from_size_align(size.next_multiple_of(16), align_of::<Self>())
            .expect("it is below 5 GB")
    }
}

/// Owns a block of its header's `layout`, in which everything that the header describes is
/// initialised.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry is the only owner of its block, which holds bytes and perhaps a `Value`.
unsafe impl Send for Entry where Value: Send {}

impl Entry {
    /// The protocol's limit on an argument keeps keys within this.
    pub const MAX_KEY_LEN: usize = u32::MAX as usize;

    #[inline]
    pub fn with_string(key: &[u8], string: &[u8]) -> Self {
        if string.len() > MAX_INLINE_LEN {
            return Self::with_value(key, string.to_vec().into());
        }
        Self::allocate(key, string, None)
    }

    pub fn with_value(key: &[u8], value: Value) -> Self {
        Self::allocate(key, &[], Some(value))
    }

    /// `string` is short, and is empty if there is a `value`.
    #[inline]
    fn allocate(key: &[u8], string: &[u8], value: Option<Value>) -> Self {
        let header = Header {
            deadline_ms: 0,
            key_len: key.len().try_into().expect("a key is at most MAX_KEY_LEN long"),
            access: [0; 3],
            string_len: if value.is_some() { HAS_VALUE } else { string.len() as u8 },
        };
        let (layout, key_offset, string) =
            (header.layout(), header.key_offset(), &string[..header.inline_len()]);
        // SAFETY: the layout is not empty, and has room for each part at the offset written to.
        unsafe {
            let Some(block) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            block.cast().write(header);
            if let Some(value) = value {
                block.add(size_of::<Header>()).cast().write(value);
            }
            let key_start = block.add(key_offset).as_ptr();
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(string.as_ptr(), string.len());
            Self(block.cast())
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the block starts with its header.
        unsafe { self.0.as_ref() }
    }

    /// Callers must leave the header's lengths true.
    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: the block starts with its header, and is ours alone.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn key_start(&self) -> *mut u8 {
        self.0.as_ptr().cast::<u8>().wrapping_add(self.header().key_offset())
    }

    #[inline]
    fn value_pointer(&self) -> Option<NonNull<Value>> {
        // SAFETY: with `HAS_VALUE`, the block goes on after the header.
        (self.header().string_len == HAS_VALUE).then(|| unsafe { self.0.add(1) }.cast())
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        // SAFETY: the key lies there.
        unsafe { slice::from_raw_parts(self.key_start(), self.header().key_len as usize) }
    }

    /// `None` for a short string.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        // SAFETY: the value is initialised and aligned, and is borrowed with the entry.
        self.value_pointer().map(|value| unsafe { value.as_ref() })
    }

    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: as for `value`, with the entry borrowed exclusively.
        self.value_pointer().map(|mut value| unsafe { value.as_mut() })
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        if let Some(value) = self.value() {
            return value.view();
        }
        let start = self.key_start().wrapping_add(self.key().len());
        // SAFETY: a short string follows its key.
        View::String(unsafe { slice::from_raw_parts(start, self.header().inline_len()) })
    }

    /// With its value, and its place in the table.
    pub fn memory_usage(&self) -> usize {
        const BYTES_PER_BUCKET_USED: usize = 14;
        BYTES_PER_BUCKET_USED
            + block_size(self.header().layout().size())
            + self.value().map_or(0, Value::memory_usage)
    }

    /// What `OBJECT ENCODING` answers. A string that has been edited is raw, whatever it holds.
    pub fn encoding(&self) -> &'static str {
        if let Some(Value::String(_)) = self.value() { "raw" } else { self.view().encoding() }
    }

    /// Replaces a short string with another that takes a block of the same size. Returns whether it
    /// could.
    #[inline]
    pub fn overwrite_string(&mut self, string: &[u8]) -> bool {
        if self.value().is_some() || string.len() > MAX_INLINE_LEN {
            return false;
        }
        let header = Header { string_len: string.len() as u8, ..*self.header() };
        if header.layout() != self.header().layout() {
            return false;
        }
        // SAFETY: the layout is unchanged, so the string fits after the key.
        unsafe {
            let start = self.key_start().add(self.key().len());
            start.copy_from_nonoverlapping(string.as_ptr(), string.len());
        }
        *self.header_mut() = header;
        true
    }

    /// Starts loading the entry into the cache.
    #[inline]
    pub fn prefetch(&self) {
        // SAFETY: a prefetch is a hint, and cannot fault.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            let start = self.0.as_ptr().cast::<i8>();
            _mm_prefetch::<_MM_HINT_T0>(start);
            _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(47));
        }
    }

    /// When it expires, in Unix milliseconds.
    #[inline]
    pub fn deadline_ms(&self) -> Option<i64> {
        Some(self.header().deadline_ms).filter(|&deadline| deadline != 0)
    }

    /// A key lives through the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.deadline_ms().is_some_and(|deadline| deadline < now_ms)
    }

    #[inline]
    pub fn with_deadline(mut self, deadline_ms: Option<i64>) -> Self {
        self.set_deadline(deadline_ms);
        self
    }

    /// Only for an entry that is not in a database, or for the database itself, which indexes it.
    pub(super) fn set_deadline(&mut self, deadline_ms: Option<i64>) {
        self.header_mut().deadline_ms = deadline_ms.map_or(0, |deadline| deadline.max(1));
    }

    /// 24 bits about its use, for eviction.
    #[inline]
    pub(super) fn access(&self) -> u32 {
        let [low, middle, high] = self.header().access;
        u32::from_le_bytes([low, middle, high, 0])
    }

    #[inline]
    pub(super) fn set_access(&mut self, access: u32) {
        let [low, middle, high, _] = access.to_le_bytes();
        self.header_mut().access = [low, middle, high];
    }

    /// A copy of its value and deadline, under another key.
    pub fn copied_as(&self, key: &[u8]) -> Self {
        let mut copy = match (self.value(), self.view()) {
            (Some(value), _) => Self::with_value(key, value.clone()),
            (None, View::String(string)) => Self::with_string(key, string),
            (None, _) => unreachable!("only strings are stored inline"),
        };
        copy.set_deadline(self.deadline_ms());
        copy
    }

    /// Its value and deadline under another key, in constant time.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        let Some(value) = self.value_mut() else { return self.copied_as(key) };
        let mut renamed = Self::with_value(key, std::mem::replace(value, Vec::new().into()));
        renamed.set_deadline(self.deadline_ms());
        renamed
    }

    /// Its string, moved out of line if need be so that it can grow.
    pub(super) fn string_mut(&mut self) -> Option<&mut Vec<u8>> {
        if let (None, View::String(string)) = (self.value(), self.view()) {
            let mut growable = Self::with_value(self.key(), string.to_vec().into());
            growable.set_deadline(self.deadline_ms());
            growable.set_access(self.access());
            *self = growable;
        }
        if let Some(Value::String(string)) = self.value_mut() { Some(string) } else { None }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the value is dropped once, and the block was allocated with this layout.
        unsafe {
            if let Some(value) = self.value_pointer() {
                value.drop_in_place();
            }
            alloc::dealloc(self.0.as_ptr().cast(), self.header().layout());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::allocator::{claim_thread, used_by_this_thread};

    #[test]
    fn an_entry_keeps_its_parts_through_every_change_and_frees_them() {
        claim_thread();
        let before = used_by_this_thread();
        let mut rng = fastrand::Rng::with_seed(12);
        for _ in 0..5_000 {
            let mut draw = || -> Vec<u8> {
                (0..rng.usize(..300) >> rng.u32(..4)).map(|_| rng.u8(..)).collect()
            };
            let (mut key, mut string, other_key, other_string) = (draw(), draw(), draw(), draw());
            let deadline = rng.bool().then(|| rng.i64(1..));
            let mut entry = Entry::with_string(&key, &string);
            entry.set_deadline(deadline);
            for _ in 0..4 {
                match rng.u32(..4) {
                    0 if entry.overwrite_string(&other_string) => string.clone_from(&other_string),
                    1 => (entry, key) = (entry.renamed(&other_key), other_key.clone()),
                    2 => [entry.string_mut().unwrap(), &mut string]
                        .into_iter()
                        .for_each(|bytes| bytes.push(7)),
                    _ => entry = entry.copied_as(&key),
                }
                assert!(matches!(entry.view(), View::String(bytes) if bytes == string));
                assert_eq!((entry.key(), entry.deadline_ms()), (&key[..], deadline));
            }
        }
        assert_eq!(used_by_this_thread(), before);
    }

    #[test]
    fn a_small_key_and_string_take_48_bytes() {
        assert_eq!(Entry::with_string(&[0; 16], &[0; 16]).header().layout().size(), 48);
    }
}
