//! Commands on strings.

use crate::support::{NOT_AN_INTEGER, Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

#[test]
fn a_string_of_any_length_replaces_any_other() {
    let server = Server::start();
    let mut client = server.client();
    for len in [0, 1, 15, 16, 17, 248, 249, 254, 255, 256, 100_000, 248, 3] {
        let value = "x".repeat(len);
        client.ok(["SET", "k", &value]);
        client.check("GET k", format!("${len}\r\n{value}\r\n"));
    }
}

#[test]
fn set_obeys_its_conditions() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("SET k a XX", "$-1");
    client.answers("SET k a NX GET", "$-1");
    client.answers("SET k b nx get", "a");
    client.answers("SET k c XX GET", "a");
    client.answers("SETNX k d", ":0");
    client.answers("MSETNX other 1 k e", ":0");
    client.answers("MGET k other", "[c $-1]");
}

#[test]
fn set_refuses_options_that_conflict_or_overflow() {
    let server = Server::start();
    let mut client = server.client();
    for options in ["NX XX", "EX 1 PX 1", "KEEPTTL EX 1", "EX", "PERSIST", "EX x NX XX"] {
        client.answers(format!("SET k v {options}"), SYNTAX_ERROR);
    }
    for options in ["EX 0", "PXAT -1", "EX 9223372036854776", "PX 9223372036854775807"] {
        client.answers(format!("SET k v {options}"), "-ERR invalid expire time in 'set' command");
    }
    client.answers("SETEX k x v", NOT_AN_INTEGER);
    client.answers("MSET a 1 b", "-ERR wrong number of arguments for 'mset' command");
    client.answers("DBSIZE", ":0");
}

#[test]
fn editing_a_string_keeps_its_deadline_and_replacing_it_does_not() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k 1 EXAT 4000000000");
    for request in
        ["INCR k", "APPEND k 0", "SETRANGE k 0 3", "INCRBYFLOAT k 0.5", "SET k 1 KEEPTTL"]
    {
        client.call(request);
        client.answers("EXPIRETIME k", ":4000000000");
    }
    client.answers("GETSET k 2", "1");
    client.answers("TTL k", ":-1");
}

#[test]
fn counters_refuse_to_overflow() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("INCRBY n 9223372036854775807", ":9223372036854775807");
    client.answers("INCR n", "-ERR increment or decrement would overflow");
    client.answers("DECRBY n -9223372036854775808", "-ERR decrement would overflow");
    client.answers("INCRBYFLOAT f inf", "-ERR increment would produce NaN or Infinity");
    client.answers("INCRBYFLOAT f nan", "-ERR value is not a valid float");
    client.answers("EXISTS f", ":0");
    client.answers("INCRBYFLOAT f 0.1", "0.1");
    client.answers("INCRBYFLOAT f 0.2", "0.3");
    client.answers("INCR f", NOT_AN_INTEGER);
}

#[test]
fn ranges_are_clamped_and_padded() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("SETRANGE k 5 ''", ":0");
    client.answers(
        "SETRANGE k 536870912 a",
        "-ERR string exceeds maximum allowed size (proto-max-bulk-len)",
    );
    client.answers("SETRANGE k -1 a", "-ERR offset is out of range");
    client.answers("EXISTS k", ":0");
    client.answers("SETRANGE k 1 abc", ":4");
    client.answers("GETRANGE k 1 9223372036854775807", "abc");
    client.answers("GETRANGE k -100 -50", r#""\x00""#);
    client.answers("GETRANGE k -50 -100", r#""""#);
}

#[test]
fn lcs_gives_the_subsequence_its_length_or_its_runs() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.ok("MSET a heraldry b federal");
    client.answers("LCS a b", "eral");
    client.answers("LCS a b LEN", ":4");
    client.answers("LCS a b IDX WITHMATCHLEN", "{matches [[[:1 :4] [:3 :6] :4]] len :4}");
    client.answers("LCS a b IDX MINMATCHLEN 5", "{matches [] len :4}");
}

#[test]
fn another_type_is_refused_and_left_alone() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH k a");
    for request in ["GET k", "SET k v GET", "GETDEL k", "APPEND k v", "INCR k", "SETRANGE k 0 ''"] {
        client.answers(request, WRONG_TYPE);
    }
    client.answers("MGET k", "[$-1]");
    client.answers("TYPE k", "+list");
}

