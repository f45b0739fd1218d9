//! A hash table that resizes without long pauses, can be scanned with a cursor while it resizes,
//! and can return a random entry.
//!
//! The table is a directory of small segments (extendible hashing). Every hash maps to a *position*
//! in `0..1 << POSITION_BITS`, and each segment holds the entries of one contiguous range of
//! positions. A full segment grows a little or splits in two, and sparse neighbours merge, so each
//! resizing step moves at most one segment's entries.

mod buckets;
mod defrag;

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use buckets::{Bucket, Buckets};
use smallvec::SmallVec;

use super::sampling::estimate_total;
use crate::os::prefetch;

/// A full segment with this many entries splits, and a smaller one grows.
const SPLIT_LEN: usize = 1200;
/// A segment has fewer than 2^`BUCKET_BITS` buckets, unless it has only one position left.
const BUCKET_BITS: u32 = 11;
const POSITION_BITS: u32 = 22;
/// How many bits of a scan cursor hold `Cursor::generation`. The width is chosen so that the whole
/// cursor fits in 53 bits, because some clients store the cursor in a double.
const GENERATION_BITS: u32 = 20;

/// Hashes `bytes` with a random seed that is chosen once per process.
#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// Maps a hash to its position: a number below 2^`POSITION_BITS`. Each segment holds the entries of
/// one range of positions. Uses the middle bits of the hash, because the table inside a
/// segment uses the low and high bits.
///
/// The mapping is skewed on purpose: low positions get twice as many entries as high positions.
/// So at any size of the table, segments are at every stage of growth in the same proportions. Their
/// resizing is spread evenly over the inserts, and a block that one segment frees suits another.
#[inline]
fn position_of(hash: u64) -> u32 {
    let even = (hash >> 26) & ((1 << 30) - 1);
    let square = (even * even) >> 30;
    // This cubic is close to 2^x - 1.
    let bent = (178 * even + 58 * square + 20 * ((square * even) >> 30)) >> 8;
    (bent >> (30 - POSITION_BITS)) as u32
}

#[derive(Clone)]
struct Segment<T> {
    entries: Buckets<T>,
    /// The start of the range of hash positions (see `position_of`) that this segment holds.
    start: u32,
    /// The segment covers 1 / 2^`depth` of all positions.
    depth: u32,
    /// Incremented whenever entries may have moved between buckets, so that a scan can tell that
    /// its cursor's bucket index is stale.
    generation: u32,
}

/// A `SCAN` cursor, unpacked. The scan resumes at index `bucket` of the segment whose range of hash
/// positions (see `position_of`) starts at `position`.
///
/// Each segment counts the times that its entries may have moved between buckets. `generation` is
/// that count when the cursor was issued. If the count has changed since, `bucket` is stale, and
/// the scan visits the whole segment again.
struct Cursor {
    position: u32,
    generation: u32,
    bucket: usize,
}

impl Cursor {
    fn decode(cursor: u64) -> Self {
        let field = |shift: u32, bits: u32| (cursor >> shift) as u32 & ((1 << bits) - 1);
        Self {
            bucket: field(0, BUCKET_BITS) as usize,
            generation: field(BUCKET_BITS, GENERATION_BITS),
            position: field(BUCKET_BITS + GENERATION_BITS, POSITION_BITS),
        }
    }

    fn encode(self) -> u64 {
        let generation = self.generation % (1 << GENERATION_BITS);
        (u64::from(self.position) << GENERATION_BITS | u64::from(generation)) << BUCKET_BITS
            | self.bucket as u64
    }
}

impl<T> Segment<T> {
    fn width(&self) -> u32 {
        1 << (POSITION_BITS - self.depth)
    }

    /// Moves the entries to a new block for `capacity` entries.
    fn reallocate(&mut self, capacity: usize, rehash: &impl Fn(&T) -> u64) {
        let old = std::mem::replace(&mut self.entries, Buckets::with_capacity(capacity));
        self.take_entries(old, rehash);
    }

    fn take_entries(&mut self, from: Buckets<T>, rehash: &impl Fn(&T) -> u64) {
        let hashes = hashes_of(&from, rehash);
        drain_hashed(from, hashes, |hash, entry| _ = self.entries.insert(hash, entry));
        self.generation = self.generation.wrapping_add(1);
    }
}

/// Hashing an entry follows a pointer, which usually misses the CPU cache. So all entries are hashed in
/// a loop of their own, where the cache misses overlap.
fn hashes_of<T>(entries: &Buckets<T>, rehash: &impl Fn(&T) -> u64) -> Vec<u64> {
    let mut hashes = Vec::with_capacity(entries.len());
    entries.iter().for_each(|entry| hashes.push(rehash(entry)));
    hashes
}

