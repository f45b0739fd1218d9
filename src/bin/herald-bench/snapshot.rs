//! How long a server takes to save its keys, and to come up with them again.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::keys;
use crate::server::Server;

#[derive(Clone, Copy)]
pub enum Step {
    Save,
    /// From the start of a new process, until it has every key.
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
