//! Seeded schedules of members that join, stall and drop, with crashes, failovers and slot moves. Every
//! message must reach a member, and none may come twice unless there was a fault.

use crate::groups::{JOBS, wait_until_settled};
use crate::support::{
    GROUP, Launch, Node, PATIENCE, REPLICATING, Server, Workers, assert_contains, form_cluster,
    migrate_slot, seeded_rng, take_messages, wait_for_agreement, wait_until,
};

/// Members on any of `servers` join, stall and leave. With `has_faults`, some drop their connections.
fn churn(workers: &mut Workers, servers: &[&Server], rng: &mut fastrand::Rng, has_faults: bool) {
    for _ in 0..12 {
        let (server, count) = (servers[rng.usize(..servers.len())], workers.members.len());
        match rng.u8(..6) {
            _ if count < 2 => workers.add(server),
            0 => workers.add(server),
            1 if has_faults => drop(workers.members.swap_remove(rng.usize(..count))),
            1 | 2 => workers.read(rng.usize(..count)),
            _ => workers.publish(server, rng.u64(1..20), [1, 20_000][rng.usize(..2)]),
        }
    }
}

#[test]
fn every_message_reaches_a_member_through_crashes_and_failovers() {
    let flags = format!("{REPLICATING} {JOBS} --appendonly yes --appendfsync always");
    let (mut primary, mut replica) = (Server::with(&flags), Server::with(&flags));
    replica.follow(&primary);
    let (mut workers, mut rng) = (Workers::default(), seeded_rng(25));
    (0..4).for_each(|_| churn(&mut workers, &[&primary], &mut rng, false));
    workers.catch_up();
    wait_until_settled(&primary);
    workers.members.clear();
    workers.add(&primary);
    workers.catch_up();
    assert_eq!(workers.repeats(), 0);

    for _ in 0..8 {
        churn(&mut workers, &[&primary], &mut rng, true);
        replica.catch_up_with(&primary);
        replica.wait_for_background_work();
        if rng.bool() {
            primary = Launch::herald(&flags).in_place_of(primary).start();
        } else {
            primary.client().ok("FAILOVER");
            primary.wait_for_info("role=slave master_failover_state=no-failover");
            std::mem::swap(&mut primary, &mut replica);
        }
        workers.members.clear();
    }
    workers.add(&primary);
    workers.catch_up();
    assert_eq!(workers.gaps, 0);
}

#[test]
fn in_a_cluster_every_message_reaches_one_member_on_any_node() {
    let nodes = [(); 3].map(|()| Node::start(Launch::herald, JOBS));
    form_cluster(&nodes, 2);
    let servers: Vec<_> = nodes.iter().map(|node| &node.server).collect();
    let slot = nodes[0].client().call("CLUSTER KEYSLOT jobs").integer();
    let is_owner = |node: &&Node| node.client().call("PUBSUB GROUPS").items().len() == 1;
    let (mut workers, mut rng) = (Workers::default(), seeded_rng(26));
    servers.iter().for_each(|server| workers.add(server));
    (0..4).for_each(|_| churn(&mut workers, &servers, &mut rng, false));
    workers.catch_up();
    wait_until_settled(nodes.iter().find(is_owner).unwrap());
    assert_eq!(workers.repeats(), 0);

    let mut primaries = [&nodes[0], &nodes[1]];
    for round in 0..5 {
        churn(&mut workers, &servers, &mut rng, true);
        if round == 2 {
            nodes[2].catch_up_with(&nodes[0]);
            nodes[2].client().ok("CLUSTER FAILOVER");
            nodes[0].wait_for_info("role=slave");
            primaries = [&nodes[2], &nodes[1]];
        } else {
            primaries.sort_by_key(|node| !is_owner(node));
            migrate_slot(slot, primaries[0], primaries[1], || workers.publish(servers[0], 2, 1));
            primaries.sort_by_key(|node| node.port.number == nodes[1].port.number);
        }
        wait_for_agreement(&nodes);
    }
    workers.catch_up();
    assert_eq!(workers.gaps, 0);
}

#[test]
fn a_relayed_member_gets_its_share_is_passed_over_and_hands_its_messages_back() {
    let nodes = [(); 2].map(|()| Node::start(Launch::herald, JOBS));
    form_cluster(&nodes, 2);
    let mut workers = Workers::default();
    nodes.iter().for_each(|node| workers.add(node));
    let is_owner = |node: &Node| node.client().info().number("herald_group_members") == 2;
    wait_until(|| nodes.iter().any(is_owner));
    let local = usize::from(is_owner(&nodes[1]));
    workers.publish(&nodes[local], 20, 1);
    assert_eq!(take_messages(&mut workers.members[local]).len(), 10);
    (0..10).for_each(|_| _ = workers.members[1 - local].read());
    wait_until_settled(&nodes[local]);

    let members = workers.members;
    let mut workers = Workers::default();
    workers.members = members;
    for _ in 0..100 {
        workers.publish(&nodes[local], 10, 10_000);
        workers.read(local);
    }
    drop(workers.members.remove(1 - local));
    workers.catch_up();
    let redeliveries = nodes[local].client().info().number("herald_group_redeliveries");
    assert!((1..200).contains(&redeliveries), "{redeliveries}");
}

#[test]
fn the_share_of_a_member_whose_node_hangs_goes_to_another() {
    let flags = format!("{JOBS} --cluster-node-timeout 600000");
    let nodes = [(); 2].map(|()| Node::start(Launch::herald, &flags));
    form_cluster(&nodes, 2);
    let mut workers = Workers::default();
    nodes.iter().for_each(|node| workers.add(node));
    let is_owner = |node: &Node| node.client().info().number("herald_group_members") == 2;
    wait_until(|| nodes.iter().any(is_owner));
    let local = usize::from(is_owner(&nodes[1]));
    nodes[1 - local].signal(libc::SIGSTOP);
    workers.publish(&nodes[local], 20, 1);
    assert_eq!(take_messages(&mut workers.members[local]).len(), 10);
    workers.members[local].socket().set_read_timeout(Some(3 * PATIENCE)).unwrap();
    (0..10).for_each(|_| _ = workers.members[local].read());
    nodes[local].client().info().check("herald_group_members=1 herald_group_redeliveries=10");
}

#[test]
fn a_cluster_refuses_a_group_that_it_would_serve_once_on_each_node() {
    let nodes =
        [(); 2].map(|()| Node::start(Launch::herald, &format!("{JOBS} --pubsub-max-groups 0")));
    form_cluster(&nodes, 2);
    for node in &nodes {
        let mut client = node.client();
        assert_contains(
            &client.call("PSUBSCRIBE __group__:g:j*").text(),
            "In a cluster, a group needs a history",
        );
        assert_contains(&client.call(["PSUBSCRIBE", GROUP]).text(), "too many groups");
    }
}
