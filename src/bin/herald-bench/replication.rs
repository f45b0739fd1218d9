//! A primary with replicas of its own kind, which run on the load's core.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::keys;
use crate::server::Server;
use crate::subject::Subject;

/// The replica and the benchmark's own connections.
pub const CLIENTS: usize = 8;

/// Returns once the replica has all the data.
pub fn attach(replica: &mut Server, primary: &mut Server) -> Result<()> {
    primary.run(&[b"CONFIG", b"SET", b"repl-diskless-sync-delay", b"0"])?;
    let (host, port) = (primary.address.ip().to_string(), primary.address.port().to_string());
    replica.run(&[b"REPLICAOF", host.as_bytes(), port.as_bytes()])?;
    replica.wait_for_info("replication", "master_link_status:up")
}

/// From `REPLICAOF` until the link is up. But for the delay, the settings are the defaults.
pub fn time_full_sync(subject: &Subject, count: usize) -> Result<Duration> {
    let (mut primary, mut replica) = (subject.server(CLIENTS)?, subject.side_server(CLIENTS)?);
    keys::fill(&primary, count)?;
    let started = Instant::now();
    attach(&mut replica, &mut primary)?;
    let elapsed = started.elapsed();
    let loaded = replica.field("persistence", "rdb_last_load_keys_loaded")?;
    ensure!(loaded == count, "the primary has {count} keys, but the replica got {loaded}");
    Ok(elapsed)
}
