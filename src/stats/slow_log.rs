//! The slow log: the most recent commands that ran longer than `slowlog-log-slower-than`.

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
    /// The logged commands, newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

impl SlowLog {
    /// Logs the command that `entry` builds from the next id, and keeps the newest `max_len`
    /// entries.
    pub fn push(&mut self, max_len: usize, entry: impl FnOnce(u64) -> SlowCommand) {
        self.entries.push_front(entry(self.next_id));
        self.entries.truncate(max_len);
        self.next_id += 1;
    }

    /// Truncates a command's arguments, in number and in length, for a slow log entry. As in Redis,
    /// a note such as `... (5 more bytes)` replaces whatever is left out.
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
