//! Runs clusters through random faults and operations. Slot claims are checked throughout, and all
//! nodes must agree once the faults are healed.

use super::world::World;
use crate::cluster::FailoverMode;
use crate::simulator::run_seeds;

fn disturb(world: &mut World) {
    let (count, rng) = (world.len(), &mut world.network.rng);
    let (choice, node, other, slot) =
        (rng.u8(..12), rng.usize(..count), rng.usize(..count), rng.u16(..16_384));
    match choice {
        0 | 1 => world.crash(node),
        2 | 3 => (0..count).for_each(|node| world.restart(node)),
        4 => {
            let side: Vec<_> = (0..count).filter(|_| rng.u8(..3) == 0).collect();
            world.network.partition(&side);
        }
        5 => world.network.cut(node, other),
        6 | 7 => world.network.heal(),
        8 if world.network.is_up(node) => {
            let mode = if other % 2 == 0 { FailoverMode::Agreed } else { FailoverMode::Forced };
            world.command(node, |cluster| _ = cluster.request_manual_failover(mode));
        }
        _ => reshard(world, slot, node),
    }
}

/// Moves `slot` to the shard of node `near`, but only if all nodes are up and agree, as `redis-cli`
/// requires. Redis's protocol bumps the new owner's config epoch without an election, so resharding
/// is unsafe in any other state.
fn reshard(world: &mut World, slot: u16, near: usize) {
    let is_calm = |node| {
        world.cluster(node).election.is_none() && world.cluster(node).manual_failover.is_none()
    };
    if world.running().count() < world.len()
        || !(0..world.len()).all(is_calm)
        || world.disagreement().is_some()
    {
        return;
    }
    world.network.heal();
    world.run_for(100);
    let owns =
        |&node: &usize| world.cluster(node).topology.owner(slot) == Some(world.key(node, node));
    let (source, target) =
        ((0..world.len()).find(owns).unwrap(), world.primary_of(near).unwrap_or(near));
    if source != target && world.disagreement().is_none() {
        world.move_slot(slot, source, target);
        world.run_for(100);
    }
}

fn heal(world: &mut World) {
    world.network.heal();
    (0..world.len()).for_each(|node| world.restart(node));
    world.converge();
}

#[test]
fn small_clusters_keep_one_owner_for_each_slot_and_epoch_and_converge() {
    run_seeds(60, |seed| {
        let (primaries, timeout_ms) = (3 + seed as usize % 2, 1000);
        let mut world = World::formed(6 + seed as usize % 4, primaries, timeout_ms, seed);
        world.network.delay_ms = 1..=20;
        for _ in 0..20 {
            disturb(&mut world);
            let duration_ms = world.network.rng.u64(..3 * timeout_ms);
            world.run_for(duration_ms);
        }
        heal(&mut world);
    });
}

#[test]
fn a_hundred_nodes_survive_crashes_a_partition_and_moving_slots() {
    run_seeds(1, |seed| {
        let mut world = World::formed(100, 50, 8000, seed);
        (0..5).for_each(|step| reshard(&mut world, 3000 * step, 7 * usize::from(step) + 20));
        (0..5).for_each(|node| world.crash(node));
        world.network.partition(&[5, 6, 7, 8, 9, 70]);
        world.run_until("replaced", |world| (50..60).all(|node| world.primary_of(node).is_none()));
        heal(&mut world);
        assert!((0..10).all(|node| world.primary_of(node).is_some()));
    });
}
