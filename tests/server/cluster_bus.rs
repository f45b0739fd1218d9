//! Tests the cluster bus: forwarding of published messages, failover, and the `nodes.conf` file.

use crate::support::{
    Authority, Client, Launch, Node, Port, assert_contains, form_cluster, wait_for_agreement,
    wait_until,
};

fn nodes<const N: usize>(primaries: usize, flags: &str) -> [Node; N] {
    let nodes = [(); N].map(|()| Node::start(Launch::herald, flags));
    form_cluster(&nodes, primaries);
    nodes
}

#[test]
fn publish_reaches_every_node_once_and_spublish_only_its_shard() {
    let nodes = nodes::<3>(2, "");
    let mut subscribers = nodes.each_ref().map(|node| node.client());
    subscribers.iter_mut().for_each(|one| one.answers("SUBSCRIBE all", "[subscribe all :1]"));
    subscribers[2].answers("SSUBSCRIBE b", "[ssubscribe b :1]");
    let (mut publisher, large) = (nodes[0].client(), "x".repeat(3 << 20));
    publisher.answers("SPUBLISH b first", ":0");
    publisher.answers(["PUBLISH", "all", &large], ":1");
    publisher.answers("PUBLISH all last", ":1");
    subscribers[2].receives("[smessage b first]");
    for subscriber in &mut subscribers {
        assert!(subscriber.read().items()[2].text() == large);
        subscriber.receives("[message all last]");
        subscriber.check_quiet();
    }
    assert_eq!(nodes[1].cluster_info().get("cluster_stats_messages_publishshard_received"), None);
}

#[test]
fn a_stalled_node_costs_a_bounded_queue_and_news_overtakes_it() {
    let [first, second] =
        nodes(2, "--cluster-node-timeout 600000 --cluster-publish-queue-limit 4mb");
    let (mut publisher, mut subscriber) = (first.client(), second.client());
    subscriber.call("SUBSCRIBE news");
    subscriber.call("SSUBSCRIBE a");
    let second_id = second.id();
    second.signal(libc::SIGSTOP);
    let (count, mut sent) = (150_000, 0);
    while sent < count {
        publisher.send_raw(
            (sent..sent + 1000)
                .map(|number| format!("PUBLISH news {number:064}\r\n"))
                .collect::<String>(),
        );
        (0..1000).for_each(|_| publisher.receives(":0"));
        sent += 1000;
    }
    let dropped = first.cluster_info().number("total_cluster_publish_dropped");
    assert!(dropped > 0 && publisher.info().number("mem_cluster_links") < 5 << 20);
    first.wait_for_log("published messages were not passed on");

    // Move slot 15495, which holds the shard channel `a`, to the first node. The subscriber gets
    // `sunsubscribe` when the heartbeat that announces the move reaches the second node, which
    // shows whether that heartbeat overtook the queued messages.
    publisher.ok(format!("CLUSTER SETSLOT 15495 IMPORTING {second_id}"));
    publisher.ok(format!("CLUSTER SETSLOT 15495 NODE {}", first.id()));
    second.signal(libc::SIGCONT);
    let frames: Vec<_> = (0..=count - dropped).map(|_| subscriber.read()).collect();
    let news = frames.iter().position(|frame| frame.items()[0].text() == "sunsubscribe").unwrap();
    assert!(news < frames.len() - 10_000, "it came after {news} of {} messages", frames.len());
    subscriber.check_quiet();
}

#[test]
fn a_failed_primary_is_replaced_and_comes_back_as_a_replica() {
    let flags = "--cluster-node-timeout 1500";
    let [old, second, third, heir] = nodes(3, flags);
    let (id, mut client) = (old.id(), old.client());
    client.ok("SET b 1");
    client.answers("WAIT 1 0", ":1");
    old.signal(libc::SIGKILL);
    heir.wait_for_info("role=master");
    let nodes = [old.restart_as(Launch::herald, flags), second, third, heir];
    wait_for_agreement(&nodes);
    nodes[0].catch_up_with(&nodes[3]);
    assert_eq!((nodes[0].id(), nodes[0].client().call("DBSIZE").integer()), (id, 1));
}

#[test]
fn a_manual_failover_under_writes_loses_none() {
    let [old, _other, heir] = nodes(2, "");
    let (mut writer, mut acknowledged) = (old.client(), 0);
    heir.client().ok("CLUSTER FAILOVER");
    wait_until(|| {
        let reply = writer.call("INCR b").to_string();
        acknowledged += i32::from(reply.starts_with(':'));
        reply == format!("-MOVED 3300 {}", heir.address())
    });
    heir.client().answers("INCR b", &format!(":{}", acknowledged + 1));
    old.catch_up_with(&heir);
    heir.client().info().check("sync_full=0");
}

