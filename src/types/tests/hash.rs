use super::*;

#[test]
fn behaves_as_a_map() {
    let mut rng = Rng::with_seed(31);
    for (packing, variety) in SCENARIOS {
        let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, Vec<u8>>::new());
        for insert_percent in INSERT_PERCENTS {
            for _ in 0..2 * variety {
                let (field, value) = (item(&mut rng, variety), item(&mut rng, 100));
                assert_eq!(hash.get(&field).as_deref(), model.get(&field).map(Vec::as_slice));
                if rng.u32(..100) < insert_percent {
                    let is_new = hash.insert(&field, &value, &packing);
                    assert_eq!(is_new, model.insert(field, value).is_none());
                } else {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some());
                }
                assert_eq!(hash.len(), model.len());
            }
            let owned = |(field, value): (Item, Item)| (field.to_vec(), value.to_vec());
            let mut scanned = BTreeMap::new();
            scan_to_end(|cursor| hash.scan(cursor, 10, |pair| scanned.extend([owned(pair)])));
            assert_eq!(scanned, model);
            assert_eq!(hash.iter().map(owned).collect::<BTreeMap<_, _>>(), model);
        }
    }
}

#[test]
fn stays_packed_and_in_order_up_to_its_thresholds() {
    let (mut hash, packing) = (Hash::default(), packing(3, 4));
    for field in [b"z", b"1", b"m", b"z"] {
        hash.insert(field, b"four", &packing);
    }
    assert_eq!(hash.encoding(), "listpack");
    assert_eq!(hash.iter().map(|(field, _)| field[0]).collect::<Vec<_>>(), b"z1m");
    for (field, value) in [("new", ""), ("z", "fifth")] {
        let mut hash = hash.clone();
        hash.insert(field.as_bytes(), value.as_bytes(), &packing);
        assert_eq!(hash.encoding(), "hashtable");
        assert_eq!(hash.get(field.as_bytes()).as_deref(), Some(value.as_bytes()));
    }
}
