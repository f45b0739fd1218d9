//! The table of all config directives.
//!
//! Each row reads `field: type = default, kind, options;`. The directive's name is the field's name
//! with hyphens for underscores, and the options are builder methods of [`Directive`]. To implement
//! a directive that Herald ignores, move its row from `Ignored` to `Implemented` and make the
//! field `pub`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::directive::{Directive, Field, Foreign, Support, define_config};
use super::kinds::choices::{
    AppendFsync, CertificateField, DefaultChannels, DisklessLoad, EndpointType, EventScope,
    EvictionPolicy, Guard, LogFormat, LogLevel, OnPropagationError, RdbDialect, Supervised,
    TimestampFormat, TlsAuthClients,
};
use super::kinds::{
    Addresses, Bytes, BytesOrPercent, Checked, Clamped, ClassLimits, Directory, EventClasses,
    HistoryRule, HistoryRules, Integer, Memory, MemoryOrPercent, Octal, OomScores, OutputLimits,
    Patterns, Percentiles, PowerOfTwo, Primary, SavePoint, SavePoints, ShutdownOptions,
    ShutdownWords, SlotMetricWords, SlotMetrics, Text, Word, YesNo, checks, choices,
};
use super::{Rename, SentinelLine, UserLine};
use crate::REDIS_VERSION;

const INT_MIN: i128 = i32::MIN as i128;
const INT: i128 = i32::MAX as i128;
const UINT: i128 = u32::MAX as i128;
const LONG: i128 = i64::MAX as i128;
const ULONG: i128 = u64::MAX as i128;
const PORT: Integer = Integer(0, 65535);

