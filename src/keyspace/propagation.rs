//! Buffers the commands that are propagated to the AOF and to the replicas.
//!
//! A propagated command must have the same result whenever and wherever it is replayed. Commands
//! are grouped into *execution units*: one client command, transaction or script, with everything
//! that it triggers, such as the deletion of an expired key.

use std::mem::take;

use bitflags::bitflags;

use crate::resp::write_command;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

bitflags! {
    /// Where a command is propagated. The values are those of `redis.set_repl`.
    #[derive(Clone, Copy, Default)]
    pub struct PropagateTo: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

#[derive(Default)]
pub struct Propagation {
    pub aof: PropagationBuffer,
    pub replicas: PropagationBuffer,
    /// A slow script is yielding, so its `MULTI`/`EXEC` block stays open.
    is_unit_kept_open: bool,
    /// How many execution units (commands, transactions or scripts) went to the AOF while there was
    /// no replication stream. The replication offset advances by one for each, because `WAITAOF`
    /// needs an offset that advances even without replicas.
    pub unreplicated_units: u64,
}

impl Propagation {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.aof.is_on || self.replicas.is_on
    }

    #[inline]
    pub(super) fn record(
        &mut self,
        targets: PropagateTo,
        db: usize,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        let command = command.into_iter();
        if targets.contains(PropagateTo::AOF) {
            self.aof.record(Some(db), command.clone());
        }
        if targets.contains(PropagateTo::REPLICAS) {
            self.replicas.record(Some(db), command);
        }
    }

    /// Ends the execution unit. Returns whether it propagated any command.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        if self.aof.unit_len + self.replicas.unit_len == 0 || self.is_unit_kept_open {
            return false;
        }
        self.unreplicated_units += u64::from(!self.replicas.is_on);
        self.aof.end_unit();
        self.replicas.end_unit();
        true
    }

    /// Keeps the commands propagated so far in this unit from being wrapped in `MULTI`/`EXEC`.
    pub fn skip_transaction(&mut self) {
        for buffer in [&mut self.aof, &mut self.replicas] {
            buffer.unit_len = buffer.unit_len.min(1);
        }
    }

    pub fn keep_unit_open(&mut self, is_kept_open: bool) {
        self.is_unit_kept_open = is_kept_open;
    }
}

/// The commands for one target, encoded in RESP.
#[derive(Default)]
pub struct PropagationBuffer {
    /// Whether the target (the AOF or the replication stream) is active. If not, commands are
    /// dropped.
    is_on: bool,
    bytes: Vec<u8>,
    /// The database of the last propagated `SELECT`. If `None`, the next command gets a `SELECT`.
    pub db: Option<usize>,
    /// Where in `bytes` the current execution unit starts.
    unit_start: usize,
    /// The number of commands in the current execution unit.
    unit_len: usize,
}

impl PropagationBuffer {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Empties the buffer, and turns recording on or off.
    pub fn restart(&mut self, is_on: bool) {
        *self = Self { is_on, ..Self::default() };
    }

    /// Appends a command, preceded by a `SELECT` if the database has changed. `db` is `None` for a
    /// command that does not depend on the selected database.
    #[inline]
    pub fn record(
        &mut self,
        db: Option<usize>,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        if !self.is_on {
            return;
        }
        if let Some(db) = db.filter(|&db| self.db.replace(db) != Some(db)) {
            write_command(&mut self.bytes, ["SELECT", itoa::Buffer::new().format(db)]);
        }
        write_command(&mut self.bytes, command);
        self.unit_len += 1;
    }

    /// Appends lines that are not commands, for the AOF.
    pub fn annotate(&mut self, lines: &[u8]) {
        if self.is_on {
            self.bytes.extend_from_slice(lines);
            if self.unit_len == 0 {
                self.unit_start = self.bytes.len();
            }
        }
    }

    /// Ends the execution unit. A unit of several commands is wrapped in `MULTI`/`EXEC`, so that it
    /// is replayed whole or not at all.
    #[inline]
    pub fn end_unit(&mut self) {
        if self.unit_len > 1 {
            self.bytes.splice(self.unit_start..self.unit_start, MULTI.iter().copied());
            self.bytes.extend_from_slice(EXEC);
        }
        (self.unit_start, self.unit_len) = (self.bytes.len(), 0);
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes.capacity()
    }

    /// The bytes of the execution units that have ended, which are ready to be written.
    #[inline]
    pub fn completed(&self) -> &[u8] {
        &self.bytes[..self.unit_start]
    }

    /// Drops the first `len` bytes, which must be whole execution units that have ended.
    pub fn drop_front(&mut self, len: usize) {
        self.bytes.drain(..len);
        self.unit_start -= len;
    }

    pub fn drop_completed(&mut self) {
        const KEPT_CAPACITY: usize = 256 * 1024;
        self.bytes.drain(..take(&mut self.unit_start));
        self.bytes.shrink_to(KEPT_CAPACITY);
    }
}
