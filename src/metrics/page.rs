//! Writes metrics in the Prometheus text exposition format.

use std::fmt::{self, Display};

use indexmap::IndexMap;

#[derive(Clone, Copy)]
pub enum Type {
    Counter,
    Gauge,
    /// For a metric whose name existing dashboards rely on, but which breaks the Prometheus naming
    /// conventions for its real type.
    Untyped,
}

#[derive(Clone, Copy)]
pub struct Metric {
    pub name: &'static str,
    pub kind: Type,
    pub help: &'static str,
}

/// The metrics of one scrape. Samples may be added in any order, and are written grouped by metric.
/// If a series is added twice, as happens while a replica reconnects, only the last value is kept,
/// because Prometheus rejects duplicates.
#[derive(Default)]
pub struct Page(IndexMap<&'static str, (Metric, IndexMap<String, f64>)>);

impl Page {
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

    pub fn add(&mut self, metric: Metric, labels: &[(&str, &str)], value: f64) {
        let pair = |(label, value): &(&str, &str)| format!("{label}=\"{}\"", escape(value));
        let labels = labels.iter().map(pair).collect::<Vec<_>>().join(",");
        let (_, samples) = self.0.entry(metric.name).or_insert_with(|| (metric, IndexMap::new()));
        samples.insert(if labels.is_empty() { labels } else { format!("{{{labels}}}") }, value);
    }
}

fn escape(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

impl Display for Page {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for (Metric { name, kind, help }, samples) in self.0.values() {
            let kind = ["counter", "gauge", "untyped"][*kind as usize];
            writeln!(formatter, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
            for (labels, value) in samples {
                writeln!(formatter, "{name}{labels} {value}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_grouped_and_unique_and_labels_stay_text() {
        let metric = |name| Metric { name, kind: Type::Gauge, help: "Help." };
        let mut page = Page::default();
        page.add(metric("a"), &[("x", "1"), ("y", "\"} 1\n\\")], 1.0);
        page.add(metric("b"), &[], 7.0);
        page.add(metric("b"), &[], 0.5);
        page.add(metric("a"), &[("x", "2")], 12_345_678_901_234.0);
        let lines = [
            "# HELP a Help.",
            "# TYPE a gauge",
            r#"a{x="1",y="\"} 1\n\\"} 1"#,
            r#"a{x="2"} 12345678901234"#,
            "# HELP b Help.",
            "# TYPE b gauge",
            "b 0.5\n",
        ];
        assert_eq!(page.to_string(), lines.join("\n"));
    }
}
