use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

const SMALL_NODES: NodeLimits = NodeLimits { max_entries: 4, max_bytes: 0 };

fn owned(entry: Entry) -> (Id, Fields) {
    (entry.id, entry.fields.map(|(name, value)| (name.to_vec(), value.to_vec())).collect())
}

fn append(log: &mut Log, id: Id, fields: &Fields, limits: NodeLimits) {
    log.append(id, fields.iter().map(|(name, value)| (&name[..], &value[..])), limits);
}

fn random_fields(rng: &mut Rng) -> Fields {
    let count = rng.usize(1..3);
    let field = |_| {
        let len = if rng.u8(..20) == 0 { rng.usize(..400) } else { rng.usize(..4) };
        (vec![b'a'; rng.usize(..2)], (0..len).map(|_| rng.u8(..)).collect())
    };
    (0..count).map(field).collect()
}

fn id_after(rng: &mut Rng, last: Id) -> Id {
    let jump = Id { ms: last.ms + (1 << rng.u32(..40)), sequence: rng.u64(..) >> rng.u32(..64) };
    if rng.bool() { jump } else { last.next().unwrap() }
}

#[test]
fn a_log_agrees_with_a_sorted_map() {
    let mut rng = Rng::with_seed(51);
    for _ in 0..60 {
        let limits = NodeLimits { max_entries: rng.usize(..8), max_bytes: 100 * rng.usize(..4) };
        let (mut log, mut model) = (Log::default(), BTreeMap::<Id, Fields>::new());
        let mut known = vec![Id::ZERO, Id::MAX];
        for _ in 0..300 {
            let [one, other] =
                [(); 2].map(|()| known[known.len() - 1 - rng.usize(..known.len().min(25))]);
            match rng.u8(..20) {
                ..12 => {
                    let (id, fields) = (id_after(&mut rng, log.last_id), random_fields(&mut rng));
                    append(&mut log, id, &fields, limits);
                    model.insert(id, fields);
                    known.push(id);
                }
                12..17 => assert_eq!(log.delete(one), model.remove(&one).is_some()),
                17 if rng.bool() => log.last_id = log.top_id(),
                18 if rng.bool() => {
                    let max_len = model.len().saturating_sub(rng.usize(..3));
                    log.cap(max_len);
                    (max_len..model.len()).for_each(|_| _ = model.pop_first());
                }
                17 => {
                    log.shed();
                    assert!(log.len() < model.len() || model.is_empty());
                    (log.len()..model.len()).for_each(|_| _ = model.pop_first());
                }
                _ => trim_both(&mut rng, &mut log, &mut model, one),
            }
            assert_eq!(log.len(), model.len());
            assert_eq!(log.get(one).map(|entry| owned(entry).1).as_ref(), model.get(&one));
            let expected = model.clone().into_iter().filter(|(id, _)| (one..=other).contains(id));
            let expected: Vec<_> = expected.collect();
            assert_eq!(log.range(one..=other).map(owned).collect::<Vec<_>>(), expected);
            assert!(log.range(one..=other).rev().map(owned).eq(expected.into_iter().rev()));
        }
        assert!(log.entries().map(owned).eq(model));
        log.trim(Trim::Exactly(Threshold::MaxLen(0)));
        assert_eq!(log.memory_usage(), 0);
    }
}

#[test]
fn a_stream_that_is_capped_at_one_entry_stays_small() {
    let (mut log, fields) = (Log::default(), vec![(b"f".to_vec(), vec![7; 100])]);
    for ms in 1..500 {
        append(
            &mut log,
            Id { ms, sequence: 0 },
            &fields,
            NodeLimits { max_entries: 100, max_bytes: 4096 },
        );
        log.trim(Trim::Exactly(Threshold::MaxLen(1)));
        assert!(log.memory_usage() < 500 && owned(log.entries().next().unwrap()).1 == fields);
    }
}

