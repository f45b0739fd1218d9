//! Sentinel tests that each check one behaviour. Unless a test changes the `Plan`, nodes 0 to 2 are
//! the servers and nodes 3 to 5 are the sentinels.

use std::path::Path;

use super::world::{DOWN_AFTER_MS, FAILOVER_TIMEOUT_MS, Plan, USUAL, World, address_of};
use crate::sentinel::{Address, FailoverKind, FailoverRefusal};
use crate::simulator::{Node, run_seeds};

impl World {
    #[track_caller]
    pub fn replace_primary(&mut self, old: Node) -> Node {
        self.run_until("failover", |world| world.agreed_primary(0).is_some_and(|new| new != old));
        self.agreed_primary(0).unwrap()
    }

    fn leader(&self) -> Node {
        *self.audit.leaders.values().last().unwrap()
    }

    /// Counts the events, across all sentinels, whose log line begins with `start`.
    pub fn count(&mut self, start: &str) -> usize {
        let count = |events: &[String]| events.iter().filter(|one| one.starts_with(start)).count();
        self.sentinels().map(|node| count(&self.process(node).events)).sum()
    }

    pub fn set_everywhere(&mut self, option: &str, value: &str) {
        for node in self.sentinels() {
            let mut policy = self.machine(node).policy(b"g0").unwrap().clone();
            policy.set(option.as_bytes(), &[value.as_bytes()], Path::new("/")).unwrap();
            self.machine(node).set_policy(b"g0", policy, &[]);
        }
    }
}

#[test]
fn the_leader_tells_each_step_as_redis_does() {
    let mut world = World::new(Plan { sentinels: 1, quorum: 1, ..USUAL }, 1);
    world.process(3).events.clear();
    world.kill(0);
    world.replace_primary(0);
    world.run_for(2 * DOWN_AFTER_MS);
    let old = "g0 10.0.0.0 6379";
    let [zero, one, two] =
        [0, 1, 2].map(|node| format!("slave 10.0.0.{node}:6379 10.0.0.{node} 6379"));
    let expected = [
        format!("+sdown master {old}"),
        format!("+odown master {old} #quorum 1/1"),
        "+new-epoch 1".into(),
        format!("+try-failover master {old}"),
        format!("+vote-for-leader {:040} 1", 3),
        format!("+elected-leader master {old}"),
        format!("+failover-state-select-slave master {old}"),
        format!("+selected-slave {one} @ {old}"),
        format!("+failover-state-send-slaveof-noone {one} @ {old}"),
        format!("+failover-state-wait-promotion {one} @ {old}"),
        format!("-role-change {one} @ {old} new reported role is master"),
        format!("+promoted-slave {one} @ {old}"),
        format!("+failover-state-reconf-slaves master {old}"),
        format!("+slave-reconf-sent {two} @ {old}"),
        format!("+slave-reconf-inprog {two} @ {old}"),
        format!("+slave-reconf-done {two} @ {old}"),
        format!("+failover-end master {old}"),
        format!("+switch-master {old} 10.0.0.1 6379"),
        format!("+slave {two} @ g0 10.0.0.1 6379"),
        format!("+slave {zero} @ g0 10.0.0.1 6379"),
        format!("+sdown {zero} @ g0 10.0.0.1 6379"),
    ];
    assert_eq!(world.process(3).events, expected);
}

#[test]
fn priority_comes_before_the_last_offset_and_that_before_the_run_id() {
    let cases = [
        ([100, 100, 100], [5, 5, 5], 1),
        ([100, 100, 100], [5, 6, 7], 3),
        ([100, 99, 100], [9, 1, 9], 2),
        ([0, 100, 0], [9, 1, 9], 2),
    ];
    for (priorities, offsets, expected) in cases {
        let mut world = World::new(Plan { group_size: 4, ..USUAL }, 2);
        world.kill(0);
        world.run_for(DOWN_AFTER_MS - 10);
        for (place, replica) in world.servers[1..].iter_mut().enumerate() {
            (replica.priority, replica.offset) = (priorities[place], offsets[place]);
        }
        assert_eq!(world.replace_primary(0), expected);
    }
}

#[test]
fn a_replica_that_lost_the_primary_long_ago_is_not_promoted() {
    let mut world = World::new(Plan { group_size: 2, ..USUAL }, 3);
    world.run_for(20 * DOWN_AFTER_MS);
    world.servers[1].unlinked_since_ms = Some(0);
    world.kill(0);
    world.run_for(30_000);
    assert!(world.count("-failover-abort-no-good-slave") > 0);
    assert_eq!(world.servers[1].source, Some(0));
}

#[test]
fn a_quorum_without_a_majority_cannot_fail_over() {
    let mut world = World::new(Plan { sentinels: 4, ..USUAL }, 4);
    world.partition(&[0, 5, 6]);
    world.run_for(60_000);
    assert!(world.count("+odown") > 0 && world.count("-failover-abort-not-elected") > 0);
    assert!(world.audit.leaders.is_empty());
}

