//! Tests each collection against a simple model, across its changes of encoding.

mod array;
mod geo;
mod hash;
mod list;
mod packed;
mod set;
mod sorted_set;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;

use super::*;

const DEFAULTS: Packing = Packing { list_max_listpack_size: -2, ..packing(128, 64) };
const UNLIMITED: Packing = Packing { list_max_listpack_size: i32::MIN, ..packing(!0, !0) };

const fn packing(entries: usize, value: usize) -> Packing {
    Packing {
        hash_max_listpack_entries: entries,
        hash_max_listpack_value: value,
        list_max_listpack_size: entries as i32,
        set_max_intset_entries: entries.saturating_mul(4),
        set_max_listpack_entries: entries,
        set_max_listpack_value: value,
        zset_max_listpack_entries: entries,
        zset_max_listpack_value: value,
    }
}

/// Each scenario is a set of encoding thresholds, and the number of distinct items to draw from.
const SCENARIOS: [(Packing, u64); 5] = [
    (packing(0, 0), 20),
    (packing(8, 400), 30),
    (packing(50, 400), 300),
    (UNLIMITED, 200),
    (DEFAULTS, 8_000),
];
/// The percentage of operations that insert, in each phase of a test: growing, churning, shrinking,
/// growing again, draining.
const INSERT_PERCENTS: [u32; 5] = [95, 50, 10, 80, 0];

fn integer(number: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(number);
    (rng.i64(..) >> rng.u32(..64)).to_string().into_bytes()
}

/// Picks one of `variety` distinct items at random. The items include integers of every width,
/// integers with a leading zero (which must stay strings), and strings of many lengths.
fn item(rng: &mut Rng, variety: u64) -> Vec<u8> {
    let number = rng.u64(..variety);
    match number % 8 {
        0..=2 => integer(number),
        3 => [b"0", &integer(number)[..]].concat(),
        4 => vec![number as u8; number as usize * 7 % 300],
        5 if number == 5 => Vec::new(),
        _ => format!("item:{number}").into_bytes(),
    }
}

fn either_end(rng: &mut Rng) -> End {
    if rng.bool() { End::Front } else { End::Back }
}

/// A random index range that is usually short, and sometimes reaches past `len`.
fn some_range(rng: &mut Rng, len: usize) -> Range<usize> {
    let start = rng.usize(..len + 3);
    start..start + (rng.usize(..len + 3) >> rng.u32(..12))
}

fn scan_to_end(mut step: impl FnMut(u64) -> u64) {
    let mut cursor = step(0);
    while cursor != 0 {
        cursor = step(cursor);
    }
}

/// Checks that each call of `sample` returns `count` distinct items (or all `len` items, if fewer),
/// and that every item is picked about equally often.
fn assert_fair(len: usize, count: usize, mut sample: impl FnMut() -> Vec<Vec<u8>>) {
    let (mut tally, count) = (BTreeMap::<_, usize>::new(), count.min(len));
    for _ in 0..300 * len / count {
        let items = sample();
        assert_eq!((items.len(), BTreeSet::from_iter(&items).len()), (count, count));
        items.into_iter().for_each(|item| *tally.entry(item).or_default() += 1);
    }
    assert_eq!(tally.len(), len);
    assert!(tally.values().all(|times| (180..430).contains(times)), "{:?}", tally.values());
}

#[test]
fn collections_are_small_and_start_with_no_allocation() {
    fn size<T: Clone + Default + Send>() -> usize {
        size_of::<T>()
    }
    assert_eq!([size::<List>(), size::<Hash>(), size::<Set>(), size::<SortedSet>()], [16; 4]);
    assert_eq!(List::default().memory_usage() + Hash::default().memory_usage(), 0);
    assert_eq!(Set::default().memory_usage() + SortedSet::default().memory_usage(), 0);
}

#[test]
fn samples_are_fair_in_every_form() {
    let mut rng = Rng::with_seed(30);
    for (packing, prefix) in [(DEFAULTS, ""), (DEFAULTS, "m"), (packing(0, 0), "m")] {
        let (mut hash, mut set, mut sorted) = <(Hash, Set, SortedSet)>::default();
        assert!(hash.random(&mut rng).is_none() && hash.draws(&mut rng).next().is_none());
        assert!(set.random(&mut rng).is_none() && set.draws(&mut rng).next().is_none());
        assert!(sorted.random(&mut rng).is_none() && sorted.draws(&mut rng).next().is_none());
        for name in (0..40).map(|number| format!("{prefix}{number}").into_bytes()) {
            hash.insert(&name, b"value", &packing);
            set.insert(&name, &packing);
            sorted.insert(&name, 1.5, &packing);
        }
        fn names<'a, T>(pairs: impl IntoIterator<Item = (Item<'a>, T)>) -> Vec<Vec<u8>> {
            members(pairs.into_iter().map(|(name, _)| name))
        }
        fn members<'a>(items: impl IntoIterator<Item = Item<'a>>) -> Vec<Vec<u8>> {
            items.into_iter().map(|item| item.to_vec()).collect()
        }
        assert_fair(40, 1, || names(hash.random(&mut rng)));
        assert_fair(40, 1, || members(set.random(&mut rng)));
        assert_fair(40, 1, || names(sorted.random(&mut rng)));
        assert_fair(40, 1, || names(hash.draws(&mut rng).nth(1)));
        assert_fair(40, 1, || members(set.draws(&mut rng).nth(1)));
        assert_fair(40, 1, || names(sorted.draws(&mut rng).nth(1)));
        for count in [5, 30, usize::MAX] {
            assert_fair(40, count, || names(hash.sample(count, &mut rng)));
            assert_fair(40, count, || members(set.sample(count, &mut rng)));
            assert_fair(40, count, || names(sorted.sample(count, &mut rng)));
        }
    }
}
