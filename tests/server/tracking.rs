//! `CLIENT TRACKING`.

use crate::support::{Client, Server, assert_contains};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

#[test]
fn a_reader_is_told_of_the_first_change_only() {
    let server = Server::start();
    let (mut reader, mut writer) = (tracker(&server, ""), server.client());
    reader.call("MGET a b");
    writer.ok("MSET a 1 unread 1");
    writer.ok("SET a 2");
    reader.receives(">[invalidate [a]]");
    reader.answers("SET b 1", "+OK");
    reader.receives(">[invalidate [b]]");
    writer.ok("FLUSHALL");
    reader.receives(">[invalidate _]");
    reader.answers("PING", "+PONG");
}

#[test]
fn what_a_script_reads_is_tracked_and_expiry_is_told_despite_noloop() {
    let server = Server::start();
    let mut client = tracker(&server, "NOLOOP");
    client.call("GET own");
    client.ok("SET own 1");
    client.call("EVAL \"redis.call('set', 'k', 'v', 'px', 1) return redis.call('get', 'k')\" 0");
    client.receives(">[invalidate [k]]");
}

#[test]
fn caching_chooses_for_the_next_command_or_transaction() {
    for (mode, choice, told) in [("OPTIN", "YES", "chosen"), ("OPTOUT", "NO", "other")] {
        let server = Server::start();
        let mut client = tracker(&server, mode);
        for request in
            [&format!("CLIENT CACHING {choice}"), "MULTI", "GET chosen", "EXEC", "GET other"]
        {
            client.call(request);
        }
        server.client().ok("MSET chosen 1 other 1");
        client.receives(&format!(">[invalidate [{told}]]"));
        client.answers("PING", "+PONG");
    }
}

#[test]
fn broadcast_tells_of_every_key_under_a_prefix_in_one_message() {
    let server = Server::start();
    let mut client = tracker(&server, "BCAST PREFIX a: PREFIX b: NOLOOP");
    client.ok("SET a:own 1");
    server.client().ok("MSET a:2 1 a:1 1 c:1 1");
    client.receives(">[invalidate [a:1 a:2]]");
    client
        .answers("CLIENT TRACKINGINFO", "{flags ~[on bcast noloop] redirect :0 prefixes [a: b:]}");
    assert_contains(
        &client.call("CLIENT TRACKING ON BCAST PREFIX a:x").text(),
        "overlaps with an existing prefix 'a:'",
    );
    assert_contains(&client.call("CLIENT TRACKING ON").text(), "can't switch BCAST mode");
}

#[test]
fn a_resp2_subscriber_can_take_the_messages_until_it_leaves() {
    let server = Server::start();
    let [mut inbox, mut writer] = server.clients();
    let id = inbox.id();
    inbox.call("SUBSCRIBE __redis__:invalidate");
    let mut reader = tracker(&server, &format!("REDIRECT {id}"));
    reader.call("MGET a b");
    writer.ok("SET a 1");
    inbox.receives(r#"[message "__redis__:invalidate" [a]]"#);
    writer.call(format!("CLIENT KILL ID {id}"));
    writer.ok("SET b 1");
    reader.receives(&format!(">[tracking-redir-broken :{id}]"));
    reader.client_info().check(&format!("flags=tR redir={id}"));
}

#[test]
fn a_key_that_the_table_has_no_room_for_is_invalidated() {
    let server = Server::with("--tracking-table-max-keys 2");
    let mut client = tracker(&server, "");
    client.call("MGET a b c");
    assert_eq!(client.read().items()[0].text(), "invalidate");
    client.info().check("tracking_total_keys=2 tracking_clients=1");
    client.call("RESET");
    client.info().check("tracking_total_keys=0 tracking_clients=0");
}

#[test]
fn a_client_hears_of_an_eviction_before_its_next_reply() {
    let server = Server::with("--maxmemory 10mb --maxmemory-policy volatile-random");
    let mut client = server.client().resp3();
    client.ok("CLIENT TRACKING ON");
    client.ok("SETEX cached 1000 v");
    client.answers("GET cached", "v");
    client.answers("SETBIT large 100000000 0", ":0");
    assert_contains(&client.call("PING").to_string(), "invalidate [cached]");
}

#[test]
fn a_caching_choice_ends_with_a_blocking_command_that_times_out() {
    let server = Server::start();
    let (mut reader, mut writer) = (server.client().resp3(), server.client());
    reader.ok("CLIENT TRACKING ON OPTOUT");
    reader.ok("CLIENT CACHING NO");
    reader.call("XREAD BLOCK 1 STREAMS stream $");
    reader.call("GET key");
    writer.ok("SET key 1");
    reader.check_next(">2\r\n$10\r\ninvalidate\r\n*1\r\n$3\r\nkey\r\n");
}
