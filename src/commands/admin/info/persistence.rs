//! The Persistence section of `INFO`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Fields;
use crate::engine::Engine;
use crate::persistence::aof::State;
use crate::persistence::{Child, Purpose};

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn seconds_or_none(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

pub fn percentage(part: u64, whole: u64) -> String {
    format!("{:.2}", 100.0 * part as f64 / whole.max(1) as f64)
}

pub fn persistence(engine: &Engine, fields: &mut Fields) {
    let persistence = &engine.persistence;
    let (snapshots, aof, child) =
        (&persistence.snapshots, &persistence.aof, persistence.child.as_ref());
    let (saves, rewrites) = (&snapshots.runs, &aof.rewrites);
    let of_child = |figure: fn(&Child) -> u64| child.map_or(0, figure);
    let running_for = |purpose| {
        seconds_or_none(
            child.filter(|child| child.purpose == purpose).map(|child| child.started.elapsed()),
        )
    };
    let (keys_written, key_count) =
        (of_child(Child::keys_written), of_child(|child| child.key_count as u64));

    let upstream = engine.replication.upstream.as_ref();
    let sync_load = engine.replication.visible_load(engine.cx.clock.now());
    fields.add(
        "loading",
        u8::from(engine.is_loading() || sync_load.is_some_and(|load| !load.is_async)),
    );
    fields.add("async_loading", u8::from(sync_load.is_some_and(|load| load.is_async)));
    fields.add("current_cow_peak", of_child(Child::copied_bytes));
    fields.add("current_cow_size", of_child(Child::copied_bytes));
    fields.add("current_cow_size_age", of_child(Child::copied_bytes_age_s));
    fields.add("current_fork_perc", percentage(keys_written, key_count));
    fields.add("current_save_keys_processed", keys_written);
    fields.add("current_save_keys_total", key_count);
    fields
        .add("rdb_changes_since_last_save", engine.cx.keyspace.changes() - snapshots.saved_changes);
    fields.add("rdb_bgsave_in_progress", u8::from(persistence.is_saving()));
    fields.add("rdb_last_save_time", unix_seconds(snapshots.last_saved));
    fields.add("rdb_last_bgsave_status", status(saves.consecutive_failures > 0));
    fields.add("rdb_last_bgsave_time_sec", seconds_or_none(saves.last_duration));
    fields.add(
        "rdb_current_bgsave_time_sec",
        running_for(Purpose::Snapshot).max(running_for(Purpose::Transfer)),
    );
    fields.add("rdb_saves", saves.started);
    fields.add("rdb_last_cow_size", saves.last_copied_bytes);
    fields.add("rdb_last_load_keys_expired", persistence.last_load.keys_expired);
    fields.add("rdb_last_load_keys_loaded", persistence.last_load.keys_loaded);
    fields.add("aof_enabled", u8::from(engine.cx.config.appendonly));
    fields.add("aof_rewrite_in_progress", u8::from(persistence.is_running(Purpose::Rewrite)));
    let is_pending = u8::from(
        rewrites.is_scheduled
            || (aof.state == State::Starting && !persistence.is_running(Purpose::Rewrite)),
    );
    fields.add("aof_rewrite_scheduled", is_pending);
    fields.add("aof_last_rewrite_time_sec", seconds_or_none(rewrites.last_duration));
    fields.add("aof_current_rewrite_time_sec", running_for(Purpose::Rewrite));
    fields.add("aof_last_bgrewrite_status", status(rewrites.consecutive_failures > 0));
    fields.add("aof_rewrites", rewrites.started);
    fields.add("aof_rewrites_consecutive_failures", rewrites.consecutive_failures);
    fields.add("aof_last_write_status", status(aof.fault().is_some()));
    fields.add("aof_last_cow_size", rewrites.last_copied_bytes);
    fields.add_zeros("module_fork_in_progress module_fork_last_cow_size");
    if engine.cx.config.appendonly {
        fields.add("aof_current_size", aof.size());
        fields.add("aof_base_size", aof.base_size);
        fields.add("aof_pending_rewrite", is_pending);
        fields.add("aof_buffer_length", engine.cx.keyspace.propagation.aof.completed().len());
        fields.add("aof_pending_bio_fsync", aof.pending_syncs());
        fields.add_zeros("aof_delayed_fsync");
    }
    if let Some(loader) = engine.loading.as_ref().and_then(|loading| loading.loader.as_ref()) {
        let bytes = (loader.loaded_bytes(), loader.total_bytes);
        progress(loader.started, bytes, loader.memory_when_saved, fields);
    } else if let Some((upstream, load)) = upstream.zip(sync_load) {
        let (received, declared) = upstream.link.progress();
        let bytes = (load.receiver.loaded_len(), declared.unwrap_or(received));
        progress(load.receiver.started, bytes, 0, fields);
    }
}

fn progress(started: SystemTime, (loaded, total): (u64, u64), memory: u64, fields: &mut Fields) {
    let elapsed_s = started.elapsed().unwrap_or_default().as_secs_f64();
    fields.add("loading_start_time", unix_seconds(started));
    fields.add("loading_total_bytes", total);
    fields.add("loading_rdb_used_mem", memory);
    fields.add("loading_loaded_bytes", loaded);
    fields.add("loading_loaded_perc", percentage(loaded, total));
    fields.add(
        "loading_eta_seconds",
        (elapsed_s * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64).ceil(),
    );
}
