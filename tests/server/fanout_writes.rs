//! How messages are written to many subscribers: through `io_uring` or not, in rotation, and with
//! `pubsub-write-delay`.

use socket2::SockRef;

use crate::support::{Client, Launch, Request, Server, random_bytes, seeded_rng, wait_until};

const BOTH_PATHS: [&str; 2] = ["--io-uring yes", "--io-uring no"];

fn crowd(server: &Server, count: usize) -> Vec<Client> {
    let subscribe = |_| {
        let mut subscriber = server.client();
        subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
        subscriber
    };
    (0..count).map(subscribe).collect()
}

fn check_fanout(server: &Server, crowd: &mut [Client]) {
    server.client().answers("PUBLISH ch hi", &format!(":{}", crowd.len()));
    crowd.iter_mut().for_each(|subscriber| subscriber.receives("[message ch hi]"));
}

/// How many bytes of output wait in the server for the subscriber.
fn unsent_len(admin: &mut Client, subscriber_id: i64) -> u64 {
    let fields = admin.client_list(&format!("ID {subscriber_id}")).remove(0);
    fields.number("obl") + fields.number("omem")
}

#[test]
fn the_ring_is_used_where_the_kernel_allows_it_until_it_is_turned_off() {
    let allowed = if io_uring::IoUring::new(1).is_ok() { "io_uring" } else { "send" };
    let server = Server::start();
    let (mut admin, mut crowd) = (server.client(), crowd(&server, 10));
    for (value, api) in [("yes", allowed), ("no", "send"), ("yes", allowed)] {
        admin.ok(["CONFIG", "SET", "io-uring", value]);
        check_fanout(&server, &mut crowd);
        admin.info().check(&format!("herald_fanout_api={api}"));
    }
}

#[test]
fn a_seccomp_filter_that_refuses_or_kills_leaves_the_server_working() {
    for variable in ["FORBIDDEN_CALL_FAILS", "FORBIDDEN_CALL_KILLS"] {
        let launch = Launch::herald("").preload(include_bytes!("../support/seccomp.c"));
        let server = launch.env(variable, "1").start();
        check_fanout(&server, &mut crowd(&server, 10));
        server.client().info().check("herald_fanout_api=send");
        server.wait_for_log("Writing to subscribers without io_uring");
    }
}

#[test]
fn a_forked_child_does_not_disturb_the_ring() {
    let server = Server::start();
    let (mut admin, mut crowd) = (server.client(), crowd(&server, 10));
    let api = admin.info().get("herald_fanout_api").unwrap().to_owned();
    for _ in 0..5 {
        admin.answers("BGSAVE", "+Background saving started");
        check_fanout(&server, &mut crowd);
        server.wait_for_background_work();
        check_fanout(&server, &mut crowd);
    }
    admin.info().check(&format!("herald_fanout_api={api} rdb_last_bgsave_status=ok"));
}

/// Some subscribers stall until their sockets fill, some send requests, and some reset their connections.
#[test]
fn every_connection_gets_its_bytes_in_order_on_both_paths_and_with_a_delay() {
    for flags in BOTH_PATHS.into_iter().flat_map(|path| [0, 3].map(|ms| (path, ms))) {
        let server = Server::with(&format!("{} --pubsub-write-delay {}", flags.0, flags.1));
        let (mut publisher, mut rng) = (server.client(), seeded_rng(22));
        let mut crowd: Vec<_> = crowd(&server, 24).into_iter().map(|one| (one, vec![])).collect();
        for round in 0..1500 {
            let len = rng.usize(..7_000);
            let payload = random_bytes(&mut rng, len);
            publisher.call([&b"PUBLISH"[..], b"ch", &payload]);
            let frame = [&b"message"[..], b"ch", &payload].encode();
            crowd.iter_mut().for_each(|(_, owed)| owed.extend(&frame));
            // The first four read nothing until the end.
            let index = rng.usize(4..crowd.len());
            let (subscriber, owed) = &mut crowd[index];
            if round % 200 == 199 {
                SockRef::from(subscriber.socket()).set_linger(Some(Default::default())).unwrap();
                crowd.remove(index);
                continue;
            }
            if rng.bool() {
                subscriber.send("PING");
                owed.extend(["pong", ""].encode());
            }
            subscriber.check_next(std::mem::take(owed));
        }
        publisher.call("PUBLISH ch last");
        for (mut subscriber, owed) in crowd {
            subscriber.check_next([owed, "message ch last".encode()].concat());
            subscriber.check_quiet();
        }
    }
}

/// Publishes one message, which leaves at once, so that the next must wait.
fn begin_delay(server: &Server) -> (Client, Client, i64) {
    let [mut publisher, mut subscriber] = server.clients();
    let id = subscriber.id();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    publisher.answers("PUBLISH ch first", ":1");
    assert_eq!(unsent_len(&mut publisher, id), 0);
    subscriber.receives("[message ch first]");
    (publisher, subscriber, id)
}

const LONG_DELAY: &str = "--pubsub-write-delay 60000";

#[test]
fn messages_wait_for_the_delay_and_then_leave_in_one_write() {
    let server = Server::with(LONG_DELAY);
    let (mut publisher, mut subscriber, id) = begin_delay(&server);
    (0..10).for_each(|_| publisher.answers("PUBLISH ch later", ":1"));
    assert_eq!(unsent_len(&mut publisher, id), 10 * "message ch later".encode().len() as u64);
    let before = publisher.info().number("total_writes_processed");
    publisher.ok("CONFIG SET pubsub-write-delay 5");
    (0..10).for_each(|_| subscriber.receives("[message ch later]"));
    // The other two writes are the replies to `INFO` and `CONFIG SET`.
    assert_eq!(publisher.info().number("total_writes_processed") - before, 3);
}

