//! Waiting for replicas: `WAIT`, `WAITAOF`, `FAILOVER` and `SHUTDOWN`.

use crate::support::{Server, assert_contains};

#[test]
fn wait_counts_the_replicas_that_have_this_clients_writes() {
    let primary = Server::replicating("");
    let replicas = [primary.replica(""), primary.replica("")];
    let [mut writer, mut reader] = primary.clients();
    writer.ok("SET a 1");
    writer.answers("WAIT 2 0", ":2");
    replicas[0].signal(libc::SIGSTOP);
    writer.ok("SET a 2");
    writer.answers("WAIT 1 0", ":1");
    writer.answers("WAIT 2 20", ":1");
    reader.answers("WAIT 2 0", ":2");
    writer.send("WAIT 2 0");
    replicas[0].signal(libc::SIGCONT);
    writer.receives(":2");
}

#[test]
fn waitaof_counts_only_files_that_are_synced() {
    let primary = Server::replicating("--appendonly yes --appendfsync no");
    let mut client = primary.client();
    client.ok("SET a 1");
    client.answers("WAITAOF 1 0 20", "[:0 :0]");
    client.ok("CONFIG SET appendfsync everysec");
    client.answers("WAITAOF 1 0 0", "[:1 :0]");
    let _replicas = [primary.replica("--appendonly yes --appendfsync always"), primary.replica("")];
    client.ok("SET a 2");
    client.answers("WAITAOF 1 1 0", "[:1 :1]");
    client.answers("WAITAOF 1 2 20", "[:1 :1]");
}

#[test]
fn failover_holds_writes_until_the_replica_has_taken_over() {
    let old = Server::replicating("");
    let new = old.replica("");
    let [mut admin, mut writer] = old.clients();
    new.signal(libc::SIGSTOP);
    writer.ok("SET a 1");
    admin.ok(format!("FAILOVER TO 127.0.0.1 {}", new.port));
    writer.send("SET a 2");
    old.wait_for_info("master_failover_state=waiting-for-sync blocked_clients=1");
    admin.ok("CLIENT UNPAUSE");
    admin.answers("GET a", "1");
    new.signal(libc::SIGCONT);
    assert_contains(&writer.read().to_string(), "READONLY");
    old.catch_up_with(&new);
    new.client().answers("GET a", "1");
    new.client().info().check("role=master sync_full=0 sync_partial_ok=1");
}

#[test]
fn a_failover_that_times_out_or_is_refused_lets_writes_through() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let mut client = primary.client();
    replica.signal(libc::SIGSTOP);
    client.ok("SET a 1");
    client.ok("FAILOVER TIMEOUT 20");
    client.ok("SET a 2");
    replica.signal(libc::SIGCONT);
    replica.client().ok("ACL SETUSER default -psync");
    client.ok("FAILOVER");
    client.ok("SET a 3");
    client.info().check("role=master master_failover_state=no-failover");
    replica.catch_up_with(&primary);
}

#[test]
fn shutdown_waits_for_a_lagging_replica_and_can_be_aborted() {
    let mut primary = Server::replicating("--shutdown-timeout 600");
    let replica = primary.replica("");
    let [mut admin, mut other] = primary.clients();
    replica.signal(libc::SIGSTOP);
    other.ok("SET a 1");
    admin.send("SHUTDOWN NOSAVE");
    primary.wait_for_info("blocked_clients=1");
    other.ok("SHUTDOWN ABORT");
    admin.check_next("-ERR Errors trying to SHUTDOWN. Check logs.\r\n");
    other.ok("SET a 2");
    primary.signal(libc::SIGTERM);
    primary.wait_for_log("Received SIGTERM");
    other.send("SET a 3");
    primary.wait_for_info("blocked_clients=1");
    replica.signal(libc::SIGCONT);
    primary.wait_for_exit().check(0, &["1 of 1 replicas are in sync"]);
    replica.client().answers("GET a", "2");
}

#[test]
fn a_paused_replica_applies_nothing_until_the_pause_ends() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.ok("CLIENT PAUSE 600000 WRITE");
    writer.ok("SET a 1");
    writer.answers("WAIT 1 20", ":0");
    reader.answers("EXISTS a", ":0");
    reader.ok("CLIENT UNPAUSE");
    writer.answers("WAIT 1 0", ":1");
}
