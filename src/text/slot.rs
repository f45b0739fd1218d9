//! Computes the cluster hash slot of a key or a shard channel.

use crc::{CRC_16_XMODEM, Crc};
use memchr::memchr;

pub const SLOT_COUNT: usize = 16_384;

pub type HashSlot = u16;

/// The cluster hash slot of `name`. If `name` has a non-empty hash tag (the text between the first
/// `{` and the next `}`), only the tag is hashed.
#[inline]
pub fn slot_of(name: &[u8]) -> HashSlot {
    static CHECKSUM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let rest = memchr(b'{', name).map(|open| &name[open + 1..]);
    let tag =
        rest.and_then(|rest| Some(&rest[..memchr(b'}', rest)?])).filter(|tag| !tag.is_empty());
    CHECKSUM.checksum(tag.unwrap_or(name)) % SLOT_COUNT as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis() {
        let names =
            ["", "123456789", "foo", "{foo}bar", "a{foo}{b}", "foo{}{bar}", "foo{{bar}}", "{"];
        assert_eq!(
            names.map(|name| slot_of(name.as_bytes())),
            [0, 12739, 12182, 12182, 12182, 8363, 4015, 4092]
        );
    }
}
