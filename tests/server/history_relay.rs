//! Tests resuming on any node of a cluster, through failovers and slot migrations.

use crate::history::{KEY, NEWS};
use crate::support::{
    Delivery, Feed, Launch, Node, Resumer, assert_contains, call_following, form_cluster,
    migrate_slot, publish_all, seeded_rng, wait_for_agreement, wait_until,
};

/// Two primaries, the first of which has the history of `news`.
fn pair(flags: &str) -> [Node; 2] {
    let nodes = [(); 2].map(|()| Node::start(Launch::herald, flags));
    form_cluster(&nodes, 2);
    nodes
}

fn is_primary(node: &Node) -> bool {
    &node.client().info()["role"] == "master"
}

#[test]
fn subscribers_of_any_node_go_through_migrations_and_failovers_with_no_notice() {
    const CHANNELS: usize = 12;
    let nodes = [(); 4].map(|()| Node::start(Launch::herald, "--pubsub-history user.* 10000"));
    form_cluster(&nodes, 2);
    let (mut rng, mut feed) = (seeded_rng(24), Feed::new(&nodes[0], CHANNELS));
    for round in 0..10 {
        feed.connect(&nodes[rng.usize(..4)]);
        let entry = &nodes[rng.usize(..4)];
        if round % 5 == 2 {
            let shard = round / 5;
            nodes[shard + 2].catch_up_with(&nodes[shard]);
            nodes[shard + 2].client().ok("CLUSTER FAILOVER");
            wait_until(|| !is_primary(&nodes[shard]));
        } else {
            let index = rng.usize(..CHANNELS);
            let slot = entry.client().call(format!("CLUSTER KEYSLOT user.{index}")).integer();
            let mut primaries: Vec<_> = nodes.iter().filter(|node| is_primary(node)).collect();
            let is_owner = |node: &Node| {
                !node.client().call(format!("EXISTS user.{index}")).to_string().starts_with('-')
            };
            primaries.sort_by_key(|node| !is_owner(node));
            migrate_slot(slot, primaries[0], primaries[1], || {
                if rng.u8(..3) == 0 {
                    feed.publish_to(&mut entry.client(), index);
                }
            });
        }
        wait_for_agreement(&nodes);
        feed.publish(entry, &mut rng, 20);
        feed.catch_up(entry);
    }
    feed.check_lossless();
}

#[test]
fn a_reader_of_a_replica_follows_its_history_to_another_shard() {
    let nodes = [(); 3].map(|()| Node::start(Launch::herald, NEWS));
    form_cluster(&nodes, 2);
    let [source, target, replica] = &nodes;
    let mut reader = replica.client();
    reader.ok("READONLY");
    let mut resumer = Resumer::at(reader, "__from__:$:news");
    let slot = source.client().call(["CLUSTER", "KEYSLOT", KEY]).integer();
    migrate_slot(slot, source, target, || {
        call_following(&mut source.client(), "PUBLISH news a").integer();
        resumer.gets("a");
    });
}

#[test]
fn subscribers_at_one_position_share_one_subscription_at_the_owner() {
    let [owner, other] = &pair(NEWS);
    let mut client = owner.client();
    publish_all(&mut client, "a b c");
    let mut resumers = [("0", "a b c"), ("-1", "c"), ("$", "")].map(|(start, expected)| {
        let mut resumer = Resumer::at(other.client().resp3(), &format!("__from__:{start}:news"));
        resumer.gets(expected);
        resumer
    });
    owner.wait_for_info("herald_resume_subscriptions=1 connected_clients=3");
    other.client().info().check("herald_resume_relayed_subscriptions=3");
    publish_all(&mut client, "d");
    resumers.iter_mut().for_each(|resumer| resumer.gets("d"));

    client.call("CLIENT KILL TYPE pubsub");
    publish_all(&mut client, "e");
    resumers.iter_mut().for_each(|resumer| resumer.gets("e"));
    client.send_raw(format!(
        "MULTI\r\nPUBLISH news f\r\nPUBLISH news g\r\nXTRIM {KEY} MAXLEN 1\r\nEXEC\r\n"
    ));
    resumers.iter_mut().for_each(|resumer| resumer.gets("! g"));
    drop(resumers);
    owner.wait_for_info("herald_resume_subscriptions=0");
}

