//! Tests the limits on request size and on a client's query buffer.

use std::io::Write;

use crate::support::{Client, Launch, Server, assert_contains, wait_until};

#[track_caller]
fn check_refused(mut client: Client, bytes: &str, error: &str) {
    client.send_raw(bytes);
    client.check_next(format!("-ERR Protocol error: {error}\r\n"));
    client.check_closed();
}

#[test]
fn a_line_may_not_grow_past_64_kb() {
    let server = Server::start();
    let digits = "1".repeat(64 * 1024);
    check_refused(server.client(), &format!("x{digits}"), "too big inline request");
    check_refused(server.client(), &format!("*{digits}"), "too big mbulk count string");
    check_refused(server.client(), &format!("*1\r\n${digits}"), "too big bulk count string");
}

#[test]
fn proto_max_bulk_len_bounds_an_argument() {
    let server = Server::with("--proto-max-bulk-len 1mb");
    server.client().answers(["PUBLISH", "ch", &"x".repeat(1024 * 1024)], ":0");
    check_refused(server.client(), "*2\r\n$4\r\nECHO\r\n$1048577\r\n", "invalid bulk length");
}

#[test]
fn requests_must_be_small_before_auth() {
    let server = Server::with("--requirepass secret");
    check_refused(server.client(), "*11\r\n", "unauthenticated multibulk length");
    check_refused(server.client(), "*1\r\n$16385\r\n", "unauthenticated bulk length");
    let mut client = server.client();
    client.answers("PUBSUB NUMSUB 3 4 5 6 7 8 9 10", "-NOAUTH Authentication required.");
    client.answers(["ECHO", &"x".repeat(16384)], "-NOAUTH Authentication required.");
}

#[test]
fn auth_lifts_the_limits_within_the_same_pipeline() {
    let server = Server::with("--requirepass secret");
    let mut client = server.client();
    let payload = "x".repeat(16385);
    client.send_raw(format!("AUTH secret\r\n*2\r\n$4\r\nECHO\r\n$16385\r\n{payload}\r\n"));
    client.check_next(format!("+OK\r\n$16385\r\n{payload}\r\n"));
    assert_eq!(client.call("PUBSUB NUMSUB 3 4 5 6 7 8 9 10 11").items().len(), 18);
}

#[test]
fn a_client_past_the_query_buffer_limit_is_closed() {
    let server = Server::with("--client-query-buffer-limit 1mb");
    let [mut client, mut bystander] = server.clients();
    client.answers(["PUBLISH", "ch", &"x".repeat(1_000_000)], ":0");
    client.send_raw("*2\r\n$4\r\nECHO\r\n$5000000\r\n");
    // Ignore a write error, because the server may close the connection before all bytes are sent.
    let _ = client.socket().write_all(&vec![b'x'; 1_200_000]);
    client.check_closed();
    server.wait_for_log("Closing client that reached max query buffer length");
    bystander.check_quiet();
}

#[test]
fn a_pipeline_may_be_longer_than_the_query_buffer_limit() {
    let server = Server::with("--client-query-buffer-limit 1mb");
    let mut client = server.client();
    client.send_raw(format!("PUBLISH ch {}\r\n", "x".repeat(1000)).repeat(5000));
    client.check_next(":0\r\n".repeat(5000));
}

#[test]
fn a_declared_length_reserves_no_memory() {
    let server = Server::start();
    let [mut long, mut wide, mut observer] = server.clients();
    let before = observer.info().number("used_memory");
    long.send_raw("PING\r\n*2\r\n$4\r\nECHO\r\n$500000000\r\nstart");
    wide.send_raw("PING\r\n*2000000000\r\n$4\r\nECHO\r\n");
    long.receives("+PONG");
    wide.receives("+PONG");
    assert!(observer.info().number("used_memory") < before + 5_000_000);
}

#[test]
fn the_buffer_of_a_large_request_is_given_back() {
    let server = Server::start();
    let [mut client, mut observer] = server.clients();
    client.answers(["PUBLISH", "ch", &"x".repeat(10_000_000)], ":0");
    wait_until(|| observer.info().number("mem_clients_normal") < 1_000_000);
}

#[test]
fn what_would_pass_a_limit_is_refused_by_a_server_that_could_not_hold_it() {
    let flags =
        "--proto-max-bulk-len 4mb --script-memory-limit 4mb --client-query-buffer-limit 16mb";
    let server = Launch::herald(flags).after_shell("ulimit -v 600000").start();
    let mut client = server.client();
    client.ok(["SET", "long", &"x".repeat(100_000)]);
    client.answers(["SADD", "set", &"x".repeat(1000)], ":1");
    client.answers(["HSET", "hash", &"x".repeat(1000), "v"], ":1");
    client.answers(["ZADD", "ranks", "1", &"x".repeat(1000)], ":1");
    for (request, complaint) in [
        ("SETRANGE k 4000000000 x", "maximum allowed size"),
        ("SETBIT k 40000000000 1", "out of range"),
        ("BITFIELD k SET u8 40000000000 1", "out of range"),
        ("LCS long long", "proto-max-bulk-len"),
        ("SRANDMEMBER set -4000000000", "ERR"),
        ("HRANDFIELD hash -4000000000", "ERR"),
        ("ZRANDMEMBER ranks -4000000000", "ERR"),
        ("EVAL \"return ('x'):rep(2^30)\" 0", "memory"),
        ("EVAL \"return struct.pack('c2000000000', 'x')\" 0", "ERR"),
        ("EVAL \"local t = {} for i = 1, 2^31 do t[i] = {} end\" 0", "memory"),
        ("EVAL \"return cmsgpack.unpack('\\221\\127\\255\\255\\255')\" 0", "ERR"),
    ] {
        let reply = client.call(request).to_string();
        assert!(reply.starts_with('-'), "{request}: {reply:.80}");
        assert_contains(&reply, complaint);
    }
    let mut flooder = server.client();
    flooder.send_raw("*2000000000\r\n");
    let _ = flooder.socket().write_all("$0\r\n\r\n".repeat(3_000_000).as_bytes());
    flooder.check_closed();
    client.answers("DBSIZE", ":4");
}
