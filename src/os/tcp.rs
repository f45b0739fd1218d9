//! What the kernel knows about a TCP connection.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// Linux's numbers for the states of a TCP connection.
const ESTABLISHED: u8 = 1;
const CLOSE_WAIT: u8 = 8;

pub struct TcpInfo(libc::tcp_info);

impl TcpInfo {
    /// Fails for a Unix socket.
    pub fn of(socket: BorrowedFd) -> io::Result<Self> {
        // SAFETY: `tcp_info` holds only integers, for which zero is a valid value.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let mut len = size_of_val(&info) as libc::socklen_t;
        let (fd, buffer) = (socket.as_raw_fd(), (&raw mut info).cast());
        // SAFETY: the kernel writes at most `len` bytes, which is the size of `info`.
        super::check(unsafe {
            libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, buffer, &mut len)
        })?;
        Ok(Self(info))
    }

    /// How long ago the peer's host last sent data or an acknowledgement.
    pub fn silence(&self) -> Duration {
        Duration::from_millis(self.0.tcpi_last_ack_recv.min(self.0.tcpi_last_data_recv).into())
    }

    /// Whether retransmissions or probes have gone unanswered. A host that is up answers them, even if
    /// its program has stopped reading.
    pub fn is_unanswered(&self) -> bool {
        self.0.tcpi_retransmits > 1 || self.0.tcpi_probes > 1
    }

    pub fn is_established(&self) -> bool {
        self.0.tcpi_state == ESTABLISHED
    }

    /// A peer that closes with unread bytes resets the connection.
    pub fn is_reset(&self) -> bool {
        ![ESTABLISHED, CLOSE_WAIT].contains(&self.0.tcpi_state)
    }
}

/// How many bytes have been written to the socket and not acknowledged by the peer's host.
pub fn unacknowledged_len(socket: BorrowedFd) -> io::Result<usize> {
    let mut len: libc::c_int = 0;
    // SAFETY: `TIOCOUTQ` writes one `int`.
    super::check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut len) })?;
    Ok(len.max(0) as usize)
}
