//! HyperLogLog counters, stored in string values in exactly Redis's byte format.
//!
//! | Bytes | Content |
//! |---|---|
//! | 0..4 | `HYLL` |
//! | 4 | The encoding: 0 for `dense`, 1 for `sparse` |
//! | 8..16 | The cached count, little-endian. The top bit is set when the count is stale. |
//! | 16.. | The registers |

mod dense;
mod estimate;
mod self_test;
mod sparse;

use std::ops::Range;

pub use self_test::self_test;

const INDEX_BITS: u32 = 14;
const REGISTER_COUNT: usize = 1 << INDEX_BITS;
/// How many bits of an element's hash remain after the register index. The element's rank is the
/// position of the lowest set bit among them.
const RANK_BITS: u32 = u64::BITS - INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
/// The offset of the encoding byte in the header.
const ENCODING: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..16;
const HEADER_SIZE: usize = 16;

/// An empty HyperLogLog: a sparse header, then one run of zeros that covers every register.
pub const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";

#[derive(Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The string is not a HyperLogLog: its header or its length is wrong.
    NotHyperLogLog,
    /// The runs of a sparse HyperLogLog do not add up to the number of registers.
    Corrupt,
}

/// A read-only view of a string with a valid HyperLogLog header. Sparse runs are not validated yet.
#[derive(Clone, Copy)]
pub struct Counter<'a>(&'a [u8]);

impl<'a> Counter<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Invalid> {
        let has_header = bytes.len() >= HEADER_SIZE && bytes.starts_with(MAGIC);
        match has_header.then(|| (bytes[ENCODING], bytes.len() - HEADER_SIZE)) {
            Some((SPARSE, _) | (DENSE, dense::SIZE)) => Ok(Self(bytes)),
            _ => Err(Invalid::NotHyperLogLog),
        }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING] == DENSE
    }

    pub fn cached_count(self) -> Option<i64> {
        let cache = self.0[CACHE].try_into().expect("it has eight bytes");
        Some(i64::from_le_bytes(cache)).filter(|&count| count >= 0)
    }

    /// The reply to `PFDEBUG DECODE`: the sparse runs as text. `None` for the dense encoding.
    pub fn describe_runs(self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(self.body()))
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_SIZE..]
    }

    fn check(self) -> Result<(), Invalid> {
        if self.is_dense() || sparse::is_valid(self.body()) {
            Ok(())
        } else {
            Err(Invalid::Corrupt)
        }
    }
}

/// A mutable view of a fully validated HyperLogLog, so that no update can fail halfway.
pub struct CounterMut<'a>(&'a mut Vec<u8>);

impl<'a> CounterMut<'a> {
    pub fn open(bytes: &'a mut Vec<u8>) -> Result<Self, Invalid> {
        Counter::open(bytes)?.check()?;
        Ok(Self(bytes))
    }

    /// Adds an element, as `PFADD` does. Returns whether a register changed.
    pub fn add(&mut self, element: &[u8], sparse_max_bytes: usize) -> bool {
        let (index, rank) = register_of(element);
        self.raise(index, rank, sparse_max_bytes)
    }

    pub fn merge(&mut self, union: &Union, sparse_max_bytes: usize) {
        if union.has_dense_source {
            self.make_dense();
        }
        for (index, &rank) in union.registers.iter().enumerate().filter(|(_, rank)| **rank > 0) {
            self.raise(index, rank, sparse_max_bytes);
        }
        self.forget_count();
    }

    /// Estimates the cardinality from the registers, and caches the result in the header.
    pub fn count(&mut self) -> i64 {
        let count = self.union().count();
        self.0[CACHE].copy_from_slice(&count.to_le_bytes());
        count
    }

    /// Marks the count that is cached in the header as stale.
    pub fn forget_count(&mut self) {
        self.0[CACHE.end - 1] |= 0x80;
    }

    /// Converts the counter to the dense encoding. Returns whether the counter was sparse.
    pub fn make_dense(&mut self) -> bool {
        let was_sparse = !Counter(self.0).is_dense();
        if was_sparse {
            *self.0 = [&self.0[..HEADER_SIZE], &dense::pack(&self.union().registers)].concat();
            self.0[ENCODING] = DENSE;
        }
        was_sparse
    }

