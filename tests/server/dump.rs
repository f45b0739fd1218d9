//! `DUMP`, `RESTORE` and `MIGRATE`.

use std::fmt::Display;
use std::io::Write;
use std::net::TcpListener;

use crate::support::{
    Client, NOT_AN_INTEGER, Observed, Port, SYNTAX_ERROR, Server, assert_contains,
    build_every_type, stream_state, words,
};

/// The `DUMP` payload that Redis 7.0 returns for the string `v`.
const PAYLOAD: &[u8] = b"\x00\x01v\x0a\x00\x91\x08\xce\xb2\x19\x38\x8a\xce";
/// A `DUMP` payload that has a valid checksum but holds an empty set.
const EMPTY_SET: &[u8] = b"\x02\x00\x0a\x00\x3a\xce\x39\x00\x9b\x89\x39\xe8";

fn restore(key_and_ttl: &str, payload: &[u8], options: &str) -> Vec<Vec<u8>> {
    [words(&format!("RESTORE {key_and_ttl}")), vec![payload.into()], words(options)].concat()
}

fn migrate(port: impl Display, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {port} {rest}")
}

#[test]
fn dump_gives_the_bytes_that_redis_gives() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DUMP k", "$-1\r\n");
    client.ok("SET k v");
    assert_eq!(client.call("DUMP k").bytes(), PAYLOAD);
}

#[test]
fn every_type_is_restored_with_its_contents_and_encoding() {
    let server = Server::with("--enable-debug-command yes");
    let mut client = server.client();
    for key in build_every_type(&mut client) {
        client.call(["PERSIST", &key]);
        let payload = client.call(["DUMP", &key]);
        client.ok(restore("copy 0", payload.bytes(), "REPLACE"));
        let digests = client.call(["DEBUG", "DIGEST-VALUE", &key, "copy"]);
        assert_eq!(digests.items()[0], digests.items()[1], "{key}");
        let encoding = |client: &mut Client, key| client.call(["OBJECT", "ENCODING", key]);
        assert_eq!(encoding(&mut client, "copy"), encoding(&mut client, &key), "{key}");
        if key.starts_with("stream:") {
            assert_eq!(stream_state(&mut client, "copy"), stream_state(&mut client, &key));
        }
    }
}

#[test]
fn restore_refuses_bad_arguments_and_leaves_the_key_alone() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k old");
    for (start, options, error) in [
        ("k x", "", "-BUSYKEY Target key name already exists."),
        ("k x", "REPLACE", NOT_AN_INTEGER),
        ("k -1", "REPLACE", "-ERR Invalid TTL value, must be >= 0"),
        ("k 0", "IDLETIME -1", "-ERR Invalid IDLETIME value, must be >= 0"),
        ("k 0", "FREQ 256", "-ERR Invalid FREQ value, must be >= 0 and <= 255"),
        ("k 0", "FREQ 1 IDLETIME 1", SYNTAX_ERROR),
        ("k 0", "FREQ", SYNTAX_ERROR),
        ("k 9223372036854775807", "REPLACE", "-ERR invalid expire time in 'restore' command"),
    ] {
        client.answers(restore(start, PAYLOAD, options), error);
    }
    let wrong = "-ERR DUMP payload version or checksum are wrong";
    client.answers(restore("k 0", &PAYLOAD[2..], "REPLACE"), wrong);
    let bad = "-ERR Bad data format. Damaged RDB data: an empty collection, at offset 2";
    client.answers(restore("k 0", EMPTY_SET, "REPLACE"), bad);
    client.answers("GET k", "old");
}

#[test]
fn restore_sets_the_usage_that_the_policy_keeps() {
    let server = Server::start();
    let mut client = server.client();
    client.ok(restore("idle 0", PAYLOAD, "IDLETIME 5000"));
    assert!((5000..5100).contains(&client.call("OBJECT IDLETIME idle").integer()));
    client.ok("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0");
    client.ok(restore("busy 0", PAYLOAD, "FREQ 200"));
    client.answers("OBJECT FREQ busy", ":200");
}

#[test]
fn restore_propagates_an_absolute_deadline_or_a_deletion() {
    let mut client = Observed::start();
    client.ok(restore("k 500000", PAYLOAD, "REPLACE"));
    let (deadline, effects) = (client.call("PEXPIRETIME k").integer(), client.effects());
    assert!(effects.starts_with(&format!("RESTORE k {deadline} ")), "{effects}");
    assert!(effects.ends_with(" REPLACE ABSTTL"), "{effects}");
    assert_eq!(client.events(), "restore k");
    for (events, effects) in [("del k", "DEL k"), ("", "")] {
        client.ok(restore("k 1", PAYLOAD, "REPLACE ABSTTL"));
        assert_eq!((&*client.events(), &*client.effects()), (events, effects));
    }
}

