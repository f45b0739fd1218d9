//! What replication, Cluster, Sentinel and the AOF do in each event loop iteration. Each function
//! lends a feature the fields of the `Engine` that it needs, and acts on what the feature returns.

use std::io;
use std::mem::take;

use super::turns::Allowance;
use crate::client::BlockReason;
use crate::cluster::Message;
use crate::config::AppendFsync;
use crate::engine::{Engine, Error};
use crate::history::is_event_note;
use crate::net::{LinkEvent, Owner};
use crate::replication::{AOF_DISABLED, WaitEnd};

/// Whether a feature has work left, so that the loop must not sleep.
pub fn have_work(engine: &Engine) -> bool {
    engine.replication.has_snapshot_to_send(&engine.clients, &engine.links)
        || !engine.cx.keyspace.propagation.replicas.completed().is_empty()
        || engine.cluster.as_ref().is_some_and(|node| node.bus.has_work(&engine.links))
        || engine.has_history_work()
        || engine.pubsub.presence.has_work()
        || engine.pubsub.has_unsubscribing_clients
}

/// Reads the cluster bus. This runs before the cluster checks its timeouts, so that after this
/// server has stalled, nodes whose answers are waiting in the sockets do not seem to have timed
/// out.
#[inline]
pub fn read_cluster_bus(engine: &mut Engine) {
    engine.cluster_node();
    let Some(node) = engine.cluster.as_deref_mut() else { return };
    // The channels of the messages that were not stored in their histories.
    let mut strays = Vec::new();
    node.bus.receive(&mut node.machine, &mut engine.links, |message| {
        let Message { is_sharded, is_stored, channel, payload } = message;
        if is_sharded {
            engine.pubsub.publish_to_shard(&mut engine.clients, channel, payload);
            return;
        }
        if !is_stored
            && engine.histories.is_on()
            && !engine.histories.rules.histories_of(channel).is_empty()
        {
            strays.push(channel.to_vec());
        }
        engine.pubsub.publish(&mut engine.clients, channel, payload);
    });
    let notes = take(&mut node.machine.received_notes);
    if !engine.process.is_cron_paused {
        node.tick_if_due(&engine.links, &engine.cx.config, engine.cx.clock.now());
    }
    for (sender, link, note) in notes {
        if is_event_note(&note) {
            engine.histories.events.receive(sender, link, note);
        } else {
            engine.with_histories(|histories| histories.accept_slot(sender, &note));
        }
    }
    for channel in strays {
        engine.with_histories(|histories| histories.note_stray_message(&channel));
    }
    engine.apply_cluster_changes();
}

/// Goes on reading the cluster bus and the snapshots of full syncs, for as long as `allowance` lasts.
/// One link carries the traffic of many clients, so one read in a long iteration would not keep up.
#[cold]
pub fn drain_links(engine: &mut Engine, allowance: Allowance) {
    while engine.links.has_input() && allowance.has_time(engine) && allowance.has_room(engine) {
        if engine.shutdown.is_stopping || engine.is_loading() || engine.sentinel.is_some() {
            return;
        }
        advance_replication(engine);
        engine.links.receive(None);
        read_cluster_bus(engine);
        engine.cx.clock.tick();
    }
}

/// Takes the connection to the primary, full syncs and a failover one step further.
#[inline]
pub fn advance_replication(engine: &mut Engine) {
    while let Some((id, event)) = engine.links.next_event(Owner::Replication) {
        if engine.replication.is_snapshot_pipe(id) {
            engine.full_sync().relay_snapshot(matches!(event, LinkEvent::Closed(_)));
        } else if let Some(event) = engine.upstream().handle_link_event(id, event) {
            engine.upstream_changed(event);
        }
    }
    if engine.replication.failover.is_some() {
        let (offset, now) = (engine.replication_offset(), engine.cx.clock.now());
        if let Some(change) = engine.replication.advance_failover(offset, &engine.clients, now) {
            engine.change_role(change);
        }
    }
    if engine.replication.is_replica() {
        engine.upstream().reconnect_if_due();
        if let Some(loaded) = engine.replication.take_ended_load() {
            let result = loaded.and_then(|(load, data)| engine.full_sync_loaded(load, data));
            engine.replication.finish_load(result, engine.cx.clock.tick());
        }
        engine.upstream().advance();
    }
    if engine.replication.has_replicas_or_snapshot() {
        engine.full_sync().advance();
    }
}

