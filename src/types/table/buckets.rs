//! The open-addressing hash table inside one segment.
//!
//! It works like a SwissTable, but can have any number of buckets. A table that can only double is 61%
//! full on average, and wastes more where its size just misses a size class of the allocator. This one
//! grows from one size class to the next, and is 84% full.
//!
//! Buckets come in groups of 14. An entry goes in the first group with room, from the one that its hash
//! picks. Each group counts the entries that have had to pass it by, and a lookup stops at a group that
//! none has passed. So a removal leaves no tombstone, and an entry never moves.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use crate::os::allocator::block_size;
use crate::os::prefetch;

const GROUP_LEN: usize = 14;
const EMPTY: u8 = 0;
/// A count that has reached this value stays there, because the true count is no longer known.
const MAX_PASSED: u16 = 15;

/// What a hash says about its entry. The bits in between choose the segment.
#[derive(Clone, Copy)]
struct Probe(u64);

impl Probe {
    #[inline]
    fn first_group(self, groups: usize) -> usize {
        (((self.0 & 0xff_ffff) * groups as u64) >> 24) as usize
    }

    /// Where in [`Group::passed`] the entry is counted.
    #[inline]
    fn count_shift(self) -> u32 {
        (self.0 >> 22) as u32 & 0b1100
    }

    #[inline]
    fn tag(self) -> u8 {
        ((self.0 >> 56) as u8).max(1)
    }
}

/// Invariant: an entry is initialised exactly if its tag is not `EMPTY`.
#[repr(C)]
struct Group<T> {
    tags: [u8; GROUP_LEN],
    /// Four counts of four bits. Each counts a quarter of all hashes, so that a lookup seldom goes on
    /// because of another entry.
    passed: u16,
    entries: [MaybeUninit<T>; GROUP_LEN],
}

impl<T> Group<T> {
    fn empty() -> Self {
        Self { tags: [EMPTY; GROUP_LEN], passed: 0, entries: [const { MaybeUninit::uninit() }; _] }
    }

    /// A bit for each bucket that has this tag.
    #[inline]
    fn mask_of(&self, tag: u8) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has SSE2, and a group starts with 16 initialised bytes.
        let mask = unsafe {
            use std::arch::x86_64::*;
            let tags = _mm_loadu_si128(std::ptr::from_ref(self).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8(tag as i8))) as u32
        };
        #[cfg(not(target_arch = "x86_64"))]
        let mask = self.tags.iter().rev().fold(0, |mask, &one| mask << 1 | u32::from(one == tag));
        mask & ((1 << GROUP_LEN) - 1)
    }

    #[inline]
    fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: the tag is not `EMPTY`.
        (self.tags[index] != EMPTY).then(|| unsafe { self.entries[index].assume_init_ref() })
    }

    #[inline]
    fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        // SAFETY: the tag is not `EMPTY`.
        (self.tags[index] != EMPTY).then(|| unsafe { self.entries[index].assume_init_mut() })
    }

    #[inline]
    fn take(&mut self, index: usize) -> Option<T> {
        let tag = std::mem::replace(&mut self.tags[index], EMPTY);
        // SAFETY: the tag was not `EMPTY`. It is now, so the entry is read only once.
        (tag != EMPTY).then(|| unsafe { self.entries[index].assume_init_read() })
    }

    #[inline]
    fn passed(&self, probe: Probe) -> u16 {
        (self.passed >> probe.count_shift()) & MAX_PASSED
    }
}

impl<T> Drop for Group<T> {
    fn drop(&mut self) {
        (0..GROUP_LEN).for_each(|index| drop(self.take(index)));
    }
}

impl<T: Clone> Clone for Group<T> {
    fn clone(&self) -> Self {
        let entries = std::array::from_fn(|index| {
            self.get(index).cloned().map_or(MaybeUninit::uninit(), MaybeUninit::new)
        });
        Self { tags: self.tags, passed: self.passed, entries }
    }
}

/// The position of an entry, for as long as the entry stays in the table.
#[derive(Clone, Copy)]
pub struct Bucket {
    group: usize,
    index: usize,
}

impl Bucket {
    /// The bucket with this number, of [`Buckets::count`].
    #[inline]
    pub fn number(number: usize) -> Self {
        Self { group: number / GROUP_LEN, index: number % GROUP_LEN }
    }

    /// Where the entries before bucket `number` mostly end, once the table has gone from `old_count` to
    /// `new_count` buckets.
    pub fn rescale(number: usize, old_count: usize, new_count: usize) -> usize {
        if number == 0 || old_count == new_count {
            return number;
        }
        (number.next_multiple_of(GROUP_LEN) * new_count / old_count).next_multiple_of(GROUP_LEN)
    }
}

#[derive(Clone)]
pub struct Buckets<T> {
    groups: Box<[Group<T>]>,
    len: usize,
}

impl<T> Buckets<T> {
    /// A table for at least `capacity` entries, and for as many more as its block has room for.
    pub fn with_capacity(capacity: usize) -> Self {
        Self { groups: (0..Self::groups_for(capacity)).map(|_| Group::empty()).collect(), len: 0 }
    }

    fn groups_for(capacity: usize) -> usize {
        match (capacity * 12).div_ceil(11 * GROUP_LEN) {
            0 => 0,
            groups => block_size(groups * size_of::<Group<T>>()) / size_of::<Group<T>>(),
        }
    }

    /// Whether a table for `capacity` entries would take less memory than this one.
    pub fn is_larger_than_for(&self, capacity: usize) -> bool {
        self.groups.len() > Self::groups_for(capacity)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of buckets.
    #[inline]
    pub fn count(&self) -> usize {
        self.groups.len() * GROUP_LEN
    }

    /// In a fuller table, many entries would be far from their first group.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.count() * 11 / 12
    }