define_config! {
    Implemented {
        // Listening
        pub port: u16 = 6379, PORT;
        /// The addresses as configured. `*` and `::*` are wildcards, and a leading `-` marks an
        /// address that is skipped if it is unavailable.
        pub bind: Vec<String> = vec!["*".into(), "-::*".into()], Addresses;
        pub unixsocket: Option<PathBuf> = None, Text, immutable;
        pub unixsocketperm: u32 = 0, Octal(0o777), immutable;
        pub unixsocketgroup: Word = Word::new(), Text, immutable, hidden;
        pub tcp_backlog: u32 = 511, Integer(0, INT), immutable;
        pub tcp_keepalive: u32 = 300, Integer(0, INT);
        pub bind_source_addr: String = String::new(), Text;

        // TLS
        pub tls_port: u16 = 0, PORT;
        pub tls_cert_file: Option<PathBuf> = None, Text;
        pub tls_key_file: Option<PathBuf> = None, Text;
        pub tls_key_file_pass: Word = Word::new(), Text, sensitive;
        pub tls_ca_cert_file: Option<PathBuf> = None, Text;
        pub tls_ca_cert_dir: Option<PathBuf> = None, Text;
        pub tls_auth_clients: TlsAuthClients = TlsAuthClients::Yes, choices::TLS_AUTH_CLIENTS;
        pub tls_auth_clients_user: Option<CertificateField> = None, choices::TLS_AUTH_CLIENTS_USER;
        pub tls_protocols: String = String::new(), Text;
        pub tls_ciphers: String = String::new(), Text;
        pub tls_ciphersuites: String = String::new(), Text;
        pub tls_prefer_server_ciphers: bool = false, YesNo;
        pub tls_session_caching: bool = true, YesNo;
        pub tls_session_cache_size: u32 = 20_480, Integer(0, INT);
        pub tls_session_cache_timeout: u32 = 300, Integer(0, INT);
        pub tls_cluster: bool = false, YesNo;
        pub tls_replication: bool = false, YesNo;
        pub tls_client_cert_file: Option<PathBuf> = None, Text;
        pub tls_client_key_file: Option<PathBuf> = None, Text;
        pub tls_client_key_file_pass: Word = Word::new(), Text, sensitive;

        // Scripts
        pub busy_reply_threshold: u64 = 5000, Integer(0, LONG), alias("lua-time-limit");
        /// Herald-specific limit on a Lua interpreter's memory. The 2 GB maximum is low enough that
        /// no Lua table can grow to the size at which Lua itself refuses to resize it.
        pub script_memory_limit: usize = 1 << 30, Memory(1 << 20, 2 << 30);

        // Clients
        pub timeout: u32 = 0, Integer(0, INT);
        pub maxclients: usize = 10_000, Integer(1, UINT);
        pub proto_max_bulk_len: usize = 512 << 20, Memory(1 << 20, LONG);
        pub client_query_buffer_limit: usize = 1 << 30, Memory(1 << 20, LONG);
        pub client_output_buffer_limit: OutputLimits = OutputLimits::default(), ClassLimits;

        // Security
        pub protected_mode: bool = true, YesNo;
        pub requirepass: Option<Vec<u8>> = None, Bytes, sensitive;
        pub aclfile: Option<PathBuf> = None, Text, immutable;
        pub acllog_max_len: usize = 128, Integer(0, LONG);
        pub acl_pubsub_default: DefaultChannels = DefaultChannels::None, choices::DEFAULT_CHANNELS;
        pub enable_protected_configs: Guard = Guard::No, choices::GUARD, immutable;
        pub enable_debug_command: Guard = Guard::No, choices::GUARD, immutable;

        // The process
        pub daemonize: bool = false, YesNo, immutable;
        pub pidfile: Option<PathBuf> = None, Text, immutable;
        pub supervised: Supervised = Supervised::No, choices::SUPERVISED, immutable;
        /// The server's working directory, as an absolute and canonical path.
        pub dir: PathBuf = working_directory(), Directory, protected;
        pub set_proc_title: bool = true, YesNo, immutable;
        pub proc_title_template: Word = "{title} {listen-addr} {server-mode}".into(),
            Checked(checks::title_template);
        pub disable_thp: bool = true, YesNo, immutable;
        pub hz: u32 = 10, Clamped(Integer(0, INT), 1..=500);
        pub availability_zone: Word = Word::new(), Text;
        pub dynamic_hz: bool = true, YesNo;
        pub databases: usize = 16, Integer(1, INT), immutable;

        // Logs and statistics
        pub logfile: Option<PathBuf> = None, Text, immutable;
        pub loglevel: LogLevel = LogLevel::Notice, choices::LOG_LEVEL;
        pub log_format: LogFormat = LogFormat::Legacy, choices::LOG_FORMAT;
        pub log_timestamp_format: TimestampFormat = TimestampFormat::Legacy,
            choices::TIMESTAMP_FORMAT;
        pub syslog_enabled: bool = false, YesNo, immutable;
        pub syslog_ident: String = "redis".into(), Text, immutable;
        pub syslog_facility: libc::c_int = libc::LOG_LOCAL0, choices::SYSLOG_FACILITY, immutable;
        pub latency_tracking: bool = true, YesNo;
        pub latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Percentiles;
        pub slowlog_log_slower_than: i64 = 10_000, Integer(-1, LONG),
            alias("commandlog-execution-slower-than");
        pub slowlog_max_len: usize = 128, Integer(0, LONG),
            alias("commandlog-slow-execution-max-len");
        pub slowlog_entry_max_argc: usize = 32, Integer(2, INT);
        pub slowlog_entry_max_string_len: usize = 128, Memory(1, LONG);
        pub commandlog_request_larger_than: i64 = 1 << 20, Integer(-1, LONG);
        pub commandlog_large_request_max_len: usize = 128, Integer(0, LONG);
        pub commandlog_reply_larger_than: i64 = 1 << 20, Integer(-1, LONG);
        pub commandlog_large_reply_max_len: usize = 128, Integer(0, LONG);
        pub latency_monitor_threshold: u64 = 0, Integer(0, LONG);
        pub tracking_table_max_keys: usize = 1_000_000, Integer(0, LONG);
        pub notify_keyspace_events: String = String::new(), EventClasses;

        // Herald-specific directives
        pub pubsub_history: Vec<HistoryRule> = Vec::new(), HistoryRules, cumulative;
        pub pubsub_shared_history: Vec<HistoryRule> = Vec::new(), HistoryRules, cumulative;
        pub pubsub_write_delay: u32 = 0, Integer(0, 60_000);
        pub io_uring: bool = true, YesNo;
        pub pubsub_max_groups: usize = 1024, Integer(0, INT);
        pub pubsub_history_sharded: bool = false, YesNo;
        pub pubsub_history_memory: usize = 0, Memory(0, ULONG);
        pub pubsub_history_idle_memory: usize = 16 << 20, Memory(0, ULONG);
        pub pubsub_presence: Vec<Word> = Vec::new(), Patterns, cumulative;
        pub pubsub_presence_timeout: u32 = 30, Integer(2, 86_400);
        pub notify_expired_values: Vec<Word> = Vec::new(), Patterns, cumulative;
        pub notify_keyspace_events_scope: EventScope = EventScope::Node, choices::EVENT_SCOPE;
        pub metrics_port: u16 = 0, PORT;
        /// Empty to follow `bind`.
        pub metrics_bind: Vec<String> = Vec::new(), Addresses;
        /// Empty unless it is lower than the version that Herald follows.
        pub reported_redis_version: Word = Word::new(), Checked(checks::reported_version);

        // Memory
        pub maxmemory: usize = 0, Memory(0, ULONG);
        pub maxmemory_samples: usize = 5, Integer(1, INT);
        pub maxmemory_eviction_tenacity: u32 = 10, Integer(0, 100);
        pub maxmemory_clients: BytesOrPercent = BytesOrPercent::Bytes(0), MemoryOrPercent;
        pub activedefrag: bool = false, YesNo;
        pub active_defrag_cycle_min: u32 = 1, Integer(1, 99);
        pub active_defrag_cycle_max: u32 = 25, Integer(1, 99);
        pub active_defrag_threshold_lower: u32 = 10, Integer(0, 1000);
        pub active_defrag_threshold_upper: u32 = 100, Integer(0, 1000);
        pub active_defrag_ignore_bytes: u64 = 100 << 20, Memory(1, LONG);
        pub active_defrag_max_scan_fields: u64 = 1000, Integer(1, LONG);
        pub active_defrag_cycle_us: u32 = 500, Integer(0, 100_000);
        pub lazyfree_lazy_eviction: bool = false, YesNo;

        // Keys
        pub maxmemory_policy: EvictionPolicy = EvictionPolicy::NoEviction, choices::EVICTION_POLICY;
        pub lfu_log_factor: u32 = 10, Integer(0, INT);
        pub lfu_decay_time: u32 = 1, Integer(0, INT);
        pub active_expire_effort: u32 = 1, Integer(1, 10);
        pub lazyfree_lazy_expire: bool = false, YesNo;
        pub lazyfree_lazy_server_del: bool = false, YesNo;
        pub lazyfree_lazy_user_del: bool = false, YesNo;
        pub lazyfree_lazy_user_flush: bool = false, YesNo;

        // Encodings
        pub hash_max_listpack_entries: usize = 512, Integer(0, LONG), alias("hash-max-ziplist-entries");
        pub hash_max_listpack_value: usize = 64, Memory(0, LONG), alias("hash-max-ziplist-value");
        pub list_max_listpack_size: i32 = -2, Integer(INT_MIN, INT), alias("list-max-ziplist-size");
        pub set_max_intset_entries: usize = 512, Integer(0, LONG);
        pub set_max_listpack_entries: usize = 128, Integer(0, LONG);
        pub set_max_listpack_value: usize = 64, Integer(0, LONG);
        pub zset_max_listpack_entries: usize = 128, Integer(0, LONG), alias("zset-max-ziplist-entries");
        pub zset_max_listpack_value: usize = 64, Memory(0, LONG), alias("zset-max-ziplist-value");
        pub hll_sparse_max_bytes: usize = 3000, Memory(0, LONG);
        pub stream_idmp_duration: u32 = 100, Integer(1, 86_400);
        pub stream_idmp_maxsize: u32 = 100, Integer(1, 10_000);
        pub stream_node_max_bytes: usize = 4096, Memory(0, LONG);
        pub stream_node_max_entries: usize = 100, Integer(0, LONG);

        // Snapshots
        pub save: Vec<SavePoint> = SavePoint::DEFAULTS.into(), SavePoints, cumulative;
        pub dbfilename: Word = "dump.rdb".into(), Checked(checks::snapshot_name), protected;
        pub stop_writes_on_bgsave_error: bool = true, YesNo;
        pub rdbcompression: bool = true, YesNo;
        pub rdb_dialect: RdbDialect = RdbDialect::Redis, choices::RDB_DIALECT;
        pub rdbchecksum: bool = true, YesNo, immutable;
        pub rdb_key_save_delay: i32 = 0, Integer(INT_MIN, INT), hidden;
        pub key_load_delay: i32 = 0, Integer(INT_MIN, INT), hidden;
        pub shutdown_on_sigint: ShutdownOptions = ShutdownOptions::default(), ShutdownWords;
        pub shutdown_on_sigterm: ShutdownOptions = ShutdownOptions::default(), ShutdownWords;

        // The append-only file
        pub appendonly: bool = false, YesNo;
        pub appendfilename: Word = "appendonly.aof".into(), Checked(checks::aof_name), immutable;
        pub appenddirname: Word = "appendonlydir".into(), Checked(checks::aof_directory), immutable;
        pub appendfsync: AppendFsync = AppendFsync::EverySecond, choices::APPEND_FSYNC;
        pub no_appendfsync_on_rewrite: bool = false, YesNo;
        pub auto_aof_rewrite_percentage: u32 = 100, Integer(0, INT);
        pub auto_aof_rewrite_min_size: u64 = 64 << 20, Memory(0, LONG);
        pub aof_load_truncated: bool = true, YesNo;
        pub aof_load_corrupt_tail_max_size: usize = 0, Memory(0, LONG);
        pub aof_use_rdb_preamble: bool = true, YesNo;
        pub aof_timestamp_enabled: bool = false, YesNo;
        pub aof_disable_auto_gc: bool = false, YesNo, hidden;

        // Replication
        pub replicaof: Option<(Word, u16)> = None, Primary, alias("slaveof"), immutable;
        pub masteruser: Word = Word::new(), Text, sensitive;
        pub masterauth: Option<Vec<u8>> = None, Bytes, sensitive;
        pub primaryuser: Word = Word::new(), Text, sensitive, hidden;
        pub primaryauth: Option<Vec<u8>> = None, Bytes, sensitive, hidden;
        pub min_replicas_to_write: usize = 0, Integer(0, INT), alias("min-slaves-to-write");
        pub min_replicas_max_lag: u64 = 10, Integer(0, INT), alias("min-slaves-max-lag");
        pub replica_serve_stale_data: bool = true, YesNo, alias("slave-serve-stale-data");
        pub replica_read_only: bool = true, YesNo, alias("slave-read-only");
        pub replica_ignore_maxmemory: bool = true, YesNo, alias("slave-ignore-maxmemory");
        pub replica_priority: u32 = 100, Integer(0, INT), alias("slave-priority");
        pub replica_announced: bool = true, YesNo;
        pub replica_announce_ip: Word = Word::new(), Text, alias("slave-announce-ip");
        pub replica_announce_port: u16 = 0, PORT, alias("slave-announce-port");
        pub repl_timeout: u32 = 60, Integer(1, INT);
        pub repl_ping_replica_period: u64 = 10, Integer(1, INT), alias("repl-ping-slave-period");
        pub repl_backlog_size: usize = 1 << 20, Memory(1, LONG);
        pub repl_backlog_ttl: u64 = 3600, Integer(0, LONG);
        pub repl_disable_tcp_nodelay: bool = false, YesNo;
        pub repl_diskless_sync: bool = true, YesNo;
        pub repl_diskless_sync_delay: u64 = 5, Integer(0, INT);
        pub repl_diskless_sync_max_replicas: usize = 0, Integer(0, INT);
        pub repl_diskless_load: DisklessLoad = DisklessLoad::Disabled, choices::DISKLESS_LOAD;
        pub propagation_error_behavior: OnPropagationError = OnPropagationError::Ignore,
            choices::ON_PROPAGATION_ERROR;
        pub shutdown_timeout: u32 = 10, Integer(0, INT);
        pub rdb_del_sync_files: bool = false, YesNo;

        // Cluster
        pub cluster_enabled: bool = false, YesNo, immutable;
        pub cluster_config_file: Word = "nodes.conf".into(), Text, immutable;
        pub cluster_port: u16 = 0, PORT, immutable;
        pub cluster_node_timeout: u64 = 15_000, Integer(0, LONG);
        pub cluster_ping_interval: u64 = 0, Integer(0, LONG), hidden;
        pub cluster_link_sendbuf_limit: usize = 0, Memory(0, ULONG);
        /// Herald-specific limit on the bytes of published messages queued for another node.
        pub cluster_publish_queue_limit: usize = 64 << 20, Memory(1 << 10, LONG);
        pub cluster_require_full_coverage: bool = true, YesNo;
        pub cluster_allow_reads_when_down: bool = false, YesNo;
        pub cluster_allow_pubsubshard_when_down: bool = true, YesNo;
        pub cluster_allow_replica_migration: bool = true, YesNo;
        pub cluster_migration_barrier: usize = 1, Integer(0, INT);
        pub cluster_replica_no_failover: bool = false, YesNo, alias("cluster-slave-no-failover");
        pub cluster_replica_validity_factor: u64 = 10, Integer(0, INT),
            alias("cluster-slave-validity-factor");
        pub cluster_slot_stats_enabled: SlotMetrics = SlotMetrics::default(), SlotMetricWords;
        pub cluster_announce_ip: Word = Word::new(), Checked(checks::announced_ip);
        pub cluster_announce_port: u16 = 0, PORT;
        pub cluster_announce_bus_port: u16 = 0, PORT;
        pub cluster_announce_tls_port: u16 = 0, PORT;
        pub cluster_announce_hostname: Word = Word::new(), Checked(checks::host_name);
        pub cluster_announce_human_nodename: Word = Word::new(), Checked(checks::node_name);
        pub cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip,
            choices::ENDPOINT_TYPE;
    }

    Ignored {
        // The process
        always_show_logo: bool = false, YesNo, immutable;
        locale_collate: Word = Word::new(), Text;
        ignore_warnings: Word = Word::new(), Text;
        crash_log_enabled: bool = true, YesNo;
        crash_memcheck_enabled: bool = true, YesNo;
        use_exit_on_panic: bool = false, YesNo, hidden;
        watchdog_period: u32 = 0, Integer(0, INT), hidden;
        oom_score_adj: &'static str = "no", choices::OOM_SCORE_ADJUSTMENT;
        oom_score_adj_values: [i32; 3] = [0, 200, 800], OomScores;
        io_threads: u32 = 1, Integer(1, 128), immutable;
        io_threads_do_reads: bool = false, YesNo, immutable;
        server_cpulist: Word = Word::new(), Text, immutable, underscored;
        bio_cpulist: Word = Word::new(), Text, immutable, underscored;
        aof_rewrite_cpulist: Word = Word::new(), Text, immutable, underscored;
        bgsave_cpulist: Word = Word::new(), Text, immutable, underscored;

        // Sockets
        socket_mark_id: u32 = 0, Integer(0, UINT), immutable;
        rdma_port: u16 = 0, PORT, hidden, refused("Herald has no RDMA transport");

        // Modules
        enable_module_command: Guard = Guard::No, choices::GUARD, immutable;

        // TLS
        tls_dh_params_file: Word = Word::new(), Text;

        // Memory
        activerehashing: bool = true, YesNo;
        jemalloc_bg_thread: bool = true, YesNo;

        list_compress_depth: u32 = 0, Integer(0, INT);
        array_slice_size: u32 = 4096, PowerOfTwo(Integer(256, 65536), "array-slice-size");
        array_sparse_kmax: u32 = 10, Integer(0, 256);
        array_sparse_kmin: u32 = 5, Integer(0, 256);

        // Persistence
        rdb_save_incremental_fsync: bool = true, YesNo;
        sanitize_dump_payload: &'static str = "no", choices::SANITIZE_DUMP_PAYLOAD;
        loading_process_events_interval_bytes: u32 = 2 << 20, Integer(1024, INT), hidden;
        aof_rewrite_incremental_fsync: bool = true, YesNo;

        // Replication
        replica_lazy_flush: bool = false, YesNo, alias("slave-lazy-flush");
        replica_ignore_disk_write_errors: bool = false, YesNo;
        import_mode: bool = false, YesNo, hidden, refused("Herald has no import mode");

        // Cluster
        cluster_databases: u32 = 1, Integer(1, INT), immutable, hidden,
            refused("Herald does not support several databases in a cluster");
    }
}

