//! Helpers for building a packed collection in one step. Inserting the elements one by one would
//! take quadratic time, because each insertion searches for a duplicate.

use smallvec::SmallVec;

use super::End;
use super::packed::{self, Packed, Value};

/// A vector with enough inline room for the elements of most packed collections.
pub type Few<T> = SmallVec<[T; 32]>;

/// Whether `strings` can be packed: no string is longer than `max_len`, and their total size is
/// within `packed::SIZE_LIMIT`.
pub fn fit<'a>(mut strings: impl Iterator<Item = &'a [u8]>, max_len: usize) -> bool {
    /// An upper bound on the extra bytes for each string: its tags, its lengths and a score.
    const OVERHEAD: usize = 32;
    let mut size = 0;
    strings.all(|string| {
        size += string.len() + OVERHEAD;
        string.len() <= max_len && size <= packed::SIZE_LIMIT
    })
}

pub fn pack<'a>(values: impl Iterator<Item = Value<'a>>) -> Packed {
    let mut packed = Packed::default();
    packed.push(End::Back, &values.collect::<Few<_>>());
    packed
}

pub fn are_distinct<'a>(strings: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut strings: Few<_> = strings.collect();
    strings.sort_unstable();
    strings.windows(2).all(|pair| pair[0] != pair[1])
}
