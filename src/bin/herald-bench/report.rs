//! Formats the results as Markdown tables.

use std::fmt::{self, Display, Formatter};

use crate::chart::{Chart, HEADLINES};
use crate::outcome::{Outcome, PERCENTILES};
use crate::scenario::{Scenario, Target};
use crate::subject::NATS_NAME;
use crate::units::{Unit, three_digits};

const NOT_APPLICABLE: &str = "–";

pub struct Report {
    /// The names of Herald and then the peers, or only one name with `--connect`.
    server_names: Vec<String>,
    rows: Vec<Row>,
}

struct Row {
    scenario: &'static Scenario,
    /// One outcome per server, in the order of `server_names`.
    outcomes: Vec<Outcome>,
}

impl Report {
    pub fn new(server_names: Vec<String>) -> Self {
        Self { server_names, rows: Vec::new() }
    }

    pub fn add(&mut self, scenario: &'static Scenario, outcomes: Vec<Outcome>) {
        self.rows.push(Row { scenario, outcomes });
    }

    /// The indexes of the peers other than NATS.
    fn peers(&self) -> impl Iterator<Item = usize> {
        (1..self.server_names.len()).filter(|&index| Some(index) != self.nats())
    }

    fn nats(&self) -> Option<usize> {
        self.server_names.iter().position(|name| name.starts_with(NATS_NAME))
    }

    /// The names of Herald and of what it is compared with.
    fn rivals(&self) -> Option<(&str, &str)> {
        let peer = match self.peers().collect::<Vec<_>>()[..] {
            [] => return None,
            [only] => &self.server_names[only],
            _ => "the cheaper peer",
        };
        Some((&self.server_names[0], peer))
    }

