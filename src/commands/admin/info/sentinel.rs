//! The Sentinel section of `INFO`, which appears only in Sentinel mode.

use super::Fields;
use crate::engine::Engine;

pub fn sentinel(engine: &Engine, fields: &mut Fields) {
    let Some(runtime) = &engine.sentinel else { return };
    let (machine, scripts) = (&runtime.machine, &runtime.scripts);
    fields.add("sentinel_masters", machine.groups().len());
    fields.add("sentinel_tilt", u8::from(machine.tilt_age().is_some()));
    fields.add("sentinel_tilt_since_seconds", machine.tilt_age().map_or(-1, |age| age / 1000));
    fields.add("sentinel_running_scripts", scripts.running_count());
    fields.add("sentinel_scripts_queue_length", scripts.jobs().len());
    fields.add("sentinel_simulate_failure_flags", machine.crash_points().bits());
    for (number, group) in machine.groups().enumerate() {
        let (name, summary) = (String::from_utf8_lossy(group.name()), group.summary());
        fields.add_text(&format!("master{number}"), format_args!("name={name},{summary}"));
    }
}
