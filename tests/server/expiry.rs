//! Tests the TTL commands and the expiry of keys.

use crate::support::{Observed, Server, wait_until};

#[test]
fn expire_obeys_its_conditions() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k v");
    for (arguments, applies) in [
        ("4000000000 XX", 0),
        ("4000000000 GT", 0),
        ("4000000000 LT", 1),
        ("4100000000 NX", 0),
        ("4100000000 LT", 0),
        ("4100000000 XX GT", 1),
    ] {
        client.answers(format!("EXPIREAT k {arguments}"), &format!(":{applies}"));
    }
    client.answers("PEXPIRETIME k", ":4100000000000");
    client
        .answers("EXPIRE k 1 GT LT", "-ERR GT and LT options at the same time are not compatible");
    client.answers("EXPIRE k x SOON", "-ERR Unsupported option SOON");
    client.answers("EXPIRE k 9223372036854775", "-ERR invalid expire time in 'expire' command");
    client.answers("PERSIST k", ":1");
    client.answers("TTL k", ":-1");
    client.answers("TTL missing", ":-2");
}

#[test]
fn keys_that_nobody_looks_up_expire_in_every_database() {
    let server = Server::start();
    let mut client = server.client();
    for number in 0..300 {
        client.ok(format!("SELECT {}", number % 3));
        client.ok(format!("SET k{number} v PX 1"));
    }
    client.ok("SET lasting v EX 1000");
    wait_until(|| client.info().number("expired_keys") == 300);
    client.answers("DBSIZE", ":1");
}

#[test]
fn an_expired_key_is_gone_for_every_command_and_propagates_as_del() {
    let mut client = Observed::start();
    for request in ["GET k", "DEL k", "RANDOMKEY", "SCAN 0", "PERSIST k"] {
        client.ok("SET k 5 PXAT 1");
        client.answers("KEYS *", "[]");
        client.causes(request, "expired k", "DEL k");
    }
    client.ok("SET k 5 PXAT 1");
    client.causes("INCR k", "expired k, incrby k", "MULTI, DEL k, INCR k, EXEC");
    client.answers("GET k", "1");
}

#[test]
fn keys_that_a_scan_finds_expired_are_deleted_in_no_transaction() {
    let mut client = Observed::start();
    for request in ["SCAN 0", "RANDOMKEY"] {
        client.ok("SET a 1 PXAT 1");
        client.ok("SET b 1 PXAT 1");
        client.effects();
        client.call(request);
        assert!(["DEL a, DEL b", "DEL b, DEL a"].contains(&&*client.effects()), "{request}");
    }
}

#[test]
fn deadlines_propagate_as_absolute_times() {
    let mut client = Observed::start();
    client.ok("SET k v");
    client.effects();
    client.answers("EXPIRE k 100", ":1");
    let deadline_ms = client.call("PEXPIRETIME k").integer();
    assert_eq!(client.effects(), format!("PEXPIREAT k {deadline_ms}"));
    client.causes("EXPIRE k -1", "del k", "DEL k");
}
