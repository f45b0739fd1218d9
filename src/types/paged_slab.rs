//! A slab that grows and shrinks one page at a time, so that resizing never moves all of its items.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use slab::Slab;

const PAGE_LEN: usize = 4096;

pub struct PagedSlab<T> {
    pages: Vec<Slab<T>>,
    /// The indexes of the pages that are not full. The lowest page is filled first, so that the
    /// highest pages can drain and free their memory.
    with_room: BTreeSet<usize>,
}

impl<T> Default for PagedSlab<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), with_room: BTreeSet::new() }
    }
}

impl<T> PagedSlab<T> {
    pub fn insert(&mut self, item: T) -> usize {
        if self.with_room.is_empty() {
            self.with_room.insert(self.pages.len());
            self.pages.push(Slab::new());
        }
        let number = *self.with_room.first().expect("there is room now");
        let place = self.pages[number].insert(item);
        if self.pages[number].len() == PAGE_LEN {
            self.with_room.remove(&number);
        }
        number * PAGE_LEN + place
    }

    pub fn remove(&mut self, index: usize) -> T {
        let page = &mut self.pages[index / PAGE_LEN];
        let item = page.remove(index % PAGE_LEN);
        if page.is_empty() {
            *page = Slab::new();
        }
        self.with_room.insert(index / PAGE_LEN);
        item
    }
}

impl<T> Index<usize> for PagedSlab<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.pages[index / PAGE_LEN][index % PAGE_LEN]
    }
}

impl<T> IndexMut<usize> for PagedSlab<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut self.pages[index / PAGE_LEN][index % PAGE_LEN]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_keep_their_indexes_and_empty_pages_hold_nothing() {
        let mut rng = fastrand::Rng::with_seed(112);
        let (mut slab, mut model) = (PagedSlab::default(), Vec::new());
        for value in 0..12 * PAGE_LEN {
            if model.is_empty() || rng.u8(..3) > 0 {
                model.push((slab.insert(value), value));
            } else {
                let (index, value) = model.swap_remove(rng.usize(..model.len()));
                assert_eq!(slab.remove(index), value);
            }
        }
        assert!(slab.pages.len() <= model.len() / PAGE_LEN + 2);
        model.iter().for_each(|&(index, value)| {
            assert_eq!((slab[index], slab.remove(index)), (value, value))
        });
        assert!(slab.pages.iter().all(|page| page.capacity() == 0));
    }
}
