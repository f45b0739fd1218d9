//! The command logs: the most recent commands that were slow, or had a large request or reply.
//! The first of them is Redis's slow log.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use crate::config::Config;

#[derive(Clone, Copy)]
pub enum LogType {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogType {
    pub fn max_len(self, config: &Config) -> usize {
        match self {
            Self::Slow => config.slowlog_max_len,
            Self::LargeRequest => config.commandlog_large_request_max_len,
            Self::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

#[derive(Default)]
pub struct CommandLogs([CommandLog; 3]);

impl Index<LogType> for CommandLogs {
    type Output = CommandLog;

    fn index(&self, log_type: LogType) -> &CommandLog {
        &self.0[log_type as usize]
    }
}

impl IndexMut<LogType> for CommandLogs {
    fn index_mut(&mut self, log_type: LogType) -> &mut CommandLog {
        &mut self.0[log_type as usize]
    }
}

pub struct LoggedCommand {
    pub id: u64,
    pub unix_time_s: u64,
    /// Microseconds in the slow log, and bytes in the other logs.
    pub amount: u64,
    pub arguments: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Box<str>,
}

#[derive(Default)]
pub struct CommandLog {
    /// The logged commands, newest first.
    pub entries: VecDeque<LoggedCommand>,
    next_id: u64,
}

impl CommandLog {
    /// Logs the command that `entry` builds from the next id, and keeps the newest `max_len`
    /// entries.
    pub fn push(&mut self, max_len: usize, entry: impl FnOnce(u64) -> LoggedCommand) {
        self.entries.push_front(entry(self.next_id));
        self.entries.truncate(max_len);
        self.next_id += 1;
    }

    /// Truncates a command's arguments, in number and in length, for a log entry. As in Redis,
    /// a note such as `... (5 more bytes)` replaces whatever is left out.
    pub fn abridge<'a>(
        arguments: impl ExactSizeIterator<Item = &'a [u8]>,
        config: &Config,
    ) -> Vec<Vec<u8>> {
        let (count, max_count) = (arguments.len(), config.slowlog_entry_max_argc);
        let max_len = config.slowlog_entry_max_string_len;
        let kept = if count > max_count { max_count - 1 } else { count };
        let abridge = |argument: &[u8]| match argument.split_at_checked(max_len) {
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
