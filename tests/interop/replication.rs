//! Tests Herald as a replica of Redis, and Redis as a replica of Herald.

use crate::grammar::random_command;
use crate::support::{Launch, REPLICATING, Server, build_every_type, seeded_rng};
use crate::tool::Tool;

const STEPS: usize = 6_000;
const SCRIPT: &str = "redis.call('INCR', KEYS[1]) redis.call('SADD', KEYS[2], ARGV[1], 'm') \
                      return redis.call('SPOP', KEYS[2])";

fn start(launch: fn(&str) -> Launch, flags: &str) -> Server {
    launch(&format!("{REPLICATING} {flags}")).start()
}

/// Sends random commands and transactions to the primary, while repeatedly killing the replication
/// link from either end.
fn write_and_cut(primary: &Server, replica: &Server, seed: u64) {
    let mut rng = seeded_rng(seed);
    let ([mut writer, mut admin], mut other_end) = (primary.clients(), replica.client());
    let (before, mut cuts) = (admin.info(), 0);
    for step in 0..STEPS {
        writer.call(random_command(&mut rng));
        match rng.u32(..400) {
            0 => cuts += admin.call("CLIENT KILL TYPE replica").integer(),
            1 => cuts += other_end.call("CLIENT KILL TYPE master").integer(),
            2..20 => drop(writer.call(["EVAL", SCRIPT, "2", "runs", "drawn", &step.to_string()])),
            _ => {}
        }
    }
    replica.catch_up_with(primary);
    assert_eq!(replica.digest(), primary.digest());
    let after = admin.info();
    assert_eq!(after["sync_full"], before["sync_full"]);
    assert!(cuts > 0 && after.number("sync_partial_ok") > before.number("sync_partial_ok"));
    other_end.info().check("unexpected_error_replies=0");
}

/// Checks replication from `first` to `second`, swaps their roles with `FAILOVER`, and checks
/// replication in the other direction. The swap must not cause a full sync.
fn replicate_both_ways(first: &Server, second: &Server, seed: u64) {
    build_every_type(&mut first.client());
    second.follow(first);
    assert_eq!(second.digest(), first.digest());
    write_and_cut(first, second, seed);
    first.client().ok("FAILOVER");
    first.catch_up_with(second);
    write_and_cut(second, first, seed + 1);
    second.client().info().check("role=master sync_full=0");
}

#[test]
fn herald_takes_over_from_redis_after_a_diskless_sync() {
    replicate_both_ways(&start(Launch::redis, ""), &start(Launch::herald, ""), 70);
}

#[test]
fn redis_takes_over_from_herald_after_a_diskless_sync() {
    replicate_both_ways(&start(Launch::herald, ""), &start(Launch::redis, ""), 72);
}

#[test]
fn a_chain_of_both_kinds_syncs_from_disk_and_carries_messages() {
    let kinds = [Launch::herald, Launch::redis, Launch::herald, Launch::redis];
    let chain = kinds.map(|launch| start(launch, "--repl-diskless-sync no"));
    let mut writer = chain[0].client();
    writer.ok("SELECT 3");
    build_every_type(&mut writer);
    for pair in chain.windows(2) {
        pair[1].follow(&pair[0]);
        writer.call("INCR links");
    }
    let mut subscriber = chain[3].client();
    subscriber.call("SUBSCRIBE news");
    writer.call("PUBLISH news through");
    subscriber.receives("[message news through]");
    assert_eq!(chain[3].digest(), chain[0].digest());
}

#[test]
fn redis_cli_fetches_a_snapshot_that_redis_loads() {
    for is_diskless in ["yes", "no"] {
        let server = start(Launch::herald, &format!("--repl-diskless-sync {is_diskless}"));
        build_every_type(&mut server.client());
        for (flag, digest) in [("--rdb", server.digest()), ("--functions-rdb", "0".repeat(40))] {
            let redis = Launch::redis(REPLICATING);
            let arguments = format!("{flag} {}", redis.path("dump.rdb").display());
            Tool::against(&server, "redis-cli", &arguments)
                .finish()
                .check(0, &["Transfer finished with success"]);
            assert_eq!(redis.start().digest(), digest);
        }
    }
}
