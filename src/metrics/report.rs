//! Builds the metrics from the text of `INFO`, so that the two cannot disagree.

use std::time::Duration;

use hashbrown::HashMap;

use super::Page;
use super::names::{self, Table, gauge};
use crate::sentinel::Sentinel;

type Fields<'a> = HashMap<&'a str, &'a str>;

/// What the metrics are built from.
pub struct Report<'a> {
    /// The text of `INFO all`, followed in a cluster by that of `CLUSTER INFO`.
    pub info: String,
    /// When the server started, since the Unix epoch.
    pub start_time: Duration,
    pub slow_log_len: usize,
    pub last_fork_time: Duration,
    pub sentinel: Option<&'a Sentinel>,
}

impl Report<'_> {
    pub(super) fn page(&self) -> Page {
        let lines = self.info.lines().filter_map(|line| line.split_once(':'));
        let (fields, mut page): (Fields, _) = (lines.clone().collect(), Page::default());
        add_identity(&mut page, self, &fields);
        add_table(&mut page, names::PLAIN, &fields, &[]);
        if let (Some(host), Some(port)) = (fields.get("master_host"), fields.get("master_port")) {
            let labels = [("master_host", *host), ("master_port", *port)];
            add_table(&mut page, names::UPSTREAM, &fields, &labels);
            let read_only =
                [("read_only", fields.get("slave_read_only").copied().unwrap_or_default())];
            let metric = gauge("redis_slave_info", "Describes this replica.");
            page.add(metric, &[&labels[..], &read_only].concat(), 1.0);
        }
        lines.for_each(|(name, value)| add_compound(&mut page, name, value));
        if let Some(sentinel) = self.sentinel {
            add_watched(&mut page, sentinel);
        }
        page
    }
}

fn add_identity(page: &mut Page, report: &Report, fields: &Fields) {
    const LABELS: &str = "herald_version maxmemory_policy os process_id redis_build_id redis_mode \
                          redis_version role run_id tcp_port";
    let labels = LABELS.split(' ').filter_map(|name| Some((name, *fields.get(name)?)));
    page.add(gauge("redis_up", "Always 1: the server has answered."), &[], 1.0);
    page.add(gauge("redis_instance_info", "Describes the server."), &Vec::from_iter(labels), 1.0);
    for (name, help, value) in [
        (
            "redis_start_time_seconds",
            "When the server started.",
            report.start_time.as_secs() as f64,
        ),
        ("redis_slowlog_length", "Entries in the slow log.", report.slow_log_len as f64),
        (
            "redis_latest_fork_seconds",
            "How long the last fork took.",
            report.last_fork_time.as_secs_f64(),
        ),
    ] {
        page.add(gauge(name, help), &[], value);
    }
}

fn add_table(page: &mut Page, table: Table, fields: &Fields, labels: &[(&str, &str)]) {
    for &(field, metric) in table {
        let value = fields.get(field).and_then(|text| match *text {
            "ok" | "up" => Some(1.0),
            "err" | "down" | "fail" => Some(0.0),
            number => number.parse::<f64>().ok(),
        });
        let per_second = match field {
            "usec" => 1e6,
            "avg_ttl" => 1e3,
            _ => 1.0,
        };
        value.into_iter().for_each(|value| page.add(metric, labels, value / per_second));
    }
}

fn parts_of(value: &str) -> Fields<'_> {
    value.split(',').filter_map(|part| part.split_once('=')).collect()
}

/// Adds the metrics of a field that holds several values, such as `db0:keys=1,expires=0`.
fn add_compound(page: &mut Page, name: &str, value: &str) {
    let is_numbered =
        |stem| name.strip_prefix(stem).is_some_and(|rest| rest.parse::<u64>().is_ok());
    if let Some(command) = name.strip_prefix("cmdstat_") {
        add_table(page, names::COMMAND, &parts_of(value), &[("cmd", command)]);
    } else if let Some(code) = name.strip_prefix("errorstat_") {
        add_table(page, names::ERROR, &parts_of(value), &[("err", code)]);
    } else if is_numbered("db") {
        add_table(page, names::DATABASE, &parts_of(value), &[("db", name)]);
    } else if is_numbered("slave") {
        let parts = parts_of(value);
        let labels = [("slave_ip", "ip"), ("slave_port", "port"), ("slave_state", "state")]
            .map(|(label, part)| (label, parts.get(part).copied().unwrap_or_default()));
        add_table(page, names::REPLICA, &parts, &labels);
    } else if let Some(command) = name.strip_prefix("latency_percentiles_usec_") {
        let metric = names::LATENCY;
        for (percentile, time) in value.split(',').filter_map(|part| part.split_once('=')) {
            let labels = [("cmd", command), ("quantile", percentile.trim_start_matches('p'))];
            time.parse().into_iter().for_each(|time| page.add(metric, &labels, time));
        }
    }
}

/// Adds the primaries that a sentinel monitors. They are not parsed from `INFO`, because a
/// primary's name may hold a comma.
fn add_watched(page: &mut Page, sentinel: &Sentinel) {
    for group in sentinel.groups() {
        let (name, summary) = (String::from_utf8_lossy(group.name()), group.summary());
        let parts = parts_of(&summary);
        let part = |name| parts.get(name).copied().unwrap_or_default();
        let labels = [
            ("master_address", part("address")),
            ("master_name", &name),
            ("master_status", part("status")),
        ];
        add_table(page, names::WATCHED, &parts, &labels[..2]);
        let metric = gauge("redis_sentinel_master_status", "Whether a primary is up.");
        page.add(metric, &labels, f64::from(part("status") == "ok"));
    }
}
