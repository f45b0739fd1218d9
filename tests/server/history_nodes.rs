//! Tests channel histories on replicas and in a cluster.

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
fn a_replica_reports_a_notification_that_was_lost_before_the_first_was_stored() {
    let flags = "--pubsub-history __keyevent@0__:del 9 --notify-keyspace-events Eg";
    let primary = Server::replicating(flags);
    let replica = primary.replica(flags);
    let (mut client, mut reader) = (primary.client(), replica.client());
    client.ok("MSET a 1 b 1 c 1");
    reader.call("PSUBSCRIBE __from__:$:__keyevent@0__:del");
    let mut next = || reader.read().items()[2..].iter().map(|item| item.text()).collect::<Vec<_>>();
    client.ok("CONFIG SET maxmemory 1");
    client.answers("DEL a", ":1");
    client.ok("CONFIG SET maxmemory 0");
    client.answers("DEL b", ":1");
    assert_eq!([&next()[0], &next()[1]], ["__gap__:__keyevent@0__:del", "b"]);

    client.ok("CONFIG SET maxmemory 1");
    client.answers("DEL c", ":1");
    assert_eq!(next()[0], "__gap__:__keyevent@0__:del");
    replica.catch_up_with(&primary);
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn a_replica_reports_the_loss_of_the_last_messages() {
    let primary = Server::replicating(NEWS);
    let replica = primary.replica(NEWS);
    let mut client = primary.client();
    for damage in ["DEL KEY", "PEXPIREAT KEY 1", "RENAME backup KEY", "FLUSHALL"] {
        println!("{damage}");
        client.ok("FLUSHALL");
        publish_all(&mut client, "a");
        client.answers(["COPY", KEY, "backup"], ":1");
        replica.catch_up_with(&primary);
        let mut resumers = [&primary, &replica].map(|server| Resumer::from(server, "0"));
        resumers.iter_mut().for_each(|resumer| resumer.gets("a"));
        client.ok("MULTI");
        for request in ["PUBLISH news b", "PUBLISH news c", &damage.replace("KEY", KEY)] {
            client.answers(request, "+QUEUED");
        }
        client.call("EXEC");
        for resumer in &mut resumers {
            resumer.gets("!");
            assert_eq!(resumer.id().1, 3);
        }
        publish_all(&mut client, "d");
        for resumer in &mut resumers {
            resumer.gets("d");
            resumer.client.call("PUNSUBSCRIBE");
        }
    }
}

#[test]
fn a_full_sync_that_leaves_no_stream_is_reported() {
    let primary = Server::replicating(NEWS);
    let replica = primary.replica(NEWS);
    let mut client = primary.client();
    publish_all(&mut client, "a");
    replica.catch_up_with(&primary);
    let mut resumer = Resumer::from(&replica, "0");
    resumer.gets("a");
    replica.client().ok("CONFIG SET masteruser nobody masterauth wrong");
    client.answers("CLIENT KILL TYPE replica", ":1");
    publish_all(&mut client, "lost");
    client.answers(["DEL", KEY], ":1");
    client.ok("DEBUG CHANGE-REPL-ID");
    replica.client().ok(["CONFIG", "SET", "masteruser", "", "masterauth", ""]);
    resumer.gets("!");
}

#[test]
fn a_cluster_replica_reports_what_its_primary_could_not_store() {
    let nodes = [(); 2].map(|()| Node::start(Launch::herald, NEWS));
    form_cluster(&nodes, 1);
    let [primary, replica] = &nodes;
    replica.catch_up_with(primary);
    let (mut client, mut reader) = (primary.client(), replica.client());
    reader.ok("READONLY");
    let mut resumer = Resumer::at(reader, "__from__:$:news");
    for (limit, word, expected) in
        [(1, "lost", "!"), (0, "a", "a"), (1, "lost", "!"), (0, "b", "b")]
    {
        client.ok(format!("CONFIG SET maxmemory {limit}"));
        publish_all(&mut client, word);
        resumer.gets(expected);
    }
}

#[test]
fn no_rule_catches_the_hellos_of_sentinels() {
    let primary = Server::replicating("--pubsub-history * 9");
    let replica = primary.replica("--pubsub-history * 9");
    for server in [&primary, &replica] {
        let mut client = server.client();
        client.answers("PUBLISH __sentinel__:hello x", ":0");
        client.answers("DBSIZE", ":0");
        let refusal = client.call("PSUBSCRIBE __from__:0:__sentinel__:hello").text();
        assert_contains(&refusal, "has no history");
    }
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
    for request in ["PUBLISH news x", "XPUBLISH news x"] {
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
    first.answers("PUBLISH news x", &format!("-ASK {slot} {}", other.address()));
    plain.receives("[message news b]");
    second.ok("ASKING");
    publish_all(&mut second, "c");
    for client in [&mut second, &mut first] {
        client.ok(format!("CLUSTER SETSLOT {slot} NODE {}", other.id()));
    }
    resumer.gets("c");
    let mut resumer = resumer.move_to(other);

    first.ok(["CONFIG", "SET", "pubsub-history", ""]);
    publish_all(&mut first, "stray");
    resumer.gets("!");
}
