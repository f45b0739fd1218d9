//! `herald-bench`: measures Herald side by side with peer servers, such as Redis, Valkey and NATS.
//!
//! - Selection: the [`options`] choose each [`scenario`] to run from the [`catalogue`].
//! - Method: the [`testbed`] reserves CPU [`cores`] and alternates between the servers.
//! - Servers: a [`subject`] is Herald or a peer. Each subject provides a [`server`] to measure,
//!   usually a freshly launched [`process`].
//! - Workloads: [`fanout`], [`steady`], [`crowd`], [`groups`], [`resuming`], [`requests`], [`keys`],
//!   [`cache`], [`snapshot`], [`replication`], [`cluster`], [`failover`], [`scale`], [`memory`] and
//!   [`overload`], which uses a [`flood`].
//! - Clients: a publisher sends each [`batch`] to an [`audience`] of subscribers. A [`connection`] to an
//!   [`endpoint`] speaks [`resp`] or NATS's [`dialect`], perhaps over [`tls`]. It verifies its input
//!   with a [`checker`], and times out at a [`deadline`].
//! - Results: [`statistics`] reduce the measurements to an [`outcome`], which the [`report`]
//!   prints in readable [`units`] and draws as a [`chart`].
//! - System calls and all `unsafe` code: [`sys`].

mod audience;
mod batch;
mod cache;
mod catalogue;
mod chart;
mod checker;
mod cluster;
mod connection;
mod cores;
mod crowd;
mod deadline;
mod dialect;
mod endpoint;
mod failover;
mod fanout;
mod flood;
mod groups;
mod keys;
mod memory;
mod options;
mod outcome;
mod overload;
mod process;
mod replication;
mod report;
mod requests;
mod resp;
mod resuming;
mod scale;
mod scenario;
mod server;
mod snapshot;
mod statistics;
mod steady;
mod subject;
mod sys;
mod testbed;
mod tls;
mod units;

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::options::{Action, Options, Subjects};
use crate::report::Report;
use crate::scenario::Scenario;
use crate::testbed::Testbed;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("herald-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    match options::parse(std::env::args_os().skip(1))? {
        Action::Help => Ok(io::stdout().write_all(options::HELP.as_bytes())?),
        Action::List(options) => list(&selected_scenarios(&options)?),
        Action::Measure(options) => measure(&options, &selected_scenarios(&options)?),
    }
}

fn selected_scenarios(options: &Options) -> Result<Vec<&'static Scenario>> {
    let can_launch = matches!(options.subjects, Subjects::Binaries { .. });
    catalogue::select(&options.filters, can_launch)
}

fn list(scenarios: &[&Scenario]) -> Result<()> {
    for scenario in scenarios {
        writeln!(io::stdout(), "{:<30}{}", scenario.full_name(), scenario.description)?;
    }
    Ok(())
}

fn measure(options: &Options, scenarios: &[&'static Scenario]) -> Result<()> {
    deadline::catch_interruptions()?;
    let testbed = Testbed::prepare(options, scenarios)?;
    let mut report = Report::new(testbed.server_names());
    let result: Result<()> = scenarios.iter().zip(1..).try_for_each(|(scenario, position)| {
        let name = scenario.full_name();
        eprintln!("[{position}/{}] {name}: {}", scenarios.len(), scenario.description);
        report.add(scenario, testbed.measure(scenario).context(name)?);
        Ok(())
    });
    // Print the report before returning any error, so that finished scenarios are still shown.
    write!(io::stdout(), "{report}")?;
    result?;
    if let Some((path, chart)) = options.chart.as_ref().zip(report.chart()) {
        fs::write(path, chart.to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
