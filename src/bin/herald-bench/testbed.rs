//! Runs the scenarios. Each scenario gets fresh servers; a timed scenario then runs a warm-up and
//! rounds that alternate between the servers, and reports the medians.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::cores::Cores;
use crate::crowd::{OwnChannels, Reconnections};
use crate::options::{Options, Subjects};
use crate::outcome::Outcome;
use crate::scenario::{Scenario, Workload};
use crate::subject::Subject;
use crate::sys;
use crate::tls::Identity;
use crate::units::Unit;
use crate::{
    cache, cluster, failover, fanout, groups, replication, requests, resuming, scale, snapshot,
    steady,
};

const WARM_UP: Duration = Duration::from_millis(250);
/// The maximum number of rounds for slow scenarios that launch a new server for every round.
const MAX_LONG_ROUNDS: usize = 3;
/// Added to `maxclients` for connections beyond the workload's own count, such as the publisher.
const SPARE_CLIENTS: usize = 16;
/// An allowance for file descriptors other than client sockets, in the benchmark or in a server.
const SPARE_FILES: usize = 64;

/// A workload that is connected to one server and can be measured for any number of rounds.
pub trait RepeatableWorkload {
    fn run_round(&mut self, length: Duration) -> Result<Outcome>;
    /// Runs the correctness checks that are only possible after the last round.
    fn finish(&mut self) -> Result<()>;
}

impl RepeatableWorkload for Box<dyn RepeatableWorkload> {
    fn run_round(&mut self, length: Duration) -> Result<Outcome> {
        (**self).run_round(length)
    }

    fn finish(&mut self) -> Result<()> {
        (**self).finish()
    }
}

pub struct Testbed {
    /// Herald, the peers and then NATS, or only the running server with `--connect`.
    subjects: Vec<Subject>,
    rounds: usize,
    round_length: Duration,
    _cores: Option<Cores>,
}

impl Testbed {
    pub fn prepare(options: &Options, scenarios: &[&Scenario]) -> Result<Self> {
        let (subjects, cores) = match &options.subjects {
            Subjects::Binaries { server, peers, nats } => {
                let cores = Cores::reserve()?;
                let mut subjects = vec![Subject::herald(server.as_deref(), cores.server)?];
                for peer in peers
                    .iter()
                    .map(|path| Some(path.as_path()))
                    .chain(peers.is_empty().then_some(None))
                {
                    subjects.push(Subject::peer(peer, cores.server)?);
                }
                subjects.extend(
                    nats.as_deref().map(|path| Subject::nats(path, cores.server)).transpose()?,
                );
                eprintln!(
                    "The servers run on core {}, the load on core {}",
                    cores.server, cores.load
                );
                (subjects, Some(cores))
            }
            Subjects::Running { address } => (vec![Subject::running(address)?], None),
        };
        make_room_for_files(scenarios, subjects.len())?;
        let Options { rounds, round_length, .. } = *options;
        Ok(Self { subjects, rounds, round_length, _cores: cores })
    }

    pub fn server_names(&self) -> Vec<String> {
        self.subjects.iter().map(|subject| subject.name.clone()).collect()
    }

    /// Runs `scenario`, and returns one outcome per server in the order of [`Self::server_names`].
    /// A server that cannot run the scenario has a cost that is NaN.
    pub fn measure(&self, scenario: &'static Scenario) -> Result<Vec<Outcome>> {
        let takes_part = |(index, subject): (usize, &Subject)| match subject.is_nats() {
            true => scenario.workload.suits_nats(),
            false => index == 0 || scenario.workload.suits_redis(),
        };
        let all = self.subjects.iter().enumerate();
        let subjects =
            all.clone().filter(|&one| takes_part(one)).map(|(_, subject)| subject).collect();
        let contest = Contest { subjects, rounds: self.rounds, round_length: self.round_length };
        let mut outcomes = contest.measure(scenario)?.into_iter();
        let outcome = |one| takes_part(one).then(|| outcomes.next()).flatten();
        Ok(all.map(outcome).map(|outcome| outcome.unwrap_or(Outcome::of(f64::NAN))).collect())
    }
}

