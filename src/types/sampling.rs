//! Picks random elements from collections, and estimates memory usage from a sample.

use fastrand::Rng;
use hashbrown::HashSet;

use super::table::Table;

/// Picks `count` distinct items at random, or all `len` items if there are no more than that. Makes
/// one pass, and keeps the items in their original order.
pub fn select<T>(
    items: impl Iterator<Item = T>,
    len: usize,
    count: usize,
    rng: &mut Rng,
) -> Vec<T> {
    let count = count.min(len);
    let mut chosen = Vec::with_capacity(count);
    for (item, unseen) in items.zip((1..=len).rev()) {
        match count - chosen.len() {
            0 => break,
            wanted if rng.usize(..unseen) < wanted => chosen.push(item),
            _ => {}
        }
    }
    chosen
}

/// Picks `count` distinct entries at random, or every entry if the table has no more than that.
/// Takes time proportional to `count`.
pub fn select_from_table<'a, T>(table: &'a Table<T>, count: usize, rng: &mut Rng) -> Vec<&'a T> {
    if count > table.len() / 4 {
        return select(table.iter(), table.len(), count, rng);
    }
    let mut seen = HashSet::with_capacity(count);
    let draws = std::iter::from_fn(|| table.random(rng));
    draws.filter(|&entry| seen.insert(std::ptr::from_ref(entry))).take(count).collect()
}

/// An endless iterator of random picks from `items`, with repeats, each in constant time. Yields
/// nothing if `items` is empty.
pub fn draws<T: Copy>(items: Vec<T>, rng: &mut Rng) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || rng.choice(&items).copied())
}

/// Estimates the sum of all `len` values in `sizes` by extrapolating from the first few.
pub fn estimate_total(sizes: impl Iterator<Item = usize>, len: usize) -> usize {
    const SAMPLES: usize = 64;
    sizes.take(SAMPLES).sum::<usize>().saturating_mul(len) / len.clamp(1, SAMPLES)
}
