//! Tests Herald-only clusters and mixed Herald and Redis clusters, managed with
//! `redis-cli --cluster`.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::support::{
    Fields, Launch, Node, Program, call_following, form_cluster, redis_8_path, require_tool,
    valkey_path, wait_for_agreement, wait_until,
};
use crate::tool::Tool;

const HERALD: Program = Launch::herald;
const REDIS: Program = Launch::redis;
const KEYS: usize = 300;

#[track_caller]
fn manage_with(cli: &Path, arguments: &str, expected: &str) {
    let mut command = Command::new(cli);
    command.arg("--cluster").args(arguments.split(' ')).arg("--cluster-yes");
    Tool::spawn(&mut command).finish().check(0, &[expected]);
}

/// Keeps incrementing keys in the first 60 slots while `action` runs, and then checks that no
/// increment was lost.
fn under_writes(node: &Node, action: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let (mut client, is_done) = (node.client(), AtomicBool::new(false));
    let mut is_early = |tag: &usize| client.call(format!("CLUSTER KEYSLOT {tag}")).integer() < 60;
    let tags: Vec<_> = (0..).filter(&mut is_early).take(10).collect();
    let key = |index: usize| format!("{{{}}}{}", tags[index % tags.len()], index % KEYS);
    let written = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut written = 0;
            while written < KEYS || !is_done.load(Relaxed) {
                let count = call_following(&mut client, &format!("INCR {}", key(written)));
                assert_eq!(count.to_string(), format!(":{}", written / KEYS + 1));
                written += 1;
            }
            written
        });
        let stop = Stop(&is_done);
        action();
        drop(stop);
        writer.join().unwrap()
    });
    for index in 0..KEYS {
        let count = call_following(&mut client, &format!("GET {}", key(index))).text();
        assert_eq!(count, (written - index).div_ceil(KEYS).to_string());
    }
}

fn grow_and_shrink(cli: &Path, programs: [Program; 4]) {
    let manage = |arguments: &str, expected: &str| manage_with(cli, arguments, expected);
    // Replica migration is off because `redis-cli` 7.0 keeps sending `CLUSTER SETSLOT` to a node
    // that has lost its last slot and become a replica.
    let flags = "--cluster-node-timeout 4000 --cluster-allow-replica-migration no";
    let mut nodes = Vec::from(programs.map(|program| Node::start(program, flags)));
    let [first, second, third, added] = [0, 1, 2, 3].map(|index| nodes[index].address());
    let (first_id, added_id) = (nodes[0].id(), nodes[3].id());
    manage(&format!("create {first} {second} {third}"), "All 16384 slots covered");
    wait_for_agreement(&nodes[..3]);
    manage(&format!("add-node {added} {first}"), "New node added correctly");
    wait_for_agreement(&nodes);
    under_writes(&nodes[1], || {
        let slots = format!("--cluster-from {first_id} --cluster-to {added_id} --cluster-slots 60");
        manage(&format!("reshard {first} {slots}"), "Moving slot 59");
        wait_for_agreement(&nodes);
        assert!(nodes[3].client().call("DBSIZE").integer() > 0);
        manage(
            &format!("rebalance {first} --cluster-weight {added_id}=0"),
            "Rebalancing across 4 nodes",
        );
    });
    wait_for_agreement(&nodes);
    manage(&format!("del-node {first} {added_id}"), "CLUSTER RESET SOFT");
    nodes.pop();
    wait_for_agreement(&nodes);
    manage(&format!("check {second}"), &format!("{KEYS} keys in 3 "));
}

#[test]
fn redis_cli_manages_a_cluster_of_heralds() {
    grow_and_shrink(&require_tool("redis-cli", "redis-tools"), [HERALD; 4]);
}

#[test]
fn redis_cli_moves_slots_between_herald_and_redis() {
    grow_and_shrink(&require_tool("redis-cli", "redis-tools"), [REDIS, HERALD, REDIS, HERALD]);
}

#[test]
fn the_cli_of_redis_8_moves_slots_between_herald_and_redis_8() {
    let cli = redis_8_path().with_file_name("redis-cli");
    grow_and_shrink(&cli, [Launch::redis_8, HERALD, Launch::redis_8, HERALD]);
}

#[test]
fn valkey_cli_moves_slots_between_herald_and_valkey() {
    let cli = valkey_path().with_file_name("valkey-cli");
    grow_and_shrink(&cli, [Launch::valkey, HERALD, Launch::valkey, HERALD]);
}

#[test]
fn each_kind_replaces_the_other_and_takes_over_its_files() {
    replace_each_other(REDIS);
}

#[test]
fn herald_and_redis_8_replace_each_other() {
    replace_each_other(Launch::redis_8);
}

#[test]
fn herald_and_valkey_replace_each_other() {
    replace_each_other(Launch::valkey);
}

fn replace_each_other(peer: Program) {
    let flags = "--cluster-node-timeout 2000";
    let mut nodes =
        Vec::from([peer, HERALD, HERALD, HERALD, peer].map(|program| Node::start(program, flags)));
    form_cluster(&nodes, 3);
    for (index, key, successor) in [(0, "b", HERALD), (1, "c", peer)] {
        let mut client = nodes[index].client();
        client.ok(format!("SET {key} kept"));
        client.answers("WAIT 1 0", ":1");
        nodes[index].signal(libc::SIGKILL);
        nodes[index + 3].wait_for_info("role=master");
        let restarted = nodes.remove(index).restart_as(successor, flags);
        nodes.insert(index, restarted);
        wait_for_agreement(&nodes);
        nodes[index].catch_up_with(&nodes[index + 3]);
        assert_eq!(call_following(&mut nodes[2].client(), &format!("GET {key}")).text(), "kept");
    }
}

