//! Replacing the config file off the loop, so that a slow disk does not put the sentinel in TILT.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use crate::config::files;
use crate::net::Waker;

/// One write at a time. Whatever changes meanwhile goes into the next.
#[derive(Default)]
pub struct Writer {
    /// The revision that is being written, and where the outcome will come.
    in_flight: Option<(u64, Receiver<io::Result<()>>)>,
}

impl Writer {
    pub fn is_idle(&self) -> bool {
        self.in_flight.is_none()
    }

    /// Even a text that could not be made has its failure reported by [`poll`](Self::poll).
    pub fn start(&mut self, revision: u64, file: io::Result<(PathBuf, Vec<u8>)>, waker: Waker) {
        let (sender, outcome) = mpsc::channel();
        self.in_flight = Some((revision, outcome));
        let thread_sender = sender.clone();
        let work = move || {
            let _ = thread_sender.send(file.and_then(|(path, text)| files::replace(&path, &text)));
            waker.wake();
        };
        if let Err(error) = thread::Builder::new().name("config-writer".into()).spawn(work) {
            let _ = sender.send(Err(error));
        }
    }

    /// The revision whose write has ended, and how.
    pub fn poll(&mut self) -> Option<(u64, io::Result<()>)> {
        let outcome = self.in_flight.as_ref()?.1.try_recv().ok()?;
        Some((self.in_flight.take()?.0, outcome))
    }

    /// Waits for the write in flight, whatever its outcome.
    pub fn finish(&mut self) {
        if let Some((_, outcome)) = self.in_flight.take() {
            let _ = outcome.recv();
        }
    }
}
