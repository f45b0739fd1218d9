use super::*;
use crate::types::packed::{Packed, Value};

#[test]
fn entries_of_every_width_read_back_from_both_ends() {
    let integers = (0..64).flat_map(|bit| [i64::MAX >> bit, i64::MIN >> bit, 1 << bit, 80 + bit]);
    let strings = [0, 1, 127, 128, 255, 32_767, 32_768, 1 << 23].map(|len| vec![0x88; len]);
    let items: Vec<_> =
        integers.map(|integer| integer.to_string().into_bytes()).chain(strings).collect();
    let mut packed = Packed::default();
    items.iter().for_each(|item| packed.push(End::Back, &[Value::of(item)]));
    assert_eq!(packed.len(), items.len());
    for end in [End::Front, End::Back] {
        let read = end.walk(packed.entries()).map(|entry| entry.value.item().to_vec());
        assert!(read.eq(end.walk(items.iter().cloned())));
    }
}

#[test]
fn spare_capacity_stays_small() {
    let mut packed = Packed::default();
    for _ in 0..500 {
        packed.push(End::Front, &[Value::of(b"ten bytes.")]);
        assert!(packed.memory_usage() <= packed.size() * 5 / 4 + 20);
    }
    while packed.remove_equal(Value::of(b"ten bytes."), 1, End::Back) == 1 {
        assert!(packed.memory_usage() <= packed.size() * 2 + 8);
    }
    assert_eq!(packed.memory_usage(), 0);
}
