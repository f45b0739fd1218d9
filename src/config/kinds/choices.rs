//! The directives that take one keyword from a fixed set: an enum for each, and its keywords.

use super::keywords::Choice;

/// Which clients may use a dangerous feature, as set by directives such as `enable-debug-command`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    No,
    Yes,
    /// Only clients connected over the loopback interface or a Unix socket.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervised {
    No,
    Upstart,
    Systemd,
    Auto,
}

/// The servers for which RDB data is written, where no encoding suits them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdbDialect {
    /// Redis 7.0 to 8.6.
    Redis,
    Redis8_8,
    Valkey9_0,
    /// Valkey 9.1 and later.
    Valkey,
}

impl RdbDialect {
    pub fn is_valkeys(self) -> bool {
        matches!(self, Self::Valkey9_0 | Self::Valkey)
    }
}

pub const RDB_DIALECT: Choice<RdbDialect> = Choice(&[
    ("redis", RdbDialect::Redis),
    ("redis-8.8", RdbDialect::Redis8_8),
    ("valkey-9.0", RdbDialect::Valkey9_0),
    ("valkey", RdbDialect::Valkey),
]);

pub const GUARD: Choice<Guard> =
    Choice(&[("no", Guard::No), ("yes", Guard::Yes), ("local", Guard::Local)]);

pub const LOG_LEVEL: Choice<LogLevel> = Choice(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

/// `log-format`: the layout of a log line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Legacy,
    Logfmt,
    Json,
}

pub const LOG_FORMAT: Choice<LogFormat> = Choice(&[
    ("legacy", LogFormat::Legacy),
    ("logfmt", LogFormat::Logfmt),
    ("json", LogFormat::Json),
]);

/// `log-timestamp-format`: how a log line shows the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimestampFormat {
    Legacy,
    Iso8601,
    Milliseconds,
}

pub const TIMESTAMP_FORMAT: Choice<TimestampFormat> = Choice(&[
    ("legacy", TimestampFormat::Legacy),
    ("iso8601", TimestampFormat::Iso8601),
    ("milliseconds", TimestampFormat::Milliseconds),
]);

pub const SUPERVISED: Choice<Supervised> = Choice(&[
    ("upstart", Supervised::Upstart),
    ("systemd", Supervised::Systemd),
    ("auto", Supervised::Auto),
    ("no", Supervised::No),
]);

pub const SYSLOG_FACILITY: Choice<libc::c_int> = Choice(&[
    ("user", libc::LOG_USER),
    ("local0", libc::LOG_LOCAL0),
    ("local1", libc::LOG_LOCAL1),
    ("local2", libc::LOG_LOCAL2),
    ("local3", libc::LOG_LOCAL3),
    ("local4", libc::LOG_LOCAL4),
    ("local5", libc::LOG_LOCAL5),
    ("local6", libc::LOG_LOCAL6),
    ("local7", libc::LOG_LOCAL7),
]);

pub const OOM_SCORE_ADJUSTMENT: Choice<&str> = Choice(&[
    ("no", "no"),
    ("yes", "relative"),
    ("relative", "relative"),
    ("absolute", "absolute"),
]);

pub const SANITIZE_DUMP_PAYLOAD: Choice<&str> =
    Choice(&[("no", "no"), ("yes", "yes"), ("clients", "clients")]);

/// `maxmemory-policy`: which keys may be evicted, and in what order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionPolicy {
    NoEviction,
    /// Only keys with a TTL are evicted.
    Volatile(EvictionOrder),
    AllKeys(EvictionOrder),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionOrder {
    Lru,
    Lfu,
    /// Least recently modified: like `Lru`, but reading a key does not count as using it.
    Lrm,
    Random,
    Ttl,
}

impl EvictionPolicy {
    pub fn order(self) -> Option<EvictionOrder> {
        match self {
            Self::NoEviction => None,
            Self::Volatile(order) | Self::AllKeys(order) => Some(order),
        }
    }
}

