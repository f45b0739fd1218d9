//! Streams, without consumer groups.

use crate::support::{Client, Observed, Server, wait_until};

/// Adds entries 1-0 to 5-0 to the stream `k`, with two entries per node, and returns the client.
fn filled(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("CONFIG SET stream-node-max-entries 2");
    (1..=5).for_each(|ms| client.answers(format!("XADD k {ms} n {ms}"), &format!("{ms}-0")));
    client
}

#[test]
fn ids_only_rise() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("XADD k 0-0 a 1", "-ERR The ID specified in XADD must be greater than 0-0");
    client.answers("XADD k 0-* a 1", "0-1");
    client.answers("XADD k 5-* a 1", "5-0");
    client.answers("XADD k 5-* a 1", "5-1");
    client.answers(
        "XADD k 5-1 a 1",
        "-ERR The ID specified in XADD is equal or smaller than the target stream top item",
    );
    client.answers(
        "XADD k 99999999999999-18446744073709551615 a 1",
        "99999999999999-18446744073709551615",
    );
    client.answers("XADD k * a 1", "100000000000000-0");
    client.answers(
        "XADD k 18446744073709551615-18446744073709551615 a 1",
        "18446744073709551615-18446744073709551615",
    );
    client.answers(
        "XADD k * a 1",
        "-ERR The stream has exhausted the last possible ID, unable to add more items",
    );
    client.answers("XLEN k", ":6");
}

#[test]
fn a_refused_entry_creates_no_stream() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("XADD k NOMKSTREAM * a 1", "$-1");
    client.answers("XADD k * a 1 b", "-ERR wrong number of arguments for 'xadd' command");
    client.answers("XADD k 1-x a 1", "-ERR Invalid stream ID specified as stream command argument");
    client.answers("XADD k MAXLEN -1 * a 1", "-ERR The MAXLEN argument must be >= 0.");
    client.answers(
        "XADD k MAXLEN 1 MINID 1 * a 1",
        "-ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
    );
    client.answers(
        "XADD k MAXLEN 1 LIMIT 1 * a 1",
        "-ERR syntax error, LIMIT cannot be used without the special ~ option",
    );
    client.answers(
        "XADD k LIMIT 1 * a 1",
        "-ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
    );
    client.answers(
        "XTRIM k LIMIT 0",
        "-ERR syntax error, XTRIM must be called with a trimming strategy",
    );
    client.answers("EXISTS k", ":0");
    client.ok("SET k text");
    client.answers(
        "XADD k * a 1",
        "-WRONGTYPE Operation against a key holding the wrong kind of value",
    );
}

#[test]
fn ranges_run_either_way_with_open_or_closed_ends() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XRANGE k - + COUNT 2", "[[1-0 [n 1]] [2-0 [n 2]]]");
    client.answers("XRANGE k (2 3", "[[3-0 [n 3]]]");
    client.answers("XREVRANGE k (5-0 - COUNT 2", "[[4-0 [n 4]] [3-0 [n 3]]]");
    client.answers("XRANGE k 4 2", "[]");
    client.answers("XRANGE k - + COUNT 0", "*-1");
    client.answers("XRANGE missing - + COUNT 0", "[]");
    client.answers("XRANGE k - (0-0", "-ERR invalid end ID for the interval");
    client.answers("XRANGE k (- +", "-ERR Invalid stream ID specified as stream command argument");
}

#[test]
fn rough_trimming_drops_whole_nodes() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XTRIM k MAXLEN ~ 4", ":0");
    client.answers("XTRIM k MAXLEN ~ 0 LIMIT 3", ":2");
    client.answers("XTRIM k MINID ~ 4", ":0");
    client.answers("XTRIM k MINID = 4", ":1");
    client.answers("XADD k MAXLEN 0 6 n 6", "6-0");
    client.answers("XLEN k", ":0");
    client.answers("TYPE k", "+stream");
}

#[test]
fn nodes_end_at_their_size_in_bytes() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("CONFIG SET stream-node-max-bytes 52");
    client.answers("XADD k 1 name value", "1-0");
    client.answers("XADD k 2 name 1000000", "2-0");
    client.answers("XADD k 3 name value", "3-0");
    client.answers("XADD k 4 other value", "4-0");
    client.answers("XTRIM k MAXLEN ~ 1", ":2");
}

