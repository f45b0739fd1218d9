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

#[test]
fn fields_keep_and_lose_their_expiry_times_as_in_a_model() {
    let mut rng = Rng::with_seed(32);
    for (packing, variety) in SCENARIOS {
        let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, Option<i64>>::new());
        for now_ms in 1..3000 {
            let field = item(&mut rng, variety.min(150));
            match rng.u32(..8) {
                0 => {
                    let is_new = hash.insert(&field, b"v", &packing);
                    assert_eq!(is_new, model.insert(field.clone(), None).is_none());
                }
                1 => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                2 => {
                    let had_deadline = model.get_mut(&field).and_then(Option::take).is_some();
                    assert_eq!(hash.persist(&field), had_deadline);
                }
                step => {
                    hash.insert_keeping_deadline(&field, b"v", &packing);
                    let deadline_ms = model.entry(field.clone()).or_default();
                    // In every other period no time is set, so that the hash runs out of them.
                    if step > 3 && now_ms % 1000 < 500 {
                        hash.set_deadline(&field, *deadline_ms.insert(now_ms + rng.i64(0..300)));
                    }
                }
            }
            assert_eq!(hash.deadline_ms(&field), model.get(&field).copied().flatten());
            assert_eq!(hash.next_deadline_ms(), model.values().flatten().copied().min());
            if now_ms % 20 == 0 {
                let expired: Vec<_> = hash.expired_fields(now_ms).map(<[u8]>::to_vec).collect();
                assert!(expired.is_sorted_by_key(|field| model[field]));
                model.retain(|_, deadline_ms| deadline_ms.is_none_or(|time_ms| time_ms >= now_ms));
                let mut live: Vec<_> = hash.iter_live(now_ms).map(|pair| pair.0.to_vec()).collect();
                live.sort();
                assert!(live.iter().eq(model.keys()) && hash.live_len(now_ms) == model.len());
                for field in expired {
                    assert!(hash.get_live(&field, now_ms).is_none() && hash.remove(&field));
                }
            }
            assert_eq!(hash.len(), model.len());
        }
    }
}
