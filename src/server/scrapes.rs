//! Gathers what the requests to the metrics port ask for.

use crate::commands::full_info;
use crate::engine::Engine;
use crate::metrics::{Report, Resource};
use crate::stats::LogType;

#[inline]
pub fn serve(engine: &mut Engine) {
    while let Some(request) = engine.metrics_port.next_request(&mut engine.links) {
        match request.resource {
            Resource::Health => request.answer_health(health_problem(engine), &mut engine.links),
            Resource::Readiness => {
                request.answer_health(readiness_problem(engine), &mut engine.links)
            }
            Resource::Metrics => {
                engine.stats.note_memory(engine.used_memory());
                let uptime = engine.cx.clock.now() - engine.process.started;
                let report = Report {
                    info: full_info(engine),
                    start_time: engine.cx.clock.unix_time().saturating_sub(uptime),
                    slow_log_len: engine.command_logs[LogType::Slow].entries.len(),
                    last_fork_time: engine.persistence.last_fork_time,
                    sentinel: engine.sentinel.as_ref().map(|sentinel| &sentinel.machine),
                };
                request.answer_metrics(&report, &mut engine.links);
            }
        }
    }
    engine.metrics_port.close_finished(&mut engine.links, engine.cx.clock.now());
}

/// Why the server would refuse a read now, if it would.
fn health_problem(engine: &Engine) -> Option<&'static str> {
    let sync_load = engine.replication.visible_load(engine.cx.clock.now());
    let problems = [
        (engine.is_loading() || sync_load.is_some_and(|load| !load.is_async), "loading"),
        (engine.is_busy(), "busy with a script"),
        (engine.is_stale(), "cut off from the primary"),
        (engine.cluster.as_ref().is_some_and(|node| !node.machine.is_ok), "cluster down"),
    ];
    problems.into_iter().find_map(|(applies, problem)| applies.then_some(problem))
}

/// Why the server should get no traffic, if it should not.
fn readiness_problem(engine: &Engine) -> Option<&'static str> {
    let link = engine.replication.primary_link();
    let is_unsynced = link.is_some_and(|link| !link.is_up() && link.down_since.is_none());
    let problems = [
        (engine.shutdown.waiting.is_some() || engine.shutdown.is_stopping, "shutting down"),
        (engine.is_loading(), "loading"),
        (engine.replication.divergence().is_some(), "diverged from the primary"),
        (is_unsynced, "not synced with the primary yet"),
        (engine.persistence.write_error(&engine.cx.config).is_some(), "cannot write to disk"),
    ];
    let problem = problems.into_iter().find_map(|(applies, problem)| applies.then_some(problem));
    problem.or_else(|| health_problem(engine))
}
