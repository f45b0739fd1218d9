//! A set of hash slots in the cluster bus format: one bit per slot, least significant bit first.

use std::ops::RangeInclusive;

use crate::text::slot::{HashSlot, SLOT_COUNT};

pub type SlotBits = [u8; SLOT_COUNT / 8];

pub const NO_SLOTS: SlotBits = [0; _];

pub fn contains(bits: &SlotBits, slot: HashSlot) -> bool {
    bits[usize::from(slot / 8)] & 1 << (slot % 8) != 0
}

pub fn set(bits: &mut SlotBits, slot: HashSlot, is_member: bool) {
    let byte = &mut bits[usize::from(slot / 8)];
    *byte = *byte & !(1 << (slot % 8)) | u8::from(is_member) << (slot % 8);
}

/// Returns the slots that are in `bits` but not in `except`, in ascending order.
pub fn difference(bits: &SlotBits, except: &SlotBits) -> Vec<HashSlot> {
    let (words, excepted) = (bits.as_chunks::<8>().0, except.as_chunks::<8>().0);
    let mut slots = Vec::new();
    for index in 0..words.len() {
        let mut word = u64::from_le_bytes(words[index]) & !u64::from_le_bytes(excepted[index]);
        while word != 0 {
            slots.push((index * 64) as HashSlot + word.trailing_zeros() as HashSlot);
            word &= word - 1;
        }
    }
    slots
}

pub fn members(bits: &SlotBits) -> Vec<HashSlot> {
    difference(bits, &NO_SLOTS)
}

pub fn ranges(bits: &SlotBits) -> Vec<RangeInclusive<HashSlot>> {
    let members = members(bits);
    members
        .chunk_by(|slot, next| slot + 1 == *next)
        .map(|run| run[0]..=run[run.len() - 1])
        .collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_behaves_as_a_set() {
        let mut rng = fastrand::Rng::with_seed(91);
        let mut sets = [(); 2].map(|()| (NO_SLOTS, BTreeSet::new()));
        for step in 0..5_000 {
            let slot = if rng.bool() { rng.u16(..200) } else { rng.u16(16_300..16_384) };
            let ((bits, model), is_member) = (&mut sets[step % 2], rng.bool());
            assert_eq!(contains(bits, slot), model.remove(&slot));
            set(bits, slot, is_member);
            model.extend(is_member.then_some(slot));
            if step % 100 == 0 {
                let [(bits, model), (other_bits, other)] = &sets;
                assert!(difference(bits, other_bits).iter().eq(model.difference(other)));
                assert!(ranges(bits).into_iter().flatten().eq(model.iter().copied()));
            }
        }
    }
}