/// Applies a random trim to both the log and the model. An approximate (`~`) trim must respect its
/// threshold and its limit, and drop the same entries as the exact trim that is propagated for it.
fn trim_both(rng: &mut Rng, log: &mut Log, model: &mut BTreeMap<Id, Fields>, min_id: Id) {
    let surplus = |threshold| match threshold {
        Threshold::MaxLen(max_len) => model.len().saturating_sub(max_len),
        Threshold::MinId(min_id) => model.range(..min_id).count(),
    };
    let threshold =
        if rng.bool() { Threshold::MaxLen(rng.usize(..30)) } else { Threshold::MinId(min_id) };
    let limit = if rng.bool() { rng.usize(1..12) } else { usize::MAX };
    let trim = if limit < usize::MAX {
        Trim::Approximately { threshold, limit }
    } else {
        Trim::Exactly(threshold)
    };
    let dropped = log.trim(trim);
    assert!(dropped <= surplus(threshold).min(limit));
    assert_eq!(dropped, surplus(log.exact_threshold(trim)));
    (0..dropped).for_each(|_| _ = model.pop_first());
}

#[test]
fn shared_names_and_own_names_read_back_alike() {
    let mut log = Log::default();
    let entries = [["a", "b"], ["a", "b"], ["b", "a"], ["a", "b"]]
        .map(|names| names.map(|name| (name.as_bytes().to_vec(), vec![7; 20_000])).to_vec());
    for (ms, fields) in (1..).zip(&entries) {
        append(&mut log, Id { ms, sequence: 0 }, fields, SMALL_NODES);
    }
    assert_eq!(log.node_count(), 1);
    assert!(log.entries().rev().map(|entry| owned(entry).1).eq(entries.into_iter().rev()));
}

#[test]
fn a_group_agrees_with_a_map_of_owners() {
    let mut rng = Rng::with_seed(52);
    let (mut stream, mut owners) = (Stream::default(), BTreeMap::new());
    stream.groups.insert((*b"group").into(), Group::default());
    let id_of = |ms| Id { ms, sequence: 0 };
    let (mut added, mut read) = (0_u64, 0);
    for now_ms in 0..3_000 {
        let (name, id) = ([rng.u8(..4)], id_of(added.saturating_sub(rng.u64(..12))));
        let group = stream.groups.values_mut().next().unwrap();
        match rng.u8(..10) {
            ..3 => {
                added += 1;
                append(&mut stream.log, id_of(added), &random_fields(&mut rng), SMALL_NODES);
            }
            3 | 4 => assert_eq!(group.acknowledge(id).is_some(), owners.remove(&id).is_some()),
            5 => {
                let before = owners.len();
                owners.retain(|_, owner| *owner != name);
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), before - owners.len());
            }
            6 | 7 => {
                let (count, mut access) =
                    (rng.u64(..4), stream.as_consumer(b"group", &name, now_ms).unwrap());
                let due = (read + 1..=added.min(read + count)).map(id_of);
                assert!(access.read_new(true).take(count as usize).map(|it| it.id).eq(due.clone()));
                owners.extend(due.map(|id| (id, name)));
                read = added.min(read + count);
            }
            _ => {
                let terms = ClaimOptions::new(0, now_ms);
                let claimed = stream
                    .as_consumer(b"group", &name, now_ms)
                    .unwrap()
                    .claim(id, &terms)
                    .is_some();
                assert_eq!(claimed, owners.contains_key(&id));
                if claimed {
                    owners.insert(id, name);
                }
            }
        }

        let Contents { log, groups, .. } = &mut *stream;
        let group = groups.values_mut().next().unwrap();
        let mut by_time: Vec<_> = group.pending().keys().copied().collect();
        by_time.sort_by_key(|id| group.pending()[id].delivered_ms);
        assert_eq!(group.oldest_pending(log, now_ms, usize::MAX), by_time);

        let group = &stream.groups[&b"group"[..]];
        let pending = group.pending().iter().map(|(id, pending)| (id, pending.consumer().unwrap()));
        assert!(pending.eq(owners.iter().map(|(id, owner)| (id, &owner[..]))));
        let own = owners.iter().filter(|(_, owner)| **owner == name).map(|(&id, _)| id);
        assert!(group.pending_of(&name, Id::ZERO..=Id::MAX).map(|(id, _)| id).eq(own));
        assert_eq!(group.lag(&stream.log), Some((added - read) as i64));
    }
}

