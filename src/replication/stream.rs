//! The replication ID and offset, and the rules for a partial resync. An ID names one replication
//! stream and an offset counts its bytes, so servers with the same pair hold the same data.

use std::fmt;

use super::backlog::Backlog;
use crate::net::Slice;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

pub fn is_id(text: &[u8]) -> bool {
    text.len() == 40 && text.iter().all(u8::is_ascii_hexdigit)
}

pub struct ReplicationStream {
    pub current: Position,
    /// The previous replication ID and the offset at which it was replaced, after a promotion or a
    /// restart. `INFO` shows this ID as `master_replid2`.
    pub previous: Option<Position>,
    /// Created when the first replica connects. Without a backlog, writes are not recorded in the
    /// stream, so the offset does not track the data.
    pub backlog: Option<Backlog>,
    /// Whether another server may know the current replication ID and offset. If not, this server
    /// asks for a full sync without trying a partial resync.
    pub can_try_partial_resync: bool,
}

/// The reason why a partial resync is refused, so that the replica needs a full sync.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    UnknownId,
    /// The replica has the previous replication ID, with an offset past where that ID was replaced.
    PastTheBranch,
    OutsideBacklog,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::UnknownId => "Replication ID mismatch",
            Self::PastTheBranch => "it has writes from after this server's promotion",
            Self::OutsideBacklog => "the offset is not in the backlog",
        })
    }
}

impl ReplicationStream {
    pub fn new(id: String) -> Self {
        Self {
            current: Position { id, offset: 0 },
            previous: None,
            backlog: None,
            can_try_partial_resync: false,
        }
    }

    /// Creates the stream, with an empty backlog, for data loaded from a snapshot taken at
    /// `position`.
    pub fn at(position: Position) -> Self {
        let backlog = Some(Backlog::default());
        Self { current: position, previous: None, backlog, can_try_partial_resync: true }
    }

    /// Switches to a new replication ID and remembers the old one, so that replicas that are not
    /// past the current offset can still do a partial resync.
    pub fn shift_id(&mut self, id: String) {
        self.previous = Some(self.current.clone());
        self.current.id = id;
    }

    /// Switches to a new replication ID and forgets the old IDs, so that every replica that
    /// reconnects needs a full sync.
    pub fn reset_id(&mut self, id: String) {
        (self.current.id, self.previous) = (id, None);
    }

    /// Creates the backlog, under a new replication ID. Earlier writes were not recorded, so
    /// offsets under the old ID do not identify the data.
    pub fn start_backlog(&mut self, id: String) {
        self.reset_id(id);
        self.backlog = Some(Backlog::default());
    }

    pub fn drop_backlog(&mut self, id: String) {
        self.reset_id(id);
        self.backlog = None;
    }

    /// Handles the primary's `+CONTINUE`, adopting its replication ID if it sent one. Returns
    /// whether the ID changed.
    pub fn resume(&mut self, id: Option<String>) -> bool {
        self.backlog.get_or_insert_default();
        let Some(new_id) = id.filter(|id| *id != self.current.id) else { return false };
        self.shift_id(new_id);
        true
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8], deliver: impl FnMut(&Slice)) {
        self.current.offset += bytes.len() as u64;
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes, deliver);
        }
    }

    pub fn backlog_len(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::len)
    }

    pub fn memory_usage(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::memory_usage)
    }

    /// Whether a server that asks for this partial resync has writes from after this server took over.
    pub fn is_past_the_branch(&self, id: &[u8], next_offset: i64) -> bool {
        self.previous.as_ref().is_some_and(|previous| {
            previous.id.as_bytes().eq_ignore_ascii_case(id)
                && next_offset > previous.offset as i64 + 1
        })
    }

    /// Returns the bytes to send for a partial resync. `next_offset` is the `PSYNC` argument: one
    /// past the last byte that the replica has.
    pub fn missed_by(&self, id: &[u8], next_offset: i64) -> Result<Vec<Slice>, Refusal> {
        let is_named = |position: &&Position| position.id.as_bytes().eq_ignore_ascii_case(id);
        let known = [&self.current].into_iter().chain(&self.previous).find(is_named);
        let known = known.ok_or(Refusal::UnknownId)?;
        let offset =
            u64::try_from(next_offset.saturating_sub(1)).or(Err(Refusal::OutsideBacklog))?;
        if offset > known.offset && known.id != self.current.id {
            return Err(Refusal::PastTheBranch);
        }
        match (self.current.offset.checked_sub(offset), &self.backlog) {
            (Some(len), Some(backlog)) if len <= backlog.len() as u64 => {
                Ok(backlog.last_bytes(len as usize).collect())
            }
            _ => Err(Refusal::OutsideBacklog),
        }
    }
}
