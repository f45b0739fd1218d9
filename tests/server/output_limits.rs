//! `client-output-buffer-limit`.

use crate::support::{Client, Server, wait_until};

const CLOSED: &str = "for overcoming of output buffer limits";

/// Publishes until the subscriber has 3 MB of unsent output. Returns the number of messages.
fn fall_behind(publisher: &mut Client) -> usize {
    let mut count = 0;
    while publisher.client_list("TYPE pubsub")[0].number("omem") < 3_000_000 {
        publisher.answers(["PUBLISH", "ch", &"x".repeat(100_000)], ":1");
        count += 1;
    }
    count
}

fn catch_up(subscriber: &mut Client, count: usize) {
    for _ in 0..count {
        assert_eq!(subscriber.read().items()[2].bytes().len(), 100_000);
    }
    subscriber.check_quiet();
}

fn let_seconds_pass(client: &mut Client, seconds: u64) {
    let until = client.info().number("server_time_usec") + seconds * 1_000_000;
    wait_until(|| client.info().number("server_time_usec") > until);
}

#[test]
fn the_hard_limit_closes_only_the_subscriber_that_is_behind() {
    let server = Server::with("--client-output-buffer-limit pubsub 1mb 0 0");
    let [mut stalled, mut prompt, mut publisher] = server.clients();
    stalled.call("SUBSCRIBE ch");
    prompt.call("SUBSCRIBE ch");
    wait_until(|| {
        let receivers = publisher.call(["PUBLISH", "ch", &"x".repeat(100_000)]).integer();
        catch_up(&mut prompt, 1);
        receivers == 1
    });
    stalled.read_to_end();
    server.wait_for_log(CLOSED);
}

#[test]
fn one_message_over_the_hard_limit_closes_the_subscriber() {
    let server = Server::with("--client-output-buffer-limit pubsub 100kb 0 0");
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.call("PSUBSCRIBE *");
    publisher.answers(["PUBLISH", "ch", &"x".repeat(200_000)], ":1");
    subscriber.check_closed();
    publisher.answers("PUBSUB NUMPAT", ":0");
}

#[test]
fn each_class_of_client_has_its_own_limit() {
    let server = Server::with("--client-output-buffer-limit normal 100kb 0 0");
    let [mut subscriber, mut client] = server.clients();
    subscriber.call("SUBSCRIBE ch");
    client.answers(["PUBLISH", "ch", &"x".repeat(200_000)], ":1");
    assert_eq!(subscriber.read().items()[2].bytes().len(), 200_000);
    client.send(["ECHO", &"x".repeat(200_000)]);
    client.check_closed();
}

#[test]
fn the_soft_limit_closes_a_subscriber_that_stays_over_it() {
    let server = Server::with("--client-output-buffer-limit pubsub 0 1mb 3600");
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.call("SUBSCRIBE ch");
    fall_behind(&mut publisher);
    publisher.ok("CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 1'");
    // Nothing more is published, so the server's cron must detect that the soft limit has been
    // exceeded for too long.
    wait_until(|| publisher.client_list("TYPE pubsub").is_empty());
    subscriber.read_to_end();
    server.wait_for_log(CLOSED);
}

#[test]
fn the_soft_limits_timer_restarts_once_the_subscriber_catches_up() {
    let server = Server::with("--client-output-buffer-limit pubsub 0 1mb 3600");
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.call("SUBSCRIBE ch");
    let count = fall_behind(&mut publisher);
    let_seconds_pass(&mut publisher, 4);
    catch_up(&mut subscriber, count);
    // Lower the soft limit's time to 3 seconds. If catching up had not reset the timer, it would be
    // past 4 seconds, and the next large message would disconnect the subscriber.
    publisher.ok("CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 3'");
    publisher.answers(["PUBLISH", "ch", &"x".repeat(1_100_000)], ":1");
    assert_eq!(subscriber.read().items()[2].bytes().len(), 1_100_000);
    subscriber.check_quiet();
}

#[test]
fn one_command_cannot_build_far_more_than_the_hard_limit() {
    let server = Server::with("--client-output-buffer-limit normal 1mb 0 0 pubsub 1mb 0 0");
    let [mut observer, mut getter, mut subscriber] = server.clients();
    let large = "x".repeat(300_000);
    observer.ok(["SET", "k", &large]);
    getter.send(format!("MGET{}", " k".repeat(300)));
    getter.check_closed();
    (1..300).for_each(|stars| _ = subscriber.call(["PSUBSCRIBE", &"*".repeat(stars)]));
    observer.answers(["PUBLISH", &large, "hi"], ":299");
    subscriber.check_closed();
    assert!(observer.info().number("used_memory_peak") < 20_000_000);
}

#[test]
fn a_reply_that_was_cut_short_is_never_sent() {
    let server = Server::with("--client-output-buffer-limit pubsub 100kb 0 0");
    let mut client = server.client().resp3();
    for request in ["SADD s member", "SUBSCRIBE ch", "MULTI", "SRANDMEMBER s -20000", "UNSUBSCRIBE"]
    {
        client.call(request);
    }
    client.send("EXEC");
    client.check_closed();
}
