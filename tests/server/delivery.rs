//! Tests which Pub/Sub messages subscribers receive, and in what order.

use crate::support::{Client, Request, Server, random_bytes, seeded_rng, wait_until};

#[test]
fn each_subscriber_of_a_channel_gets_its_own_protocol() {
    let server = Server::start();
    let [mut old, new, mut publisher] = server.clients();
    let mut new = new.resp3();
    for client in [&mut old, &mut new] {
        for request in ["SUBSCRIBE ch", "PSUBSCRIBE c*", "SSUBSCRIBE ch"] {
            client.call(request);
        }
    }
    publisher.check("PUBLISH ch hi", ":4\r\n");
    publisher.check("SPUBLISH ch ho", ":2\r\n");
    for (mut client, mark) in [(old, '*'), (new, '>')] {
        client.check_next(format!("{mark}3\r\n$7\r\nmessage\r\n$2\r\nch\r\n$2\r\nhi\r\n"));
        client.check_next(format!(
            "{mark}4\r\n$8\r\npmessage\r\n$2\r\nc*\r\n$2\r\nch\r\n$2\r\nhi\r\n"
        ));
        client.check_next(format!("{mark}3\r\n$8\r\nsmessage\r\n$2\r\nch\r\n$2\r\nho\r\n"));
        client.check_quiet();
    }
}

#[test]
fn a_subscriber_that_changes_protocol_gets_messages_in_the_new_one() {
    let server = Server::start();
    let (mut subscriber, mut publisher) = (server.client().resp3(), server.client());
    subscriber.answers("SUBSCRIBE ch", ">[subscribe ch :1]");
    publisher.answers("PUBLISH ch one", ":1");
    subscriber.receives(">[message ch one]");
    assert_eq!(subscriber.call("HELLO 2").get("proto").integer(), 2);
    publisher.answers("PUBLISH ch two", ":1");
    subscriber.receives("[message ch two]");
}

#[test]
fn channels_ignore_the_selected_database() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    publisher.ok("SELECT 5");
    publisher.answers("PUBLISH ch hi", ":1");
    subscriber.receives("[message ch hi]");
}

#[test]
fn names_and_payloads_may_be_empty_or_binary() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.answers("SUBSCRIBE ''", r#"[subscribe "" :1]"#);
    publisher.answers("PUBLISH '' ''", ":1");
    subscriber.receives(r#"[message "" ""]"#);
    subscriber.answers([&b"PSUBSCRIBE"[..], b"\0\xff*"], r#"[psubscribe "\x00\xff*" :2]"#);
    publisher.answers([&b"PUBLISH"[..], b"\0\xff\r\n", b"\x80\0"], ":1");
    subscriber.receives(r#"[pmessage "\x00\xff*" "\x00\xff\r\n" "\x80\x00"]"#);
}

#[test]
fn patterns_follow_the_glob_syntax() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    for (pattern, matching, other) in [
        ("news.*", "news.", "news"),
        ("*.log", "a.b.log", "a.logs"),
        ("*:id:*", "x:id:y", "x:id"),
        ("a*b*c", "abbcc", "acb"),
        ("t?p", "tip", "tp"),
        ("t[io]p", "top", "tap"),
        ("t[^i]p", "tap", "tip"),
        ("[a-c]", "b", "d"),
        ("[c-a]", "b", "-"),
        (r"a\*", "a*", "ab"),
        (r"[\]]", "]", r"\"),
        ("[ab", "b", "[ab"),
        ("plain", "plain", "PLAIN"),
    ] {
        subscriber.call(["PSUBSCRIBE", pattern]);
        publisher.answers(["PUBLISH", other, "no"], ":0");
        publisher.answers(["PUBLISH", matching, "yes"], ":1");
        subscriber.check_next(["pmessage", pattern, matching, "yes"].encode());
        subscriber.call("PUNSUBSCRIBE");
        publisher.answers(["PUBLISH", matching, "late"], ":0");
    }
}

#[test]
fn a_pattern_of_many_stars_does_not_hang_the_server() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.call(["PSUBSCRIBE", &("a*".repeat(50) + "[b]")]);
    publisher.answers(["PUBLISH", &"a".repeat(200), "hi"], ":0");
    publisher.answers(["PUBLISH", &("a".repeat(200) + "b"), "hi"], ":1");
}

#[test]
fn a_message_comes_once_for_the_channel_and_then_once_for_each_pattern() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.answers("PSUBSCRIBE a* a?", "[psubscribe a* :1] [psubscribe a? :2]");
    subscriber.answers("SUBSCRIBE ab", "[subscribe ab :3]");
    publisher.answers("PUBLISH ab hi", ":3");
    subscriber.receives("[message ab hi]");
    let mut rest = [subscriber.read().to_string(), subscriber.read().to_string()];
    rest.sort();
    assert_eq!(rest, ["[pmessage a* ab hi]", "[pmessage a? ab hi]"]);
    subscriber.check_quiet();
}

#[test]
fn a_publisher_gets_its_reply_before_its_own_message() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.send_raw("SUBSCRIBE ch\r\nPSUBSCRIBE c*\r\nSSUBSCRIBE ch\r\n");
    client.receives(">[subscribe ch :1] >[psubscribe c* :2] >[ssubscribe ch :1]");
    client.send_raw("ECHO a\r\nPUBLISH ch 1\r\nECHO b\r\nSPUBLISH ch 2\r\nUNSUBSCRIBE\r\n");
    client.receives("a :2 >[message ch 1] >[pmessage c* ch 1]");
    client.receives("b :1 >[smessage ch 2] >[unsubscribe ch :1]");
}

