//! A key, its value and its expiry time, stored together in one heap block. The hash table holds an
//! [`Entry`]: a 12-byte handle with the block's address and layout.
//!
//! ```text
//! a short string:  |       | key length, if long | key | string | padding | expiry, if any |
//! anything else:   | value | key length, if long | key |        | padding | expiry, if any |
//! ```
//!
//! The value is what a [`Value`] holds, and the handle says of which kind. A 16-byte key with a 16-byte
//! string or with a collection therefore takes a 32-byte block, and a lookup costs one cache miss
//! beyond the table's own. LRU and LFU data live in the handle, so reading a key does not dirty a
//! block that is shared copy-on-write with a forked child.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::any::TypeId;
use std::mem::{self, MaybeUninit};
use std::{ptr, slice};

use super::value::{Kind, Value, View, with_type_of};
use crate::os::allocator::block_size;
use crate::os::prefetch;
use crate::types::defrag::{Defragment, FINISHED, Progress, Walk};

/// From this number on, `Entry::string_len` is not a length, and gives the kind of the block's value.
const FIRST_KIND: u8 = u8::MAX - Kind::ALL.len() as u8 + 1;
const MAX_INLINE_LEN: usize = FIRST_KIND as usize - 1;
/// The value of `Entry::key_len` that means the real length is a `u32` stored just before the key.
const LONG_KEY: u8 = u8::MAX;
const OF_ITS_KIND: &str = "the value has the type of its kind";
/// Addresses fit in 48 bits: Linux returns a higher address only to a process that asks for one.
const ADDRESS_BITS: u32 = 48;

/// A handle that owns one key's heap block. Invariant: the block was allocated with
/// [`layout`](Self::layout), and every part of the block that these fields describe is initialised.
pub struct Entry {
    address: [u8; ADDRESS_BITS as usize / 8],
    key_len: u8,
    string_len: u8,
    access: [u8; 3],
    has_deadline: bool,
}

const _: () = assert!(size_of::<Entry>() == 12);

/// Compile-time check that `Value` is `Send`. An `Entry` owns a `Value`, but stores the address as
/// plain bytes, so the compiler would treat `Entry` as `Send` even if `Value` were not.
const _: fn(Value) -> Box<dyn Send> = |value| Box::new(value);

/// The size of the value at the start of a block, for each `Entry::string_len`.
static VALUE_SIZES: [u8; 256] = {
    let (mut sizes, mut index) = ([0; 256], 0);
    while index < Kind::ALL.len() {
        assert!(Kind::ALL[index] as usize == index);
        sizes[FIRST_KIND as usize + index] =
            with_type_of!(Kind::ALL[index], T => size_of::<T>()) as u8;
        index += 1;
    }
    sizes
};

#[inline]
fn key_offset(key_len: u8, string_len: u8) -> usize {
    usize::from(VALUE_SIZES[usize::from(string_len)])
        + usize::from(key_len == LONG_KEY) * size_of::<u32>()
}

#[inline]
fn inline_len(string_len: u8) -> usize {
    if string_len >= FIRST_KIND { 0 } else { string_len.into() }
}

/// Whether a value of this kind is a `T`.
#[inline]
fn is_type<T: 'static>(kind: Kind) -> bool {
    with_type_of!(kind, Held => TypeId::of::<Held>() == TypeId::of::<T>())
}

/// The layout of a block with `len` bytes of content and an optional expiry time. The size is
/// rounded up as the allocator would round it, so that a string can grow a little in place.
#[inline]
fn layout_for(len: usize, has_deadline: bool) -> Layout {
    let size = len + if has_deadline { size_of::<i64>() } else { 0 };
    Layout::from_size_align(size.max(1).next_multiple_of(16), align_of::<Value>())
        .expect("it is below 5 GB")
}

/// Packs `block`, the pointer that the allocator returned for `layout`, into six bytes. Aborts if
/// the allocation failed.
#[inline]
fn address_of(block: *mut u8, layout: Layout) -> [u8; 6] {
    let [address @ .., 0, 0] = (block.expose_provenance() as u64).to_le_bytes() else {
        unreachable!("an address has more than {ADDRESS_BITS} bits")
    };
    if block.is_null() { alloc::handle_alloc_error(layout) } else { address }
}