impl Config {
    /// Whether a shutdown with these options saves an RDB file.
    pub fn saves_on_shutdown(&self, options: ShutdownOptions) -> bool {
        options.save.unwrap_or(!self.save.is_empty())
    }

    pub fn metrics_addresses(&self) -> &[String] {
        if self.metrics_bind.is_empty() { &self.bind } else { &self.metrics_bind }
    }

    /// Whether this is a cluster node that exchanges keyspace events with the other nodes.
    #[inline]
    pub fn shares_events(&self) -> bool {
        self.cluster_enabled && self.notify_keyspace_events_scope == EventScope::Cluster
    }
}

/// Directives from Valkey and other Redis versions. Herald accepts any value for these and ignores
/// it, so that config files written for those servers still load.
const FOREIGN: &[&str] = &[
    // Before Redis 7.2
    "glueoutputbuf",
    "gopher-enabled",
    "hash-max-zipmap-entries",
    "hash-max-zipmap-value",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "really-use-vm",
    "vm-enabled",
    "vm-max-memory",
    "vm-max-threads",
    "vm-page-size",
    "vm-pages",
    "vm-swap-file",
    // After Redis 7.2
    "aof-rewrite-cpulist",
    "bgsave-cpulist",
    "bio-cpulist",
    "cluster-compatibility-sample-ratio",
    "cluster-slot-migration-handoff-max-lag-bytes",
    "cluster-slot-migration-max-archived-tasks",
    "cluster-slot-migration-sync-buffer-drain-timeout",
    "cluster-slot-migration-write-pause-timeout",
    "hide-user-data-from-log",
    "key-memory-histograms",
    "lazyexpire-nested-arbitrary-keys",
    "lookahead",
    "lua-enable-deprecated-api",
    "max-new-connections-per-cycle",
    "max-new-tls-connections-per-cycle",
    "repl-rdb-channel",
    "replica-full-sync-buffer-limit",
    "server-cpulist",
    "vset-force-single-threaded-execution",
    // Valkey
    "cluster-announce-client-ipv4",
    "cluster-announce-client-ipv6",
    "cluster-announce-client-port",
    "cluster-announce-client-tls-port",
    "cluster-blacklist-ttl",
    "cluster-config-save-behavior",
    "cluster-manual-failover-timeout",
    "cluster-message-gossip-perc",
    "cluster-slot-migration-log-max-len",
    "debug-context",
    "dual-channel-replication-enabled",
    "enable-debug-assert",
    "events-per-io-thread",
    "extended-redis-compatibility",
    "hash-seed",
    "io-threads-always-active",
    "lua-enable-insecure-api",
    "min-io-threads-avoid-copy-reply",
    "min-string-size-avoid-copy-reply",
    "min-string-size-avoid-copy-reply-threaded",
    "mptcp",
    "prefetch-batch-max-size",
    "rdb-version-check",
    "rdma-bind",
    "rdma-completion-vector",
    "rdma-rx-size",
    "repl-mptcp",
    "slot-migration-max-failover-repl-bytes",
    "tls-auto-reload-interval",
];

