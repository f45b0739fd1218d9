//! Tests `notify-expired-values`.

use std::fs::OpenOptions;

use crate::support::{Client, DEBUG, Launch, Node, Server, form_cluster, wait_until};

const JOBS: &str = "--notify-expired-values job:*";
const STORED_JOBS: &str = "--notify-expired-values job:* --pubsub-history __expired@* 10";
const AOF: &str = "--appendonly yes --appendfsync always";

fn listen(server: &Server) -> Client {
    let mut client = server.client();
    client.call("PSUBSCRIBE __expired@*");
    client
}

#[track_caller]
fn check_message(listener: &mut Client, channel: &str, value: &[u8]) {
    let frame = listener.read();
    assert_eq!((&*frame.items()[2].text(), frame.items()[3].bytes()), (channel, value));
}

/// The values in the history of `__expired@0__:<key>`.
fn stored(server: &Server, key: &str) -> Vec<String> {
    let stream = format!("__history__:{{__expired@0__:{key}}}");
    let entries = server.client().call(["XRANGE", &stream, "-", "+"]);
    entries.items().iter().map(|entry| entry.items()[1].items().last().unwrap().text()).collect()
}

#[test]
fn active_expiry_publishes_matching_strings_only() {
    let server = Server::with(JOBS);
    let (mut listener, mut client) = (listen(&server), server.client());
    let requests = "SELECT 3,SET other a PXAT 1,MULTI,RPUSH job:list a,PEXPIRE job:list 1,EXEC,\
                    SET job:deleted a EX 100,DEL job:deleted";
    client.pipeline(requests.split(','));
    client.ok([&b"SET"[..], b"job:a b", b"\0\xff\r\n", b"PXAT", b"1"]);
    check_message(&mut listener, "__expired@3__:job:a b", b"\0\xff\r\n");
    wait_until(|| client.call("DBSIZE").integer() == 0);
    listener.check_quiet();
}

#[test]
fn every_kind_of_access_publishes_the_value_once() {
    let server = Server::with(&format!("{JOBS} {DEBUG}"));
    let (mut listener, mut client) = (listen(&server), server.client());
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let accesses = "GET job:1,SET job:1 new,DEL job:1,LPUSH job:1 a,SCAN 0,RANDOMKEY,\
                    MSET job:1 new,EVAL \"redis.call('randomkey')\" 0";
    for (number, access) in accesses.split(',').enumerate() {
        client.ok(format!("SET job:1 {number} PXAT 1"));
        client.call(access);
        check_message(&mut listener, "__expired@0__:job:1", number.to_string().as_bytes());
    }
    listener.check_quiet();
}

#[test]
fn a_key_that_is_evicted_after_its_time_is_published_too() {
    let server = Server::with(&format!("{JOBS} {DEBUG} --maxmemory-policy volatile-ttl"));
    let (mut listener, mut client) = (listen(&server), server.client());
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.pipeline(["SET job:due a PXAT 1", "SET job:later b EX 1000", "CONFIG SET maxmemory 1"]);
    wait_until(|| client.call("DBSIZE").integer() == 0);
    check_message(&mut listener, "__expired@0__:job:due", b"a");
    listener.check_quiet();
}

#[test]
fn a_key_that_came_due_while_the_server_was_down_is_stored_once() {
    let cases = [
        ("--save 3600 1".to_owned(), "SAVE"),
        (AOF.to_owned(), "PING"),
        (AOF.to_owned(), "BGREWRITEAOF"),
        (format!("{AOF} --aof-use-rdb-preamble no"), "BGREWRITEAOF"),
    ];
    for (persistence, saving) in cases {
        let flags = format!("{STORED_JOBS} {DEBUG} {persistence}");
        let server = Server::with(&flags);
        server.wait_for_background_work();
        server.client().pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET job:1 work PXAT 1", saving]);
        server.wait_for_background_work();
        let server = server.restart(&flags);
        wait_until(|| stored(&server, "job:1") == ["work"]);
        server.client().ok("SAVE");
        let server = server.restart(&flags);
        server.client().answers("EXISTS job:1", ":0");
        assert_eq!(stored(&server, "job:1"), ["work"], "{persistence}, {saving}");
    }
}

/// Wherever a crash cuts the AOF, each value is either still in its key or already in the history.
#[test]
fn the_deletion_and_the_stored_message_survive_a_crash_together() {
    let flags = format!("{STORED_JOBS} {DEBUG} {AOF}");
    let server = Server::with(&flags);
    server.wait_for_background_work();
    let mut client = server.client();
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET job:1 a PXAT 1", "SET job:2 b PXAT 1"]);
    let name = "appendonlydir/appendonly.aof.1.incr.aof";
    let start = server.read_file(name).len();
    client.pipeline(["GET job:1", "DEBUG SET-ACTIVE-EXPIRE 1"]);
    wait_until(|| stored(&server, "job:2") == ["b"]);
    let aof = server.read_file(name);
    let cuts = aof.match_indices("\r\n*").map(|(index, _)| index + 2).filter(|&cut| cut >= start);
    for cut in cuts.chain([aof.len()]) {
        let launch = Launch::herald(&flags).with_files_of(&server);
        let file = OpenOptions::new().write(true).open(launch.path(name)).unwrap();
        file.set_len(cut as u64).unwrap();
        let survivor = launch.start();
        survivor.client().answers("EXISTS job:1 job:2", ":0");
        assert_eq!(
            [stored(&survivor, "job:1"), stored(&survivor, "job:2")],
            [["a"], ["b"]],
            "{cut}"
        );
    }
}

#[test]
fn a_replica_gets_the_history_and_publishes_only_once_it_is_promoted() {
    let primary = Server::replicating(STORED_JOBS);
    let replica = primary.replica(STORED_JOBS);
    let (mut listener, mut client) = (listen(&replica), primary.client());
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET job:1 a PXAT 1", "SET job:2 b PXAT 1"]);
    replica.catch_up_with(&primary);
    replica.client().answers("EXISTS job:1", ":0");
    client.answers("EXISTS job:1", ":0");
    replica.catch_up_with(&primary);
    listener.check_quiet();
    replica.client().ok("REPLICAOF NO ONE");
    check_message(&mut listener, "__expired@0__:job:2", b"b");
    assert_eq!([stored(&replica, "job:1"), stored(&replica, "job:2")], [["a"], ["b"]]);
}

#[test]
fn a_cluster_node_publishes_its_own_keys_and_stores_nothing() {
    let nodes = [Node::start(Launch::herald, &format!("{STORED_JOBS} {DEBUG} {AOF}"))];
    form_cluster(&nodes, 1);
    let mut listener = listen(&nodes[0]);
    let requests =
        "DEBUG SET-ACTIVE-EXPIRE 0,SET job:1 a PXAT 1,SET job:2 b PXAT 2,DEBUG SET-ACTIVE-EXPIRE 1";
    nodes[0].client().pipeline(requests.split(','));
    check_message(&mut listener, "__expired@0__:job:1", b"a");
    check_message(&mut listener, "__expired@0__:job:2", b"b");
    let aof = nodes[0].read_file("appendonlydir/appendonly.aof.1.incr.aof");
    assert_eq!((aof.matches("DEL").count(), aof.contains("MULTI")), (2, false));
    nodes[0].client().answers("DBSIZE", ":0");
}
