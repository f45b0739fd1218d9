//! The errors from reading an RDB file or a `DUMP` payload.

use std::fmt::{self, Display};
use std::io;

use crate::text::words::quote;

const MAX_SHOWN_KEY_LEN: usize = 256;

#[derive(Debug)]
pub enum Problem {
    Io(io::Error),
    Truncated,
    NotRdb,
    WrongChecksum,
    Damaged(&'static str),
    /// The data may be valid, but it uses the named feature, which Herald does not support.
    Unsupported(Box<str>),
}

impl Problem {
    pub fn unsupported(feature: impl Into<Box<str>>) -> Self {
        Self::Unsupported(feature.into())
    }

    #[cold]
    pub fn at(self, offset: u64) -> Error {
        Error { problem: self, offset, key: None }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

pub fn require(condition: bool, damage: &'static str) -> Result<(), Problem> {
    if condition { Ok(()) } else { Err(Problem::Damaged(damage)) }
}

#[derive(Debug)]
pub struct Error {
    problem: Problem,
    /// The number of input bytes that had been read when the problem was found.
    offset: u64,
    key: Option<String>,
}

impl Error {
    pub fn is_damage(&self) -> bool {
        !matches!(self.problem, Problem::Io(_) | Problem::Unsupported(_))
    }

    pub(super) fn in_key(self, key: &[u8]) -> Self {
        Self { key: Some(shown_key(key)), ..self }
    }
}

impl std::error::Error for Error {}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.problem {
            Problem::Io(error) => write!(formatter, "{error}"),
            Problem::Truncated => write!(formatter, "Unexpected EOF reading RDB data"),
            Problem::NotRdb => write!(formatter, "Wrong signature: this is not an RDB file"),
            Problem::WrongChecksum => write!(formatter, "RDB CRC error: wrong RDB checksum"),
            Problem::Damaged(damage) => write!(formatter, "Damaged RDB data: {damage}"),
            Problem::Unsupported(feature) => write!(formatter, "Herald does not support {feature}"),
        }?;
        if let Some(key) = &self.key {
            write!(formatter, ", in key {key}")?;
        }
        write!(formatter, ", at offset {}", self.offset)
    }
}

/// Quotes a key for a message, and shortens a long key.
pub fn shown_key(key: &[u8]) -> String {
    let (shown, rest) = key.split_at(key.len().min(MAX_SHOWN_KEY_LEN));
    quote(shown) + if rest.is_empty() { "" } else { "..." }
}
