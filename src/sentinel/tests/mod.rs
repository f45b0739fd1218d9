//! Real sentinels in a simulated world. They exchange the bytes that they would over TCP.
//!
//! | Module | Job |
//! |---|---|
//! | `world` | The nodes, their connections, disks and clocks, and the faults |
//! | `listeners` | How servers and sentinels answer commands |
//! | `audit` | What must hold at every step |
//! | `schedules` | Random faults, then convergence |
//! | `scenarios` | One behaviour each |
//! | `files` | The `sentinel` lines |

mod audit;
mod files;
mod listeners;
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

/// Also gives the reasons for the lines that it refused.
fn start_from(file: &[Directive], seed: u64) -> (Sentinel, Vec<String>) {
    let mut sentinel = Sentinel::new(26379, None, fastrand::Rng::with_seed(seed));
    let problems = sentinel.configure(&file.iter().collect::<Vec<_>>(), Path::new("/"));
    (sentinel, problems.into_iter().map(|(_, reason)| reason.into()).collect())
}
