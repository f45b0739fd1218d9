//! Cluster tests on the simulated network, each checking one behaviour.

use super::world::World;
use crate::cluster::{FailoverMode, Kind};

#[test]
fn a_replica_is_not_elected_without_most_primaries() {
    let mut world = World::formed(6, 3, 1000, 1);
    world.crash(0);
    world.crash(1);
    world.run_for(30_000);
    assert_eq!([3, 4].map(|node| world.primary_of(node)), [Some(0), Some(1)]);
    assert!(world.running().all(|node| !world.cluster(node).is_ok));
    world.restart(1);
    world.run_until("elected", |world| world.primary_of(3).is_none());
    world.restart(0);
    world.converge();
    assert_eq!(world.primary_of(0), Some(3));
}

#[test]
fn a_primary_with_the_minority_stops_serving_before_it_is_replaced() {
    let mut world = World::formed(6, 3, 1000, 2);
    world.network.partition(&[0]);
    while world.primary_of(3).is_some() {
        world.run_for(10);
        assert!(world.network.now_ms() < 60_000);
    }
    assert!(!world.cluster(0).is_ok);
}

#[test]
fn a_manual_failover_swaps_the_roles_and_a_takeover_needs_no_votes() {
    let mut world = World::formed(6, 3, 1000, 3);
    world.command(3, |cluster| cluster.request_manual_failover(FailoverMode::Agreed).unwrap());
    world.run_for(100);
    assert_eq!((world.primary_of(0), world.cluster(0).is_paused_for_failover()), (Some(3), false));
    world.network.partition(&[4]);
    world.command(4, |cluster| cluster.request_manual_failover(FailoverMode::Takeover).unwrap());
    world.network.heal();
    world.converge();
    assert_eq!(world.primary_of(1), Some(4));
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut world = World::formed(7, 3, 1000, 4);
    world.crash(4);
    world.run_for(15_000);
    let mut primaries = [3, 6].map(|node| world.primary_of(node));
    primaries.sort();
    assert_eq!(primaries, [Some(0), Some(1)]);
}

#[test]
fn a_forgotten_node_is_forgotten_by_all() {
    let mut world = World::formed(6, 3, 1000, 5);
    let id = world.id(5);
    world.crash(5);
    world.command(0, |cluster| assert_eq!(cluster.forget(id.as_ref()), Ok(true)));
    world.run_for(90_000);
    assert!(world.running().all(|node| world.cluster(node).topology.nodes().len() == 5));
}

#[test]
fn a_vote_is_not_given_twice_across_a_restart() {
    let mut world = World::formed(6, 3, 1000, 6);
    // Cut all traffic to both candidates, so that they request votes in the same epoch.
    for candidate in [3, 4] {
        (0..6).for_each(|node| world.network.cut(node, candidate));
    }
    let votes = |world: &World| world.cluster(2).stats.sent[Kind::Vote as usize];
    world.command(3, |cluster| cluster.request_manual_failover(FailoverMode::Forced).unwrap());
    world.run_for(50);
    assert_eq!(votes(&world), 1);
    world.crash(2);
    world.restart(2);
    world.run_for(200);
    let request = world.cluster(4).topology.current_epoch + 1;
    let mut packet = Vec::new();
    world.command(4, |cluster| {
        cluster.request_manual_failover(FailoverMode::Forced).unwrap();
        cluster.settle();
        packet = cluster.bare_packet(Kind::VoteRequest);
    });
    world.command(2, |cluster| {
        let link = cluster.handle_accepted("10.0.0.4".into(), "10.0.0.2".into());
        cluster.handle_input(link, &packet, |_| {});
        while cluster.next_action().is_some() {}
    });
    assert_eq!((world.cluster(2).topology.current_epoch, votes(&world)), (request, 0));
}
