//! Tests the memory use of channel histories and resuming subscribers, with eviction, large
//! messages and many channels.

use std::collections::BTreeSet;

use crate::history::NEWS;
use crate::support::{Client, Delivery, Resumer, Server, publish_all, wait_until};

/// Sends each line as an inline command, all in one pipeline, and discards the replies.
fn run_all(client: &mut Client, lines: impl Iterator<Item = String>) {
    let lines: Vec<_> = lines.map(|line| line + "\r\n").collect();
    client.send_raw(lines.concat());
    lines.iter().for_each(|_| _ = client.read());
}

#[test]
fn recording_evictions_does_not_evict_more() {
    const COUNT: u64 = 10_000;
    let server = Server::with(
        "--pubsub-history __key* 100000 --notify-keyspace-events KEe --maxmemory-policy volatile-lru",
    );
    let (mut client, value) = (server.client(), "x".repeat(100));
    run_all(&mut client, (0..COUNT).map(|number| format!("SET key:{number} {value} EX 9999")));
    let limit = client.info().number("used_memory") - 100_000;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    wait_until(|| client.info().number("evicted_keys") > 500);
    wait_until(|| client.info().number("current_eviction_exceeded_time") == 0);
    client.ok("CONFIG SET maxmemory 0");
    let evicted = client.info().number("evicted_keys");
    assert!(evicted < COUNT / 4, "{evicted}");
    client.answers("KEYS __history__:{__keyspace*", "[]");
    client.answers("XLEN __history__:{__keyevent@0__:evicted}", &format!(":{evicted}"));
}

#[test]
fn an_eviction_that_is_not_recorded_is_a_gap() {
    let server = Server::with(
        "--pubsub-history __key* 9 --notify-keyspace-events Ke --maxmemory-policy allkeys-lru",
    );
    let [mut client, mut reader] = server.clients();
    client.ok("SET k v");
    reader.call("PSUBSCRIBE __from__:$:__keyspace@0__:k");
    client.ok("CONFIG SET maxmemory 1");
    assert_eq!(reader.read().items()[2].text(), "__gap__:__keyspace@0__:k");
}

#[test]
fn a_huge_message_is_held_once_whenever_its_readers_come() {
    const LEN: usize = 20_000_000;
    let server = Server::with(NEWS);
    let (mut client, payload) = (server.client(), "x".repeat(LEN));
    let mut resumers: Vec<_> = (0..5).map(|_| Resumer::from(&server, "0")).collect();
    client.answers(["PUBLISH", "news", &payload], ":5");
    resumers.extend((0..5).map(|_| Resumer::from(&server, "0")));
    server.wait_for_info("herald_resume_deliveries=10");
    let used = client.info().number("used_memory");
    assert!(used < 4 * LEN as u64, "{used}");
    for index in [0, 9] {
        assert!(matches!(resumers[index].read(), Delivery::Message(_, text) if text == payload));
    }
}

