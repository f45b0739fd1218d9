//! Tests `PUBSUB POSITION`, shared histories and `XPUBLISH`.

use crate::history::{KEY, NEWS};
use crate::history_handover::stop;
use crate::support::{Client, Resumer, Server, WRONG_TYPE, assert_contains, publish_all};

const ORDERS: &str = "--pubsub-shared-history orders.* 3";

#[test]
fn a_position_holds_for_a_channel_that_has_no_message_yet() {
    let primary = Server::replicating(NEWS);
    let replica = primary.replica(NEWS);
    let mut client = primary.client();
    let place = client.call("PUBSUB POSITION news").text();
    assert_eq!(replica.client().call("PUBSUB POSITION news").text(), place);
    let script = "return redis.call('PUBSUB', 'POSITION', 'news')";
    assert_eq!(client.call(["EVAL_RO", script, "0"]).text(), place);
    client.answers("DBSIZE", ":0");
    Resumer::at(replica.client(), &place).gets("");

    client.pipeline(["MULTI", "PUBLISH news a", "PUBSUB POSITION news", "PUBLISH news b"]);
    let between = client.call("EXEC").items()[1].text();
    assert_eq!(client.call("PUBSUB POSITION news LAST 1").text(), between);
    for server in [&primary, &replica] {
        Resumer::at(server.client(), &place).gets("a b");
        Resumer::at(server.client(), &between).gets("b");
    }
    client.answers(["DEL", KEY], ":1");
    publish_all(&mut client, "c");
    Resumer::at(primary.client(), &place).gets("! c");
}

#[test]
fn a_position_is_refused_where_resuming_is() {
    let server = Server::with("--pubsub-history n* 9");
    let mut client = server.client();
    client.ok("SET __history__:{no} x");
    client.answers("PUBSUB POSITION no", WRONG_TYPE);
    client.answers("PUBSUB POSITION other", "-ERR Channel 'other' has no history (pubsub-history)");
    client.answers("PUBSUB POSITION news FIRST", "-ERR syntax error");
    client.ok("ACL SETUSER default resetchannels");
    client.answers("PUBSUB POSITION news", "-NOPERM No permissions to access a channel");
}

#[test]
fn an_id_of_another_channel_is_a_gap() {
    let server = Server::with("--pubsub-history * 9");
    let place = server.client().call("PUBSUB POSITION other").text();
    Resumer::at(server.client(), &place.replace("other", "news")).gets("!");
}

