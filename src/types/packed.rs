//! A sequence of byte strings in one allocation. Small lists, hashes, sets and sorted sets are
//! stored this way, as Redis stores them in a listpack, but the byte format is Herald's own.
//!
//! Each entry starts and ends with the same tag byte, so that the sequence can be walked from either
//! end.
//!
//! | Tag | Entry |
//! |---|---|
//! | `0x00` + the string's length, up to 127 | tag, bytes, tag |
//! | `0x80` + the integer's width in bytes - 1 | tag, integer, tag |
//! | `0x88` + the length's width in bytes - 1 | tag, length, bytes, length, tag |
//! | `0x90` + an integer from 0 to 111 | tag |

use std::ops::Range;

use super::thin_bytes::ThinBytes;
use super::{End, Item};
use crate::text::number::parse_integer;
use crate::types::defrag::{Defragment, Progress, Walk};

const INTEGER: u8 = 0x80;
const LONG_STRING: u8 = 0x88;
const TINY_INTEGER: u8 = 0x90;
const LARGEST_TINY_INTEGER: i64 = (u8::MAX - TINY_INTEGER) as i64;

/// A collection that would grow past this many bytes leaves the packed encoding, however high its
/// `*-max-listpack-*` thresholds are set.
pub const SIZE_LIMIT: usize = 1 << 30;

/// The fewest bytes that can hold `integer` in two's complement.
#[inline]
pub fn width_of(integer: i64) -> usize {
    (i64::BITS - (integer ^ (integer >> 63)).leading_zeros()) as usize / 8 + 1
}

/// Reads a signed little-endian integer of one to eight bytes.
#[inline]
pub fn read_integer(bytes: &[u8]) -> i64 {
    let sign = i64::from(bytes[bytes.len() - 1].cast_signed() >> 7);
    bytes.iter().rfold(sign, |integer, &byte| integer << 8 | i64::from(byte))
}

/// Fills `target` with the low bytes of `integer`, in little-endian order.
#[inline]
pub fn write_integer(target: &mut [u8], integer: i64) {
    target.copy_from_slice(&integer.to_le_bytes()[..target.len()]);
}

/// The content of a packed entry. A string that is the canonical decimal form of an `i64` is stored
/// as an integer, to save space.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn of(bytes: &'a [u8]) -> Self {
        parse_integer(bytes).map_or(Self::Bytes(bytes), Self::Integer)
    }

    #[inline]
    pub fn item(self) -> Item<'a> {
        match self {
            Self::Integer(integer) => integer.into(),
            Self::Bytes(bytes) => bytes.into(),
        }
    }

    /// How many bytes this value takes as an entry, tags included.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Integer(0..=LARGEST_TINY_INTEGER) => 1,
            Self::Integer(integer) => width_of(integer) + 2,
            Self::Bytes(bytes) if bytes.len() < INTEGER.into() => bytes.len() + 2,
            Self::Bytes(bytes) => bytes.len() + 2 * width_of(bytes.len() as i64) + 2,
        }
    }

    #[inline]
    fn write(self, entry: &mut [u8]) {
        let last = entry.len() - 1;
        let tag = match self {
            Self::Integer(integer @ 0..=LARGEST_TINY_INTEGER) => TINY_INTEGER + integer as u8,
            Self::Integer(integer) => {
                write_integer(&mut entry[1..last], integer);
                INTEGER + width_of(integer) as u8 - 1
            }
            Self::Bytes(bytes) if bytes.len() < INTEGER.into() => {
                entry[1..last].copy_from_slice(bytes);
                bytes.len() as u8
            }
            Self::Bytes(bytes) => {
                let width = width_of(bytes.len() as i64);
                write_integer(&mut entry[1..=width], bytes.len() as i64);
                entry[1 + width..last - width].copy_from_slice(bytes);
                entry.copy_within(1..=width, last - width);
                LONG_STRING + width as u8 - 1
            }
        };
        (entry[0], entry[last]) = (tag, tag);
    }

    /// Decodes the first or last entry in `entries`. Returns its value and its size in bytes.
    #[inline(always)]
    fn read(entries: &'a [u8], end: End) -> Option<(Self, usize)> {
        let field = |skipped: usize, len: usize| match end {
            End::Front => &entries[skipped..skipped + len],
            End::Back => &entries[entries.len() - skipped - len..entries.len() - skipped],
        };
        let tag = *end.next_of(&mut entries.iter())?;
        let width = usize::from(tag % 8) + 1;
        Some(match tag {
            ..INTEGER => (Self::Bytes(field(1, tag.into())), usize::from(tag) + 2),
            INTEGER..LONG_STRING => (Self::Integer(read_integer(field(1, width))), width + 2),
            LONG_STRING..TINY_INTEGER => {
                let len = read_integer(field(1, width)) as usize;
                (Self::Bytes(field(1 + width, len)), len + 2 * width + 2)
            }
            TINY_INTEGER.. => (Self::Integer((tag - TINY_INTEGER).into()), 1),
        })
    }
}

