//! What things would weigh in a Redis listpack, which is the unit of `stream-node-max-bytes`.
//! Weighing them so ends nodes where Redis ends them, and `~` then trims the same entries.

use crate::text::number::parse_integer;

/// The header and the end mark.
pub const EMPTY: usize = 7;

pub fn of_integer(integer: i64) -> usize {
    let magnitude = integer ^ (integer >> 63);
    match magnitude {
        ..0x80 if integer >= 0 => 2,
        ..0x1000 => 3,
        0x1000..0x8000 => 4,
        0x8000..0x80_0000 => 5,
        0x80_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

pub fn of_count(count: usize) -> usize {
    of_integer(count as i64)
}

pub fn of_string(string: &[u8]) -> usize {
    if let Some(integer) = parse_integer(string) {
        return of_integer(integer);
    }
    let size = match string.len() {
        len @ ..64 => len + 1,
        len @ 64..4096 => len + 2,
        len => len + 5,
    };
    size + size.ilog2() as usize / 7 + 1
}
