//! What has been done to the data, as commands that do the same whenever and wherever they are
//! replayed. The append-only file reads one such stream, and replicas another.

use std::mem::take;

use bitflags::bitflags;

use crate::resp::write_command;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

bitflags! {
    /// Who hears of an effect. The values are those of `redis.set_repl`.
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
    /// Nothing is recorded while data is loaded from where the streams go.
    pub(super) is_paused: bool,
    /// The unit is that of a script, which has let others in and will go on.
    is_unit_held: bool,
    /// The units that only the file has heard of, since this was last taken.
    pub unreplicated_units: u64,
}

impl Propagation {
    /// Lets a command with many effects skip putting them into words.
    #[inline]
    pub fn is_on(&self) -> bool {
        (self.aof.is_on || self.replicas.is_on) && !self.is_paused
    }

    #[inline]
    pub fn record(
        &mut self,
        targets: PropagateTo,
        db: usize,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        if !self.is_on() {
            return;
        }
        let command = command.into_iter();
        if targets.contains(PropagateTo::AOF) {
            self.aof.record(Some(db), command.clone());
        }
        if targets.contains(PropagateTo::REPLICAS) {
            self.replicas.record(Some(db), command);
        }
    }

    /// Ends a unit of execution: a command with all that it set off. Returns whether it had effects.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        if self.aof.unit_len + self.replicas.unit_len == 0 || self.is_unit_held {
            return false;
        }
        self.unreplicated_units += u64::from(!self.replicas.is_on);
        self.aof.end_unit();
        self.replicas.end_unit();
        true
    }

    /// The effects of this unit do not belong together, and need no transaction.
    pub fn loosen_unit(&mut self) {
        for stream in [&mut self.aof, &mut self.replicas] {
            stream.unit_len = stream.unit_len.min(1);
        }
    }

    pub fn hold_unit(&mut self, is_held: bool) {
        self.is_unit_held = is_held;
    }
}

#[derive(Default)]
pub struct PropagationBuffer {
    /// Nothing is recorded while nobody reads.
    is_on: bool,
    bytes: Vec<u8>,
    /// The database that the stream has selected. Without one, the next command selects its own.
    pub db: Option<usize>,
    /// Where the current unit starts, and its number of commands.
    unit_start: usize,
    unit_len: usize,
}

impl PropagationBuffer {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Starts a new stream, or with `false` stops recording.
    pub fn restart(&mut self, is_on: bool) {
        *self = Self { is_on, ..Self::default() };
    }

    /// `db` is `None` for a command that needs no database.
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

    /// Several effects of one unit become a transaction, so that they are replayed whole or not at
    /// all.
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

    /// The units that have ended.
    #[inline]
    pub fn completed(&self) -> &[u8] {
        &self.bytes[..self.unit_start]
    }

    pub fn drop_completed(&mut self) {
        const KEPT_CAPACITY: usize = 256 * 1024;
        self.bytes.drain(..take(&mut self.unit_start));
        self.bytes.shrink_to(KEPT_CAPACITY);
    }
}
