//! What a reader gets next, and its frames.
//!
//! Readers at the same place share one [`Batch`], which is read and encoded once. A `pmessage` starts
//! with the subscriber's own pattern, so those with the same pattern share the very bytes, and the
//! others a copy of all but the large payloads.

use std::rc::Rc;

use hashbrown::HashMap;

use super::Payloads;
use crate::net::{Chunk, Slice};
use crate::os::allocator::output_buffer;
use crate::resp::{Protocol, write_bulk, write_header};
use crate::text::history::{GAP_PREFIX, RESUME_PREFIX};
use crate::types::stream::{Id, Log};

/// The field of a stream entry that holds the payload.
pub const MESSAGE_FIELD: &[u8] = b"message";

/// A reader that is behind gets this much in a turn, besides as many messages as have just come,
const CATCH_UP_LEN: usize = 64 * 1024;
/// but no more than one write takes.
const MAX_BATCH_LEN: usize = 1024 * 1024;
/// What a turn may copy. Whoever is left over is first in the next.
const ROUND_LEN: usize = 32 * 1024 * 1024;
/// A turn reads this many batches for readers that stay behind. No publisher's pace holds those back.
const MAX_CATCH_UPS: usize = 16;
/// Reading and encoding cost about this many times as much as copying.
const READING_COST: usize = 4;
/// Finding a place costs about as much as reading this.
const SEEKING_LEN: usize = 1024;
const SHARED_PAYLOAD_LEN: usize = 1024;
/// About what a frame has besides the payload and two names of the channel.
const FRAMING_LEN: usize = 96;

/// A channel's history, as it is now.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub log: Option<&'a Log>,
    /// The last id that was given. Only the server that gives them knows it.
    pub issued: Option<Id>,
}

impl Source<'_> {
    fn end(&self) -> Id {
        self.issued.or(self.log.map(|log| log.last_id)).unwrap_or_default()
    }

    /// Whether a replica's stream is from before the epoch of `id`. It may be about to get there, or
    /// that epoch may have been lost.
    pub fn predates(&self, id: Id) -> bool {
        self.issued.is_none() && self.log.is_some_and(|log| log.last_id.ms < id.ms)
    }

    /// The number of messages after `id`: all of them within an epoch, or else those that are kept.
    pub fn count_after(&self, id: Id) -> u64 {
        match (self.end(), self.log) {
            (end, _) if end.ms == id.ms => end.sequence.saturating_sub(id.sequence),
            (_, log) => log.map_or(0, |log| log.count_after(id) as u64),
        }
    }
}

/// The `<id>` of `__from__:<id>:<channel>`.
#[derive(Clone, Copy)]
pub enum Start {
    Oldest,
    Now,
    After(Id),
}

impl Start {
    pub fn parse(text: &[u8]) -> Option<Self> {
        match text {
            b"0" => Some(Self::Oldest),
            b"$" => Some(Self::Now),
            _ => Id::parse(text, 0).filter(|id| *id.text() == *text).map(Self::After),
        }
    }
}

/// A reader's place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Cursor {
    /// Zero for one that came to a replica before the first message, and so has no place yet. No id
    /// follows that: the primary may have lost messages without giving them ids.
    pub after: Id,
    /// It is owed a notice, whatever the ids say.
    pub is_in_doubt: bool,
    /// The last id of a stream that has since gone or shrunk. It is owed a notice unless it gets there.
    pub lost_end: Id,
}

impl Cursor {
    pub fn new(start: Start, source: Source) -> Self {
        let before_first = || source.log?.entries().next()?.id.previous();
        let (after, is_in_doubt) = match start {
            Start::Oldest => (before_first().unwrap_or(source.end()), false),
            Start::Now => (source.end(), false),
            Start::After(id) if source.predates(id) => (source.end(), true),
            Start::After(id) => (id, id == Id::ZERO || source.end() == Id::ZERO),
        };
        Self { after, is_in_doubt, lost_end: Id::ZERO }
    }

    pub(super) fn advance(&mut self, progress: Progress) {
        (self.after, self.is_in_doubt) = (progress.after, false);
        if progress.is_at_end {
            self.lost_end = Id::ZERO;
        }
    }
}

/// Where a reader stands after a batch.
#[derive(Clone, Copy)]
pub struct Progress {
    pub after: Id,
    pub is_at_end: bool,
    pub messages: u64,
    pub gaps: u64,
}

struct Batch {
    /// The frames without their starts, end to end.
    bodies: Vec<u8>,
    /// Where each ends, and its payload if that is kept apart.
    ends: Vec<(usize, Option<Slice>)>,
    progress: Progress,
    /// About the length of the frames.
    len: usize,
}

