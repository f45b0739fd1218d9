//! The scale workloads. Each runs a job at its usual size and at ten times that size, to show
//! whether the cost per item grows and whether the job stalls other clients.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::checker::Checker;
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::outcome::{Outcome, Scaling};
use crate::server::Server;
use crate::subject::Subject;
use crate::{keys, resp};

/// How long to keep measuring stalls after a job has ended, while the server frees the job's
/// memory.
const AFTERMATH: Duration = Duration::from_secs(2);
const NAMES_PER_COMMAND: usize = 100;
pub const PATTERNS_PER_CLIENT: usize = 100;
const PIECE_BYTES: usize = 256 * 1024;

/// A scale workload. In each description, `size` is the size passed to [`measure`].
#[derive(Clone, Copy)]
pub enum Job {
    /// Set `size` keys, and then delete them with `FLUSHALL ASYNC`.
    Keys,
    /// One client subscribes to `size` channels, and then disconnects.
    Channels,
    /// Clients subscribe to `size` patterns in total, 100 per client. Each client receives a
    /// message, and then all disconnect at once.
    Patterns,
    /// `size` clients subscribe and receive a message, and then all disconnect at once.
    Connections,
    /// Publish one message of `size` bytes to one subscriber.
    MessageBytes,
}

/// Runs `job` at a tenth of `size` and at `size`, each on a fresh server. The outcome's cost is the
/// longest wait for a reply at the full size, in nanoseconds.
pub fn measure(subject: &Subject, job: Job, size: usize, max_clients: usize) -> Result<Outcome> {
    let run = |size| -> Result<_> {
        let mut run = Run::new(subject.server(max_clients)?)?;
        let (cpu_before, bytes_before) = (run.server.cpu_time()?, run.server.resident_bytes()?);
        run.perform(job, size)?;
        let cpu_ns = (run.server.cpu_time()? - cpu_before).as_nanos() as f64;
        let started = Instant::now();
        while started.elapsed() < AFTERMATH {
            run.step(|| Ok(()))?;
        }
        let bytes = run.server.peak_resident_bytes()?.saturating_sub(bytes_before) as f64;
        Ok(Costs {
            longest_wait: run.slowest,
            cpu_ns_per_item: cpu_ns / size as f64,
            peak_bytes_per_item: bytes / size as f64,
        })
    };
    let (tenth, full) = (run(size / 10)?, run(size)?);
    let scaling = Scaling {
        cpu_ns: [tenth.cpu_ns_per_item, full.cpu_ns_per_item],
        peak_bytes: [tenth.peak_bytes_per_item, full.peak_bytes_per_item],
    };
    Ok(Outcome { scaling: Some(scaling), ..Outcome::of(full.longest_wait.as_nanos() as f64) })
}

/// What a job cost at one size.
struct Costs {
    longest_wait: Duration,
    cpu_ns_per_item: f64,
    peak_bytes_per_item: f64,
}

struct Run {
    server: Server,
    bystander: Connection,
    slowest: Duration,
}

impl Run {
    fn new(server: Server) -> Result<Self> {
        Ok(Self { bystander: Connection::open(server.address)?, server, slowest: Duration::ZERO })
    }

    /// Runs one small step of the job and then a `PING` from an unrelated client. Updates `slowest`
    /// with their combined time.
    fn step<T>(&mut self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let result = step()?;
        self.bystander.send(b"PING\r\n")?;
        self.bystander.receive(b"+PONG\r\n")?;
        self.slowest = self.slowest.max(started.elapsed());
        Ok(result)
    }

