//! The Replication section of `INFO`. Sentinels parse it to discover replicas and check roles.

use super::Fields;
use crate::engine::Engine;
use crate::replication::Upstream;

pub fn replication(engine: &Engine, fields: &mut Fields) {
    let (state, now) = (&engine.replication, engine.cx.clock.now());
    fields.add("role", if state.is_replica() { "slave" } else { "master" });
    if let Some(upstream) = &state.upstream {
        primary(engine, upstream, fields);
    }
    fields.add("connected_slaves", state.replicas.len());
    if let Some(count) = state.good_replica_count(&engine.cx.config, now) {
        fields.add("min_slaves_good_slaves", count);
    }
    for (index, replica) in state.replicas.iter().enumerate() {
        fields.add(
            format_args!("slave{index}"),
            format_args!(
                "ip={},port={},state={},offset={},lag={}",
                replica.host(&engine.clients),
                replica.options.port,
                replica.state_name(),
                replica.acked_offset,
                replica.lag(now).as_secs()
            ),
        );
    }
    let (stream, failover) = (&state.stream, state.failover.as_ref());
    let previous = stream.previous.as_ref();
    fields.add("master_failover_state", failover.map_or("no-failover", |one| one.state_name()));
    fields.add("master_replid", &stream.current.id);
    fields.add("master_replid2", previous.map_or("0".repeat(40), |previous| previous.id.clone()));
    fields.add("master_repl_offset", engine.replication_offset());
    fields.add("second_repl_offset", previous.map_or(-1, |previous| previous.offset as i64 + 1));
    fields.add("repl_backlog_active", u8::from(stream.backlog.is_some()));
    fields.add("repl_backlog_size", engine.cx.config.repl_backlog_size);
    let first_offset = stream.current.offset + 1 - stream.backlog_len() as u64;
    fields
        .add("repl_backlog_first_byte_offset", stream.backlog.as_ref().map_or(0, |_| first_offset));
    fields.add(
        "repl_backlog_histlen",
        stream.backlog_len() + engine.cx.keyspace.propagation.replicas.completed().len(),
    );
}

fn primary(engine: &Engine, upstream: &Upstream, fields: &mut Fields) {
    let (link, config) = (&upstream.link, &engine.cx.config);
    let seconds_since = |time| engine.cx.clock.now().duration_since(time).as_secs() as i64;
    let offset = if engine.replication.stream.can_try_partial_resync || link.is_up() {
        engine.replication_offset()
    } else {
        1
    };
    let unread_len = upstream.client().map_or(0, |token| engine.clients[token].input_len());
    fields.add_text("master_host", &link.primary.host);
    fields.add("master_port", link.primary.port);
    fields.add("master_link_status", if link.is_up() { "up" } else { "down" });
    fields.add(
        "master_last_io_seconds_ago",
        if link.is_up() { seconds_since(link.last_heard) } else { -1 },
    );
    fields.add("master_sync_in_progress", u8::from(link.is_syncing()));
    fields.add("slave_read_repl_offset", offset + (upstream.unapplied_len() + unread_len) as u64);
    fields.add("slave_repl_offset", offset);
    if link.is_syncing() {
        let (received, total) = link.progress();
        let total = total.unwrap_or(0);
        fields.add("master_sync_total_bytes", total);
        fields.add("master_sync_read_bytes", received);
        fields.add("master_sync_left_bytes", total as i64 - received as i64);
        fields.add("master_sync_perc", super::persistence::percentage(received.min(total), total));
        fields.add("master_sync_last_io_seconds_ago", seconds_since(link.last_heard));
    }
    if !link.is_up() {
        fields.add("master_link_down_since_seconds", link.down_since.map_or(-1, seconds_since));
    }
    // Sentinels never promote a replica whose priority is 0.
    let divergence = engine.replication.divergence();
    fields.add("slave_priority", if divergence.is_some() { 0 } else { config.replica_priority });
    fields.add("slave_read_only", u8::from(config.replica_read_only));
    fields.add("replica_announced", u8::from(config.replica_announced));
    fields.add("herald_replica_diverged", u8::from(divergence.is_some()));
    if let Some(cause) = divergence {
        fields.add_text("herald_replica_diverged_cause", cause);
    }
    if let Some(error) = &link.last_error {
        fields.add_text("herald_master_link_error", error);
    }
}
