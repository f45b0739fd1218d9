//! Parses the fields that a sentinel needs from a server's `INFO` reply.

use super::{Address, Ms, Word, parse};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica => "slave",
        }
    }
}

#[derive(Debug, Default)]
pub struct Report {
    pub run_id: Option<Word>,
    pub role: Option<Role>,
    /// The replicas that are connected to the server.
    pub replicas: Vec<Address>,
    pub replication: Replication,
    /// Whether a `FAILOVER` command is in progress. `None` if the server has no such command.
    pub is_handing_over: Option<bool>,
}

/// The `INFO` fields that only a replica reports.
#[derive(Debug)]
pub struct Replication {
    /// The address of the server that this replica replicates.
    pub source: Option<Address>,
    pub is_link_up: bool,
    /// How long the replica's link to its primary has been down. Zero while the link is up, and
    /// negative if it has never been up.
    pub link_down_ms: Ms,
    pub priority: u32,
    pub offset: u64,
    pub is_announced: bool,
}

impl Default for Replication {
    fn default() -> Self {
        Self {
            source: None,
            is_link_up: false,
            link_down_ms: 0,
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }
}

impl Report {
    /// Parses an `INFO` reply. A missing or invalid field keeps its default, except that an invalid
    /// link down time is read as very long.
    pub fn parse(info: &[u8]) -> Self {
        let mut report = Self::default();
        let replication = &mut report.replication;
        let (mut source_host, mut source_port) = ("", "");
        let info = String::from_utf8_lossy(info);
        for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
            match name {
                "run_id" => report.run_id = Some(value.as_bytes().into()),
                "role" if value == "master" => report.role = Some(Role::Primary),
                "role" if value == "slave" => report.role = Some(Role::Replica),
                "master_failover_state" => report.is_handing_over = Some(value != "no-failover"),
                "master_host" => source_host = value,
                "master_port" => source_port = value,
                "master_link_status" => replication.is_link_up = value == "up",
                "master_link_down_since_seconds" => {
                    replication.link_down_ms = Ms::from(value.parse().unwrap_or(i32::MAX)) * 1000;
                }
                "slave_priority" => {
                    replication.priority = value.parse().unwrap_or(replication.priority);
                }
                "slave_repl_offset" => replication.offset = value.parse().unwrap_or_default(),
                "replica_announced" => replication.is_announced = value != "0",
                _ if is_replica_field(name) => report.replicas.extend(replica_address(value)),
                _ => {}
            }
        }
        replication.source = Address::parse(source_host.as_bytes(), source_port.as_bytes());
        report
    }
}

fn is_replica_field(name: &str) -> bool {
    name.strip_prefix("slave").is_some_and(|number| parse::<u32>(number.as_bytes()).is_some())
}

/// Parses the value of a `slave<n>` field, such as `ip=10.0.0.2,port=6379,state=online,…`.
fn replica_address(value: &str) -> Option<Address> {
    let field = |name| value.split(',').find_map(|field| field.strip_prefix(name));
    Address::parse(field("ip=")?.as_bytes(), field("port=")?.as_bytes())
        .filter(|address| address.port != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLICA: &str = "# Server\r\nrun_id:abc\r\n\r\n# Replication\r\nrole:slave\r\n\
        master_host:db-0.local\r\nmaster_port:6379\r\nmaster_link_status:down\r\n\
        slave_repl_offset:1234\r\nmaster_link_down_since_seconds:7\r\nslave_priority:5\r\n\
        slave_read_only:1\r\nreplica_announced:0\r\nconnected_slaves:2\r\n\
        slave0:ip=::1,port=6380,state=online,offset=1,lag=0\r\n\
        slave1:ip=10.0.0.3,port=0,state=online,offset=1,lag=0\r\n";

    #[test]
    fn a_replica_reports_its_source_its_standing_and_its_own_replicas() {
        let Report { run_id, role, replicas, replication, .. } = Report::parse(REPLICA.as_bytes());
        assert_eq!((run_id.as_deref(), role), (Some(&b"abc"[..]), Some(Role::Replica)));
        assert_eq!(replicas, [Address::parse(b"::1", b"6380").unwrap()]);
        assert_eq!(replication.source, Address::parse(b"db-0.local", b"6379"));
        assert_eq!((replication.is_link_up, replication.link_down_ms), (false, 7000));
        assert_eq!((replication.priority, replication.offset), (5, 1234));
        assert!(!replication.is_announced);
    }

    #[test]
    fn damage_to_other_lines_leaves_a_field_readable() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..1000 {
            let mut info = REPLICA.as_bytes().to_vec();
            for _ in 0..8 {
                info[rng.usize(25..REPLICA.len())] = rng.u8(..);
            }
            assert_eq!(Report::parse(&info).run_id.as_deref(), Some(&b"abc"[..]));
        }
    }
}
