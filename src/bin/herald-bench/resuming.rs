//! Fan-out on a channel that keeps a history. Each subscriber resumes from a different message id,
//! so the server cannot send them all the same bytes. A peer without channel histories runs the
//! plain fan-out workload instead.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::audience::Audience;
use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::fanout::{self, Fanout, channel_names};
use crate::outcome::Outcome;
use crate::resp;
use crate::server::Server;
use crate::testbed::RepeatableWorkload;

const RULE: &[u8] = b"bench.* 10000";
const FIRST_ID: &[u8] = b"return redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', 1)[1][1]";

pub fn connect(fanout: &Fanout, mut server: Server) -> Result<Box<dyn RepeatableWorkload>> {
    Ok(match server.is_herald()? {
        true => Box::new(Load::connect(fanout, server)?),
        false => Box::new(fanout::Load::connect(fanout, server)?),
    })
}

struct Load {
    server: Server,
    publisher: Connection,
    audience: Audience,
    batch: Batch,
    channel: String,
    /// The part before the `-` in this channel's message ids, which have the form
    /// `<epoch>-<number>`.
    epoch: String,
    published: usize,
    /// The `__from__:<id>:<channel>` pattern with which each subscriber resumed.
    patterns: Vec<String>,
}

impl Load {
    fn connect(fanout: &Fanout, mut server: Server) -> Result<Self> {
        let (channels, subscribers) = (channel_names(1), fanout.subscribers);
        let (channel, mut publisher) = (channels[0].clone(), Connection::open(server.address)?);
        server.run(&[b"CONFIG", b"SET", b"pubsub-history", RULE])?;
        let mut seed = |receivers: usize| -> Result<String> {
            publisher.send(&resp::array(&[b"PUBLISH", channel.as_bytes(), b""]))?;
            publisher.receive(format!(":{receivers}\r\n").as_bytes())?;
            let key = format!("__history__:{{{channel}}}");
            let id = publisher.query(&[b"EVAL", FIRST_ID, b"1", key.as_bytes()])?;
            Ok(id.split('-').next().unwrap_or_default().into())
        };
        // Publish one message before each subscriber joins, so that each resumes from a different
        // id. The subscribers that joined earlier receive that message.
        let (mut audience, mut patterns, mut epoch) = (Audience::new()?, Vec::new(), String::new());
        for number in 1..=subscribers {
            epoch = seed(patterns.len())?;
            let name = format!("__from__:{epoch}-{number}:{channel}");
            let expected = frames(&patterns, &[(name.clone(), b"")]);
            audience.receive_each(|index| &expected[index], || {})?;
            patterns.push(name.clone());
            audience.join(server.address, |one| one.subscribe("psubscribe", &[name]))?;
        }
        let batch = Batch::new(&Shape {
            channels: &channels,
            pattern: None,
            subscribers,
            messages: fanout.batch_messages,
            message_bytes: fanout.message_bytes,
        });
        let published = subscribers;
        Ok(Self { server, publisher, audience, batch, channel, epoch, published, patterns })
    }

    fn publish_batch(&mut self, latencies: &mut Vec<Duration>) -> Result<usize> {
        let name = |number| format!("__from__:{}-{number}:{}", self.epoch, self.channel);
        let messages: Vec<_> =
            (self.published + 1..).map(name).zip(self.batch.messages()).collect();
        let (expected, count) = (frames(&self.patterns, &messages), messages.len());
        let sent = Instant::now();
        self.publisher.send(&self.batch.requests)?;
        self.audience.receive_each(|index| &expected[index], || latencies.push(sent.elapsed()))?;
        self.publisher.receive(&self.batch.replies).context("the publisher")?;
        self.batch.advance();
        self.published += count;
        Ok(count * self.patterns.len())
    }
}

/// For each of `patterns`, the `pmessage` bytes that its subscriber must receive. Each element of
/// `messages` is a pair: the channel name that the subscriber sees, and the payload.
fn frames(patterns: &[String], messages: &[(String, &[u8])]) -> Vec<Vec<u8>> {
    let for_pattern = |pattern: &String| {
        let mut bytes = Vec::new();
        for (name, payload) in messages {
            resp::write_array(
                &mut bytes,
                &[b"pmessage", pattern.as_bytes(), name.as_bytes(), payload],
            );
        }
        bytes
    };
    patterns.iter().map(for_pattern).collect()
}

impl RepeatableWorkload for Load {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        fanout::time_batches(self, length, |load| &mut load.server, Self::publish_batch)
    }

    fn finish(&mut self) -> Result<()> {
        self.audience.check_silence()
    }
}