impl Entry {
    /// The longest key that an entry can hold. The protocol's limit on argument length keeps keys
    /// within this bound.
    pub const MAX_KEY_LEN: usize = u32::MAX as usize;

    #[inline]
    pub fn with_string(key: &[u8], string: &[u8]) -> Self {
        if string.len() > MAX_INLINE_LEN {
            return Self::with_value(key, string.to_vec().into());
        }
        // SAFETY: the length is that of the string.
        unsafe { Self::allocate(key, string, string.len() as u8) }
    }

    pub fn with_value(key: &[u8], value: Value) -> Self {
        value.into_entry(key)
    }

    #[inline]
    pub(super) fn holding<T: 'static>(key: &[u8], kind: Kind, value: T) -> Self {
        assert!(is_type::<T>(kind));
        // SAFETY: the block starts with aligned room for a value of this kind, which is filled at once.
        unsafe {
            let entry = Self::allocate(key, &[], FIRST_KIND + kind as u8);
            entry.block().cast::<T>().write(value);
            entry
        }
    }

    /// Allocates a block, and fills all of it but the value.
    ///
    /// # Safety
    ///
    /// Either `string_len` is the length of `string` and at most `MAX_INLINE_LEN`, or `string` is empty
    /// and the caller writes the value before the entry is used or dropped.
    #[inline]
    unsafe fn allocate(key: &[u8], string: &[u8], string_len: u8) -> Self {
        let full_key_len = u32::try_from(key.len()).expect("a key is at most MAX_KEY_LEN long");
        let key_len = full_key_len.try_into().unwrap_or(LONG_KEY);
        let key_offset = key_offset(key_len, string_len);
        let layout = layout_for(key_offset + key.len() + string.len(), false);
        // SAFETY: the layout's size is not zero, and the block has room for each part at the offset
        // where that part is written.
        unsafe {
            let block = alloc::alloc(layout);
            let (address, key_start) = (address_of(block, layout), block.add(key_offset));
            if key_len == LONG_KEY {
                key_start.cast::<u32>().sub(1).write(full_key_len);
            }
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(string.as_ptr(), string.len());
            Self { address, key_len, string_len, access: [0; 3], has_deadline: false }
        }
    }

    #[inline]
    fn block(&self) -> *mut u8 {
        let [a, b, c, d, e, f] = self.address;
        ptr::with_exposed_provenance_mut(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) as usize)
    }

    #[inline]
    fn key_start(&self) -> *mut u8 {
        self.block().wrapping_add(key_offset(self.key_len, self.string_len))
    }

    #[inline]
    fn full_key_len(&self) -> usize {
        match self.key_len {
            // SAFETY: a long key's `u32` length is initialised just before the key, at an offset
            // that keeps the block's alignment.
            LONG_KEY => unsafe { self.key_start().cast::<u32>().sub(1).read() as usize },
            len => len.into(),
        }
    }

    /// The offset in the block just past the key, which is where an inline string starts.
    #[inline]
    fn key_end_offset(&self) -> usize {
        key_offset(self.key_len, self.string_len) + self.full_key_len()
    }

    #[inline]
    fn layout(&self) -> Layout {
        layout_for(self.key_end_offset() + inline_len(self.string_len), self.has_deadline)
    }

    /// Points to the expiry time in the block's last eight bytes. `None` if the key has no TTL.
    #[inline]
    fn deadline_pointer(&self) -> Option<*mut i64> {
        self.has_deadline
            .then(|| self.block().wrapping_add(self.layout().size() - size_of::<i64>()).cast())
    }

    #[inline]
    fn value_kind(&self) -> Option<Kind> {
        self.string_len.checked_sub(FIRST_KIND).map(|index| Kind::ALL[usize::from(index)])
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        // SAFETY: the block holds `full_key_len()` initialised key bytes at `key_start()`.
        unsafe { slice::from_raw_parts(self.key_start(), self.full_key_len()) }
    }

    /// The entry's value, if that is a `T`. A string that is not inline is a `Vec<u8>`.
    #[inline]
    pub fn value<T: 'static>(&self) -> Option<&T> {
        // SAFETY: the block starts with an initialised `T`, and the reference borrows from `self`.
        is_type::<T>(self.value_kind()?).then(|| unsafe { &*self.block().cast() })
    }

    #[inline]
    pub fn value_mut<T: 'static>(&mut self) -> Option<&mut T> {
        // SAFETY: the block starts with an initialised `T`, and `self` is borrowed exclusively.
        is_type::<T>(self.value_kind()?).then(|| unsafe { &mut *self.block().cast() })
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        if let Some(kind) = self.value_kind() {
            return with_type_of!(kind, T => self.value::<T>().expect(OF_ITS_KIND).into());
        }
        let start = self.block().wrapping_add(self.key_end_offset());
        // SAFETY: with no value, the block holds `string_len` initialised bytes right after the
        // key.
        View::String(unsafe { slice::from_raw_parts(start, self.string_len.into()) })
    }

    /// Estimates the bytes that the key uses: its block, its value and its share of the hash table.
    pub fn memory_usage(&self) -> usize {
        const BYTES_PER_BUCKET_USED: usize = 16;
        let string = self.value::<Vec<u8>>().map(|bytes| block_size(bytes.capacity()));
        BYTES_PER_BUCKET_USED
            + block_size(self.layout().size())
            + string.or(self.view().collection_memory()).unwrap_or(0)
    }

    /// The reply to `OBJECT ENCODING`. As in Redis, a string that has been edited in place is
    /// `raw`, whatever its contents.
    pub fn encoding(&self) -> &'static str {
        if self.value_kind() == Some(Kind::String) { "raw" } else { self.view().encoding() }
    }

    /// Overwrites an inline string in place, if the new string needs a block of the same size.
    /// Returns whether the string was overwritten.
    #[inline]
    pub fn overwrite_string(&mut self, string: &[u8]) -> bool {
        if self.value_kind().is_some() || string.len() > MAX_INLINE_LEN {
            return false;
        }
        let offset = self.key_end_offset();
        if layout_for(offset + string.len(), self.has_deadline) != self.layout() {
            return false;
        }
        // SAFETY: the layout is unchanged, so the string fits between the key and any expiry time.
        unsafe { self.block().add(offset).copy_from_nonoverlapping(string.as_ptr(), string.len()) };
        self.string_len = string.len() as u8;
        true
    }

    /// Starts loading the entry's block into the CPU cache.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.block());
        prefetch(
            self.block()
                .wrapping_add(usize::from(self.key_len) + inline_len(self.string_len))
                .wrapping_sub(1),
        );
    }

    /// The key's expiry time in Unix milliseconds, or `None` if the key has no TTL.
    #[inline]
    pub fn deadline_ms(&self) -> Option<i64> {
        // SAFETY: the expiry time is initialised, and is aligned because the block's end is
        // aligned.
        self.deadline_pointer().map(|deadline| unsafe { deadline.read() })
    }

    /// Whether the key has expired. A key is still live during the millisecond of its expiry time.
    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.deadline_ms().is_some_and(|deadline| deadline < now_ms)
    }

    #[inline]
    pub fn with_deadline(mut self, deadline_ms: Option<i64>) -> Self {
        self.set_deadline(deadline_ms);
        self
    }

    /// Sets or clears the expiry time. For an entry that is in a database, call
    /// `Database::set_deadline` instead, which also updates the expiry index.
    #[inline]
    pub(super) fn set_deadline(&mut self, deadline_ms: Option<i64>) {
        if self.has_deadline != deadline_ms.is_some() {
            let old = self.layout();
            self.has_deadline = deadline_ms.is_some();
            let new = self.layout();
            if new != old {
                // SAFETY: the block was allocated with the `old` layout, and everything except the
                // expiry time fits in both layouts.
                self.address =
                    address_of(unsafe { alloc::realloc(self.block(), old, new.size()) }, new);
            }
        }
        if let Some((pointer, deadline_ms)) = self.deadline_pointer().zip(deadline_ms) {
            // SAFETY: `has_deadline` is set, so the block ends with eight aligned bytes for the
            // expiry time.
            unsafe { pointer.write(deadline_ms.max(1)) };
        }
    }

    /// The key's 24 bits of LRU or LFU data. The `access` module defines their format.
    #[inline]
    pub(super) fn access(&self) -> u32 {
        let [low, middle, high] = self.access;
        u32::from_le_bytes([low, middle, high, 0])
    }

    #[inline]
    pub(super) fn set_access(&mut self, access: u32) {
        let [low, middle, high, _] = access.to_le_bytes();
        self.access = [low, middle, high];
    }

    /// A new entry named `key`, with a copy of this entry's value and expiry time.
    pub fn copied_as(&self, key: &[u8]) -> Self {
        let mut copy = match (self.value_kind(), self.view()) {
            (Some(kind), _) => {
                with_type_of!(kind, T => Self::holding(key, kind, self.value::<T>().expect(OF_ITS_KIND).clone()))
            }
            (None, View::String(string)) => Self::with_string(key, string),
            (None, _) => unreachable!("only strings are stored inline"),
        };
        copy.set_deadline(self.deadline_ms());
        copy
    }

    /// Moves the value and expiry time to a new entry named `key`. The cost does not depend on the
    /// size of the value.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        let Some(kind) = self.value_kind() else { return self.copied_as(key) };
        let mut renamed = with_type_of!(kind, T => {
            Self::holding(key, kind, mem::take(self.value_mut::<T>().expect(OF_ITS_KIND)))
        });
        renamed.set_deadline(self.deadline_ms());
        renamed
    }

    /// The string as a growable vector, or `None` if the key holds another type. An inline string
    /// is first moved out of the block into its own allocation.
    pub(super) fn string_mut(&mut self) -> Option<&mut Vec<u8>> {
        if let (None, View::String(string)) = (self.value_kind(), self.view()) {
            let mut growable = Self::with_value(self.key(), string.to_vec().into());
            growable.set_deadline(self.deadline_ms());
            growable.set_access(self.access());
            *self = growable;
        }
        self.value_mut()
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the value is dropped once, and the block was allocated with this layout.
        unsafe {
            if let Some(kind) = self.value_kind() {
                with_type_of!(kind, T => self.block().cast::<T>().drop_in_place());
            }
            alloc::dealloc(self.block(), self.layout());
        }
    }
}

