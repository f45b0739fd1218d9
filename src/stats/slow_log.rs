//! The commands that took longest, of late.

use std::collections::VecDeque;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_LEN: usize = 128;

pub struct SlowCommand {
    pub id: u64,
    pub unix_time_s: u64,
    pub duration_us: u64,
    pub arguments: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Box<str>,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

impl SlowLog {
    /// Adds what `entry` makes of the next id.
    pub fn push(&mut self, max_len: usize, entry: impl FnOnce(u64) -> SlowCommand) {
        self.entries.push_front(entry(self.next_id));
        self.entries.truncate(max_len);
        self.next_id += 1;
    }

    /// Cuts a command down to what an entry keeps, and says how much was cut.
    pub fn abridge<'a>(arguments: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
        let count = arguments.len();
        let kept = if count > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { count };
        let abridge = |argument: &[u8]| match argument.split_at_checked(MAX_ARGUMENT_LEN) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => argument.to_vec(),
        };
        let note =
            (kept < count).then(|| format!("... ({} more arguments)", count - kept).into_bytes());
        arguments.take(kept).map(abridge).chain(note).collect()
    }
}
