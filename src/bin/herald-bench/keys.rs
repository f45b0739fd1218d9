//! Fills a server with small keys, and measures the longest stall while its hash table grows.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::connection::Connection;
use crate::resp;
use crate::server::Server;

const KEYS_PER_BATCH: usize = 50;

/// Sets `count` 16-byte keys to 16-byte values. Returns the longest round-trip time of any batch.
pub fn fill(server: &Server, count: usize) -> Result<Duration> {
    let mut client = Connection::open(server.address)?;
    let mut slowest = Duration::ZERO;
    for first in (0..count).step_by(KEYS_PER_BATCH) {
        let numbers = first..count.min(first + KEYS_PER_BATCH);
        let replies = b"+OK\r\n".repeat(numbers.len());
        let set = |number| {
            let (key, value) = (format!("key:{number:012}"), format!("value:{number:010}"));
            resp::array(&[b"SET", key.as_bytes(), value.as_bytes()])
        };
        let requests = numbers.map(set).collect::<Vec<_>>().concat();
        let started = Instant::now();
        client.send(&requests)?;
        client.receive(&replies)?;
        slowest = slowest.max(started.elapsed());
    }
    Ok(slowest)
}
