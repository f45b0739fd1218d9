//! The request workloads, which run `redis-benchmark` with 50 clients over a million keys.

use std::io::ErrorKind;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::deadline::Deadline;
use crate::outcome::{Outcome, Traffic};
use crate::replication;
use crate::server::Server;
use crate::subject::Subject;
use crate::testbed::RepeatableWorkload;

pub const CLIENTS: usize = 50;
const KEYS: &str = "1000000";

pub struct Requests {
    /// The `redis-benchmark` arguments that select the command to measure.
    pub test: &'static str,
    pub pipeline: usize,
    /// The arguments for an unmeasured `redis-benchmark` run that creates the data beforehand.
    pub set_up: &'static str,
    pub with_aof: bool,
    pub replicas: usize,
    /// Roughly how many of these requests Redis serves per second. Used to convert a round's
    /// duration into a request count.
    pub per_second: usize,
}

pub struct Load<'a> {
    requests: &'a Requests,
    server: Server,
    replicas: Vec<Server>,
}

impl<'a> Load<'a> {
    pub fn prepare(requests: &'a Requests, mut server: Server, subject: &Subject) -> Result<Self> {
        let mut replicas = Vec::new();
        for _ in 0..requests.replicas {
            let mut replica = subject.side_server(replication::CLIENTS)?;
            replication::attach(&mut replica, &mut server)?;
            replicas.push(replica);
        }
        if requests.with_aof {
            server.enable_aof()?;
        }
        redis_benchmark(&server, requests.set_up)?;
        Ok(Self { requests, server, replicas })
    }
}

impl RepeatableWorkload for Load<'_> {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        let Requests { test, pipeline, per_second, .. } = *self.requests;
        let count = (per_second as f64 * length.as_secs_f64()) as usize;
        let before =
            (self.server.field("stats", "total_commands_processed")?, self.server.cpu_time()?);
        let csv = redis_benchmark(&self.server, &format!("-n {count} -P {pipeline} {test}"))?;
        let offset = self.server.field("replication", "master_repl_offset")?;
        let deadline = Deadline::waiting_for("the replicas to catch up");
        for replica in &mut self.replicas {
            while replica.field("replication", "master_repl_offset")? < offset {
                deadline.check()?;
            }
        }
        let cpu_time = self.server.cpu_time()? - before.1;
        let processed = self.server.field("stats", "total_commands_processed")? - before.0;
        ensure!(processed >= count, "{count} requests were sent, but only {processed} processed");
        // Divide by `count` rather than `processed`, which also counts commands called by scripts.
        let cost = cpu_time.as_nanos() as f64 / count as f64;
        let traffic =
            parse_traffic(&csv).with_context(|| format!("redis-benchmark wrote {csv:?}"))?;
        Ok(Outcome { traffic: Some(traffic), ..Outcome::of(cost) })
    }

    fn finish(&mut self) -> Result<()> {
        let errors = self.server.field("stats", "total_error_replies")?;
        ensure!(errors == 0, "{errors} requests got an error");
        let syncs = self.server.field("stats", "sync_full")?;
        ensure!(syncs == self.replicas.len(), "a replica was cut off, and synced again");
        Ok(())
    }
}

/// Parses the CSV output of `redis-benchmark`. Its last line ends with the requests per second,
/// followed by the mean, minimum, p50, p95, p99 and maximum latency in milliseconds.
fn parse_traffic(csv: &str) -> Option<Traffic> {
    let fields = csv.lines().last()?.rsplit(',').take(7);
    let figures: Option<Vec<f64>> =
        fields.map(|field| field.trim_matches('"').parse().ok()).collect();
    let [_, p99, _, p50, _, _, rate] = figures?[..] else { return None };
    Some(Traffic { per_second: rate, latencies_ns: [p50 * 1e6, p99 * 1e6, f64::NAN] })
}

/// Runs `redis-benchmark` against `server` and returns its CSV output. The process inherits this
/// thread's CPU affinity, so it runs on the load generator's core.
fn redis_benchmark(server: &Server, arguments: &str) -> Result<String> {
    let (host, port) = (server.address.ip().to_string(), server.address.port().to_string());
    let output = Command::new("redis-benchmark")
        .args(["-h", &host, "-p", &port, "-c", &CLIENTS.to_string(), "-r", KEYS, "--csv"])
        .args(arguments.split(' '))
        .stdin(Stdio::null())
        .output();
    if output.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        bail!("redis-benchmark is not on PATH: on Debian or Ubuntu, `apt install redis-tools`");
    }
    let output = output.context("cannot run redis-benchmark")?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && complaints.is_empty(), "redis-benchmark: {complaints}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_counted_from_the_end_of_the_line() {
        let csv = "\"test\",\"rps\"\n\"a,b\",\"500\",\"1\",\"0.5\",\"2\",\"3\",\"4\",\"9\"\n";
        let traffic = parse_traffic(csv).unwrap();
        assert_eq!((traffic.per_second, &traffic.latencies_ns[..2]), (500.0, &[2e6, 4e6][..]));
        assert!(parse_traffic("\"test\",\"rps\"").is_none());
    }
}
