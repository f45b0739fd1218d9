//! A client's query buffer: the bytes received from the client but not executed yet.

use std::mem::take;

use super::Slice;
use crate::resp::Parser;

/// A request declares its length in its `$<length>` lines. Memory for the whole request is reserved
/// only once 1/`MAX_RESERVE_RATIO` of that length has arrived, so that a client cannot cause a huge
/// allocation just by declaring a length.
const MAX_RESERVE_RATIO: usize = 64;
/// Input of at least this many bytes is offered to commands as a shared [`Slice`].
const MIN_SHARED_LEN: usize = 1024 * 1024;

/// A client's private query buffer. Requests are normally executed straight from the shared read
/// buffer, so a client has an `Input` only while a request is incomplete or has to wait.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// The bytes before this offset have been executed.
    start: usize,
    parser: Parser,
}

impl Input {
    /// Copies `bytes` into a new buffer. `parser` must hold the parsing state of the request at the
    /// start of `bytes`.
    pub fn new(bytes: &[u8], parser: Parser) -> Self {
        Self { bytes: bytes.to_vec(), start: 0, parser }
    }

    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn spare_capacity(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity() + self.parser.memory_usage()
    }

    /// Appends received bytes. When a large argument is arriving, reserves memory in advance for
    /// the length that the request declares. A declared length above `limit` is treated as `limit`.
    pub fn extend(&mut self, bytes: &[u8], limit: usize) {
        let needed = self.bytes.len() + bytes.len();
        let declared = self.start.saturating_add(self.parser.expected_len().min(limit));
        if needed > self.bytes.capacity()
            && (needed..MAX_RESERVE_RATIO * needed).contains(&declared)
        {
            // Reserve the declared length, because doubling would copy the large argument again and
            // again. The extra eighth is for data that arrives together with the end of the
            // argument, and keeps the growth geometric.
            let _ = self.bytes.try_reserve_exact(declared + declared / 8 - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Passes the unexecuted bytes to `execute`, which returns how many bytes it consumed. Large
    /// input is also passed as a shared [`Slice`], so that `execute` can keep part of the input,
    /// such as a big Pub/Sub payload, without copying.
    pub fn consume(&mut self, execute: impl FnOnce(&mut Parser, &[u8], Option<Slice>) -> usize) {
        if self.len() < MIN_SHARED_LEN {
            self.start += execute(&mut self.parser, &self.bytes[self.start..], None);
        } else {
            let mut whole = Slice::from(take(&mut self.bytes));
            whole.range.start = self.start;
            let consumed = execute(&mut self.parser, &whole.bytes(), Some(whole.clone()));
            whole.range.start += consumed;
            (self.bytes, self.start) = whole.into_owned();
        }
        if self.start > self.len() {
            self.bytes = self.bytes[self.start..].to_vec();
            self.start = 0;
        }
    }
}
