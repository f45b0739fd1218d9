//! Packs a whole collection in one step. Inserting its elements one by one would search it for each.

use smallvec::SmallVec;

use super::End;
use super::packed::{self, Packed, Value};

/// Holds the elements of most packed collections without allocating.
pub type Few<T> = SmallVec<[T; 32]>;

/// Whether none is longer than `max_len`, and together they can be packed.
pub fn fit<'a>(mut strings: impl Iterator<Item = &'a [u8]>, max_len: usize) -> bool {
    /// More than a string's header and its score can take.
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
