//! Sends to many sockets in one system call, through `io_uring`.
//!
//! The ring is used only to save system calls. Every send is non-blocking, and [`Ring::send`] returns
//! only when all have completed. So the kernel never refers to a buffer or a socket between two calls,
//! and `mio` still says which sockets are ready.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::OnceLock;

use io_uring::{IoUring, Probe, opcode, types};

use super::fork::Forked;

pub struct Ring {
    /// `None` after a failed submission.
    ring: Option<IoUring>,
}

impl Ring {
    /// The most sends that one call takes.
    pub const CAPACITY: usize = 128;

    /// Fails if the kernel is too old, or forbids `io_uring`.
    pub fn new() -> io::Result<Self> {
        static IS_SAFE_TO_TRY: OnceLock<bool> = OnceLock::new();
        if !IS_SAFE_TO_TRY.get_or_init(survives_seccomp) {
            return Err(io::Error::other("a seccomp filter forbids it"));
        }
        Self::open()
    }

    fn open() -> io::Result<Self> {
        // A forked child gets no mapping of the ring's memory, and closes the descriptor.
        let ring = IoUring::builder().dontfork().build(Self::CAPACITY as u32)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        // The second feature came with Linux 5.12, by which time `MSG_DONTWAIT` was honoured.
        if !probe.is_supported(opcode::Send::CODE) || !ring.params().is_feature_native_workers() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.submit_and_wait(0)?;
        Ok(Self { ring: Some(ring) })
    }

    pub fn is_usable(&self) -> bool {
        self.ring.is_some()
    }

    /// Does what `send(2)` on a non-blocking socket does, for each of at most `CAPACITY` sends, and
    /// calls `completed` with each index and result.
    ///
    /// After an error the ring is no longer usable. The sends that `completed` has not been called for
    /// have not been tried.
    pub fn send(
        &mut self,
        sends: &[(BorrowedFd, &[u8])],
        mut completed: impl FnMut(usize, io::Result<usize>),
    ) -> io::Result<()> {
        assert!(sends.len() <= Self::CAPACITY);
        let ring = self.ring.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let mut queue = ring.submission();
        for (index, (socket, bytes)) in sends.iter().enumerate() {
            let len = bytes.len().min(i32::MAX as usize) as u32;
            let entry = opcode::Send::new(types::Fd(socket.as_raw_fd()), bytes.as_ptr(), len)
                .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                .build()
                .user_data(index as u64);
            // SAFETY: `sends` is borrowed until this function returns. By then the kernel has either
            // completed the entry, or has not taken it and never will, because the ring is closed.
            unsafe { queue.push(&entry) }.expect("the queue is empty between calls");
        }
        drop(queue);
        let submitted = submit_all(ring);
        let mut in_flight = sends.len() - ring.submission().len();
        // A non-blocking send completes during its submission, so this loop runs once.
        loop {
            for completion in ring.completion() {
                in_flight -= 1;
                let result = completion.result();
                completed(
                    completion.user_data() as usize,
                    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)),
                );
            }
            if in_flight == 0 {
                break;
            }
            std::thread::yield_now();
        }
        submitted.inspect_err(|_| self.ring = None)
    }
}

/// Submits until the queue is empty. The kernel stops early after an entry that it cannot start.
fn submit_all(ring: &mut IoUring) -> io::Result<()> {
    while !ring.submission().is_empty() {
        match ring.submit() {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// Most seccomp filters answer a forbidden call with an error, but some kill the process. So under a
/// filter, a child process tries first.
fn survives_seccomp() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if status.lines().any(|line| line == "Seccomp:\t0") {
        return true;
    }
    let try_ring = || {
        // SAFETY: this takes only integers. A child that is not dumpable leaves no core file.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0_usize) };
        drop(Ring::open());
        Ok(())
    };
    // SAFETY: the child uses no inherited descriptor and takes no lock.
    unsafe { Forked::spawn(None, try_ring) }.is_ok_and(|child| child.join().is_ok())
}
