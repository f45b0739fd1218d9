//! Maps the fields of `INFO` and `CLUSTER INFO` to Prometheus metrics. Metrics that start with
//! `redis_` have the same names as in redis_exporter, except that the suffix `_sec` is spelled
//! `_seconds`, as `promtool` requires.

use super::{Metric, Type};

pub const fn gauge(name: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: Type::Gauge, help }
}

const fn counter(name: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: Type::Counter, help }
}

const fn untyped(name: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: Type::Untyped, help }
}

pub const LATENCY: Metric =
    untyped("redis_latency_percentiles_usec", "A percentile of a command's time.");

/// Pairs of an `INFO` field name and the metric that the field is exported as.
pub type Table = &'static [(&'static str, Metric)];

#[rustfmt::skip]
pub const PLAIN: Table = &[
    // Server
    ("uptime_in_seconds", gauge("redis_uptime_in_seconds", "Time since the server started.")),
    ("process_id", gauge("redis_process_id", "The server's process id.")),
    // Clients
    ("connected_clients", gauge("redis_connected_clients", "Connections, replicas aside.")),
    ("maxclients", gauge("redis_config_maxclients", "The maxclients directive.")),
    ("blocked_clients", gauge("redis_blocked_clients", "Clients that wait in a command.")),
    ("pubsub_clients", gauge("redis_pubsub_clients", "Clients that have a subscription.")),
    ("watching_clients", gauge("redis_watching_clients", "Clients that watch a key.")),
    ("total_watched_keys", gauge("redis_total_watched_keys", "Keys that are watched.")),
    ("tracking_clients", gauge("redis_tracking_clients", "Clients with tracking on.")),
    ("clients_in_timeout_table", gauge("redis_clients_in_timeout_table", "Blocked clients with a timeout.")),
    ("client_recent_max_input_buffer", gauge("redis_client_recent_max_input_buffer_bytes", "The largest recent input buffer.")),
    ("client_recent_max_output_buffer", gauge("redis_client_recent_max_output_buffer_bytes", "The largest recent output buffer.")),
    // Memory
    ("used_memory", gauge("redis_memory_used_bytes", "Memory allocated.")),
    ("used_memory_rss", gauge("redis_memory_used_rss_bytes", "Memory resident.")),
    ("used_memory_peak", gauge("redis_memory_used_peak_bytes", "The most memory allocated.")),
    ("used_memory_overhead", gauge("redis_memory_used_overhead_bytes", "Memory that is not data.")),
    ("used_memory_startup", gauge("redis_memory_used_startup_bytes", "Memory at start-up.")),
    ("used_memory_dataset", gauge("redis_memory_used_dataset_bytes", "Memory of the data.")),
    ("used_memory_lua", gauge("redis_memory_used_lua_bytes", "Memory of EVAL's interpreter.")),
    ("used_memory_scripts", gauge("redis_memory_used_scripts_bytes", "Memory of stored scripts.")),
    ("number_of_cached_scripts", gauge("redis_number_of_cached_scripts", "Scripts in the cache.")),
    ("maxmemory", gauge("redis_memory_max_bytes", "The maxmemory directive.")),
    ("maxmemory", gauge("redis_config_maxmemory", "The maxmemory directive.")),
    ("allocator_allocated", gauge("redis_allocator_allocated_bytes", "Memory handed out by the allocator.")),
    ("allocator_active", gauge("redis_allocator_active_bytes", "The allocator's pages in use.")),
    ("allocator_resident", gauge("redis_allocator_resident_bytes", "The allocator's resident pages.")),
    ("allocator_frag_ratio", gauge("redis_allocator_frag_ratio", "Active over allocated memory.")),
    ("allocator_frag_bytes", gauge("redis_allocator_frag_bytes", "Active less allocated memory.")),
    ("mem_fragmentation_ratio", gauge("redis_mem_fragmentation_ratio", "Resident over allocated memory.")),
    ("mem_fragmentation_bytes", gauge("redis_mem_fragmentation_bytes", "Resident less allocated memory.")),
    ("active_defrag_running", gauge("redis_active_defrag_running", "The CPU percentage that defragmentation may use.")),
    ("active_defrag_hits", gauge("redis_defrag_hits", "Blocks that defragmentation moved.")),
    ("active_defrag_misses", gauge("redis_defrag_misses", "Blocks that defragmentation left in place.")),
    ("active_defrag_key_hits", gauge("redis_defrag_key_hits", "Keys that defragmentation moved.")),
    ("active_defrag_key_misses", gauge("redis_defrag_key_misses", "Keys that defragmentation left in place.")),
    ("mem_not_counted_for_evict", gauge("redis_mem_not_counted_for_eviction_bytes", "Memory outside maxmemory.")),
    ("mem_clients_normal", gauge("redis_mem_clients_normal", "Memory of clients.")),
    ("mem_clients_slaves", gauge("redis_mem_clients_slaves", "Memory kept for slow replicas.")),
    ("lazyfree_pending_objects", gauge("redis_lazyfree_pending_objects", "Values waiting to be freed.")),
    // Persistence
    ("loading", gauge("redis_loading_dump_file", "Whether data is being loaded.")),
    ("rdb_changes_since_last_save", gauge("redis_rdb_changes_since_last_save", "Changes that no snapshot has.")),
    ("rdb_bgsave_in_progress", gauge("redis_rdb_bgsave_in_progress", "Whether a snapshot is being written.")),
    ("rdb_last_save_time", gauge("redis_rdb_last_save_timestamp_seconds", "When the last snapshot was saved.")),
    ("rdb_last_bgsave_status", gauge("redis_rdb_last_bgsave_status", "Whether the last snapshot succeeded.")),
    ("rdb_last_bgsave_time_sec", gauge("redis_rdb_last_bgsave_duration_seconds", "How long the last snapshot took.")),
    ("rdb_current_bgsave_time_sec", gauge("redis_rdb_current_bgsave_duration_seconds", "The age of the running snapshot.")),
    ("rdb_last_cow_size", gauge("redis_rdb_last_cow_size_bytes", "Memory copied in the last snapshot.")),
    ("aof_enabled", gauge("redis_aof_enabled", "Whether the append-only file is on.")),
    ("aof_rewrite_in_progress", gauge("redis_aof_rewrite_in_progress", "Whether a rewrite is running.")),
    ("aof_rewrite_scheduled", gauge("redis_aof_rewrite_scheduled", "Whether a rewrite is waiting.")),
    ("aof_last_rewrite_time_sec", gauge("redis_aof_last_rewrite_duration_seconds", "How long the last rewrite took.")),
    ("aof_current_rewrite_time_sec", gauge("redis_aof_current_rewrite_duration_seconds", "The age of the running rewrite.")),
    ("aof_last_bgrewrite_status", gauge("redis_aof_last_bgrewrite_status", "Whether the last rewrite succeeded.")),
    ("aof_last_write_status", gauge("redis_aof_last_write_status", "Whether the last append succeeded.")),
    ("aof_last_cow_size", gauge("redis_aof_last_cow_size_bytes", "Memory copied in the last rewrite.")),
    ("aof_current_size", gauge("redis_aof_current_size_bytes", "The size of the append-only file.")),
    ("aof_base_size", gauge("redis_aof_base_size_bytes", "The size of the AOF after the last rewrite.")),
    ("aof_buffer_length", gauge("redis_aof_buffer_length", "Bytes waiting to be appended.")),
    ("aof_pending_bio_fsync", gauge("redis_aof_pending_bio_fsync", "Syncs waiting for the disk.")),
    // Stats
    ("total_connections_received", counter("redis_connections_received_total", "Connections accepted.")),
    ("rejected_connections", counter("redis_rejected_connections_total", "Connections turned away.")),
    ("total_commands_processed", counter("redis_commands_processed_total", "Commands run.")),
    ("total_net_input_bytes", counter("redis_net_input_bytes_total", "Bytes read.")),
    ("total_net_output_bytes", counter("redis_net_output_bytes_total", "Bytes written.")),
    ("total_reads_processed", untyped("redis_total_reads_processed", "Reads from sockets.")),
    ("total_writes_processed", untyped("redis_total_writes_processed", "Writes to sockets.")),
    ("total_error_replies", untyped("redis_total_error_replies", "Errors replied.")),
    ("unexpected_error_replies", untyped("redis_unexpected_error_replies", "Errors on replication links.")),
    ("sync_full", gauge("redis_replica_resyncs_full", "Full syncs served.")),
    ("sync_partial_ok", gauge("redis_replica_partial_resync_accepted", "Partial resyncs served.")),
    ("sync_partial_err", gauge("redis_replica_partial_resync_denied", "Partial resyncs refused.")),
    ("expired_keys", counter("redis_expired_keys_total", "Keys expired.")),
    ("expired_stale_perc", gauge("redis_expired_stale_percentage", "Expiring keys that are overdue.")),
    ("expired_time_cap_reached_count", counter("redis_expired_time_cap_reached_total", "Times that expiry ran out of time.")),
    ("expired_subkeys", counter("redis_expired_subkeys_total", "Hash fields that expired.")),
    ("client_query_buffer_limit_disconnections", counter("redis_client_query_buffer_limit_disconnections_total", "Clients closed for too much input.")),
    ("client_output_buffer_limit_disconnections", counter("redis_client_output_buffer_limit_disconnections_total", "Clients closed for too much output.")),
    ("evicted_keys", counter("redis_evicted_keys_total", "Keys evicted.")),
    ("evicted_clients", counter("redis_evicted_clients_total", "Clients closed by maxmemory-clients.")),
    ("keyspace_hits", counter("redis_keyspace_hits_total", "Reads that found their key.")),
    ("keyspace_misses", counter("redis_keyspace_misses_total", "Reads that did not find their key.")),
    ("pubsub_channels", gauge("redis_pubsub_channels", "Channels with subscribers.")),
    ("pubsub_patterns", gauge("redis_pubsub_patterns", "Patterns with subscribers.")),
    ("pubsubshard_channels", gauge("redis_pubsubshard_channels", "Shard channels with subscribers.")),
    ("migrate_cached_sockets", untyped("redis_migrate_cached_sockets_total", "Connections kept for MIGRATE.")),
    ("tracking_total_keys", gauge("redis_tracking_total_keys", "Keys tracked for clients.")),
    ("tracking_total_items", gauge("redis_tracking_total_items", "Pairs of tracked key and client.")),
    ("tracking_total_prefixes", gauge("redis_tracking_total_prefixes", "Prefixes tracked for clients.")),
    // Replication
    ("connected_slaves", gauge("redis_connected_slaves", "Replicas connected.")),
    ("slave_priority", gauge("redis_slave_priority", "The replica-priority directive.")),
    ("master_repl_offset", gauge("redis_master_repl_offset", "The offset of the replication stream.")),
    ("second_repl_offset", gauge("redis_second_repl_offset", "Where the stream last branched.")),
    ("repl_backlog_active", gauge("redis_repl_backlog_is_active", "Whether there is a backlog.")),
    ("repl_backlog_size", gauge("redis_replication_backlog_bytes", "The repl-backlog-size directive.")),
    ("repl_backlog_first_byte_offset", gauge("redis_repl_backlog_first_byte_offset", "Where the backlog starts.")),
    ("repl_backlog_histlen", gauge("redis_repl_backlog_history_bytes", "What the backlog holds.")),
    // CPU
    ("used_cpu_sys", counter("redis_cpu_sys_seconds_total", "System time.")),
    ("used_cpu_user", counter("redis_cpu_user_seconds_total", "User time.")),
    ("used_cpu_sys_children", counter("redis_cpu_sys_children_seconds_total", "System time of children.")),
    ("used_cpu_user_children", counter("redis_cpu_user_children_seconds_total", "User time of children.")),
    ("used_cpu_sys_main_thread", counter("redis_cpu_sys_main_thread_seconds_total", "System time of the loop.")),
    ("used_cpu_user_main_thread", counter("redis_cpu_user_main_thread_seconds_total", "User time of the loop.")),
    // Cluster
    ("cluster_enabled", gauge("redis_cluster_enabled", "Whether this is a cluster node.")),
    ("cluster_connections", gauge("redis_cluster_connections", "Links of the bus.")),
    ("cluster_state", gauge("redis_cluster_state", "Whether the cluster is up.")),
    ("cluster_slots_assigned", gauge("redis_cluster_slots_assigned", "Slots with an owner.")),
    ("cluster_slots_ok", gauge("redis_cluster_slots_ok", "Slots whose owner answers.")),
    ("cluster_slots_pfail", gauge("redis_cluster_slots_pfail", "Slots whose owner is suspected.")),
    ("cluster_slots_fail", gauge("redis_cluster_slots_fail", "Slots whose owner has failed.")),
    ("cluster_known_nodes", gauge("redis_cluster_known_nodes", "Nodes known.")),
    ("cluster_size", gauge("redis_cluster_size", "Primaries with slots.")),
    ("cluster_current_epoch", gauge("redis_cluster_current_epoch", "The cluster's epoch.")),
    ("cluster_my_epoch", gauge("redis_cluster_my_epoch", "This shard's config epoch.")),
    ("cluster_stats_messages_sent", counter("redis_cluster_messages_sent_total", "Packets sent on the bus.")),
    ("cluster_stats_messages_received", counter("redis_cluster_messages_received_total", "Packets received from the bus.")),
    // Sentinel
    ("sentinel_masters", gauge("redis_sentinel_masters", "Primaries watched.")),
    ("sentinel_tilt", gauge("redis_sentinel_tilt", "Whether the sentinel is in TILT.")),
    ("sentinel_running_scripts", gauge("redis_sentinel_running_scripts", "Scripts running.")),
    ("sentinel_scripts_queue_length", gauge("redis_sentinel_scripts_queue_length", "Scripts queued.")),
    // Fields that only Herald has
    ("herald_clients_cut_off", counter("herald_clients_cut_off_total", "Clients closed by an output limit.")),
    ("herald_pubsub_subscribers_cut_off", counter("herald_pubsub_subscribers_cut_off_total", "Subscribers closed by their output limit.")),
    ("herald_pubsub_subscribers", gauge("herald_pubsub_subscribers", "Clients with a subscription.")),
    ("herald_pubsub_max_bytes_behind", gauge("herald_pubsub_max_behind_bytes", "The largest output buffer of any subscriber.")),
    ("herald_pubsub_messages", counter("herald_pubsub_messages_total", "Messages published.")),
    ("herald_pubsub_message_bytes", counter("herald_pubsub_message_bytes_total", "Payload published.")),
    ("herald_pubsub_deliveries", counter("herald_pubsub_deliveries_total", "Receivers of the messages published.")),
    ("herald_history_recorded", counter("herald_history_recorded_total", "Messages stored in a history.")),
    ("herald_history_unrecorded", counter("herald_history_unrecorded_total", "Messages that could not be stored.")),
    ("herald_history_bytes", gauge("herald_history_bytes", "The memory of all histories, while pubsub-history-memory is set.")),
    ("herald_history_trimmed", counter("herald_history_trimmed_total", "Messages trimmed for pubsub-history-memory.")),
    ("herald_resume_relayed_subscriptions", gauge("herald_resume_relayed_subscriptions", "Subscriptions that read another node's history.")),
    ("herald_resume_subscriptions", gauge("herald_resume_subscriptions", "Subscriptions that read a history.")),
    ("herald_resume_max_messages_behind", gauge("herald_resume_max_behind_messages", "The most messages that a resuming subscription has left to read.")),
    ("herald_resume_deliveries", counter("herald_resume_deliveries_total", "Messages sent from a history.")),
    ("herald_resume_gaps", counter("herald_resume_gaps_total", "Notices of a gap sent.")),
    ("herald_resume_gaps_certain", counter("herald_resume_certain_gaps_total", "Notices for which the ids prove a loss.")),
    ("herald_resume_gaps_possible", counter("herald_resume_possible_gaps_total", "Notices of a loss that could not be ruled out.")),
    ("herald_groups", gauge("herald_groups", "Groups, and consumer groups of histories.")),
    ("herald_group_members", gauge("herald_group_members", "Members of groups.")),
    ("herald_group_max_lag", gauge("herald_group_max_lag_messages", "The most messages that wait for one group.")),
    ("herald_group_deliveries", counter("herald_group_deliveries_total", "Messages sent to members of groups.")),
    ("herald_group_redeliveries", counter("herald_group_redeliveries_total", "Messages sent again after a member's connection broke.")),
    ("herald_group_missed_messages", counter("herald_group_missed_messages_total", "Messages trimmed before a group had read them.")),
    ("herald_group_gaps", counter("herald_group_gaps_total", "Notices of a gap sent to groups.")),
    ("total_cluster_publish_dropped", counter("herald_cluster_publish_dropped_total", "Messages not passed on to a node.")),
];

