//! Tests `CONFIG`. The tests that change `port` and `bind` are in `listeners.rs`.

use crate::support::{Launch, Server, assert_contains};

#[test]
fn get_takes_names_aliases_and_patterns() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("CONFIG GET timeout", "[timeout 0]");
    client.answers("CONFIG GET tcp-keep* tcp-keepalive", "[tcp-keepalive 300]");
    client.answers("CONFIG GET slave-priority", "[slave-priority 100]");
    client.answers("CONFIG GET nope", "[]");
    client.resp3().answers_unordered("CONFIG GET hz databases", "{databases 16 hz 10}");
}

#[test]
fn set_changes_several_directives_at_once() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("CONFIG SET HZ 50 proto-max-bulk-len 2mb");
    client.answers("CONFIG GET proto-max-bulk-len", "[proto-max-bulk-len 2097152]");
    client.info().check("configured_hz=50");
}

#[test]
fn a_refused_set_changes_nothing() {
    let server = Server::start();
    let mut client = server.client();
    for (name, value, reason) in [
        ("maxclients", "many", "argument couldn't be parsed into an integer"),
        ("tcp-keepalive", "-1", "argument must be between 0 and 2147483647 inclusive"),
        ("protected-mode", "maybe", "argument must be 'yes' or 'no'"),
        ("databases", "4", "can't set immutable config"),
        ("dir", ".", "can't set protected config"),
        ("timeout", "6", "duplicate parameter"),
    ] {
        let error =
            format!("-ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}");
        client.answers(["CONFIG", "SET", "timeout", "5", name, value], &error);
    }
    client.answers(
        "CONFIG SET timeout 5 nope 1",
        "-ERR Unknown option or number of arguments for CONFIG SET - 'nope'",
    );
    client.answers("CONFIG SET timeout 5 hz", "-ERR syntax error");
    client.answers("CONFIG GET timeout", "[timeout 0]");
}

#[test]
fn rewrite_keeps_comments_and_survives_a_restart() {
    let server = Launch::configured("# Keep me.\ntimeout 100").start();
    let mut client = server.client();
    client.ok(["CONFIG", "SET", "timeout", "200", "requirepass", "a \"b\"\nport 1"]);
    client.ok("CONFIG REWRITE");
    let text = server.read_file("redis.conf");
    assert_contains(&text, "# Keep me.\ntimeout 200\n");

    let restarted = Launch::configured(&text).start();
    let mut client = restarted.client();
    client.ok(["AUTH", "a \"b\"\nport 1"]);
    client.answers("CONFIG GET timeout", "[timeout 200]");
}

#[test]
fn rewrite_needs_a_config_file() {
    let server = Server::start();
    server.client().answers("CONFIG REWRITE", "-ERR The server is running without a config file");
}

#[test]
fn resetstat_zeroes_the_counters() {
    let server = Server::start();
    let mut client = server.client();
    client.call("ECHO");
    client.ok("CONFIG RESETSTAT");
    let info = client.info();
    info.check("total_commands_processed=1 total_error_replies=0 total_connections_received=0");
    assert_eq!([info.get("cmdstat_echo"), info.get("errorstat_ERR")], [None, None]);
}
