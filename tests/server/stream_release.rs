//! `XNACK`.

use crate::support::{Client, Launch, Observed, Server, stream_state, wait_until};

/// Adds entries 1-0 to 5-0 to the stream `k`. The first four are pending for `ann` in group `g`.
fn filled(server: &Server) -> Client {
    let mut client = server.client();
    (1..=5).for_each(|ms| client.answers(format!("XADD k {ms} n {ms}"), &format!("{ms}-0")));
    client.ok("XGROUP CREATE k g 0");
    client.call("XREADGROUP GROUP g ann COUNT 4 STREAMS k >");
    client
}

/// Reads the reply of `XREADGROUP` for one stream, and returns the ids.
fn read_ids(client: &mut Client) -> Vec<String> {
    let reply = client.read();
    reply.items()[0].items()[1].items().iter().map(|entry| entry.items()[0].text()).collect()
}

#[test]
fn a_released_entry_has_no_consumer_and_its_mode_sets_its_delivery_count() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XNACK k g SILENT IDS 3 1 1 5", ":2");
    client.answers("XNACK k g FAIL IDS 1 2", ":1");
    client.answers("XNACK k g FATAL IDS 1 3", ":1");
    client.answers("XNACK k g FATAL RETRYCOUNT 7 IDS 1 4", ":1");
    client.answers("XNACK k g FAIL IDS 2 5 9 FORCE", ":1");
    client.answers("XPENDING k g", "[:5 1-0 5-0 []]");
    client.answers("XGROUP DELCONSUMER k g ann", ":0");
    let pending = client.call("XPENDING k g IDLE 9999999999999 - + 9");
    let rows = pending.items().iter().map(|row| row.items());
    let rows: Vec<_> =
        rows.map(|row| (row[1].text(), row[2].integer(), row[3].integer())).collect();
    assert_eq!(rows, [0, 1, i64::MAX, 7, 0].map(|count| (String::new(), -1, count)));
    client.answers("XCLAIM k g bob 9999999999999 2 JUSTID", "[2-0]");
    client.answers("XACK k g 1 3", ":2");
    client.answers("XPENDING k g", "[:3 2-0 5-0 [[bob 1]]]");
}

#[test]
fn a_bad_request_releases_nothing() {
    let server = Server::start();
    let mut client = filled(&server);
    for (arguments, reply) in [
        ("h BAD IDS 0 1", "-NOGROUP No such key 'k' or consumer group 'h'"),
        ("g BAD IDS 1 1", "-ERR mode must be SILENT, FAIL, or FATAL"),
        ("g FAIL IDS 0 1", "-ERR numids must be a positive integer"),
        ("g FAIL IDS 2 1", "-ERR number of IDs doesn't match numids"),
        ("g FAIL IDS 2 1 x", "-ERR Invalid stream ID specified as stream command argument"),
        ("g FAIL IDS 1 1 RETRYCOUNT", "-ERR Unrecognized XNACK option 'RETRYCOUNT'"),
        ("g FAIL IDS 1 1 RETRYCOUNT -1", "-ERR Invalid RETRYCOUNT value, must be >= 0"),
        ("g FAIL FORCE FORCE FORCE", "-ERR syntax error, expected IDS keyword"),
    ] {
        client.answers(format!("XNACK k {arguments}"), reply);
    }
    client.answers("XPENDING k g", "[:4 1-0 4-0 [[ann 4]]]");
}

#[test]
fn a_blocked_reader_claims_entries_in_the_order_of_their_release() {
    let server = Server::start();
    let (mut client, mut reader) = (filled(&server), server.client());
    client.ok("XGROUP SETID k g $");
    reader.send("XREADGROUP GROUP g bob BLOCK 0 CLAIM 5000000 STREAMS k >");
    wait_until(|| client.call("INFO clients").text().contains("blocked_clients:1\r"));
    client.answers("XNACK k g FAIL IDS 4 3 2 1 3", ":4");
    assert_eq!(read_ids(&mut reader), ["2-0", "1-0", "3-0"]);
}

#[test]
fn a_release_is_propagated_and_so_is_dropping_a_released_entry() {
    let mut client = Observed::start();
    filled(&client.server).answers("XDEL k 1", ":1");
    client.causes("XNACK k g FAIL IDS 1 9", "", "");
    client.causes("XNACK k g FAIL IDS 1 1", "", "XNACK k g FAIL IDS 1 1");
    client.causes("XCLAIM k g ann 0 1", "", "XACK k g 1-0");
}

#[test]
fn released_entries_and_their_order_survive_a_snapshot_and_an_aof_rewrite() {
    for reload in ["DEBUG RELOAD", "DEBUG LOADAOF"] {
        let options = "--enable-debug-command yes --aof-use-rdb-preamble no --rdb-dialect valkey";
        let server = Launch::herald(options).start();
        let mut client = filled(&server);
        client.answers("XNACK k g FATAL IDS 3 3 2 1", ":3");
        client.answers("XDEL k 2", ":1");
        // An AOF does not keep the time at which a consumer was last seen.
        let pending = |client: &mut Client| stream_state(client, "k")[..8].to_vec();
        let before = pending(&mut client);
        client.ok("CONFIG SET appendonly yes");
        wait_until(|| {
            let info = client.call("INFO persistence").text();
            info.contains("aof_rewrite_in_progress:0") && info.contains("aof_rewrite_scheduled:0")
        });
        client.ok(reload);
        assert_eq!(pending(&mut client), before);
        client.send("XREADGROUP GROUP g bob CLAIM 5000000 STREAMS k >");
        assert_eq!(read_ids(&mut client), ["3-0", "1-0", "5-0"]);
    }
}
