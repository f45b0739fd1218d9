//! Parses the benchmark's command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use lexopt::prelude::{Long, Short, Value, ValueExt};

pub const HELP: &str = "\
Measures Herald and its peers side by side. Every byte of Pub/Sub is checked.
Progress goes to standard error, Markdown tables to standard output.

Usage: herald-bench [OPTION...] [FILTER...]

  FILTER               Run only the scenarios whose name contains a filter
  --server PATH        Herald's binary [default: herald-server beside herald-bench]
  --peer PATH          A server to compare with; give it again for another. Each ratio is against
                       the cheapest peer in its row [default: redis-server on PATH]
  --nats PATH          A nats-server, which gets a column and a ratio of its own in the Pub/Sub rows
  --connect HOST:PORT  Launch nothing: run the fan-out scenarios on this running server alone
  --rounds N           Timed rounds for each server, 1 to 1000 [default: 7]
  --seconds S          Length of a round, 0.01 to 60 [default: 0.5]
  --chart PATH         Draw the headline ratios in this SVG file
  --list               List the scenarios
  -h, --help           Show this help

Needs Linux, two cores, redis-benchmark and openssl. In memory/stalled-subscribers, Redis takes over 2 GB.
The exit status is 1 if a scenario fails; a missed target only shows in the tables.
";

#[derive(Debug, PartialEq)]
pub enum Action {
    Help,
    List(Options),
    Measure(Options),
}

#[derive(Debug, PartialEq)]
pub struct Options {
    pub subjects: Subjects,
    pub rounds: usize,
    pub round_length: Duration,
    pub filters: Vec<String>,
    pub chart: Option<PathBuf>,
}

/// The servers to measure.
#[derive(Debug, PartialEq)]
pub enum Subjects {
    /// Launch these binaries. The defaults are `herald-server` next to this program for `server`,
    /// and `redis-server` on `PATH` for `peers`.
    Binaries {
        server: Option<PathBuf>,
        peers: Vec<PathBuf>,
        nats: Option<PathBuf>,
    },
    Running {
        address: String,
    },
}

pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Action> {
    let (mut server, mut peers, mut address, mut chart) = (None, Vec::new(), None, None);
    let (mut nats, mut rounds) = (None, 7);
    let mut round_length = Duration::from_millis(500);
    let mut filters = Vec::new();
    let mut list = false;

    let mut parser = lexopt::Parser::from_args(arguments);
    while let Some(argument) = parser.next()? {
        match argument {
            Long("server") => server = Some(parser.value()?.into()),
            Long("peer") => peers.push(parser.value()?.into()),
            Long("nats") => nats = Some(parser.value()?.into()),
            Long("connect") => address = Some(parser.value()?.string()?),
            Long("rounds") => rounds = parse_rounds(&parser.value()?.string()?)?,
            Long("seconds") => round_length = parse_seconds(&parser.value()?.string()?)?,
            Long("chart") => chart = Some(parser.value()?.into()),
            Long("list") => list = true,
            Long("help") | Short('h') => return Ok(Action::Help),
            Value(filter) => filters.push(filter.string()?),
            _ => bail!("{}; see --help", argument.unexpected()),
        }
    }

    let subjects = match address {
        None => Subjects::Binaries { server, peers, nats },
        Some(address)
            if server.is_none() && peers.is_empty() && nats.is_none() && chart.is_none() =>
        {
            Subjects::Running { address }
        }
        Some(_) => {
            bail!(
                "--connect launches nothing, so it cannot go with --server, --peer, --nats or --chart"
            )
        }
    };
    let options = Options { subjects, rounds, round_length, filters, chart };
    Ok(if list { Action::List(options) } else { Action::Measure(options) })
}

fn parse_rounds(text: &str) -> Result<usize> {
    let rounds = text.parse().ok().filter(|rounds| (1..=1000).contains(rounds));
    rounds.ok_or_else(|| anyhow!("--rounds takes a whole number from 1 to 1000, not {text:?}"))
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=60.0).contains(seconds));
    let length = seconds.map(Duration::from_secs_f64);
    length.ok_or_else(|| anyhow!("--seconds takes a number from 0.01 to 60, not {text:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<Action> {
        parse(line.split_whitespace())
    }

    fn subjects(line: &str) -> Subjects {
        match parse_line(line).unwrap() {
            Action::Measure(options) => options.subjects,
            other => panic!("{line:?} gave {other:?}"),
        }
    }

    #[test]
    fn a_running_server_is_used_only_when_named() {
        assert_eq!(
            subjects(""),
            Subjects::Binaries { server: None, peers: Vec::new(), nats: None }
        );
        assert_eq!(subjects("--connect [::1]:7"), Subjects::Running { address: "[::1]:7".into() });
    }

    #[test]
    fn options_and_filters_mix_in_any_order() {
        let action = parse_line(
            "large --server a --peer=b --peer c --nats d --rounds 3 memory --seconds 0.25",
        );
        let expected = Options {
            subjects: Subjects::Binaries {
                server: Some("a".into()),
                peers: vec!["b".into(), "c".into()],
                nats: Some("d".into()),
            },
            rounds: 3,
            round_length: Duration::from_millis(250),
            filters: vec!["large".into(), "memory".into()],
            chart: None,
        };
        assert_eq!(action.unwrap(), Action::Measure(expected));
    }

    #[test]
    fn help_and_list_measure_nothing() {
        assert_eq!(parse_line("--rounds 1 -h").unwrap(), Action::Help);
        assert!(matches!(parse_line("--list memory").unwrap(), Action::List(_)));
    }

    #[test]
    fn a_bad_argument_is_refused_by_name() {
        for line in [
            "--rounds 0",
            "--rounds 1001",
            "--rounds 1.5",
            "--seconds -1",
            "--seconds NaN",
            "--seconds 1e300",
            "--server",
            "--verbose",
            "--peer a --connect localhost:1",
        ] {
            let error = parse_line(line).unwrap_err().to_string();
            assert!(error.contains(line.split(' ').next().unwrap()), "{line}: {error}");
        }
    }
}