/// The servers that take part in one scenario.
struct Contest<'a> {
    subjects: Vec<&'a Subject>,
    rounds: usize,
    round_length: Duration,
}

impl Contest<'_> {
    fn measure(&self, scenario: &'static Scenario) -> Result<Vec<Outcome>> {
        let max_clients = max_clients(scenario);
        let unit = scenario.group.unit;
        match &scenario.workload {
            Workload::Fanout(fanout) => self.alternate_rounds(unit, |subject| {
                fanout::Load::connect(fanout, subject.server(max_clients)?)
            }),
            Workload::Resuming(fanout) => self.alternate_rounds(unit, |subject| {
                resuming::connect(fanout, subject.server(max_clients)?)
            }),
            Workload::TlsFanout(fanout) => {
                let identity = Identity::new()?;
                self.alternate_rounds(unit, |subject| {
                    fanout::Load::connect(fanout, subject.tls_server(&identity)?)
                })
            }
            Workload::Steady(steady) => {
                let start =
                    |subject: &Subject| steady::Load::connect(steady, subject.server(max_clients)?);
                if is_crowded(scenario) {
                    self.one_at_a_time(unit, start)
                } else {
                    self.alternate_rounds(unit, start)
                }
            }
            Workload::OwnChannels { subscribers } => self.one_at_a_time(unit, |subject| {
                OwnChannels::connect(*subscribers, subject.server(max_clients)?)
            }),
            Workload::Reconnections { clients } => self.one_at_a_time(unit, |subject| {
                Ok(Reconnections::new(*clients, subject.server(max_clients)?))
            }),
            Workload::Group(sharing) => self.alternate_rounds(unit, |subject| {
                groups::Load::connect(sharing, subject.server(max_clients)?)
            }),
            Workload::Requests(requests) => self.alternate_rounds(unit, |subject| {
                requests::Load::prepare(requests, subject.server(max_clients)?, subject)
            }),
            Workload::Scale { job, size } => self
                .medians(1, unit, |_, subject| scale::measure(subject, *job, *size, max_clients)),
            Workload::Snapshot { step, keys } => self.repeat_afresh(unit, |subject| {
                snapshot::time(*step, subject.server(max_clients)?, *keys)
            }),
            Workload::FullSync { keys } => {
                self.repeat_afresh(unit, |subject| replication::time_full_sync(subject, *keys))
            }
            Workload::Failover => self.medians(failover::ROUNDS, unit, |_, subject| {
                let cost = failover::time_first_write(subject)?.as_nanos() as f64;
                Ok(Outcome::of(cost))
            }),
            Workload::ClusterPublish => self.alternate_rounds(unit, cluster::Load::connect),
            Workload::ClusterSaturation => self.medians(1, unit, |_, subject| {
                Ok(Outcome::of(cluster::count_false_alarms(subject)? as f64))
            }),
            Workload::Cache { policy, figure } => self.medians(1, unit, |_, subject| {
                let cost = cache::measure(subject.server(max_clients)?, policy, *figure)?;
                Ok(Outcome::of(cost))
            }),
            Workload::Overload(overload) => {
                self.medians(self.rounds.min(MAX_LONG_ROUNDS), unit, |_, subject| {
                    overload.measure(subject, max_clients)
                })
            }
            Workload::Memory(memory) => self.each_subject(|_, subject| {
                let outcome = memory.measure(&mut subject.server(max_clients)?)?;
                eprintln!("    {}: {}", subject.name, unit.format(outcome.cost));
                Ok(outcome)
            }),
        }
    }

    fn alternate_rounds<L: RepeatableWorkload>(
        &self,
        unit: Unit,
        start: impl Fn(&Subject) -> Result<L>,
    ) -> Result<Vec<Outcome>> {
        let mut loads = self.each_subject(|_, subject| {
            let mut load = start(subject)?;
            load.run_round(WARM_UP)?;
            Ok(load)
        })?;
        let outcomes =
            self.medians(self.rounds, unit, |index, _| loads[index].run_round(self.round_length))?;
        self.each_subject(|index, _| loads[index].finish())?;
        Ok(outcomes)
    }

    /// For a workload with too many clients to stay connected to every server. Its rounds are longer.
    fn one_at_a_time<L: RepeatableWorkload>(
        &self,
        unit: Unit,
        start: impl Fn(&Subject) -> Result<L>,
    ) -> Result<Vec<Outcome>> {
        self.medians(self.rounds.min(MAX_LONG_ROUNDS), unit, |_, subject| {
            let mut load = start(subject)?;
            load.run_round(WARM_UP)?;
            let outcome = load.run_round(3 * self.round_length)?;
            load.finish().map(|()| outcome)
        })
    }

    fn repeat_afresh(
        &self,
        unit: Unit,
        time: impl Fn(&Subject) -> Result<Duration>,
    ) -> Result<Vec<Outcome>> {
        self.medians(self.rounds.min(MAX_LONG_ROUNDS), unit, |_, subject| {
            Ok(Outcome::of(time(subject)?.as_nanos() as f64))
        })
    }

    /// Runs `count` rounds and returns each server's median outcome. The servers alternate within
    /// each round, so that periods in which the machine is slow affect all alike.
    fn medians(
        &self,
        count: usize,
        unit: Unit,
        mut run_round: impl FnMut(usize, &Subject) -> Result<Outcome>,
    ) -> Result<Vec<Outcome>> {
        let mut rounds = Vec::new();
        for round in 1..=count {
            let outcomes = self.each_subject(&mut run_round)?;
            let costs: Vec<_> = (self.subjects.iter().zip(&outcomes))
                .map(|(subject, outcome)| {
                    format!("{}: {}", subject.name, unit.format(outcome.cost))
                })
                .collect();
            eprintln!("    round {round}/{count}  {}", costs.join("  "));
            rounds.push(outcomes);
        }
        self.each_subject(|index, _| {
            let own_rounds: Vec<_> = rounds.iter().map(|outcomes| outcomes[index]).collect();
            let ratios = rounds.iter().map(|outcomes| outcomes[index].cost / outcomes[0].cost);
            let spread = ratios.clone().reduce(f64::min).zip(ratios.reduce(f64::max));
            Ok(Outcome { spread: spread.filter(|_| count > 1), ..Outcome::median(&own_rounds) })
        })
    }

    /// Calls `step` for each subject in order, and adds the subject's name to any error.
    fn each_subject<T>(
        &self,
        mut step: impl FnMut(usize, &Subject) -> Result<T>,
    ) -> Result<Vec<T>> {
        (self.subjects.iter().enumerate())
            .map(|(index, subject)| step(index, subject).with_context(|| subject.name.clone()))
            .collect()
    }
}

