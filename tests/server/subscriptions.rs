//! Subscribing, unsubscribing, subscribed mode and `PUBSUB`.

use crate::support::{Server, wait_until};

#[test]
fn confirmations_are_arrays_in_resp2_and_pushes_in_resp3() {
    let server = Server::start();
    for prefix in ["", "p", "s"] {
        let (subscribe, unsubscribe) =
            (format!("{prefix}subscribe"), format!("{prefix}unsubscribe"));
        for (mut client, mark, null) in
            [(server.client(), '*', "$-1"), (server.client().resp3(), '>', "_")]
        {
            let head = |name: &str| format!("{mark}3\r\n${}\r\n{name}\r\n", name.len());
            client.check([&subscribe, "a"], head(&subscribe) + "$1\r\na\r\n:1\r\n");
            client.check([&unsubscribe], head(&unsubscribe) + "$1\r\na\r\n:0\r\n");
            client.check([&unsubscribe], head(&unsubscribe) + null + "\r\n:0\r\n");
        }
    }
}

#[test]
fn channels_and_patterns_share_a_count_and_shard_channels_have_their_own() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("SUBSCRIBE a b", "[subscribe a :1] [subscribe b :2]");
    client.answers("PSUBSCRIBE a", "[psubscribe a :3]");
    client.answers("SSUBSCRIBE a b", "[ssubscribe a :1] [ssubscribe b :2]");
    client.answers("UNSUBSCRIBE b a", "[unsubscribe b :2] [unsubscribe a :1]");
    client.answers("UNSUBSCRIBE", "[unsubscribe $-1 :1]");
    client.answers("SUNSUBSCRIBE a", "[sunsubscribe a :1]");
    client.answers("PUNSUBSCRIBE a", "[punsubscribe a :0]");
}

#[test]
fn repeated_and_unknown_names_are_confirmed_and_change_nothing() {
    let server = Server::start();
    let [mut client, mut publisher] = server.clients();
    client.answers("SUBSCRIBE a a", "[subscribe a :1] [subscribe a :1]");
    client.answers("PSUBSCRIBE b* b*", "[psubscribe b* :2] [psubscribe b* :2]");
    client.answers("UNSUBSCRIBE b*", "[unsubscribe b* :2]");
    client.answers("PUNSUBSCRIBE a", "[punsubscribe a :2]");
    client.answers("SUNSUBSCRIBE a", "[sunsubscribe a :0]");
    publisher.answers("PUBLISH a once", ":1");
    client.receives("[message a once]");
    client.check_quiet();
}

#[test]
fn a_bare_unsubscribe_leaves_every_channel_and_counts_down() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("PSUBSCRIBE p", "[psubscribe p :1]");
    client.answers("SUBSCRIBE a b c", "[subscribe a :2] [subscribe b :3] [subscribe c :4]");
    client.send("UNSUBSCRIBE");
    let mut channels = [3, 2, 1].map(|count| {
        let reply = client.read();
        assert_eq!(reply.to_string(), format!("[unsubscribe {} :{count}]", reply.items()[1]));
        reply.items()[1].text()
    });
    channels.sort();
    assert_eq!(channels, ["a", "b", "c"]);
    client.check_quiet();
}

#[test]
fn a_resp2_subscriber_is_restricted_until_its_last_subscription_ends() {
    let server = Server::start();
    let mut client = server.client();
    for prefix in ["", "p", "s"] {
        client.answers(format!("{prefix}subscribe a"), &format!("[{prefix}subscribe a :1]"));
        for (request, name) in
            [("PUBLISH a b", "publish"), ("HELLO 3", "hello"), ("PUBSUB NUMPAT", "pubsub|numpat")]
        {
            let error = format!(
                "-ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                 QUIT / RESET are allowed in this context"
            );
            client.answers(request, &error);
        }
        client.answers("NOPE", "-ERR unknown command 'NOPE', with args beginning with: ");
        client.answers("ECHO", "-ERR wrong number of arguments for 'echo' command");
        client.check("PING", "*2\r\n$4\r\npong\r\n$0\r\n\r\n");
        client.answers("PING hi", "[pong hi]");
        client.answers(format!("{prefix}unsubscribe"), &format!("[{prefix}unsubscribe a :0]"));
        client.answers("PING", "+PONG");
    }
}

#[test]
fn a_resp3_subscriber_may_run_any_command() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.answers("SUBSCRIBE a", ">[subscribe a :1]");
    client.answers("PING", "+PONG");
    client.answers("ECHO hi", "hi");
    client.answers("PUBSUB NUMSUB a", "[a :1]");
}

#[test]
fn a_subscriber_may_quit() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("SUBSCRIBE a", "[subscribe a :1]");
    client.ok("QUIT");
    client.check_closed();
    server.client().answers("PUBLISH a hi", ":0");
}

#[test]
fn reset_ends_every_subscription_without_confirming() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw("SUBSCRIBE a\r\nPSUBSCRIBE a\r\nSSUBSCRIBE a\r\nRESET\r\n");
    client.receives("[subscribe a :1] [psubscribe a :2] [ssubscribe a :1] +RESET");
    client.answers("PUBLISH a hi", ":0");
    client.answers("SPUBLISH a hi", ":0");
}

