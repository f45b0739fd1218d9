//! The fan-out workload: publish a batch, wait until every subscriber has received it, and repeat.

use std::iter::repeat_n;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::audience::Audience;
use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::dialect::Listener;
use crate::outcome::{Outcome, Traffic};
use crate::server::Server;
use crate::testbed::RepeatableWorkload;

pub const DEFAULT_MESSAGE_BYTES: usize = 64;
const MATCHING_PATTERN: &str = "bench.*";

pub struct Fanout {
    pub subscribers: usize,
    pub batch_messages: usize,
    pub message_bytes: usize,
    pub channels: usize,
    pub subscription: Subscription,
    /// Patterns that never match, to which one extra client subscribes: their count, and a template
    /// in which `N` is replaced by each pattern's number.
    pub idle_patterns: Option<(usize, &'static str)>,
}

pub enum Subscription {
    Channels,
    Pattern,
}

impl Fanout {
    pub const fn new(subscribers: usize, batch_messages: usize) -> Self {
        Self {
            subscribers,
            batch_messages,
            message_bytes: DEFAULT_MESSAGE_BYTES,
            channels: 1,
            subscription: Subscription::Channels,
            idle_patterns: None,
        }
    }
}

pub fn channel_names(count: usize) -> Vec<String> {
    let width = (count - 1).to_string().len();
    (0..count).map(|number| format!("bench.{number:0width$}")).collect()
}

/// A [`Fanout`] workload whose clients are connected to one server.
pub struct Load {
    server: Server,
    publisher: Connection,
    audience: Audience,
    bystander: Option<Connection>,
    batch: Batch,
    deliveries_per_batch: usize,
}

impl Load {
    pub fn connect(fanout: &Fanout, server: Server) -> Result<Self> {
        let channels = channel_names(fanout.channels);
        let pattern = match fanout.subscription {
            Subscription::Channels => None,
            Subscription::Pattern => Some(MATCHING_PATTERN),
        };
        let listener = pattern.map_or(Listener::Channels(&channels), Listener::Pattern);
        let mut publisher = server.endpoint.connect()?;
        let audience = Audience::of(&server.endpoint, repeat_n(listener, fanout.subscribers))?;
        publisher.settle()?;
        let connect_bystander = |(count, shape)| hold_patterns(&server, count, shape);
        Ok(Self {
            publisher,
            audience,
            bystander: fanout.idle_patterns.map(connect_bystander).transpose()?,
            batch: Batch::in_dialect(
                server.endpoint.dialect,
                &Shape {
                    channels: &channels,
                    pattern,
                    subscribers: fanout.subscribers,
                    messages: fanout.batch_messages,
                    message_bytes: fanout.message_bytes,
                },
            ),
            deliveries_per_batch: fanout.subscribers * fanout.batch_messages,
            server,
        })
    }

    /// Publishes one batch and returns the number of deliveries. Records one latency per
    /// subscriber: the time from sending the batch until that subscriber has received all of it.
    fn publish_batch(&mut self, latencies: &mut Vec<Duration>) -> Result<usize> {
        let sent = Instant::now();
        self.publisher.send(&self.batch.requests)?;
        self.audience.receive(&self.batch.deliveries, || latencies.push(sent.elapsed()))?;
        self.publisher.receive(&self.batch.replies).context("the publisher")?;
        self.batch.advance();
        Ok(self.deliveries_per_batch)
    }
}

/// Calls `publish_batch`, which returns its number of deliveries, repeatedly for at least `length`.
/// The outcome's cost is the server's CPU nanoseconds per delivery.
pub fn time_batches<L>(
    load: &mut L,
    length: Duration,
    server: fn(&mut L) -> &mut Server,
    publish_batch: fn(&mut L, &mut Vec<Duration>) -> Result<usize>,
) -> Result<Outcome> {
    let mut latencies = Vec::new();
    let mut deliveries = 0;
    let cpu_before = server(load).cpu_time()?;
    let start = Instant::now();
    while deliveries == 0 || start.elapsed() < length {
        deliveries += publish_batch(load, &mut latencies)?;
    }
    let elapsed = start.elapsed();
    let cpu = server(load).cpu_time()?.saturating_sub(cpu_before);
    Ok(Outcome {
        cost: cpu.as_nanos() as f64 / deliveries as f64,
        traffic: Some(Traffic::new(deliveries, elapsed, latencies)),
        scaling: None,
        spread: None,
    })
}

impl RepeatableWorkload for Load {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        time_batches(self, length, |load| &mut load.server, Self::publish_batch)
    }

    /// Checks that the server has sent no subscriber anything beyond the expected messages.
    fn finish(&mut self) -> Result<()> {
        if let Some(bystander) = &mut self.bystander {
            bystander.check_silence().context("the holder of the idle patterns")?;
        }
        self.audience.check_silence()
    }
}

fn hold_patterns(server: &Server, count: usize, shape: &str) -> Result<Connection> {
    let patterns: Vec<_> =
        (0..count).map(|number| shape.replace('N', &number.to_string())).collect();
    let mut bystander = Connection::open(server.address)?;
    bystander.subscribe("psubscribe", &patterns)?;
    Ok(bystander)
}
