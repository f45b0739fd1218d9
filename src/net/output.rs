//! A connection's output buffer: a queue of slices of chunks, in the order in which to send them.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::rc::Rc;

use super::chunk::{Chunk, Slice};

/// The most slices that one system call can write, which is Linux's `IOV_MAX`.
pub(super) const MAX_SLICES_PER_WRITE: usize = 1024;
/// The most bytes passed to one write, so that one fast reader cannot monopolise the event loop.
pub(super) const MAX_BYTES_PER_WRITE: usize = 1024 * 1024;

#[derive(Clone, Default)]
pub struct Output {
    /// The slice that will be sent last, after all the slices in `earlier`. `None` only when the
    /// output buffer is empty.
    ///
    /// This slice has its own field for speed. An output buffer with a single slice never allocates
    /// `earlier`, and appending to the last slice does not have to read `earlier`'s heap memory.
    last: Option<Slice>,
    len: usize,
    earlier: VecDeque<Slice>,
}

impl Output {
    /// The number of unsent bytes, including bytes shared with other connections.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn slices(&self) -> impl Iterator<Item = &Slice> {
        self.earlier.iter().chain(&self.last)
    }

    /// The whole output, if it is one slice.
    #[inline]
    pub fn only_slice(&self) -> Option<&Slice> {
        self.last.as_ref().filter(|_| self.earlier.is_empty())
    }

    pub fn slice_count(&self) -> usize {
        self.earlier.len() + usize::from(self.last.is_some())
    }

    /// The memory used by the queue of slices, not counting the chunks that the slices point to.
    pub fn overhead(&self) -> usize {
        self.earlier.capacity() * size_of::<Slice>()
    }

    /// Queues a shared slice without copying its bytes. If the slice directly follows the last
    /// queued slice in the same chunk, that slice is extended, which costs only two additions.
    #[inline]
    pub fn push_shared(&mut self, slice: &Slice) {
        self.len += slice.range.end - slice.range.start;
        match &mut self.last {
            Some(last)
                if Rc::ptr_eq(&last.chunk, &slice.chunk) && last.range.end == slice.range.start =>
            {
                last.range.end = slice.range.end;
            }
            _ => self.start_slice(slice.clone()),
        }
    }

    /// Queues the contents of `buffer`, and leaves `buffer` empty. A small buffer is copied, so
    /// that the caller can reuse the allocation. A large buffer is moved into the queue.
    pub fn push_buffer(&mut self, buffer: &mut Vec<u8>) {
        let len = buffer.len();
        self.len += len;
        match &mut self.last {
            _ if len == 0 => {}
            _ if len >= Chunk::FULL_LEN => self.start_slice(std::mem::take(buffer).into()),
            Some(last) if can_extend_in_place(last) && last.chunk.has_room_for(len) => {
                last.range.end =
                    last.chunk.append(len, |bytes| bytes.extend_from_slice(buffer)).end;
            }
            _ => self.start_slice(Slice::copy_of(buffer)),
        }
        buffer.clear();
        buffer.shrink_to(2 * Chunk::FULL_LEN);
    }

    #[inline(never)]
    fn start_slice(&mut self, slice: Slice) {
        if let Some(previous) = self.last.replace(slice) {
            self.earlier.push_back(previous);
        }
    }

    /// Writes from the front of the queue to `socket` in one call, without dequeuing anything.
    /// Returns the number of bytes offered, and the result of the write.
    pub(super) fn write_front(&self, socket: &mut impl Write) -> (usize, io::Result<usize>) {
        match &self.last {
            Some(only) if self.earlier.is_empty() && self.len <= MAX_BYTES_PER_WRITE => {
                (self.len, socket.write(&only.bytes()))
            }
            _ => self.write_gathered(socket),
        }
    }

    fn write_gathered(&self, socket: &mut impl Write) -> (usize, io::Result<usize>) {
        let slices = self.slices().take(MAX_SLICES_PER_WRITE);
        let borrowed: Vec<_> = slices.map(Slice::bytes).collect();
        let mut parts = Vec::with_capacity(borrowed.len());
        let mut offered = 0;
        for bytes in &borrowed {
            let len = bytes.len().min(MAX_BYTES_PER_WRITE - offered);
            if len == 0 {
                break;
            }
            parts.push(IoSlice::new(&bytes[..len]));
            offered += len;
        }
        (offered, socket.write_vectored(&parts))
    }

    /// Removes the first `sent` bytes from the queue, after they have been written.
    pub(super) fn advance(&mut self, mut sent: usize) {
        self.len -= sent;
        if self.len == 0 {
            *self = Self::default();
            return;
        }
        while let Some(first) = self.earlier.front_mut().or(self.last.as_mut()) {
            if sent < first.range.len() {
                first.range.start += sent;
                return;
            }
            sent -= first.range.len();
            self.earlier.pop_front();
        }
    }
}

/// Whether bytes meant for this connection alone can be appended to the slice's chunk. The slice
/// must end where the chunk ends, and nothing else may refer to the chunk. Even a weak reference
/// rules it out, because Pub/Sub appends shared messages through weak references.
fn can_extend_in_place(Slice { chunk, range }: &Slice) -> bool {
    Rc::strong_count(chunk) == 1 && Rc::weak_count(chunk) == 0 && chunk.len() == range.end
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fake socket that accepts at most `room` bytes per write.
    struct Socket {
        received: Vec<u8>,
        room: usize,
    }

    impl Write for Socket {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.write_vectored(&[IoSlice::new(bytes)])
        }

        fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
            if self.room == 0 {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            let before = self.received.len();
            self.received.extend(parts.iter().flat_map(|part| part.iter()).take(self.room));
            Ok(self.received.len() - before)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn append(chunk: &Rc<Chunk>, bytes: &[u8]) -> Slice {
        let range = chunk.append(bytes.len(), |buffer| buffer.extend_from_slice(bytes));
        Slice { chunk: chunk.clone(), range }
    }

    #[test]
    fn bytes_leave_in_order_whatever_the_socket_takes() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut output, mut expected) = (Output::default(), Vec::new());
        let mut socket = Socket { received: Vec::new(), room: 0 };
        let mut shared = Chunk::new(Vec::new());
        for _ in 0..20_000 {
            let len = if rng.u32(..500) == 0 { 100_000 } else { rng.usize(1..50) };
            let mut bytes = vec![rng.u8(..); len];
            match rng.u32(..10) {
                0 => shared = Chunk::new(Vec::new()),
                1 => drop(append(&shared, &bytes)),
                2..5 => {
                    expected.extend(&bytes);
                    output.push_shared(&append(&shared, &bytes));
                }
                5..8 => {
                    expected.extend(&bytes);
                    output.push_buffer(&mut bytes);
                }
                _ => {
                    socket.room = rng.usize(..3_000);
                    output.advance(output.write_front(&mut socket).1.unwrap_or(0));
                }
            }
            assert_eq!(output.len(), expected.len() - socket.received.len());
        }
        socket.room = usize::MAX;
        while !output.is_empty() {
            let (offered, result) = output.write_front(&mut socket);
            assert_eq!(result.unwrap(), offered);
            output.advance(offered);
        }
        assert!(socket.received == expected);
        drop(shared);
        assert_eq!(Chunk::allocated(), 0);
    }

    #[test]
    fn consecutive_messages_extend_one_slice() {
        let (mut output, chunk) = (Output::default(), Chunk::new(Vec::new()));
        for _ in 0..100 {
            output.push_shared(&append(&chunk, b"message"));
        }
        assert_eq!((output.slice_count(), output.len()), (1, 700));
    }
}
