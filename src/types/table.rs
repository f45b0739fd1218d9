//! A hash table that grows and shrinks with no long pause.
//!
//! It is a directory of small SwissTable segments (extendible hashing). Every hash has a *position*
//! on a line, and a segment holds the entries of one stretch of that line. A full segment splits
//! in two and sparse neighbours merge, so no operation moves more than one segment's entries.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use hashbrown::HashTable;

const BUCKET_BITS: u32 = 11;
/// What a SwissTable of `1 << BUCKET_BITS` buckets holds.
const SEGMENT_CAPACITY: usize = (1 << BUCKET_BITS) / 8 * 7;
const POSITION_BITS: u32 = 22;

/// Hashes with a seed drawn once for each process.
#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// Uses the middle of the hash, because a SwissTable uses both ends.
///
/// The line is bent, so that entries lie twice as densely at its start as at its end. On an even
/// line all segments would split at about the same time, and then all be half empty.
#[inline]
fn position_of(hash: u64) -> u32 {
    let even = (hash >> 26) & ((1 << 30) - 1);
    let bent = (2 * even + ((even * even) >> 30)) / 3;
    (bent >> (30 - POSITION_BITS)) as u32
}

#[derive(Clone)]
struct Segment<T> {
    entries: HashTable<T>,
    /// The first position that it covers.
    start: u32,
    /// It covers one part in `1 << depth` of the line.
    depth: u32,
}

impl<T> Segment<T> {
    fn width(&self) -> u32 {
        1 << (POSITION_BITS - self.depth)
    }
}

/// A set of entries. As with [`HashTable`], the caller hashes and compares them; `rehash` must give
/// the hash that an entry was inserted with.
#[derive(Clone)]
pub struct Table<T> {
    segments: Vec<Segment<T>>,
    /// The segment for each of `1 << depth` equal stretches of the line.
    directory: Vec<u32>,
    depth: u32,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        let whole = Segment { entries: HashTable::new(), start: 0, depth: 0 };
        Self { segments: vec![whole], directory: vec![0], depth: 0, len: 0 }
    }
}

