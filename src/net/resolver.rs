//! Looks host names up, off the loop.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::poller::Registry;

/// A name, and its addresses in the system's order of preference.
pub type Answer = (String, io::Result<Vec<IpAddr>>);

/// Each name gets a thread of its own, so that a slow answer delays no other.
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

    /// The answer wakes the loop. Whoever asks for a name that is being looked up shares that answer.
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
