//! Waits for socket events and signals on behalf of the event loop.

use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use libc::{SIGHUP, SIGINT, SIGTERM, c_int};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use signal_hook_mio::v1_0::Signals;
use socket2::Socket;

use super::links::LinkId;

const EVENTS_PER_POLL: usize = 1024;
const SIGNALS: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
const WAKER: Token = Token(usize::MAX - 2);
/// Poll tokens below this value identify clients. Link tokens start here.
pub(super) const FIRST_LINK_TOKEN: usize = 1 << 31;
const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);

/// An event from the poller. Events are edge-triggered: each is reported only once, so a handler
/// that leaves work unfinished must remember to come back to it.
pub enum Event {
    Signal(c_int),
    /// At least one listener has connections waiting to be accepted.
    Incoming,
    Client(usize, Readiness),
    Link(LinkId, Readiness),
}

#[derive(Clone, Copy)]
pub struct Readiness {
    pub is_readable: bool,
    pub is_writable: bool,
    /// End of stream, an error or urgent data has arrived. A read stops early at these, so a short
    /// read does not prove that the socket is drained.
    pub has_eof_or_urgent_data: bool,
}

pub struct Poller {
    poll: Poll,
    events: Events,
    signals: Signals,
    waker: Waker,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        let waker = Waker(Arc::new(mio::Waker::new(poll.registry(), WAKER)?));
        Ok(Self { poll, events: Events::with_capacity(EVENTS_PER_POLL), signals, waker })
    }

    pub fn registry(&self) -> io::Result<Registry> {
        Ok(Registry(Rc::new(self.poll.registry().try_clone()?), self.waker.clone()))
    }

    /// Waits up to `timeout` for events, and calls `handle` for each event.
    pub fn wait(&mut self, timeout: Duration, mut handle: impl FnMut(Event)) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            match event.token() {
                SIGNALS => self.signals.pending().for_each(|signal| handle(Event::Signal(signal))),
                LISTENERS => handle(Event::Incoming),
                WAKER => {}
                Token(token) => {
                    let has_eof_or_urgent_data =
                        event.is_read_closed() || event.is_error() || event.is_priority();
                    let readiness = Readiness {
                        is_readable: event.is_readable() || has_eof_or_urgent_data,
                        is_writable: event.is_writable() || event.is_write_closed(),
                        has_eof_or_urgent_data,
                    };
                    handle(match token {
                        ..FIRST_LINK_TOKEN => Event::Client(token, readiness),
                        _ => Event::Link(LinkId(token), readiness),
                    });
                }
            }
        }
        Ok(())
    }
}

/// Lets another thread wake the event loop while the loop waits in the poller.
#[derive(Clone)]
pub struct Waker(Arc<mio::Waker>);

impl Waker {
    /// Wakes the event loop. A failure is ignored, because the loop wakes for its next timer
    /// anyway.
    pub fn wake(&self) {
        let _ = self.0.wake();
    }
}

/// Tells the [`Poller`] which sockets to watch.
#[derive(Clone)]
pub struct Registry(Rc<mio::Registry>, Waker);

impl Registry {
    pub(super) fn waker(&self) -> Waker {
        self.1.clone()
    }

    pub(super) fn add_listener(&self, socket: &Socket) -> io::Result<()> {
        self.0.register(&mut SourceFd(&socket.as_raw_fd()), LISTENERS, Interest::READABLE)
    }

    pub(super) fn add(&self, socket: &Socket, token: usize) -> io::Result<()> {
        self.0.register(&mut SourceFd(&socket.as_raw_fd()), Token(token), INPUT)
    }

    /// Stops watching `socket`. Closing the socket would not be enough, because epoll keeps the
    /// registration while a forked child still has the socket open.
    pub(super) fn remove(&self, socket: &Socket) {
        let _ = self.0.deregister(&mut SourceFd(&socket.as_raw_fd()));
    }

    pub(super) fn watch_writable(
        &self,
        socket: &Socket,
        token: usize,
        watch: bool,
    ) -> io::Result<()> {
        let interest = if watch { INPUT | Interest::WRITABLE } else { INPUT };
        self.0.reregister(&mut SourceFd(&socket.as_raw_fd()), Token(token), interest)
    }
}
