//! Decodes the compact encodings, which store a whole collection or one node of it in a single RDB
//! string: listpack, ziplist, zipmap and intset.

use super::batch::Batch;
use super::cursor::Cursor;
use super::listpack;
use crate::persistence::rdb::error::Problem;
use crate::persistence::rdb::format::END_MARK;

/// In a ziplist or a zipmap, this length byte means that the real length is in the next four bytes.
const LONG_LENGTH: u8 = 0xfe;

#[derive(Clone, Copy)]
pub enum Compact {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

impl Compact {
    /// Decodes `bytes` and replaces the contents of `batch` with the decoded elements.
    pub fn unpack(self, bytes: &[u8], batch: &mut Batch) -> Result<(), Problem> {
        batch.clear();
        let outcome = match self {
            Self::Listpack => listpack::unpack(bytes, batch).ok_or("a listpack is invalid"),
            Self::Ziplist => unpack_ziplist(bytes, batch).ok_or("a ziplist is invalid"),
            Self::Zipmap => unpack_zipmap(bytes, batch).ok_or("a zipmap is invalid"),
            Self::Intset => unpack_intset(bytes, batch).ok_or("an intset is invalid"),
        };
        outcome.map_err(Problem::Damaged)
    }
}

fn read_length(cursor: &mut Cursor) -> Option<usize> {
    match cursor.byte()? {
        END_MARK => None,
        LONG_LENGTH => cursor.unsigned(4),
        short => Some(short.into()),
    }
}

/// Decodes a ziplist. Its layout is the total size, the offset of the last element, the element
/// count, and then the elements, each prefixed with the size of the previous element.
fn unpack_ziplist(bytes: &[u8], batch: &mut Batch) -> Option<()> {
    let mut cursor = Cursor(bytes.strip_suffix(&[END_MARK])?);
    let (size, last_offset, count) =
        (cursor.unsigned(4)?, cursor.unsigned(4)?, cursor.unsigned(2)?);
    let mut previous_size = 0;
    while cursor.remaining() > 0 {
        let before = cursor.remaining();
        read_length(&mut cursor).filter(|&size| size == previous_size)?;
        read_ziplist_element(&mut cursor, batch)?;
        previous_size = before - cursor.remaining();
    }
    let is_counted = count == batch.len() || count == u16::MAX.into();
    (size == bytes.len() && last_offset == size - 1 - previous_size && is_counted).then_some(())
}

fn read_ziplist_element(cursor: &mut Cursor, batch: &mut Batch) -> Option<()> {
    let first = cursor.byte()?;
    match first {
        ..0x40 => batch.push(cursor.bytes(first.into())?),
        0x40..0x80 => {
            let len = u16::from_be_bytes([first & 0x3f, cursor.byte()?]);
            batch.push(cursor.bytes(len.into())?);
        }
        0x80..0xc0 => {
            let len = u32::from_be_bytes(*cursor.bytes(4)?.first_chunk()?);
            batch.push(cursor.bytes(len as usize)?);
        }
        0xc0 => batch.push_integer(cursor.signed(2)?),
        0xd0 => batch.push_integer(cursor.signed(4)?),
        0xe0 => batch.push_integer(cursor.signed(8)?),
        0xf0 => batch.push_integer(cursor.signed(3)?),
        0xf1..=0xfd => batch.push_integer((first - 0xf1).into()),
        0xfe => batch.push_integer(cursor.signed(1)?),
        _ => return None,
    }
    Some(())
}

/// Decodes a zipmap: a count, then field-value pairs. Each value may be followed by padding, whose
/// length is stored in the byte before the value.
fn unpack_zipmap(bytes: &[u8], batch: &mut Batch) -> Option<()> {
    let mut cursor = Cursor(bytes.strip_suffix(&[END_MARK])?);
    let count = cursor.byte()?;
    while cursor.remaining() > 0 {
        let field_len = read_length(&mut cursor)?;
        batch.push(cursor.bytes(field_len)?);
        let (value_len, unused_len) = (read_length(&mut cursor)?, cursor.unsigned(1)?);
        batch.push(cursor.bytes(value_len)?);
        cursor.bytes(unused_len)?;
    }
    (count == LONG_LENGTH || usize::from(count) == batch.len() / 2).then_some(())
}

/// Decodes an intset: the integer width in bytes, a count, and the integers in ascending order.
fn unpack_intset(bytes: &[u8], batch: &mut Batch) -> Option<()> {
    let mut cursor = Cursor(bytes);
    let width = cursor.unsigned(4).filter(|width| [2, 4, 8].contains(width))?;
    let mut previous = None;
    for _ in 0..cursor.unsigned(4)? {
        let member = cursor.signed(width).filter(|&member| Some(member) > previous)?;
        batch.push_integer(member);
        previous = Some(member);
    }
    (cursor.remaining() == 0).then_some(())
}
