//! Tests partial resynchronization, and recovery from full syncs that fail.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::{Launch, REPLICATING, Server, assert_contains, wait_until};

fn incr_and_compare(primary: &Server, replica: &Server) {
    let mut client = primary.client();
    client.ok("SELECT 5");
    client.call("INCR counter");
    replica.catch_up_with(primary);
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn a_dropped_link_resumes_unless_the_backlog_has_moved_on() {
    let primary = Server::replicating("--repl-backlog-size 16kb");
    let replica = primary.replica("");
    incr_and_compare(&primary, &replica);
    let mut client = primary.client();
    client.answers("CLIENT KILL TYPE replica", ":1");
    incr_and_compare(&primary, &replica);
    client.info().check("sync_full=1 sync_partial_ok=1");

    replica.signal(libc::SIGSTOP);
    client.answers("CLIENT KILL TYPE replica", ":1");
    client.ok(["SET", "large", &"x".repeat(100_000)]);
    replica.signal(libc::SIGCONT);
    incr_and_compare(&primary, &replica);
    client.info().check("sync_full=2 sync_partial_ok=1");
}

#[test]
fn after_a_promotion_the_old_primary_and_its_replicas_resume() {
    let old = Server::replicating("");
    let (new, sibling) = (old.replica(""), old.replica(""));
    let chained = new.replica("");
    [&new, &sibling, &chained].iter().for_each(|replica| incr_and_compare(&old, replica));
    new.catch_up_with(&old);
    new.client().ok("REPLICAOF NO ONE");
    old.follow(&new);
    sibling.follow(&new);
    [&old, &sibling, &chained].iter().for_each(|replica| incr_and_compare(&new, replica));
    new.client().info().check("sync_full=1 sync_partial_ok=3");
}

#[test]
fn a_restarted_replica_resumes_from_its_snapshot() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    incr_and_compare(&primary, &replica);
    replica.client().ok("SAVE");
    let replica = replica.restart(&format!("{REPLICATING} --replicaof 127.0.0.1 {}", primary.port));
    incr_and_compare(&primary, &replica);
    primary.client().info().check("sync_full=1 sync_partial_ok=1");
}

#[test]
fn a_restarted_primary_lets_its_replica_resume() {
    let mut primary = Server::replicating("");
    let replica = primary.replica("");
    incr_and_compare(&primary, &replica);
    primary.client().send("SHUTDOWN SAVE");
    primary.wait_for_exit().check(0, &["1 of 1 replicas are in sync"]);
    let primary = primary.restart(REPLICATING);
    replica.follow(&primary);
    incr_and_compare(&primary, &replica);
    primary.client().info().check("sync_full=0 sync_partial_ok=1");
}

#[test]
fn a_full_sync_starts_the_replicas_append_only_file_afresh() {
    let (primary, replica) = (Server::replicating(""), Server::replicating("--appendonly yes"));
    replica.client().ok("SET old 1");
    primary.client().ok("SET new 1");
    replica.follow(&primary);
    replica.wait_for_background_work();
    incr_and_compare(&primary, &replica);
    assert_eq!(
        replica.restart(&format!("{REPLICATING} --appendonly yes")).digest(),
        primary.digest()
    );
}

#[test]
fn stalled_replicas_share_one_copy_of_the_stream() {
    let primary = Server::replicating("");
    let replicas = [(); 3].map(|()| primary.replica(""));
    replicas.iter().for_each(|replica| replica.signal(libc::SIGSTOP));
    let (mut client, value) = (primary.client(), "x".repeat(1 << 20));
    (0..40).for_each(|_| client.ok(["SET", "key", &value]));
    let owed = client.client_list("TYPE replica").iter().map(|one| one.number("omem")).sum::<u64>();
    let used = client.info().number("used_memory");
    assert!(owed > 60 << 20 && used < 50 << 20, "{owed} owed, {used} used");
    client.ok("CONFIG SET client-output-buffer-limit 'replica 2mb 0 0'");
    primary.wait_for_info("connected_slaves=0");
    wait_until(|| client.info().number("mem_total_replication_buffers") < 2 << 20);
}

/// Acts as a fake primary: accepts a replica and answers its handshake until it sends `PSYNC`.
/// Returns the socket and the requested offset, leaving `PSYNC` unanswered.
fn accept_replica(listener: &TcpListener) -> (TcpStream, String) {
    let mut socket = listener.accept().unwrap().0;
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    while let Some(line) = lines.next() {
        match line.as_str() {
            "PING" | "REPLCONF" => socket.write_all(b"+OK\r\n").unwrap(),
            "PSYNC" => return (socket, lines.nth(3).unwrap()),
            _ => {}
        }
    }
    panic!("the replica hung up");
}

fn follow_listener(replica: &Server) -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    listener
}

fn send_snapshot(socket: &mut TcpStream, declared_len: usize, snapshot: &[u8]) {
    let header = format!("+FULLRESYNC {} 100\r\n${declared_len}\r\n", "a".repeat(40));
    socket.write_all(&[header.as_bytes(), snapshot].concat()).unwrap();
}