#[test]
fn a_reply_is_not_delayed_and_comes_after_the_messages_that_wait() {
    let server = Server::with(LONG_DELAY);
    let (mut publisher, mut subscriber, _) = begin_delay(&server);
    publisher.answers("PUBLISH ch later", ":1");
    subscriber.answers("PING", "[message ch later]");
    subscriber.receives(r#"[pong ""]"#);
}

#[test]
fn a_full_write_is_not_delayed() {
    let server = Server::with(LONG_DELAY);
    let (mut publisher, mut subscriber, _) = begin_delay(&server);
    let payload = "x".repeat(33_000);
    (0..2).for_each(|_| publisher.answers(["PUBLISH", "ch", &payload], ":1"));
    (0..2).for_each(|_| assert_eq!(subscriber.read().items()[2].text(), payload));
}

#[test]
fn the_delay_never_takes_a_subscriber_to_its_limit() {
    let server =
        Server::with(&format!("{LONG_DELAY} --client-output-buffer-limit pubsub 20kb 0 0"));
    let (mut publisher, mut subscriber, _) = begin_delay(&server);
    let payload = "x".repeat(1000);
    (0..60).for_each(|_| publisher.answers(["PUBLISH", "ch", &payload], ":1"));
    (0..60).for_each(|_| assert_eq!(subscriber.read().items()[2].text(), payload));
}

#[test]
fn invalidations_are_not_delayed() {
    let server = Server::with(LONG_DELAY);
    let (mut reader, mut writer) = (server.client().resp3(), server.client());
    reader.ok("CLIENT TRACKING ON BCAST");
    for key in ["a", "b"] {
        writer.ok(["SET", key, "1"]);
        reader.receives(&format!(">[invalidate [{key}]]"));
    }
}

#[test]
fn a_replay_from_a_history_is_not_slowed_by_the_delay() {
    let server = Server::with(&format!("{LONG_DELAY} --pubsub-history ch 2000"));
    let ([mut publisher, mut subscriber], payload) = (server.clients(), "x".repeat(1000));
    publisher.pipeline((0..2000).map(|_| ["PUBLISH", "ch", &payload]));
    subscriber.call("PSUBSCRIBE __from__:0:ch");
    // The last 64 KB may wait.
    (0..1930).for_each(|_| assert_eq!(subscriber.read().items()[3].text(), payload));
}

#[test]
fn a_shutdown_sends_the_messages_that_wait() {
    let mut server = Server::with(LONG_DELAY);
    let mut crowd = crowd(&server, 300);
    check_fanout(&server, &mut crowd);
    let mut publisher = server.client();
    publisher.answers("PUBLISH ch last", ":300");
    publisher.send("SHUTDOWN NOSAVE");
    server.wait_for_exit().check(0, &[]);
    crowd.iter_mut().for_each(|subscriber| subscriber.receives("[message ch last]"));
}

#[test]
fn a_shutdown_sends_more_pieces_than_one_write_takes() {
    let mut server = Server::with(LONG_DELAY);
    let (mut publisher, mut subscriber, _) = begin_delay(&server);
    let _other = crowd(&server, 1);
    subscriber.call("SUBSCRIBE b");
    let channels = || ["ch", "b"].into_iter().cycle().take(1500);
    publisher.pipeline(channels().map(|channel| ["PUBLISH", channel, "x"]));
    publisher.send("SHUTDOWN NOSAVE");
    server.wait_for_exit().check(0, &[]);
    channels().for_each(|channel| subscriber.receives(&format!("[message {channel} x]")));
}

#[test]
fn a_subscriber_that_is_closed_first_gets_the_messages_that_waited() {
    let server = Server::with(LONG_DELAY);
    for closing in ["CLIENT KILL TYPE pubsub", "", "ACL SETUSER default resetchannels &other"] {
        let (mut publisher, mut subscriber, _) = begin_delay(&server);
        // So many subscriptions take several iterations to end.
        let channels: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
        if closing.is_empty() {
            subscriber.send(format!("SUBSCRIBE {}", channels.join(" ")));
            channels.iter().for_each(|_| _ = subscriber.read());
        }
        publisher.answers("PUBLISH ch later", ":1");
        match closing {
            "" => subscriber.close_writing(),
            request => _ = publisher.call(request),
        }
        assert_eq!(subscriber.read_to_end(), "message ch later".encode());
    }
}

#[test]
fn killing_the_subscribers_in_the_middle_of_a_fanout_loses_no_message() {
    let server = Server::start();
    let (mut publisher, mut crowd) = (server.client(), crowd(&server, 800));
    publisher.answers("PUBLISH ch hi", ":800");
    publisher.answers("CLIENT KILL TYPE pubsub", ":800");
    crowd.iter_mut().for_each(|one| assert_eq!(one.read_to_end(), "message ch hi".encode()));
}

/// An `INFO` that counts fewer writes than subscribers has been served in the middle of the fan-out.
#[test]
fn other_clients_are_served_during_a_large_fanout() {
    const CROWD: usize = 800;
    for flags in BOTH_PATHS {
        let server = Server::with(flags);
        let (mut publisher, mut crowd) = (server.client(), crowd(&server, CROWD));
        let payload = "x".repeat(30_000);
        wait_until(|| {
            let before = publisher.info().number("total_writes_processed");
            publisher.answers(["PUBLISH", "ch", &payload], &format!(":{CROWD}"));
            let writes = publisher.info().number("total_writes_processed") - before;
            crowd.iter_mut().for_each(|one| assert_eq!(one.read().items()[2].text(), payload));
            writes < CROWD as u64
        });
    }
}
