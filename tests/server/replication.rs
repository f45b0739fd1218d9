//! Tests what a primary propagates to its replicas, and which commands replicas accept from
//! clients.

use crate::support::{Port, Server, TlsServer, assert_contains, build_every_type, wait_until};

const READ_ONLY: &str = "-READONLY You can't write against a read only replica.\r\n";

#[test]
fn every_way_of_syncing_brings_every_type_and_the_functions() {
    let primary = Server::replicating("");
    let mut client = primary.client();
    build_every_type(&mut client);
    let library = "#!lua name=l\nredis.register_function{function_name='f',callback=function() return 7 end,flags={'no-writes'}}";
    client.answers(["FUNCTION", "LOAD", library], "l");
    for (is_diskless, load) in
        [("no", "disabled"), ("no", "swapdb"), ("yes", "disabled"), ("yes", "on-empty-db")]
    {
        client.ok(format!("CONFIG SET repl-diskless-sync {is_diskless}"));
        let replica = primary.replica(&format!("--repl-diskless-load {load}"));
        client.call("INCR after");
        replica.catch_up_with(&primary);
        assert_eq!(replica.digest(), primary.digest());
        replica.client().answers("FCALL f 0", ":7");
        assert_eq!(replica.path("dump.rdb").exists(), load == "disabled");
    }
}

#[test]
fn subscribers_of_a_replica_and_of_its_replica_hear_messages_in_order() {
    let primary = Server::replicating("--appendonly yes");
    let middle = primary.replica("");
    let last = middle.replica("");
    let mut subscribers = [middle.client(), last.client()];
    for subscriber in &mut subscribers {
        subscriber.answers("SUBSCRIBE a", "[subscribe a :1]");
        subscriber.answers("SSUBSCRIBE b", "[ssubscribe b :1]");
    }
    let mut publisher = primary.client();
    publisher.answers("PUBLISH a 1", ":0");
    publisher.answers("SPUBLISH b 2", ":0");
    publisher.answers("EVAL \"return redis.call('PUBLISH', 'a', 3)\" 0", ":0");
    for subscriber in &mut subscribers {
        subscriber.receives("[message a 1] [smessage b 2] [message a 3]");
    }
    assert_eq!(primary.read_file("appendonlydir/appendonly.aof.1.incr.aof"), "");
}

#[test]
fn set_repl_chooses_between_the_file_and_the_replicas() {
    let primary = Server::replicating("--appendonly yes");
    let replica = primary.replica("");
    let script = "redis.set_repl(redis.REPL_AOF) redis.call('SET', 'filed', 1) \
                  redis.set_repl(redis.REPL_REPLICA) redis.call('SET', 'sent', 1)";
    primary.client().call(["EVAL", script, "0"]);
    replica.catch_up_with(&primary);
    replica.client().answers("KEYS *", "[sent]");
    primary.restart("--appendonly yes").client().answers("KEYS *", "[filed]");
}

#[test]
fn a_replica_refuses_writes_however_they_come() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let mut client = replica.client();
    client.check("SET a 1", READ_ONLY);
    client.check(["EVAL", "#!lua\nreturn 1", "0"], READ_ONLY);
    assert_contains(&client.call("EVAL \"redis.call('SET', 'a', 1)\" 0").to_string(), "READONLY");
    client.ok("MULTI");
    client.check("DEL a", READ_ONLY);
    assert_contains(&client.call("EXEC").to_string(), "EXECABORT");
    assert_eq!(client.call("HELLO").get("role").text(), "replica");
    client.answers("ROLE", &format!("[slave 127.0.0.1 :{} connected :0]", primary.port));
    primary.wait_for_info(&format!(
        "slave0=ip=127.0.0.1,port={},state=online,offset=0,lag=0",
        replica.port
    ));
    primary.client().answers("ROLE", &format!("[master :0 [[127.0.0.1 {} 0]]]", replica.port));
}

#[test]
fn an_expired_key_is_hidden_on_a_replica_and_stays_for_the_primary() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    writer.ok("SET gone 1 PX 1");
    replica.catch_up_with(&primary);
    wait_until(|| reader.call("EXISTS gone").integer() == 0);
    reader.answers("DBSIZE", ":1");
    // Simulate a `PERSIST` that the primary ran before the key expired. The replica must apply it,
    // even though the key has already expired by the replica's clock.
    writer.ok("DEBUG REPLICATE PERSIST gone");
    replica.catch_up_with(&primary);
    reader.answers("GET gone", "1");
    writer.answers("EXISTS gone", ":0");
    replica.catch_up_with(&primary);
    reader.answers("DBSIZE", ":0");
}

