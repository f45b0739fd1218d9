//! Tests `SENTINEL FAILOVER <name> COORDINATED`.

use crate::support::Product::Herald;
use crate::support::{Deployment, Port, Server, Traffic, assert_contains, wait_until};

const COORDINATED: &str = "SENTINEL FAILOVER cache COORDINATED";

/// Starts a primary, a replica, and a sentinel that logs in to both with these ACL `rights`.
fn start_with_rights(rights: &str) -> [Server; 3] {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    for server in [&primary, &replica] {
        server.client().ok(format!("ACL SETUSER watcher on >secret &__sentinel__:hello {rights}"));
    }
    let sentinel = Server::sentinel(&format!(
        "sentinel monitor cache 127.0.0.1 {} 1\nsentinel failover-timeout cache 3000\n\
         sentinel auth-user cache watcher\nsentinel auth-pass cache secret",
        primary.port
    ));
    sentinel.hurry();
    sentinel.wait_for_members("REPLICAS", 1);
    [primary, replica, sentinel]
}

#[test]
fn no_acknowledged_write_or_message_is_lost() {
    let deployment = Deployment::start(Herald, [Herald; 3]);
    deployment.check_coordinated_failover();
    assert_contains(&deployment.primary.log(), "FAILOVER requested to 127.0.0.1:");
}

#[test]
fn a_replica_that_stalls_or_dies_leaves_the_primary_in_place() {
    for signal in [libc::SIGCONT, libc::SIGKILL] {
        let deployment = Deployment::start(Herald, [Herald; 3]);
        let Deployment { primary, replicas, sentinels, .. } = &deployment;
        // A replica is unfit once its last `INFO` is three periods old.
        sentinels[0].client().ok("SENTINEL DEBUG info-period 10000");
        let traffic = Traffic::start(&deployment);
        replicas.iter().for_each(|replica| replica.signal(libc::SIGSTOP));
        sentinels[0].client().ok(COORDINATED);
        primary.wait_for_log("FAILOVER requested");
        if signal == libc::SIGKILL {
            replicas.iter().for_each(|replica| replica.signal(signal));
        }
        sentinels[0].wait_for_log("-failover-abort-slave-timeout");
        traffic.check_nothing_lost_on(primary);
        drop(traffic);
        if signal == libc::SIGCONT {
            replicas.iter().for_each(|replica| replica.signal(signal));
            replicas.iter().for_each(|replica| replica.catch_up_with(primary));
            deployment.check_coordinated_failover();
        }
    }
}

/// A replica that has acknowledged everything makes the primary demote itself at once, and the
/// primary's own `TIMEOUT` does not cover the wait that follows.
#[test]
fn a_primary_that_has_demoted_itself_for_a_stalled_replica_gets_its_role_back() {
    let [primary, replica, sentinel] = start_with_rights("+@all");
    // After the first hello message, nothing may move the replication offset.
    wait_until(|| primary.client().info().get("master_repl_offset") != Some("0"));
    sentinel.client().ok("SENTINEL DEBUG publish-period 3600000 info-period 10000");
    sentinel.wait_for_watched("link-pending-commands", "0");
    let mut client = primary.client();
    wait_until(|| {
        let info = client.info();
        info["slave0"].contains(&format!("offset={},", &info["master_repl_offset"]))
    });
    replica.signal(libc::SIGSTOP);
    sentinel.client().ok(COORDINATED);
    primary.wait_for_log("is synced, failing over");
    sentinel.wait_for_log("-failover-abort-slave-timeout");
    primary.wait_for_info("role=master");
    client.ok("SET a 1");
    replica.signal(libc::SIGCONT);
    wait_until(|| replica.has_key("a"));
}

#[test]
fn the_documented_rights_suffice_and_a_missing_right_is_logged() {
    let manual = include_str!("../../docs/sentinel.md");
    let rule = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    let rights = &rule[rule.find('+').unwrap()..];
    let [primary, replica, sentinel] = start_with_rights(&format!("{rights} -failover"));
    sentinel.client().ok(COORDINATED);
    sentinel.wait_for_log("refused to hand over: NOPERM");
    primary.client().ok("SET a 1");

    primary.client().ok("ACL SETUSER watcher +failover");
    sentinel.client().ok(COORDINATED);
    sentinel.wait_for_watched("port", &replica.port.to_string());
    sentinel.wait_for_members("REPLICAS", 1);
    assert_eq!(primary.client().call("ACL LOG").items().len(), 1);
    replica.client().answers("ACL LOG", "[]");
}

#[test]
fn bad_requests_get_valkeys_errors() {
    let primary = Server::start();
    let sentinel = Server::sentinel(&format!(
        "sentinel monitor cache 127.0.0.1 {} 1\nsentinel monitor dead 127.0.0.1 {} 1",
        primary.port,
        Port::closed()
    ));
    wait_until(|| !sentinel.watched("runid").is_empty());
    let cases = [
        ("cache x", "-ERR Unknown failover option specified"),
        ("other x", "-ERR No such master with that name"),
        ("other coordinated x", "-ERR wrong number of arguments for 'sentinel|failover' command"),
        ("dead coordinated", "-NOGOODPRIMARY Primary does not support FAILOVER command"),
        ("cache coordinated", "-NOGOODSLAVE No suitable replica to promote"),
    ];
    for (arguments, error) in cases {
        sentinel.client().answers(format!("SENTINEL FAILOVER {arguments}"), error);
    }
}
