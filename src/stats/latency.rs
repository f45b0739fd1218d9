//! The latency monitor behind the `LATENCY` command. For each event, it keeps the worst duration of
//! each recent second in which the event was slow.

use std::collections::{BTreeMap, VecDeque};

const MAX_SAMPLES: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spike {
    pub unix_time_s: u64,
    pub duration_ms: u64,
}

#[derive(Default)]
pub struct LatencySeries {
    /// The event's recent spikes, oldest first. There is always at least one.
    pub spikes: VecDeque<Spike>,
    /// The event's longest duration ever recorded, including spikes that have left `spikes`.
    pub worst_ms: u64,
}

#[derive(Default)]
pub struct LatencyMonitor(pub BTreeMap<&'static str, LatencySeries>);

impl LatencyMonitor {
    pub fn add(&mut self, event: &'static str, spike: Spike) {
        let series = self.0.entry(event).or_default();
        series.worst_ms = series.worst_ms.max(spike.duration_ms);
        match series.spikes.back_mut() {
            Some(last) if last.unix_time_s == spike.unix_time_s => {
                last.duration_ms = last.duration_ms.max(spike.duration_ms)
            }
            _ => series.spikes.push_back(spike),
        }
        if series.spikes.len() > MAX_SAMPLES {
            series.spikes.pop_front();
        }
    }

    pub fn get(&self, event: &[u8]) -> Option<&LatencySeries> {
        self.0.get(str::from_utf8(event).ok()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_second_keeps_its_worst_and_old_seconds_go() {
        let mut spikes = LatencyMonitor::default();
        for (unix_time_s, duration_ms) in
            (0..200).flat_map(|second| [(second, 500 - second), (second, 1)])
        {
            spikes.add("command", Spike { unix_time_s, duration_ms });
        }
        let series = spikes.get(b"command").unwrap();
        assert_eq!((series.spikes.len(), series.worst_ms), (160, 500));
        assert_eq!(series.spikes[0], Spike { unix_time_s: 40, duration_ms: 460 });
    }
}
