//! Why a command failed.

use std::borrow::Cow;

use super::table::{Flag, Row};
use crate::keyspace::WrongType;

pub type CommandResult<T = ()> = Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    Syntax,
    NotAnInteger,
    NotAFloat,
    WrongType,
    NoSuchKey,
    Loading,
    Overflow,
    NotFinite,
    InvalidExpireTime,
    /// `numkeys` is less than 1.
    NoInputKey,
    /// The wrong number of arguments, in a way that the table's arity cannot express.
    Arity,
    /// There is no such command, subcommand or option. The text has no `ERR` in front.
    Unknown(Box<[u8]>),
    /// Another server serves the request. The text starts with its code, such as `MOVED`.
    Redirection(Box<str>),
    /// An `ERR` that is caused by what a key holds, and not by the request. The text has its code.
    Data(Cow<'static, [u8]>),
    /// Any other error, as its whole text, which starts with a code such as `ERR`.
    Other(Cow<'static, [u8]>),
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

impl Error {
    /// An error with the code `ERR`.
    #[cold]
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        Self::Other([b"ERR ", text.as_ref()].concat().into())
    }

    /// An error whose text starts with a code of its own.
    pub const fn coded(text: &'static str) -> Self {
        Self::Other(Cow::Borrowed(text.as_bytes()))
    }

    /// An `ERR` that quotes an argument between two texts.
    #[cold]
    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), until_nul(argument), after.as_bytes()].concat())
    }

    /// An `ERR` that is caused by what a key holds, and not by the request.
    #[cold]
    pub fn data(text: impl AsRef<[u8]>) -> Self {
        Self::Data([b"ERR ", text.as_ref()].concat().into())
    }

    /// Whether the request would have failed on any data, because Herald does not understand the
    /// request. `row` is the request's command, if Herald has that command.
    ///
    /// A command that writes to keys may mistake a newer option for an id or a number, and fail with
    /// any message. So for such a command, only the errors that are known to come from the data
    /// count as understood. An error with a code other than `ERR`, such as `NOGROUP`, comes from
    /// the data.
    pub fn is_not_understood(&self, row: Option<&Row>) -> bool {
        let writes_keys = row.is_some_and(|row| row.has(Flag::WRITE) && !row.keys.is_empty());
        match self {
            Self::Unknown(_) | Self::Syntax | Self::Arity => true,
            Self::NotAFloat | Self::InvalidExpireTime | Self::NoInputKey => writes_keys,
            Self::Other(text) => writes_keys && text.starts_with(b"ERR "),
            _ => false,
        }
    }

    /// The error reply, without its leading `-`. `command` is the name of the command that failed.
    pub fn into_text(self, command: &str) -> Cow<'static, [u8]> {
        match self {
            Self::Syntax => b"ERR syntax error".into(),
            Self::NotAnInteger => b"ERR value is not an integer or out of range".into(),
            Self::NotAFloat => b"ERR value is not a valid float".into(),
            Self::WrongType => {
                b"WRONGTYPE Operation against a key holding the wrong kind of value".into()
            }
            Self::Loading => b"LOADING Redis is loading the dataset in memory".into(),
            Self::NoSuchKey => b"ERR no such key".into(),
            Self::Overflow => b"ERR increment or decrement would overflow".into(),
            Self::NotFinite => b"ERR increment would produce NaN or Infinity".into(),
            Self::InvalidExpireTime => {
                format!("ERR invalid expire time in '{command}' command").into_bytes().into()
            }
            Self::NoInputKey => {
                format!("ERR at least 1 input key is needed for '{command}' command")
                    .into_bytes()
                    .into()
            }
            Self::Arity => {
                format!("ERR wrong number of arguments for '{command}' command").into_bytes().into()
            }
            Self::Unknown(text) => [b"ERR ", &*text].concat().into(),
            Self::Redirection(text) => text.into_string().into_bytes().into(),
            Self::Data(text) | Self::Other(text) => text,
        }
    }
}

/// Cuts an argument at its first NUL byte, as Redis does when it quotes an argument in an error.
pub fn until_nul(argument: &[u8]) -> &[u8] {
    &argument[..memchr::memchr(0, argument).unwrap_or(argument.len())]
}
