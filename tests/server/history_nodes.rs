//! Histories on replicas and in a cluster.

use crate::history::{KEY, NEWS};
use crate::support::{Launch, Node, Resumer, Server, assert_contains, form_cluster, publish_all};

#[test]
fn a_replica_serves_its_primarys_ids_and_adds_nothing() {
    let flags = "--pubsub-history * 100 --notify-keyspace-events EA";
    let primary = Server::replicating(flags);
    let replica = primary.replica(flags);
    let (mut publisher, mut resumer) = (primary.client(), Resumer::from(&replica, "0"));
    publisher.ok("SET k v");
    publish_all(&mut publisher, "a b");
    resumer.gets("a b");
    replica.catch_up_with(&primary);
    assert_eq!(replica.digest(), primary.digest());
    assert_contains(&replica.client().call("PUBLISH news x").text(), "READONLY");

    publish_all(&mut publisher, "c");
    resumer.move_to(&primary).gets("c");
}

#[test]
fn a_replica_reports_what_its_primary_does_not_store() {
    let primary = Server::replicating("");
    let replica = primary.replica(NEWS);
    let mut resumer = Resumer::from(&replica, "$");
    publish_all(&mut primary.client(), "a");
    resumer.gets("!");
}

#[test]
fn ids_that_a_failover_has_lost_are_not_given_again() {
    let primary = Server::replicating(NEWS);
    let replica = primary.replica(NEWS);
    let (mut ahead, mut behind) = (Resumer::from(&primary, "0"), Resumer::from(&replica, "0"));
    publish_all(&mut primary.client(), "a");
    behind.gets("a");
    replica.client().ok("REPLICAOF NO ONE");
    publish_all(&mut primary.client(), "lost");
    ahead.gets("a lost");
    behind.gets("!");
    publish_all(&mut replica.client(), "b c");
    behind.gets("b c");
    primary.follow(&replica);
    ahead.gets("! b c");
}

#[test]
fn in_a_cluster_publishers_and_subscribers_follow_the_historys_slot() {
    let flags = "--pubsub-history news 100 __key* 100 {*} 100";
    let mut nodes = [(); 2].map(|()| Node::start(Launch::herald, flags));
    form_cluster(&nodes, 2);
    let slot = nodes[0].client().call(["CLUSTER", "KEYSLOT", KEY]).integer();
    nodes.rotate_left(usize::from(slot >= 8192));
    let [owner, other] = &nodes;
    let [mut first, mut second] = [owner.client(), other.client()];
    let mut plain = other.client();
    plain.call("SUBSCRIBE news");
    for request in ["PUBLISH news x", "PSUBSCRIBE __from__:0:news"] {
        second.answers(request, &format!("-MOVED {slot} {}", owner.address()));
    }
    let mut replies = [&mut first, &mut second].map(|one| one.call("PUBLISH {tag} x").to_string());
    replies.sort();
    assert!(replies[0].starts_with("-ASK ") && replies[1] == ":0", "{replies:?}");
    assert_contains(&first.call("PSUBSCRIBE __from__:0:__keyevent@0__:set").text(), "no history");
    let mut resumer = Resumer::from(owner, "0");
    publish_all(&mut first, "a");
    resumer.gets("a");
    plain.receives("[message news a]");

    second.ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", owner.id()));
    first.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", other.id()));
    publish_all(&mut first, "b");
    resumer.gets("b");
    first.ok(format!("MIGRATE 127.0.0.1 {} {KEY} 0 20000", other.port));
    resumer.client.check_closed();
    first.answers("PUBLISH news x", &format!("-ASK {slot} {}", other.address()));
    plain.receives("[message news b]");
    second.ok("ASKING");
    publish_all(&mut second, "c");
    for client in [&mut second, &mut first] {
        client.ok(format!("CLUSTER SETSLOT {slot} NODE {}", other.id()));
    }
    let mut resumer = resumer.move_to(other);
    resumer.gets("! c");

    first.ok(["CONFIG", "SET", "pubsub-history", ""]);
    publish_all(&mut first, "stray");
    resumer.gets("!");
}
