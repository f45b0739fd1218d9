//! Valkey's light packet for a published message: a header of 16 bytes that does not name its sender,
//! then the same body as in a full packet. A node says in its full header that it reads these.

use super::packet::{Kind, Malformed, Message, SIGNATURE, VERSION, read_message, write_message};

pub const HEADER_LEN: usize = 16;
/// Set in the packet type.
pub(super) const LIGHT: u16 = 1 << 15;
/// Herald's bit in the header's last byte, which Valkey does not read.
const STORED: u8 = 1 << 7;

pub fn packet_len(message: Message) -> usize {
    HEADER_LEN + 8 + message.channel.len() + message.payload.len()
}

/// The packet's length must fit in 32 bits.
#[inline]
pub fn write(bytes: &mut Vec<u8>, message: Message) {
    let mut header = [0; HEADER_LEN];
    header[..4].copy_from_slice(SIGNATURE);
    header[4..8].copy_from_slice(&(packet_len(message) as u32).to_be_bytes());
    header[8..10].copy_from_slice(&VERSION.to_be_bytes());
    header[12..14].copy_from_slice(&(message.kind() as u16 | LIGHT).to_be_bytes());
    header[15] = if message.is_stored { STORED } else { 0 };
    bytes.extend_from_slice(&header);
    write_message(bytes, message);
}

/// Decodes one whole packet, as measured by `complete_len`. Returns `None` for a full packet.
#[inline]
pub fn decode(bytes: &[u8]) -> Option<Result<Message<'_>, Malformed>> {
    let (header, body) = bytes.split_first_chunk::<HEADER_LEN>()?;
    let kind = u16::from_be_bytes([header[12], header[13]]).checked_sub(LIGHT)?;
    let is_sharded = kind == Kind::PublishShard as u16;
    if !is_sharded && kind != Kind::Publish as u16 {
        return Some(Err("its type has no light form"));
    }
    Some(read_message(body, is_sharded, header[15] & STORED != 0))
}
