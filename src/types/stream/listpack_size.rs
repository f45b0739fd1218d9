//! The sizes that values would have in a Redis listpack, which is what `stream-node-max-bytes`
//! measures. Using these sizes makes Herald's stream nodes end where Redis's do, so that
//! approximate (`~`) trimming removes the same entries on both servers.

use crate::text::number::parse_integer;

/// The size of an empty listpack: the header and the end mark.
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
