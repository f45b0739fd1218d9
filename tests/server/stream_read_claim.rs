//! `XREADGROUP ... CLAIM`.

use crate::support::{Client, Observed, Server, wait_until};

/// Adds entries 1-0 to 5-0 to the stream `k`. The first three are pending for `ann` in group `g`.
fn filled(server: &Server) -> Client {
    let mut client = server.client();
    (1..=5).for_each(|ms| client.answers(format!("XADD k {ms} n {ms}"), &format!("{ms}-0")));
    client.ok("XGROUP CREATE k g 0");
    client.call("XREADGROUP GROUP g ann COUNT 3 STREAMS k >");
    client
}

/// Reads the reply of `XREADGROUP ... CLAIM` for one stream. Returns each entry's id, idle time and
/// number of earlier deliveries.
fn read_entries(client: &mut Client) -> Vec<(String, i64, i64)> {
    let reply = client.read();
    let entries = reply.items()[0].items()[1].items().iter().map(|entry| entry.items());
    entries.map(|parts| (parts[0].text(), parts[2].integer(), parts[3].integer())).collect()
}

fn wait_until_blocked(observer: &mut Client) {
    wait_until(|| observer.call("INFO clients").text().contains("blocked_clients:1\r"));
}

#[test]
fn idle_entries_come_before_new_ones_and_the_longest_idle_comes_first() {
    let server = Server::start();
    let mut client = filled(&server);
    client.call("XCLAIM k g ann 0 2 IDLE 5000000");
    client.call("XCLAIM k g ann 0 3 IDLE 9000000 RETRYCOUNT 7");
    client.send("XREADGROUP GROUP g bob COUNT 3 CLAIM 1000000 STREAMS k >");
    let entries = read_entries(&mut client);
    let rounded: Vec<_> =
        entries.iter().map(|(id, idle_ms, count)| (&id[..], idle_ms / 1_000_000, *count)).collect();
    assert_eq!(rounded, [("3-0", 9, 7), ("2-0", 5, 2), ("4-0", 0, 0)]);
    client.answers("XPENDING k g", "[:4 1-0 4-0 [[ann 1] [bob 3]]]");
    assert_eq!(client.call("XPENDING k g 3 3 1").items()[0].items()[3].integer(), 8);
    client.answers("XREADGROUP GROUP g bob CLAIM 1000000 STREAMS k >", "[[k [[5-0 [n 5] :0 :0]]]]");
    client.check("XREADGROUP GROUP g bob CLAIM 1000000 STREAMS k >", "*-1\r\n");
    client.answers("XREADGROUP GROUP g ann CLAIM 0 STREAMS k 0", "[[k [[1-0 [n 1]]]]]");
}

#[test]
fn a_deleted_entry_stays_pending_and_is_claimed_only_if_its_id_is_added_again() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers("XTRIM k MAXLEN 0", ":5");
    client.check("XREADGROUP GROUP g bob CLAIM 0 STREAMS k >", "*-1\r\n");
    client.answers("XPENDING k g", "[:3 1-0 3-0 [[ann 3]]]");
    client.ok("XSETID k 1");
    client.answers("XADD k 2 n 2", "2-0");
    client.send("XREADGROUP GROUP g bob COUNT 1 CLAIM 0 STREAMS k >");
    assert_eq!(read_entries(&mut client)[0].0, "2-0");
}

#[test]
fn claim_needs_a_group_and_a_time_that_is_not_negative() {
    let server = Server::start();
    let mut client = filled(&server);
    client.answers(
        "XREADGROUP GROUP g bob CLAIM -1 STREAMS k >",
        "-ERR min-idle-time must be a positive integer",
    );
    client.answers(
        "XREADGROUP GROUP g bob CLAIM x STREAMS k >",
        "-ERR min-idle-time is not an integer or out of range",
    );
    client.answers(
        "XREAD CLAIM 1 STREAMS k 0",
        "-ERR The CLAIM option is only supported by XREADGROUP. You called XREAD instead.",
    );
}

#[test]
fn a_blocked_reader_is_served_when_an_entry_has_been_idle_for_long_enough() {
    let server = Server::start();
    let mut client = filled(&server);
    client.ok("XGROUP SETID k g $");
    client.send("XREADGROUP GROUP g bob COUNT 1 BLOCK 0 CLAIM 150 STREAMS k >");
    let (id, idle_ms, deliveries) = read_entries(&mut client).remove(0);
    assert_eq!((&id[..], deliveries), ("1-0", 1));
    assert!(idle_ms >= 150, "{idle_ms}");
    client
        .check("XREADGROUP GROUP g bob BLOCK 10 CLAIM 9223372036854775807 STREAMS k >", "*-1\r\n");
}

#[test]
fn a_blocked_reader_notices_an_entry_that_becomes_pending_later() {
    let server = Server::start();
    let (mut client, mut reader) = (filled(&server), server.client());
    client.ok("XGROUP SETID k g $");
    reader.send("XREADGROUP GROUP g bob BLOCK 0 CLAIM 5000000 STREAMS k >");
    wait_until_blocked(&mut client);
    client.answers("XCLAIM k g ann 0 5 FORCE JUSTID IDLE 4999900", "[5-0]");
    assert_eq!(read_entries(&mut reader)[0].0, "5-0");
}

#[test]
fn noack_propagates_both_the_claims_and_the_new_position() {
    let mut client = Observed::start();
    filled(&client.server).answers("XACK k g 2 3", ":2");
    client.effects();
    client.call("XREADGROUP GROUP g ann NOACK CLAIM 0 STREAMS k >");
    let full = client.call("XINFO STREAM k FULL");
    let time = full.get("groups").items()[0].get("pending").items()[0].items()[2].integer();
    let claim = format!("XCLAIM k g ann 0 1-0 TIME {time} RETRYCOUNT 2 FORCE JUSTID LASTID 3-0");
    let position = "XGROUP SETID k g 5-0 ENTRIESREAD 5";
    assert_eq!(client.effects(), format!("MULTI, {claim}, {position}, EXEC"));
}