#[test]
fn a_stalled_subscriber_holds_little_and_delays_no_other() {
    const COUNT: u64 = 200;
    let [owner, other] =
        &pair("--pubsub-history news 1000 --client-output-buffer-limit pubsub 1mb 0 0");
    let [mut stalled, mut prompt] = [(); 2].map(|()| Resumer::from(other, "$"));
    let (mut client, payload) = (owner.client(), "x".repeat(200_000));
    let is = |delivery, number| matches!(delivery, Delivery::Message(id, text) if id.1 == number && text == payload);
    for number in 1..=COUNT {
        client.call(["PUBLISH", "news", &payload]);
        assert!(is(prompt.read(), number));
    }
    assert!(other.client().info().number("herald_pubsub_max_bytes_behind") < 2_000_000);
    assert!((1..=COUNT).all(|number| is(stalled.read(), number)));
    stalled.gets("");
}

#[test]
fn the_relay_logs_in_and_the_subscriber_needs_its_own_rights() {
    let [owner, other] = &pair(NEWS);
    let [mut admin, mut local, mut client] = [owner.client(), other.client(), other.client()];
    local.ok("ACL SETUSER reader on nopass +@pubsub +ping &other");
    for request in ["PUBSUB RELAY", "PUBSUB RESTORE-IDS note"] {
        assert!(
            local.call(format!("ACL DRYRUN reader {request}")).text().contains("no permissions")
        );
    }
    client.ok("AUTH reader any");
    client.answers("PSUBSCRIBE __from__:0:news", "-NOPERM No permissions to access a channel");
    local.ok("ACL SETUSER reader &news");

    admin.ok("ACL SETUSER relay on >secret +@pubsub +pubsub|relay +asking +ping allchannels");
    admin.ok("CONFIG SET requirepass other");
    assert_contains(&client.call("PSUBSCRIBE __from__:0:news").text(), "MOVED ");
    other.wait_for_log("Can't relay histories from node");
    local.ok("CONFIG SET masteruser relay masterauth secret");
    let mut resumer = Resumer::at(client, "__from__:0:news");
    publish_all(&mut admin, "a");
    resumer.gets("a");
    local.ok("ACL SETUSER reader resetchannels");
    resumer.client.check_closed();
}

#[test]
fn the_owners_refusal_reaches_the_subscriber() {
    let [owner, other] = &pair(NEWS);
    let mut resumer = Resumer::from(other, "0");
    owner.client().ok(["CONFIG", "SET", "pubsub-history", "else 5"]);
    resumer.client.check_closed();
    let mut client = other.client();
    client.answers(
        "PSUBSCRIBE a __from__:0:news",
        "-ERR Channel 'news' has no history (pubsub-history)",
    );
    client.answers("PUBSUB NUMPAT", ":0");
}

#[test]
fn a_shared_history_and_stored_shard_messages_work_from_any_node() {
    let [first, second] =
        &pair("--pubsub-shared-history {*}.feed 100 --pubsub-history-sharded yes");
    let mut resumers =
        [first, second].map(|node| Resumer::at(node.client(), "__from__:$:{*}.feed"));
    // The two channels are in different shards.
    for (channel, home) in [("{b}.feed", first), ("{a}.feed", second)] {
        let mut plain = home.client();
        plain.call(["SSUBSCRIBE", channel]);
        call_following(&mut home.client(), &format!("SPUBLISH {channel} one")).integer();
        call_following(&mut home.client(), &format!("XPUBLISH {channel} two")).text();
        plain.receives(&format!("[smessage \"{channel}\" one]"));
        for resumer in &mut resumers {
            for payload in ["one", "two"] {
                assert_contains(
                    &resumer.client.read().to_string(),
                    &format!(":{channel}\" {payload}]"),
                );
            }
        }
    }
    first.client().ok(["CONFIG", "SET", "pubsub-history", "* 5"]);
    assert_contains(
        &first.client().call("PUBLISH {b}.feed x").text(),
        "CROSSSLOT The channel's histories",
    );
}

#[test]
fn a_transaction_or_a_script_never_starts_a_second_history_during_a_migration() {
    let [source, target] = &pair(NEWS);
    let [mut from, mut to] = [source.client(), target.client()];
    publish_all(&mut from, "a");
    assert_eq!(to.call("PUBSUB POSITION news"), from.call("PUBSUB POSITION news"));
    let slot = from.call("CLUSTER KEYSLOT news").integer();
    to.ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()));
    from.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()));
    for command in ["PUBLISH news b", "XPUBLISH news b", "PUBSUB POSITION news"] {
        let replies = to.pipeline(["ASKING", "MULTI", "SET {news}:state 1", command, "EXEC"]);
        assert_contains(&replies[4].text(), "TRYAGAIN");
        to.ok("ASKING");
        let script = format!("return redis.call('{}')", command.replace(' ', "', '"));
        assert_contains(&to.call(["EVAL", &script, "1", "{news}:state"]).text(), "TRYAGAIN");
    }
    to.answers("DBSIZE", ":0");
}