    fn cheapest_peer(&self, outcomes: &[Outcome]) -> Option<Outcome> {
        let measured = self.peers().map(|index| outcomes[index]).filter(|one| !one.cost.is_nan());
        measured.min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    fn cost_table(&self, group_rows: &[Row]) -> Table {
        let group = group_rows[0].scenario.group;
        let has_run =
            |&index: &usize| group_rows.iter().any(|row| !row.outcomes[index].cost.is_nan());
        let columns: Vec<_> = (0..self.server_names.len()).filter(has_run).collect();
        let rivals = self.rivals().filter(|_| self.peers().any(|index| has_run(&index)));
        let nats = self.nats().filter(has_run);
        let is_judged = rivals.is_some() || nats.is_some();

        let mut header = vec![group.heading.to_owned()];
        header.extend(columns.iter().map(|&index| self.server_names[index].clone()));
        header.extend(rivals.map(|(herald, peer)| format!("{peer} ÷ {herald}")));
        header.extend(nats.map(|_| format!("{NATS_NAME} ÷ {}", self.server_names[0])));
        header.extend(["Target".into(), "Met".into()].into_iter().filter(|_| is_judged));
        let cells = |Row { scenario, outcomes }: &Row| {
            let (peer, nats) = (self.cheapest_peer(outcomes), nats.map(|index| outcomes[index]));
            let mut cells = vec![scenario.description.to_owned()];
            cells.extend(columns.iter().map(|&index| figure(group.unit, outcomes[index].cost)));
            cells
                .extend([peer, nats].into_iter().flatten().map(|one| ratio(one, outcomes[0].cost)));
            if let Some(rival) = peer.or(nats) {
                cells.extend(judgement(scenario, outcomes[0].cost, rival.cost));
            }
            cells
        };
        Table { header, body: group_rows.iter().map(cells).collect() }
    }

    fn traffic_table(&self, group_rows: &[Row]) -> Table {
        let mut header =
            ["Throughput and latency", "Server", "Per second"].map(String::from).to_vec();
        header.extend(PERCENTILES.map(|(name, _)| name.to_owned()));
        let mut body = Vec::new();
        for Row { scenario, outcomes } in group_rows {
            let mut description = scenario.description.to_owned();
            for (name, outcome) in self.server_names.iter().zip(outcomes) {
                let Some(traffic) = outcome.traffic else { continue };
                let rate = Unit::Count.format(traffic.per_second);
                let mut cells = vec![std::mem::take(&mut description), name.clone(), rate];
                cells
                    .extend(traffic.latencies_ns.map(|latency| figure(Unit::Nanoseconds, latency)));
                body.push(cells);
            }
        }
        Table { header, body }
    }

    fn scaling_table(&self, group_rows: &[Row]) -> Table {
        let header = [
            "For each item",
            "Server",
            "CPU, at a tenth",
            "In full",
            "Peak memory, at a tenth",
            "In full",
        ];
        let mut body = Vec::new();
        for Row { scenario, outcomes } in group_rows {
            let mut description = scenario.description.to_owned();
            for (name, outcome) in self.server_names.iter().zip(outcomes) {
                let Some(scaling) = outcome.scaling else { continue };
                let mut cells = vec![std::mem::take(&mut description), name.clone()];
                cells.extend(scaling.cpu_ns.map(|time| Unit::Nanoseconds.format(time)));
                cells.extend(scaling.peak_bytes.map(|bytes| Unit::Bytes.format(bytes)));
                body.push(cells);
            }
        }
        Table { header: header.map(String::from).to_vec(), body }
    }

    /// The chart of the headline ratios, or `None` if there is no peer to compare with.
    pub fn chart(&self) -> Option<Chart> {
        let (herald, peer) = self.rivals()?;
        let bar = |(name, label): (&str, &'static str)| {
            let row = self.rows.iter().find(|row| row.scenario.full_name() == name)?;
            Some((label, self.cheapest_peer(&row.outcomes)?.cost / row.outcomes[0].cost))
        };
        let title = format!("What {peer} takes, as a multiple of what {herald} takes");
        Some(Chart { title, bars: HEADLINES.into_iter().filter_map(bar).collect() })
    }
}

impl Display for Report {
    fn fmt(&self, output: &mut Formatter) -> fmt::Result {
        for rows in self.rows.chunk_by(|a, b| a.scenario.group == b.scenario.group) {
            let tables =
                [self.cost_table(rows), self.traffic_table(rows), self.scaling_table(rows)];
            tables.iter().try_for_each(|table| table.fmt(output))?;
        }
        Ok(())
    }
}

fn figure(unit: Unit, value: f64) -> String {
    if value.is_nan() { NOT_APPLICABLE.into() } else { unit.format(value) }
}

/// The ratio of the medians, and in brackets the lowest and highest ratio of a round.
fn ratio(rival: Outcome, herald_cost: f64) -> String {
    let ratio = rival.cost / herald_cost;
    match rival.spread.filter(|(_, highest)| highest.is_finite()) {
        _ if !ratio.is_finite() => NOT_APPLICABLE.into(),
        Some((low, high)) => {
            format!("{} ({}–{})", three_digits(ratio), three_digits(low), three_digits(high))
        }
        None => three_digits(ratio),
    }
}

/// The last two cells of a row: the target, and whether it is met.
fn judgement(scenario: &Scenario, herald_cost: f64, peer_cost: f64) -> [String; 2] {
    let verdict = |is_met| if is_met { "yes" } else { "**no**" };
    let (target, verdict) = match scenario.target {
        Some(Target::RatioAtLeast(least)) => {
            (format!("≥ {least}"), verdict(peer_cost >= least * herald_cost))
        }
        Some(Target::CostAtMost(most)) => {
            (format!("≤ {}", scenario.group.unit.format(most)), verdict(herald_cost <= most))
        }
        None => (NOT_APPLICABLE.into(), NOT_APPLICABLE),
    };
    [target, verdict.into()]
}

/// A Markdown table. It is printed with a blank line after it, or omitted if `body` is empty.
struct Table {
    header: Vec<String>,
    body: Vec<Vec<String>>,
}

impl Display for Table {
    fn fmt(&self, output: &mut Formatter) -> fmt::Result {
        if self.body.is_empty() {
            return Ok(());
        }
        write_line(output, &self.header)?;
        writeln!(output, "|---|{}", "--:|".repeat(self.header.len() - 1))?;
        self.body.iter().try_for_each(|cells| write_line(output, cells))?;
        writeln!(output)
    }
}

fn write_line(output: &mut Formatter, cells: &[String]) -> fmt::Result {
    cells.iter().try_for_each(|cell| write!(output, "| {} ", cell.replace('|', "\\|")))?;
    writeln!(output, "|")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::SCENARIOS;
    use crate::outcome::Traffic;

    fn scenario(name: &str) -> &'static Scenario {
        SCENARIOS.iter().find(|scenario| scenario.name == name).unwrap()
    }