/// Writes this iteration's commands to the AOF. It fails only with `appendfsync always`.
pub fn write_aof(engine: &mut Engine) -> io::Result<()> {
    let offset = engine.replication_offset();
    let cx = &mut engine.cx;
    let started = cx.keyspace.propagation.aof.is_on().then(|| cx.clock.tick());
    let buffer = &mut cx.keyspace.propagation.aof;
    let result = engine.persistence.before_sleep(buffer, offset, &cx.config, cx.clock.now());
    if let Some(started) = started {
        let time = cx.clock.tick() - started;
        let is_always = cx.config.appendfsync == AppendFsync::Always;
        engine.stats.aof_time += time;
        engine.record_latency(if is_always { "aof-fsync-always" } else { "aof-write" }, time);
    }
    if let Some(time) = engine.persistence.unreported_fork_time.take() {
        engine.record_latency("fork", time);
    }
    result
}

#[inline]
pub fn feed_replicas(engine: &mut Engine) {
    engine.replication.feed_replicas(&mut engine.cx.keyspace.propagation, &mut engine.clients);
}

/// Replication's last step in an iteration, which must come after the AOF has been written.
#[inline]
pub fn finish_replication(engine: &mut Engine) {
    if !engine.replication.waits.is_empty() {
        serve_waiting_clients(engine);
    }
    feed_replicas(engine);
    if engine.replication.is_replica() {
        engine.upstream().report_to_primary();
    }
    let Some(backlog) = &mut engine.replication.stream.backlog else { return };
    backlog.trim(engine.cx.config.repl_backlog_size);
    // During a full sync, a replica's stream grows in `pending_stream` without putting the replica
    // in the write queue. So `write_to_clients` would not check its output-buffer limit.
    for index in 0..engine.replication.replicas.len() {
        let replica = &engine.replication.replicas[index];
        if !replica.pending_stream.is_empty() {
            engine.enforce_output_limit(replica.token);
        }
    }
}

/// Unblocks the clients in `WAIT` and `WAITAOF` whose writes have been acknowledged as they asked.
fn serve_waiting_clients(engine: &mut Engine) {
    // `GETACK` advances the replication offset, which must stand still during a pause.
    if engine.pause.is_none() && engine.replication.waits.take_acknowledgement_request() {
        engine.replication.request_acknowledgements(&mut engine.cx.keyspace.propagation);
    }
    let aof_offset = engine.persistence.aof.synced_offset();
    for (token, end) in engine.replication.ended_waits(engine.cx.config.appendonly, aof_offset) {
        let error = match end {
            WaitEnd::Reached => None,
            WaitEnd::AofDisabled => Some(Error::new(AOF_DISABLED)),
        };
        engine.end_block(token, error);
    }
}

#[inline]
pub fn run_sentinel(engine: &mut Engine) {
    let Some(sentinel) = &mut engine.sentinel else { return };
    let now = sentinel.time(engine.cx.clock.tick());
    sentinel.receive(&mut engine.links, now);
    if sentinel.collect_lookups(now) {
        engine.for_each_blocked(
            |reason| reason == BlockReason::SentinelLookup,
            Engine::retry_blocked,
        );
    }
    if let Some((saved, is_ok)) =
        engine.sentinel.as_mut().and_then(|sentinel| sentinel.collect_save(now))
    {
        retry_after_save(engine, saved, is_ok);
    }
    let Some(sentinel) = &mut engine.sentinel else { return };
    for event in sentinel.run(&mut engine.links, &engine.cx.config, &engine.users, now) {
        engine.pubsub.publish(&mut engine.clients, event.name.as_bytes(), &event.payload);
    }
    let awaits_save = |reason| matches!(reason, BlockReason::SentinelSave(_));
    let is_awaited = || !engine.clients.blocked_for(awaits_save).is_empty();
    sentinel.start_save(is_awaited, &engine.links, &engine.cx.config, &engine.users, now);
}

/// Retries the commands that were waiting for the sentinel's state to be saved up to revision
/// `saved`.
fn retry_after_save(engine: &mut Engine, saved: u64, is_ok: bool) {
    let set_outcome = |engine: &mut Engine, outcome| {
        engine.sentinel.iter_mut().for_each(|sentinel| sentinel.saving.outcome = outcome);
    };
    set_outcome(engine, Some(is_ok));
    let is_saved = |reason| matches!(reason, BlockReason::SentinelSave(needed) if needed <= saved);
    engine.for_each_blocked(is_saved, Engine::retry_blocked);
    set_outcome(engine, None);
}
