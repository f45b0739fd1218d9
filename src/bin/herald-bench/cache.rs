//! The cache workload: skewed reads against a server under `maxmemory`, with a `SET` after each
//! miss.

use anyhow::{Result, ensure};

use crate::connection::Connection;
use crate::resp;
use crate::server::Server;

pub const LIMIT_BYTES: usize = 200 << 20;
/// The number of distinct keys. With their values, they total about five times `LIMIT_BYTES`.
const KEYS: usize = 1_000_000;
const VALUE_BYTES: usize = 1000;
const READS_PER_BATCH: usize = 100;
/// The first half of the batches warms up the cache. Misses are counted only in the second half.
const BATCHES: usize = 20_000;

#[derive(Clone, Copy)]
pub enum Figure {
    MissesPerThousand,
    PeakResidentBytes,
}

pub fn measure(mut server: Server, policy: &str, figure: Figure) -> Result<f64> {
    server.run(&[
        b"CONFIG",
        b"SET",
        b"maxmemory",
        LIMIT_BYTES.to_string().as_bytes(),
        b"maxmemory-policy",
        policy.as_bytes(),
    ])?;
    let mut client = Connection::open(server.address)?;
    let (mut rng, value) = (fastrand::Rng::with_seed(1), vec![b'x'; VALUE_BYTES]);
    let (mut misses, mut peak_bytes) = (0, 0);
    for batch in 0..BATCHES {
        // Choose keys by a power law, in which a fifth of the keys get two thirds of the reads.
        let keys: Vec<_> = (0..READS_PER_BATCH)
            .map(|_| format!("key:{}", (rng.f64().powi(4) * KEYS as f64) as usize))
            .collect();
        client.send(
            &keys
                .iter()
                .flat_map(|key| resp::array(&[b"TOUCH", key.as_bytes()]))
                .collect::<Vec<_>>(),
        )?;
        let replies = client.receive_any(keys.len() * ":0\r\n".len())?;
        let (mut writes, mut missed) = (Vec::new(), 0);
        for (key, reply) in keys.iter().zip(replies.chunks(4)) {
            ensure!(
                matches!(reply, b":0\r\n" | b":1\r\n"),
                "TOUCH answered {}",
                reply.escape_ascii()
            );
            if reply[1] == b'0' {
                writes.extend(resp::array(&[b"SET", key.as_bytes(), &value]));
                missed += 1;
            }
        }
        client.send(&writes)?;
        client.receive(&b"+OK\r\n".repeat(missed))?;
        misses += if batch >= BATCHES / 2 { missed } else { 0 };
        if batch % 100 == 0 {
            peak_bytes = peak_bytes.max(server.resident_bytes()?);
        }
    }
    Ok(match figure {
        Figure::MissesPerThousand => {
            1000.0 * misses as f64 / (BATCHES / 2 * READS_PER_BATCH) as f64
        }
        Figure::PeakResidentBytes => peak_bytes as f64,
    })
}
