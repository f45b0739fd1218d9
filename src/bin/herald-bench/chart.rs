//! Draws an SVG bar chart of the scenarios in `HEADLINES`. Each bar is the cost on the peer server
//! (Redis or Valkey) divided by the cost on Herald.

use std::fmt::{self, Display, Formatter};

use crate::units::three_digits;

/// The full name and chart label of each scenario to draw. Scenarios that did not run are skipped.
pub const HEADLINES: [(&str, &str); 12] = [
    ("fanout/100-single", "CPU: 100 subscribers, one message at a time"),
    ("traffic/write-delay", "CPU: the same, with a delay of 10 ms"),
    ("fanout/1-batched", "CPU: 1 subscriber, batches"),
    ("fanout/100-batched", "CPU: 100 subscribers, batches"),
    ("fanout/1000-batched", "CPU: 1,000 subscribers, batches"),
    ("fanout/patterns-prefix", "CPU: beside 10,000 patterns"),
    ("traffic/bystander", "p99 of a PING, beside 15,000 subscribers"),
    ("requests/set-unpipelined", "CPU: SET, not pipelined"),
    ("requests/string-set", "CPU: SET, pipelined"),
    ("requests/string-get", "CPU: GET, pipelined"),
    ("memory/small-keys", "Memory: a small key"),
    ("memory/stalled-subscribers", "Memory: 100 stalled subscribers"),
];

const WIDTH: usize = 760;
const LABEL_WIDTH: f64 = 310.0;
const ROW_HEIGHT: usize = 26;
const TOP: usize = 44;
/// The largest ratio on the axis. A bar that goes well past it is cut short and drawn with a break.
const MAX_RATIO: f64 = 5.0;
const WIDTH_PER_UNIT: f64 = 70.0;

pub struct Chart {
    pub title: String,
    pub bars: Vec<(&'static str, f64)>,
}

fn position_of(ratio: f64) -> f64 {
    LABEL_WIDTH + WIDTH_PER_UNIT * ratio
}

impl Display for Chart {
    fn fmt(&self, svg: &mut Formatter) -> fmt::Result {
        let bottom = TOP + ROW_HEIGHT * self.bars.len();
        let title = self.title.replace('&', "&amp;").replace('<', "&lt;");
        writeln!(
            svg,
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" width="{WIDTH}" font-family="sans-serif" font-size="13" fill="#222">"##,
            bottom + 28
        )?;
        writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        writeln!(svg, r#"<text x="12" y="24" font-size="15" font-weight="bold">{title}</text>"#)?;
        for mark in 1..=MAX_RATIO as u8 {
            let (x, colour) = (position_of(mark.into()), if mark == 1 { "#555" } else { "#ddd" });
            writeln!(svg, r#"<path d="M{x} {TOP}V{bottom}" stroke="{colour}"/>"#)?;
            writeln!(
                svg,
                r#"<text x="{x}" y="{}" text-anchor="middle">{mark}×</text>"#,
                bottom + 16
            )?;
        }
        for (row, &(label, ratio)) in self.bars.iter().enumerate() {
            let (y, end) = (TOP + ROW_HEIGHT * row + 4, position_of(ratio.min(MAX_RATIO + 0.5)));
            let (baseline, width) = (y + 14, end - LABEL_WIDTH);
            let (label_end, figure) = (LABEL_WIDTH - 8.0, three_digits(ratio));
            writeln!(
                svg,
                r#"<text x="{label_end}" y="{baseline}" text-anchor="end">{label}</text>"#
            )?;
            writeln!(
                svg,
                r##"<rect x="{LABEL_WIDTH}" y="{y}" width="{width:.0}" height="18" fill="#2b6cb0"/>"##
            )?;
            if ratio > MAX_RATIO + 0.5 {
                let x = position_of(MAX_RATIO + 0.3);
                writeln!(
                    svg,
                    r#"<path d="M{x:.0} {}l-8 22" stroke="white" stroke-width="5"/>"#,
                    y - 2
                )?;
            }
            writeln!(svg, r#"<text x="{:.0}" y="{baseline}">{figure}×</text>"#, end + 6.0)?;
        }
        writeln!(svg, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::SCENARIOS;

    #[test]
    fn every_headline_is_a_scenario() {
        for (name, _) in HEADLINES {
            assert!(SCENARIOS.iter().any(|scenario| scenario.full_name() == name), "{name}");
        }
    }

    #[test]
    fn bars_are_to_scale_or_broken_and_a_name_stays_text() {
        let svg = Chart { title: "a<b&".into(), bars: vec![("x", 2.0), ("y", 580.0)] }.to_string();
        for part in ["a&lt;b&amp;", r#"width="140" height="18""#, ">2.00×<", ">580×<"] {
            assert!(svg.contains(part), "{part} is not in {svg}");
        }
        assert_eq!(svg.matches(r#"stroke="white""#).count(), 1);
    }
}
