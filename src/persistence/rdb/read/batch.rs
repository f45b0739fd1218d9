//! A buffer for elements that have been decoded but not yet added to their collection.

use std::ops::Range;

use crate::persistence::rdb::error::{Problem, require};
use crate::text::number::Decimal;

/// A list of byte strings stored back to back in one reusable allocation.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    #[inline]
    pub fn push(&mut self, element: &[u8]) {
        self.bytes.extend_from_slice(element);
        self.ends.push(self.bytes.len());
    }

    #[inline]
    pub fn push_integer(&mut self, integer: i64) {
        self.push(&Decimal::new(integer));
    }

    /// Adds one element, whose bytes the `append` callback appends to the buffer that it is given.
    #[inline]
    pub fn push_with(
        &mut self,
        append: impl FnOnce(&mut Vec<u8>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        append(&mut self.bytes).map(|()| self.ends.push(self.bytes.len()))
    }

    #[inline]
    pub fn at(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.bytes[start..self.ends[index]]
    }

    pub fn range(&self, indexes: Range<usize>) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        indexes.map(|index| self.at(index))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.range(0..self.len())
    }

    pub fn pairs(&self) -> Result<impl ExactSizeIterator<Item = (&[u8], &[u8])> + Clone, Problem> {
        require(self.len().is_multiple_of(2), "an element lacks its value or score")?;
        Ok((0..self.len() / 2).map(|pair| (self.at(2 * pair), self.at(2 * pair + 1))))
    }
}
