//! Runs real sentinel state machines on a simulated network, exchanging the same bytes as over TCP.
//!
//! | Module | Job |
//! |---|---|
//! | `world` | The nodes, their connections, disks and clocks, and the faults |
//! | `listeners` | How servers and sentinels answer commands |
//! | `pauses` | How servers carry out `CLIENT PAUSE` and `FAILOVER` |
//! | `audit` | Safety invariants that are checked at every step |
//! | `schedules` | Random faults, then convergence |
//! | `scenarios` | Tests that each check one behaviour |
//! | `handovers` | Coordinated failovers under writes, with and without faults |
//! | `files` | Loading and saving the config file's `sentinel` lines |

mod audit;
mod files;
mod handovers;
mod listeners;
mod pauses;
mod scenarios;
mod schedules;
mod world;

use std::path::Path;

use super::Sentinel;
use super::directives::Directive;
use crate::text::words::split;

fn directives(lines: &str) -> Vec<Directive> {
    lines.lines().map(|line| split(line.as_bytes()).unwrap()).collect()
}

/// Creates a sentinel from config lines. Also returns the error for each rejected line.
fn start_from(file: &[Directive], seed: u64) -> (Sentinel, Vec<String>) {
    let mut sentinel = Sentinel::new(26379, None, fastrand::Rng::with_seed(seed));
    let problems = sentinel.configure(&file.iter().collect::<Vec<_>>(), Path::new("/"));
    (sentinel, problems.into_iter().map(|(_, reason)| reason.into()).collect())
}