#[test]
fn the_old_primary_is_demoted_when_it_returns() {
    let mut world = World::new(USUAL, 5);
    world.cut_power(0);
    let new = world.replace_primary(0);
    world.restart(0);
    world.run_until("demotion", |world| world.servers[0].source == Some(new));
    assert!(world.count("+convert-to-slave slave 10.0.0.0:6379") > 0);
}

#[test]
fn a_replica_that_missed_the_failover_is_put_right() {
    let mut world = World::new(USUAL, 6);
    world.kill(2);
    world.kill(0);
    assert_eq!(world.replace_primary(0), 1);
    world.restart(2);
    world.run_until("correction", |world| world.servers[2].source == Some(1));
    assert!(world.count("+fix-slave-config slave 10.0.0.2:6379") > 0);
}

#[test]
fn no_more_replicas_sync_at_once_than_parallel_syncs_allows() {
    for limit in [1, 2, 4] {
        let mut world = World::new(Plan { group_size: 6, ..USUAL }, 7);
        world.set_everywhere("parallel-syncs", &limit.to_string());
        world.kill(0);
        world.replace_primary(0);
        let (leader, mut busy, mut most) = (world.leader(), 0, 0);
        for event in &world.process(leader).events {
            busy += i32::from(event.starts_with("+slave-reconf-sent"));
            busy -= i32::from(event.starts_with("+slave-reconf-done"));
            most = most.max(busy);
        }
        assert_eq!(most, limit);
    }
}

#[test]
fn a_promotion_that_does_not_happen_is_given_up_and_tried_again() {
    let mut world = World::new(Plan { group_size: 2, ..USUAL }, 8);
    world.servers[1].is_stubborn = true;
    world.kill(0);
    world.run_for(DOWN_AFTER_MS + FAILOVER_TIMEOUT_MS + 1500);
    assert_eq!(world.count("-failover-abort-slave-timeout"), 1);
    world.servers[1].is_stubborn = false;
    assert_eq!(world.replace_primary(0), 1);
}

#[test]
fn a_replica_that_will_not_follow_does_not_hold_up_the_end_for_ever() {
    let mut world = World::new(Plan { group_size: 4, ..USUAL }, 9);
    world.servers[2].is_stubborn = true;
    world.kill(0);
    world.run_until("the last order", |world| world.servers[3].source == Some(1));
    assert_eq!(world.count("+failover-end-for-timeout"), 1);
    assert_eq!(world.count("+slave-reconf-sent-be slave 10.0.0.3:6379"), 1);
}

#[test]
fn a_sentinel_in_tilt_neither_acts_nor_reports_an_outage() {
    let mut world = World::new(Plan { sentinels: 1, quorum: 1, ..USUAL }, 10);
    world.kill(0);
    world.jump_clock(3, 60_000);
    world.run_for(2900);
    assert_eq!((world.count("+tilt #tilt mode entered"), world.count("+sdown")), (1, 0));
    assert!(!world.machine(3).thinks_down(&address_of(0)));
    world.replace_primary(0);
    assert_eq!(world.count("-tilt #tilt mode exited"), 1);
}

#[test]
fn votes_that_cannot_be_saved_elect_no_one() {
    let mut world = World::new(USUAL, 11);
    [4, 5].into_iter().for_each(|node| world.process(node).is_disk_full = true);
    world.kill(0);
    world.run_for(20_000);
    assert!(world.count("+vote-for-leader") > 1 && world.audit.leaders.is_empty());
    world.process(4).is_disk_full = false;
    world.replace_primary(0);
}

#[test]
fn a_failover_needs_no_name_server() {
    let mut world = World::new(Plan { uses_names: true, ..USUAL }, 12);
    world.is_name_server_down = true;
    world.kill(0);
    assert_eq!(world.replace_primary(0), 1);
    assert_eq!(
        (world.count("+switch-master g0 node-0 6379 node-1 6379"), world.count("+tilt")),
        (3, 0)
    );
}

#[test]
fn primaries_that_die_together_are_all_replaced_without_a_second_attempt() {
    run_seeds(10, |seed| {
        let plan = Plan { groups: 8, group_size: 2, ..USUAL };
        let mut world = World::new(plan, seed);
        assert!(world.machine(16).shared.links.iter().any(|(_, link)| link.users == plan.groups));
        (0..plan.groups).for_each(|group| world.kill(2 * group));
        world.run_for(DOWN_AFTER_MS + FAILOVER_TIMEOUT_MS + 1000);
        for group in 0..plan.groups {
            assert_eq!(world.agreed_primary(group), Some(2 * group + 1));
        }
    });
}