#[test]
fn a_malformed_packet_drops_its_link_and_nothing_else() {
    let nodes = nodes::<2>(2, "");
    let links = nodes[0].client().call("CLUSTER LINKS");
    let header = |len: u32, kind: u8| {
        let mut packet = [b"RCmb", &len.to_be_bytes()[..], &[0, 1, 0, 0, 0, kind, 0, 9]].concat();
        packet.resize(2256, 0);
        packet[40..80].copy_from_slice(nodes[1].id().as_bytes());
        packet
    };
    for packet in [
        b"GET / HTTP/1.1\r\n\r\n".into(),
        header(100, 0),
        header(u32::MAX, 4),
        header(2256, 0),
        header(2256, 4),
    ] {
        let mut stranger = Client::connect(nodes[0].bus.address()).unwrap();
        stranger.send_raw(packet);
        stranger.check_closed();
    }
    let created = |links: &crate::support::Value| {
        links.items().iter().map(|link| link.get("create-time").integer()).collect::<Vec<_>>()
    };
    assert_eq!(created(&nodes[0].client().call("CLUSTER LINKS")), created(&links));
}

#[test]
fn the_file_of_nodes_stays_locked_and_a_damaged_one_is_left_alone() {
    let node = Node::start(Launch::herald, "");
    node.client().ok("CLUSTER ADDSLOTS 7");
    assert_contains(&node.read_file("nodes.conf"), "connected 7\n");
    let shared = format!("--cluster-config-file {}", node.path("nodes.conf").display());
    Launch::herald(&Node::flags(&Port::reserve(), &shared))
        .run()
        .check(1, &["already used by a different"]);

    let mut damaged = Launch::herald(&Node::flags(&Port::reserve(), ""))
        .file("nodes.conf", "\nnonsense\n")
        .spawn();
    damaged.wait_for_exit().check(1, &["nodes.conf: line 2: it has too few fields"]);
    assert_eq!(damaged.read_file("nodes.conf"), "\nnonsense\n");
}

#[test]
fn a_move_of_a_slot_on_another_nodes_line_is_refused() {
    let (own, other) = ("1".repeat(40), "2".repeat(40));
    let file = format!(
        "{own} 127.0.0.1:1@2 myself,slave {other} 0 0 0 connected\n\
         {other} 127.0.0.1:3@4 master - 0 0 1 connected 9 [9->-{own}]\n"
    );
    let launch = Launch::herald(&Node::flags(&Port::reserve(), "")).file("nodes.conf", &file);
    launch.run().check(1, &["line 2: a slot's move is not on the line of 'myself'"]);
}

#[test]
fn keys_that_a_node_starts_with_get_their_slots() {
    let launch = |flags: &str| {
        Launch::herald(&format!("{flags} --appendonly yes"))
            .file("appendonly.aof", "*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$1\r\n1\r\n")
    };
    assert_contains(
        &Node::start(launch, "").client().call("CLUSTER NODES").text(),
        "connected 3300\n",
    );
}

#[test]
fn nodes_meet_over_tls_and_each_client_is_told_the_port_of_its_kind() {
    let (authority, ports) = (Authority::generate(), [(); 2].map(|()| Port::reserve()));
    let flags = "--tls-cluster yes --tls-auth-clients no --cluster-announce-hostname localhost \
                 --cluster-preferred-endpoint-type hostname";
    let nodes =
        ports.each_ref().map(|port| Node::start(|flags| authority.launch(port, flags), flags));
    form_cluster(&nodes, 2);
    let config = authority.client_config(None, &rustls::version::TLS13);
    let mut secure = Client::connect(ports[0].address()).unwrap().over_tls(config.clone());
    wait_until(|| {
        secure.call("GET a").to_string() == format!("-MOVED 15495 localhost:{}", ports[1])
    });
    nodes[0].client().answers("GET a", &format!("-MOVED 15495 localhost:{}", nodes[1].port));
    assert!(!Client::connect(nodes[0].bus.address()).unwrap().over_tls(config).is_served());
    nodes[0].wait_for_log("peer sent no certificates");
}

#[test]
fn the_bus_counts_towards_maxclients() {
    let [node, _peer] = nodes(2, "");
    let mut client = node.client();
    wait_until(|| client.info().number("connected_clients") == 1);
    client.ok("CONFIG SET maxclients 3");
    node.client().receives("-ERR max number of clients + cluster connections reached");
}

#[test]
fn connections_to_the_bus_leave_descriptors_for_the_file_of_nodes() {
    let node = Node::start(|flags| Launch::herald(flags).after_shell("ulimit -n 64"), "");
    let mut client = node.client();
    client.check_quiet();
    let mut strangers: Vec<_> =
        (0..64).map(|_| Client::connect(node.bus.address()).unwrap()).collect();
    strangers[63].check_closed();
    client.ok("CLUSTER ADDSLOTS 1");
    client.ok("CLUSTER SAVECONFIG");
}
