//! Encodes a run of messages and gap notices as `pmessage` frames, once for many subscribers.
//!
//! A frame starts with the subscriber's own pattern, so only subscriptions with the same pattern can
//! share whole frames. Each other pattern gets its own copy of the frames, in which only the large
//! payloads are shared.

use hashbrown::HashMap;

use super::names::{GAP_PREFIX, RESUME_PREFIX};
use super::{HistoryIo, Payloads, SubscriptionId};
use crate::net::{Chunk, Slice};
use crate::os::allocator::output_buffer;
use crate::pubsub::{Kind, TopicId};
use crate::resp::{Protocol, write_bulk, write_header};
use crate::types::stream::Id;

/// A payload of this length or more is encoded in a separate chunk, so that subscriptions with
/// different patterns share it instead of copying it.
const SHARED_PAYLOAD_LEN: usize = 1024;

/// How many messages and gap notices were sent.
#[derive(Clone, Copy, Default)]
pub struct Deliveries {
    pub messages: u64,
    /// The notices for which the ids prove that messages were missed.
    pub certain_gaps: u64,
    pub possible_gaps: u64,
}

impl Deliveries {
    pub fn gaps(&self) -> u64 {
        self.certain_gaps + self.possible_gaps
    }

    pub fn add(&mut self, other: Self) {
        self.messages += other.messages;
        self.certain_gaps += other.certain_gaps;
        self.possible_gaps += other.possible_gaps;
    }
}

#[derive(Default)]
pub struct Frames {
    /// The frames end to end, without the header and the pattern that each starts with.
    bodies: Vec<u8>,
    /// Where each frame ends in `bodies`, and its payload if that has a chunk of its own.
    ends: Vec<(usize, Option<Slice>)>,
    /// The whole frames, for each pattern and RESP version.
    encoded: HashMap<(TopicId, u8), Vec<Slice>>,
    contents: Deliveries,
}

impl Frames {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn contents(&self) -> Deliveries {
        self.contents
    }

    /// Adds a message for a resuming subscriber, whose channel field has the message's id.
    pub fn add_message(&mut self, channel: &[u8], id: Id, payload: &[u8], payloads: &mut Payloads) {
        write_joined(&mut self.bodies, &[RESUME_PREFIX, &id.text(), b":", channel]);
        self.add_payload(id, payload, payloads);
    }

    /// Adds a message for a group's member, whose channel field is the channel.
    pub fn add_plain_message(
        &mut self,
        channel: &[u8],
        id: Id,
        payload: &[u8],
        payloads: &mut Payloads,
    ) {
        write_bulk(&mut self.bodies, channel);
        self.add_payload(id, payload, payloads);
    }

    #[inline]
    fn add_payload(&mut self, id: Id, payload: &[u8], payloads: &mut Payloads) {
        let apart = (payload.len() >= SHARED_PAYLOAD_LEN).then(|| payloads.encode(id, payload));
        if apart.is_none() {
            write_bulk(&mut self.bodies, payload);
        }
        self.ends.push((self.bodies.len(), apart));
        self.contents.messages += 1;
    }

    /// Adds the notice for a subscriber that skips from the position `from` to `to`. Its payload is
    /// the pattern that resumes after the gap.
    pub fn add_gap(&mut self, name: &[u8], from: Id, to: Id) {
        write_joined(&mut self.bodies, &[GAP_PREFIX, name]);
        write_joined(&mut self.bodies, &[RESUME_PREFIX, &to.text(), b":", name]);
        self.ends.push((self.bodies.len(), None));
        if to > from && to.sequence > 0 {
            self.contents.certain_gaps += 1;
        } else {
            self.contents.possible_gaps += 1;
        }
    }

    /// The whole frames for a pattern, and how many bytes had to be copied to make them.
    pub fn encode(
        &mut self,
        (topic, pattern): (TopicId, &[u8]),
        protocol: Protocol,
    ) -> (&[Slice], usize) {
        let mut copied = 0;
        let slices = self.encoded.entry((topic, protocol.version())).or_insert_with(|| {
            let mut head = Vec::new();
            write_header(&mut head, protocol.push_mark(), 4);
            head.extend_from_slice(b"$8\r\npmessage\r\n");
            write_bulk(&mut head, pattern);
            copied = self.ends.len() * head.len() + self.bodies.len();
            join(&head, &self.bodies, &self.ends)
        });
        (slices, copied)
    }
}

/// Puts `head` before each of the bodies.
fn join(head: &[u8], bodies: &[u8], ends: &[(usize, Option<Slice>)]) -> Vec<Slice> {
    if ends.is_empty() {
        return Vec::new();
    }
    let mut bytes = output_buffer(ends.len() * head.len() + bodies.len());
    let (mut breaks, mut start) = (Vec::new(), 0);
    for (end, payload) in ends {
        bytes.extend_from_slice(head);
        bytes.extend_from_slice(&bodies[start..*end]);
        breaks.extend(payload.as_ref().map(|payload| (bytes.len(), payload)));
        start = *end;
    }
    let (len, chunk, mut slices, mut start) = (bytes.len(), Chunk::new(bytes), Vec::new(), 0);
    for (end, payload) in breaks {
        slices.extend([Slice { chunk: chunk.clone(), range: start..end }, payload.clone()]);
        start = end;
    }
    slices.extend((start < len).then_some(Slice { chunk, range: start..len }));
    slices
}

fn write_joined(bytes: &mut Vec<u8>, parts: &[&[u8]]) {
    write_header(bytes, b'$', parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes.extend_from_slice(b"\r\n");
}

impl HistoryIo<'_> {
    /// Queues the frames for a resuming subscriber. Returns how many bytes had to be copied.
    pub(super) fn send_frames(&mut self, id: SubscriptionId, frames: &mut Frames) -> usize {
        self.histories.stats.sent.add(frames.contents);
        self.queue_frames(id, frames)
    }

    /// Like [`send_frames`](Self::send_frames), but leaves the statistics to the caller.
    pub(super) fn queue_frames(
        &mut self,
        (token, topic): SubscriptionId,
        frames: &mut Frames,
    ) -> usize {
        let pattern = (topic, self.pubsub.topics(Kind::Pattern)[topic].name());
        let (slices, copied) = frames.encode(pattern, self.clients[token].protocol);
        self.clients.deliver_stored(token, slices);
        copied
    }
}
