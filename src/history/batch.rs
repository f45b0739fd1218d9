//! Reads the next messages for a resuming subscription.
//!
//! Subscriptions at the same position share one [`Batch`] of messages, which is read and encoded
//! once.

use std::rc::Rc;

use hashbrown::HashMap;

use super::Payloads;
use super::cursor::{Cursor, Progress, Source};
use super::frames::Frames;
use super::store::Message;
use crate::types::stream::Id;

/// How many bytes of older messages a subscriber that is behind gets in one batch. The batch may
/// also hold as many messages as have just been published, so that the subscriber gains ground.
const CATCH_UP_LEN: usize = 64 * 1024;
/// The most bytes in one batch, new messages included. One write to a socket takes this much.
const MAX_BATCH_LEN: usize = 1024 * 1024;
/// The work budget of one [`Round`] (one pass over the subscriptions), in bytes copied.
/// Subscriptions that it does not reach are served first in the next round.
const ROUND_LEN: usize = 32 * 1024 * 1024;
/// How many batches one [`Round`] reads for subscriptions that are still behind after the batch.
/// Catching up is not limited by any publisher's pace, so without this limit it could fill every
/// event loop iteration.
const MAX_CATCH_UPS: usize = 16;
/// Reading and encoding a byte costs about this many times as much as copying it.
const READING_COST: usize = 4;
/// Finding a position in a stream costs about as much as reading this many bytes.
const SEEKING_LEN: usize = 1024;
/// The approximate length of a frame, apart from its payload and two copies of the channel's name.
const FRAMING_LEN: usize = 96;

/// Who reads a batch, and so where it ends.
#[derive(Clone, Copy)]
pub enum Extent {
    /// A resuming subscriber. The history has received this many messages since it was last served.
    Resuming(usize),
    /// A group's member, who gets at most this many messages.
    Share(usize),
    /// A group's member, who gets the messages up to this id, which another member has lost.
    Until(Id),
}

pub struct Batch {
    pub frames: Frames,
    pub progress: Progress,
    /// The approximate length of the whole frames.
    len: usize,
}

impl Batch {
    /// Reads the messages after `cursor`.
    pub fn read(
        (name, is_shared): (&[u8], bool),
        source: Source,
        mut cursor: Cursor,
        extent: Extent,
        payloads: &mut Payloads,
    ) -> Self {
        let (mut frames, mut len, mut is_at_end) = (Frames::default(), 0, true);
        // The position that the subscriber knows of.
        let mut told = cursor.after;
        // The subscriber's id is past the last id that this primary issued. Either the subscriber's
        // epoch was lost, as in a failover, or its id was never issued.
        let issued = source.issued.filter(|_| !source.is_replica);
        if let Some(issued) = issued.filter(|&issued| cursor.after > issued) {
            let sequence = if cursor.after.ms == issued.ms { issued.sequence } else { 0 };
            (cursor.after, cursor.needs_gap_notice) = (Id { sequence, ..issued }, true);
        }
        let (new_messages, max_messages, mut limit, end) = match extent {
            Extent::Resuming(new_messages) => {
                (new_messages, usize::MAX, CATCH_UP_LEN, source.end())
            }
            Extent::Share(count) => (0, count, CATCH_UP_LEN, source.end()),
            Extent::Until(last) => (0, usize::MAX, usize::MAX, source.end().min(last)),
        };
        let start = cursor.after;
        let entries = source.log.into_iter().flat_map(|log| log.after(start));
        for (index, entry) in entries.take_while(|entry| entry.id <= end).enumerate() {
            if len >= limit || index == max_messages {
                is_at_end = false;
                break;
            }
            let (id, message) = (entry.id, Message::of_entry(entry, name, is_shared));
            let entry_len =
                FRAMING_LEN + 2 * name.len() + message.map_or(0, |one| one.payload.len());
            len += entry_len;
            if index < new_messages {
                limit = MAX_BATCH_LEN.min(limit + entry_len);
            }
            if let Some(Message { channel, payload, .. }) = message {
                if cursor.needs_gap_notice
                    || cursor.after.next() != Some(id)
                    || cursor.after == Id::ZERO
                {
                    frames.add_gap(name, told, id.previous().unwrap_or_default());
                }
                match extent {
                    Extent::Resuming(_) => frames.add_message(channel, id, payload, payloads),
                    _ => frames.add_plain_message(channel, id, payload, payloads),
                }
                told = id;
            }
            (cursor.after, cursor.needs_gap_notice) = (id, message.is_none());
        }
        if is_at_end && end > cursor.after {
            (cursor.after, cursor.needs_gap_notice) = (end, true);
        }
        if is_at_end && cursor.lost_end > cursor.after {
            cursor.needs_gap_notice = true;
            // Skip the lost ids only if they are in the cursor's epoch. A replica disconnects a
            // subscriber whose cursor is in a later epoch than the end of the stream.
            if cursor.lost_end.ms == cursor.after.ms {
                cursor.after = cursor.lost_end;
            }
        }
        if cursor.needs_gap_notice {
            frames.add_gap(name, told, cursor.after);
        }
        Self { frames, progress: Progress { after: cursor.after, is_at_end }, len }
    }
}

/// One pass over the resuming subscriptions that have messages to read, usually once per event loop
/// iteration. No history changes during a round, so subscriptions at the same position can share
/// one batch of messages.
#[derive(Default)]
pub struct Round {
    batches: HashMap<(Rc<[u8]>, Cursor), Batch>,
    /// The cost of reading streams so far, in the equivalent of bytes copied.
    reading: usize,
    pub copied: usize,
}

impl Round {
    pub(super) fn has_budget(&self) -> bool {
        self.reading + self.copied < ROUND_LEN
    }

    /// Whether this round has read the batch at `cursor`, and can send it to one more subscriber.
    /// Only the bytes copied count against the budget here, since no more reading is needed.
    pub(super) fn can_share(&self, channel: &Rc<[u8]>, cursor: Cursor) -> bool {
        self.copied < ROUND_LEN && self.has_read(channel, cursor)
    }

    pub fn has_read(&self, channel: &Rc<[u8]>, cursor: Cursor) -> bool {
        self.batches.contains_key(&(channel.clone(), cursor))
    }

    /// Keeps the batch that has been read at `cursor`.
    pub fn add(&mut self, name: &Rc<[u8]>, cursor: Cursor, batch: Batch) {
        self.reading += READING_COST * (SEEKING_LEN + batch.len);
        if !batch.progress.is_at_end {
            self.reading += ROUND_LEN / MAX_CATCH_UPS;
        }
        self.batches.insert((name.clone(), cursor), batch);
    }

    pub fn batch(&mut self, name: &Rc<[u8]>, cursor: Cursor) -> &mut Batch {
        self.batches.get_mut(&(name.clone(), cursor)).expect("it has been read")
    }
}
