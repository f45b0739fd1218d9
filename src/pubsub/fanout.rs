//! Encodes a published message once into a shared chunk, and queues a slice of that chunk in each
//! subscriber's output buffer.
//!
//! Messages for the same *audience* (the same set of subscribers) go into the same chunk, whatever
//! their channel. A subscriber's messages therefore tend to be contiguous. A chunk also holds only
//! messages meant for every client that refers to it, so a stalled subscriber cannot keep other
//! clients' messages in memory.

use std::cell::OnceCell;
use std::num::NonZeroUsize;
use std::rc::{Rc, Weak};

use hashbrown::HashMap;

use super::topics::{Topic, audience_of};
use crate::client::{ClientToken, Clients};
use crate::net::{Chunk, Slice};
use crate::resp::{Protocol, write_bulk, write_header};

/// A payload of at least this many bytes is kept in a separate chunk, which is shared by the frames
/// for every matching pattern and both protocols.
const LARGE_PAYLOAD_LEN: usize = 8 * 1024;
/// An upper bound on the bytes that a frame adds to its pattern, channel and payload: RESP headers,
/// line endings and the message type.
const FRAMING_LEN: usize = 96;

/// The kind of subscription that a message arrives through.
#[derive(Clone, Copy)]
pub enum Via {
    Channel,
    Pattern,
    Shard,
}

pub struct Message<'a> {
    channel: &'a [u8],
    payload: &'a [u8],
    encoded_payload: OnceCell<Slice>,
}

impl<'a> Message<'a> {
    pub fn new(channel: &'a [u8], payload: &'a [u8]) -> Self {
        Self { channel, payload, encoded_payload: OnceCell::new() }
    }

    /// The payload encoded as a bulk string in a separate slice, or `None` if the payload is small
    /// enough to be copied into each frame. Reuses the publisher's `input` buffer where possible.
    fn large_payload(&self, input: Option<&Slice>) -> Option<&Slice> {
        let encode = || Slice::bulk(self.payload);
        (self.payload.len() >= LARGE_PAYLOAD_LEN).then(|| {
            self.encoded_payload
                .get_or_init(|| input.and_then(|input| self.find_in(input)).unwrap_or_else(encode))
        })
    }

    /// Finds the payload, already encoded as a bulk string, in the publisher's input buffer.
    /// Returns `None` if the payload is not there, or fills less than three quarters of the buffer,
    /// since sharing the buffer keeps all of it in memory.
    #[cold]
    fn find_in(&self, input: &Slice) -> Option<Slice> {
        let (start, len) = (input.position_of(self.payload)?, self.payload.len());
        let header = format!("${len}\r\n");
        let range = start.checked_sub(header.len())?..start + len + 2;
        let found = Slice { chunk: Rc::clone(&input.chunk), range };
        let is_usable = found.range.end <= input.range.end
            && len >= input.chunk.len() / 4 * 3
            && found.bytes().starts_with(header.as_bytes())
            && found.bytes().ends_with(b"\r\n");
        is_usable.then_some(found)
    }
}

#[derive(Default)]
pub struct Fanout {
    /// The chunk being filled for each set of subscribers (keyed by `Topic::audience`), in RESP2
    /// and in RESP3. The references are weak, so a chunk is freed as soon as no subscriber has
    /// unsent output in it.
    open: HashMap<u64, [Weak<Chunk>; 2]>,
    pub output_cap: Option<NonZeroUsize>,
    /// The input buffer of the large request being executed, if any. A large payload is delivered
    /// straight from this buffer instead of being copied.
    pub input: Option<Slice>,
}

impl Fanout {
    /// Queues the message for every subscriber of `topic`, and returns the number of subscribers.
    pub fn deliver(
        &mut self,
        clients: &mut Clients,
        topic: &Topic,
        via: Via,
        message: &Message,
    ) -> usize {
        self.deliver_to(clients, (topic.subscribers(), topic.audience()), topic, via, message);
        topic.subscribers().len()
    }

    /// Queues the message for one subscriber of the pattern `topic`.
    pub fn deliver_to_one(
        &mut self,
        clients: &mut Clients,
        topic: &Topic,
        token: ClientToken,
        message: &Message,
    ) {
        self.deliver_to(clients, (&[token], audience_of(token)), topic, Via::Pattern, message);
    }

    #[inline(always)]
    fn deliver_to(
        &mut self,
        clients: &mut Clients,
        (tokens, audience): (&[ClientToken], u64),
        topic: &Topic,
        via: Via,
        message: &Message,
    ) {
        let open = self.open.entry(audience).or_default();
        let mut append = |protocol: Protocol, payload| {
            let frame = Frame { protocol, via, topic, channel: message.channel, payload };
            frame.append_to(&mut open[protocol as usize])
        };
        match message.large_payload(self.input.as_ref()) {
            None => clients.deliver(tokens, self.output_cap, |protocol| {
                [append(protocol, Some(message.payload))]
            }),
            Some(payload) => clients.deliver(tokens, self.output_cap, |protocol| {
                [append(protocol, None), payload.clone()]
            }),
        }
    }

    /// Makes later messages start new chunks. A chunk is freed only as a whole, so a slow
    /// subscriber also keeps already sent bytes in memory. Calling this on every cron tick limits
    /// those bytes to one tick of that subscriber's messages.
    pub fn close_chunks(&mut self) {
        self.open = HashMap::new();
    }
}

struct Frame<'a> {
    protocol: Protocol,
    via: Via,
    topic: &'a Topic,
    channel: &'a [u8],
    /// `None` for a large payload, which is queued as a separate slice right after this frame.
    payload: Option<&'a [u8]>,
}

impl Frame<'_> {
    #[inline(always)]
    fn append_to(&self, open: &mut Weak<Chunk>) -> Slice {
        let len = FRAMING_LEN
            + self.topic.name().len()
            + self.channel.len()
            + self.payload.map_or(0, <[u8]>::len);
        let chunk = match open.upgrade() {
            Some(chunk) if chunk.has_room_for(len) => chunk,
            previous => {
                // If the previous chunk filled up, these subscribers are getting many messages, so
                // allocate a full-size chunk at once.
                let chunk = Chunk::with_capacity(previous.map_or(0, |_| Chunk::FULL_LEN));
                *open = Rc::downgrade(&chunk);
                chunk
            }
        };
        Slice { range: chunk.append(len, |bytes| self.encode(bytes)), chunk }
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let mark = self.protocol.push_mark();
        match self.via {
            Via::Channel => {
                write_header(bytes, mark, 3);
                bytes.extend_from_slice(b"$7\r\nmessage\r\n");
            }
            Via::Shard => {
                write_header(bytes, mark, 3);
                bytes.extend_from_slice(b"$8\r\nsmessage\r\n");
            }
            Via::Pattern => {
                write_header(bytes, mark, 4);
                bytes.extend_from_slice(b"$8\r\npmessage\r\n");
                write_bulk(bytes, self.topic.name());
            }
        }
        write_bulk(bytes, self.channel);
        if let Some(payload) = self.payload {
            write_bulk(bytes, payload);
        }
    }
}
