//! The snapshot workloads: how long a server takes to save an RDB file, and to load it on restart.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::keys;
use crate::server::Server;

#[derive(Clone, Copy)]
pub enum Step {
    Save,
    /// The time from starting a new server process until it has loaded every key.
    Load,
}

pub fn time(step: Step, mut server: Server, count: usize) -> Result<Duration> {
    keys::fill(&server, count)?;
    let started = Instant::now();
    server.save()?;
    let Step::Load = step else { return Ok(started.elapsed()) };
    let (mut server, started) = server.restart()?;
    server.wait_until_loaded()?;
    let elapsed = started.elapsed();
    let loaded = server.field("persistence", "rdb_last_load_keys_loaded")?;
    ensure!(loaded == count, "{count} keys were saved, but {loaded} loaded");
    Ok(elapsed)
}