fn drain_hashed<T>(entries: Buckets<T>, hashes: Vec<u64>, mut take: impl FnMut(u64, T)) {
    let mut hashes = hashes.into_iter();
    entries.drain(|entry| take(hashes.next().expect("each entry has been hashed"), entry));
}

/// The capacity to ask for when a segment with `len` entries is made or grows. A small table doubles,
/// and a larger one takes the allocator's next size class.
fn room_for(len: usize) -> usize {
    if len < 128 { 2 * len + 1 } else { len + len / 10 }
}

#[derive(Clone, Copy)]
pub struct Location {
    segment: usize,
    bucket: Bucket,
}

/// A hash set of entries. The caller does the hashing and comparing. Every
/// `rehash` argument must return the hash that an entry was inserted with.
#[derive(Clone)]
pub struct Table<T> {
    segments: Vec<Segment<T>>,
    /// Finds the segment for a hash position (see `position_of`). The positions are divided into
    /// 2^`depth` equal ranges, and item `n` is the index in `segments` of the segment for range
    /// `n`.
    directory: Vec<u32>,
    depth: u32,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        let whole =
            Segment { entries: Buckets::with_capacity(0), start: 0, depth: 0, generation: 0 };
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

    /// The table's heap memory in bytes, not counting any memory that the entries point to.
    pub fn memory_usage(&self) -> usize {
        let memory = self.segments.iter().map(|segment| segment.entries.memory_usage());
        estimate_total(memory, self.segments.len())
            + size_of_val(&self.segments[..])
            + size_of_val(&self.directory[..])
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(|segment| segment.entries.iter())
    }

    #[inline]
    pub fn find(&self, hash: u64, is_match: impl FnMut(&T) -> bool) -> Option<&T> {
        Some(self.segments[self.segment_at(position_of(hash))].entries.find(hash, is_match)?.1)
    }

    #[inline]
    pub fn find_mut(&mut self, hash: u64, is_match: impl FnMut(&T) -> bool) -> Option<&mut T> {
        self.locate(hash, is_match).map(|location| self.at(location))
    }

    /// Finds an entry, and returns a location to pass to [`at`](Self::at). The location is valid
    /// until the next insertion or removal.
    #[inline]
    pub fn locate(&self, hash: u64, is_match: impl FnMut(&T) -> bool) -> Option<Location> {
        let segment = self.segment_at(position_of(hash));
        let (bucket, _) = self.segments[segment].entries.find(hash, is_match)?;
        Some(Location { segment, bucket })
    }

    #[inline]
    pub fn at(&mut self, location: Location) -> &mut T {
        let entries = &mut self.segments[location.segment].entries;
        entries.get_mut(location.bucket).expect("the table has not changed since `locate`")
    }

