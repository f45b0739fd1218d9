//! Replication workloads. Replicas run the same binary as their primary, on the load generator's
//! core.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::keys;
use crate::server::Server;
use crate::subject::Subject;

/// A `maxclients` value with room for the replica's link and the benchmark's own connections.
pub const CLIENTS: usize = 8;

/// Makes `replica` replicate `primary`, and waits until the full sync has finished.
pub fn attach(replica: &mut Server, primary: &mut Server) -> Result<()> {
    primary.run(&[b"CONFIG", b"SET", b"repl-diskless-sync-delay", b"0"])?;
    let (host, port) = (primary.address.ip().to_string(), primary.address.port().to_string());
    replica.run(&[b"REPLICAOF", host.as_bytes(), port.as_bytes()])?;
    replica.wait_for_info("replication", "master_link_status:up")
}

/// Measures a full sync of `count` keys, from `REPLICAOF` until the replication link is up. The
/// replication settings are the defaults, except that `repl-diskless-sync-delay` is 0.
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