#[test]
fn a_writable_replica_expires_its_own_keys_and_passes_none_on() {
    let primary = Server::replicating("");
    let middle = primary.replica("--replica-read-only no");
    let last = middle.replica("");
    let mut client = middle.client();
    client.ok("SET own 1");
    client.ok("SET brief 1 PX 1");
    middle.wait_for_info("expired_keys=1 slave_expires_tracked_keys=0");
    primary.client().ok("SET shared 1");
    last.catch_up_with(&primary);
    last.client().answers("KEYS *", "[shared]");
}

#[test]
fn a_replica_that_is_cut_off_can_refuse_stale_data() {
    let server = Server::with(&format!(
        "--replica-serve-stale-data no --replicaof 127.0.0.1 {}",
        Port::reserve()
    ));
    let mut client = server.client();
    let refusal =
        "-MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.\r\n";
    client.check("GET a", refusal);
    client.check("EVAL 'return 1' 0", refusal);
    client.answers(["EVAL", "#!lua flags=allow-stale,no-writes\nreturn 1", "0"], ":1");
    client.info().check("master_link_status=down master_link_down_since_seconds=-1");
    client.ok("REPLICAOF NO ONE");
    client.ok("SET a 1");
}

#[test]
fn writes_need_as_many_replicas_as_asked_for() {
    let primary = Server::replicating("--min-replicas-to-write 1");
    let mut client = primary.client();
    client.check("SET a 1", "-NOREPLICAS Not enough good replicas to write.\r\n");
    let _replica = primary.replica("");
    primary.wait_for_info("min_slaves_good_slaves=1");
    client.ok("SET a 1");
}

#[test]
fn a_replica_logs_in_as_its_user_and_obeys_renamed_commands() {
    let flags = "--rename-command flushall wipe";
    let primary = Server::replicating(flags);
    let mut client = primary.client();
    client.ok("ACL SETUSER copier on >secret +psync +replconf +ping");
    client.ok("ACL SETUSER default -psync -sync");
    let replica = primary.replica(&format!("{flags} --masteruser copier --masterauth secret"));
    client.ok("SET a 1");
    client.ok("WIPE");
    replica.catch_up_with(&primary);
    replica.client().answers("DBSIZE", ":0");
}

#[test]
fn a_replica_syncs_over_tls_from_a_host_name() {
    let primary = TlsServer::with("--repl-diskless-sync-delay 0 --enable-debug-command yes");
    let mut client = primary.plain.client();
    client.ok("DEBUG POPULATE 3000 key 1000");
    let flags = format!(
        "--tls-replication yes --enable-debug-command yes --replicaof localhost {}",
        primary.port
    );
    let replica = primary.authority.launch(&Port::reserve(), &flags).start();
    replica.catch_up_with(&primary.plain);
    client.ok("SET after 1");
    replica.catch_up_with(&primary.plain);
    assert_eq!(replica.digest(), primary.plain.digest());
}

#[test]
fn becoming_a_replica_ends_blocked_clients_and_is_rewritten() {
    let server = crate::support::Launch::configured("").start();
    let [mut blocked, mut client] = server.clients();
    blocked.send("BLPOP list 0");
    server.wait_for_info("blocked_clients=1");
    let port = Port::reserve();
    client.ok(format!("REPLICAOF 127.0.0.1 {port}"));
    assert_contains(&blocked.read().to_string(), "UNBLOCKED");
    blocked.check_closed();
    client.ok("CONFIG REWRITE");
    assert_contains(&server.read_file("redis.conf"), &format!("replicaof \"127.0.0.1\" {port}"));
    client.ok("REPLICAOF NO ONE");
    client.ok("CONFIG REWRITE");
    assert!(!server.read_file("redis.conf").contains(&port.to_string()));
}

#[test]
fn an_announced_address_cannot_forge_fields_of_info() {
    let server = Server::start();
    for host in ["a,port=1", "a\r\nrole:slave", "a b"] {
        assert_contains(
            &server.client().call(["REPLCONF", "ip-address", host]).to_string(),
            "-ERR",
        );
    }
}