#[test]
fn migrate_deletes_only_the_keys_that_the_target_took() {
    let (mut source, server) = (Observed::start(), Server::start());
    let (port, mut target) = (&server.port, server.client());
    source.ok("MSET a 1 b 2 c 3");
    source.call("EXPIRE c 5000");
    target.ok("SELECT 3");
    target.ok("SET b taken");
    source.answers(migrate(port, "none 3 5000"), "+NOKEY");
    source.causes(&migrate(port, "'' 3 5000 KEYS a b none c"), "del a, del c", "DEL a c");
    target.answers("MGET a b c", "[1 taken 3]");
    assert!((4900..=5000).contains(&target.call("TTL c").integer()));

    let busy = "-ERR Target instance replied with error: BUSYKEY Target key name already exists.";
    source.answers(migrate(port, "b 3 5000"), busy);
    source.causes(&migrate(port, "b 3 5000 COPY REPLACE"), "", "");
    target.answers("GET b", "2");
    source.answers("GET b", "2");
}

#[test]
fn migrate_sends_nothing_to_a_database_that_was_refused() {
    let (source, target) = (Server::start(), Server::start());
    let mut client = source.client();
    client.ok("SET k v");
    let refusal = "-ERR Target instance replied with error: ERR DB index is out of range";
    client.answers(migrate(&target.port, "k 99 5000"), refusal);
    client.answers("EXISTS k", ":1");
    target.client().answers("EXISTS k", ":0");
}

#[test]
fn migrate_authenticates_and_keeps_the_password_out_of_the_slow_log() {
    let source = Server::with("--slowlog-log-slower-than 0");
    let (target, mut client) = (Server::with("--requirepass sesame"), source.client());
    client.ok("MSET a 1 b 2");
    assert_contains(
        &client.call(migrate(&target.port, "a 0 5000 AUTH no")).to_string(),
        "WRONGPASS",
    );
    client.ok(migrate(&target.port, "a 0 5000 AUTH sesame"));
    client.ok(migrate(&target.port, "b 0 5000 AUTH2 default sesame COPY"));
    let log = client.call("SLOWLOG GET").to_string();
    assert!(log.contains("(redacted)\" COPY") && !log.contains("sesame"), "{log}");
}

#[test]
fn migrate_keeps_its_connection_and_replaces_one_that_was_closed() {
    let (source, server) = (Server::start(), Server::start());
    let (mut client, mut target) = (source.client(), server.client());
    client.ok("MSET a 1 b 2 c 3");
    client.ok(migrate(&server.port, "a 1 5000"));
    client.ok(migrate(&server.port, "b 1 5000"));
    assert_eq!(client.info().number("migrate_cached_sockets"), 1);
    target.answers("CLIENT KILL TYPE normal", ":1");
    client.ok(migrate(&server.port, "c 1 5000"));
    target.ok("SELECT 1");
    target.answers("DBSIZE", ":3");
}

#[test]
fn migrate_keeps_the_key_if_the_target_is_absent_silent_or_no_redis() {
    const READING: &str = "-IOERR error or timeout reading to target instance";
    let (server, unused) = (Server::start(), Port::reserve());
    let mut client = server.client();
    client.ok("SET k v");
    let connecting = "-IOERR error or timeout connecting to the client";
    client.answers(migrate(unused, "k 0 5000"), connecting);

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    client.send(migrate(port, "k 0 5000"));
    let (mut stranger, _) = listener.accept().unwrap();
    stranger.write_all(b"220 hello\r\n220 hello\r\n").unwrap();
    client.receives(READING);
    client.answers(migrate(port, "k 0 50"), READING);
    client.answers("GET k", "v");
    assert_eq!(client.info().number("migrate_cached_sockets"), 0);
}

#[test]
fn the_keys_of_migrate_are_found_past_a_password() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("COMMAND GETKEYS MIGRATE h 1 k 0 0 AUTH KEYS", "[k]");
    client.answers("COMMAND GETKEYS MIGRATE h 1 '' 0 0 AUTH2 KEYS KEYS KEYS a KEYS", "[a KEYS]");
}
