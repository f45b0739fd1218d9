use super::*;

#[test]
fn behaves_as_a_vector() {
    let mut rng = Rng::with_seed(33);
    for (packing, variety) in SCENARIOS {
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        for insert_percent in INSERT_PERCENTS {
            for _ in 0..2_000 {
                let new = match rng.u32(..100) {
                    0 => vec![b'x'; rng.usize(1_000..5_000)],
                    _ => item(&mut rng, variety.min(300)),
                };
                if rng.u32(..100) < insert_percent {
                    grow(&mut list, &mut model, new, &packing, &mut rng);
                } else {
                    shrink(&mut list, &mut model, &new, &mut rng);
                }
                let (indexes, end) = (some_range(&mut rng, model.len()), either_end(&mut rng));
                let expected = end.walk(model[clamp(indexes.clone(), model.len())].iter().cloned());
                assert!(list.range(indexes.clone(), end).map(|item| item.to_vec()).eq(expected));
                let mut visited = Vec::new();
                list.visit(indexes.clone(), end, |item| visited.push(item.to_vec()));
                assert!(list.range(indexes.clone(), end).map(|item| item.to_vec()).eq(visited));
                let expected = model.get(indexes.start).map(Vec::as_slice);
                assert_eq!(list.get(indexes.start).as_deref(), expected);
                assert_eq!(list.len(), model.len());
            }
            assert!(list.iter().map(|item| item.to_vec()).eq(model.iter().cloned()));
        }
    }
}

fn grow(list: &mut List, model: &mut Vec<Vec<u8>>, new: Vec<u8>, packing: &Packing, rng: &mut Rng) {
    let (end, index) = (either_end(rng), rng.usize(..=model.len()));
    match rng.u32(..4) {
        0 => {
            assert_eq!(list.set(index, &new, packing), index < model.len());
            model.get_mut(index).into_iter().for_each(|item| item.clone_from(&new));
        }
        1 => {
            let pivot = model.get(index).map_or(&b"absent"[..], Vec::as_slice);
            let found = model.iter().position(|item| item == pivot);
            assert_eq!(list.insert_beside(pivot, end, &new, packing), found.is_some());
            if let Some(found) = found {
                model.insert(found + usize::from(end == End::Back), new);
            }
        }
        _ => {
            list.push(end, &new, packing);
            model.insert(if end == End::Front { 0 } else { model.len() }, new);
        }
    }
}

fn shrink(list: &mut List, model: &mut Vec<Vec<u8>>, unwanted: &[u8], rng: &mut Rng) {
    let end = either_end(rng);
    match rng.u32(..40) {
        0 => {
            let indexes = some_range(rng, model.len());
            list.remove_range(indexes.clone());
            model.drain(clamp(indexes, model.len()));
        }
        1 => {
            let kept = rng.usize(..3)..model.len().saturating_sub(rng.usize(..3));
            list.trim(kept.clone());
            *model = model[clamp(kept, model.len())].to_vec();
        }
        2..10 => {
            let limit = [0, 1, 3, usize::MAX][rng.usize(..4)];
            let equal = end.walk(0..model.len()).filter(|&index| model[index] == unwanted);
            let doomed: BTreeSet<_> = equal.take(limit).collect();
            assert_eq!(list.remove_equal(unwanted, limit, end), doomed.len());
            doomed.into_iter().rev().for_each(|index| _ = model.remove(index));
        }
        _ => {
            let expected = end.next_of(&mut (0..model.len())).map(|index| model.remove(index));
            assert_eq!(list.pop(end).as_deref(), expected.as_deref());
        }
    }
}

#[test]
fn changes_form_where_redis_does() {
    for (list_max_listpack_size, max_packed_len, repacked) in [(5, 5, 2), (-1, 340, 170)] {
        let (mut list, packing) = (List::default(), Packing { list_max_listpack_size, ..DEFAULTS });
        while list.encoding() == "listpack" {
            list.push(End::Back, b"ten bytes.", &packing);
        }
        assert_eq!(list.len(), max_packed_len + 1);
        while list.encoding() == "quicklist" {
            list.pop(End::Back);
        }
        assert_eq!(list.len(), repacked);
    }
}

#[test]
fn sparse_nodes_merge() {
    let mut list = List::default();
    for number in 0..50_000 {
        list.push(End::Back, if number % 50 == 0 { b"stays" } else { b"leaves" }, &DEFAULTS);
    }
    assert_eq!(list.remove_equal(b"leaves", usize::MAX, End::Back), 49_000);
    assert!(list.allocations() <= 8 && list.memory_usage() < 10_000);
}