impl<T> Table<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(|segment| &segment.entries)
    }

    #[inline]
    pub fn find(&self, hash: u64, is_match: impl FnMut(&T) -> bool) -> Option<&T> {
        self.segments[self.segment_at(position_of(hash))].entries.find(hash, is_match)
    }

    /// Adds an entry that is not in the table yet.
    #[inline]
    pub fn insert_unique(&mut self, hash: u64, entry: T, rehash: impl Fn(&T) -> u64) -> &mut T {
        let position = position_of(hash);
        let mut index = self.segment_at(position);
        while self.segments[index].entries.len() == self.segments[index].entries.capacity() {
            self.make_room(index, &rehash);
            index = self.segment_at(position);
        }
        self.len += 1;
        self.segments[index].entries.insert_unique(hash, entry, rehash).into_mut()
    }

    pub fn remove(
        &mut self,
        hash: u64,
        is_match: impl FnMut(&T) -> bool,
        rehash: impl Fn(&T) -> u64,
    ) -> Option<T> {
        let index = self.segment_at(position_of(hash));
        let entries = &mut self.segments[index].entries;
        let (entry, _) = entries.find_entry(hash, is_match).ok()?.remove();
        self.len -= 1;
        if entries.len() < entries.num_buckets() / 8 {
            self.shrink(index, &rehash);
        }
        Some(entry)
    }

    #[inline]
    fn segment_at(&self, position: u32) -> usize {
        self.directory[(position >> (POSITION_BITS - self.depth)) as usize] as usize
    }

    /// Splits, doubles or sweeps the tombstones from a segment with no free bucket left.
    #[cold]
    fn make_room(&mut self, index: usize, rehash: &impl Fn(&T) -> u64) {
        let segment = &mut self.segments[index];
        let len = segment.entries.len();
        if len > SEGMENT_CAPACITY / 2 && segment.depth < POSITION_BITS {
            self.split(index, rehash);
        } else {
            segment.entries.reserve(1, rehash);
        }
    }

    fn split(&mut self, index: usize, rehash: &impl Fn(&T) -> u64) {
        if self.segments[index].depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
        }
        let lower = &mut self.segments[index];
        lower.depth += 1;
        let fresh = || HashTable::with_capacity(SEGMENT_CAPACITY);
        let mut upper = Segment { entries: fresh(), start: lower.start + lower.width(), ..*lower };
        let entries = std::mem::replace(&mut lower.entries, fresh());
        // Hashing follows pointers. In a loop of its own, those cache misses overlap.
        let hashed: Vec<_> = entries.into_iter().map(|entry| (rehash(&entry), entry)).collect();
        for (hash, entry) in hashed {
            let half = if position_of(hash) < upper.start { &mut *lower } else { &mut upper };
            half.entries.insert_unique(hash, entry, rehash);
        }
        self.segments.push(upper);
        self.point_directory_at(self.segments.len() - 1);
    }

    /// Merges a sparse segment with its other half for as long as both are sparse. The last segment
    /// left shrinks in place.
    #[cold]
    fn shrink(&mut self, mut index: usize, rehash: &impl Fn(&T) -> u64) {
        while self.segments.len() > 1 {
            let segment = &self.segments[index];
            let (start, width) = (segment.start, segment.width());
            let other = &self.segments[self.segment_at(start ^ width)];
            if other.depth != segment.depth
                || other.entries.len() + segment.entries.len() > SEGMENT_CAPACITY / 2
            {
                return;
            }
            let removed = self.segments.swap_remove(index);
            if index < self.segments.len() {
                self.point_directory_at(index);
            }
            index = self.segment_at(start ^ width);
            let merged = &mut self.segments[index];
            (merged.start, merged.depth) = (start & !width, merged.depth - 1);
            for entry in removed.entries {
                merged.entries.insert_unique(rehash(&entry), entry, rehash);
            }
            self.point_directory_at(index);
        }
        (self.directory, self.depth) = (vec![0], 0);
        self.segments.shrink_to_fit();
        self.segments[0].entries.shrink_to(2 * self.len, rehash);
    }

    fn point_directory_at(&mut self, index: usize) {
        let stretches = self.stretches_of(&self.segments[index]);
        self.directory[stretches].fill(index as u32);
    }

    fn stretches_of(&self, segment: &Segment<T>) -> Range<usize> {
        let first = (segment.start >> (POSITION_BITS - self.depth)) as usize;
        first..first + (1 << (self.depth - segment.depth))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn hash(value: &u32) -> u64 {
        foldhash::quality::FixedState::with_seed(6).hash_one(value)
    }

    #[test]
    fn behaves_as_a_set_while_it_grows_and_shrinks() {
        let mut rng = fastrand::Rng::with_seed(6);
        let (mut table, mut model) = (Table::default(), BTreeSet::new());
        for insert_percent in [90, 50, 2, 70, 0] {
            for _ in 0..150_000 {
                let value = rng.u32(..30_000);
                let found = table.find(hash(&value), |&entry| entry == value).copied();
                assert_eq!(found.as_ref(), model.get(&value));
                if rng.u32(..100) >= insert_percent {
                    let removed = table.remove(hash(&value), |&entry| entry == value, hash);
                    assert_eq!(removed, model.take(&value));
                } else if model.insert(value) {
                    table.insert_unique(hash(&value), value, hash);
                }
            }
            assert_eq!(table.len(), model.len());
            assert_eq!(table.iter().copied().collect::<BTreeSet<_>>(), model);
            let buckets = table.segments.iter().map(|segment| segment.entries.num_buckets());
            assert!(buckets.max() <= Some(1 << BUCKET_BITS));
        }
        assert_eq!(table.segments.len(), 1);
    }
}
