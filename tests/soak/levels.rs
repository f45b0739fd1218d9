//! Samples a server's memory use and open file descriptors over time, to detect leaks.

use std::fs;

use crate::support::{Client, Server, wait_until};

/// Each sampled measurement, and how far its minimum may rise (in bytes or in file descriptors)
/// before the rise counts as a leak.
const GAUGES: [(&str, u64); 3] =
    [("used_memory", 4 << 20), ("used_memory_rss", 16 << 20), ("descriptors", 2)];

pub struct Levels {
    name: &'static str,
    pid: u32,
    client: Client,
    idle_descriptors: u64,
    samples: Vec<[u64; GAUGES.len()]>,
}

fn descriptors(pid: u32) -> u64 {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64
}

impl Levels {
    pub fn of(name: &'static str, server: &Server) -> Self {
        server.wait_for_background_work();
        let (pid, mut client) = (server.pid(), server.client());
        client.check_quiet();
        Self { name, pid, client, idle_descriptors: descriptors(pid), samples: Vec::new() }
    }

    pub fn sample(&mut self) {
        let info = self.client.info();
        self.samples.push(GAUGES.map(|(name, _)| match name {
            "descriptors" => descriptors(self.pid),
            field => info.number(field),
        }));
    }

    /// Checks for leaks by comparing each gauge's minimum in the middle and last thirds of the run.
    /// Stalled subscribers cause peaks, but only a leak raises the minimum. The first third is
    /// ignored, because the dataset and the replication backlog are still growing then.
    pub fn check_flat(mut self) {
        let thirds: Vec<_> = self.samples.chunks_exact(self.samples.len() / 3).collect();
        for (index, (gauge, slack)) in GAUGES.into_iter().enumerate() {
            let floor = |third: usize| thirds[third].iter().map(|one| one[index]).min().unwrap();
            let (middle, last) = (floor(1), floor(2));
            println!(
                "{} {gauge}: at least {middle} in the second third, {last} in the last",
                self.name
            );
            assert!(last <= middle + slack, "{gauge} has grown on the {}", self.name);
        }
        // Allow one extra descriptor: the server keeps its `sendfile` buffer open after first use.
        wait_until(|| descriptors(self.pid) <= self.idle_descriptors + 1);
        self.client.info().check("pubsub_channels=0 pubsub_patterns=0 blocked_clients=0");
    }
}
