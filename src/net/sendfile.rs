//! Lets the kernel share one copy of a Pub/Sub fan-out among the subscribers' sockets.
//!
//! `send` copies its bytes into each socket, and for large output that can be most of the cost of a
//! fan-out. When consecutive connections have exactly the same slices as unsent output, the bytes
//! are written once to an in-memory file, and `sendfile` gives each socket a reference to the
//! file's pages.

use std::fs::File;
use std::io::{self, Seek};
use std::num::NonZeroUsize;
use std::rc::Rc;

use log::debug;
use socket2::Socket;

use super::chunk::Slice;
use super::output::{MAX_BYTES_PER_WRITE, MAX_SLICES_PER_WRITE, Output};
use super::sendfile_trials::Trials;
use crate::os::process::memory_file;

/// `sendfile` is used only for output of at least `MIN_LEN` bytes whose chunks each have at least
/// `MIN_SHARERS` references. Below these thresholds, a copy for each socket is cheaper.
const MIN_LEN: usize = 8 * 1024;
const MIN_SHARERS: usize = 8;

fn is_popular(slice: &Slice) -> bool {
    Rc::strong_count(&slice.chunk) >= MIN_SHARERS
}

/// The in-memory file from which output shared by many connections is sent with `sendfile`.
#[derive(Default)]
pub struct SendfileBuffer {
    file: Option<File>,
    /// The slices of the most recent output that was large and widely shared. If another connection
    /// has the same slices, their bytes are written to `file`.
    slices: Vec<Slice>,
    state: State,
    pub trials: Trials,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Empty,
    /// The file holds the bytes of `slices`.
    Filled,
    /// A system call failed, so `sendfile` is never tried again.
    Broken,
}

impl SendfileBuffer {
    /// Whether `output` is large and widely shared, so that `sendfile` may be the cheapest way to send it.
    #[inline]
    pub fn could_suit(&self, output: &Output) -> bool {
        (MIN_LEN..=MAX_BYTES_PER_WRITE).contains(&output.len())
            && self.state != State::Broken
            && output.slices().all(is_popular)
    }

    #[inline]
    pub fn suits(&self, output: &Output) -> bool {
        self.could_suit(output) && self.trials.wants_sendfile(output.len())
    }

    /// Sends `output` with `sendfile` if it consists of the same slices as an earlier connection's
    /// output. Returns `None` if the caller must do an ordinary write instead.
    #[inline]
    pub(super) fn send(&mut self, output: &Output, socket: &Socket) -> Option<io::Result<usize>> {
        if !(MIN_LEN..=MAX_BYTES_PER_WRITE).contains(&output.len())
            || !self.trials.wants_sendfile(output.len())
            || !self.prepare_file(output)
        {
            return None;
        }
        match socket.sendfile(self.file.as_ref()?, 0, NonZeroUsize::new(output.len())) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EINVAL | libc::ENOSYS | libc::EPERM)
                ) =>
            {
                self.give_up(&error);
                None
            }
            result => Some(result),
        }
    }

    /// Remembers widely shared output the first time that it is seen, and writes it to the file the
    /// second time. Returns whether the file now holds the bytes of `output`.
    fn prepare_file(&mut self, output: &Output) -> bool {
        if self.state == State::Broken || output.slice_count() > MAX_SLICES_PER_WRITE {
            return false;
        }
        if !output.slices().eq(&self.slices) {
            if output.slices().all(is_popular) {
                self.clear();
                self.slices.extend(output.slices().cloned());
            }
            return false;
        }
        if self.state == State::Empty {
            self.fill(output).unwrap_or_else(|error| self.give_up(&error));
        }
        self.state == State::Filled
    }

    fn fill(&mut self, output: &Output) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(memory_file()?),
        };
        self.state = State::Filled;
        match output.write_front(file) {
            (offered, Ok(len)) if len == offered => Ok(()),
            (_, result) => result.and(Err(io::ErrorKind::WriteZero.into())),
        }
    }

    /// Releases the remembered slices and the file's pages. Sockets may still be sending from those
    /// pages, so the pages must never be overwritten. Truncating the file is safe: the sockets keep
    /// the old pages unchanged, and the next write to the file gets new pages.
    pub fn clear(&mut self) {
        self.slices.clear();
        if let (State::Filled, Some(file)) = (self.state, &mut self.file) {
            self.state = State::Empty;
            if let Err(error) = file.set_len(0).and_then(|()| file.rewind()) {
                self.give_up(&error);
            }
        }
    }

    fn give_up(&mut self, error: &io::Error) {
        debug!("Messages will be copied for each subscriber's socket: {error}");
        *self = Self { state: State::Broken, ..Self::default() };
    }
}