    #[test]
    fn each_group_gets_a_table_that_judges_its_targets() {
        let mut report = Report::new(vec!["H".into(), "R".into()]);
        for (name, costs) in [
            ("1-batched", [100.0, 240.0]),
            ("100-batched", [50.0, 139.0]),
            ("100-matching", [50.0, 25.0]),
            ("idle-subscribers", [1010.0, 6060.0]),
            ("channels", [0.0, 226.0]),
        ] {
            report.add(scenario(name), costs.map(Outcome::of).to_vec());
        }
        let expected = "\
| Server CPU per delivery | H | R | R ÷ H | Target | Met |
|---|--:|--:|--:|--:|--:|
| 1 subscriber, batches of 128 | 100 ns | 240 ns | 2.40 | ≥ 2.4 | yes |
| 100 subscribers, batches of 128 | 50.0 ns | 139 ns | 2.78 | ≥ 2.8 | **no** |
| 100 subscribers on a matching pattern, batches of 128 | 50.0 ns | 25.0 ns | 0.50 | – | – |

| Resident memory | H | R | R ÷ H | Target | Met |
|---|--:|--:|--:|--:|--:|
| An idle subscriber, of 9,000 | 1.01 KB | 6.06 KB | 6.00 | ≤ 1.00 KB | **no** |
| A channel with a 17-byte name, of 500,000 | 0.00 B | 226 B | – | ≤ 150 B | yes |

";
        assert_eq!(report.to_string(), expected);
    }

    #[test]
    fn a_ratio_is_against_the_cheapest_peer() {
        let mut report = Report::new(["H", "R", "V"].map(String::from).to_vec());
        report.add(scenario("1-batched"), [100.0, 300.0, 150.0].map(Outcome::of).to_vec());
        assert!(
            report.to_string().contains("| 100 ns | 300 ns | 150 ns | 1.50 | ≥ 2.4 | **no** |")
        );
    }

    #[test]
    fn nats_has_a_ratio_of_its_own_and_is_the_rival_only_where_no_peer_has_run() {
        let mut report = Report::new(["H", "R", "NATS 2"].map(String::from).to_vec());
        let nats = Outcome { spread: Some((0.4, 0.6)), ..Outcome::of(50.0) };
        report.add(scenario("1-batched"), vec![Outcome::of(100.0), Outcome::of(300.0), nats]);
        report.add(scenario("shared-batches"), [100.0, f64::NAN, 50.0].map(Outcome::of).to_vec());
        report.add(scenario("small-keys"), [50.0, 75.0, f64::NAN].map(Outcome::of).to_vec());
        for part in [
            "| 100 ns | 300 ns | 50.0 ns | 3.00 | 0.50 (0.40–0.60) | ≥ 2.4 | yes |",
            "| 100 ns | 50.0 ns | 0.50 | ≥ 1 | **no** |",
            "| 50.0 B | 75.0 B | 1.50 | ≥ 1.4 | yes |",
        ] {
            assert!(report.to_string().contains(part), "{part} is not in {report}");
        }
    }

    #[test]
    fn a_server_alone_is_compared_to_nothing() {
        let mut report = Report::new(vec!["a|b".into()]);
        let traffic = Traffic { per_second: 2e6, latencies_ns: [5e4, 9e4, 2e6] };
        report.add(
            scenario("1-batched"),
            vec![Outcome { cost: 400.0, traffic: Some(traffic), scaling: None, spread: None }],
        );
        let expected = "\
| Server CPU per delivery | a\\|b |
|---|--:|
| 1 subscriber, batches of 128 | 400 ns |

| Throughput and latency | Server | Per second | p50 | p99 | p99.9 |
|---|--:|--:|--:|--:|--:|
| 1 subscriber, batches of 128 | a\\|b | 2.00 M | 50.0 µs | 90.0 µs | 2.00 ms |

";
        assert_eq!(report.to_string(), expected);
    }
}
