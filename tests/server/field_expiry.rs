//! Tests the expiry times of hash fields. Replies and events are those of Redis 8.8.

use crate::support::{Client, DEBUG, Observed, Server, WRONG_TYPE, assert_contains, wait_until};

const FAR_MS: i64 = 4_102_444_800_000;

/// Stores the hash `h` with the fields `a`, `b` and `c`, and waits until `a` and `b` have expired.
fn store_expired_fields(client: &mut Client) {
    client.call("DEL h");
    client.call("HSET h a 1 b 2 c 3");
    client.answers("HPEXPIRE h 2 FIELDS 2 a b", "[:1 :1]");
    wait_until(|| client.call("HKEYS h").items().len() == 1);
}

#[test]
fn hexpire_obeys_its_conditions() {
    let server = Server::start();
    let mut client = server.client();
    client.call("HSET h a 1 b 2");
    for (arguments, reply) in [
        ("4000000000 XX FIELDS 2 a z", "[:0 :-2]"),
        ("4000000000 GT FIELDS 1 a", "[:0]"),
        ("4000000000 LT FIELDS 1 a", "[:1]"),
        ("4100000000 FIELDS 2 a b NX", "[:0 :1]"),
        ("4050000000 GT FIELDS 2 a b", "[:1 :0]"),
        ("0 FIELDS 2 b b", "[:2 :-2]"),
    ] {
        client.answers(format!("HEXPIREAT h {arguments}"), reply);
    }
    client.answers("HPEXPIRETIME h FIELDS 2 a b", "[:4050000000000 :-2]");
    client.answers("HPEXPIREAT h 4102444800001 FIELDS 1 a", "[:1]");
    client.answers("HEXPIRETIME h FIELDS 1 a", "[:4102444801]");
    client.answers("OBJECT ENCODING h", "listpackex");
    client.answers("HPERSIST h FIELDS 3 a a z", "[:1 :-1 :-2]");
    client.answers("HTTL h FIELDS 1 a", "[:-1]");
    client.answers("HEXPIRE missing 1 FIELDS 1 a", "[:-2]");
}

#[test]
fn bad_arguments_get_the_errors_of_redis() {
    let server = Server::start();
    let mut client = server.client();
    for (request, error) in [
        ("HEXPIRE h -1 FIELDS 1 a", "invalid expire time, must be >= 0"),
        ("HPEXPIREAT h 70368744177664 FIELDS 1 a", "invalid expire time in 'hpexpireat' command"),
        ("HEXPIRE h 1 XX GT FIELDS 1 a", "Multiple condition flags specified"),
        ("HEXPIRE h 1 FIELDS 0 a", "Parameter `numFields` should be greater than 0"),
        ("HEXPIRE h 1 FIELDS 2 a", "wrong number of arguments"),
        ("HEXPIRE h 1 FIELDS 1 a b", "unknown argument: b"),
        ("HTTL h FIELDS 2 a", "The `numfields` parameter must match the number of arguments"),
        ("HGETDEL h x 1 a", "Mandatory argument FIELDS is missing or not at the right position"),
        ("HGETEX h FIELDS 1 a EX", "missing expire time"),
        ("HSETEX h FIELDS 0 a 1", "invalid number of fields"),
        ("HSETEX h FNX FXX FIELDS 1 a 1", "Only one of FXX or FNX arguments can be specified"),
    ] {
        client.answers(request, &format!("-ERR {error}"));
    }
    client.ok("SET s v");
    client.answers("HEXPIRE s x FIELDS 1 a", WRONG_TYPE);
}

#[test]
fn hsetex_obeys_the_conditions_of_redis_and_of_valkey() {
    let server = Server::start();
    let mut client = server.client();
    for (arguments, reply) in [
        ("FXX FIELDS 1 a 1", ":0"),
        ("XX FIELDS 1 a 1", ":0"),
        ("NX FIELDS 1 a 1", ":1"),
        ("NX FIELDS 1 b 1", ":0"),
        ("FNX FIELDS 2 a 2 b 2", ":0"),
        ("FXX FIELDS 2 a 2 b 2", ":0"),
        ("XX FNX FIELDS 1 b 3", ":1"),
    ] {
        client.answers(format!("HSETEX h {arguments}"), reply);
    }
    client.answers("HGETDEL h FIELDS 2 a b", "[1 3]");
    client.answers("EXISTS h", ":0");
}

