//! Commands on sets.

use crate::support::{NOT_AN_INTEGER, Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

const BOTH_FORMS: [&str; 2] = ["", "--set-max-intset-entries 0 --set-max-listpack-entries 0"];

#[test]
fn members_are_added_found_and_removed() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.answers("SADD s 2 1 2", ":2");
        client.answers("SADD s a 1", ":1");
        client.answers("SCARD s", ":3");
        client.answers("SISMEMBER s 01", ":0");
        client.answers("SMISMEMBER s a b", "[:1 :0]");
        client.answers_unordered("SMEMBERS s", "[1 2 a]");
        client.answers("SSCAN s 0 MATCH a COUNT 100", "[0 [a]]");
        client.answers("SMOVE s s a", ":1");
        client.answers("SMOVE s t a", ":1");
        client.answers("SMOVE s t a", ":0");
        client.answers("SREM s 1 2 3", ":2");
        client.answers("KEYS *", "[t]");
    }
}

#[test]
fn sets_combine_and_a_missing_key_is_empty() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("SADD s 1 2 3 a");
        client.call("SADD t 2 3 4");
        client.answers_unordered("SUNION s missing t", "[1 2 3 4 a]");
        client.answers_unordered("SINTER s t s", "[2 3]");
        client.answers("SINTER s missing", "[]");
        client.answers_unordered("SDIFF s missing t", "[1 a]");
        client.answers("SDIFF s s", "[]");
        client.answers_unordered(
            "SDIFF s missing missing missing missing missing missing t",
            "[1 a]",
        );
        client.answers("SINTERCARD 2 s t LIMIT 0", ":2");
        client.answers("SINTERCARD 2 s t LIMIT 1", ":1");
        client.call("SET u x EX 100");
        client.answers("SUNIONSTORE u s t", ":5");
        client.answers("TTL u", ":-1");
        client.answers("SDIFFSTORE u u t", ":2");
        client.answers("SINTERSTORE u u t", ":0");
        client.answers("EXISTS u", ":0");
    }
}

#[test]
fn random_members_repeat_only_for_a_negative_count() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("SADD s a");
        client.answers("SRANDMEMBER s", "a");
        client.answers("SRANDMEMBER s -3", "[a a a]");
        client.call("SADD s b c");
        client.answers_unordered("SRANDMEMBER s 4", "[a b c]");
        client.answers("SPOP s 0", "[]");
        let mut popped = client.call("SPOP s 2").items().to_vec();
        popped.push(client.call("SPOP s"));
        popped.sort();
        assert_eq!(format!("{popped:?}"), "[a, b, c]");
        client.answers("SPOP s", "$-1");
    }
}

#[test]
fn resp3_has_sets() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.call("SADD s a");
    for request in ["SMEMBERS s", "SUNION s", "SINTER s", "SDIFF s", "SPOP s 1"] {
        client.answers(request, "~[a]");
    }
    client.answers("SPOP s 1", "~[]");
    client.answers("SRANDMEMBER s 1", "[]");
    client.answers("SRANDMEMBER s", "_");
}

#[test]
fn errors_change_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.call("SADD s a");
    client.call("ZADD z 1 a");
    client.answers("SADD z a", WRONG_TYPE);
    client.answers("SMOVE s z a", WRONG_TYPE);
    client.answers("SMOVE missing z a", ":0");
    client.answers("SINTER missing z", WRONG_TYPE);
    client.answers("SUNIONSTORE s z", WRONG_TYPE);
    client.answers("SPOP s -1", "-ERR value is out of range, must be positive");
    client.answers("SPOP s 1 1", SYNTAX_ERROR);
    client.answers("SRANDMEMBER s x 1", SYNTAX_ERROR);
    client.answers("SRANDMEMBER s x", NOT_AN_INTEGER);
    client.answers("SINTERCARD 0 s", "-ERR numkeys should be greater than 0");
    client.answers("SINTERCARD 2 s", "-ERR Number of keys can't be greater than number of args");
    client.answers("SINTERCARD 1 s LIMIT -1", "-ERR LIMIT can't be negative");
    client.answers("SMEMBERS s", "[a]");
}

#[test]
fn writes_raise_events_and_propagate_only_if_they_change_something() {
    let mut client = Observed::start();
    client.causes("SADD s a b", "sadd s", "SADD s a b");
    client.causes("SADD s a", "", "");
    client.causes("SUNIONSTORE t s", "sunionstore t", "SUNIONSTORE t s");
    client.causes("SINTERSTORE t s", "sinterstore t", "SINTERSTORE t s");
    client.causes("SMOVE s t a", "srem s", "SMOVE s t a");
    client.causes("SMOVE s u b", "srem s, del s, sadd u", "SMOVE s u b");
    client.causes("SDIFFSTORE s t u", "sdiffstore s", "SDIFFSTORE s t u");
    client.causes("SDIFFSTORE s t t", "del s", "SDIFFSTORE s t t");
    client.causes("SDIFFSTORE s t t", "", "");
    client.causes("SPOP u", "spop u, del u", "SREM u b");
    client.causes("SPOP t 2", "spop t, del t", "DEL t");
}

#[test]
fn spop_propagates_the_members_that_it_took_in_batches() {
    let mut client = Observed::start();
    let members: Vec<_> = (0..2000).map(|number| number.to_string()).collect();
    client.call(format!("SADD s {}", members.join(" ")));
    client.effects();
    let popped: Vec<_> =
        client.call("SPOP s 1025").items().iter().map(|member| member.text()).collect();
    let (first, second) = (popped[..1024].join(" "), &popped[1024]);
    assert_eq!(client.effects(), format!("MULTI, SREM s {first}, SREM s {second}, EXEC"));
    client.answers("SCARD s", ":975");
}
