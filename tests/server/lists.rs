//! Commands on lists.

use crate::support::{NOT_AN_INTEGER, Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

const BOTH_FORMS: [&str; 2] = ["", "--list-max-listpack-size 1"];

#[test]
fn elements_come_and_go_at_both_ends() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.answers("LPUSHX l a", ":0");
        client.answers("LPUSH l b a", ":2");
        client.answers("RPUSH l c d", ":4");
        client.answers("RPUSHX l e f", ":6");
        client.answers("LPOP l", "a");
        client.answers("RPOP l 2", "[f e]");
        client.answers("LPOP l 0", "[]");
        client.answers("LLEN l", ":3");
        client.answers("LPOP l 9223372036854775807", "[b c d]");
        client.answers("EXISTS l", ":0");
        client.answers("LPOP l", "$-1");
        client.answers("LPOP l 0", "*-1");
    }
}

#[test]
fn indexes_count_from_either_end_and_ranges_are_cut_short() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("RPUSH l a b c d e");
        client.answers("LINDEX l -1", "e");
        client.answers("LINDEX l 5", "$-1");
        client.answers("LINDEX l -9223372036854775808", "$-1");
        client.answers("LRANGE l -9223372036854775808 9223372036854775807", "[a b c d e]");
        client.answers("LRANGE l -3 3", "[c d]");
        client.answers("LRANGE l 3 1", "[]");
        client.answers("LRANGE l 0 -6", "[]");
        client.answers("LSET l -2 x", "+OK");
        client.answers("LTRIM l 1 -2", "+OK");
        client.answers("LRANGE l 0 -1", "[b c x]");
        client.answers("LTRIM l 3 9", "+OK");
        client.answers("EXISTS l", ":0");
    }
}

#[test]
fn elements_are_found_by_value() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("RPUSH l a 1 b 1 c 1");
        client.answers("LPOS l 1", ":1");
        client.answers("LPOS l 01", "$-1");
        client.answers("LPOS l 1 RANK -2", ":3");
        client.answers("LPOS l 1 RANK 2 COUNT 0", "[:3 :5]");
        client.answers("LPOS l 1 RANK -1 COUNT 9 MAXLEN 3", "[:5 :3]");
        client.answers("LPOS missing 1 COUNT 1", "[]");
        client.answers("LINSERT l AFTER 1 x", ":7");
        client.answers("LINSERT l before a y", ":8");
        client.answers("LINSERT l BEFORE z y", ":-1");
        client.answers("LINSERT missing BEFORE z y", ":0");
        client.answers("LREM l -2 1", ":2");
        client.answers("LRANGE l 0 -1", "[y a 1 x b c]");
        client.answers("LREM l -9223372036854775808 1", ":1");
    }
}

#[test]
fn an_element_moves_between_lists_or_around_one() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH l a b c");
    client.answers("RPOPLPUSH l l", "c");
    client.answers("LMOVE l m LEFT RIGHT", "c");
    client.answers("LMOVE l m right left", "b");
    client.answers("LMOVE missing m LEFT LEFT", "$-1");
    client.call("EXPIREAT l 4000000000");
    client.answers("LMOVE l l LEFT RIGHT", "a");
    client.answers("EXPIRETIME l", ":4000000000");
    client.answers("LMPOP 3 missing m l RIGHT COUNT 5", "[m [c b]]");
    client.answers("LMPOP 2 m l LEFT", "[l [a]]");
    client.answers("LMPOP 2 m l LEFT", "*-1");
}

#[test]
fn resp3_has_one_null() {
    let server = Server::start();
    let mut client = server.client().resp3();
    for request in ["LPOP l", "LPOP l 1", "LMPOP 1 l LEFT", "LINDEX l x", "BLPOP l 0.001"] {
        client.answers(request, "_");
    }
}

#[test]
fn errors_change_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH l a");
    client.call("SET s x");
    client.answers("LPUSH s a", WRONG_TYPE);
    client.answers("LMOVE l s LEFT LEFT", WRONG_TYPE);
    client.answers("LMOVE missing s LEFT LEFT", "$-1");
    client.answers("LMOVE l m LEFT UP", SYNTAX_ERROR);
    client.answers("LMPOP 2 s l LEFT", WRONG_TYPE);
    client.answers("LMPOP 0 l LEFT", "-ERR numkeys should be greater than 0");
    client.answers("LMPOP 2 l LEFT", SYNTAX_ERROR);
    client.answers("LMPOP 1 l LEFT COUNT 0", "-ERR count should be greater than 0");
    client.answers("LMPOP 1 l LEFT COUNT 1 COUNT 1", SYNTAX_ERROR);
    client.answers("LPOP l -1", "-ERR value is out of range, must be positive");
    client.answers("LPOP l 1 1", "-ERR wrong number of arguments for 'lpop' command");
    client.answers("LSET missing x x", "-ERR no such key");
    client.answers("LSET l x x", NOT_AN_INTEGER);
    client.answers("LSET l -2 x", "-ERR index out of range");
    client.answers("LINSERT l BESIDE a b", SYNTAX_ERROR);
    client.answers("LTRIM s 0 x", NOT_AN_INTEGER);
    client.answers("LPOS l a MAXLEN -1", "-ERR MAXLEN can't be negative");
    client.answers("LPOS l a COUNT", SYNTAX_ERROR);
    assert!(client.call("LPOS l a RANK 0").text().starts_with("ERR RANK can't be zero"));
    client.answers("LRANGE l 0 -1", "[a]");
    client.answers("DBSIZE", ":2");
}

#[test]
fn writes_raise_events_and_propagate_in_forms_that_never_block() {
    let mut client = Observed::start();
    client.causes("LPUSHX l a", "", "");
    client.causes("RPUSH l a b c d e f g h", "rpush l", "RPUSH l a b c d e f g h");
    client.causes("LSET l 0 z", "lset l", "LSET l 0 z");
    client.causes("LINSERT l AFTER z y", "linsert l", "LINSERT l AFTER z y");
    client.causes("LREM l 0 y", "lrem l", "LREM l 0 y");
    client.causes("LREM l 0 y", "", "");
    client.causes("LTRIM l 0 -1", "ltrim l", "");
    client.causes("LPOP l 0", "", "");
    client.causes("RPOP l", "rpop l", "RPOP l");
    client.causes("BLPOP missing l 0", "lpop l", "LPOP l");
    client.causes("BLMOVE l m LEFT RIGHT 0", "rpush m, lpop l", "LMOVE l m LEFT RIGHT");
    client.causes("BRPOPLPUSH m l 0", "lpush l, rpop m, del m", "RPOPLPUSH m l");
    client.causes("LMPOP 1 l RIGHT", "rpop l", "RPOP l 1");
    client.causes("LTRIM l 1 -1", "ltrim l", "LTRIM l 1 -1");
    client.causes("BLMPOP 0 1 l LEFT COUNT 9", "lpop l, del l", "LPOP l 4");
}
