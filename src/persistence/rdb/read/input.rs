//! Reads the RDB format's numbers and strings from a buffered source, and verifies the checksum.

use std::io::BufRead;
use std::mem::take;

use crc_fast::Digest;

use crate::persistence::rdb::error::Problem;
use crate::persistence::rdb::format::{new_checksum, prefix};
use crate::persistence::rdb::lzf;
use crate::text::number::Decimal;

/// Reads directly from the buffer of `source`, and calls `consume` only when that buffer is used
/// up. The checksum is thus updated once per buffer rather than once per small read.
pub struct Input<R> {
    source: R,
    /// How many bytes were consumed from `source` before its current buffer.
    consumed: u64,
    /// How many bytes of the current buffer of `source` have been read.
    position: usize,
    checksum: Option<Digest>,
    /// Scratch space for a compressed string, kept to reuse the allocation.
    compressed: Vec<u8>,
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R, verifies_checksum: bool) -> Self {
        let checksum = verifies_checksum.then(new_checksum);
        Self { source, consumed: 0, position: 0, checksum, compressed: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.position as u64
    }

    pub fn into_inner(mut self) -> R {
        self.source.consume(self.position);
        self.source
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Problem> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN], Problem> {
        if let Some(&array) = self.source.fill_buf()?[self.position..].first_chunk() {
            self.position += LEN;
            return Ok(array);
        }
        let (mut array, mut filled) = ([0; LEN], 0);
        self.pieces(LEN as u64, |piece| {
            array[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    /// Reads `len` raw bytes and appends them to `target`.
    #[inline]
    pub fn bytes(&mut self, len: u64, target: &mut Vec<u8>) -> Result<(), Problem> {
        self.pieces(len, |piece| target.extend_from_slice(piece))
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, Problem> {
        let first = self.byte()?;
        self.number_from(first)
    }

    pub fn skip_numbers(&mut self, count: usize) -> Result<(), Problem> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    pub fn time_ms(&mut self) -> Result<i64, Problem> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn optional_time_ms(&mut self) -> Result<Option<i64>, Problem> {
        Ok(Some(self.time_ms()?).filter(|&time_ms| time_ms != -1))
    }

    /// Reads an RDB string in any encoding, and appends the decoded bytes to `target`.
    #[inline]
    pub fn string(&mut self, target: &mut Vec<u8>) -> Result<(), Problem> {
        let integer = match self.byte()? {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?).into(),
            prefix::COMPRESSED => return self.compressed_string(target),
            first => return self.number_from(first).and_then(|len| self.bytes(len, target)),
        };
        target.extend_from_slice(&Decimal::new(integer));
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>, Problem> {
        let mut string = Vec::new();
        self.string(&mut string).map(|()| string)
    }

    /// Reads the stored checksum and compares it with the checksum of all preceding bytes. A stored
    /// zero means that the file was saved without a checksum.
    pub fn verify_checksum(&mut self) -> Result<(), Problem> {
        self.consume()?;
        let actual = self.checksum.take().map(|checksum| checksum.finalize());
        match (u64::from_le_bytes(self.array()?), actual) {
            (expected @ 1.., Some(actual)) if expected != actual => Err(Problem::WrongChecksum),
            _ => Ok(()),
        }
    }

    #[inline]
    fn number_from(&mut self, first: u8) -> Result<u64, Problem> {
        Ok(match first {
            ..prefix::BITS_14 => first.into(),
            prefix::BITS_14..prefix::BITS_32 => {
                u16::from_be_bytes([first & 0x3f, self.byte()?]).into()
            }
            prefix::BITS_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::BITS_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Damaged("a length has an unknown encoding")),
        })
    }

    fn compressed_string(&mut self, target: &mut Vec<u8>) -> Result<(), Problem> {
        let (compressed_len, len) = (self.number()?, self.number()?);
        let mut compressed = take(&mut self.compressed);
        compressed.clear();
        self.bytes(compressed_len, &mut compressed)?;
        let outcome = lzf::decompress(&compressed, len, target);
        self.compressed = compressed;
        outcome.ok_or(Problem::Damaged("a compressed string is invalid"))
    }

    #[inline]
    fn pieces(&mut self, mut len: u64, mut take: impl FnMut(&[u8])) -> Result<(), Problem> {
        while len > 0 {
            let available = &self.source.fill_buf()?[self.position..];
            let piece = &available[..len.min(available.len() as u64) as usize];
            take(piece);
            self.position += piece.len();
            len -= piece.len() as u64;
            if len > 0 {
                if self.position == 0 {
                    return Err(Problem::Truncated);
                }
                self.consume()?;
            }
        }
        Ok(())
    }

    #[cold]
    fn consume(&mut self) -> Result<(), Problem> {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.source.fill_buf()?[..self.position]);
        }
        self.source.consume(self.position);
        self.consumed += take(&mut self.position) as u64;
        Ok(())
    }
}
