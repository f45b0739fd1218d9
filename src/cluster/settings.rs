//! The `cluster-*` config directives, converted into the values that the state machine uses.

use super::Ms;
use super::node::Endpoint;
use crate::config::Config;

/// Unless `cluster-port` is set, the cluster bus port is the client port plus this offset.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// Cap on configured durations, in milliseconds, so that adding a few of them cannot overflow.
const MAX_SPAN: u64 = 1 << 48;

pub struct Settings {
    pub(super) node_timeout: Ms,
    pub(super) ping_interval: Ms,
    /// A replica that has not heard from its primary for longer than this does not start an
    /// automatic failover. `None` means no limit.
    pub(super) max_data_age: Option<Ms>,
    pub(super) uses_tls: bool,
    /// The address that this node advertises. Its `ip` is empty without `cluster-announce-ip`.
    pub(super) endpoint: Endpoint,
    pub(super) hostname: String,
    pub(super) human_nodename: String,
    pub(super) needs_full_coverage: bool,
    pub(super) refuses_failover: bool,
    /// `cluster-allow-replica-migration`.
    pub(super) allows_replica_migration: bool,
    pub(super) migration_barrier: usize,
    pub(super) max_message_len: usize,
    /// `notify-keyspace-events-scope cluster`.
    pub(super) shares_events: bool,
}

impl Settings {
    /// `bus_port` is the port that the cluster bus actually listens on.
    pub fn new(config: &Config, bus_port: u16) -> Self {
        let span = |ms: u64| ms.min(MAX_SPAN) as Ms;
        let or = |announced: u16, actual: u16| if announced == 0 { actual } else { announced };
        let text = |word: &[u8]| String::from_utf8_lossy(word).into_owned();
        let (timeout, factor) =
            (config.cluster_node_timeout, config.cluster_replica_validity_factor);
        Self {
            node_timeout: span(timeout),
            ping_interval: span(match config.cluster_ping_interval {
                0 => timeout / 2,
                interval => interval,
            }),
            // Redis's limit: `factor` node timeouts, plus one timeout to detect the failure, plus
            // the ping period, during which an idle primary sends nothing.
            max_data_age: (factor > 0).then(|| {
                span(timeout.saturating_mul(factor + 1))
                    + span(config.repl_ping_replica_period * 1000)
            }),
            uses_tls: config.tls_cluster,
            endpoint: Endpoint {
                ip: text(&config.cluster_announce_ip),
                tcp_port: or(config.cluster_announce_port, config.port),
                tls_port: or(config.cluster_announce_tls_port, config.tls_port),
                bus_port: or(config.cluster_announce_bus_port, bus_port),
            },
            hostname: text(&config.cluster_announce_hostname),
            human_nodename: text(&config.cluster_announce_human_nodename),
            needs_full_coverage: config.cluster_require_full_coverage,
            refuses_failover: config.cluster_replica_no_failover,
            allows_replica_migration: config.cluster_allow_replica_migration,
            migration_barrier: config.cluster_migration_barrier,
            max_message_len: config.proto_max_bulk_len.max(512 << 20).saturating_mul(2),
            shares_events: config.shares_events(),
        }
    }
}