pub const EVICTION_POLICY: Choice<EvictionPolicy> = Choice(&[
    ("volatile-lru", EvictionPolicy::Volatile(EvictionOrder::Lru)),
    ("volatile-lfu", EvictionPolicy::Volatile(EvictionOrder::Lfu)),
    ("volatile-random", EvictionPolicy::Volatile(EvictionOrder::Random)),
    ("volatile-ttl", EvictionPolicy::Volatile(EvictionOrder::Ttl)),
    ("allkeys-lru", EvictionPolicy::AllKeys(EvictionOrder::Lru)),
    ("allkeys-lfu", EvictionPolicy::AllKeys(EvictionOrder::Lfu)),
    ("allkeys-random", EvictionPolicy::AllKeys(EvictionOrder::Random)),
    ("noeviction", EvictionPolicy::NoEviction),
    ("volatile-lrm", EvictionPolicy::Volatile(EvictionOrder::Lrm)),
    ("allkeys-lrm", EvictionPolicy::AllKeys(EvictionOrder::Lrm)),
]);

/// `appendfsync`: how often the AOF is synced to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AppendFsync {
    EverySecond,
    Always,
    No,
}

pub const APPEND_FSYNC: Choice<AppendFsync> = Choice(&[
    ("everysec", AppendFsync::EverySecond),
    ("always", AppendFsync::Always),
    ("no", AppendFsync::No),
]);

/// `tls-auth-clients`: whether a client must present a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsAuthClients {
    No,
    Yes,
    Optional,
}

pub const TLS_AUTH_CLIENTS: Choice<TlsAuthClients> = Choice(&[
    ("no", TlsAuthClients::No),
    ("yes", TlsAuthClients::Yes),
    ("optional", TlsAuthClients::Optional),
]);

/// `tls-auth-clients-user`: the part of a client's certificate that names its user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertificateField {
    CommonName,
    Uri,
}

pub const TLS_AUTH_CLIENTS_USER: Choice<Option<CertificateField>> = Choice(&[
    ("CN", Some(CertificateField::CommonName)),
    ("URI", Some(CertificateField::Uri)),
    ("off", None),
]);

/// `acl-pubsub-default`: the channels that a new user may access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefaultChannels {
    All,
    None,
}

pub const DEFAULT_CHANNELS: Choice<DefaultChannels> =
    Choice(&[("allchannels", DefaultChannels::All), ("resetchannels", DefaultChannels::None)]);

/// `repl-diskless-load`: when a replica loads its primary's snapshot without saving it to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DisklessLoad {
    Disabled,
    OnEmptyDb,
    SwapDb,
    /// Always. Redis calls this `flushdb`, and Valkey `flush-before-load`.
    FlushDb,
}

pub const DISKLESS_LOAD: Choice<DisklessLoad> = Choice(&[
    ("disabled", DisklessLoad::Disabled),
    ("on-empty-db", DisklessLoad::OnEmptyDb),
    ("swapdb", DisklessLoad::SwapDb),
    ("flushdb", DisklessLoad::FlushDb),
    ("flush-before-load", DisklessLoad::FlushDb),
]);

/// `propagation-error-behavior`: what a replica does when a command from its primary fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnPropagationError {
    Ignore,
    Panic,
    PanicOnReplicas,
}

pub const ON_PROPAGATION_ERROR: Choice<OnPropagationError> = Choice(&[
    ("ignore", OnPropagationError::Ignore),
    ("panic", OnPropagationError::Panic),
    ("panic-on-replicas", OnPropagationError::PanicOnReplicas),
]);

/// `notify-keyspace-events-scope`: whose keyspace events a cluster node's subscribers get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventScope {
    Node,
    Cluster,
}

pub const EVENT_SCOPE: Choice<EventScope> =
    Choice(&[("node", EventScope::Node), ("cluster", EventScope::Cluster)]);

/// `cluster-preferred-endpoint-type`: how redirections and `CLUSTER SLOTS` name a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    Unknown,
}

pub const ENDPOINT_TYPE: Choice<EndpointType> = Choice(&[
    ("ip", EndpointType::Ip),
    ("hostname", EndpointType::Hostname),
    ("unknown-endpoint", EndpointType::Unknown),
]);
