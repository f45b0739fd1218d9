//! Messages at a steady rate that does not wait for subscribers. Latency runs from when a message was due,
//! so a server that falls behind cannot hide it by slowing the publisher down.

use std::iter::repeat_n;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::audience::Audience;
use crate::batch::{Batch, Shape};
use crate::checker::Checker;
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::dialect::Listener;
use crate::fanout::{DEFAULT_MESSAGE_BYTES, channel_names};
use crate::outcome::{Outcome, Traffic};
use crate::server::Server;
use crate::testbed::RepeatableWorkload;

const PING_INTERVAL: Duration = Duration::from_millis(1);

pub struct Steady {
    pub subscribers: usize,
    pub interval: Duration,
    /// Herald's `pubsub-write-delay`. No peer has such a setting.
    pub write_delay_ms: u32,
    /// The cost is the 99th percentile of another client's `PING`, instead of CPU for each delivery.
    pub has_bystander: bool,
}

pub struct Load {
    steady: &'static Steady,
    server: Server,
    publisher: Connection,
    bystander: Connection,
    audience: Audience,
}

/// Events that are due at even intervals.
#[derive(Clone, Copy)]
struct Schedule {
    start: Instant,
    interval: Duration,
    count: usize,
}

impl Schedule {
    fn due_count(self) -> usize {
        self.count.min(1 + (self.start.elapsed().as_nanos() / self.interval.as_nanos()) as usize)
    }

    /// The latencies of the events whose answers, of `len` bytes each, end within `bytes`.
    fn latencies(
        self,
        bytes: std::ops::Range<usize>,
        len: usize,
    ) -> impl Iterator<Item = Duration> {
        let elapsed = self.start.elapsed();
        (bytes.start / len..bytes.end / len)
            .map(move |index| elapsed - self.interval * index as u32)
    }
}

impl Load {
    pub fn connect(steady: &'static Steady, mut server: Server) -> Result<Self> {
        if server.is_herald()? {
            let delay = steady.write_delay_ms.to_string();
            server.run(&[b"CONFIG", b"SET", b"pubsub-write-delay", delay.as_bytes()])?;
        }
        let (endpoint, channels) = (&server.endpoint, channel_names(1));
        let (mut publisher, mut bystander) = (endpoint.connect()?, endpoint.connect()?);
        let audience =
            Audience::of(endpoint, repeat_n(Listener::Channels(&channels), steady.subscribers))?;
        publisher.settle().and(bystander.settle())?;
        Ok(Self { steady, server, publisher, bystander, audience })
    }
}

impl RepeatableWorkload for Load {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        let &Steady { subscribers, interval, has_bystander, .. } = self.steady;
        let (count, dialect) =
            (length.div_duration_f64(interval).ceil() as usize, self.publisher.dialect);
        let (channels, message_bytes) = (&channel_names(1), DEFAULT_MESSAGE_BYTES);
        let shape = Shape { channels, pattern: None, subscribers, messages: count, message_bytes };
        let batch = Batch::in_dialect(dialect, &shape);
        let mut checkers = vec![Checker::new(&batch.deliveries); subscribers];
        let ping_count =
            if has_bystander { length.div_duration_f64(PING_INTERVAL) as usize } else { 0 };
        let (ping, pong) = dialect.ping(false);
        let all_pongs = pong.repeat(ping_count);
        let (mut pongs, mut buffer) = (Checker::new(&all_pongs), [0; 4096]);
        let (mut latencies, mut ping_latencies) =
            (Vec::with_capacity(count * subscribers), Vec::new());

        let (cpu_before, start) = (self.server.cpu_time()?, Instant::now());
        let messages = Schedule { start, interval, count };
        let pings = Schedule { start, interval: PING_INTERVAL, count: ping_count };
        let (mut published, mut pinged) = (0, 0);
        let mut deadline = Deadline::waiting_for("every subscriber to get its messages");
        while latencies.len() < count * subscribers || !pongs.is_complete() {
            deadline.check()?;
            let (due, pings_due) = (messages.due_count(), pings.due_count());
            if due > published {
                self.publisher.send(batch.part(&batch.requests, published..due))?;
                deadline.renew();
            }
            self.bystander.send(&ping.repeat(pings_due - pinged))?;
            (published, pinged) = (due, pings_due);
            let before = pongs.received_bytes();
            if before < pinged * pong.len() {
                pongs.accept(self.bystander.read_available(&mut buffer)?)?;
                ping_latencies.extend(pings.latencies(before..pongs.received_bytes(), pong.len()));
            }
            self.audience.receive_some(&mut checkers, |bytes| {
                latencies.extend(messages.latencies(bytes, batch.deliveries.len() / count));
            })?;
        }
        let (elapsed, cpu) = (start.elapsed(), self.server.cpu_time()? - cpu_before);
        self.publisher.receive(&batch.replies).context("the publisher")?;

        let cost = match has_bystander {
            true => Traffic::new(ping_count, elapsed, ping_latencies).latencies_ns[1],
            false => cpu.as_nanos() as f64 / latencies.len() as f64,
        };
        Ok(Outcome {
            traffic: Some(Traffic::new(latencies.len(), elapsed, latencies)),
            ..Outcome::of(cost)
        })
    }

    fn finish(&mut self) -> Result<()> {
        self.audience.check_silence()
    }
}
