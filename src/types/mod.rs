//! The data structures behind Redis's value types. They know nothing of clients, replies or the
//! clock.
//!
//! A collection starts packed into one allocation, and converts to its large encoding when it
//! outgrows the thresholds in [`Packing`]. Indexes and ranks count from the front, and a range that
//! reaches past the end is truncated.

pub mod array;
pub mod bits;
mod bulk;
pub mod defrag;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod item;
mod list;
pub mod map;
mod packed;
pub mod paged_slab;
pub mod sampling;
mod set;
mod sorted_set;
pub mod stream;
pub mod subsequence;
pub mod table;
#[cfg(test)]
mod tests;
mod thin_bytes;

use std::ops::Range;

pub use self::{
    hash::Hash,
    item::{Item, OwnedItem},
    list::List,
    set::Set,
    sorted_set::{LexRange, ScoreRange, SortedSet},
};

/// The thresholds up to which a collection keeps its compact encoding. Each field holds the config
/// directive of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub list_max_listpack_size: i32,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
}

/// An end of a list or a sorted set. `Front` is a list's left end, or a sorted set's lowest score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    pub fn opposite(self) -> Self {
        match self {
            Self::Front => Self::Back,
            Self::Back => Self::Front,
        }
    }

    /// Converts an index counted from this end to an index counted from the front. The same call
    /// also converts in the other direction.
    pub fn index_from(self, index: usize, len: usize) -> usize {
        self.count_from(index..index + 1, len).start
    }

    /// Converts a range of indexes counted from this end to a range counted from the front, or the
    /// reverse. `indexes` must lie within `0..len`.
    #[inline]
    pub fn count_from(self, indexes: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Front => indexes,
            Self::Back => len - indexes.end..len - indexes.start,
        }
    }

    /// Takes the next item from this end of `items`.
    #[inline]
    fn next_of<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Front => items.next(),
            Self::Back => items.next_back(),
        }
    }

    /// Iterates over `items`, starting from this end.
    fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || self.next_of(&mut items))
    }
}

/// The part of `range` that lies in `0..len`.
fn clamp(range: Range<usize>, len: usize) -> Range<usize> {
    let end = range.end.min(len);
    range.start.min(end)..end
}
