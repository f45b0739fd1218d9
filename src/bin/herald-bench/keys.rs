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

/// A string with an expiry time, or a collection of five elements of 16 bytes.
#[derive(Clone, Copy)]
pub enum KeyShape {
    Expiring,
    Hash,
    Set,
    SortedSet,
    List,
}

impl KeyShape {
    /// The command that creates key `number`, and its reply.
    fn command(self, number: usize) -> (String, &'static str) {
        let elements = |prefix: fn(usize) -> String| -> String {
            (number..number + 5).map(|one| format!(" {} value:{one:010}", prefix(one))).collect()
        };
        let (name, rest) = match self {
            Self::Expiring => ("SET", format!(" value:{number:010} EX {}", 3600 + number % 1000)),
            Self::Hash => ("HSET", elements(|one| format!("field:{}", one % 5))),
            Self::Set => ("SADD", elements(|_| String::new())),
            Self::SortedSet => ("ZADD", elements(|one| one.to_string())),
            Self::List => ("RPUSH", elements(|_| String::new())),
        };
        (format!("{name} key:{number:012}{rest}"), if name == "SET" { "+OK\r\n" } else { ":5\r\n" })
    }
}

/// Creates `count` 16-byte keys.
pub fn fill_with(server: &Server, count: usize, shape: KeyShape) -> Result<()> {
    let mut client = Connection::open(server.address)?;
    for first in (0..count).step_by(KEYS_PER_BATCH) {
        let (mut requests, mut replies) = (Vec::new(), String::new());
        for (command, reply) in
            (first..count.min(first + KEYS_PER_BATCH)).map(|one| shape.command(one))
        {
            let words: Vec<_> = command.split_whitespace().map(str::as_bytes).collect();
            resp::write_array(&mut requests, &words);
            replies += reply;
        }
        client.send(&requests)?;
        client.receive(replies.as_bytes())?;
    }
    Ok(())
}
