//! A set of subscriber connections, with checks that each receives exactly the expected bytes.

use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::checker::Checker;
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::dialect::Listener;
use crate::endpoint::Endpoint;

const READ_BUFFER_BYTES: usize = 256 * 1024;
const FEW_EVENTS: usize = 32;

pub struct Audience {
    subscribers: Vec<Connection>,
    poll: Poll,
    events: Events,
    few_events: Events,
    buffer: Vec<u8>,
}

impl Audience {
    pub fn new() -> Result<Self> {
        let (events, buffer) = (Events::with_capacity(1), vec![0; READ_BUFFER_BYTES]);
        Ok(Self {
            subscribers: Vec::new(),
            poll: Poll::new()?,
            events,
            few_events: Events::with_capacity(FEW_EVENTS),
            buffer,
        })
    }

    /// Connects `count` clients, and calls `subscribe` on each connection to subscribe it.
    pub fn gather(
        address: SocketAddr,
        count: usize,
        subscribe: impl Fn(&mut Connection) -> Result<()>,
    ) -> Result<Self> {
        let mut audience = Self::new()?;
        (0..count).try_for_each(|_| audience.join(address, &subscribe))?;
        Ok(audience)
    }

    pub fn join(
        &mut self,
        address: SocketAddr,
        subscribe: impl FnOnce(&mut Connection) -> Result<()>,
    ) -> Result<()> {
        let index = self.subscribers.len();
        let mut subscriber = Connection::open(address).with_context(|| describe(index))?;
        subscribe(&mut subscriber).with_context(|| describe(index))?;
        self.add(subscriber)
    }

    /// Connects a subscriber for each of `listeners`.
    pub fn of<'a>(
        endpoint: &Endpoint,
        listeners: impl Iterator<Item = Listener<'a>>,
    ) -> Result<Self> {
        let mut audience = Self::new()?;
        for (index, listener) in listeners.enumerate() {
            audience.add(endpoint.subscribe(listener).with_context(|| describe(index))?)?;
        }
        audience.subscribers.iter_mut().try_for_each(Connection::settle).map(|()| audience)
    }

    fn add(&mut self, subscriber: Connection) -> Result<()> {
        let index = self.subscribers.len();
        let source = &mut SourceFd(&subscriber.as_raw_fd());
        self.poll.registry().register(source, Token(index), Interest::READABLE)?;
        self.subscribers.push(subscriber);
        self.events = Events::with_capacity(self.subscribers.len());
        Ok(())
    }

    /// Busy-polls until every subscriber has received exactly `expected`. Calls `on_served` each
    /// time a subscriber has received its last byte.
    pub fn receive(&mut self, expected: &[u8], on_served: impl FnMut()) -> Result<()> {
        self.receive_each(|_| expected, on_served)
    }

    /// Like [`receive`](Self::receive), but subscriber number `index` must receive
    /// `expected(index)`.
    pub fn receive_each<'a>(
        &mut self,
        expected: impl Fn(usize) -> &'a [u8],
        mut on_served: impl FnMut(),
    ) -> Result<()> {
        let mut checkers: Vec<_> =
            (0..self.subscribers.len()).map(|index| Checker::new(expected(index))).collect();
        let mut waiting = checkers.iter().filter(|checker| !checker.is_complete()).count();
        let mut deadline = Deadline::waiting_for("every subscriber to get its messages");
        while waiting > 0 {
            deadline.check()?;
            self.poll.poll(&mut self.events, Some(Duration::ZERO))?;
            for event in &self.events {
                let Token(index) = event.token();
                let checker = &mut checkers[index];
                let was_complete = checker.is_complete();
                drain(&mut self.subscribers[index], &mut self.buffer, checker)
                    .with_context(|| describe(index))?;
                if checker.is_complete() && !was_complete {
                    waiting -= 1;
                    on_served();
                }
            }
            if !self.events.is_empty() {
                deadline.renew();
            }
        }
        Ok(())
    }

    /// Reads from a few subscribers, without waiting. Calls `on_read` for each, with the part of its
    /// checker's bytes that it has just received.
    pub fn receive_some(
        &mut self,
        checkers: &mut [Checker],
        mut on_read: impl FnMut(Range<usize>),
    ) -> Result<()> {
        self.poll.poll(&mut self.few_events, Some(Duration::ZERO))?;
        for Token(index) in self.few_events.iter().map(|event| event.token()) {
            let (checker, subscriber) = (&mut checkers[index], &mut self.subscribers[index]);
            let start = checker.received_bytes();
            drain(subscriber, &mut self.buffer, checker).with_context(|| describe(index))?;
            on_read(start..checker.received_bytes());
        }
        Ok(())
    }

    /// Checks that the server has sent no subscriber anything beyond the bytes already received.
    pub fn check_silence(&mut self) -> Result<()> {
        self.subscribers.iter_mut().enumerate().try_for_each(|(index, subscriber)| {
            subscriber.check_silence().with_context(|| describe(index))
        })
    }
}

/// Passes all bytes waiting on the socket to `checker`. Stopping at a short read is safe: the
/// socket was empty at that moment, and later data raises a new poll event.
fn drain(subscriber: &mut Connection, buffer: &mut [u8], checker: &mut Checker) -> Result<()> {
    loop {
        let piece = subscriber.read_available(buffer)?;
        checker.accept(piece)?;
        if piece.len() < buffer.len() {
            return Ok(());
        }
    }
}

fn describe(index: usize) -> String {
    format!("subscriber {}", index + 1)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// Connects one subscriber per element of `outputs` to a fake server, which writes that element
    /// to the subscriber. Also returns the server's end of each connection.
    fn audience_sent(outputs: &[&[u8]]) -> (Audience, Vec<TcpStream>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let audience = Audience::gather(address, outputs.len(), |_| Ok(())).unwrap();
        let serve = |output: &&[u8]| {
            let (mut stream, _) = listener.accept().unwrap();
            stream.write_all(output).unwrap();
            stream
        };
        (audience, outputs.iter().map(serve).collect())
    }

    #[test]
    fn one_wrong_subscriber_fails_the_audience() {
        let (mut audience, _streams) = audience_sent(&[b"news", b"nows", b"news"]);
        let error = audience.receive(b"news", || {}).unwrap_err();
        assert_eq!(error.to_string(), "subscriber 2");
    }

    #[test]
    fn a_late_duplicate_breaks_the_silence() {
        let (mut audience, mut streams) = audience_sent(&[b"news", b"news"]);
        let mut served = 0;
        audience.receive(b"news", || served += 1).unwrap();
        assert_eq!(served, 2);

        streams[0].write_all(b"*2\r\n$4\r\npong\r\n$0\r\n\r\n").unwrap();
        streams[1].write_all(b"news").unwrap();
        assert_eq!(audience.check_silence().unwrap_err().to_string(), "subscriber 2");
    }
}
