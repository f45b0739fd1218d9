//! The memory workloads: how much a fresh server's resident memory grows under each.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::audience::Audience;
use crate::batch::{Batch, Shape};
use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::fanout::{DEFAULT_MESSAGE_BYTES, channel_names};
use crate::keys::KeyShape;
use crate::outcome::Outcome;
use crate::server::Server;
use crate::{flood, keys, resp};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);
const QUIET_AFTER_START: Duration = Duration::from_millis(500);
/// How long memory must stay stable after the workload before it is measured. This exceeds the two
/// idle seconds after which Redis shrinks a client's buffers.
const QUIET_AFTER_LOAD: Duration = Duration::from_millis(3500);
/// Resident memory counts as stable while it changes by at most `1 / SETTLED_PARTS` of its size.
const SETTLED_PARTS: usize = 500;

const STALLED_RECEIVE_BUFFER_BYTES: usize = 64 * 1024;
const STALLED_BATCH_MESSAGES: usize = 1024;
/// An upper bound on the output that one connection's kernel socket buffers can hold. The server
/// does not count such output in the client's `omem`.
const MAX_KERNEL_BACKLOG_BYTES: usize = 32 * 1024 * 1024;

pub enum Memory {
    /// `count` idle subscribers on one channel. The cost is bytes per subscriber.
    IdleSubscribers { count: usize },
    /// One subscriber on `count` channels. The cost is bytes per channel.
    Channels { count: usize, name_bytes: usize },
    /// `count` subscribers on one channel that stop reading until each has `behind_bytes` of unsent
    /// output. The cost is the total bytes for all subscribers and their messages.
    StalledSubscribers { count: usize, behind_bytes: usize },
    /// `count` 16-byte keys with 16-byte values. The cost is bytes per key.
    Keys { count: usize },
    /// `count` 16-byte keys of this shape. The cost is bytes per key.
    Shaped { count: usize, shape: KeyShape },
    /// One `LRANGE` of `count` items of 1,000 bytes. The cost is the rise of the peak.
    LongReply { count: usize },
    /// `count` strings of 16 to 634 bytes, of which nine in ten are deleted before `activedefrag`
    /// is turned on. The cost is the resident memory that remains.
    Fragmented { count: usize },
}

impl Memory {
    pub fn clients(&self) -> usize {
        match *self {
            Self::IdleSubscribers { count } | Self::StalledSubscribers { count, .. } => count,
            _ => 1,
        }
    }

    /// Runs the workload. The outcome's cost is growth in resident memory, in bytes.
    pub fn measure(&self, server: &mut Server) -> Result<Outcome> {
        let cost = match *self {
            Self::IdleSubscribers { count } => {
                idle_growth_bytes(server, count, &channel_names(1))? as f64 / count as f64
            }
            Self::Channels { count, name_bytes } => {
                let names: Vec<_> =
                    (0..count).map(|number| format!("{number:0name_bytes$}")).collect();
                idle_growth_bytes(server, 1, &names)? as f64 / count as f64
            }
            Self::StalledSubscribers { count, behind_bytes } => {
                stalled_growth_bytes(server, count, behind_bytes)? as f64
            }
            Self::Keys { count } => {
                bytes_per_key(server, count, || keys::fill(server, count).map(drop))?
            }
            Self::Shaped { count, shape } => {
                bytes_per_key(server, count, || keys::fill_with(server, count, shape))?
            }
            Self::LongReply { count } => long_reply_growth_bytes(server, count)? as f64,
            Self::Fragmented { count } => defragmented_bytes(server, count)? as f64,
        };
        Ok(Outcome::of(cost))
    }
}

fn bytes_per_key(server: &Server, count: usize, fill: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before_bytes = settled_resident_bytes(server, QUIET_AFTER_START)?;
    fill()?;
    let after_bytes = settled_resident_bytes(server, QUIET_AFTER_LOAD)?;
    Ok(after_bytes.saturating_sub(before_bytes) as f64 / count as f64)
}

fn long_reply_growth_bytes(server: &Server, count: usize) -> Result<usize> {
    let (mut client, push) =
        (flood::connect(server.address)?, resp::array(&[b"RPUSH", b"list", &[b'v'; 1000]]));
    (0..count / 100).try_for_each(|_| flood::exchange(&mut client, &push.repeat(100), 100))?;
    let before_bytes = settled_resident_bytes(server, QUIET_AFTER_LOAD)?;
    flood::exchange(&mut client, &resp::array(&[b"LRANGE", b"list", b"0", b"-1"]), 1 + 2 * count)?;
    Ok(server.peak_resident_bytes()?.saturating_sub(before_bytes))
}

fn defragmented_bytes(server: &Server, count: usize) -> Result<usize> {
    const BATCH: usize = 1000;
    let mut client = flood::connect(server.address)?;
    let mut send = |keys: &[usize], write: fn(&mut Vec<u8>, usize)| {
        keys.chunks(BATCH).try_for_each(|keys| {
            let mut requests = Vec::new();
            keys.iter().for_each(|&key| write(&mut requests, key));
            flood::exchange(&mut client, &requests, keys.len())
        })
    };
    let mut keys: Vec<_> = (0..count).collect();
    send(&keys, |requests, key| {
        // The modulus is a prime, so the keys that stay have every length.
        let value = &[b'v'; 640][..16 + key * 7919 % 619];
        resp::write_array(requests, &[b"SET", format!("key:{key}").as_bytes(), value]);
    })?;
    keys.retain(|key| key % 10 != 0);
    send(&keys, |requests, key| {
        resp::write_array(requests, &[b"DEL", format!("key:{key}").as_bytes()]);
    })?;
    let enable = resp::array(&[b"CONFIG", b"SET", b"activedefrag", b"yes"]);
    // Some builds of the peers cannot defragment. They are measured as their users would run them.
    if let Err(error) = flood::exchange(&mut client, &enable, 1) {
        eprintln!("Measuring a server without active defragmentation: {error}");
    }
    settled_resident_bytes(server, QUIET_AFTER_LOAD)
}

