use super::*;

#[test]
fn behaves_as_a_set() {
    let mut rng = Rng::with_seed(32);
    for (packing, variety) in SCENARIOS {
        for integer_phases in [0, 3] {
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for (phase, insert_percent) in INSERT_PERCENTS.into_iter().enumerate() {
                for _ in 0..2 * variety {
                    let member = match phase < integer_phases {
                        true => integer(rng.u64(..variety)),
                        false => item(&mut rng, variety),
                    };
                    assert_eq!(set.contains(&member), model.contains(&member));
                    if rng.u32(..100) < insert_percent {
                        assert_eq!(set.insert(&member, &packing), model.insert(member));
                    } else if rng.bool() {
                        assert_eq!(set.remove(&member), model.remove(&member));
                    } else {
                        let popped = set.pop_random(&mut rng);
                        assert!(popped.map_or(model.is_empty(), |member| model.remove(&*member)));
                    }
                    assert_eq!(set.len(), model.len());
                }
                let mut scanned = BTreeSet::new();
                scan_to_end(|cursor| set.scan(cursor, 10, |item| scanned.extend([item.to_vec()])));
                assert_eq!(scanned, model);
                assert_eq!(set.iter().map(|item| item.to_vec()).collect::<BTreeSet<_>>(), model);
            }
        }
    }
}

fn set_of(members: &str, packing: &Packing) -> Set {
    let mut set = Set::default();
    members.split(' ').for_each(|member| _ = set.insert(member.as_bytes(), packing));
    set
}

#[test]
fn integers_ascend() {
    let set = set_of("10 9 -70000 300 -9223372036854775808 0", &DEFAULTS);
    let members: Vec<_> = set.iter().map(|member| member.to_vec()).collect();
    assert_eq!(members.join(&b' '), b"-9223372036854775808 -70000 0 9 10 300");
}

#[test]
fn changes_form_where_redis_does() {
    for (members, encoding) in [
        ("1 2 3 4 5 6 7 8 8", "intset"),
        ("1 2 3 4 5 6 7 8 9", "hashtable"),
        ("123456", "intset"),
        ("1 four four", "listpack"),
        ("1 01", "listpack"),
        ("1 2 a", "hashtable"),
        ("12345 a", "hashtable"),
        ("a b c", "hashtable"),
        ("fifth", "hashtable"),
    ] {
        assert_eq!(set_of(members, &packing(2, 4)).encoding(), encoding, "{members}");
    }
}
