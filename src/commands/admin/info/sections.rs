//! The Server, Clients, Keyspace and CPU sections of `INFO`.

use super::Fields;
use crate::HERALD_VERSION;
use crate::config::Supervised;
use crate::engine::Engine;
use crate::net::Transport;
use crate::os::process::{self, Usage};

pub fn server(engine: &Engine, fields: &mut Fields) {
    let (config, run, time) = (&engine.cx.config, &engine.process, engine.cx.clock.unix_time());
    fields.add("redis_version", config.reported_version());
    fields.add("redis_git_sha1", "00000000");
    fields.add_zeros("redis_git_dirty redis_build_id");
    fields.add("redis_mode", engine.mode());
    fields.add_text("os", process::system_name());
    fields.add("arch_bits", usize::BITS);
    fields.add("monotonic_clock", "POSIX clock_gettime");
    fields.add("multiplexing_api", "epoll");
    fields.add("atomicvar_api", "rust-std");
    fields.add("gcc_version", "0.0.0");
    fields.add("process_id", std::process::id());
    let supervisor = match run.supervisor {
        Supervised::Systemd => "systemd",
        Supervised::Upstart => "upstart",
        Supervised::No | Supervised::Auto => "no",
    };
    fields.add("process_supervised", supervisor);
    fields.add("run_id", &run.run_id);
    fields.add("tcp_port", config.main_port());
    fields.add("server_time_usec", time.as_micros());
    fields.add("uptime_in_seconds", engine.uptime_s());
    fields.add("uptime_in_days", engine.uptime_s() / (24 * 60 * 60));
    fields.add("hz", engine.hz());
    fields.add("configured_hz", config.hz);
    fields.add("lru_clock", time.as_secs() % (1 << 24));
    fields.add_text("executable", run.executable.display());
    fields.add_text("config_file", config.file.clone().unwrap_or_default().display());
    fields.add_zeros("io_threads_active");
    if let Some(waiting) = &engine.shutdown.waiting {
        fields.add(
            "shutdown_in_milliseconds",
            (waiting.deadline - engine.cx.clock.now()).as_millis(),
        );
    }
    let addresses: String = config.bind.iter().map(|address| format!(",bind={address}")).collect();
    if engine.listeners.has(Transport::Plain) {
        fields.add_text("listener0", format!("name=tcp{addresses},port={}", config.port));
    }
    if let Some(path) = &config.unixsocket {
        fields.add_text("listener1", format!("name=unix,bind={}", path.display()));
    }
    if engine.listeners.has(Transport::Tls) {
        fields.add_text("listener2", format!("name=tls{addresses},port={}", config.tls_port));
    }
    super::newer::server(engine, fields);
    fields.add("herald_version", HERALD_VERSION);
    fields.add("herald_fanout_api", if engine.clients.uses_ring() { "io_uring" } else { "send" });
}

pub fn clients(engine: &Engine, fields: &mut Fields) {
    fields.add("connected_clients", engine.clients.len() - engine.replication.replicas.len());
    fields.add(
        "cluster_connections",
        engine.cluster.as_ref().map_or(0, |node| node.machine.links.len()),
    );
    fields.add("maxclients", engine.cx.config.maxclients);
    fields
        .add("client_recent_max_input_buffer", engine.process.largest_input.get(engine.uptime_s()));
    fields.add(
        "client_recent_max_output_buffer",
        engine.process.largest_output.get(engine.uptime_s()),
    );
    let (blocking_keys, on_any_change) = engine.cx.keyspace.blocked.key_counts();
    fields.add("blocked_clients", engine.clients.blocked_count());
    fields.add("tracking_clients", engine.tracking.client_count());
    fields.add("clients_in_timeout_table", engine.clients.timeout_count());
    fields.add("total_blocking_keys", blocking_keys);
    fields.add("total_blocking_keys_on_nokey", on_any_change);
    super::newer::clients(engine, fields);
}

pub fn keyspace(engine: &Engine, fields: &mut Fields) {
    for db in engine.cx.keyspace.databases() {
        let (keys, expires, ttl_ms) =
            (db.len(), db.expiring_len(), db.average_ttl_ms(engine.cx.keyspace.now_ms()));
        fields.add(
            format_args!("db{}", db.number),
            format_args!(
                "keys={keys},expires={expires},avg_ttl={ttl_ms},subexpiry={}",
                db.expiring_hashes_len()
            ),
        );
    }
}

pub fn cpu(_: &Engine, fields: &mut Fields) {
    for (usage, suffix) in
        [(Usage::Process, ""), (Usage::Children, "_children"), (Usage::Thread, "_main_thread")]
    {
        let (system, user) = process::cpu_time(usage);
        fields
            .add(format_args!("used_cpu_sys{suffix}"), format_args!("{:.6}", system.as_secs_f64()));
        fields
            .add(format_args!("used_cpu_user{suffix}"), format_args!("{:.6}", user.as_secs_f64()));
    }
}
