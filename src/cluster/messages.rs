//! Queues of Pub/Sub messages waiting to be sent to other nodes on the cluster bus.
//!
//! A queue stores messages in their light form, in chunks that all links share. For a node that needs
//! the full header of 2 KB, the header is inserted when a message is sent. Messages move to a link's
//! output buffer in small batches, so that heartbeats can overtake a long queue.

use std::collections::VecDeque;
use std::rc::Rc;

use super::light;
use super::packet::{HEADER_LEN, Message, PREFIX_LEN, SIGNATURE};
use crate::net::{Chunk, Slice};

/// A light packet, and which full header the message would have.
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
        let len = light::packet_len(message);
        u32::try_from(len - light::HEADER_LEN + HEADER_LEN).ok()?;
        let open = &mut self.0[usize::from(message.is_sharded)];
        open.take_if(|chunk| !chunk.has_room_for(len));
        let chunk = Rc::clone(open.get_or_insert_with(|| Chunk::new(Vec::new())));
        let range = chunk.append(len, |bytes| light::write(bytes, message));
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

    /// Passes light packets to `send` until at least `len` bytes have been passed or the queue is empty.
    pub fn drain_light(&mut self, len: usize, mut send: impl FnMut(&Slice)) {
        self.drain(len, |message| {
            send(&message.bytes);
            message.bytes.range.len()
        });
    }

    /// Like [`drain_light`](Self::drain_light), but passes the parts of full packets. `headers` are those
    /// of `Cluster::message_headers`.
    pub fn drain_full(&mut self, len: usize, headers: [Vec<u8>; 3], mut send: impl FnMut(&Slice)) {
        let headers =
            headers.map(|header| Slice { range: PREFIX_LEN..HEADER_LEN, ..header.into() });
        let mut prefix = Slice::from(Vec::new());
        self.drain(len, |Encoded { bytes: mut body, header_index }| {
            body.range.start += light::HEADER_LEN;
            let packet_len = HEADER_LEN + body.range.len();
            prefix.range = prefix.chunk.append(PREFIX_LEN, |bytes| {
                bytes.extend_from_slice(SIGNATURE);
                bytes.extend_from_slice(&(packet_len as u32).to_be_bytes());
            });
            [&prefix, &headers[usize::from(header_index)], &body].into_iter().for_each(&mut send);
            packet_len
        });
    }

    /// `send` returns how many bytes the message has taken.
    fn drain(&mut self, mut len: usize, mut send: impl FnMut(Encoded) -> usize) {
        while len > 0
            && let Some(message) = self.messages.pop_front()
        {
            self.memory -= message.memory_usage();
            len = len.saturating_sub(send(message));
        }
        if self.messages.is_empty() {
            self.messages.shrink_to(1024);
        }
    }
}
