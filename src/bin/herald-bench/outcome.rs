//! The results of one server, for one round or for a whole scenario.

use std::array;
use std::time::Duration;

use crate::statistics::{median, percentile};

/// The name of each reported percentile, and its rank in thousandths.
pub const PERCENTILES: [(&str, usize); 3] = [("p50", 500), ("p99", 990), ("p99.9", 999)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    /// The main result, which is compared with the scenario's target. It is in the unit of the
    /// scenario's group, and lower is better.
    pub cost: f64,
    pub traffic: Option<Traffic>,
    pub scaling: Option<Scaling>,
    /// The lowest and highest ratio of this cost to Herald's, among the rounds.
    pub spread: Option<(f64, f64)>,
}

/// The per-item costs of a scale workload, which runs one job at two sizes. In each array, the
/// first value is measured at a tenth of the full size and the second at the full size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scaling {
    pub cpu_ns: [f64; 2],
    pub peak_bytes: [f64; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traffic {
    pub per_second: f64,
    /// The latency at each of [`PERCENTILES`], or NaN if the workload does not report that
    /// percentile.
    pub latencies_ns: [f64; PERCENTILES.len()],
}

impl Outcome {
    pub fn of(cost: f64) -> Self {
        Self { cost, traffic: None, scaling: None, spread: None }
    }

    /// Combines rounds by taking the median of each field independently.
    pub fn median(rounds: &[Self]) -> Self {
        let traffic: Option<Vec<_>> = rounds.iter().map(|round| round.traffic).collect();
        let scaling: Option<Vec<_>> = rounds.iter().map(|round| round.scaling).collect();
        Self {
            cost: median(rounds.iter().map(|round| round.cost)),
            spread: None,
            traffic: traffic.as_deref().map(Traffic::median),
            scaling: scaling.map(|rounds| Scaling {
                cpu_ns: medians(rounds.iter().map(|round| round.cpu_ns)),
                peak_bytes: medians(rounds.iter().map(|round| round.peak_bytes)),
            }),
        }
    }
}

fn medians<const N: usize>(rounds: impl Iterator<Item = [f64; N]> + Clone) -> [f64; N] {
    array::from_fn(|index| median(rounds.clone().map(|figures| figures[index])))
}

impl Traffic {
    pub fn new(deliveries: usize, elapsed: Duration, mut latencies: Vec<Duration>) -> Self {
        latencies.sort_unstable();
        Self {
            per_second: deliveries as f64 / elapsed.as_secs_f64(),
            latencies_ns: PERCENTILES
                .map(|(_, rank)| percentile(&latencies, rank).as_nanos() as f64),
        }
    }

    fn median(rounds: &[Self]) -> Self {
        Self {
            per_second: median(rounds.iter().map(|round| round.per_second)),
            latencies_ns: medians(rounds.iter().map(|round| round.latencies_ns)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_figure_takes_its_own_median() {
        let round = |cost, deliveries, latencies_ns: [u64; 3]| {
            let latencies = latencies_ns.map(Duration::from_nanos).to_vec();
            let traffic = Traffic::new(deliveries, Duration::from_secs(2), latencies);
            Outcome { traffic: Some(traffic), ..Outcome::of(cost) }
        };
        let rounds = [round(1.0, 40, [9, 1, 2]), round(2.0, 60, [8, 7, 1]), round(3.0, 20, [4; 3])];
        let traffic = Traffic { per_second: 20.0, latencies_ns: [4.0, 8.0, 8.0] };
        assert_eq!(
            Outcome::median(&rounds),
            Outcome { traffic: Some(traffic), ..Outcome::of(2.0) }
        );
    }
}
