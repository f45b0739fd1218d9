//! Published messages on their way to other nodes.
//!
//! On the wire each has a header of 2 KB. A queue holds only what differs, in chunks that all links
//! share, and the header is put in as a message leaves. Only a little is handed to a link at a time,
//! so a heartbeat overtakes the rest.

use std::collections::VecDeque;
use std::rc::Rc;

use super::packet::{HEADER_LEN, Message, PREFIX_LEN, SIGNATURE, write_message};
use crate::net::{Chunk, Slice};

/// A packet without the part of its header that follows the length.
#[derive(Clone)]
pub struct Encoded {
    bytes: Slice,
    is_sharded: bool,
}

impl Encoded {
    fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bytes.range.len()
    }
}

/// The open chunks. Sharded messages have their own, since they go to other links.
#[derive(Default)]
pub struct Encoder([Option<Rc<Chunk>>; 2]);

impl Encoder {
    /// `None` if its length does not fit in a packet.
    pub fn encode(&mut self, message: Message) -> Option<Encoded> {
        let body_len = 8 + message.channel.len() + message.payload.len();
        let packet_len = u32::try_from(HEADER_LEN + body_len).ok()?;
        let open = &mut self.0[usize::from(message.is_sharded)];
        open.take_if(|chunk| !chunk.has_room_for(PREFIX_LEN + body_len));
        let chunk = Rc::clone(open.get_or_insert_with(|| Chunk::new(Vec::new())));
        let range = chunk.append(PREFIX_LEN + body_len, |bytes| {
            bytes.extend_from_slice(SIGNATURE);
            bytes.extend_from_slice(&packet_len.to_be_bytes());
            write_message(bytes, message);
        });
        Some(Encoded { bytes: Slice { chunk, range }, is_sharded: message.is_sharded })
    }
}

/// What one link has yet to be given.
#[derive(Default)]
pub struct Queue {
    messages: VecDeque<Encoded>,
    memory: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.memory
    }

    /// Returns whether there was room. An empty queue takes a message of any size.
    pub fn push(&mut self, message: &Encoded, limit: usize) -> bool {
        let has_room = self.memory == 0 || self.memory + message.memory_usage() <= limit;
        if has_room {
            self.memory += message.memory_usage();
            self.messages.push_back(message.clone());
        }
        has_room
    }

    /// Hands over whole packets, until they make `len` bytes. `headers` are empty packets of the
    /// plain and the sharded kind.
    pub fn drain(&mut self, mut len: usize, headers: &[Slice; 2], mut send: impl FnMut(&Slice)) {
        let headers =
            headers.clone().map(|header| Slice { range: PREFIX_LEN..HEADER_LEN, ..header });
        while len > 0
            && let Some(message) = self.messages.pop_front()
        {
            self.memory -= message.memory_usage();
            let Encoded { bytes: mut part, is_sharded } = message;
            let (start, end) = (part.range.start, part.range.end);
            part.range.end = start + PREFIX_LEN;
            send(&part);
            send(&headers[usize::from(is_sharded)]);
            part.range = start + PREFIX_LEN..end;
            send(&part);
            len = len.saturating_sub(HEADER_LEN + part.range.len());
        }
        if self.messages.is_empty() {
            self.messages.shrink_to(1024);
        }
    }
}