#[test]
fn every_id_reads_back_from_its_text() {
    let mut rng = Rng::with_seed(53);
    let mut number = || rng.u64(..) >> rng.u32(..64);
    let random = (0..5_000).map(|_| Id { ms: number(), sequence: number() });
    for id in random.chain([Id::ZERO, Id::MAX]) {
        assert_eq!(Id::parse(&id.text(), 7), Some(id));
    }
    for text in ["", "-", "+", "1-", "-1", "1--1", "1-2-3", "1 ", "1-*", "18446744073709551616"] {
        assert_eq!(Id::parse(text.as_bytes(), 0), None, "{text:?}");
    }
}

#[test]
fn a_trim_that_regards_references_is_reproduced_by_its_equivalent() {
    let mut rng = Rng::with_seed(54);
    let id_of = |ms| Id { ms, sequence: 0 };
    let ids = |stream: &Stream| stream.log.entries().map(|entry| entry.id).collect::<Vec<_>>();
    for _ in 0..500 {
        let read = rng.usize(..25);
        let acknowledged: Vec<_> = (1..=20).filter(|_| rng.bool()).map(id_of).collect();
        let [mut primary, mut replica] = [(); 2].map(|()| {
            let limits = NodeLimits { max_entries: rng.usize(..6), max_bytes: 0 };
            let mut stream = Stream::default();
            for ms in 1..=20 {
                append(&mut stream.log, id_of(ms), &random_fields(&mut rng), limits);
            }
            stream.groups.insert((*b"group").into(), Group::default());
            let mut access = stream.as_consumer(b"group", b"ann", 0).unwrap();
            access.read_new(true).take(read).for_each(drop);
            let group = stream.groups.values_mut().next().unwrap();
            acknowledged.iter().for_each(|&id| _ = group.acknowledge(id));
            stream
        });
        let threshold = match rng.bool() {
            true => Threshold::MaxLen(rng.usize(..22)),
            false => Threshold::MinId(id_of(rng.u64(..22))),
        };
        let references = if rng.bool() { References::Delete } else { References::RequireNone };
        let trimmed =
            primary.trim(Trim::Approximately { threshold, limit: rng.usize(1..30) }, references);

        let left = ids(&primary);
        assert_eq!(left.len(), 20 - trimmed.count);
        assert!(primary.groups[&b"group"[..]].pending().keys().all(|id| left.contains(id)));
        if references == References::RequireNone {
            assert_eq!(trimmed.acknowledged.count(), 0);
            assert!((read as u64 + 1..=20).all(|unread| left.contains(&id_of(unread))));
        }
        match trimmed.equivalent {
            Equivalent::ExactTrim(threshold) => _ = replica.log.trim(Trim::Exactly(threshold)),
            Equivalent::Deletions(ids) => {
                ids.into_iter().for_each(|id| assert!(replica.log.delete(id)))
            }
        }
        assert_eq!(ids(&replica), left);
    }
}

#[test]
fn released_entries_are_claimed_first_and_in_the_order_of_their_release() {
    let mut rng = Rng::with_seed(55);
    let (mut log, mut group, mut released) = (Log::default(), Group::default(), Vec::new());
    for ms in 1..=12 {
        append(&mut log, Id { ms, sequence: 0 }, &random_fields(&mut rng), SMALL_NODES);
    }
    for now_ms in 1..2_000 {
        let id = Id { ms: rng.u64(1..=12), sequence: 0 };
        let (consumer, _) = group.add_consumer(&[rng.u8(..3)], now_ms);
        released.retain(|&other| other != id);
        match rng.u8(..3) {
            0 => group.assign(id, Pending::new(consumer, now_ms, 1)),
            1 => _ = group.acknowledge(id),
            _ => {
                group.release(id, 1);
                released.push(id);
            }
        }
        assert!(group.released().map(|(id, _)| id).eq(released.iter().copied()));
        let owned: usize = group.consumers().values().map(|owner| owner.pending().len()).sum();
        let order = group.oldest_pending(&log, now_ms, usize::MAX);
        assert!(order.starts_with(&released));
        assert_eq!([order.len(), group.pending().len()], [owned + released.len(); 2]);
    }
}
