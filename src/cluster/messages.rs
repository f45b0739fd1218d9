//! Queues of Pub/Sub messages waiting to be sent to other nodes on the cluster bus.
//!
//! On the wire, every message has a 2 KB packet header. A queue stores messages without it, in
//! chunks that all links share, and inserts the header when a message is sent. Messages move to a
//! link's output buffer in small batches, so that heartbeats can overtake a long queue.

use std::collections::VecDeque;
use std::rc::Rc;

use super::packet::{HEADER_LEN, Message, PREFIX_LEN, SIGNATURE, write_message};
use crate::net::{Chunk, Slice};

/// A message packet with most of its header left out: only the signature, length and body.
#[derive(Clone)]
pub struct Encoded {
    bytes: Slice,
    header_index: u8,
}

impl Encoded {
    fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bytes.range.len()
    }
}

/// Encodes messages into shared chunks. Plain and sharded messages each have their own current
/// chunk, because they go to different links.
#[derive(Default)]
pub struct Encoder([Option<Rc<Chunk>>; 2]);

impl Encoder {
    /// Returns `None` if the message is too long for the packet's 32-bit length field.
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
        Some(Encoded { bytes: Slice { chunk, range }, header_index: message.header_index() })
    }
}

/// The messages for one link that have not yet been moved to its output buffer.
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

    /// Queues the message if the queue stays within `limit` bytes, and returns whether it did. An
    /// empty queue accepts a message of any size.
    pub fn push(&mut self, message: &Encoded, limit: usize) -> bool {
        let has_room = self.memory == 0 || self.memory + message.memory_usage() <= limit;
        if has_room {
            self.memory += message.memory_usage();
            self.messages.push_back(message.clone());
        }
        has_room
    }

    /// Passes whole packets to `send` until at least `len` bytes have been passed or the queue is
    /// empty. `headers` are those of `Cluster::message_headers`.
    pub fn drain(&mut self, mut len: usize, headers: &[Slice; 3], mut send: impl FnMut(&Slice)) {
        let headers =
            headers.clone().map(|header| Slice { range: PREFIX_LEN..HEADER_LEN, ..header });
        while len > 0
            && let Some(message) = self.messages.pop_front()
        {
            self.memory -= message.memory_usage();
            let Encoded { bytes: mut part, header_index } = message;
            let (start, end) = (part.range.start, part.range.end);
            part.range.end = start + PREFIX_LEN;
            send(&part);
            send(&headers[usize::from(header_index)]);
            part.range = start + PREFIX_LEN..end;
            send(&part);
            len = len.saturating_sub(HEADER_LEN + part.range.len());
        }
        if self.messages.is_empty() {
            self.messages.shrink_to(1024);
        }
    }
}