#[test]
fn a_change_is_announced_and_propagated_as_its_effects() {
    let mut observed = Observed::start();
    let expire = format!("HPEXPIREAT h {FAR_MS} FIELDS 1 a");
    let set = |value| format!("MULTI, HSET h a {value}, {expire}, EXEC");
    observed.causes("HSETEX h EXAT 4102444800 FIELDS 1 a 1", "hset h, hexpire h", &set("1"));
    observed.causes("HINCRBYFLOAT h a 0.5", "hincrbyfloat h", &set("1.5"));
    observed.causes("HSETEX h KEEPTTL FIELDS 1 a 2", "hset h", &set("2"));
    observed.causes("HGETEX h PERSIST FIELDS 2 a z", "hpersist h", "HPERSIST h FIELDS 1 a");
    observed.causes("HINCRBYFLOAT h a 1", "hincrbyfloat h", "HSET h a 3");
    observed.causes("HEXPIREAT h 4102444800 NX FIELDS 2 z a", "hexpire h", &expire);
    observed.causes("HEXPIRE h 1 NX FIELDS 1 a", "", "");
    observed.causes("HGETEX h PXAT 1 FIELDS 1 a", "hdel h, del h", "HDEL h a");
    observed.causes("HSETEX h EX 0 FIELDS 1 a 1", "hset h, hdel h, del h", "HDEL h a");
}

#[test]
fn a_command_deletes_the_expired_fields_that_it_names() {
    let mut observed = Observed::start();
    observed.call("RPUSH l h");
    for (request, events, effects) in [
        ("HGET h a", "hexpired h", "HDEL h a"),
        ("HMGET h a b c", "hexpired h", "HDEL h a b"),
        ("HRANDFIELD h", "hexpired h", "HDEL h a b"),
        ("SORT l BY nosort GET *->a", "hexpired h", "HDEL h a"),
        ("HINCRBY h a 1", "hexpired h, hincrby h", "MULTI, HDEL h a, HINCRBY h a 1, EXEC"),
        ("HEXPIRE h 100 FIELDS 1 a", "hexpired h", "HDEL h a"),
        ("HGETALL h", "", ""),
    ] {
        store_expired_fields(&mut observed);
        observed.causes(request, events, effects);
    }
    observed.answers("HLEN h", ":3");
    observed.answers("HSCAN h 0", "[0 [c 3]]");
    observed.answers("HTTL h FIELDS 2 a c", "[:-2 :-1]");
    observed.call("HDEL h c");
    observed.causes("HMGET h a b", "hexpired h, del h", "HDEL h a b");
}

#[test]
fn fields_expire_actively_wherever_their_hash_has_moved() {
    let server = Server::with(DEBUG);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let fields: String = (0..2000).map(|number| format!(" f{number} v")).collect();
    for key in ["renamed", "moved", "overwritten", "rewritten"] {
        client.answers(format!("HSETEX {key} PX 50 FIELDS 2000 {fields}"), ":1");
    }
    client.ok("RENAME renamed new");
    client.answers("COPY new copy", ":1");
    client.answers("MOVE moved 1", ":1");
    client.ok("SET overwritten v");
    client.call(format!("HSET rewritten {fields}"));
    assert_eq!(&client.info()["db0"], "keys=4,expires=0,avg_ttl=0,subexpiry=2");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    server.wait_for_info("expired_subkeys=6000 expired_subkeys_active=6000 expired_keys=0");
    assert_eq!(&client.info()["db0"], "keys=2,expires=0,avg_ttl=0,subexpiry=0");
}

#[test]
fn an_expired_field_fails_a_transaction_and_invalidates_a_cache() {
    let server = Server::with(DEBUG);
    let (mut watcher, mut cache) = (server.client(), server.client().resp3());
    watcher.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    store_expired_fields(&mut watcher);
    watcher.ok("WATCH h");
    cache.ok("CLIENT TRACKING ON");
    cache.answers("HGET h c", "3");
    watcher.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    assert_contains(&cache.read().to_string(), "invalidate [h]");
    watcher.ok("MULTI");
    watcher.check("EXEC", "*-1\r\n");
}

#[test]
fn a_replica_hides_expired_fields_until_its_primary_deletes_them() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    store_expired_fields(&mut writer);
    replica.catch_up_with(&primary);
    reader.answers("HEXISTS h a", ":0");
    reader.answers("HGETALL h", "[c 3]");
    reader.answers("HLEN h", ":3");
    writer.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until(|| reader.call("HLEN h").integer() == 1);
}

