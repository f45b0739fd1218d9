//! Coordinated failovers while a client writes. Nodes 0 to 2 are the servers, node 1 is the replica
//! that gets chosen, and node 3 is the sentinel that is asked to fail over.

use super::world::{DOWN_AFTER_MS, FAILOVER_TIMEOUT_MS, Plan, USUAL, World, node_at};
use crate::sentinel::{FailoverKind, FailoverRefusal};
use crate::simulator::run_seeds;

/// A deployment with a client that keeps writing to every primary that a sentinel names. A server's
/// offset is the number of writes that it has.
struct Traffic {
    world: World,
    rng: fastrand::Rng,
    acknowledged: u64,
    /// How many writes were acknowledged by a server that lacked an earlier write.
    forks: u64,
}

impl Traffic {
    fn start(seed: u64, kind: FailoverKind) -> Self {
        let mut world = World::new(USUAL, seed);
        world.servers[1].priority = 1;
        world.audit.allows_force = kind == FailoverKind::Forced;
        let rng = fastrand::Rng::with_seed(seed);
        let mut traffic = Self { world, rng, acknowledged: 0, forks: 0 };
        traffic.run_for(100);
        assert_eq!(traffic.world.machine(3).request_failover(b"g0", kind), Ok(()));
        traffic
    }

    fn run_for(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms.div_ceil(2) {
            self.world.run_for(2);
            self.replicate();
            self.write();
        }
    }

    fn replicate(&mut self) {
        let servers = &mut self.world.servers;
        for node in 0..servers.len() {
            if let (Some(source), None) = (servers[node].source, servers[node].unlinked_since_ms)
                && self.rng.u8(..8) == 0
            {
                servers[node].offset = servers[source].offset;
            }
        }
    }

    fn write(&mut self) {
        let world = &mut self.world;
        let named = world
            .views(0)
            .flat_map(|view| [&view.primary.instance.address, view.current_address()]);
        for node in named.map(|address| node_at(&address.host)).collect::<Vec<_>>() {
            let is_primary = world.servers[node].source.is_none();
            if is_primary && world.network.is_up(node) && !world.is_paused(node) {
                self.forks += u64::from(world.servers[node].offset != self.acknowledged);
                self.acknowledged += 1;
                world.servers[node].offset += 1;
            }
        }
    }

    fn is_taking_writes(&mut self) -> bool {
        let before = self.acknowledged;
        self.run_for(10);
        self.acknowledged > before
    }
}

#[test]
fn a_coordinated_failover_loses_no_write_where_a_forced_one_does() {
    run_seeds(50, |seed| {
        for kind in [FailoverKind::Coordinated, FailoverKind::Forced] {
            let mut traffic = Traffic::start(seed, kind);
            traffic.run_for(DOWN_AFTER_MS);
            assert_eq!(traffic.forks == 0, kind == FailoverKind::Coordinated);
            if kind == FailoverKind::Coordinated {
                assert_eq!(traffic.world.agreed_primary(0), Some(1));
                assert!(traffic.is_taking_writes() && !traffic.world.is_paused(0));
            }
        }
    });
}

#[test]
fn a_replica_that_fails_before_its_promotion_is_announced_costs_no_write() {
    run_seeds(300, |seed| {
        let mut traffic = Traffic::start(seed, FailoverKind::Coordinated);
        let fault_ms = traffic.rng.u64(..200);
        for _ in 0..fault_ms / 2 {
            // Stop short of the step in which the leader could learn of the promotion.
            if traffic.world.servers[1].source.is_some() {
                traffic.run_for(2);
            }
        }
        match traffic.rng.u8(..3) {
            0 => traffic.world.kill(1),
            1 => traffic.world.cut_power(1),
            _ => traffic.world.partition(&[1]),
        }
        traffic.run_for(FAILOVER_TIMEOUT_MS + 2 * DOWN_AFTER_MS);
        // If the replica's last `INFO` was already on its way, an ordinary failover must follow.
        if traffic.world.count("+promoted-slave slave 10.0.0.1:") > 0 {
            traffic.run_for(4 * FAILOVER_TIMEOUT_MS);
        }
        assert!(traffic.is_taking_writes());
        traffic.world.heal();
        traffic.world.restart(1);
        traffic.run_for(15_000);
        assert!(traffic.world.agreed_primary(0).is_some());
        assert_eq!(traffic.forks, 0);
    });
}

#[test]
fn writes_go_on_after_the_leader_dies_at_any_step() {
    run_seeds(100, |seed| {
        let mut traffic = Traffic::start(seed, FailoverKind::Coordinated);
        let fault_ms = traffic.rng.u64(..400);
        traffic.run_for(fault_ms);
        traffic.world.kill(3);
        traffic.run_for(40_000);
        assert!(traffic.world.agreed_primary(0).is_some() && traffic.is_taking_writes());
        assert_eq!(traffic.forks, 0);
    });
}

#[test]
fn a_primary_that_dies_during_the_handover_is_replaced() {
    let mut world = World::new(USUAL, 1);
    world.servers[0].offset = 1;
    assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Coordinated), Ok(()));
    world.run_until("the pause", |world| world.is_paused(0));
    world.kill(0);
    world.run_for(FAILOVER_TIMEOUT_MS + DOWN_AFTER_MS);
    assert_eq!(world.agreed_primary(0), Some(1));
}

#[test]
fn the_old_primary_is_unpaused_as_soon_as_its_successor_is_down() {
    for has_answered_old_primary in [true, false] {
        let mut world = World::new(USUAL, 5);
        assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Coordinated), Ok(()));
        while world.servers[1].source.is_some() {
            world.run_for(1);
        }
        world.servers[1].pauses.withholds_answer = !has_answered_old_primary;
        while world.count("+promoted-slave") == 0 {
            world.run_for(1);
        }
        assert!(has_answered_old_primary || world.is_handing_over(0));
        world.cut_power(1);
        world.run_for(2 * DOWN_AFTER_MS + 200);
        assert!(!world.is_paused(0));
    }
}

#[test]
fn a_stalled_replica_is_passed_over_for_one_that_answers() {
    let mut world = World::new(USUAL, 4);
    world.set_everywhere("down-after-milliseconds", "30000");
    world.network.cut(3, 1);
    world.run_for(20);
    assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Coordinated), Ok(()));
    world.run_for(1500);
    assert_eq!(world.servers[2].source, None);
}

#[test]
fn a_sentinel_without_the_votes_leaves_the_primary_alone() {
    let mut world = World::new(USUAL, 2);
    world.partition(&[4, 5]);
    assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Coordinated), Ok(()));
    let refusal = world.machine(3).request_failover(b"g0", FailoverKind::Coordinated);
    assert_eq!(refusal, Err(FailoverRefusal::InProgress));
    world.run_for(FAILOVER_TIMEOUT_MS + 200);
    assert_eq!(world.count("-failover-abort-not-elected"), 1);
    assert_eq!((world.servers[0].source, world.servers[0].pauses.until_ms), (None, 0));
}

#[test]
fn a_handover_works_with_host_names() {
    let mut world = World::new(Plan { uses_names: true, ..USUAL }, 3);
    assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Coordinated), Ok(()));
    assert_eq!(world.replace_primary(0), 1);
    assert_eq!(world.count("+switch-master g0 node-0 6379 node-1 6379"), 3);
}