#[test]
fn messages_and_manual_failovers_cross_between_the_kinds() {
    let nodes = [REDIS, HERALD, HERALD, REDIS]
        .map(|program| Node::start(program, "--cluster-node-timeout 4000"));
    form_cluster(&nodes, 2);
    let mut subscribers = nodes.each_ref().map(|node| node.client());
    subscribers.iter_mut().for_each(|one| one.answers("SUBSCRIBE all", "[subscribe all :1]"));
    for (primary, channel) in ["b", "a"].into_iter().enumerate() {
        let (mut publisher, replica) = (nodes[primary].client(), primary + 2);
        subscribers[replica].call(["SSUBSCRIBE", channel]);
        publisher.answers(["SPUBLISH", channel, "near"], ":0");
        subscribers[replica].receives(&format!("[smessage {channel} near]"));
        subscribers[replica].call("SUNSUBSCRIBE");
        publisher.answers("PUBLISH all far", ":1");
        subscribers.iter_mut().for_each(|one| one.receives("[message all far]"));
        nodes[replica].client().ok("CLUSTER FAILOVER");
        wait_until(|| publisher.info().get("master_link_status") == Some("up"));
        wait_for_agreement(&nodes);
    }
    assert!(!nodes[0].log().contains("unknown extension"));
}

/// Valkey counts the bytes of the messages on its links, which shows the header that they had.
#[test]
fn messages_have_the_light_header_for_valkey_and_the_full_one_for_redis() {
    let nodes = [HERALD, Launch::valkey, Launch::redis_8]
        .map(|program| Node::start(program, "--cluster-node-timeout 2000"));
    form_cluster(&nodes, 3);
    let mut subscribers = nodes.each_ref().map(|node| node.client());
    subscribers.iter_mut().for_each(|one| one.answers("SUBSCRIBE all", "[subscribe all :1]"));
    let mut valkey = nodes[1].client();
    let mut bytes = |direction: &str| {
        Fields::of_info(&valkey.call("CLUSTER INFO").text())
            .number(&format!("cluster_stats_pubsub_bytes_{direction}"))
    };
    let mut publish = |node: &Node| {
        node.client().answers("PUBLISH all hi", ":1");
        subscribers.iter_mut().for_each(|one| one.receives("[message all hi]"));
    };
    // The links become light one by one, as the nodes hear each other's heartbeats.
    for (sender, direction, expected) in [(0, "received", 29), (1, "sent", 29 + 2269)] {
        wait_until(|| {
            let before = bytes(direction);
            publish(&nodes[sender]);
            bytes(direction) - before == expected
        });
    }
    nodes.iter().for_each(&mut publish);
}

#[test]
fn redis_benchmark_spreads_its_load_over_a_cluster() {
    let nodes = [(); 3].map(|()| Node::start(HERALD, ""));
    form_cluster(&nodes, 3);
    // Use only 3 clients. With many, the first ones to connect could use up all the requests, and
    // some nodes would get no keys.
    let arguments = "--cluster -q -t set,get -r 1000 -n 9000 -c 3";
    let run = Tool::against(&nodes[0], "redis-benchmark", arguments);
    run.finish().check(0, &["Cluster has 3 master nodes", "GET: "]);
    for node in &nodes {
        node.client().info().check("total_error_replies=0");
        assert!(node.client().call("DBSIZE").integer() > 0);
    }
}

#[test]
fn a_primary_that_shuts_down_with_failover_hands_over_to_its_replica() {
    const VALKEY: Program = Launch::valkey;
    for (primary, replica) in [(HERALD, HERALD), (HERALD, VALKEY), (VALKEY, HERALD)] {
        // The node timeout is too long for an ordinary failover to happen during the test.
        let flags = "--cluster-node-timeout 600000";
        let mut nodes =
            [primary, HERALD, HERALD, replica].map(|program| Node::start(program, flags));
        form_cluster(&nodes, 3);
        let mut client = nodes[0].client();
        client.ok("MSET b 1 {b}2 2");
        client.ok("CLUSTER FLUSHSLOT 3300");
        client.ok("SET b 3");
        client.answers("WAIT 1 0", ":1");
        client.send("SHUTDOWN FAILOVER");
        nodes[0].server.wait_for_exit().check(0, &[]);
        nodes[3].wait_for_info("role=master");
        nodes[3].client().answers("MGET b {b}2", "[3 $-1]");
    }
}

#[test]
fn among_nodes_with_hostnames_only_redis_7_0_is_spared_the_newer_extensions() {
    let programs = [HERALD, HERALD, REDIS, Launch::redis_8, Launch::valkey];
    let nodes =
        programs.map(|program| Node::start(program, "--cluster-announce-hostname localhost"));
    form_cluster(&nodes, nodes.len());
    for node in &nodes {
        let listed = || node.client().call("CLUSTER NODES").text();
        wait_until(|| listed().matches(",localhost").count() == nodes.len());
    }
    let shard = format!("shard-id={}", nodes[0].client().call("CLUSTER MYSHARDID").text());
    for node in [&nodes[1], &nodes[3], &nodes[4]] {
        wait_until(|| node.read_file("nodes.conf").contains(&shard));
    }

    let pair = [HERALD, REDIS]
        .map(|program| Node::start(program, "--cluster-announce-hostname localhost"));
    form_cluster(&pair, 2);
    let pongs =
        || pair[1].cluster_info()["cluster_stats_messages_pong_received"].parse::<u64>().unwrap();
    let before = pongs();
    wait_until(|| pongs() >= before + 2);
    assert!(!pair[1].log().contains("unknown extension"), "{}", pair[1].log());
}
