//! Start-up, and the event loop.
//!
//! | Module | Job |
//! |---|---|
//! | `setup` | Reading and checking the configuration |
//! | `check` | `--check-config` |
//! | `launch` | `init_server`, loading the data, and exiting |
//! | `event_loop` | The steps of one iteration, in order. Start here. |
//! | `accept` | Accepting connections |
//! | `requests`, `lookahead` | Reading, parsing and executing one client's requests |
//! | `replies` | Writing the clients' output buffers to their sockets |
//! | `cron` | The work that runs `hz` times a second |
//! | `features` | What replication, Cluster, Sentinel and the AOF do in each iteration |
//! | `scrapes` | Gathering what the metrics port is asked for |
//! | `supervisor` | systemd and upstart |

mod accept;
mod check;
mod cron;
mod event_loop;
mod features;
mod launch;
mod lookahead;
mod replies;
mod requests;
mod scrapes;
mod setup;
mod supervisor;

pub use launch::run;