    pub fn memory_usage(&self) -> usize {
        size_of_val(&*self.groups)
    }

    #[inline]
    pub fn get(&self, bucket: Bucket) -> Option<&T> {
        self.groups.get(bucket.group)?.get(bucket.index)
    }

    #[inline]
    pub fn get_mut(&mut self, bucket: Bucket) -> Option<&mut T> {
        self.groups.get_mut(bucket.group)?.get_mut(bucket.index)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.groups.iter().flat_map(|group| (0..GROUP_LEN).filter_map(|index| group.get(index)))
    }

    /// Passes each entry to `take`, in the order of [`iter`](Self::iter).
    pub fn drain(mut self, mut take: impl FnMut(T)) {
        for group in &mut self.groups {
            (0..GROUP_LEN).filter_map(|index| group.take(index)).for_each(&mut take);
        }
    }

    #[inline]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.groups.len() { 0 } else { group + 1 }
    }

    /// Starts loading the tags that a lookup of `hash` reads first.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.groups.as_ptr().wrapping_add(Probe(hash).first_group(self.groups.len())));
    }

    #[inline]
    pub fn find(&self, hash: u64, mut is_match: impl FnMut(&T) -> bool) -> Option<(Bucket, &T)> {
        let probe = Probe(hash);
        let first = probe.first_group(self.groups.len());
        let mut at = first;
        loop {
            let group = self.groups.get(at)?;
            // The entry is mostly on another cache line than the tags. Load both at the same time.
            prefetch(&group.entries[GROUP_LEN / 2]);
            prefetch(&group.entries[GROUP_LEN - 1]);
            let mut candidates = group.mask_of(probe.tag());
            while candidates != 0 {
                let index = candidates.trailing_zeros() as usize;
                // SAFETY: the mask has a bit only for a bucket whose tag is the probe's, so not `EMPTY`.
                let entry = unsafe { group.entries.get_unchecked(index).assume_init_ref() };
                if is_match(entry) {
                    return Some((Bucket { group: at, index }, entry));
                }
                candidates &= candidates - 1;
            }
            at = self.after(at);
            if group.passed(probe) == 0 || at == first {
                return None;
            }
        }
    }

    /// Inserts an entry that is not in the table. The table must have an empty bucket.
    #[inline]
    pub fn insert(&mut self, hash: u64, entry: T) -> &mut T {
        assert!(self.len < self.count());
        let probe = Probe(hash);
        let mut at = probe.first_group(self.groups.len());
        let index = loop {
            let group = &mut self.groups[at];
            if let empty @ 1.. = group.mask_of(EMPTY) {
                break empty.trailing_zeros() as usize;
            }
            group.passed += u16::from(group.passed(probe) < MAX_PASSED) << probe.count_shift();
            at = self.after(at);
        };
        self.len += 1;
        let group = &mut self.groups[at];
        group.tags[index] = probe.tag();
        group.entries[index].write(entry)
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, is_match: impl FnMut(&T) -> bool) -> Option<T> {
        let (probe, (bucket, _)) = (Probe(hash), self.find(hash, is_match)?);
        let mut at = probe.first_group(self.groups.len());
        while at != bucket.group {
            let group = &mut self.groups[at];
            group.passed -= u16::from(group.passed(probe) < MAX_PASSED) << probe.count_shift();
            at = self.after(at);
        }
        self.len -= 1;
        self.groups[at].take(bucket.index)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::rc::Rc;

    use super::*;

    /// With few distinct hashes, entries pass many groups, wrap around, and saturate the counts.
    #[test]
    fn a_full_table_behaves_as_a_set_and_drops_each_entry_once_however_hashes_collide() {
        let (mut rng, owner) = (fastrand::Rng::with_seed(13), Rc::new(()));
        for distinct in [1, 3, 40, 10_000] {
            let hashes: Vec<_> = (0..distinct).map(|_| rng.u64(..)).collect();
            let hash = |value: usize| hashes[value % distinct];
            let (mut table, mut model) =
                (Buckets::with_capacity(rng.usize(1..200)), BTreeSet::new());
            for _ in 0..20_000 {
                let value = rng.usize(..3 * table.count());
                let is_match = |entry: &(usize, Rc<()>)| entry.0 == value;
                assert_eq!(table.find(hash(value), is_match).is_some(), model.contains(&value));
                if rng.u8(..3) == 0 || table.len() == table.count() {
                    let removed = table.remove(hash(value), is_match);
                    assert_eq!(removed.map(|entry| entry.0), model.take(&value));
                } else if model.insert(value) {
                    table.insert(hash(value), (value, owner.clone()));
                }
            }
            let mut drained = BTreeSet::new();
            table.clone().drain(|entry| assert!(drained.insert(entry.0)));
            assert_eq!(drained, model);
            assert_eq!(Rc::strong_count(&owner), 1 + model.len());
        }
        assert_eq!(Rc::strong_count(&owner), 1);
    }

    #[test]
    fn removals_take_back_what_insertions_have_counted() {
        let (mut rng, mut table) = (fastrand::Rng::with_seed(14), Buckets::with_capacity(1000));
        let hashes: Vec<_> = (0..table.capacity()).map(|_| rng.u64(..)).collect();
        hashes.iter().for_each(|&hash| _ = table.insert(hash, hash));
        assert!(table.groups.iter().any(|group| group.passed > 0));
        hashes.iter().for_each(|&hash| _ = table.remove(hash, |&entry| entry == hash));
        assert!(table.groups.iter().all(|group| group.passed == 0));
    }
}
