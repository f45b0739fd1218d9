//! What has been done to the data, as commands that do the same whenever and wherever they are
//! replayed. This is the stream that an append-only file or a replica reads.

use crate::resp::{write_bulk, write_header};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

#[derive(Default)]
pub struct Effects {
    /// Nothing is recorded while nobody reads.
    is_on: bool,
    /// Nor while data is loaded from where the stream goes.
    pub(super) is_paused: bool,
    stream: Vec<u8>,
    /// The database that the stream has selected.
    db: Option<usize>,
    /// Where the current unit starts, and its number of commands.
    unit_start: usize,
    unit_len: usize,
    /// The unit is that of a script, which has let others in and will go on.
    is_unit_held: bool,
}

impl Effects {
    /// Lets a command with many effects skip putting them into words.
    pub fn is_on(&self) -> bool {
        self.is_on && !self.is_paused
    }

    /// Starts a new stream, or with `false` stops recording.
    pub fn restart(&mut self, is_on: bool) {
        *self = Self { is_on, is_paused: self.is_paused, ..Self::default() };
    }

    #[inline]
    pub fn record(
        &mut self,
        db: usize,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        if !self.is_on() {
            return;
        }
        if self.db.replace(db) != Some(db) {
            self.encode(["SELECT", itoa::Buffer::new().format(db)].into_iter());
        }
        self.encode(command.into_iter());
        self.unit_len += 1;
    }

    fn encode(&mut self, command: impl Iterator<Item: AsRef<[u8]>> + Clone) {
        write_header(&mut self.stream, b'*', command.clone().count());
        command.for_each(|argument| write_bulk(&mut self.stream, argument.as_ref()));
    }

    /// Ends a unit of execution: a command with all that it set off. Several effects of one unit
    /// become a transaction, so that they are replayed whole or not at all.
    #[inline]
    pub fn end_unit(&mut self) {
        if self.is_unit_held {
            return;
        }
        if self.unit_len > 1 {
            self.stream.splice(self.unit_start..self.unit_start, MULTI.iter().copied());
            self.stream.extend_from_slice(EXEC);
        }
        (self.unit_start, self.unit_len) = (self.stream.len(), 0);
    }

    pub fn hold_unit(&mut self, is_held: bool) {
        self.is_unit_held = is_held;
    }

    pub fn memory_usage(&self) -> usize {
        self.stream.capacity()
    }

    /// The units that have ended.
    #[inline]
    pub fn ended(&self) -> &[u8] {
        &self.stream[..self.unit_start]
    }

    pub fn drop_ended(&mut self) {
        const KEPT_CAPACITY: usize = 256 * 1024;
        self.stream.drain(..std::mem::take(&mut self.unit_start));
        self.stream.shrink_to(KEPT_CAPACITY);
    }
}
