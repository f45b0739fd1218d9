//! Pub/Sub workloads on a cluster of three primaries, which all run on the core reserved for
//! servers.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::fanout::{DEFAULT_MESSAGE_BYTES, channel_names};
use crate::outcome::Outcome;
use crate::process::free_address;
use crate::server::Server;
use crate::subject::Subject;
use crate::testbed::RepeatableWorkload;

const SLOTS: [[&[u8]; 2]; 3] = [[b"0", b"5460"], [b"5461", b"10922"], [b"10923", b"16383"]];
const SATURATION_TIME: Duration = Duration::from_secs(60);
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// The config of each node. `cluster-link-sendbuf-limit` keeps Redis's cluster bus buffers from
/// taking all of the machine's memory. Herald's buffers stay below that limit.
const SETTINGS: &str =
    "cluster-enabled yes\ncluster-node-timeout 1000\ncluster-link-sendbuf-limit 1gb\n";

fn form(subject: &Subject) -> Result<Vec<Server>> {
    let (mut nodes, mut first) = (Vec::new(), None);
    for [start, end] in SLOTS {
        let bus_port = free_address()?.port().to_string();
        let mut node = subject.configured(&format!("{SETTINGS}cluster-port {bus_port}\n"), &[])?;
        node.run(&[b"CLUSTER", b"ADDSLOTSRANGE", start, end])?;
        let (port, bus_port) = first.get_or_insert((node.address.port().to_string(), bus_port));
        if !nodes.is_empty() {
            node.run(&[b"CLUSTER", b"MEET", b"127.0.0.1", port.as_bytes(), bus_port.as_bytes()])?;
        }
        nodes.push(node);
    }
    let deadline = Deadline::waiting_for("the cluster to form");
    for node in &mut nodes {
        while !node.cluster_info()?.contains("cluster_state:ok") {
            deadline.check()?;
            thread::sleep(WATCH_INTERVAL);
        }
    }
    Ok(nodes)
}

fn batch(subscribers: usize, messages: usize) -> Batch {
    let (channels, message_bytes) = (&channel_names(1), DEFAULT_MESSAGE_BYTES);
    Batch::new(&Shape { channels, pattern: None, subscribers, messages, message_bytes })
}

/// A cluster with one publisher, and one subscriber on each node. The publisher sends the next
/// batch only after every subscriber has received the previous batch.
pub struct Load {
    nodes: Vec<Server>,
    publisher: Connection,
    subscribers: Vec<Connection>,
    batch: Batch,
}

impl Load {
    const BATCH_MESSAGES: usize = 128;

    pub fn connect(subject: &Subject) -> Result<Self> {
        let nodes = form(subject)?;
        // Nodes learn from each other's heartbeats which message header to use.
        thread::sleep(Duration::from_secs(1));
        let subscribe = |node: &Server| {
            let mut subscriber = Connection::open(node.address)?;
            subscriber.subscribe("subscribe", &channel_names(1)).map(|()| subscriber)
        };
        let subscribers = nodes.iter().map(subscribe).collect::<Result<_>>()?;
        let publisher = Connection::open(nodes[0].address)?;
        Ok(Self { nodes, publisher, subscribers, batch: batch(1, Self::BATCH_MESSAGES) })
    }

    fn cpu_time(&mut self) -> Result<Duration> {
        self.nodes.iter_mut().map(Server::cpu_time).sum()
    }
}

impl RepeatableWorkload for Load {
    /// The outcome's cost is CPU nanoseconds per published message, summed over all nodes.
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        let (before, started, mut messages) = (self.cpu_time()?, Instant::now(), 0);
        while messages == 0 || started.elapsed() < length {
            self.publisher.send(&self.batch.requests)?;
            self.publisher.receive(&self.batch.replies).context("the publisher")?;
            self.subscribers.iter_mut().try_for_each(|one| one.receive(&self.batch.deliveries))?;
            self.batch.advance();
            messages += Self::BATCH_MESSAGES;
        }
        Ok(Outcome {
            cost: (self.cpu_time()? - before).as_nanos() as f64 / messages as f64,
            traffic: None,
            scaling: None,
            spread: None,
        })
    }

    fn finish(&mut self) -> Result<()> {
        self.subscribers.iter_mut().try_for_each(Connection::check_silence)
    }
}

/// Publishes on every node as fast as the nodes reply, and counts how often a node starts to
/// suspect that another has failed. No node really fails, so every suspicion is a false alarm.
pub fn count_false_alarms(subject: &Subject) -> Result<usize> {
    let mut nodes = form(subject)?;
    let publishers = nodes.iter().flat_map(|node| [node.address; 8]).map(Connection::open);
    let (mut publishers, batch) = (publishers.collect::<Result<Vec<_>>>()?, batch(0, 512));
    let (mut alarms, mut is_alarmed) = (0, [false; SLOTS.len()]);
    let (started, mut last_look) = (Instant::now(), Instant::now());
    while started.elapsed() < SATURATION_TIME {
        publishers.iter_mut().try_for_each(|publisher| publisher.send(&batch.requests))?;
        publishers.iter_mut().try_for_each(|publisher| publisher.receive(&batch.replies))?;
        if last_look.elapsed() >= WATCH_INTERVAL {
            last_look = Instant::now();
            for (node, is_alarmed) in nodes.iter_mut().zip(&mut is_alarmed) {
                let suspects = !node.cluster_info()?.contains("cluster_slots_ok:16384");
                if suspects && !*is_alarmed {
                    alarms += 1;
                }
                *is_alarmed = suspects;
            }
        }
    }
    Ok(alarms)
}