#[test]
fn writes_raise_their_events_and_propagate_the_same_at_any_time() {
    let mut client = Observed::start();
    client.causes("SET k 1 GET", "set k", "SET k 1");
    client.causes("SET k 2 NX", "", "");
    client.causes("GETSET k 3", "set k", "SET k 3");
    client.causes("INCRBYFLOAT k 0.5", "incrbyfloat k", "SET k 3.5 KEEPTTL");
    client.causes("SET k v EXAT 4000000000", "set k, expire k", "SET k v PXAT 4000000000000");
    client.causes(
        "SET k v pxat 4000000000000 GET",
        "set k, expire k",
        "SET k v pxat 4000000000000",
    );
    client.causes("GETEX k PERSIST", "persist k", "PERSIST k");
    client.causes("GETEX k EXAT 1", "del k", "DEL k");
    client.causes("MSET a 1 b 2", "set a, set b", "MSET a 1 b 2");
    client.causes("GETDEL a", "del a", "DEL a");
    client.ok("SETEX k 100 v");
    let deadline_ms = client.call("PEXPIRETIME k").integer();
    assert_eq!(client.effects(), format!("SET k v PXAT {deadline_ms}"));
}

#[test]
fn a_conditional_set_is_propagated_without_its_condition() {
    let mut client = Observed::start();
    client.causes("SET k a IFEQ x", "", "");
    client.causes("SET k hello IFNE x KEEPTTL", "set k", "SET k hello KEEPTTL");
    client.answers("DIGEST k", "9555e8555c62dcfd");
    client.causes("SET k b IFDNE 9555e8555c62dcfd", "", "");
    client.causes(
        "SET k b IFDEQ 9555E8555C62DCFD GET EXAT 4000000000",
        "set k, expire k",
        "SET k b PXAT 4000000000000",
    );
    client.causes("SET k c IFEQ b PXAT 1", "del k", "DEL k");
}

#[test]
fn a_digest_of_the_wrong_length_gets_one_error_and_changes_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k v");
    for request in ["SET k w IFDNE 123 GET", "SET k w IFDEQ 123", "DELEX k IFDNE 123"] {
        client.answers(request, "-ERR must be exactly 16 hexadecimal characters");
    }
    client.answers("GET k", "v");
}

#[test]
fn set_with_get_needs_read_access_whatever_its_other_options() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k secret");
    client.ok("ACL SETUSER writer on nopass %W~* +@all");
    client.ok("AUTH writer any");
    for options in ["IFNE x GET", "EX IFEQ GET EX 10"] {
        let reply = client.call(format!("SET k v {options}")).to_string();
        assert!(reply.starts_with("-NOPERM"), "{options}: {reply}");
    }
}

#[test]
fn conditional_deletes_are_propagated_as_del() {
    let mut client = Observed::start();
    client.ok("MSET a 1 b 2");
    client.causes("DELEX a IFNE 1", "", "");
    client.causes("DELEX a IFEQ 1", "del a", "DEL a");
    client.causes("DELIFEQ b 1", "", "");
    client.causes("DELIFEQ b 2", "del b", "DEL b");
}

#[test]
fn msetex_stores_all_its_keys_or_none() {
    let mut client = Observed::start();
    client.ok("SET a 0");
    client.causes("MSETEX 2 a 1 b 2 XX", "", "");
    client.causes("MSETEX 2 a 1 b 2 NX", "", "");
    client.causes(
        "MSETEX 2 a 1 b 2 PXAT 4000000000000",
        "expire a, set a, expire b, set b",
        "MULTI, SET a 1 PXAT 4000000000000, SET b 2 PXAT 4000000000000, EXEC",
    );
    client.answers("COMMAND GETKEYS MSETEX 2 a 1 b 2 NX", "[a b]");
    client.answers("MSETEX 2 a 1 b", "-ERR wrong number of key-value pairs");
}

#[test]
fn increx_stays_within_its_bounds() {
    let mut client = Observed::start();
    client.answers("INCREX n BYINT 2 UBOUND 3 EXAT 4000000000 ENX", "[:2 :2]");
    client.answers("INCREX n BYINT 2 UBOUND 3", "[:2 :0]");
    client.answers("INCREX n BYINT 2 UBOUND 3 SATURATE EXAT 4100000000 ENX", "[:3 :1]");
    client.answers("EXPIRETIME n", ":4000000000");
    client.causes("INCREX n BYFLOAT 0.5 PERSIST", "incrbyfloat n, persist n", "SET n 3.5");
    client.answers("INCREX n", NOT_AN_INTEGER);
    client.answers("INCREX n LBOUND 2 UBOUND 1", "-ERR LBOUND can't be greater than UBOUND");
}