#[test]
fn a_plain_message_does_not_count_paced_output_against_the_limit() {
    let server = Server::with(&format!("{NEWS} --client-output-buffer-limit pubsub 1mb 0 0"));
    let (mut client, mut resumer) = (server.client(), Resumer::from(&server, "0"));
    resumer.client.call("SUBSCRIBE plain");
    client.answers(["PUBLISH", "news", &"x".repeat(20_000_000)], ":1");
    server.wait_for_info("herald_resume_deliveries=1");
    client.answers("PUBLISH plain a", ":1");
    // History messages that are still in the output buffer stay exempt from the output buffer limit
    // after the client unsubscribes.
    resumer.client.send("PUNSUBSCRIBE");
    server.wait_for_info("herald_resume_subscriptions=0");
    client.answers("PUBLISH plain b", ":1");
    assert!(matches!(resumer.read(), Delivery::Message(..)));
    resumer
        .client
        .receives(r#"[message plain a] [punsubscribe "__from__:0:news" :1] [message plain b]"#);

    let payload = "x".repeat(500_000);
    (0..40).for_each(|_| _ = client.call(["PUBLISH", "plain", &payload]));
    server.wait_for_info("herald_pubsub_subscribers_cut_off=1");
}

#[test]
fn the_channels_of_one_connection_take_turns() {
    const COUNT: usize = 2000;
    let server = Server::with("--pubsub-history * 100");
    let [mut client, mut reader] = server.clients();
    let (large, small) = ("x".repeat(300_000), "x".repeat(4000));
    (0..20).for_each(|_| client.answers(["PUBLISH", "busy", &large], ":0"));
    run_all(&mut client, (0..COUNT).map(|number| format!("PUBLISH c{number} {small}")));
    let quiet: BTreeSet<_> = (0..COUNT).map(|number| format!("__from__:0:c{number}")).collect();
    let patterns = quiet.iter().cloned().collect::<Vec<_>>().join(" ");
    reader.send(format!("PSUBSCRIBE __from__:0:busy {patterns}"));
    (0..=COUNT).for_each(|_| assert_eq!(reader.read().items()[0].text(), "psubscribe"));
    let order: Vec<_> = (0..COUNT + 20).map(|_| reader.read().items()[1].text()).collect();
    assert_eq!(order[1..=COUNT].iter().cloned().collect::<BTreeSet<_>>(), quiet);
    reader.check_quiet();
}

#[test]
fn info_gives_the_furthest_that_a_reader_is_behind() {
    let server = Server::with(NEWS);
    let (mut client, mut resumer) = (server.client(), Resumer::from(&server, "0"));
    client.answers(["PUBLISH", "news", &"x".repeat(20_000_000)], ":1");
    server.wait_for_info("herald_resume_deliveries=1");
    publish_all(&mut client, "a b c");
    client.info().check("herald_resume_max_messages_behind=3");
    resumer.read();
    resumer.gets("a b c");
    client.info().check("herald_resume_max_messages_behind=0");
}

#[test]
fn a_flush_keeps_the_ids_only_of_channels_that_are_read() {
    let server = Server::with("--pubsub-history * 9");
    let (mut client, mut resumer) = (server.client(), Resumer::from(&server, "0"));
    publish_all(&mut client, "a");
    resumer.gets("a");
    client.answers("PUBLISH unread a", ":0");
    client.ok("FLUSHALL ASYNC");
    client.ok(["CONFIG", "SET", "pubsub-history", "other 5 * 7"]);
    publish_all(&mut client, "b");
    resumer.gets("b");
    client.answers("PUBLISH unread b", ":0");
    let id = client.call("XRANGE __history__:{unread} - +").items()[0].items()[0].text();
    assert!(id.ends_with("-1"), "{id}");
}

#[test]
fn a_history_of_one_message_takes_at_most_600_bytes() {
    const COUNT: u64 = 20_000;
    // A budget adds its own bookkeeping.
    for (budget, limit) in [("0", 600), ("1gb", 680)] {
        let server =
            Server::with(&format!("--pubsub-history * 100 3600 --pubsub-history-memory {budget}"));
        let (mut client, payload) = (server.client(), "x".repeat(100));
        let before = client.info().number("used_memory");
        run_all(&mut client, (0..COUNT).map(|number| format!("PUBLISH user:{number} {payload}")));
        let info = client.info();
        let (each, counted) = (
            (info.number("used_memory") - before) / COUNT,
            info.number("herald_history_bytes") / COUNT,
        );
        assert!(
            each <= limit && (budget == "0" || each.abs_diff(counted) < 60),
            "{each} bytes, {counted} counted"
        );
    }
}

#[test]
fn the_budget_trims_the_oldest_messages_of_all_histories_first() {
    const LIMIT: u64 = 1_000_000;
    let flags = "--pubsub-history * 1000000";
    let primary = Server::replicating(flags);
    let replica = primary.replica(flags);
    let (mut client, payload) = (primary.client(), "x".repeat(200));
    let start = client.call("PUBSUB POSITION news").text();
    publish_all(&mut client, "old");
    let round =
        |name: &'static str| (0..3000).map(move |number| format!("PUBLISH {name}{} ", number % 10));
    run_all(&mut client, round("a").chain(round("b")).map(|line| line + &payload));
    client.ok(format!("CONFIG SET pubsub-history-memory {LIMIT}"));
    wait_until(|| client.info().number("herald_history_trimmed") > 0);
    let lengths = |client: &mut Client, name| -> Vec<_> {
        (0..10)
            .map(|number| client.call(format!("XLEN __history__:{{{name}{number}}}")).integer())
            .collect()
    };
    assert!(lengths(&mut client, "a").iter().all(|len| (50..200).contains(len)));
    assert_eq!(lengths(&mut client, "b"), [300; 10]);
    Resumer::at(primary.client(), &start).gets("!");

    let before = client.info().number("used_memory");
    run_all(&mut client, (0..20_000).map(|number| format!("PUBLISH c{} {payload}", number % 1000)));
    let info = client.info();
    assert!((LIMIT * 9 / 10..=LIMIT).contains(&info.number("herald_history_bytes")));
    assert!(info.number("used_memory") < before + LIMIT + info.number("mem_replication_backlog"));
    client.answers("KEYS __history__:{[ab]*", "[]");
    replica.catch_up_with(&primary);
    assert_eq!(replica.digest(), primary.digest());
}
