//! Random samples of collections, and estimates from samples.

use fastrand::Rng;
use hashbrown::HashSet;

use super::table::Table;

/// `count` distinct items of the `len` given, or all of them, in one pass and in their order.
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

/// `count` distinct entries, or all of them, in time proportional to `count`.
pub fn select_from_table<'a, T>(table: &'a Table<T>, count: usize, rng: &mut Rng) -> Vec<&'a T> {
    if count > table.len() / 4 {
        return select(table.iter(), table.len(), count, rng);
    }
    let mut seen = HashSet::with_capacity(count);
    let draws = std::iter::from_fn(|| table.random(rng));
    draws.filter(|&entry| seen.insert(std::ptr::from_ref(entry))).take(count).collect()
}

/// Draws from `items` for ever, each in constant time, unless there are none.
pub fn draws<T: Copy>(items: Vec<T>, rng: &mut Rng) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || rng.choice(&items).copied())
}

/// Estimates the sum of `len` sizes from the first few.
pub fn estimate_total(sizes: impl Iterator<Item = usize>, len: usize) -> usize {
    const SAMPLES: usize = 64;
    sizes.take(SAMPLES).sum::<usize>().saturating_mul(len) / len.clamp(1, SAMPLES)
}
