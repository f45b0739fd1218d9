//! Builds listpacks. `read::listpack` describes the layout.

use std::io;

use crate::persistence::rdb::format::{END_MARK, TrailerForm, has_disputed_trailer, trailer};
use crate::text::number::parse_integer;

/// The bytes that precede a string of 4096 bytes or more.
const LONG_STRING_HEAD_LEN: usize = 5;

pub struct Listpack {
    bytes: Vec<u8>,
    len: usize,
    form: TrailerForm,
}

impl Listpack {
    pub fn new(form: TrailerForm) -> Self {
        Self { bytes: Vec::new(), len: 0, form }
    }

    /// Whether some servers would misread a listpack that holds `string`, whichever form of
    /// trailer it is written with.
    pub fn is_unsafe_for(string: &[u8]) -> bool {
        has_disputed_trailer(LONG_STRING_HEAD_LEN + string.len())
    }

    /// An approximate upper bound on the bytes that `string` takes in a listpack, used to size
    /// nodes. The estimate can be a few bytes too low for very long strings.
    pub fn estimated_size(string: &[u8]) -> usize {
        string.len() + if string.len() < 0x40 { 2 } else { 7 }
    }

    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.extend([0; 6]);
        self.len = 0;
    }

    pub fn count(&mut self, count: usize) {
        self.integer(count as i64);
    }

    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        match integer {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        if let Some(integer) = parse_integer(string) {
            return self.integer(integer);
        }
        let len = (string.len() as u32).to_le_bytes();
        match string.len() {
            ..0x40 => self.push(&[0x80 | len[0]], string),
            0x40..0x1000 => self.push(&[0xe0 | len[1], len[0]], string),
            _ => self.push(&[0xf0, len[0], len[1], len[2], len[3]], string),
        }
    }

    pub fn finish(&mut self) -> io::Result<&[u8]> {
        self.bytes.push(END_MARK);
        let size = u32::try_from(self.bytes.len())
            .map_err(|_| io::Error::other("an element is too large for a listpack"))?;
        let len = u16::try_from(self.len).unwrap_or(u16::MAX);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&len.to_le_bytes());
        Ok(&self.bytes)
    }

    #[inline]
    fn push(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        self.bytes.extend(trailer(head.len() + body.len(), self.form));
        self.len += 1;
    }
}
