//! Commands on keys of any type, and on whole databases.

use std::collections::BTreeSet;

use crate::support::{Observed, SYNTAX_ERROR, Server, Value, wait_until};

#[test]
fn rename_move_and_copy_carry_the_deadline() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH a 1 2");
    client.call("EXPIREAT a 4000000000");
    client.ok("RENAME a b");
    client.answers("COPY b c", ":1");
    client.answers("RPOP b", "2");
    client.answers("MOVE c 3", ":1");
    client.answers("KEYS *", "[b]");
    client.ok("SELECT 3");
    client.answers("LRANGE c 0 -1", "[1 2]");
    client.answers("EXPIRETIME c", ":4000000000");
}

#[test]
fn a_taken_name_is_replaced_only_on_request() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("MSET a 1 b 2");
    client.answers("RENAMENX a b", ":0");
    client.answers("COPY a b", ":0");
    client.answers("COPY a a", "-ERR source and destination objects are the same");
    client.answers("COPY a a DB 16", "-ERR DB index is out of range");
    client.answers("RENAME missing b", "-ERR no such key");
    client.ok("RENAME a a");
    client.answers("MGET a b", "[1 2]");
    client.answers("COPY a b REPLACE", ":1");
    client.answers("MGET a b", "[1 1]");
}

#[test]
fn swapdb_changes_what_every_client_sees() {
    let server = Server::with("--databases 2000000000");
    let [mut near, mut far] = server.clients();
    far.ok("SELECT 1999999999");
    near.ok("SET k v");
    far.ok("SWAPDB 0 1999999999");
    far.answers("GET k", "v");
    near.answers("RANDOMKEY", "$-1");
    assert_eq!(&near.info()["db1999999999"], "keys=1,expires=0,avg_ttl=0,subexpiry=0");
    near.answers("SWAPDB x 0", "-ERR invalid first DB index");
}

#[test]
fn scan_finds_every_lasting_key_while_the_table_grows() {
    let server = Server::with("--enable-debug-command yes");
    let mut client = server.client();
    client.ok("DEBUG POPULATE 3000 old");
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    for page in 0.. {
        let reply = client.call(format!("SCAN {cursor} MATCH old:* COUNT 500 TYPE string"));
        seen.extend(reply.items()[1].items().iter().map(Value::text));
        cursor = reply.items()[0].text();
        if cursor == "0" {
            break;
        }
        client.ok(format!("DEBUG POPULATE 400 new{page}"));
    }
    assert_eq!(seen.len(), 3000);
    client.answers("SCAN x", "-ERR invalid cursor");
    client.answers("SCAN 0 COUNT 0", SYNTAX_ERROR);
}

#[test]
fn large_values_are_freed_in_the_background_on_request() {
    let server = Server::with("--enable-debug-command yes");
    let mut client = server.client();
    let members: String = (0..1000).map(|number| format!(" m{number}")).collect();
    client.call(format!("SADD large{members}"));
    client.answers("UNLINK large", ":1");
    client.ok("DEBUG POPULATE 500");
    client.ok("FLUSHALL ASYNC");
    client.answers("DBSIZE", ":0");
    wait_until(|| client.info().number("lazyfreed_objects") == 501);
    client.info().check("lazyfree_pending_objects=0");
}

#[test]
fn object_names_encodings_and_tracks_use_by_policy() {
    let server = Server::start();
    let mut client = server.client();
    client.ok(format!("MSET int 12 embstr twelve raw {}", "x".repeat(45)));
    for name in ["int", "embstr", "raw"] {
        client.answers(format!("OBJECT ENCODING {name}"), name);
    }
    assert!(client.call("OBJECT FREQ int").text().contains("policy is not selected"));
    client.ok("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0");
    client.ok("SET fresh v");
    client.answers("OBJECT FREQ fresh", ":5");
    client.answers("TOUCH fresh missing", ":1");
    client.answers("OBJECT FREQ fresh", ":6");
}

#[test]
fn reads_count_as_hits_and_misses_and_writes_do_not() {
    let server = Server::start();
    let mut client = server.client();
    for request in ["SET a 1", "INCR b", "GET a", "MGET a b c", "EXISTS d"] {
        client.call(request);
    }
    client.info().check("keyspace_hits=3 keyspace_misses=2 rdb_changes_since_last_save=2");
}

#[test]
fn writes_raise_their_events_and_propagate() {
    let mut client = Observed::start();
    client.ok("SET a 1");
    client.causes("RENAME a b", "rename_from a, rename_to b", "RENAME a b");
    client.causes("COPY b c", "copy_to c", "COPY b c");
    client.causes("MOVE c 1", "move_from c, move_to c", "MOVE c 1");
    client.causes("DEL missing", "", "");
    client.causes("UNLINK b missing", "del b", "UNLINK b missing");
    client.causes("FLUSHDB", "", "FLUSHDB");
    client.ok("SELECT 1");
    client.causes("DEL c", "del c", "SELECT 1, DEL c");
}

#[test]
fn notifications_go_to_the_channels_of_the_enabled_classes_in_order() {
    let server = Server::with("--notify-keyspace-events KE$nm");
    let [mut client, mut listener] = server.clients();
    listener.call("PSUBSCRIBE *");
    client.ok("SELECT 2");
    for request in ["SET k v", "DEL k", "GET k"] {
        client.call(request);
    }
    for event in ["new", "set", "keymiss"] {
        listener.receives(&format!(r#"[pmessage "*" "__keyspace@2__:k" {event}]"#));
        listener.receives(&format!(r#"[pmessage "*" "__keyevent@2__:{event}" k]"#));
    }
    client.ok("CONFIG SET notify-keyspace-events A");
    client.ok("SET k v");
    listener.answers("PING", r#"[pong ""]"#);
}

#[test]
fn replacing_a_whole_value_is_announced_if_asked_for() {
    let mut client = Observed::start();
    client.ok("CONFIG SET notify-keyspace-events EAoc");
    client.call("SADD s a");
    for (request, events) in [
        ("SET k 1", "set k"),
        ("MSET k 2", "overwritten k, set k"),
        ("INCR k", "incrby k"),
        ("SUNIONSTORE k s", "overwritten k, type_changed k, sunionstore k"),
        ("COPY s k REPLACE", "copy_to k, overwritten k"),
        ("SET k 1", "overwritten k, type_changed k, set k"),
        ("RENAME s k", "rename_from s, rename_to k, overwritten k, type_changed k"),
        ("SET k 1 PXAT 1", "overwritten k, type_changed k, set k, expire k"),
        ("SET k 1", "expired k, set k"),
    ] {
        client.events();
        client.call(request);
        assert_eq!(client.events(), events, "{request}");
    }
}