/// The config file keywords that are not settings, and so are unknown to `CONFIG GET` and `SET`.
pub const STATEMENTS: [(&str, Statement); 7] = [
    ("include", Statement::Include),
    ("rename-command", Statement::RenameCommand),
    ("user", Statement::User),
    ("loadmodule", Statement::Refused("Herald does not load modules")),
    ("sentinel", Statement::Sentinel),
    ("test-memory", Statement::Refused("Herald has no memory test")),
    ("check-system", Statement::Refused("Herald has no system check")),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Statement {
    Include,
    RenameCommand,
    User,
    Sentinel,
    Refused(&'static str),
}

impl Statement {
    pub fn find(name: &[u8]) -> Option<Self> {
        let row = STATEMENTS.iter().find(|row| name.eq_ignore_ascii_case(row.0.as_bytes()));
        row.map(|row| row.1)
    }
}

impl Config {
    /// The Redis version that `INFO` and `HELLO` give, by which clients choose their commands.
    pub fn reported_version(&self) -> &str {
        let lower = str::from_utf8(&self.reported_redis_version).ok();
        lower.filter(|version| !version.is_empty()).unwrap_or(REDIS_VERSION)
    }
}

pub fn directives() -> Vec<Directive> {
    let foreign = |&name| Directive::new(name, Support::Ignored, Foreign(name)).hidden();
    typed_directives().into_iter().chain(FOREIGN.iter().map(foreign)).collect()
}

/// The current directory, or an empty path if that directory has been deleted. In that case, a
/// `dir` line with an absolute path still gives the server a usable directory.
fn working_directory() -> PathBuf {
    std::env::current_dir().unwrap_or_default()
}
