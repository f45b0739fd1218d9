//! Stream entry ids: parsing, formatting, and choosing the id of a new entry.

use std::ops::Deref;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

impl Id {
    /// The id `0-0`, which no entry can have.
    pub const ZERO: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    /// Parses `<ms>-<sequence>`, or `<ms>` alone, in which case the sequence is `default_sequence`.
    pub fn parse(text: &[u8], default_sequence: u64) -> Option<Self> {
        const MAX_LEN: usize = 127;
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_LEN)?;
        let number = |digits: &str| digits.trim_ascii_start().parse().ok();
        Some(match text.split_once('-') {
            Some((ms, sequence)) => Self { ms: number(ms)?, sequence: number(sequence)? },
            None => Self { ms: number(text)?, sequence: default_sequence },
        })
    }

    pub fn next(self) -> Option<Self> {
        self.to_bits().checked_add(1).map(Self::from_bits)
    }

    pub fn previous(self) -> Option<Self> {
        self.to_bits().checked_sub(1).map(Self::from_bits)
    }

    pub fn text(self) -> IdText {
        let mut text = IdText::from(self.ms);
        text.push("-");
        text.push(itoa::Buffer::new().format(self.sequence));
        text
    }

    pub fn to_bits(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    pub fn from_bits(bits: u128) -> Self {
        Self { ms: (bits >> 64) as u64, sequence: bits as u64 }
    }
}

/// The decimal text of a stream id or of a single number, stored without allocating.
#[derive(Clone, Copy)]
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl IdText {
    fn push(&mut self, part: &str) {
        self.bytes[self.len..][..part.len()].copy_from_slice(part.as_bytes());
        self.len += part.len();
    }
}

impl From<u64> for IdText {
    fn from(number: u64) -> Self {
        let mut text = Self { bytes: [0; 41], len: 0 };
        text.push(itoa::Buffer::new().format(number));
        text
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The id argument of `XADD`, which may leave all or part of the id for the server to generate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`: the server generates the whole id.
    Any,
    /// `<ms>-*`: the server generates only the sequence number.
    AtMs(u64),
    Exactly(Id),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        match text {
            b"*" => Some(Self::Any),
            [ms @ .., b'-', b'*'] if !ms.contains(&b'-') => Some(Self::AtMs(Id::parse(ms, 0)?.ms)),
            _ => Id::parse(text, 0).map(Self::Exactly),
        }
    }

    /// Chooses the new entry's id. Returns `None` if no id of the requested form is greater than
    /// `last`.
    pub fn after(self, last: Id, now_ms: i64) -> Option<Id> {
        let earliest_from = |ms| Some(last.next()?.max(Id { ms, sequence: 0 }));
        match self {
            Self::Any => earliest_from(now_ms.max(0) as u64),
            Self::AtMs(ms) => earliest_from(ms).filter(|id| id.ms == ms),
            Self::Exactly(id) => (id > last).then_some(id),
        }
    }
}
