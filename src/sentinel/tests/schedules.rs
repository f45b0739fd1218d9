//! Injects random faults while checking the safety invariants, then heals the faults and requires
//! all sentinels to agree on one primary.

use super::world::{DOWN_AFTER_MS, Plan, World};
use crate::sentinel::FailoverKind;
use crate::simulator::run_seeds;

#[test]
fn every_schedule_is_safe_and_converges() {
    run_seeds(1000, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let sentinels = *rng.choice(&[3, 3, 3, 4, 5]).unwrap();
        let plan = Plan {
            groups: if rng.u8(..10) == 0 { 2 } else { 1 },
            group_size: rng.usize(2..=3),
            sentinels,
            quorum: rng.usize(1..=sentinels / 2 + 1),
            uses_names: rng.u8(..10) == 0,
        };
        let mut world = World::new(plan, seed);
        for _ in 0..rng.u8(4..12) {
            inject_fault(&mut world, &mut rng);
            let longest_ms = *rng.choice(&[30, 1500, 4000]).unwrap();
            world.run_for(rng.u64(..longest_ms));
            // Races are most likely during an election, so time some faults to land in one.
            if rng.u8(..3) == 0 {
                run_to_next_election(&mut world);
            }
        }

        world.network.delay_ms = 1..=5;
        world.heal();
        (0..world.sentinels().end).for_each(|node| world.restart(node));
        world.sentinels().for_each(|node| world.process(node).is_disk_full = false);
        // Even after the sentinels agree on the primaries, a failover caused by the earlier faults
        // may still change one. So allow three attempts to reach an agreement that lasts.
        assert!((0..3).any(|_| reach_lasting_agreement(&mut world)), "no agreement lasts");
    });
}

fn reach_lasting_agreement(world: &mut World) -> bool {
    let primaries = |world: &World| -> Option<Vec<_>> {
        (0..world.plan.groups).map(|group| world.agreed_primary(group)).collect()
    };
    world.run_until("agreement", |world| primaries(world).is_some());
    let agreed = primaries(world);
    world.run_for(3 * DOWN_AFTER_MS);
    primaries(world) == agreed
}

fn inject_fault(world: &mut World, rng: &mut fastrand::Rng) {
    let nodes = 0..world.sentinels().end;
    let (node, sentinel) = (rng.usize(nodes.clone()), rng.usize(world.sentinels()));
    let primaries: Vec<_> =
        (0..world.servers.len()).filter(|&node| world.servers[node].source.is_none()).collect();
    match rng.u8(..18) {
        0 | 1 => primaries.into_iter().for_each(|primary| world.kill(primary)),
        2 => primaries.into_iter().for_each(|primary| world.cut_power(primary)),
        3 => world.partition(&[&primaries[..], &[sentinel]].concat()),
        4 | 5 => world.partition(&nodes.filter(|_| rng.bool()).collect::<Vec<_>>()),
        6 => world.network.cut(sentinel, node),
        7 => world.heal(),
        8 => world.cut_power(node),
        9 | 10 => {
            world.kill(sentinel);
            world.restart(sentinel);
        }
        11 => nodes.for_each(|node| world.restart(node)),
        12 | 13 => world.network.delay_ms = 1..=*rng.choice(&[5, 50, 400]).unwrap(),
        14 => world.jump_clock(sentinel, rng.i64(-3000..60_000)),
        15 | 16 if world.network.is_up(sentinel) => {
            _ = world.machine(sentinel).request_failover(b"g0", FailoverKind::Coordinated);
        }
        _ => world.process(sentinel).is_disk_full ^= true,
    }
}

fn run_to_next_election(world: &mut World) {
    let latest_vote = |world: &World| world.views(0).map(|view| view.vote.epoch).max();
    let before = latest_vote(world);
    for _ in 0..300 {
        if latest_vote(world) == before {
            world.run_for(5);
        }
    }
}
