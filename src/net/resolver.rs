//! Resolves host names on background threads, so that DNS never blocks the event loop.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::poller::Registry;

/// The result of a lookup: the host name, and its addresses in the system's order of preference.
pub type Answer = (String, io::Result<Vec<IpAddr>>);

/// A DNS resolver that looks up each name on its own thread, so that a slow lookup delays no other.
pub struct Resolver {
    registry: Registry,
    pending: HashSet<String>,
    sender: Sender<Answer>,
    answers: Receiver<Answer>,
}

impl Resolver {
    pub fn new(registry: Registry) -> Self {
        let (sender, answers) = mpsc::channel();
        Self { registry, pending: HashSet::new(), sender, answers }
    }

    /// Starts resolving `name`, and wakes the event loop when the answer is ready. If `name` is
    /// already being resolved, no new lookup starts, and one answer serves both requests.
    pub fn look_up(&mut self, name: &str) {
        if !self.pending.insert(name.into()) {
            return;
        }
        let (owned, sender, waker) = (name.to_owned(), self.sender.clone(), self.registry.waker());
        let work = move || {
            let found = (owned.as_str(), 0).to_socket_addrs();
            let _ = sender.send((owned, found.map(|found| found.map(|one| one.ip()).collect())));
            waker.wake();
        };
        if let Err(error) = thread::Builder::new().name("resolver".into()).spawn(work) {
            let _ = self.sender.send((name.into(), Err(error)));
            self.registry.waker().wake();
        }
    }

    pub fn next_answer(&mut self) -> Option<Answer> {
        if self.pending.is_empty() {
            return None;
        }
        self.answers.try_recv().ok().inspect(|(name, _)| _ = self.pending.remove(name))
    }
}
