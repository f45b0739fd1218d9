//! The bytes that a client has sent and that have not been executed yet.

use crate::resp::Parser;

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

    pub fn parts(&mut self) -> (&mut Parser, &[u8]) {
        (&mut self.parser, &self.bytes[self.start..])
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let needed = self.bytes.len() + bytes.len();
        let declared = self.start.saturating_add(self.parser.expected_len());
        if needed > self.bytes.capacity() && (needed..2 * needed).contains(&declared) {
            // Doubling would overshoot the end of the large argument that is arriving. The margin
            // is for whatever comes with its last piece, and keeps the growth geometric.
            self.bytes.reserve_exact(declared + declared / 8 - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Drops the first `len` bytes.
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        if self.start > self.len() {
            self.bytes = self.bytes[self.start..].to_vec();
            self.start = 0;
        }
    }
}
