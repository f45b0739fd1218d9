//! Decodes a listpack: a four-byte total size, a two-byte count, the elements, and an end mark.
//!
//! Each element has one of the encodings below, followed by a trailer with the element's size.
//!
//! | Start | Element |
//! |---|---|
//! | `0nnnnnnn` | An integer from 0 to 127 |
//! | `10nnnnnn`, `1110nnnn` and a byte, `0xf0` and four bytes | A length, then a string |
//! | `110nnnnn` and a byte | An integer of 13 bits |
//! | `0xf1` to `0xf4` | An integer in the next 2, 3, 4 or 8 bytes |

use super::batch::Batch;
use super::cursor::Cursor;
use crate::persistence::rdb::format::{END_MARK, TrailerForm, trailer};

pub fn unpack(bytes: &[u8], batch: &mut Batch) -> Option<()> {
    let mut cursor = Cursor(bytes.strip_suffix(&[END_MARK])?);
    let (size, count) = (cursor.unsigned(4)?, cursor.unsigned(2)?);
    while cursor.remaining() > 0 {
        let before = cursor.remaining();
        read_element(&mut cursor, batch)?;
        // Only a padded trailer starts with a zero byte.
        let is_padded = cursor.0.first() == Some(&0);
        let form = if is_padded { TrailerForm::Padded } else { TrailerForm::Shortest };
        let trailer = trailer(before - cursor.remaining(), form);
        cursor.bytes(trailer.len()).filter(|bytes| trailer.eq(bytes.iter().copied()))?;
    }
    (size == bytes.len() && (count == batch.len() || count == u16::MAX.into())).then_some(())
}

#[inline]
fn read_element(cursor: &mut Cursor, batch: &mut Batch) -> Option<()> {
    let first = cursor.byte()?;
    match first {
        ..0x80 => batch.push_integer(first.into()),
        0x80..0xc0 => batch.push(cursor.bytes((first & 0x3f).into())?),
        0xc0..0xe0 => {
            // Shift the three encoding bits out, and shift back to extend the integer's sign.
            const ENCODING_BITS: u32 = 3;
            let left_aligned = i16::from_be_bytes([first, cursor.byte()?]) << ENCODING_BITS;
            batch.push_integer((left_aligned >> ENCODING_BITS).into());
        }
        0xe0..0xf0 => {
            let len = u16::from_be_bytes([first & 0x0f, cursor.byte()?]);
            batch.push(cursor.bytes(len.into())?);
        }
        0xf0 => batch.push(cursor.unsigned(4).and_then(|len| cursor.bytes(len))?),
        0xf1..=0xf4 => batch.push_integer(cursor.signed([2, 3, 4, 8][usize::from(first - 0xf1)])?),
        _ => return None,
    }
    Some(())
}