/// Whether the scenario's clients connect to only one server at a time.
fn is_crowded(scenario: &Scenario) -> bool {
    scenario.workload.clients() > 1000
}

fn max_clients(scenario: &Scenario) -> usize {
    scenario.workload.clients() + SPARE_CLIENTS
}

/// Raises the open-file limit, which launched servers inherit. Fails if the limit is still too low
/// for any of `scenarios`.
fn make_room_for_files(scenarios: &[&Scenario], servers: usize) -> Result<()> {
    let limit = sys::raise_open_file_limit().context("cannot raise the open-file limit")?;
    for scenario in scenarios {
        let needed = files_needed(scenario, servers);
        ensure!(
            needed <= limit,
            "{} needs {needed} open files, but the hard limit is {limit}: \
             raise it (`ulimit -Hn`), or select other scenarios",
            scenario.full_name(),
        );
    }
    Ok(())
}

/// How many files the benchmark can have open while it runs `scenario` on `servers` servers.
fn files_needed(scenario: &Scenario, servers: usize) -> usize {
    let servers_at_once = if is_crowded(scenario) { 1 } else { servers };
    servers_at_once * max_clients(scenario) + SPARE_FILES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::SCENARIOS;

    #[test]
    fn resuming_subscribers_need_files_for_both_servers() {
        let is_resuming = |scenario: &&Scenario| matches!(scenario.workload, Workload::Resuming(_));
        let scenario = SCENARIOS.iter().find(is_resuming).unwrap();
        assert!(files_needed(scenario, 2) >= 2 * scenario.workload.clients() + SPARE_FILES);
    }
}
