//! The dense HyperLogLog encoding, in Redis's format. Each register takes six bits, lowest bit
//! first, so every three bytes hold four registers.

use super::REGISTER_COUNT;

pub const SIZE: usize = REGISTER_COUNT / 4 * 3;

fn unpack_four([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 0x3f)
}

fn pack_four(registers: [u8; 4]) -> [u8; 3] {
    let bits = registers.iter().rfold(0, |bits, &rank| bits << 6 | u32::from(rank));
    let [low, middle, high, _] = bits.to_le_bytes();
    [low, middle, high]
}

pub fn pack(registers: &[u8]) -> Vec<u8> {
    registers.as_chunks().0.iter().copied().flat_map(pack_four).collect()
}

/// Sets register `index` to `rank`, if the register holds a lower value. Returns whether the
/// register changed.
pub fn raise(packed: &mut [u8], index: usize, rank: u8) -> bool {
    let bytes = &mut packed.as_chunks_mut().0[index / 4];
    let mut four = unpack_four(*bytes);
    let is_lower = four[index % 4] < rank;
    if is_lower {
        four[index % 4] = rank;
        *bytes = pack_four(four);
    }
    is_lower
}

pub fn merge_into(registers: &mut [u8], packed: &[u8]) {
    for (four, &bytes) in registers.as_chunks_mut::<4>().0.iter_mut().zip(packed.as_chunks().0) {
        for (register, rank) in four.iter_mut().zip(unpack_four(bytes)) {
            *register = rank.max(*register);
        }
    }
}
