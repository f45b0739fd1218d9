//! `maxmemory`, `maxmemory-clients` and `MEMORY`.

use crate::support::{Client, DEBUG, Observed, Server, assert_contains, wait_until};

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

fn set_large(client: &mut Client, key: &str, options: &str) {
    client.ok(format!("SET {key} {} {options}", "x".repeat(10_000)));
}

fn allow_only(client: &mut Client, more_bytes: u64) -> u64 {
    let limit = client.info().number("used_memory") + more_bytes;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    limit
}

#[test]
fn without_eviction_only_what_may_grow_is_refused() {
    let server = Server::start();
    let [mut client, mut queuer] = server.clients();
    client.ok("SET k v");
    queuer.ok("MULTI");
    queuer.call("SET k w");
    client.ok("CONFIG SET maxmemory 1");
    client.answers("SET k w", OOM);
    assert_contains(
        &client.call("EVAL \"return redis.call('set', 'k', 'w')\" 0").text(),
        &OOM[1..],
    );
    assert_contains(&client.call("EVAL '#!lua\nreturn 1' 0").text(), "OOM");
    assert_contains(&queuer.call("EXEC").text(), "EXECABORT Transaction discarded because of: OOM");
    client.answers("GET k", "v");
    client.answers("DEL k", ":1");
    client.ok("CONFIG SET maxmemory 0");
    client.ok("SET k w");
}

#[test]
fn every_policy_keeps_within_the_limit_and_to_its_keys() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-lrm",
        "allkeys-random",
        "volatile-lrm",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let server =
            Server::with(&format!("{DEBUG} --maxmemory-policy {policy} --latency-tracking no"));
        let mut client = server.client();
        client.ok("DEBUG POPULATE 5000");
        client.ok("SELECT 1");
        let limit = allow_only(&mut client, 1_000_000);
        (0..500).for_each(|number| set_large(&mut client, &format!("k{number}"), "EX 1000"));
        let info = client.info();
        assert!(
            info.number("used_memory") < limit + 100_000 && info.number("evicted_keys") > 300,
            "{policy}"
        );
        let lasting_are_whole = info.get("db0").is_some_and(|keys| keys.starts_with("keys=5000,"));
        assert_eq!(lasting_are_whole, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
fn lfu_keeps_the_keys_that_are_used() {
    let server = Server::with("--maxmemory-policy allkeys-lfu --lfu-decay-time 0");
    let mut client = server.client();
    allow_only(&mut client, 2_000_000);
    set_large(&mut client, "favourite", "");
    for number in 0..1000 {
        client.answers("STRLEN favourite", ":10000");
        set_large(&mut client, &format!("k{number}"), "");
    }
}

#[test]
fn an_eviction_is_announced_and_propagated_soonest_deadline_first() {
    let mut client = Observed::start();
    for request in ["SET lasting v", "SET late v EX 2000", "SET soon v EX 1000"] {
        client.ok(request);
    }
    client.events();
    client.effects();
    client.ok("CONFIG SET maxmemory-policy volatile-ttl maxmemory 1");
    client.answers("SET k v", OOM);
    assert_eq!(
        (&*client.events(), &*client.effects()),
        ("evicted soon, evicted late", "DEL soon, DEL late")
    );
}

#[test]
fn no_touch_leaves_a_keys_use_alone() {
    let server = Server::with("--maxmemory-policy allkeys-lfu --lfu-decay-time 0");
    let mut client = server.client();
    client.ok("SET k v");
    client.ok("CLIENT NO-TOUCH ON");
    client.answers("GET k", "v");
    client.answers("OBJECT FREQ k", ":5");
    client.answers("TOUCH k", ":1");
    client.answers("OBJECT FREQ k", ":6");
}

#[test]
fn the_largest_client_is_evicted_unless_it_is_exempt() {
    let server = Server::with("--maxmemory-clients 4mb");
    let [mut exempt, mut large, mut small] = server.clients();
    exempt.ok("CLIENT NO-EVICT ON");
    for (client, len) in [(&mut exempt, 2_500_000), (&mut small, 10), (&mut large, 2_000_000)] {
        client.ok("MULTI");
        client.send(["ECHO", &"x".repeat(len)]);
        if len != 2_000_000 {
            client.receives("+QUEUED");
        }
    }
    server.wait_for_log("Evicting client");
    small.answers("EXEC", "[xxxxxxxxxx]");
    exempt.ok("DISCARD");
    small.info().check("evicted_clients=1 connected_clients=2");
}

#[test]
fn output_that_subscribers_share_counts_once_against_the_limit_on_clients() {
    let server = Server::with("--maxmemory-clients 40mb");
    let (mut publisher, mut stalled) = (server.client(), server.clients::<20>());
    stalled.iter_mut().for_each(|subscriber| _ = subscriber.call("SUBSCRIBE ch"));
    (0..20).for_each(|_| publisher.answers(["PUBLISH", "ch", &"x".repeat(1_000_000)], ":20"));
    publisher.info().check("evicted_clients=0");
}

#[test]
fn memory_usage_is_near_what_deleting_the_key_frees() {
    let server = Server::start();
    let mut client = server.client();
    let elements: String =
        (0..20_000).map(|number| format!(" {number}.5 member{number}")).collect();
    for command in ["RPUSH k", "SADD k", "HSET k", "ZADD k", "XADD k *"] {
        client.call(format!("{command}{elements}"));
        let estimate = client.call("MEMORY USAGE k SAMPLES 0").integer() as u64;
        let before = client.info().number("used_memory");
        client.call("DEL k");
        let freed = before - client.info().number("used_memory");
        assert!(estimate.abs_diff(freed) < freed / 3, "{command}: {estimate} for {freed}");
    }
    client.answers("MEMORY USAGE k", "$-1");
}

#[test]
fn memory_stats_has_the_fields_of_redis() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.ok("SET k v");
    let stats = client.call("MEMORY STATS");
    assert_eq!((stats.items().len(), stats.get("keys.count").integer()), (2 * 28, 1));
    wait_until(|| client.call("MEMORY DOCTOR").text().contains("No memory problem"));
}