impl Batch {
    fn read(
        channel: &[u8],
        source: Source,
        mut cursor: Cursor,
        fresh: usize,
        payloads: &mut Payloads,
    ) -> Self {
        let progress = Progress { after: cursor.after, is_at_end: true, messages: 0, gaps: 0 };
        let mut batch = Self { bodies: Vec::new(), ends: Vec::new(), progress, len: 0 };
        // Its id is from an epoch that was lost, or was never given.
        if let Some(issued) = source.issued.filter(|&issued| cursor.after > issued) {
            let sequence = if cursor.after.ms == issued.ms { issued.sequence } else { 0 };
            (cursor.after, cursor.is_in_doubt) = (Id { sequence, ..issued }, true);
        }
        let (start, mut limit) = (cursor.after, CATCH_UP_LEN);
        for (index, mut entry) in
            source.log.into_iter().flat_map(|log| log.after(start)).enumerate()
        {
            if batch.len >= limit {
                batch.progress.is_at_end = false;
                break;
            }
            let payload = entry.fields.find(|field| field.0 == MESSAGE_FIELD).map(|field| field.1);
            let len = FRAMING_LEN + 2 * channel.len() + payload.map_or(0, <[u8]>::len);
            batch.len += len;
            if index < fresh {
                limit = MAX_BATCH_LEN.min(limit + len);
            }
            if let Some(payload) = payload {
                if cursor.is_in_doubt
                    || cursor.after.next() != Some(entry.id)
                    || cursor.after == Id::ZERO
                {
                    batch.add_gap(channel, entry.id.previous().unwrap_or_default());
                }
                batch.add_message(channel, entry.id, payload, payloads);
            }
            (cursor.after, cursor.is_in_doubt) = (entry.id, payload.is_none());
        }
        if batch.progress.is_at_end && source.end() > cursor.after {
            (cursor.after, cursor.is_in_doubt) = (source.end(), true);
        }
        if batch.progress.is_at_end && cursor.lost_end > cursor.after {
            cursor.is_in_doubt = true;
            // A place in a later epoch than the stream's would have the reader dismissed.
            if cursor.lost_end.ms == cursor.after.ms {
                cursor.after = cursor.lost_end;
            }
        }
        if cursor.is_in_doubt {
            batch.add_gap(channel, cursor.after);
        }
        batch.progress.after = cursor.after;
        batch
    }

    fn add_message(&mut self, channel: &[u8], id: Id, payload: &[u8], payloads: &mut Payloads) {
        write_joined(&mut self.bodies, &[RESUME_PREFIX, &id.text(), b":", channel]);
        let apart = (payload.len() >= SHARED_PAYLOAD_LEN).then(|| payloads.encode(id, payload));
        if apart.is_none() {
            write_bulk(&mut self.bodies, payload);
        }
        self.ends.push((self.bodies.len(), apart));
        self.progress.messages += 1;
    }

    /// Its payload is the pattern that resumes after the gap.
    fn add_gap(&mut self, channel: &[u8], after: Id) {
        write_joined(&mut self.bodies, &[GAP_PREFIX, channel]);
        write_joined(&mut self.bodies, &[RESUME_PREFIX, &after.text(), b":", channel]);
        self.ends.push((self.bodies.len(), None));
        self.progress.gaps += 1;
    }

    fn frames(&self, pattern: &[u8], protocol: Protocol) -> Vec<Slice> {
        let Some(&(bodies_len, _)) = self.ends.last() else { return Vec::new() };
        let mut head = Vec::new();
        write_header(&mut head, protocol.push_mark(), 4);
        head.extend_from_slice(b"$8\r\npmessage\r\n");
        write_bulk(&mut head, pattern);
        let mut bytes = output_buffer(self.ends.len() * head.len() + bodies_len);
        let (mut breaks, mut start) = (Vec::new(), 0);
        for (end, payload) in &self.ends {
            bytes.extend_from_slice(&head);
            bytes.extend_from_slice(&self.bodies[start..*end]);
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
}

fn write_joined(bytes: &mut Vec<u8>, parts: &[&[u8]]) {
    write_header(bytes, b'$', parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes.extend_from_slice(b"\r\n");
}

/// A batch, and its frames for each pattern in each protocol.
type Shared = (Batch, HashMap<(u32, u8), Vec<Slice>>);

/// One pass over readers, during which no history changes.
#[derive(Default)]
pub struct Round {
    batches: HashMap<(Rc<[u8]>, Cursor), Shared>,
    /// What reading has cost, as bytes copied.
    reading: usize,
    copied: usize,
}

impl Round {
    pub(super) fn is_unspent(&self) -> bool {
        self.reading + self.copied < ROUND_LEN
    }

    /// A batch that has been read is shared even when the round can afford to read no other.
    pub(super) fn can_share(&self, channel: &Rc<[u8]>, cursor: Cursor) -> bool {
        self.copied < ROUND_LEN && self.has_read(channel, cursor)
    }

    pub fn has_read(&self, channel: &Rc<[u8]>, cursor: Cursor) -> bool {
        self.batches.contains_key(&(channel.clone(), cursor))
    }

    /// `fresh` is the number of messages that have come since the last round.
    pub fn read(
        &mut self,
        channel: &Rc<[u8]>,
        cursor: Cursor,
        source: Source,
        fresh: usize,
        payloads: &mut Payloads,
    ) {
        let batch = Batch::read(channel, source, cursor, fresh, payloads);
        self.reading += READING_COST * (SEEKING_LEN + batch.len);
        if !batch.progress.is_at_end {
            self.reading += ROUND_LEN / MAX_CATCH_UPS;
        }
        self.batches.insert((channel.clone(), cursor), (batch, HashMap::new()));
    }

    /// The frames of a batch that has been read, for the pattern that has this number.
    pub fn frames(
        &mut self,
        channel: &Rc<[u8]>,
        cursor: Cursor,
        (number, pattern): (u32, &[u8]),
        protocol: Protocol,
    ) -> (&[Slice], Progress) {
        let (batch, frames) =
            self.batches.get_mut(&(channel.clone(), cursor)).expect("it has been read");
        let frames = frames.entry((number, protocol.version())).or_insert_with(|| {
            self.copied += batch.bodies.len() + batch.ends.len() * pattern.len();
            batch.frames(pattern, protocol)
        });
        (frames, batch.progress)
    }
}