    /// Polls `INFO` until `field` has dropped to `value` or below. Each poll counts toward
    /// `slowest`.
    fn wait_for(&mut self, section: &str, field: &'static str, value: usize) -> Result<()> {
        let deadline = Deadline::waiting_for(field);
        loop {
            deadline.check()?;
            let started = Instant::now();
            let current = self.server.field(section, field)?;
            self.slowest = self.slowest.max(started.elapsed());
            if current <= value {
                return Ok(());
            }
            // Sleep between polls, because constant polling would inflate the server's measured CPU
            // time.
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn perform(&mut self, job: Job, size: usize) -> Result<()> {
        let mut client = Connection::open(self.server.address)?;
        match job {
            Job::Keys => {
                self.slowest = keys::fill(&self.server, size)?;
                self.exchange(&mut client, &resp::array(&[b"FLUSHALL", b"ASYNC"]), b"+OK\r\n")?;
                self.wait_for("memory", "lazyfree_pending_objects", 0)
            }
            Job::Channels => {
                self.subscribe(&mut client, "subscribe", size, |n| format!("channel:{n:09}"))?;
                drop(client);
                self.wait_for("stats", "pubsub_channels", 0)
            }
            Job::Patterns => self.match_patterns(client, size),
            Job::Connections => self.connect_and_drop(client, size),
            Job::MessageBytes => self.pass_large_message(client, size),
        }
    }

    fn exchange(&mut self, client: &mut Connection, request: &[u8], reply: &[u8]) -> Result<()> {
        self.step(|| client.send(request).and_then(|()| client.receive(reply)))
    }

    fn subscribe(
        &mut self,
        client: &mut Connection,
        command: &str,
        count: usize,
        name_of: impl Fn(usize) -> String,
    ) -> Result<()> {
        for first in (0..count).step_by(NAMES_PER_COMMAND) {
            let names: Vec<_> =
                (first..count.min(first + NAMES_PER_COMMAND)).map(&name_of).collect();
            self.step(|| client.subscribe_further(command, &names, first))?;
        }
        Ok(())
    }

    fn match_patterns(&mut self, mut publisher: Connection, count: usize) -> Result<()> {
        let mut subscribers = Vec::new();
        for number in 0..count / PATTERNS_PER_CLIENT {
            let mut subscriber = Connection::open(self.server.address)?;
            let name_of = |index| format!("tenant.{number}.{index}.*");
            self.subscribe(&mut subscriber, "psubscribe", PATTERNS_PER_CLIENT, name_of)?;
            subscribers.push(subscriber);
        }
        for (number, subscriber) in subscribers.iter_mut().enumerate() {
            let (pattern, channel) =
                (format!("tenant.{number}.0.*"), format!("tenant.{number}.0.a"));
            let request = resp::array(&[b"PUBLISH", channel.as_bytes(), b"news"]);
            self.exchange(&mut publisher, &request, b":1\r\n")?;
            let words = [b"pmessage", pattern.as_bytes(), channel.as_bytes(), b"news"];
            subscriber.receive(&resp::array(&words))?;
        }
        self.server.while_stopped(|| drop(subscribers))?;
        self.wait_for("stats", "pubsub_patterns", 0)
    }

    fn connect_and_drop(&mut self, mut publisher: Connection, count: usize) -> Result<()> {
        let (address, channels) = (self.server.address, ["all".to_owned()]);
        let mut subscribers = Vec::new();
        for _ in 0..count {
            subscribers.push(self.step(|| {
                let mut subscriber = Connection::open(address)?;
                subscriber.subscribe("subscribe", &channels).map(|()| subscriber)
            })?);
        }
        let request = resp::array(&[b"PUBLISH", b"all", b"news"]);
        self.step(|| publisher.send(&request))?;
        let message = resp::array(&[b"message", b"all", b"news"]);
        for subscriber in &mut subscribers {
            self.step(|| subscriber.receive(&message))?;
        }
        publisher.receive(format!(":{count}\r\n").as_bytes())?;
        // Disconnect under `SIGSTOP`, so that the server sees every disconnection at the same
        // moment.
        self.server.while_stopped(|| drop(subscribers))?;
        self.wait_for("stats", "pubsub_channels", 0)
    }

    fn pass_large_message(&mut self, mut publisher: Connection, len: usize) -> Result<()> {
        let mut subscriber = Connection::open(self.server.address)?;
        subscriber.subscribe("subscribe", &["large".to_owned()])?;
        let payload: Vec<_> = (0..251).cycle().take(len).collect();
        let message = resp::array(&[b"message", b"large", &payload]);
        for piece in resp::array(&[b"PUBLISH", b"large", &payload]).chunks(PIECE_BYTES) {
            self.step(|| publisher.send(piece))?;
        }
        let (mut checker, mut buffer) = (Checker::new(&message), vec![0; PIECE_BYTES]);
        let deadline = Deadline::waiting_for("the large message");
        while !checker.is_complete() {
            deadline.check()?;
            self.step(|| checker.accept(subscriber.read_available(&mut buffer)?))?;
        }
        publisher.receive(b":1\r\n")?;
        ensure!(self.server.field("stats", "total_error_replies")? == 0, "a request failed");
        Ok(())
    }
}
