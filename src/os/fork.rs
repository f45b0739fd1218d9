//! A forked child process, which works on a copy-on-write image of the server's memory.

use std::io;
use std::ops::Deref;
use std::os::fd::RawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use super::check;

/// A handle to a forked child. Dropping the handle kills and reaps the child if it is still
/// running.
pub struct Forked {
    pid: libc::pid_t,
    is_reaped: bool,
}

impl Forked {
    /// Runs `work` in a forked child, which exits with 0 or with the `errno` of `work`'s error.
    ///
    /// # Safety
    ///
    /// - The child closes every descriptor except the standard three and `kept`. `work` must not
    ///   use or drop a file or socket whose descriptor was closed, as the number may be reused.
    /// - The child has only the calling thread. Apart from allocating memory, `work` must not use
    ///   anything that another thread could have locked or been changing at the fork. In
    ///   particular, `work` must not log.
    pub unsafe fn spawn(
        kept: Option<RawFd>,
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Self> {
        // SAFETY: the caller guarantees that `work` can run in the child. The child ends with
        // `_exit`, even after a panic, so it never returns to the owners of the closed descriptors.
        unsafe {
            let parent = libc::getpid();
            match check(libc::fork())? {
                0 => {
                    libc::signal(libc::SIGTERM, libc::SIG_DFL);
                    libc::signal(libc::SIGINT, libc::SIG_DFL);
                    libc::signal(libc::SIGHUP, libc::SIG_IGN);
                    // Die with the parent, because an orphaned child could overwrite a file that a
                    // restarted server has written since.
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as usize);
                    if libc::getppid() != parent {
                        libc::_exit(libc::ESRCH);
                    }
                    // Close the inherited descriptors. Otherwise a client connection that the
                    // parent closes would stay open until the child exits.
                    let kept = kept.unwrap_or(2).max(2);
                    for (first, last) in [(3, kept - 1), (kept + 1, RawFd::MAX)] {
                        let (from, to) = (first as usize, last as usize);
                        if libc::syscall(libc::SYS_close_range, from, to, 0_usize) != 0 {
                            (first..=last.min(libc::getdtablesize()))
                                .for_each(|descriptor| _ = libc::close(descriptor));
                        }
                    }
                    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
                    let error = result.unwrap_or_else(|_| Err(io::ErrorKind::Other.into())).err();
                    libc::_exit(error.map_or(0, |error| error.raw_os_error().unwrap_or(libc::EIO)))
                }
                pid => Ok(Self { pid, is_reaped: false }),
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.pid.cast_unsigned()
    }

    /// Returns the result of the child's work, or `None` while the child is still running.
    pub fn poll(&mut self) -> Option<io::Result<()>> {
        self.wait(libc::WNOHANG)
    }

    /// Waits for the result of the child's work.
    pub(super) fn join(mut self) -> io::Result<()> {
        loop {
            match self.wait(0) {
                Some(Err(error)) if error.kind() == io::ErrorKind::Interrupted => {}
                Some(result) => return result,
                None => {}
            }
        }
    }

    fn wait(&mut self, options: libc::c_int) -> Option<io::Result<()>> {
        let mut status = 0;
        // SAFETY: the pointer is to a live local.
        let waited = check(unsafe { libc::waitpid(self.pid, &mut status, options) });
        self.is_reaped = !matches!(waited, Ok(0));
        let status = ExitStatus::from_raw(status);
        self.is_reaped.then(|| match (waited?, status.code()) {
            (_, Some(0)) => Ok(()),
            (_, Some(errno)) => Err(io::Error::from_raw_os_error(errno)),
            (_, None) => Err(io::Error::other(format!("terminated by {status}"))),
        })
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        if !self.is_reaped {
            // SAFETY: the child has not been reaped, so its process id cannot have been reused.
            unsafe { libc::kill(self.pid, libc::SIGKILL) };
            self.wait(0);
        }
    }
}

/// Counters in shared memory, which both a parent and its forked child can read and write. They
/// start at zero.
pub struct SharedCounters<const N: usize>(NonNull<[AtomicU64; N]>);

impl<const N: usize> SharedCounters<N> {
    const SIZE: usize = size_of::<[AtomicU64; N]>();

    pub fn new() -> io::Result<Self> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping overlaps nothing.
        let page = unsafe { libc::mmap(ptr::null_mut(), Self::SIZE, access, kind, -1, 0) };
        let counters = NonNull::new(page.cast()).filter(|_| page != libc::MAP_FAILED);
        counters.map(Self).ok_or_else(io::Error::last_os_error)
    }
}

impl<const N: usize> Deref for SharedCounters<N> {
    type Target = [AtomicU64; N];

    fn deref(&self) -> &Self::Target {
        // SAFETY: the mapping is live, aligned and zeroed, and is only used through atomics.
        unsafe { self.0.as_ref() }
    }
}

impl<const N: usize> Drop for SharedCounters<N> {
    fn drop(&mut self) {
        // SAFETY: this value owns the mapping, and nothing borrows the mapping any more.
        unsafe { libc::munmap(self.0.as_ptr().cast(), Self::SIZE) };
    }
}