/// Measures how much resident memory grows when `subscribers` clients each subscribe to all of
/// `channels`. Then publishes to every channel, to check that the server kept all subscriptions.
fn idle_growth_bytes(server: &Server, subscribers: usize, channels: &[String]) -> Result<usize> {
    let mut publisher = Connection::open(server.address)?;
    let before_bytes = settled_resident_bytes(server, QUIET_AFTER_START)?;
    let mut audience = Audience::gather(server.address, subscribers, |subscriber| {
        subscriber.subscribe("subscribe", channels)
    })?;
    let after_bytes = settled_resident_bytes(server, QUIET_AFTER_LOAD)?;

    let batch = new_batch(channels, subscribers, channels.len());
    publish(&mut publisher, &batch)?;
    audience.receive(&batch.deliveries, || {})?;
    audience.check_silence()?;
    Ok(after_bytes.saturating_sub(before_bytes))
}

/// Measures how much resident memory grows when subscribers stop reading. Publishes until every
/// subscriber's output buffer holds `behind_bytes`, not counting the kernel's socket buffers. After
/// the measurement, the subscribers read and verify all messages.
fn stalled_growth_bytes(
    server: &mut Server,
    subscribers: usize,
    behind_bytes: usize,
) -> Result<usize> {
    let channels = channel_names(1);
    let mut publisher = Connection::open(server.address)?;
    let before_bytes = settled_resident_bytes(server, QUIET_AFTER_START)?;
    let mut audience = Audience::gather(server.address, subscribers, |subscriber| {
        subscriber.limit_receive_buffer(STALLED_RECEIVE_BUFFER_BYTES)?;
        subscriber.subscribe("subscribe", &channels)
    })?;

    let mut batch = new_batch(&channels, subscribers, STALLED_BATCH_MESSAGES);
    let mut unread = Vec::new();
    while unread.len() < behind_bytes
        || least_backlog_bytes(&server.client_list()?, subscribers)? < behind_bytes
    {
        ensure!(
            unread.len() < behind_bytes + MAX_KERNEL_BACKLOG_BYTES,
            "{} bytes are unread, yet CLIENT LIST shows an omem below {behind_bytes}",
            unread.len(),
        );
        publish(&mut publisher, &batch)?;
        unread.extend_from_slice(&batch.deliveries);
        batch.advance();
    }
    let after_bytes = settled_resident_bytes(server, QUIET_AFTER_LOAD)?;

    audience.receive(&unread, || {})?;
    audience.check_silence()?;
    Ok(after_bytes.saturating_sub(before_bytes))
}

fn new_batch(channels: &[String], subscribers: usize, messages: usize) -> Batch {
    let message_bytes = DEFAULT_MESSAGE_BYTES;
    Batch::new(&Shape { channels, pattern: None, subscribers, messages, message_bytes })
}

fn publish(publisher: &mut Connection, batch: &Batch) -> Result<()> {
    publisher.send(&batch.requests)?;
    publisher.receive(&batch.replies).context("the publisher")
}

/// The smallest `omem` of any subscriber in `client_list`, a `CLIENT LIST` reply. Fails unless
/// exactly `subscribers` subscribers are listed.
fn least_backlog_bytes(client_list: &str, subscribers: usize) -> Result<usize> {
    let backlogs: Vec<usize> = client_list
        .lines()
        .filter(|client| client.split(' ').any(|field| field == "sub=1"))
        .filter_map(|client| client.split(' ').find_map(|field| field.strip_prefix("omem=")))
        .filter_map(|bytes| bytes.parse().ok())
        .collect();
    let listed = backlogs.len();
    ensure!(
        listed == subscribers,
        "CLIENT LIST has an omem for {listed} of {subscribers} subscribers"
    );
    Ok(backlogs.into_iter().min().unwrap_or(0))
}

/// Waits until the server's resident memory has been stable for `quiet`, and returns its size.
fn settled_resident_bytes(server: &Server, quiet: Duration) -> Result<usize> {
    let deadline = Deadline::waiting_for("the server's memory to settle");
    let (mut level_bytes, mut since) = (server.resident_bytes()?, Instant::now());
    loop {
        deadline.check()?;
        thread::sleep(SAMPLE_INTERVAL);
        let bytes = server.resident_bytes()?;
        if bytes.abs_diff(level_bytes) > level_bytes / SETTLED_PARTS {
            (level_bytes, since) = (bytes, Instant::now());
        } else if since.elapsed() >= quiet {
            return Ok(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT_LIST: &str = "id=3 sub=0 psub=0 ssub=1 omem=0 tot-mem=9\n\
                               id=4 sub=1 psub=0 ssub=0 omem=700 tot-mem=9\n\
                               id=5 sub=1 psub=0 ssub=0 omem=500 tot-mem=9\n";

    #[test]
    fn the_backlog_is_that_of_the_subscriber_least_behind() {
        assert_eq!(least_backlog_bytes(CLIENT_LIST, 2).unwrap(), 500);
    }

    #[test]
    fn a_dropped_subscriber_is_an_error() {
        assert!(least_backlog_bytes(CLIENT_LIST, 3).is_err());
    }
}
