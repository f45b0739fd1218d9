//! `MULTI`, `EXEC` and `WATCH`.

use crate::support::{Client, NOT_AN_INTEGER, Observed, Server, wait_until};

const ABORTED: &str = "-EXECABORT Transaction discarded because of previous errors.";

#[track_caller]
fn transact(client: &mut Client, requests: &[&str], expected: &str) {
    client.ok("MULTI");
    requests.iter().for_each(|request| client.answers(request, "+QUEUED"));
    client.answers("EXEC", expected);
}

#[test]
fn an_error_while_running_rolls_nothing_back() {
    let server = Server::start();
    let mut client = server.client();
    transact(
        &mut client,
        &["SET k a", "INCR k", "APPEND k b"],
        &format!("[+OK {NOT_AN_INTEGER} :2]"),
    );
    transact(&mut client, &["MSET a 1 b"], "[-ERR wrong number of arguments for 'mset' command]");
}

#[test]
fn an_error_while_queueing_aborts_the_whole() {
    let server = Server::start();
    let mut client = server.client();
    for request in ["NOSUCH", "GET", "SHUTDOWN", "DEBUG SLEEP 0"] {
        client.ok("MULTI");
        client.answers("SET k v", "+QUEUED");
        assert!(client.call(request).text().starts_with("ERR "));
        client.answers("EXEC", ABORTED);
    }
    client.ok("MULTI");
    client.answers(
        "EXEC now",
        "-EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
    );
    client.answers("DBSIZE", ":0");
}

#[test]
fn misplaced_controls_are_errors_that_abort_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("EXEC", "-ERR EXEC without MULTI");
    client.answers("DISCARD", "-ERR DISCARD without MULTI");
    client.ok("MULTI");
    client.answers("MULTI", "-ERR MULTI calls can not be nested");
    client.answers("WATCH k", "-ERR WATCH inside MULTI is not allowed");
    client.answers("EXEC", "[]");
}

#[test]
fn every_kind_of_change_trips_a_watch() {
    let server = Server::start();
    let [mut watcher, mut other] = server.clients();
    for change in
        ["SET k 1", "DEL k", "EXPIRE k 100", "RENAME k j", "MOVE k 2", "FLUSHALL", "SWAPDB 0 1"]
    {
        other.ok("SET k 1");
        watcher.ok("WATCH k");
        other.call(change);
        watcher.client_info().check("flags=d");
        transact(&mut watcher, &["PING"], "*-1");
    }
    watcher.ok("WATCH k");
    other.ok("SWAPDB 0 1");
    transact(&mut watcher, &["PING"], "*-1");
}

#[test]
fn what_changes_nothing_leaves_a_watch_alone() {
    let mut client = Observed::start();
    client.ok("SET stale v PXAT 1");
    client.ok("WATCH stale missing");
    for request in ["GET stale", "DEL missing", "SET other v", "SWAPDB 0 1", "FLUSHALL"] {
        client.call(request);
    }
    transact(&mut client, &["PING"], "[+PONG]");
}

#[test]
fn a_key_that_expires_unseen_trips_its_watch() {
    let mut client = Observed::start();
    client.send_raw("SET k v PX 500\r\nWATCH k\r\n");
    client.check_next("+OK\r\n+OK\r\n");
    wait_until(|| client.call("KEYS k").items().is_empty());
    transact(&mut client, &["PING"], "*-1");
}

#[test]
fn exec_discard_unwatch_and_reset_end_a_watch() {
    let server = Server::start();
    let mut client = server.client();
    for ending in [&["UNWATCH"][..], &["MULTI", "EXEC"], &["MULTI", "DISCARD"], &["MULTI", "RESET"]]
    {
        client.ok("WATCH k");
        ending.iter().for_each(|request| _ = client.call(request));
        client.ok("SET k v");
        transact(&mut client, &["PING"], "[+PONG]");
    }
}

#[test]
fn time_stands_still_in_a_transaction() {
    let mut client = Observed::start();
    transact(&mut client, &["SET k v PX 1", "DEBUG SLEEP 0.01", "GET k"], "[+OK +OK v]");
}

#[test]
fn a_message_to_oneself_follows_the_reply_of_exec() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.call("SUBSCRIBE ch");
    transact(&mut client, &["PUBLISH ch hi", "PING"], "[:1 +PONG]");
    client.receives(">[message ch hi]");
}

#[test]
fn only_several_writes_propagate_as_a_transaction() {
    let mut client = Observed::start();
    transact(&mut client, &["GET a", "SET a 1"], "[$-1 +OK]");
    transact(&mut client, &["INCR a", "SELECT 1", "INCR a"], "[:2 +OK :1]");
    assert_eq!(client.effects(), "SET a 1, MULTI, INCR a, SELECT 1, INCR a, EXEC");
}

#[test]
fn a_queue_past_the_query_buffer_limit_closes_its_client() {
    let server = Server::with("--client-query-buffer-limit 1mb");
    let (mut client, value) = (server.client(), "x".repeat(600_000));
    client.ok("MULTI");
    client.answers(["SET", "k", &value], "+QUEUED");
    client.send(["SET", "k", &value]);
    client.check_closed();
}
