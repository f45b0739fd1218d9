//! The failover workload: how long writes fail after a primary is killed. Three sentinels, run from
//! the same binary as the primary, perform the failover.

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
/// How often a sentinel pings the primary. The primary is killed at a random point in this period.
const PING_PERIOD: Duration = Duration::from_secs(1);

/// Measures the time from killing the primary until a client gets a write accepted. The client
/// keeps asking each sentinel in turn for the current primary's address.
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
    // Wait one full period, so that the sentinels can connect to the instances they have just
    // discovered, and then a random fraction of a period.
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