#[test]
fn a_scripts_garbage_evicts_no_key() {
    let server = Server::with("--maxmemory-policy allkeys-lru");
    let mut client = server.client();
    (0..100).for_each(|key| set_large(&mut client, &key.to_string(), ""));
    allow_only(&mut client, 500_000);
    client.answers(
        "EVAL_RO 'local t={} for i=1,40000 do t[i]=\"item:\"..i end return #t' 0",
        ":40000",
    );
    client.answers("DBSIZE", ":100");
}

#[test]
fn a_paused_cache_over_its_limit_holds_a_write_and_then_takes_it() {
    let server = Server::with("--maxmemory-policy allkeys-lru");
    let [mut admin, mut writer] = server.clients();
    (0..100).for_each(|key| set_large(&mut admin, &key.to_string(), ""));
    admin.ok("CLIENT PAUSE 600000 WRITE");
    let limit = admin.info().number("used_memory") - 300_000;
    admin.ok(format!("CONFIG SET maxmemory {limit}"));
    writer.send("SET a 1");
    server.wait_for_info("blocked_clients=1");
    admin.ok("CLIENT UNPAUSE");
    writer.receives("+OK");
}

#[test]
fn a_pending_lazy_free_lets_no_write_past_the_limit() {
    let server = Server::start();
    let mut client = server.client();
    client.call("EVAL \"for i=1,50000 do redis.call('SADD', 'large', 'm'..i) end\" 0");
    client.ok("CONFIG SET maxmemory 1");
    client.send_raw("UNLINK large\r\nSET a 1\r\n");
    client.receives(&format!(":1 {OOM}"));
}

#[test]
fn under_lrm_only_a_change_restarts_the_idle_time() {
    let server = Server::with("--maxmemory-policy allkeys-lrm");
    let mut client = server.client();
    client.answers("SADD source a", ":1");
    let payload = client.call("DUMP source");
    client.ok([b"RESTORE", &b"k"[..], b"0", payload.bytes(), b"IDLETIME", b"1000"]);
    client.answers("SISMEMBER k a", ":1");
    client.answers("SADD k a", ":0");
    assert!(client.call("OBJECT IDLETIME k").integer() >= 1000);
    client.answers("SADD k b", ":1");
    assert!(client.call("OBJECT IDLETIME k").integer() < 1000);
}