    /// Copies this counter's registers into a new [`Union`], which stores one byte per register.
    /// The result is the union of this counter alone, and gives the same view of a sparse counter
    /// as of a dense counter.
    pub fn union(&self) -> Union {
        let mut union = Union::default();
        union.absorb(Counter(self.0));
        union
    }

    fn raise(&mut self, index: usize, rank: u8, sparse_max_bytes: usize) -> bool {
        let has_changed = if !Counter(self.0).is_dense()
            && let Some(has_changed) = sparse::raise(self.0, index, rank, sparse_max_bytes)
        {
            has_changed
        } else {
            // The counter is already dense, or the new rank does not fit the sparse encoding.
            self.make_dense();
            dense::raise(&mut self.0[HEADER_SIZE..], index, rank)
        };
        if has_changed {
            self.forget_count();
        }
        has_changed
    }
}

/// Hashes an element to the index of its register and its rank, which is the value that the
/// register is raised to. The hash function and seed are Redis's, so that counters can move between
/// Herald and Redis.
fn register_of(element: &[u8]) -> (usize, u8) {
    const SEED: u64 = 0xadc8_3b19;
    let hash = murmur2::murmur64a(element, SEED);
    let zeros = (hash >> INDEX_BITS).trailing_zeros().min(RANK_BITS);
    (hash as usize % REGISTER_COUNT, zeros as u8 + 1)
}

/// The union of several HyperLogLogs: the highest value of each register, one byte per register.
pub struct Union {
    registers: Vec<u8>,
    has_dense_source: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { registers: vec![0; REGISTER_COUNT], has_dense_source: false }
    }
}

impl Union {
    pub fn include(&mut self, counter: Counter) -> Result<(), Invalid> {
        counter.check().map(|()| self.absorb(counter))
    }

    pub fn registers(&self) -> &[u8] {
        &self.registers
    }

    pub fn count(&self) -> i64 {
        estimate::cardinality(&self.registers)
    }

    fn absorb(&mut self, counter: Counter) {
        if counter.is_dense() {
            self.has_dense_source = true;
            dense::merge_into(&mut self.registers, counter.body());
        } else {
            sparse::merge_into(&mut self.registers, counter.body());
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn registers_agree_with_an_array_across_the_change_of_encoding() {
        let mut rng = Rng::with_seed(41);
        for _ in 0..100 {
            let (mut bytes, mut model) = (EMPTY.to_vec(), vec![0; REGISTER_COUNT]);
            let (max_bytes, spread) = (rng.usize(..600), 1 << rng.u32(3..=INDEX_BITS));
            for _ in 0..300 {
                let index = (REGISTER_COUNT - 4 + rng.usize(..spread)) % REGISTER_COUNT;
                let rank = if rng.u32(..200) == 0 { rng.u8(1..=51) } else { rng.u8(1..4) };
                let mut counter = CounterMut::open(&mut bytes).unwrap();
                assert_eq!(counter.raise(index, rank, max_bytes), rank > model[index]);
                model[index] = model[index].max(rank);
                assert!(Counter(&bytes).is_dense() || bytes.len() <= max_bytes.max(EMPTY.len()));
            }
            assert_eq!(CounterMut::open(&mut bytes).unwrap().union().registers, model);
        }
    }

    #[test]
    fn a_damaged_counter_is_refused_or_stays_whole() {
        let mut rng = Rng::with_seed(42);
        let mut intact = EMPTY.to_vec();
        (0..20).for_each(|element| _ = CounterMut(&mut intact).add(&[element], 3000));
        let mut refusals = 0;
        for _ in 0..2_000 {
            let mut bytes = intact.clone();
            bytes[rng.usize(..intact.len())] = rng.u8(..);
            bytes.resize(intact.len() + rng.usize(..3) - 1, rng.u8(..));
            let included = Counter::open(&bytes).and_then(|it| Union::default().include(it));
            let added = CounterMut::open(&mut bytes).map(|mut it| _ = it.add(b"element", 3000));
            assert_eq!(added, included);
            assert_eq!(CounterMut::open(&mut bytes).err(), added.err());
            refusals += usize::from(included.is_err());
        }
        assert!((1_000..2_000).contains(&refusals));
    }
}
