//! `KEEPREF`, `DELREF` and `ACKED`: removing stream entries that consumer groups refer to.

use crate::support::{Client, Observed, Server};

/// Adds entries 1-0 to 6-0 to the stream `k`. The group `g` has read five entries, and the group
/// `h` four. Neither has acknowledged any.
fn filled(server: &Server) -> Client {
    let mut client = server.client();
    (1..=6).for_each(|ms| client.answers(format!("XADD k {ms} n {ms}"), &format!("{ms}-0")));
    for (group, count) in [("g", 5), ("h", 4)] {
        client.ok(format!("XGROUP CREATE k {group} 0"));
        client.call(format!("XREADGROUP GROUP {group} ann COUNT {count} STREAMS k >"));
    }
    client
}

fn ids(client: &mut Client, request: &str) -> String {
    let listed = client.call(request);
    listed.items().iter().map(|item| item.items()[0].to_string()).collect::<Vec<_>>().join(" ")
}

#[test]
fn xdelex_keeps_deletes_or_respects_references() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XDELEX k ACKED IDS 3 1 6 99", "[:2 :2 :2]");
    client.answers("XDELEX k IDS 2 1 1", "[:1 :-1]");
    assert_eq!(ids(&mut client, "XPENDING k h - + 9"), "1-0 2-0 3-0 4-0");
    client.answers("XDELEX k IDS 2 1 2 DELREF", "[:-1 :1]");
    assert_eq!(ids(&mut client, "XPENDING k g - + 9"), "3-0 4-0 5-0");
    assert_eq!(ids(&mut client, "XPENDING k h - + 9"), "3-0 4-0");
    client.answers("XGROUP DESTROY k g", ":1");
    client.answers("XGROUP DESTROY k h", ":1");
    client.answers("XDELEX k ACKED IDS 2 6 99", "[:1 :-1]");
}

#[test]
fn xackdel_deletes_only_entries_that_are_pending_in_its_group() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XACKDEL k g ACKED IDS 4 2 2 6 99", "[:2 :-1 :-1 :-1]");
    client.answers("XACKDEL k h ACKED IDS 1 2", "[:1]");
    client.answers("XDEL k 3", ":1");
    client.answers("XACKDEL k g IDS 1 3", "[:1]");
    client.answers("XACKDEL k g DELREF IDS 1 4", "[:1]");
    assert_eq!(ids(&mut client, "XRANGE k - +"), "1-0 5-0 6-0");
    assert_eq!(ids(&mut client, "XPENDING k h - + 9"), "1-0 3-0");
}

#[test]
fn a_bad_request_deletes_nothing() {
    let server = Server::start();
    let mut client = filled(&server);
    for (request, reply) in [
        ("XDELEX k IDS 0 1", "-ERR Number of IDs must be a positive integer"),
        ("XDELEX k IDS 2 1", "-ERR The `numids` parameter must match the number of arguments"),
        ("XDELEX k IDS 1 1 2", "-ERR syntax error"),
        ("XDELEX k ACKED DELREF IDS 1 1", "-ERR syntax error"),
        ("XACKDEL k g IDS 2 1 x", "-ERR Invalid stream ID specified as stream command argument"),
        ("XACKDEL k other IDS 2 1 x", "[:-1 :-1]"),
        ("XDELEX missing IDS 1 x", "[:-1]"),
        ("XTRIM k MAXLEN 0 ACKED DELREF", "-ERR syntax error"),
        (
            "XADD k ACKED DELREF 8 a b",
            "-ERR Invalid stream ID specified as stream command argument",
        ),
    ] {
        client.answers(request, reply);
    }
    client.answers("XLEN k", ":6");
}

#[test]
fn trimming_with_acked_skips_entries_that_a_group_still_needs() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XGROUP DESTROY k h", ":1");
    client.answers("XACK k g 2 4 5", ":3");
    client.answers("XTRIM k MAXLEN ~ 0 ACKED LIMIT 2", ":0");
    client.answers("XTRIM k MAXLEN ~ 5 ACKED", ":1");
    client.answers("XTRIM k ACKED MINID 5", ":1");
    client.answers("XADD k MAXLEN 0 ACKED 7 n 7", "7-0");
    assert_eq!(ids(&mut client, "XRANGE k - +"), "1-0 3-0 6-0 7-0");
    assert_eq!(client.call("XINFO STREAM k").get("max-deleted-entry-id").to_string(), "0-0");
}

#[test]
fn removals_are_propagated_as_older_commands_where_those_have_the_same_effect() {
    let mut client = Observed::start();
    filled(&client.server);
    client.causes("XDELEX k ACKED IDS 1 1", "", "");
    client.causes("XACKDEL k g ACKED IDS 1 3", "", "XACK k g 3-0");
    client.causes("XDELEX k IDS 2 1 9", "xdel k", "XDEL k 1-0");
    client.causes("XDELEX k DELREF IDS 1 1", "", "MULTI, XACK k g 1-0, XACK k h 1-0, EXEC");
    client.causes("XACK k h 3", "", "XACK k h 3");
    client.causes(
        "XADD k ACKED MAXLEN ~ 0 7 n 7",
        "xadd k, xtrim k",
        "MULTI, XADD k 7-0 n 7, XDEL k 3-0, EXEC",
    );
    client.causes(
        "XTRIM k MINID ~ 5 DELREF",
        "xtrim k",
        "MULTI, XTRIM k MAXLEN = 3, XACK k g 2-0 4-0, XACK k h 2-0 4-0, EXEC",
    );
    client.causes("XACKDEL k g IDS 1 5", "xdel k", "MULTI, XACK k g 5-0, XDEL k 5-0, EXEC");
}
