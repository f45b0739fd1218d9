//! `SORT`.

use crate::support::{Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

#[test]
fn elements_sort_as_numbers_or_as_text() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH l 10 9 1.5 2");
    client.answers("SORT l", "[1.5 2 9 10]");
    client.answers("SORT_RO l ALPHA DESC LIMIT 1 2", "[2 10]");
    client.answers("SORT l BY nosort DESC LIMIT -5 3", "[2 1.5 9]");
    client.answers("SORT l LIMIT 9223372036854775807 9223372036854775807", "[]");
    client.answers("SORT_RO l STORE out", SYNTAX_ERROR);
    client.call("RPUSH l x");
    client.answers("SORT l", "-ERR One or more scores can't be converted into double");
    client.ok("SET s v");
    client.answers("SORT s", WRONG_TYPE);
}

#[test]
fn by_and_get_read_other_strings_and_hashes() {
    let server = Server::start();
    let mut client = server.client();
    client.call("SADD s a b c");
    client.ok("MSET weight:a 2 weight:b 1");
    client.call("HSET user:b name Bea");
    client.answers("SORT s BY weight:* GET # GET user:*->name", "[c $-1 b Bea a $-1]");
}

#[test]
fn store_writes_a_list_or_deletes_the_key() {
    let mut client = Observed::start();
    client.call("SADD s b c a");
    client.causes("SORT s BY nosort STORE out", "sortstore out", "SORT s BY nosort STORE out");
    client.answers("LRANGE out 0 -1", "[a b c]");
    client.causes("SORT missing STORE out", "del out", "SORT missing STORE out");
    client.answers("COMMAND GETKEYS SORT s BY store STORE a STORE b", "[s b]");
}

#[test]
fn a_plain_sort_is_not_held_to_the_limit_on_multiplied_replies() {
    let server = Server::with("--proto-max-bulk-len 1mb");
    let (mut client, large) = (server.client(), "x".repeat(600_000));
    client.call(["RPUSH", "l", &large, &large]);
    assert_eq!(client.call("SORT l ALPHA").items().len(), 2);
    client.answers(
        "SORT l ALPHA GET # GET #",
        "-ERR reply exceeds maximum allowed size (proto-max-bulk-len)",
    );
}