#[test]
fn replies_and_messages_arrive_in_the_order_of_execution() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    publisher.answers("PUBLISH ch before", ":1");
    subscriber.send("SUBSCRIBE mark");
    wait_until(|| publisher.call("PUBSUB NUMSUB mark").to_string() == "[mark :1]");
    publisher.answers("PUBLISH ch after", ":1");
    subscriber.send("UNSUBSCRIBE ch");
    subscriber.receives("[message ch before] [subscribe mark :2] [message ch after]");
    subscriber.receives("[unsubscribe ch :1]");
}

#[test]
fn payloads_of_every_size_reach_channels_and_patterns_intact() {
    let server = Server::start();
    let [mut old, new, mut publisher] = server.clients();
    let mut new = new.resp3();
    for client in [&mut old, &mut new] {
        client.call("SUBSCRIBE ch");
        client.call("PSUBSCRIBE c*");
    }
    let mut rng = seeded_rng(3);
    for len in (0..=22).flat_map(|power| [(1 << power) - 1, 1 << power]) {
        let payload = random_bytes(&mut rng, len);
        publisher.answers([&b"PUBLISH"[..], b"ch", &payload], ":4");
        let mut message = [&b"message"[..], b"ch", &payload].encode();
        let mut pmessage = [&b"pmessage"[..], b"c*", b"ch", &payload].encode();
        old.check_next([&message[..], &pmessage].concat());
        (message[0], pmessage[0]) = (b'>', b'>');
        new.check_next([message, pmessage].concat());
    }
}

#[test]
fn interleaved_channels_reach_overlapping_audiences_in_order() {
    let server = Server::start();
    let mut rng = seeded_rng(4);
    let channels = ["a", "b", "c", "d"];
    // A subscriber listens to channel `n` if bit `n` of its index is set, so the 16 subscribers
    // cover every combination of the 4 channels.
    let hears = |subscriber: usize, channel: usize| subscriber >> channel & 1 == 1;
    let mut subscribers = server.clients::<16>();
    for (number, subscriber) in subscribers.iter_mut().enumerate() {
        for channel in (0..4).filter(|&channel| hears(number, channel)) {
            subscriber.call(["SUBSCRIBE", channels[channel]]);
        }
    }
    let (mut requests, mut messages) = (Vec::new(), Vec::new());
    for _ in 0..3000 {
        let (channel, len) = (rng.usize(..4), if rng.u8(..100) == 0 { 70_000 } else { 300 });
        let len = rng.usize(..len);
        let (name, payload) = (channels[channel].as_bytes(), random_bytes(&mut rng, len));
        requests.extend([b"PUBLISH", name, &payload].encode());
        messages.push((channel, [b"message", name, &payload].encode()));
    }
    let mut publisher = server.client();
    publisher.send_raw(requests);
    publisher.check_next(":8\r\n".repeat(3000));
    for (number, subscriber) in subscribers.iter_mut().enumerate() {
        for (_, message) in messages.iter().filter(|(channel, _)| hears(number, *channel)) {
            subscriber.check_next(message);
        }
        subscriber.check_quiet();
    }
}

#[test]
fn a_stalled_subscriber_blocks_nobody_and_later_reads_everything() {
    let server = Server::with("--client-output-buffer-limit pubsub 0 0 0");
    let [mut stalled, mut prompt, mut publisher] = server.clients();
    stalled.call("SUBSCRIBE ch");
    prompt.call("SUBSCRIBE ch");
    let payload = |number: usize| format!("{number:>10}").repeat(1000);
    for number in 0..2000 {
        publisher.answers(["PUBLISH", "ch", &payload(number)], ":2");
        prompt.check_next(["message", "ch", &payload(number)].encode());
    }
    assert!(publisher.client_list("TYPE pubsub")[0].number("omem") > 0);
    stalled.send("PING last");
    for number in 0..2000 {
        stalled.check_next(["message", "ch", &payload(number)].encode());
    }
    stalled.receives("[pong last]");
}

