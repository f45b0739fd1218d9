//! An ordered set of expiry times, each with the hash of its key.
//!
//! The items are in short sorted vectors, which a B-tree finds. A vector grows by the allocator's size
//! classes, so an item takes about 19 bytes, where it would take 30 in a B-tree of its own.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use crate::os::allocator::block_size;
use crate::types::defrag::{Defragment, FINISHED, Progress, Walk};

/// A Unix time in milliseconds, and a key's hash.
type Item = (i64, u64);

const LOWEST: Item = (i64::MIN, 0);
const MAX_RUN_LEN: usize = 128;
/// A run that shrinks to this length joins a neighbour, if they fit in half of `MAX_RUN_LEN`.
const SHORT_RUN_LEN: usize = 16;

#[derive(Default)]
struct Run(Vec<Item>);

#[derive(Default)]
pub struct DeadlineIndex {
    /// Each run under a lower bound of its items. The first is under `LOWEST`, and none is empty.
    runs: BTreeMap<Item, Run>,
    len: usize,
}

impl DeadlineIndex {
    pub const BYTES_PER_ITEM: usize = 19;

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = Item> {
        self.runs.values().flat_map(|run| run.0.iter().copied())
    }

    #[inline]
    pub fn first(&self) -> Option<Item> {
        self.runs.first_key_value()?.1.0.first().copied()
    }

    pub fn last(&self) -> Option<Item> {
        self.runs.last_key_value()?.1.0.last().copied()
    }

    /// The lowest item that is not below `start`.
    pub fn first_from(&self, start: Item) -> Option<Item> {
        let (bound, _) = self.runs.range(..=start).next_back()?;
        self.runs.range(bound..).flat_map(|(_, run)| &run.0).copied().find(|&item| item >= start)
    }

    /// Returns whether the item is new.
    pub fn insert(&mut self, item: Item) -> bool {
        let Run(run) = match self.runs.range_mut(..=item).next_back() {
            Some((_, run)) => run,
            None => self.runs.entry(LOWEST).or_default(),
        };
        let Err(index) = run.binary_search(&item) else { return false };
        if run.len() == run.capacity() {
            let capacity = block_size((run.len() + 4) * size_of::<Item>()) / size_of::<Item>();
            run.reserve_exact(capacity - run.len());
        }
        run.insert(index, item);
        if run.len() == MAX_RUN_LEN {
            let (lower, upper) = run.split_at(MAX_RUN_LEN / 2);
            let upper = upper.to_vec();
            *run = lower.to_vec();
            self.runs.insert(upper[0], Run(upper));
        }
        self.len += 1;
        true
    }

    /// Returns whether the item was there.
    pub fn remove(&mut self, item: Item) -> bool {
        let Some((&bound, Run(run))) = self.runs.range_mut(..=item).next_back() else {
            return false;
        };
        let Ok(index) = run.binary_search(&item) else { return false };
        run.remove(index);
        self.len -= 1;
        if 3 * run.len() < run.capacity() && run.capacity() > SHORT_RUN_LEN {
            *run = run.to_vec();
        }
        if run.is_empty() || run.len() == SHORT_RUN_LEN {
            self.join_a_neighbour(bound);
        }
        true
    }

    #[cold]
    fn join_a_neighbour(&mut self, bound: Item) {
        let len = self.runs[&bound].0.len();
        let fits = |(&bound, run): (&Item, &Run)| {
            (len == 0 || len + run.0.len() <= MAX_RUN_LEN / 2).then_some(bound)
        };
        let previous = self.runs.range(..bound).next_back().and_then(fits);
        let next = self.runs.range((Excluded(bound), Unbounded)).next().and_then(fits);
        match previous.map(|previous| (previous, bound)).or(next.map(|next| (bound, next))) {
            Some((lower, upper)) => {
                let Run(upper) = self.runs.remove(&upper).expect("it has just been found");
                let Run(lower) = self.runs.get_mut(&lower).expect("it has just been found");
                lower.reserve_exact(upper.len());
                lower.extend(upper);
            }
            None if len == 0 => self.runs.clear(),
            None => {}
        }
    }
}

impl Defragment for Run {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        walk.move_vector(&mut self.0);
        FINISHED
    }
}

impl Defragment for DeadlineIndex {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        self.runs.defragment(walk)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn behaves_as_an_ordered_set_while_it_grows_and_shrinks() {
        let (mut rng, mut index, mut model) =
            (fastrand::Rng::with_seed(16), DeadlineIndex::default(), BTreeSet::new());
        for insert_percent in [90, 50, 5, 70, 0] {
            for _ in 0..20_000 {
                let item = (rng.i64(-5..1000), rng.u64(..3));
                assert_eq!(index.first_from(item), model.range(item..).next().copied());
                if rng.u32(..100) < insert_percent {
                    assert_eq!(index.insert(item), model.insert(item));
                } else {
                    let item = model.first().copied().filter(|_| rng.u8(..4) == 0).unwrap_or(item);
                    assert_eq!(index.remove(item), model.remove(&item));
                }
                assert_eq!(
                    (index.first(), index.last()),
                    (model.first().copied(), model.last().copied())
                );
            }
            assert!(index.iter().eq(model.iter().copied()) && index.len() == model.len());
        }
        assert!(index.runs.is_empty());
    }
}
