//! Where a subscription starts in a history, and where it stands.

use std::num::NonZeroUsize;

use crate::text::number::parse_integer;
use crate::types::stream::{Id, Log};

/// The current state of a history.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub log: Option<&'a Log>,
    /// The last id issued in the history. `None` on a replica whose primary does not tell it.
    pub issued: Option<Id>,
    /// A replica may lag, so a subscriber can be ahead of it.
    pub is_replica: bool,
}

impl Source<'_> {
    pub fn end(&self) -> Id {
        self.issued.or(self.log.map(|log| log.last_id)).unwrap_or_default()
    }

    /// The position just before the last `count` stored messages, or before all if there are fewer.
    fn before_last(&self, count: NonZeroUsize) -> Id {
        let first = |log: &Log| {
            log.nth_from_end(count.get() - 1).or_else(|| log.entries().next())?.id.previous()
        };
        self.log.and_then(first).unwrap_or(self.end())
    }

    /// Whether this is a replica whose history ends in an earlier epoch than `id`. Either the
    /// replica is lagging, or the epoch of `id` was lost in a failover.
    pub fn predates(&self, id: Id) -> bool {
        self.is_replica && self.end() != Id::ZERO && self.end().ms < id.ms
    }

    /// The number of messages after `id`. If `id` is from an earlier epoch, only the messages that
    /// are still stored are counted.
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
    Now,
    /// With this many of the newest messages.
    Last(NonZeroUsize),
    After(Id),
}

impl Start {
    const OLDEST: Self = Self::Last(NonZeroUsize::MAX);

    /// Ignores a tag after `@`, which serves only to make the pattern distinct.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = memchr::memchr(b'@', text).map_or(text, |tag| &text[..tag]);
        match text {
            b"0" => Some(Self::OLDEST),
            b"$" => Some(Self::Now),
            [b'-', count @ ..] => {
                usize::try_from(parse_integer(count)?).ok()?.try_into().ok().map(Self::Last)
            }
            _ => Id::parse(text, 0).filter(|id| *id.text() == *text).map(Self::After),
        }
    }

    /// The id after which the subscription's first message comes.
    pub fn position(self, source: Source) -> Id {
        match self {
            Self::Now => source.end(),
            Self::Last(count) => source.before_last(count),
            Self::After(id) => id,
        }
    }
}

/// A subscription's position in a history.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Cursor {
    /// The id of the last message delivered or skipped. It is zero if the client subscribed before
    /// the first message, on a replica that does not know the ids. The next message then comes with
    /// a gap notice, because the primary may have lost messages.
    pub after: Id,
    /// The subscriber must get a gap notice, even if the next id is consecutive.
    pub needs_gap_notice: bool,
    /// The last id that the stream had before it was deleted or cut back. The subscriber gets a gap
    /// notice if it reaches the end of the stream without reaching this id.
    pub lost_end: Id,
    /// The position was given to a replica that had not synced yet, and so could not judge it.
    pub is_unchecked: bool,
}

impl Cursor {
    pub fn at(after: Id) -> Self {
        Self { after, needs_gap_notice: false, lost_end: Id::ZERO, is_unchecked: false }
    }

    pub fn new(start: Start, source: Source) -> Self {
        let (after, needs_gap_notice) = match start {
            Start::After(id) if source.predates(id) => (source.end(), true),
            Start::After(id) => (id, id == Id::ZERO || source.end() == Id::ZERO),
            _ => (start.position(source), false),
        };
        Self { needs_gap_notice, ..Self::at(after) }
    }

    pub fn advance(&mut self, progress: Progress) {
        (self.after, self.needs_gap_notice) = (progress.after, false);
        if progress.is_at_end {
            self.lost_end = Id::ZERO;
        }
    }
}

/// Where a subscription stands after a batch.
#[derive(Clone, Copy)]
pub struct Progress {
    pub after: Id,
    pub is_at_end: bool,
}
