//! One connection's records, in and out.

use std::io::{self, ErrorKind, Read, Write};

use crate::net::output::Output;

/// The most that `rustls` holds of messages that have not arrived in full.
const MAX_INCOMPLETE_LEN: usize = 64 * 1024;
/// Output is encrypted this much at a time, and only once the socket has taken all that came
/// before. It is therefore all that a stalled peer holds of its own.
const MAX_UNSENT_LEN: usize = 32 * 1024;
/// One write encrypts no more than this, so that one fast reader cannot hold the loop.
const MAX_BYTES_PER_WRITE: usize = 256 * 1024;
/// An estimate of the keys and the smallest receive buffer, which `rustls` does not report.
const FIXED_MEMORY: usize = 6 * 1024;

pub struct Session {
    tls: rustls::Connection,
    /// About how many bytes wait for the rest of their message.
    incomplete_len: usize,
    unsent_len: usize,
    has_ended: bool,
}

impl Session {
    /// The part of a read buffer that [`Self::decrypt`] needs in front of the ciphertext.
    pub const HEADROOM: usize = MAX_INCOMPLETE_LEN;

    pub(super) fn new(mut tls: rustls::Connection) -> Self {
        tls.set_buffer_limit(Some(MAX_UNSENT_LEN));
        Self { tls, incomplete_len: 0, unsent_len: 0, has_ended: false }
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    pub fn was_accepted(&self) -> bool {
        matches!(self.tls, rustls::Connection::Server(_))
    }

    /// Whether the peer has sent `close_notify`.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + FIXED_MEMORY + self.incomplete_len + self.unsent_len
    }

    /// Takes the ciphertext that follows [`Self::HEADROOM`] in `buffer`, puts the plaintext at the
    /// start, and returns its length. The headroom has space for what earlier calls left
    /// incomplete, so no plaintext ever stays behind to wait for an event that would not come.
    pub fn decrypt(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut len, mut position) = (0, Self::HEADROOM);
        while position < buffer.len() && !self.has_ended {
            let taken = self.tls.read_tls(&mut &buffer[position..])?;
            position += taken;
            let state = self.tls.process_new_packets().map_err(io::Error::other)?;
            let plaintext_len = state.plaintext_bytes_to_read();
            self.tls.reader().read_exact(&mut buffer[len..len + plaintext_len])?;
            len += plaintext_len;
            self.incomplete_len = match plaintext_len {
                0 => (self.incomplete_len + taken).min(MAX_INCOMPLETE_LEN),
                _ => 0,
            };
            self.unsent_len = state.tls_bytes_to_write();
            self.has_ended = state.peer_has_closed();
        }
        Ok(len)
    }

    /// Encrypts and sends from the front of `output`, and returns how much of it that was. If
    /// `is_last`, `close_notify` follows its end. Only a full socket leaves anything unsent.
    pub fn write(
        &mut self,
        output: &mut Output,
        is_last: bool,
        socket: &mut impl Write,
    ) -> io::Result<usize> {
        let mut total = 0;
        while self.flush(socket)? && !output.is_empty() && total < MAX_BYTES_PER_WRITE {
            let len = output.offer(&mut self.tls.writer()).1?;
            if len == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            output.advance(len);
            total += len;
            if is_last && output.is_empty() {
                self.tls.send_close_notify();
            }
        }
        let state = self.tls.process_new_packets().map_err(io::Error::other)?;
        self.unsent_len = state.tls_bytes_to_write();
        Ok(total)
    }

    /// Makes one attempt to send `close_notify`, or the alert that says what went wrong.
    pub fn close(&mut self, socket: &mut impl Write) {
        self.tls.send_close_notify();
        let _ = self.flush(socket);
    }

    /// Returns whether the socket took everything.
    fn flush(&mut self, socket: &mut impl Write) -> io::Result<bool> {
        while self.tls.wants_write() {
            match self.tls.write_tls(socket) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }
}
