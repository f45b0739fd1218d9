//! A small set of integers in ascending order: Herald's equivalent of Redis's intset encoding.

use std::cmp::Ordering;

use crate::types::defrag::{Defragment, Progress, Walk};
use crate::types::packed::{read_integer, width_of, write_integer};
use crate::types::thin_bytes::ThinBytes;

/// The members in ascending order. All are stored in the width of the widest member ever added, which is
/// the buffer's label.
#[derive(Clone, Default)]
pub struct Integers(ThinBytes);

impl Integers {
    pub fn from_sorted(members: &[i64]) -> Self {
        let width = members.iter().copied().map(width_of).max().unwrap_or(1);
        Self::with_width(width, members.len(), members.iter().copied())
    }

    pub fn len(&self) -> usize {
        self.0.len() / self.width()
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    pub fn at(&self, index: usize) -> i64 {
        read_integer(&self.0[index * self.width()..][..self.width()])
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        self.0.chunks_exact(self.width()).map(read_integer)
    }

    pub fn contains(&self, member: i64) -> bool {
        self.search(member).is_ok()
    }

    pub fn insert(&mut self, member: i64) -> bool {
        let Err(index) = self.search(member) else { return false };
        let width = width_of(member).max(self.width());
        if width > self.width() {
            *self = Self::with_width(width, self.len(), self.iter());
        }
        let (offset, end) = (index * width, self.0.len());
        self.0.resize(end + width);
        self.0.set_label(width);
        self.0.copy_within(offset..end, offset + width);
        write_integer(&mut self.0[offset..][..width], member);
        true
    }

    pub fn remove(&mut self, member: i64) -> bool {
        let Ok(index) = self.search(member) else { return false };
        let (width, end) = (self.width(), self.0.len());
        self.0.copy_within((index + 1) * width.., index * width);
        self.0.resize(end - width);
        true
    }

    fn width(&self) -> usize {
        self.0.label().max(1)
    }

    fn search(&self, member: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.at(middle).cmp(&member) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    fn with_width(width: usize, len: usize, members: impl Iterator<Item = i64>) -> Self {
        let mut bytes = ThinBytes::default();
        bytes.resize(len * width);
        bytes.set_label(width);
        for (target, member) in bytes.chunks_exact_mut(width).zip(members) {
            write_integer(target, member);
        }
        Self(bytes)
    }
}

impl Defragment for Integers {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        self.0.defragment(walk)
    }
}