impl PartialEq for Value<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Integer(left), Self::Integer(right)) => left == right,
            // Fields and members often share a prefix, so comparing the last byte first avoids most
            // calls to `memcmp`.
            (Self::Bytes(left), Self::Bytes(right)) => left.last() == right.last() && left == right,
            _ => false,
        }
    }
}

pub struct Entry<'a> {
    pub value: Value<'a>,
    /// The entry's byte range. Valid until the sequence changes.
    pub span: Range<usize>,
}

#[derive(Clone, Default)]
pub struct Entries<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl Entries<'_> {
    /// The byte range of the entries that this iterator has not yielded yet.
    pub fn span(&self) -> Range<usize> {
        self.offset..self.offset + self.bytes.len()
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (value, size) = Value::read(self.bytes, End::Front)?;
        self.bytes = &self.bytes[size..];
        self.offset += size;
        Some(Entry { value, span: self.offset - size..self.offset })
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (value, size) = Value::read(self.bytes, End::Back)?;
        self.bytes = &self.bytes[..self.bytes.len() - size];
        let start = self.span().end;
        Some(Entry { value, span: start..start + size })
    }
}

/// Iterates over entries two at a time: a hash field and its value, or a sorted set member and its
/// score.
pub struct Pairs<'a>(pub Entries<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Entry<'a>, Entry<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

#[derive(Clone, Default)]
pub struct Packed {
    /// The entries, with their count as the label.
    bytes: ThinBytes,
}

