//! An id names one stream of writes, and an offset counts its bytes. Two servers with the same pair
//! hold the same data.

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
    /// Where the current stream branched off another, at a promotion or a restart.
    pub previous: Option<Position>,
    /// There is one from the first replica on. Without it, the offset does not count bytes.
    pub backlog: Option<Backlog>,
    /// Whether another server may know the current position, so that it is worth asking to resume.
    pub is_shared: bool,
}

/// Why a replica needs a full sync.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    UnknownId,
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
            is_shared: false,
        }
    }

    /// The history of data that was saved at `position`.
    pub fn at(position: Position) -> Self {
        let backlog = Some(Backlog::default());
        Self { current: position, previous: None, backlog, is_shared: true }
    }

    /// Goes on under a new id. Whoever has followed up to here can still resume.
    pub fn branch(&mut self, id: String) {
        self.previous = Some(self.current.clone());
        self.current.id = id;
    }

    /// Goes on under a new id, from which nobody can resume.
    pub fn disown(&mut self, id: String) {
        (self.current.id, self.previous) = (id, None);
    }

    /// Writes have gone unrecorded until now, so the offsets so far mean nothing.
    pub fn start_backlog(&mut self, id: String) {
        self.disown(id);
        self.backlog = Some(Backlog::default());
    }

    pub fn drop_backlog(&mut self, id: String) {
        self.disown(id);
        self.backlog = None;
    }

    /// The primary has agreed to resume, perhaps under a new id. Returns whether it is new.
    pub fn resume(&mut self, id: Option<String>) -> bool {
        self.backlog.get_or_insert_default();
        let id = id.filter(|id| *id != self.current.id);
        id.map(|id| self.branch(id)).is_some()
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

    /// What a replica has missed. `next_offset` is that of `PSYNC`: one past the last byte it has.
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
