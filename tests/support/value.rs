//! Parses RESP2 and RESP3 replies, and displays them in a short notation for assertions.

use std::fmt;
use std::io::{self, BufRead, ErrorKind};

/// A parsed reply. `Display` writes a short notation that keeps every distinction of the wire
/// format, so comparing the notation is as strict as comparing bytes.
///
/// | Reply | Notation |
/// |---|---|
/// | Bulk string | `word`, or `"with \r\n escapes"` if it could be taken for anything else |
/// | Array, set, push | `[a b]`, `~[a b]`, `>[a b]` |
/// | Map | `{key value key value}` |
/// | Verbatim string | `="txt:text"` |
/// | Any reply of one line | The line: `+OK`, `-ERR no`, `:1`, `,1.5`, `#t`, `$-1`, `*-1`, `_` |
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A one-line reply such as `+OK` or `:1`, including the type byte but not the line ending.
    Line(Vec<u8>),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    /// A RESP3 map, flattened so that keys and values alternate.
    Map(Vec<Value>),
}

impl Value {
    /// Reads one reply from `reader`, and appends the bytes that were read to `raw`.
    pub fn read(reader: &mut impl BufRead, raw: &mut Vec<u8>) -> io::Result<Self> {
        let start = raw.len();
        if reader.read_until(b'\n', raw)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let line = raw[start..].strip_suffix(b"\r\n").ok_or(ErrorKind::InvalidData)?.to_vec();
        let mut items = |count: usize| -> io::Result<Vec<Self>> {
            (0..count).map(|_| Self::read(reader, raw)).collect()
        };
        Ok(match &line[..] {
            b"$-1" | b"*-1" | b"_" | [b'+' | b'-' | b':' | b',' | b'#' | b'(', ..] => {
                Self::Line(line)
            }
            [b'*', count @ ..] => Self::Array(items(length(count)?)?),
            [b'~', count @ ..] => Self::Set(items(length(count)?)?),
            [b'>', count @ ..] => Self::Push(items(length(count)?)?),
            [b'%', count @ ..] => Self::Map(items(2 * length(count)?)?),
            [b'$', len @ ..] => Self::Bulk(read_string(reader, raw, length(len)?)?),
            [b'=', len @ ..] => Self::Verbatim(read_string(reader, raw, length(len)?)?),
            _ => return Err(ErrorKind::InvalidData.into()),
        })
    }

    /// The content of a string reply, or of a one-line reply without its type byte.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Line(line) => &line[1..],
            Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes["txt:".len()..],
            _ => panic!("not a string: {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        self.text().parse().expect("an integer")
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) | Self::Map(items) => items,
            _ => panic!("not an aggregate: {self}"),
        }
    }

    /// Returns the value for `key` in a RESP3 map, or in the flat array that RESP2 uses for a map.
    #[track_caller]
    pub fn get(&self, key: &str) -> &Self {
        let pair = self.items().chunks(2).find(|pair| pair[0].bytes() == key.as_bytes());
        let Some(pair) = pair else { panic!("no {key} in {self}") };
        &pair[1]
    }

    /// Sorts an array, set or map, so that a reply whose order is unspecified can be compared.
    pub fn sorted(mut self) -> Self {
        match &mut self {
            Self::Array(items) | Self::Set(items) => items.sort(),
            Self::Map(items) => items.as_chunks_mut::<2>().0.sort(),
            _ => {}
        }
        self
    }
}

/// Parses a length, accepting only the form that Redis writes: no sign and no leading zeros.
fn length(digits: &[u8]) -> io::Result<usize> {
    let len = String::from_utf8_lossy(digits).parse::<usize>().ok();
    len.filter(|len| len.to_string().as_bytes() == digits).ok_or(ErrorKind::InvalidData.into())
}

fn read_string(reader: &mut impl BufRead, raw: &mut Vec<u8>, len: usize) -> io::Result<Vec<u8>> {
    let start = raw.len();
    raw.resize(start + len + 2, 0);
    reader.read_exact(&mut raw[start..])?;
    Ok(raw[start..].strip_suffix(b"\r\n").ok_or(ErrorKind::InvalidData)?.to_vec())
}

fn is_plain_word(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(u8::is_ascii_alphanumeric)
        && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"[]{}\"\\".contains(byte))
}

impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (open, items, close) = match self {
            Self::Line(line) => return formatter.write_str(&String::from_utf8_lossy(line)),
            Self::Bulk(bytes) if is_plain_word(bytes) => return formatter.write_str(&self.text()),
            Self::Bulk(bytes) => return write!(formatter, "\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(bytes) => return write!(formatter, "=\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => ("[", items, "]"),
            Self::Set(items) => ("~[", items, "]"),
            Self::Push(items) => (">[", items, "]"),
            Self::Map(items) => ("{", items, "}"),
        };
        let items: Vec<_> = items.iter().map(Self::to_string).collect();
        write!(formatter, "{open}{}{close}", items.join(" "))
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
