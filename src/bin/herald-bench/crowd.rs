//! Many subscribers with a channel each: messages to them, and all of them connecting again at once.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::audience::Audience;
use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::dialect::{Dialect, Listener};
use crate::endpoint::NATS_GREETING;
use crate::fanout::{self, DEFAULT_MESSAGE_BYTES, channel_names};
use crate::outcome::Outcome;
use crate::server::Server;
use crate::testbed::RepeatableWorkload;

const BATCH_MESSAGES: usize = 100;

/// Each batch has one message for each of the next `BATCH_MESSAGES` subscribers.
pub struct OwnChannels {
    server: Server,
    publisher: Connection,
    audience: Audience,
    /// One message for every subscriber.
    batch: Batch,
    count: usize,
    next: usize,
}

impl OwnChannels {
    pub fn connect(count: usize, server: Server) -> Result<Self> {
        let (channels, mut publisher) = (&channel_names(count), server.endpoint.connect()?);
        let audience = Audience::of(&server.endpoint, channels.chunks(1).map(Listener::Channels))?;
        publisher.settle()?;
        let message_bytes = DEFAULT_MESSAGE_BYTES;
        let shape =
            Shape { channels, pattern: None, subscribers: 1, messages: count, message_bytes };
        let batch = Batch::in_dialect(publisher.dialect, &shape);
        Ok(Self { server, publisher, audience, batch, count, next: 0 })
    }

    fn publish_batch(&mut self, latencies: &mut Vec<Duration>) -> Result<usize> {
        let (batch, messages) =
            (&self.batch, self.next..self.count.min(self.next + BATCH_MESSAGES));
        let expected = |index| match messages.contains(&index) {
            true => batch.part(&batch.deliveries, index..index + 1),
            false => &[],
        };
        let sent = Instant::now();
        self.publisher.send(batch.part(&batch.requests, messages.clone()))?;
        self.audience.receive_each(expected, || latencies.push(sent.elapsed()))?;
        self.publisher
            .receive(batch.part(&batch.replies, messages.clone()))
            .context("the publisher")?;
        self.next = messages.end % self.count;
        if self.next == 0 {
            self.batch.advance();
        }
        Ok(messages.len())
    }
}

impl RepeatableWorkload for OwnChannels {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        fanout::time_batches(self, length, |load| &mut load.server, Self::publish_batch)
    }

    fn finish(&mut self) -> Result<()> {
        self.audience.check_silence()
    }
}

/// Every client drops its connection, and then all connect and subscribe, without waiting for each other.
pub struct Reconnections {
    server: Server,
    channels: Vec<String>,
    clients: Vec<Connection>,
}

impl Reconnections {
    pub fn new(count: usize, server: Server) -> Self {
        Self { server, channels: channel_names(count), clients: Vec::new() }
    }

    fn reconnect(&mut self, latencies: &mut Vec<Duration>) -> Result<usize> {
        let (dialect, started) = (self.server.endpoint.dialect, Instant::now());
        let greeting = if dialect == Dialect::Nats { NATS_GREETING } else { b"" };
        let exchanges =
            self.channels.chunks(1).map(|one| dialect.subscription(Listener::Channels(one)));
        self.clients.clear();
        for (request, _) in exchanges.clone() {
            let mut client = Connection::open(self.server.endpoint.address)?;
            client.send(&[greeting, &request].concat())?;
            self.clients.push(client);
        }
        for (client, (_, answer)) in self.clients.iter_mut().zip(exchanges) {
            match dialect {
                Dialect::Resp => client.receive(&answer)?,
                Dialect::Nats => client.skip_to(&answer)?,
            }
            latencies.push(started.elapsed());
        }
        Ok(self.clients.len())
    }
}

impl RepeatableWorkload for Reconnections {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        fanout::time_batches(self, length, |load| &mut load.server, Self::reconnect)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