    /// Prefetches the entries for `keys` into the CPU cache. Then calls `follow` on each entry that
    /// probably matches, so that the caller can prefetch the memory that the entry points to. Each
    /// step is a separate loop over all keys, so that the cache misses overlap.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>, follow: impl Fn(&T)) {
        let probes: SmallVec<[_; 32]> = keys
            .map(hash_bytes)
            .map(|hash| (&self.segments[self.segment_at(position_of(hash))].entries, hash))
            .inspect(|(entries, hash)| entries.prefetch(*hash))
            .collect();
        let likely =
            probes.iter().filter_map(|&(entries, hash)| Some(entries.find(hash, |_| true)?.1));
        let likely: SmallVec<[&T; 32]> = likely.inspect(|&entry| prefetch(entry)).collect();
        likely.into_iter().for_each(follow);
    }

    /// Picks an entry uniformly at random. Returns `None` if the table is empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // Try random buckets until one is occupied. The pick is uniform because every segment is taken to
        // have the same number of buckets, and takes few tries because sparse segments merge.
        let least_count = if self.segments.len() > 1 { 1 << BUCKET_BITS } else { 0 };
        loop {
            let entries = &self.segments[rng.usize(..self.segments.len())].entries;
            let bucket = Bucket::number(rng.usize(..entries.count().max(least_count)));
            if let Some(entry) = entries.get(bucket) {
                return Some(entry);
            }
        }
    }

    /// Visits about `count` entries, and returns the cursor for the next call. A scan starts and
    /// ends with cursor 0. As with `SCAN`, an entry that is present for the whole scan is visited
    /// at least once.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a T)) -> u64 {
        let mut cursor = Cursor::decode(cursor);
        let mut visited = 0;
        loop {
            let segment = &self.segments[self.segment_at(cursor.position)];
            let buckets = segment.entries.count();
            let is_unchanged = cursor.bucket == 0
                || cursor.generation == segment.generation % (1 << GENERATION_BITS);
            // If the segment has been rearranged since the cursor was issued, start the segment
            // again, and finish it in this call regardless of `count`. If the scan stopped partway,
            // every later call might have to start again too, and the scan would never end.
            let resumes =
                is_unchanged && cursor.position == segment.start && buckets <= 1 << BUCKET_BITS;
            for bucket in if resumes { cursor.bucket } else { 0 }..buckets {
                let Some(entry) = segment.entries.get(Bucket::number(bucket)) else { continue };
                if resumes && visited >= count.max(1) {
                    return Cursor { generation: segment.generation, bucket, ..cursor }.encode();
                }
                visit(entry);
                visited += 1;
            }
            cursor = Cursor { position: segment.start + segment.width(), generation: 0, bucket: 0 };
            if cursor.position == 1 << POSITION_BITS {
                return 0;
            }
            if visited >= count {
                return cursor.encode();
            }
        }
    }

    /// If inserting `hash` would resize its segment, returns the entries that would be rehashed, so
    /// that the caller can prefetch them.
    #[inline]
    pub fn displaced_by(&self, hash: u64) -> Option<impl Iterator<Item = &T>> {
        let entries = &self.segments[self.segment_at(position_of(hash))].entries;
        (entries.len() == entries.capacity()).then(|| entries.iter())
    }

    /// Inserts an entry. The caller guarantees that no equal entry is in the table.
    #[inline]
    pub fn insert_unique(&mut self, hash: u64, entry: T, rehash: impl Fn(&T) -> u64) -> &mut T {
        let position = position_of(hash);
        let mut index = self.segment_at(position);
        while self.segments[index].entries.len() == self.segments[index].entries.capacity() {
            self.make_room(index, &rehash);
            index = self.segment_at(position);
        }
        self.len += 1;
        self.segments[index].entries.insert(hash, entry)
    }

    pub fn remove(
        &mut self,
        hash: u64,
        is_match: impl FnMut(&T) -> bool,
        rehash: impl Fn(&T) -> u64,
    ) -> Option<T> {
        let index = self.segment_at(position_of(hash));
        let entries = &mut self.segments[index].entries;
        let entry = entries.remove(hash, is_match)?;
        self.len -= 1;
        if entries.len() < entries.count() / 4 {
            self.shrink(index, &rehash);
        }
        Some(entry)
    }

    #[inline]
    fn segment_at(&self, position: u32) -> usize {
        self.directory[(position >> (POSITION_BITS - self.depth)) as usize] as usize
    }

    /// Makes room in a segment that is at capacity, by splitting or growing the segment.
    #[cold]
    fn make_room(&mut self, index: usize, rehash: &impl Fn(&T) -> u64) {
        let segment = &mut self.segments[index];
        if segment.entries.len() >= SPLIT_LEN && segment.depth < POSITION_BITS {
            self.split(index, rehash);
        } else {
            segment.reallocate(room_for(segment.entries.len()), rehash);
        }
    }

    fn split(&mut self, index: usize, rehash: &impl Fn(&T) -> u64) {
        if self.segments[index].depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
        }
        let lower = &mut self.segments[index];
        (lower.depth, lower.generation) = (lower.depth + 1, lower.generation.wrapping_add(1));
        let (start, hashes) = (lower.start + lower.width(), hashes_of(&lower.entries, rehash));
        let lower_len = hashes.iter().filter(|&&hash| position_of(hash) < start).count();
        let [for_lower, for_upper] =
            [lower_len, hashes.len() - lower_len].map(|len| Buckets::with_capacity(room_for(len)));
        let mut upper = Segment { entries: for_upper, start, ..*lower };
        drain_hashed(std::mem::replace(&mut lower.entries, for_lower), hashes, |hash, entry| {
            let half = if position_of(hash) < start { &mut *lower } else { &mut upper };
            half.entries.insert(hash, entry);
        });
        self.segments.push(upper);
        self.point_directory_at(self.segments.len() - 1);
    }

    /// Merges a sparse segment with its sibling (the other half of the split that created it), and
    /// repeats while both are sparse. If only one segment remains, shrinks that segment.
    #[cold]
    fn shrink(&mut self, mut index: usize, rehash: &impl Fn(&T) -> u64) {
        while self.segments.len() > 1 {
            let segment = &self.segments[index];
            let (start, width) = (segment.start, segment.width());
            let other = &self.segments[self.segment_at(start ^ width)];
            if other.depth != segment.depth
                || other.entries.len() + segment.entries.len() > SPLIT_LEN / 2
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
            merged.generation = merged.generation.max(removed.generation);
            merged.reallocate(room_for(merged.entries.len() + removed.entries.len()), rehash);
            merged.take_entries(removed.entries, rehash);
            self.point_directory_at(index);
        }
        if self.depth > 0 {
            (self.directory, self.depth) = (vec![0], 0);
            self.segments.shrink_to_fit();
        }
        let last = &mut self.segments[0];
        if last.entries.is_larger_than_for(2 * self.len) {
            last.reallocate(2 * self.len, rehash);
        }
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
            let buckets = table.segments.iter().map(|segment| segment.entries.count());
            assert!(buckets.max() <= Some(1 << BUCKET_BITS));
        }
        assert_eq!(table.segments.len(), 1);
    }

    fn table_of(values: Range<u32>) -> Table<u32> {
        let mut table = Table::default();
        values.for_each(|value| _ = table.insert_unique(hash(&value), value, hash));
        table
    }

    #[test]
    fn a_growing_table_is_three_quarters_full_or_more() {
        for len in [10_000, 14_000, 50_000] {
            let buckets = table_of(0..len).segments.into_iter().map(|one| one.entries.count());
            assert!(4 * len as usize >= 3 * buckets.sum::<usize>(), "{len}");
        }
    }

    #[test]
    fn a_prefetch_follows_nearly_every_key_at_any_size() {
        let hash = |key: &[u8; 4]| hash_bytes(key);
        let mut table = Table::default();
        table.prefetch([&b"absent"[..]].into_iter(), |_| panic!("the table is empty"));
        let keys: Vec<_> = (0..10_000_u32).map(u32::to_le_bytes).collect();
        let followed = std::cell::Cell::new(0);
        for key in &keys {
            table.insert_unique(hash(key), *key, hash);
            table.prefetch([&key[..]].into_iter(), |entry| {
                followed.set(followed.get() + usize::from(entry == key));
            });
        }
        // A prefetch compares only eight bits of the hash, so it sometimes follows a wrong entry.
        assert!(followed.get() > keys.len() * 8 / 10, "{followed:?}");
    }

    #[test]
    fn a_scan_of_a_still_table_visits_each_entry_once() {
        let (table, mut cursor, mut seen) = (table_of(0..10_000), 0, Vec::new());
        loop {
            let before = seen.len();
            cursor = table.scan(cursor, 10, |&entry| seen.push(entry));
            assert!(seen.len() - before <= 10 && cursor < 1 << 53);
            if cursor == 0 {
                break;
            }
        }
        seen.sort_unstable();
        assert_eq!(seen, (0..10_000).collect::<Vec<_>>());
    }

    #[test]
    fn a_scan_misses_nothing_while_the_table_is_resized() {
        let mut rng = fastrand::Rng::with_seed(10);
        for lasting in [5, 100, 3_000].repeat(10) {
            let (mut table, mut end) = (table_of(0..lasting), lasting);
            let (mut cursor, mut seen) = (0, BTreeSet::new());
            loop {
                let target =
                    if rng.bool() { end } else { lasting + (rng.u32(..20_000) >> rng.u32(..12)) };
                (end..target).for_each(|value| _ = table.insert_unique(hash(&value), value, hash));
                (target..end).for_each(|value| {
                    _ = table.remove(hash(&value), |&entry| entry == value, hash)
                });
                end = target;
                cursor =
                    table.scan(cursor, 1 + lasting as usize / 20, |&entry| _ = seen.insert(entry));
                if cursor == 0 {
                    break;
                }
            }
            assert_eq!(seen.range(..lasting).count(), lasting as usize);
        }
    }

    #[test]
    fn sampling_favours_no_part_of_the_line() {
        let (table, mut rng) = (table_of(0..5_000), fastrand::Rng::with_seed(11));
        let is_early = |entry: &&u32| position_of(hash(entry)) < 1 << (POSITION_BITS - 2);
        let samples = (0..100_000).filter_map(|_| table.random(&mut rng));
        let (sampled, present) =
            (samples.filter(is_early).count(), table.iter().filter(is_early).count());
        assert!(sampled.abs_diff(20 * present) < 600, "{sampled} for {present}");
    }
}
