//! Tests what `pubsub-history` stores for a published message, and which commands it propagates.

use crate::support::{
    Client, DEBUG, EffectsReader, Launch, Resumer, Server, Value, assert_contains, publish_all,
    wait_until,
};

pub const NEWS: &str = "--pubsub-history news 100";
pub const KEY: &str = "__history__:{news}";

fn stored(client: &mut Client, channel: &str) -> String {
    let entries = client.call(["XRANGE", &format!("__history__:{{{channel}}}"), "-", "+"]);
    let payload = |entry: &Value| entry.items()[1].get("message").text();
    entries.items().iter().map(payload).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_first_matching_rule_caps_a_stream_in_database_0() {
    let server = Launch::configured("pubsub-history news 2\npubsub-history n* 9 500").start();
    let [mut publisher, mut plain, mut client] = server.clients();
    plain.call("PSUBSCRIBE *");
    publisher.ok("SELECT 3");
    publish_all(&mut publisher, "a b c");
    publisher.answers("PUBLISH n{x}y d", ":1");
    publisher.answers("PUBLISH other e", ":1");
    publisher.answers("SPUBLISH news f", ":0");
    plain.receives(r#"[pmessage "*" news a] [pmessage "*" news b] [pmessage "*" news c]"#);
    assert_eq!([stored(&mut client, "news"), stored(&mut client, "n{x}y")], ["b c", "d"]);
    client.answers("DBSIZE", ":2");
    client.answers(["TTL", KEY], ":-1");
    assert!((400..=500).contains(&client.call("TTL __history__:{n{x}y}").integer()));
}

#[test]
fn rules_are_set_shown_and_rewritten() {
    let server = Launch::configured("pubsub-history old 1").start();
    let mut client = server.client();
    client.ok(["CONFIG", "SET", "pubsub-history", "a.* 5 b\" 6 7 42 8"]);
    let shown = r#"[pubsub-history "a.* 5 0 b\" 6 7 42 8 0"]"#;
    for bad in ["a", "a 0", "a x", "a 1 -1", "a 1 2 3", "a 4294967296", &["a 1"; 257].join(" ")] {
        let reply = client.call(["CONFIG", "SET", "pubsub-history", bad]).text();
        assert_contains(
            &reply,
            "CONFIG SET failed (possibly related to argument 'pubsub-history')",
        );
    }
    client.answers("CONFIG GET pubsub-history", shown);
    client.ok("CONFIG REWRITE");
    let server = Launch::exactly("redis.conf").in_place_of(server).start();
    server.client().answers("CONFIG GET pubsub-history", shown);
}

#[test]
fn the_file_gets_plain_stream_commands_and_replays_them_once() {
    let flags =
        format!("{DEBUG} --appendonly yes --pubsub-history * 100 --notify-keyspace-events E$");
    let server = Server::with(&flags);
    let (mut client, mut effects) = (server.client(), EffectsReader::of(&server));
    client.answers("PUBLISH news a", ":0");
    let id = client.call(["XRANGE", KEY, "-", "+"]).items()[0].items()[0].text();
    let appended = String::from_utf8(effects.take()).unwrap();
    let words: Vec<_> = appended.lines().filter(|line| !line.starts_with(['*', '$'])).collect();
    assert_eq!(words, ["SELECT", "0", "XADD", KEY, "MAXLEN", "100", &id, "message", "a"]);

    client.send_raw("MULTI\r\nPUBLISH news b\r\nSET k v\r\nEXEC\r\n");
    client.receives("+OK +QUEUED +QUEUED [:0 +OK]");
    client.answers(["EVAL", "return redis.call('PUBLISH', 'news', 'c')", "0"], ":0");
    let digest = server.digest();
    let server = server.restart(&flags);
    assert_eq!(server.digest(), digest);
    assert_eq!(stored(&mut server.client(), "news"), "a b c");
    assert_eq!(stored(&mut server.client(), "__keyevent@0__:set"), "k");
}

#[test]
fn notifications_are_recorded_but_not_those_about_histories() {
    let server =
        Server::with("--pubsub-history __key* 100 --notify-keyspace-events KEAn --appendonly yes");
    let (mut client, mut effects) = (server.client(), EffectsReader::of(&server));
    client.ok("SET k v PX 1");
    wait_until(|| String::from_utf8_lossy(&effects.take()).contains("__keyevent@0__:expired"));
    assert_eq!(stored(&mut client, "__keyspace@0__:k"), "new set expire expired");
    client.answers("DBSIZE", ":5");
    client.answers("DEL __history__:{__keyspace@0__:k}", ":1");
    client.answers("DBSIZE", ":4");
}

#[test]
fn a_consumer_group_is_woken_by_publish() {
    let server = Server::with(NEWS);
    let [mut worker, mut publisher] = server.clients();
    worker.ok(["XGROUP", "CREATE", KEY, "jobs", "$", "MKSTREAM"]);
    worker.send(format!("XREADGROUP GROUP jobs w BLOCK 0 STREAMS {KEY} >"));
    server.wait_for_info("blocked_clients=1");
    publisher.answers("PUBLISH news job", ":0");
    assert_contains(&worker.read().to_string(), "-1 [message job]");
}

#[test]
fn what_cannot_be_stored_reaches_plain_subscribers_and_is_a_gap_to_the_others() {
    let server = Server::with(NEWS);
    let [mut client, mut plain] = server.clients();
    let mut resumer = Resumer::from(&server, "$");
    plain.call("SUBSCRIBE news");
    for (obstacle, remedy) in [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0"),
        ("SET __history__:{news} text", "DEL __history__:{news}"),
    ] {
        client.ok(obstacle);
        client.answers("PUBLISH news lost", ":2");
        resumer.gets("!");
        client.call(remedy);
        client.answers("PUBLISH news kept", ":2");
        resumer.gets("kept");
        plain.receives("[message news lost] [message news kept]");
    }
    client
        .info()
        .check("herald_history_recorded=3 herald_history_unrecorded=3 herald_resume_gaps=3");
}

#[test]
fn a_pause_holds_the_history_still() {
    let server = Server::with("--pubsub-history * 100 --notify-keyspace-events Em");
    let [mut client, mut publisher] = server.clients();
    let mut resumer = Resumer::from(&server, "0");
    client.ok("CLIENT PAUSE 100000 WRITE");
    publisher.send("PUBLISH news a");
    server.wait_for_info("blocked_clients=1");
    client.answers("GET missing", "$-1");
    client.answers("DBSIZE", ":0");
    client.ok("CLIENT UNPAUSE");
    resumer.gets("a");
}

#[test]
fn a_server_with_no_rule_does_no_history_work() {
    let server = Server::start();
    let mut client = server.client();
    let before = client.info().number("eventloop_cycles");
    client.pipeline((0..100).map(|_| "PUBLISH news a"));
    client.answers("BLPOP nothing 0.2", "*-1");
    assert!(client.info().number("eventloop_cycles") - before < 200);
}