#[test]
fn a_stream_remembers_what_was_deleted() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XDEL k 1 x", "-ERR Invalid stream ID specified as stream command argument");
    client.answers("XDEL k 1 2 5 5 9", ":3");
    client.answers(
        "XSETID k 4",
        "-ERR The ID specified in XSETID is smaller than current max_deleted_entry_id",
    );
    client.answers(
        "XSETID k 9 ENTRIESADDED 1",
        "-ERR The entries_added specified in XSETID is smaller than the target stream length",
    );
    client.answers(
        "XSETID k 9 MAXDELETEDID 10",
        "-ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
    );
    client.answers("XSETID missing 9", "-ERR no such key");
    client.ok("XSETID k 9 ENTRIESADDED 20");
    client.answers("XDEL k 3 4", ":2");
    let mut client = client.resp3();
    client.answers(
        "XINFO STREAM k",
        "{length :0 radix-tree-keys :0 radix-tree-nodes :1 last-generated-id 9-0 \
         max-deleted-entry-id 5-0 entries-added :20 recorded-first-entry-id 0-0 groups :0 \
         first-entry _ last-entry _}",
    );
    client.answers(
        "XINFO STREAM k BRIEF",
        "-ERR unknown subcommand or wrong number of arguments for 'STREAM'. Try XINFO HELP.",
    );
}

#[test]
fn xread_leaves_out_streams_with_nothing_new() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XREAD COUNT 1 STREAMS missing k 0 3", "[[k [[4-0 [n 4]]]]]");
    client.answers("XREAD STREAMS k $", "*-1");
    client.answers("XREAD BLOCK 1 STREAMS k 5", "*-1");
    client.answers(
        "XREAD STREAMS k missing 0",
        "-ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be \
         specified.",
    );
    client.answers(
        "XREAD NOACK STREAMS k 0",
        "-ERR The NOACK option is only supported by XREADGROUP. You called XREAD instead.",
    );
    client.answers("XREAD BLOCK -1 STREAMS k 0", "-ERR timeout is negative");
    let mut client = client.resp3();
    client.answers("XREAD STREAMS k 4", "{k [[5-0 [n 5]]]}");
    client.answers("XREAD STREAMS k 5", "_");
}

#[test]
fn only_real_changes_are_announced_and_propagated() {
    let mut client = Observed::start();
    client.causes("XADD k MAXLEN 1 1 a 1", "xadd k", "XADD k MAXLEN = 1 1-0 a 1");
    client.causes("XADD k MAXLEN 1 2 a 1", "xadd k, xtrim k", "XADD k MAXLEN = 1 2-0 a 1");
    client.causes("XTRIM k MAXLEN 1", "", "");
    client.causes("XDEL k 1", "", "");
    client.causes("XDEL k 2", "xdel k", "XDEL k 2");
    client.causes("XSETID k 3", "xsetid k", "XSETID k 3");
}

#[test]
fn a_blocked_read_gets_what_came_after_it_began() {
    let server = Server::start();
    let (mut client, mut reader) = (filled(&server), server.client());
    reader.send("XREAD BLOCK 0 STREAMS other k $ $");
    wait_until(|| client.info().number("blocked_clients") == 1);
    client.answers("XDEL k 5", ":1");
    client.answers("XADD k 6 n 6", "6-0");
    reader.receives("[[k [[6-0 [n 6]]]]]");
}

#[test]
fn ids_and_trimming_are_propagated_exactly() {
    let mut client = Observed::start();
    filled(&client.server);
    client.effects();
    client.answers("XTRIM k MINID ~ 4 LIMIT 10", ":2");
    let id = client.call("XADD k MAXLEN ~ 1 * n 6").text();
    assert_eq!(client.effects(), format!("XTRIM k MINID = 3-0, XADD k MAXLEN = 2 {id} n 6"));
}

#[test]
fn xread_with_a_plus_gives_the_last_entry_or_waits_for_the_first() {
    let server = Server::start();
    let [mut client, mut reader] = server.clients();
    for id in ["1-1", "2-0", "3-0"] {
        client.call(format!("XADD s {id} a b"));
    }
    client.answers("XDEL s 3-0", ":1");
    client.answers("XREAD COUNT 5 STREAMS s missing + +", "[[s [[2-0 [a b]]]]]");
    client.answers("XTRIM s MAXLEN 0", ":2");
    reader.send("XREAD BLOCK 0 STREAMS s +");
    server.wait_for_info("blocked_clients=1");
    client.call("XADD s 4-0 c d");
    reader.receives("[[s [[4-0 [c d]]]]]");
}
