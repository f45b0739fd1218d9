//! The types that describe a benchmark scenario: its report group, workload and target.

use crate::cache::Figure;
use crate::fanout::Fanout;
use crate::groups::{self, Sharing};
use crate::memory::Memory;
use crate::overload::Overload;
use crate::requests::{self, Requests};
use crate::scale::{Job, PATTERNS_PER_CLIENT};
use crate::snapshot::Step;
use crate::steady::Steady;
use crate::units::Unit;

/// A group of scenarios that share one table in the report.
#[derive(PartialEq)]
pub struct Group {
    pub name: &'static str,
    pub heading: &'static str,
    pub unit: Unit,
}

pub struct Scenario {
    pub group: &'static Group,
    pub name: &'static str,
    pub description: &'static str,
    pub workload: Workload,
    pub target: Option<Target>,
}

pub enum Workload {
    Fanout(Fanout),
    /// Fan-out in which Herald's subscribers resume from a channel's history. The peer runs plain
    /// Pub/Sub.
    Resuming(Fanout),
    TlsFanout(Fanout),
    Steady(Steady),
    OwnChannels {
        subscribers: usize,
    },
    Reconnections {
        clients: usize,
    },
    Group(Sharing),
    Requests(Requests),
    Scale {
        job: Job,
        size: usize,
    },
    Snapshot {
        step: Step,
        keys: usize,
    },
    FullSync {
        keys: usize,
    },
    Failover,
    ClusterPublish,
    ClusterSaturation,
    Cache {
        policy: &'static str,
        figure: Figure,
    },
    Memory(Memory),
    Overload(Overload),
}

#[derive(Clone, Copy)]
pub enum Target {
    /// The cheapest peer's cost divided by Herald's cost must be at least this ratio. NATS counts
    /// only in a scenario that no other peer can run.
    RatioAtLeast(f64),
    /// Herald's cost must be at most this value, in the unit of the scenario's group.
    CostAtMost(f64),
}

impl Scenario {
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.group.name, self.name)
    }
}

impl Workload {
    pub fn clients(&self) -> usize {
        match self {
            Self::Fanout(fanout) | Self::Resuming(fanout) | Self::TlsFanout(fanout) => {
                fanout.subscribers
            }
            Self::Steady(steady) => steady.subscribers,
            Self::OwnChannels { subscribers } => *subscribers,
            // A server may accept new connections before it has noticed that the old ones are gone.
            Self::Reconnections { clients } => clients * 3 / 2,
            Self::Group(_) => groups::MEMBERS,
            // Allow twice the clients, because one `redis-benchmark` run's connections may still be
            // closing when the next run connects.
            Self::Requests(_) => 2 * requests::CLIENTS,
            Self::Scale { job: Job::Connections, size } => *size,
            Self::Scale { job: Job::Patterns, size } => size / PATTERNS_PER_CLIENT,
            Self::Scale { .. }
            | Self::Snapshot { .. }
            | Self::FullSync { .. }
            | Self::Failover
            | Self::ClusterPublish
            | Self::ClusterSaturation
            | Self::Cache { .. } => 1,
            Self::Memory(memory) => memory.clients(),
            Self::Overload(overload) => overload.clients(),
        }
    }

    pub fn suits_nats(&self) -> bool {
        match self {
            Self::Fanout(fanout) => fanout.idle_patterns.is_none(),
            Self::TlsFanout(_)
            | Self::Steady(_)
            | Self::OwnChannels { .. }
            | Self::Reconnections { .. }
            | Self::Group(_) => true,
            _ => false,
        }
    }

    pub fn suits_redis(&self) -> bool {
        !matches!(self, Self::Group(_))
    }

    pub fn needs_launch(&self) -> bool {
        !matches!(self, Self::Fanout(_))
    }
}