/// A replica's `INFO` fields about its replication link. These metrics are labelled with the
/// replica's primary.
#[rustfmt::skip]
pub const UPSTREAM: Table = &[
    ("master_link_status", gauge("redis_master_link_up", "Whether the link to the primary is up.")),
    ("herald_replica_diverged", gauge("herald_replica_diverged", "Whether the replica has stopped at a command that it cannot apply.")),
    ("master_last_io_seconds_ago", gauge("redis_master_last_io_seconds_ago", "Time since the primary was heard.")),
    ("master_sync_in_progress", gauge("redis_master_sync_in_progress", "Whether a full sync is running.")),
    ("slave_repl_offset", gauge("redis_slave_repl_offset", "The offset that has been applied.")),
];

/// Metrics for the values in each `cmdstat_<name>` line of `INFO`.
#[rustfmt::skip]
pub const COMMAND: Table = &[
    ("calls", counter("redis_commands_total", "Calls of a command.")),
    ("usec", counter("redis_commands_duration_seconds_total", "Time spent in a command.")),
    ("rejected_calls", counter("redis_commands_rejected_calls_total", "Calls refused before they ran.")),
    ("failed_calls", counter("redis_commands_failed_calls_total", "Calls that ended in an error.")),
];

/// The metric for the value in each `errorstat_<code>` line of `INFO`.
#[rustfmt::skip]
pub const ERROR: Table = &[
    ("count", counter("redis_errors_total", "Errors replied, by code.")),
];

/// Metrics for the values in each `db<number>` line of `INFO`.
#[rustfmt::skip]
pub const DATABASE: Table = &[
    ("keys", gauge("redis_db_keys", "Keys in a database.")),
    ("expires", gauge("redis_db_keys_expiring", "Keys with a time to live.")),
    ("avg_ttl", gauge("redis_db_avg_ttl_seconds", "The mean time to live of the keys that have one.")),
];

/// Metrics for the values in each `slave<number>` line of `INFO`.
#[rustfmt::skip]
pub const REPLICA: Table = &[
    ("offset", gauge("redis_connected_slave_offset_bytes", "The offset that a replica has confirmed.")),
    ("lag", gauge("redis_connected_slave_lag_seconds", "Time since the replica was last heard from.")),
];

/// Metrics for the values in each `master<number>` line of a sentinel's `INFO`.
#[rustfmt::skip]
pub const WATCHED: Table = &[
    ("slaves", gauge("redis_sentinel_master_slaves", "Replicas known of a primary.")),
    ("sentinels", gauge("redis_sentinel_master_sentinels", "Sentinels known to watch it.")),
];