#[test]
fn a_sync_that_fails_leaves_the_data_and_the_file_and_says_why() {
    const KEY: &[u8] = b"REDIS0010\0\x03new\x011";
    let cases: [(&[u8], usize, &str); 5] = [
        (b"", 50, "connection closed by peer"),
        (b"", 0, "Unexpected EOF"),
        (b"\xffchecksum", 0, "wrong RDB checksum"),
        (b"\xfe\x3f\0\x01k\x01v\xff\0\0\0\0\0\0\0\0", 0, "keys in database 63"),
        (b"\xf5\x03bad\xff\0\0\0\0\0\0\0\0", 0, "a function library failed"),
    ];
    for mode in ["disabled", "swapdb"] {
        let replica = Launch::herald(&format!("--repl-diskless-load {mode}")).start();
        let mut client = replica.client();
        client.ok("SET old 1");
        client.ok("SAVE");
        let file = replica.read_file("dump.rdb");
        for (ending, missing_len, cause) in cases {
            let snapshot = [KEY, ending].concat();
            let listener = follow_listener(&replica);
            send_snapshot(
                &mut accept_replica(&listener).0,
                snapshot.len() + missing_len,
                &snapshot,
            );
            replica.wait_for_log(cause);
            client.answers("KEYS *", "[old]");
            assert_eq!(replica.read_file("dump.rdb"), file);
        }
        assert_eq!(std::fs::read_dir(replica.path("")).unwrap().count(), 2);
    }
}

#[test]
fn a_transaction_that_is_cut_short_is_asked_for_again() {
    const EMPTY: &[u8] = b"REDIS0010\xff\0\0\0\0\0\0\0\0";
    let replica = Server::start();
    let listener = follow_listener(&replica);
    let mut socket = accept_replica(&listener).0;
    send_snapshot(&mut socket, EMPTY.len(), EMPTY);
    socket.write_all(b"SELECT 2\r\nMULTI\r\nINCR a\r\n").unwrap();
    replica.wait_for_info("slave_repl_offset=110 slave_read_repl_offset=125");
    drop(socket);
    let (mut socket, offset) = accept_replica(&listener);
    assert_eq!(offset, "111");
    socket.write_all(b"+CONTINUE\r\nMULTI\r\nINCR a\r\nEXEC\r\n").unwrap();
    replica.wait_for_info("slave_repl_offset=131");
    let mut client = replica.client();
    client.ok("SELECT 2");
    client.answers("GET a", "1");
}

#[test]
fn a_replica_that_may_only_use_sync_gets_the_stream_and_passes_it_on() {
    let primary = Server::replicating("");
    let mut client = primary.client();
    client.ok("ACL SETUSER old on >secret +sync +ping +replconf");
    let replica = Server::replicating("--masteruser old --masterauth secret");
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", primary.port));
    replica.wait_for_info("master_link_status=up");
    client.ok("SELECT 5");
    client.ok("SET a 1");
    wait_until(|| replica.digest() == primary.digest());
    let chained = replica.replica("");
    client.ok("SET b 2");
    wait_until(|| chained.digest() == primary.digest());
}

#[test]
fn a_replica_that_missed_a_flush_does_not_resume_from_its_snapshot() {
    let primary = Server::replicating("--save 3600 1");
    let replica = primary.replica("");
    incr_and_compare(&primary, &replica);
    replica.client().ok("REPLICAOF 127.0.0.1 0");
    primary.client().ok("FLUSHALL");
    let primary = primary.restart(REPLICATING);
    replica.follow(&primary);
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn a_replica_does_not_fork_during_a_sync_and_says_so() {
    let replica = Server::replicating("");
    let (mut socket, _) = accept_replica(&follow_listener(&replica));
    send_snapshot(&mut socket, 100, b"REDIS0010");
    replica.wait_for_log("receiving 100 bytes");
    assert_contains(&replica.client().call("BGSAVE").text(), "A full sync is under way");
}

#[test]
fn the_backlog_of_a_stalled_replica_evicts_nothing_even_as_it_leaves() {
    let primary = Server::replicating("--repl-backlog-size 16kb --maxmemory-policy allkeys-random");
    let replica = primary.replica("");
    let (mut client, value) = (primary.client(), "x".repeat(100_000));
    client.ok("SET kept 1");
    client.ok(["SET", "key", &value]);
    let limit = client.info().number("used_memory") + 1_000_000;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    replica.signal(libc::SIGSTOP);
    (0..600).for_each(|_| client.ok(["SET", "key", &value]));
    client.send_raw("CLIENT KILL TYPE replica\r\nDBSIZE\r\n");
    client.receives(":1 :2");
    client.info().check("evicted_keys=0 mem_clients_slaves=0");
}

#[test]
fn a_replica_whose_blocked_command_times_out_is_dropped_and_not_answered() {
    let primary = Server::replicating("");
    let mut replica = primary.client();
    replica.send("PSYNC ? -1");
    primary.wait_for_info("connected_slaves=1");
    replica.send("WAIT 5 1");
    primary.wait_for_info("connected_slaves=0");
}
