//! A bounds-checked cursor for parsing a compact encoding, such as a listpack, from a byte slice.

/// Wraps the bytes not yet read. Each read returns `None` if too few bytes remain.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn remaining(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// Reads an unsigned little-endian integer of `width` bytes, at most four.
    #[inline]
    pub fn unsigned(&mut self, width: usize) -> Option<usize> {
        Some(self.bytes(width)?.iter().rfold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    /// Reads a signed little-endian integer of `width` bytes, from one to eight.
    #[inline]
    pub fn signed(&mut self, width: usize) -> Option<i64> {
        let (&highest, rest) = self.bytes(width)?.split_last()?;
        Some(
            rest.iter()
                .rfold((highest as i8).into(), |number, &byte| number << 8 | i64::from(byte)),
        )
    }
}
