use std::ops::{Bound, RangeBounds};

use super::*;

type Model = Vec<(f64, Vec<u8>)>;

fn score(rng: &mut Rng) -> f64 {
    const EDGES: [f64; 6] = [0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, 1e300, i64::MAX as f64];
    if rng.u32(..4) == 0 { EDGES[rng.usize(..6)] } else { f64::from(rng.i32(-500..500)) / 4.0 }
}

fn owned((member, score): (Item, f64)) -> (f64, Vec<u8>) {
    (score, member.to_vec())
}

fn place_of(model: &Model, score: f64, member: &[u8]) -> usize {
    model.partition_point(|other| (other.0, &other.1[..]) < (score, member))
}

#[test]
fn behaves_as_a_sorted_vector() {
    let mut rng = Rng::with_seed(34);
    for (packing, variety) in SCENARIOS {
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        let mut scores = BTreeMap::new();
        for insert_percent in INSERT_PERCENTS {
            for _ in 0..2 * variety {
                let (member, end) = (item(&mut rng, variety), either_end(&mut rng));
                let old_score = scores.get(&member).copied();
                let rank = old_score.map(|score| place_of(&model, score, &member));
                assert_eq!((set.score(&member), set.rank(&member)), (old_score, rank));
                let inserts = rng.u32(..100) < insert_percent;
                let new_score = score(&mut rng);
                let mut removed = rank.map_or(0..0, |rank| rank..rank + 1);
                match rng.u32(..200) {
                    _ if inserts => assert_eq!(set.insert(&member, new_score, &packing), old_score),
                    0 if insert_percent < 50 => {
                        removed = some_range(&mut rng, model.len());
                        set.remove_range(removed.clone());
                    }
                    ..50 => {
                        let rank = end.next_of(&mut (0..model.len()));
                        let popped = set.pop(end).map(|(member, score)| (score, member.to_vec()));
                        assert_eq!(popped.as_ref(), rank.map(|rank| &model[rank]));
                        removed = rank.map_or(0..0, |rank| rank..rank + 1);
                    }
                    _ => assert_eq!(set.remove(&member), rank.is_some()),
                }
                for (_, member) in model.drain(clamp(removed, model.len())) {
                    scores.remove(&member);
                }
                if inserts {
                    model.insert(place_of(&model, new_score, &member), (new_score, member.clone()));
                    scores.insert(member, new_score);
                }
                assert_eq!(set.len(), model.len());
            }
            assert_same(&set, &model, &mut rng);
        }
    }
}

fn assert_same(set: &SortedSet, model: &Model, rng: &mut Rng) {
    assert_eq!(&set.iter().map(owned).collect::<Model>(), model);
    let mut scanned = Model::new();
    scan_to_end(|cursor| set.scan(cursor, 10, |pair| scanned.push(owned(pair))));
    scanned.sort_by(|left, right| left.partial_cmp(right).unwrap());
    assert_eq!(&scanned, model);
    for _ in 0..100 {
        let (ranks, end) = (some_range(rng, model.len()), either_end(rng));
        let expected = end.walk(model[clamp(ranks.clone(), model.len())].iter().cloned());
        assert!(set.range(ranks, end).map(owned).eq(expected));

        let [min, max] = [score(rng), score(rng)].map(|score| {
            [Bound::Included(score), Bound::Excluded(score), Bound::Unbounded][rng.usize(..3)]
        });
        let expected = (0..model.len()).filter(|&rank| (min, max).contains(&model[rank].0));
        assert!(set.ranks_by_score(&ScoreRange { min, max }).eq(expected));
    }
}

#[test]
fn lex_ranges_become_ranks() {
    for packing in [UNLIMITED, DEFAULTS] {
        let mut set = SortedSet::default();
        (100..400).for_each(|number| _ = set.insert(number.to_string().as_bytes(), 0.0, &packing));
        for (min, max, ranks) in [
            ("-", "+", 0..300),
            ("[150", "[350", 50..251),
            ("(150", "(350", 51..250),
            ("[2", "(3", 100..200),
            ("[", "[100", 0..1),
            ("[300", "[200", 200..200),
            ("+", "-", 300..300),
            ("-", "-", 0..0),
        ] {
            let range = LexRange::parse(min.as_bytes(), max.as_bytes()).unwrap();
            assert_eq!(set.ranks_by_lex(&range), ranks, "{min} {max}");
        }
    }
}

#[test]
fn bounds_are_read_as_redis_reads_them() {
    let (min, max) = (Bound::Excluded(1.5), Bound::Included(f64::INFINITY));
    assert_eq!(ScoreRange::parse(b"(1.5", b"+inf"), Some(ScoreRange { min, max }));
    for bound in ["nan", "[1", "((1", "1)"] {
        assert_eq!(ScoreRange::parse(b"0", bound.as_bytes()), None, "{bound}");
    }
    for bound in ["", "a", "+a", "--"] {
        assert_eq!(LexRange::parse(b"-", bound.as_bytes()), None, "{bound}");
    }
}

#[test]
fn changes_form_where_redis_does() {
    for (members, encoding) in
        [("a four a", "listpack"), ("a b c", "skiplist"), ("fifth", "skiplist")]
    {
        let mut set = SortedSet::default();
        members
            .split(' ')
            .for_each(|member| _ = set.insert(member.as_bytes(), 1.0, &packing(2, 4)));
        assert_eq!(set.encoding(), encoding, "{members}");
    }
}