impl Packed {
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.label()
    }

    /// The total size of the entries in bytes, which is also the offset just past the last entry.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes.memory_usage()
    }

    #[inline]
    pub fn entries(&self) -> Entries<'_> {
        Entries { bytes: &self.bytes, offset: 0 }
    }

    #[inline]
    pub fn pairs(&self) -> Pairs<'_> {
        Pairs(self.entries())
    }

    /// The entries whose indexes are in `indexes`, found by walking from the nearer end.
    pub fn slice(&self, indexes: Range<usize>) -> Entries<'_> {
        let indexes = super::clamp(indexes, self.len());
        let (before, after) = (indexes.start, self.len() - indexes.end);
        let mut entries = self.entries();
        let skip = |entries: &mut Entries, end: End, count| end.walk(entries).take(count).count();
        let (near, skipped) =
            if before <= after { (End::Front, before) } else { (End::Back, after) };
        skip(&mut entries, near, skipped);
        let beyond = before.max(after);
        if beyond <= indexes.len() {
            skip(&mut entries, near.opposite(), beyond);
            return entries;
        }
        let mut rest = entries.clone();
        skip(&mut rest, near, indexes.len());
        self.within(match near {
            End::Front => entries.span().start..rest.span().start,
            End::Back => rest.span().end..entries.span().end,
        })
    }

    /// The entry at `index`, with all the entries after it if `end` is `Front`, or with all the
    /// entries before it if `end` is `Back`.
    pub fn onward(&self, index: usize, end: End) -> Entries<'_> {
        self.slice(if end == End::Front { index..self.len() } else { 0..index + 1 })
    }

    pub fn find(&self, value: Value) -> Option<Entry<'_>> {
        self.entries().find(|entry| entry.value == value)
    }

    /// Finds the pair whose first entry (the field or member) equals `value`.
    pub fn find_pair(&self, value: Value) -> Option<(Entry<'_>, Entry<'_>)> {
        self.pairs().find(|(first, _)| first.value == value)
    }

    #[inline]
    pub fn push(&mut self, end: End, values: &[Value]) {
        let offset = if end == End::Front { 0 } else { self.size() };
        self.splice(offset..offset, values);
    }

    /// Replaces the entries in the byte range `span` with `values`.
    pub fn splice(&mut self, span: Range<usize>, values: &[Value]) {
        let len = self.len() - self.within(span.clone()).count() + values.len();
        let mut gap = self.resize_span(span, values.iter().map(|value| value.size()).sum());
        for value in values {
            let entry;
            (entry, gap) = gap.split_at_mut(value.size());
            value.write(entry);
        }
        self.bytes.set_label(len);
    }

    /// Removes the pair whose first entry equals `value`. Returns whether such a pair existed.
    pub fn remove_pair(&mut self, value: Value) -> bool {
        let Some((first, second)) = self.find_pair(value) else { return false };
        self.splice(first.span.start..second.span.end, &[]);
        true
    }

    /// Removes up to `limit` entries that equal `value`, starting from `end`. Returns how many were
    /// removed.
    pub fn remove_equal(&mut self, value: Value, limit: usize, end: End) -> usize {
        let equal = end.walk(self.entries()).filter(|entry| entry.value == value);
        let mut starts: Vec<_> = equal.take(limit).map(|entry| entry.span.start).collect();
        if end == End::Back {
            starts.reverse();
        }
        let Some(&(mut kept)) = starts.first() else { return 0 };
        let (len, size) = (self.len(), self.size());
        let body = &mut *self.bytes;
        for (index, start) in starts.iter().enumerate() {
            let survivors = start + value.size()..starts.get(index + 1).copied().unwrap_or(size);
            body.copy_within(survivors.clone(), kept);
            kept += survivors.len();
        }
        self.bytes.resize(kept);
        self.bytes.set_label(len - starts.len());
        starts.len()
    }

    /// Removes the entries from byte `offset` onward, and returns them as a new sequence.
    pub fn split_off(&mut self, offset: usize) -> Self {
        if offset == 0 {
            return std::mem::take(self);
        }
        let (span, mut rest) = (offset..self.size(), Self::default());
        rest.resize_span(0..0, span.len()).copy_from_slice(&self.bytes[offset..]);
        rest.bytes.set_label(self.within(span.clone()).count());
        self.splice(span, &[]);
        rest
    }

    pub fn append(&mut self, other: &Self) {
        let (len, size) = (self.len() + other.len(), self.size());
        self.resize_span(size..size, other.size()).copy_from_slice(&other.bytes);
        self.bytes.set_label(len);
    }

    #[inline]
    fn within(&self, span: Range<usize>) -> Entries<'_> {
        Entries { offset: span.start, bytes: &self.bytes[span] }
    }

    /// Resizes the byte range `span` to `size` bytes, and returns the range for the caller to fill.
    #[inline]
    fn resize_span(&mut self, span: Range<usize>, size: usize) -> &mut [u8] {
        let (old_end, new_end) = (self.size(), self.size() - span.len() + size);
        if new_end > old_end {
            self.bytes.resize(new_end);
        }
        if size != span.len() && span.end < old_end {
            self.bytes.copy_within(span.end..old_end, span.start + size);
        }
        if new_end < old_end {
            self.bytes.resize(new_end);
        }
        &mut self.bytes[span.start..span.start + size]
    }
}

impl Defragment for Packed {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        self.bytes.defragment(walk)
    }
}