/// Publishes until the oldest subscriber's socket is full and 500 KB waits in its output buffer.
fn stall(publisher: &mut Client, channel: &str) {
    let payload = "x".repeat(100_000);
    while publisher.client_list("TYPE pubsub")[0].number("omem") < 500_000 {
        assert!(publisher.call(["PUBLISH", channel, &payload]).integer() > 0);
    }
}

#[test]
fn a_stalled_subscriber_of_a_quiet_channel_does_not_pin_a_busy_channel() {
    let server = Server::start();
    let [mut stalled, mut prompt, mut publisher] = server.clients();
    stalled.call("SUBSCRIBE quiet");
    prompt.call("SUBSCRIBE busy");
    stall(&mut publisher, "quiet");
    let before = publisher.info().number("mem_clients_normal");
    let payload = "x".repeat(1000);
    let mut batch = ["PUBLISH", "busy", &payload].encode().repeat(50);
    batch.extend("PUBLISH quiet drop".encode());
    let messages = ["message", "busy", &payload].encode().repeat(50);
    for _ in 0..1000 {
        publisher.send_raw(&batch);
        publisher.check_next(":1\r\n".repeat(51));
        prompt.check_next(&messages);
    }
    // The busy channel carried 50 MB, but the stalled subscriber's unsent output grew by only 39
    // KB, so client memory must have stayed nearly the same.
    wait_until(|| publisher.info().number("mem_clients_normal") < before + 2_000_000);
}

#[test]
fn stalled_subscribers_share_one_copy_which_goes_when_they_do() {
    let server = Server::start();
    let (mut stalled, mut publisher) = (server.clients::<20>(), server.client());
    for subscriber in &mut stalled {
        subscriber.call("SUBSCRIBE ch");
    }
    for _ in 0..1000 {
        publisher.answers(["PUBLISH", "ch", &"x".repeat(10_000)], ":20");
    }
    let owed: u64 = publisher.client_list("").iter().map(|client| client.number("omem")).sum();
    assert!(publisher.info().number("mem_clients_normal") < owed / 4);
    drop(stalled);
    wait_until(|| publisher.info().number("mem_clients_normal") < 1_000_000);
}

#[test]
fn bursts_that_a_crowd_is_owed_alike_reach_readers_of_every_speed_intact() {
    let server = Server::start();
    let mut publisher = server.client();
    let mut crowd: [_; 12] = server.clients();
    crowd.iter_mut().for_each(|subscriber| subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]"));
    let (prompt, late) = crowd.split_at_mut(9);
    let (mut rng, mut owed) = (seeded_rng(20), Vec::new());
    for _ in 0..60 {
        let payloads: Vec<_> = (0..4)
            .map(|_| {
                let len = rng.usize(..60_000);
                random_bytes(&mut rng, len)
            })
            .collect();
        let frames = |name: &str| -> Vec<u8> {
            payloads.iter().flat_map(|payload| [name.as_bytes(), b"ch", payload].encode()).collect()
        };
        publisher.send_raw(frames("PUBLISH"));
        publisher.check_next(":12\r\n".repeat(4));
        let burst = frames("message");
        prompt.iter_mut().for_each(|subscriber| subscriber.check_next(&burst));
        owed.extend(burst);
    }
    late.iter_mut().for_each(|subscriber| subscriber.check_next(&owed));
}

#[test]
fn a_huge_message_is_whole_wherever_it_lies_in_the_publishers_input() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.call("SUBSCRIBE c");
    let payload = random_bytes(&mut seeded_rng(3), 3 << 20);
    let request = [&b"PUBLISH"[..], b"c", &payload].encode();
    // The parser skips the two bytes after a bulk argument without checking that they are CRLF.
    let sloppy = [&request[..request.len() - 2], b"xx"].concat();
    publisher
        .send_raw([&b"PING\r\n"[..], &request, b"ECHO a\r\n", &sloppy, &request, b"EC"].concat());
    publisher.send_raw("HO b\r\n");
    publisher.receives("+PONG :1 a :1 :1 b");
    subscriber.check_next([&b"message"[..], b"c", &payload].encode().repeat(3));
    subscriber.check_quiet();
}

#[test]
fn the_subscriptions_of_a_client_that_has_gone_end_over_several_turns() {
    let server = Server::start();
    let [mut leaver, mut observer] = server.clients();
    let names = (0..20_000).map(|number| number.to_string());
    leaver.send(["SUBSCRIBE".into()].into_iter().chain(names).collect::<Vec<_>>());
    (0..20_000).for_each(|_| drop(leaver.read()));
    let cycles = observer.info().number("eventloop_cycles");
    drop(leaver);
    wait_until(|| observer.info().number("connected_clients") == 1);
    let info = observer.info();
    info.check("pubsub_channels=0");
    assert!(info.number("eventloop_cycles") >= cycles + 20);
    observer.answers("PUBLISH 19999 hi", ":0");
}
