//! `MONITOR`, `SLOWLOG` and `DEBUG`.

use crate::support::{Client, Server, Value};

/// Reads the next line of `MONITOR` output, and strips the timestamp.
fn next_line(monitor: &mut Client) -> String {
    monitor.read().text().split_once(' ').unwrap().1.to_owned()
}

#[test]
fn a_monitor_sees_commands_quoted_and_without_secrets() {
    let server = Server::start();
    let [mut monitor, mut client] = server.clients();
    monitor.ok("MONITOR");
    for request in [
        "SELECT 1",
        "SET k \"a\r\n+b\"",
        "CONFIG GET hz",
        "AUTH default secret",
        "MULTI",
        "GET k",
        "EXEC",
    ] {
        client.call(request);
    }
    let origin = format!("[1 {}]", client.local_address());
    for command in [
        r#""SELECT" "1""#,
        r#""SET" "k" "a\r\n+b""#,
        r#""AUTH" "(redacted)" "(redacted)""#,
        r#""MULTI""#,
        r#""GET" "k""#,
        r#""EXEC""#,
    ] {
        assert_eq!(next_line(&mut monitor), format!("{origin} {command}"));
    }
    monitor.answers("GET k", "-ERR Replica can't interact with the keyspace");
    monitor.answers("RESET", "+RESET");
    client.call("PING");
    monitor.answers("PING", "+PONG");
}

fn last_slow_command(client: &mut Client) -> Vec<String> {
    client.call("SLOWLOG GET 1").items()[0].items()[3].items().iter().map(Value::text).collect()
}

#[test]
fn the_slow_log_abridges_commands_and_hides_secrets() {
    let server = Server::with("--slowlog-log-slower-than 0 --slowlog-max-len 3");
    let mut client = server.client();
    client.call(format!("MGET {}{}", "x".repeat(130), " k".repeat(40)));
    let logged = last_slow_command(&mut client);
    assert_eq!(logged[1], "x".repeat(128) + "... (2 more bytes)");
    assert_eq!(logged[31..], ["... (11 more arguments)"]);
    client.ok("CONFIG SET hz 10 masterauth secret");
    assert_eq!(last_slow_command(&mut client)[2..], ["hz", "10", "masterauth", "(redacted)"]);
    client.call("HELLO 2 AUTH default secret");
    assert_eq!(last_slow_command(&mut client)[2..], ["AUTH", "(redacted)", "(redacted)"]);
    client.answers("SLOWLOG LEN", ":3");
    client.ok("CONFIG SET slowlog-log-slower-than -1");
    client.ok("SLOWLOG RESET");
    client.answers("SLOWLOG GET -1", "[]");
}

#[test]
fn debug_is_off_by_default() {
    let refusal = Server::start().client().call("DEBUG SLEEP 0").text();
    assert!(refusal.starts_with("ERR DEBUG command not allowed."), "{refusal}");
}

#[test]
fn debug_populates_digests_and_shows_reply_types() {
    let server = Server::with("--enable-debug-command local");
    let mut client = server.client().resp3();
    client.answers("DEBUG DIGEST", &format!("+{}", "0".repeat(40)));
    client.ok("DEBUG POPULATE 2 k 8");
    client.answers("GET k:1", r#""value:1\x00""#);
    client.answers("DEBUG DIGEST", "+944de8210ec6cf3e3bf8912f41c1d7bd3101683b");
    client.answers("DEBUG PROTOCOL map", "{:0 #f :1 #t :2 #f}");
    client.answers("DEBUG PROTOCOL double", ",3.141");
    client.answers("DEBUG ERROR 'MINE oops'", "-MINE oops");
    client.answers(
        "DEBUG nosuch",
        "-ERR unknown subcommand or wrong number of arguments for 'nosuch'. Try DEBUG HELP.",
    );
}

#[test]
fn the_latency_monitor_keeps_spikes_and_histograms() {
    let server = Server::with("--enable-debug-command yes --latency-monitor-threshold 20");
    let mut client = server.client().resp3();
    client.ok("DEBUG SLEEP 0.02");
    assert!(client.call("LATENCY HISTORY command").items()[0].items()[1].integer() >= 20);
    assert!(client.call("LATENCY GRAPH command").text().starts_with("command - high "));
    assert!(client.call("LATENCY DOCTOR").text().contains("SLOWLOG GET"));
    let histogram = client.call("LATENCY HISTOGRAM debug nosuch");
    let [bound_us, calls] = histogram.get("debug").get("histogram_usec").items() else {
        panic!("{histogram}")
    };
    assert!(bound_us.integer() >= 20_000 && calls.integer() == 1);
    client.answers("LATENCY RESET command nosuch", ":1");
    client.answers("LATENCY GRAPH command", "-ERR No samples available for event 'command'");
}

#[test]
fn there_are_no_modules() {
    let server = Server::start();
    server.client().answers("MODULE LIST", "[]");
    server.client().answers("MODULE LOAD any.so", "-ERR Herald does not load modules");
}

#[test]
fn large_requests_and_replies_are_logged_within_the_entry_limits() {
    let server = Server::with(
        "--commandlog-request-larger-than 1000 --commandlog-reply-larger-than 1000 \
         --slowlog-entry-max-string-len 3 --commandlog-execution-slower-than -1",
    );
    let mut client = server.client();
    client.ok(["SET", "k", &"x".repeat(1000)]);
    client.call("GET k");
    client.answers("COMMANDLOG LEN SLOW", ":0");
    let mut only_entry = |log: &str| {
        client.answers(["COMMANDLOG", "LEN", log], ":1");
        client.call(["COMMANDLOG", "GET", "-1", log]).items()[0].items().to_vec()
    };
    let request = only_entry("large-request");
    assert_eq!(request[3].items()[2].text(), "xxx... (997 more bytes)");
    let reply = only_entry("large-reply");
    assert_eq!((reply[2].integer(), reply[3].to_string()), (1009, "[GET k]".into()));
    client.ok("COMMANDLOG RESET LARGE-REPLY");
    client.answers("COMMANDLOG LEN LARGE-REPLY", ":0");
    client.answers("COMMANDLOG LEN LARGE-REQUEST", ":1");
}