#[test]
fn pubsub_lists_and_counts_channels() {
    let server = Server::start();
    let [mut first, mut second, mut client] = server.clients();
    client.answers("PUBSUB CHANNELS", "[]");
    first.answers("SUBSCRIBE n.a n.b", "[subscribe n.a :1] [subscribe n.b :2]");
    second.answers("SUBSCRIBE n.a x", "[subscribe n.a :1] [subscribe x :2]");
    second.answers("PSUBSCRIBE n.*", "[psubscribe n.* :3]");
    client.answers_unordered("PUBSUB CHANNELS", "[n.a n.b x]");
    client.answers_unordered("PUBSUB CHANNELS n.*", "[n.a n.b]");
    client.answers("PUBSUB CHANNELS N.*", "[]");
    client.answers("PUBSUB NUMSUB", "[]");
    client.answers("PUBSUB NUMSUB n.a none x n.a", "[n.a :2 none :0 x :1 n.a :2]");
    client.answers("PUBSUB SHARDCHANNELS", "[]");
    client.resp3().answers("PUBSUB NUMSUB x", "[x :1]");
}

#[test]
fn pubsub_lists_and_counts_shard_channels() {
    let server = Server::start();
    let [mut subscriber, mut client] = server.clients();
    subscriber.answers("SSUBSCRIBE a1 b1", "[ssubscribe a1 :1] [ssubscribe b1 :2]");
    client.answers_unordered("PUBSUB SHARDCHANNELS", "[a1 b1]");
    client.answers("PUBSUB SHARDCHANNELS a?", "[a1]");
    client.answers("PUBSUB SHARDNUMSUB a1 c1", "[a1 :1 c1 :0]");
    client.answers("PUBSUB NUMSUB a1", "[a1 :0]");
    client.answers("PUBSUB CHANNELS", "[]");
}

#[test]
fn numpat_counts_distinct_patterns() {
    let server = Server::start();
    let [mut first, mut second, mut client] = server.clients();
    first.answers("PSUBSCRIBE a* b*", "[psubscribe a* :1] [psubscribe b* :2]");
    second.answers("PSUBSCRIBE a*", "[psubscribe a* :1]");
    client.answers("PUBSUB NUMPAT", ":2");
    first.answers("PUNSUBSCRIBE a* b*", "[punsubscribe a* :1] [punsubscribe b* :0]");
    client.answers("PUBSUB NUMPAT", ":1");
}

#[test]
fn malformed_pubsub_commands_are_refused() {
    let server = Server::start();
    let mut client = server.client();
    for name in ["subscribe", "psubscribe", "ssubscribe", "publish", "spublish", "pubsub"] {
        client.answers(name, &format!("-ERR wrong number of arguments for '{name}' command"));
    }
    client.answers("PUBSUB NUMPAT x", "-ERR wrong number of arguments for 'pubsub|numpat' command");
    client.answers("PUBSUB NOPE", "-ERR unknown subcommand 'NOPE'. Try PUBSUB HELP.");
    client.answers(
        "PUBSUB channels a b",
        "-ERR unknown subcommand or wrong number of arguments for 'channels'. Try PUBSUB HELP.",
    );
}

#[test]
fn a_disconnect_ends_that_clients_subscriptions_only() {
    let server = Server::start();
    let [mut leaver, mut stayer, mut client] = server.clients();
    stayer.answers("SUBSCRIBE a", "[subscribe a :1]");
    leaver.send_raw("SUBSCRIBE a b\r\nPSUBSCRIBE a*\r\nSSUBSCRIBE a\r\n");
    leaver.receives("[subscribe a :1] [subscribe b :2] [psubscribe a* :3] [ssubscribe a :1]");
    drop(leaver);
    wait_until(|| client.info().number("connected_clients") == 2);
    client.info().check("pubsub_channels=1 pubsub_patterns=0 pubsubshard_channels=0");
    client.answers("PUBLISH a hi", ":1");
    stayer.receives("[message a hi]");
}

#[test]
fn a_new_client_inherits_nothing_from_the_one_whose_place_it_takes() {
    let server = Server::start();
    let mut publisher = server.client();
    for _ in 0..20 {
        let mut old = server.client().resp3();
        let id = old.id();
        old.send_raw("CLIENT SETNAME old\r\nSELECT 3\r\nPSUBSCRIBE a*\r\nSUBSCRIBE a\r\n*2\r\n$4");
        old.receives("+OK +OK >[psubscribe a* :1] >[subscribe a :2]");
        // Kill the subscriber in the same event loop iteration that queues a message for it.
        publisher.send_raw(format!("PUBLISH a owed\r\nCLIENT KILL ID {id}\r\n"));
        publisher.receives(":2 :1");
        let mut new = server.client();
        assert!(new.id() > id);
        publisher.answers("PUBLISH a late", ":0");
        new.client_info().check("name= db=0 sub=0 psub=0 resp=2 flags=N");
    }
}
