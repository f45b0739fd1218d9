//! The numbers that the format assigns.

use std::fmt::{self, Display};

use crc_fast::{CrcAlgorithm, Digest};

/// The byte that starts a record other than a key.
pub mod opcode {
    /// No value type is this high.
    pub const LOWEST: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The byte that starts a key. Above these, Redis and Valkey number their types differently.
pub mod value_type {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_QUICKLIST: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_QUICKLIST_2: u8 = 18;
    /// Adds the counters from which a group's lag follows.
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    /// Adds each consumer's active time.
    pub const STREAM_3: u8 = 21;
}

/// The first byte of a length or a string. Below `BITS_14` it is the length itself.
pub mod prefix {
    pub const BITS_14: u8 = 0x40;
    pub const BITS_32: u8 = 0x80;
    pub const BITS_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const COMPRESSED: u8 = 0xc3;
}

/// What a node of a quicklist holds.
pub mod container {
    pub const ONE_ITEM: u64 = 1;
    pub const LISTPACK: u64 = 2;
}

/// The flags of an entry in a stream's node.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SHARES_NAMES: i64 = 2;
}

/// The last byte of a listpack, a ziplist or a zipmap.
pub const END_MARK: u8 = 0xff;

/// An auxiliary field of Herald's own, just before a stream with consumers. It holds their active
/// times in decimal, with blanks between, in order of group and name. -1 means never.
pub const ACTIVE_TIMES_FIELD: &str = "herald-active-times";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16);

impl Version {
    pub const FIRST_WITH_CHECKSUM: Self = Self(5);
    pub const WRITTEN: Self = Self(10);
    pub const LAST_KNOWN: Self = Self(12);
    const FIRST_OF_VALKEY: Self = Self(80);

    /// Reads the start of a file: `REDIS0010` or `VALKEY080`.
    pub fn of_header(header: &[u8; 9]) -> Option<Self> {
        let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"))?;
        let digits = str::from_utf8(digits).ok().filter(|_| digits[0].is_ascii_digit())?;
        digits.parse().ok().filter(|&number| number > 0).map(Self)
    }

    /// What a type or an opcode that Herald does not know stands for.
    pub fn feature_of(self, byte: u8) -> String {
        match (self >= Self::FIRST_OF_VALKEY, byte) {
            (false, 22..=25) | (true, 22) => "hash field expiry".into(),
            (true, 24) => "set member expiry".into(),
            (true, opcode::LOWEST) => "a slot import in progress".into(),
            (_, opcode::PRERELEASE_FUNCTION) => "functions from a prerelease of Redis 7.0".into(),
            (_, opcode::LOWEST..) => format!("opcode {byte} of {self}"),
            _ => format!("value type {byte} of {self}"),
        }
    }
}

impl Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "RDB version {}", self.0)
    }
}

pub fn has_magic(start_of_file: &[u8]) -> bool {
    start_of_file.starts_with(b"REDIS") || start_of_file.starts_with(b"VALKEY")
}

/// CRC-64 with Jones's polynomial.
pub fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// The name in a module type's id: nine letters of six bits, above ten bits of version.
pub fn module_name(id: u64) -> String {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (1..=9).map(|place| char::from(LETTERS[(id >> (64 - 6 * place)) as usize % 64])).collect()
}

/// The bytes that repeat the `size` of a listpack's element after it: seven bits in each, highest
/// first, and the top bit set in all but the first.
#[inline]
pub fn trailer(size: usize) -> impl ExactSizeIterator<Item = u8> {
    let width: usize = match size {
        ..=0x7f => 1,
        0x80..0x3fff => 2,
        0x3fff..0x1f_ffff => 3,
        0x1f_ffff..0xfff_ffff => 4,
        _ => 5,
    };
    (0..width).map(move |index| {
        (size >> (7 * (width - 1 - index))) as u8 & 0x7f | u8::from(index > 0) << 7
    })
}