impl Defragment for Entry {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        walk.key(|walk| {
            let (old, layout) = (self.block(), self.layout());
            // SAFETY: the block is allocated with `layout`, and its bytes need not be initialised.
            let bytes =
                unsafe { slice::from_raw_parts(old.cast::<MaybeUninit<u8>>(), layout.size()) };
            if walk.should_move(bytes) {
                // SAFETY: both blocks have the same layout. Copying the bytes moves the value, and
                // the old block is freed without dropping the value.
                unsafe {
                    let new = alloc::alloc(layout);
                    self.address = address_of(new, layout);
                    new.copy_from_nonoverlapping(old, layout.size());
                    alloc::dealloc(old, layout);
                }
            }
            let Some(kind) = self.value_kind() else { return FINISHED };
            with_type_of!(kind, T => self.value_mut::<T>().expect(OF_ITS_KIND).defragment(walk))
        })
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
            let mut deadline = rng.bool().then(|| rng.i64(1..));
            let mut entry = Entry::with_string(&key, &string);
            entry.set_deadline(deadline);
            for _ in 0..4 {
                match rng.u32(..5) {
                    0 if entry.overwrite_string(&other_string) => string.clone_from(&other_string),
                    1 => (entry, key) = (entry.renamed(&other_key), other_key.clone()),
                    2 => [entry.string_mut().unwrap(), &mut string]
                        .into_iter()
                        .for_each(|bytes| bytes.push(7)),
                    3 => {
                        deadline = rng.bool().then(|| rng.i64(1..));
                        entry.set_deadline(deadline);
                    }
                    _ => entry = entry.copied_as(&key),
                }
                assert!(matches!(entry.view(), View::String(bytes) if bytes == string));
                assert_eq!((entry.key(), entry.deadline_ms()), (&key[..], deadline));
            }
        }
        assert_eq!(used_by_this_thread(), before);
    }

    #[test]
    fn a_small_key_takes_32_bytes_with_a_string_or_a_collection() {
        use crate::types::{Hash, List, Set, SortedSet};
        let values: [Value; _] = [
            Hash::default().into(),
            List::default().into(),
            Set::default().into(),
            SortedSet::default().into(),
        ];
        for value in values {
            let kind = value.view().kind();
            let entry = Entry::with_value(&[0; 300], value).renamed(&[1; 16]).copied_as(&[2; 16]);
            assert_eq!(
                (entry.view().kind(), entry.key(), entry.layout().size()),
                (kind, &[2; 16][..], 32)
            );
        }
        assert_eq!(Entry::with_string(&[0; 16], &[0; 16]).layout().size(), 32);
    }
}