#[test]
fn a_writable_replica_expires_the_fields_of_its_own_clients() {
    let primary = Server::replicating("");
    let replica = primary.replica("--replica-read-only no");
    let mut client = replica.client();
    client.answers("HSETEX h PX 10 FIELDS 1 a 1", ":1");
    client.answers("HSETEX h PX 300 FIELDS 1 b 1", ":1");
    wait_until(|| client.call("DBSIZE").integer() == 0);
}

#[test]
fn a_snapshot_has_the_oldest_format_that_holds_the_expiry_times() {
    for (dialect, header) in [("redis", "REDIS0012"), ("valkey", "VALKEY080")] {
        let server = Server::with(&format!("{DEBUG} --rdb-dialect {dialect}"));
        let mut client = server.client();
        let saved_header = |client: &mut Client| {
            client.ok("DEBUG RELOAD");
            std::fs::read(server.path("dump.rdb")).unwrap()[..9].escape_ascii().to_string()
        };
        client.call("HSET h a 1 b 2");
        client.call(format!("HPEXPIREAT h {FAR_MS} FIELDS 1 a"));
        assert_eq!(saved_header(&mut client), header);
        client.answers("HPEXPIRETIME h FIELDS 2 a b", &format!("[:{FAR_MS} :-1]"));
        client.answers("DEBUG DIGEST-VALUE h", "[+c07db73128914a41e685572f9d83e5ec946f598d]");
        client.call("HPERSIST h FIELDS 1 a");
        assert_eq!(saved_header(&mut client), "REDIS0010");
    }
}

#[test]
fn the_aof_replays_a_field_whose_first_expiry_time_has_passed() {
    for preamble in ["yes", "no"] {
        let flags = format!("{DEBUG} --appendonly yes --aof-use-rdb-preamble {preamble}");
        let server = Server::with(&flags);
        let mut client = server.client();
        client.call(format!("HSETEX h PXAT {FAR_MS} FIELDS 1 far 1"));
        client.call("BGREWRITEAOF");
        server.wait_for_background_work();
        client.ok("MULTI");
        client.call("HSETEX h PX 2 FIELDS 2 kept 1 gone 1");
        client.call("HPERSIST h FIELDS 1 kept");
        client.call("EXEC");
        wait_until(|| client.call("HLEN h").integer() == 2);
        let server = server.restart(&flags);
        let expected = format!("[:{FAR_MS} :-1 :-2]");
        server.client().answers("HPEXPIRETIME h FIELDS 3 far kept gone", &expected);
    }
}

#[test]
fn subkey_notifications_name_the_fields() {
    let server = Server::with("--notify-keyspace-events hSTIV");
    let [mut client, mut listener] = server.clients();
    listener.call("PSUBSCRIBE __*");
    client.call("HSET h a 1 bb 2");
    let mut next = || {
        let message = listener.read();
        format!("{} {}", message.items()[2].text(), message.items()[3].text())
    };
    assert_eq!(next(), "__subkeyspace@0__:h hset|1:a,2:bb");
    assert_eq!(next(), "__subkeyevent@0__:hset 1:h|1:a,2:bb");
    assert_eq!(next(), "__subkeyspaceitem@0__:h\na hset");
    assert_eq!(next(), "__subkeyspaceitem@0__:h\nbb hset");
    assert_eq!(next(), "__subkeyspaceevent@0__:hset|h 1:a,2:bb");
    client.ok("CONFIG SET notify-keyspace-events hS");
    client.call("HPEXPIRE h 5 FIELDS 2 z a");
    assert_eq!(next(), "__subkeyspace@0__:h hexpire|1:a");
    assert_eq!(next(), "__subkeyspace@0__:h hexpired|1:a");
}

#[test]
fn kept_expiry_times_do_not_repeat_a_long_key_for_each_field() {
    let mut client = Observed::start();
    let long = "k".repeat(300);
    for (key, effects) in [
        ("h", "MULTI, HSET h a 2 b 2, HPEXPIREAT h 4000000000000 FIELDS 2 a b, EXEC".into()),
        (&long, format!("HSETEX {long} KEEPTTL FIELDS 2 a 2 b 2")),
    ] {
        client.call(format!("HSETEX {key} EXAT 4000000000 FIELDS 2 a 1 b 1"));
        let request = format!("HSETEX {key} KEEPTTL FIELDS 2 a 2 b 2");
        client.causes(&request, &format!("hset {key}"), &effects);
    }
}