/// The next delivery's channel field, with the epoch left out, and its payload.
fn next(client: &mut Client) -> String {
    let frame = client.read();
    let without_epoch =
        |text: String| text.split_once('-').map_or(text.clone(), |(_, rest)| rest.into());
    frame.items()[2..].iter().map(|item| without_epoch(item.text())).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_shared_history_keeps_its_channels_in_one_order() {
    let server = Server::with(&format!("{ORDERS} --pubsub-history orders.eu 9"));
    let [mut client, mut all, mut own] = server.clients();
    let start = client.call("PUBSUB POSITION orders.*").text();
    all.call(["PSUBSCRIBE", &start]);
    own.call("PSUBSCRIBE __from__:$:orders.eu");
    client.answers("PUBLISH orders.us a", ":1");
    client.answers("PUBLISH orders.eu b", ":2");
    client.answers("PUBLISH other c", ":0");
    assert_eq!(
        [next(&mut all), next(&mut all), next(&mut own)],
        ["1:orders.us a", "2:orders.eu b", "1:orders.eu b"]
    );
    assert_contains(
        &client.call("XRANGE __history__:{orders.*} - +").to_string(),
        "[channel orders.us message a]",
    );
    assert_eq!(client.call("PUBSUB SUBSCRIBERS orders.us").items().len(), 1);

    client.pipeline(["PUBLISH orders.us d", "PUBLISH orders.us e"]);
    let mut late = server.client();
    late.call(["PSUBSCRIBE", &start]);
    assert_eq!(
        [next(&mut late), next(&mut late)],
        ["__gap__:orders.* 1:orders.*", "2:orders.eu b"]
    );
}

#[test]
fn a_shared_history_takes_the_right_to_its_pattern() {
    let server = Server::with("--pubsub-history * 9");
    let [mut admin, mut client] = server.clients();
    admin.ok("ACL SETUSER reader on nopass +@pubsub &orders.?");
    client.ok("AUTH reader any");
    for _ in 0..2 {
        client.call("PSUBSCRIBE __from__:0:orders.*");
    }
    server.wait_for_log("add a pubsub-shared-history rule");
    assert_eq!(server.log().matches("pubsub-shared-history").count(), 1);
    admin.ok(["CONFIG", "SET", "pubsub-shared-history", "orders.* 9"]);
    client.check_closed();
    let mut client = server.client();
    client.ok("AUTH reader any");
    client.answers("PSUBSCRIBE __from__:0:orders.*", "-NOPERM No permissions to access a channel");
    client.answers("PUBSUB POSITION orders.*", "-NOPERM No permissions to access a channel");
    admin.ok("ACL SETUSER reader &orders.*");
    Resumer::at(client, "__from__:0:orders.*");
}

#[test]
fn xpublish_answers_the_id_or_delivers_nothing() {
    let server = Server::with(NEWS);
    let ([mut client, mut plain], mut resumer) = (server.clients(), Resumer::from(&server, "$"));
    plain.call("SUBSCRIBE news other");
    plain.read();
    client.answers("XPUBLISH other x", "-ERR Channel 'other' has no history (pubsub-history)");
    for bad in ["IDMP p", "IDMP p i more", "NOW"] {
        client.answers(format!("XPUBLISH news x {bad}"), "-ERR syntax error");
    }
    assert_contains(
        &client.call(["XPUBLISH", "news", "x", "IDMP", "", "i"]).text(),
        "1 to 1024 bytes",
    );
    for (obstacle, error, remedy) in [
        ("SET __history__:{news} text", "usable stream", "DEL __history__:{news}"),
        ("CONFIG SET maxmemory 1", "OOM", "CONFIG SET maxmemory 0"),
        ("CONFIG SET min-replicas-to-write 1", "NOREPLICAS", "CONFIG SET min-replicas-to-write 0"),
        ("CONFIG SET pubsub-history-memory 1", "too large", "CONFIG SET pubsub-history-memory 0"),
    ] {
        client.ok(obstacle);
        assert_contains(&client.call("XPUBLISH news lost").text(), error);
        client.call(remedy);
        let id = client.call("XPUBLISH news kept").text();
        resumer.gets("kept");
        assert_eq!(resumer.place, format!("__from__:{id}:news"));
        plain.receives("[message news kept]");
    }
}

#[test]
fn a_repeated_xpublish_is_recognised_while_its_message_is_kept() {
    let flags = "--pubsub-history news 100";
    let publish = |server: &Server, number| {
        server.client().call(format!("XPUBLISH news m IDMP p {number}")).text()
    };
    let server = Server::replicating(flags);
    let ids: Vec<_> = (0..120)
        .map(|number| {
            let id = publish(&server, number);
            assert_eq!(publish(&server, number), id);
            id
        })
        .collect();
    let server = stop(server).restart(&format!("{flags} --repl-diskless-sync-delay 0"));
    let replica = server.replica(flags);
    assert_contains(&publish(&replica, 50), "READONLY");
    replica.client().ok("REPLICAOF NO ONE");
    for server in [&server, &replica] {
        let mut plain = server.client();
        plain.call("SUBSCRIBE news");
        assert!((20..120).all(|number| publish(server, number) == ids[number]));
        plain.check_quiet();
        assert!(!ids.contains(&publish(server, 19)));
        assert!(!ids.contains(&server.client().call("XPUBLISH news m IDMP other 50").text()));
    }
}

#[test]
fn spublish_is_stored_if_the_operator_asks() {
    let primary = Server::replicating(&format!("{NEWS} --pubsub-history-sharded yes"));
    let replica = primary.replica(&format!("{NEWS} --pubsub-history-sharded yes"));
    let mut resumers = [&primary, &replica].map(|server| Resumer::from(server, "$"));
    primary.client().answers("SPUBLISH news a", ":1");
    resumers.iter_mut().for_each(|resumer| resumer.gets("a"));
    assert_contains(&replica.client().call("SPUBLISH news b").text(), "READONLY");
}