#[test]
fn a_busy_script_is_killed_before_a_replica_is_given_up_on() {
    let mut world = World::new(USUAL, 13);
    world.servers[1].pong = b"-BUSY Redis is busy running a script.\r\n";
    world.run_until("SCRIPT KILL", |world| world.servers[1].pong == b"+PONG\r\n");
    assert!(world.count("+sdown slave 10.0.0.1:6379") > 0);
}

#[test]
fn a_primary_that_is_loading_is_down_only_past_its_reboot_period() {
    let mut world = World::new(USUAL, 14);
    world.servers[0].pong = b"-LOADING Redis is loading the dataset in memory\r\n";
    world.run_for(20_000);
    assert_eq!(world.count("+sdown"), 0);
    world.set_everywhere("master-reboot-down-after-period", "2000");
    world.kill(0);
    world.restart(0);
    world.replace_primary(0);
    assert_eq!(world.count("+reboot master g0"), 3);
}

#[test]
fn a_primary_that_has_become_a_replica_is_replaced() {
    let mut world = World::new(USUAL, 15);
    world.servers[0].source = Some(1);
    world.refresh_replication();
    world.replace_primary(0);
}

#[test]
fn a_forced_failover_needs_no_other_sentinel_and_they_follow_it() {
    let mut world = World::new(USUAL, 16);
    world.audit.allows_force = true;
    world.partition(&[4, 5]);
    assert_eq!(world.machine(3).request_failover(b"g0", FailoverKind::Forced), Ok(()));
    assert_eq!(
        world.machine(3).request_failover(b"g0", FailoverKind::Forced),
        Err(FailoverRefusal::InProgress)
    );
    world.run_for(500);
    assert_eq!(world.servers[1].source, None);
    world.heal();
    assert_eq!(world.replace_primary(0), 1);
    assert_eq!(world.count("+config-update-from"), 2);
}

#[test]
fn scripts_are_told_who_led_and_both_addresses() {
    let mut world = World::new(USUAL, 17);
    world.set_everywhere("client-reconfig-script", "/bin/sh");
    world.set_everywhere("notification-script", "/bin/true");
    world.kill(0);
    world.replace_primary(0);
    for node in world.sentinels() {
        let role = if node == world.leader() { "leader" } else { "observer" };
        let scripts = &world.process(node).scripts;
        assert!(scripts.contains(&format!("/bin/sh|g0|{role}|start|10.0.0.0|6379|10.0.0.1|6379")));
        assert!(
            scripts.contains(&"/bin/true|+switch-master|g0 10.0.0.0 6379 10.0.0.1 6379".into())
        );
    }
}

#[test]
fn a_sentinel_that_lost_its_id_is_not_counted_twice() {
    let mut world = World::new(USUAL, 18);
    world.kill(5);
    world.process(5).file.retain(|line| line[0] != b"myid");
    world.restart(5);
    world.run_for(3000);
    assert_eq!(world.count("+sentinel-invalid-addr"), 2);
    assert!(world.views(0).all(|view| view.peers.len() == 2));
}

#[test]
fn a_reset_forgets_the_dead_and_finds_the_living_again() {
    let mut world = World::new(USUAL, 19);
    world.kill(2);
    world.kill(5);
    world.run_for(100);
    assert_eq!(world.machine(3).reset(b"g*"), 1);
    world.run_for(3000);
    let view = world.views(0).next().unwrap();
    assert_eq!((view.replicas.len(), view.peers.len()), (1, 1));
    assert_eq!(world.machine(3).shared.links.len(), 3);
}

#[test]
fn a_discovered_replica_has_its_info_after_two_round_trips() {
    run_seeds(20, |seed| {
        let mut world = World::new(USUAL, seed);
        world.network.delay_ms = 1..=1;
        world.machine(3).reset(b"g0");
        while world.views(0).next().unwrap().replicas.is_empty() {
            world.run_for(1);
        }
        world.run_for(4);
        let cached = world.machine(3).group(b"g0").unwrap().cached_info();
        assert_eq!(cached.iter().filter(|(_, info)| info.is_some()).count(), 3);
    });
}

#[test]
fn a_name_and_its_address_are_one_primary() {
    let mut world = World::new(Plan { uses_names: true, quorum: 3, ..USUAL }, 20);
    for node in [4, 5] {
        world.kill(node);
        let file = &mut world.process(node).file;
        file.retain(|line| line[0] != b"known-replica");
        file.iter_mut().find(|line| line[0] == b"monitor").unwrap()[2] = b"10.0.0.0".into();
        world.restart(node);
    }
    // Run through two DNS cache clean-ups. Sentinels 4 and 5 know the primary by IP, but must keep
    // its host name cached, because sentinel 3 uses that name.
    world.run_for(130_000);
    world.is_name_server_down = true;
    let by_name = Address::parse(b"node-0", b"6379").unwrap();
    assert!(world.machine(4).saved_vote(&by_name).is_some());
    world.kill(0);
    world.run_for(3 * DOWN_AFTER_MS);
    assert_eq!(world.agreed_primary(0), Some(1));
}
