//! How long writes are refused when a primary dies under three sentinels of its own kind.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::replication::{self, CLIENTS};
use crate::resp;
use crate::server::Server;
use crate::subject::Subject;

pub const ROUNDS: usize = 10;

const DOWN_AFTER: Duration = Duration::from_secs(1);
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);
/// A sentinel's commands go out once in this time, so a death can fall anywhere in it.
const PING_PERIOD: Duration = Duration::from_secs(1);

/// From the primary's death until a client that asks the sentinels in turn has a write accepted.
pub fn time_first_write(subject: &Subject) -> Result<Duration> {
    let mut primary = subject.server(2 * CLIENTS)?;
    let mut replicas = [subject.server(2 * CLIENTS)?, subject.server(2 * CLIENTS)?];
    for replica in &mut replicas {
        replication::attach(replica, &mut primary)?;
    }
    let config = format!(
        "sentinel monitor bench {} {} 2\n\
         sentinel down-after-milliseconds bench {}\n\
         sentinel failover-timeout bench {}\n",
        primary.address.ip(),
        primary.address.port(),
        DOWN_AFTER.as_millis(),
        FAILOVER_TIMEOUT.as_millis(),
    );
    let mut sentinels =
        (0..3).map(|_| subject.configured(&config, &["--sentinel"])).collect::<Result<Vec<_>>>()?;
    for sentinel in &mut sentinels {
        sentinel.wait_for_info("sentinel", "slaves=2,sentinels=3")?;
    }
    // The first period lets the sentinels connect to those that they have just discovered.
    thread::sleep(PING_PERIOD.mul_f64(1.0 + fastrand::f64()));

    let died = Instant::now();
    drop(primary);
    let deadline = Deadline::waiting_for("a failover");
    loop {
        for sentinel in &mut sentinels {
            if write_to(announced_primary(sentinel)?).is_ok() {
                return Ok(died.elapsed());
            }
        }
        deadline.check()?;
        thread::sleep(RETRY_INTERVAL);
    }
}

fn announced_primary(sentinel: &mut Server) -> Result<SocketAddr> {
    let words = sentinel.query_list(&[b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", b"bench"], 2)?;
    words.join(":").parse().context("the sentinel gives no address")
}

fn write_to(address: SocketAddr) -> Result<()> {
    let mut connection = Connection::open(address)?;
    connection.send(&resp::array(&[b"SET", b"key", b"value"]))?;
    connection.receive(b"+OK\r\n")
}
