//! Messages that a group shares among its members: one of Herald's groups, or a queue group of NATS.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::dialect::{Listener, group_pattern};
use crate::fanout::{self, DEFAULT_MESSAGE_BYTES, channel_names};
use crate::outcome::Outcome;
use crate::server::Server;
use crate::testbed::RepeatableWorkload;

pub const MEMBERS: usize = 4;

pub struct Sharing {
    pub batch_messages: usize,
    /// Whether Herald's channel has a history. NATS stores nothing either way.
    pub is_durable: bool,
}

pub struct Load {
    server: Server,
    publisher: Connection,
    members: Vec<Connection>,
    batch: Batch,
    batch_messages: usize,
}

impl Load {
    pub fn connect(sharing: &Sharing, mut server: Server) -> Result<Self> {
        if sharing.is_durable && server.is_herald()? {
            server.run(&[b"CONFIG", b"SET", b"pubsub-history", b"bench.* 10000"])?;
        }
        let (channels, mut publisher) = (&channel_names(1), server.endpoint.connect()?);
        let members =
            (0..MEMBERS).map(|_| server.endpoint.subscribe(Listener::Member(&channels[0])));
        let mut members = members.collect::<Result<Vec<_>>>()?;
        members.iter_mut().chain([&mut publisher]).try_for_each(Connection::settle)?;
        let shape = Shape {
            channels,
            pattern: Some(&group_pattern(&channels[0])),
            subscribers: 1,
            messages: sharing.batch_messages,
            message_bytes: DEFAULT_MESSAGE_BYTES,
        };
        let batch = Batch::in_dialect(publisher.dialect, &shape);
        Ok(Self { server, publisher, members, batch, batch_messages: sharing.batch_messages })
    }

    fn publish_batch(&mut self, latencies: &mut Vec<Duration>) -> Result<usize> {
        let (expected, sent) = (&self.batch.deliveries, Instant::now());
        self.publisher.send(&self.batch.requests)?;
        let deadline = Deadline::waiting_for("the members to get their messages");
        let (mut received, mut buffer) = ([const { Vec::new() }; MEMBERS], [0; 16 * 1024]);
        while received.iter().map(Vec::len).sum::<usize>() < expected.len() {
            deadline.check()?;
            for (member, bytes) in self.members.iter_mut().zip(&mut received) {
                bytes.extend_from_slice(member.read_available(&mut buffer)?);
            }
        }
        latencies.push(sent.elapsed());
        // The frames differ first in their messages' sequence numbers, so sorting restores their order.
        let frame_len = expected.len() / self.batch_messages;
        let mut frames: Vec<_> =
            received.iter().flat_map(|bytes| bytes.chunks(frame_len)).collect();
        frames.sort_unstable();
        ensure!(frames.concat() == *expected, "the members did not get each message once");
        self.publisher.receive(&self.batch.replies).context("the publisher")?;
        self.batch.advance();
        Ok(self.batch_messages)
    }
}

impl RepeatableWorkload for Load {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        fanout::time_batches(self, length, |load| &mut load.server, Self::publish_batch)
    }

    fn finish(&mut self) -> Result<()> {
        self.members.iter_mut().try_for_each(Connection::check_silence)
    }
}
