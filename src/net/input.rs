//! The bytes that a client has sent and that have not been executed yet.

use std::mem::take;

use super::Slice;
use crate::resp::Parser;

/// Room is made for a whole argument once one part in this many has arrived.
const MAX_TRUST: usize = 64;
const MIN_SHARED_LEN: usize = 1024 * 1024;

/// Requests are normally executed straight from the shared read buffer. A client has one of these
/// only while a request is unfinished or has to wait.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// The bytes before this offset have been executed.
    start: usize,
    parser: Parser,
}

impl Input {
    /// `parser` holds the progress made on the request that `bytes` starts with.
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

    /// No room is made ahead for a request that is longer than `limit`.
    pub fn extend(&mut self, bytes: &[u8], limit: usize) {
        let needed = self.bytes.len() + bytes.len();
        let declared = self.start.saturating_add(self.parser.expected_len().min(limit));
        if needed > self.bytes.capacity() && (needed..MAX_TRUST * needed).contains(&declared) {
            // Doubling would copy the large argument that is arriving again and again. The margin is
            // for whatever comes with its last piece, and keeps the growth geometric.
            let _ = self.bytes.try_reserve_exact(declared + declared / 8 - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Hands the bytes to `execute`, which returns how many it has used. If they are many, it also
    /// gets them as a slice, so that it can keep a part without copying that.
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
