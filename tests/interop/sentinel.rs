//! Tests deployments that mix Herald and Redis sentinels and servers, and that each sentinel can
//! load the config file that the other has written.

use std::fs;

use crate::support::Product::{Herald, Redis, Redis8, Valkey};
use crate::support::{Deployment, Launch, Port, Value, wait_for, wait_until};

#[test]
fn heralds_sentinels_fail_over_herald() {
    Deployment::start(Herald, [Herald; 3]).check_failover();
}

#[test]
fn heralds_sentinels_fail_over_redis() {
    Deployment::start(Redis, [Herald; 3]).check_failover();
}

#[test]
fn redis_sentinels_fail_over_herald() {
    Deployment::start(Herald, [Redis; 3]).check_failover();
}

#[test]
fn newer_sentinels_and_heralds_fail_over_each_others_servers() {
    for peer in [Redis8, Valkey] {
        Deployment::start(peer, [Herald, Herald, peer]).check_failover();
        Deployment::start(Herald, [peer, peer, Herald]).check_failover();
    }
}

#[test]
fn heralds_sentinel_coordinates_a_failover_of_each_peers_servers_with_its_votes() {
    for peer in [Redis, Redis8, Valkey] {
        Deployment::start(peer, [Herald, peer, peer]).check_coordinated_failover();
    }
}

#[test]
fn valkeys_sentinel_coordinates_a_failover_of_herald_with_heralds_votes() {
    let deployment = Deployment::start(Herald, [Valkey, Herald, Herald]);
    deployment.set_everywhere("failover-timeout 20000");
    deployment.primary.client().ok("SET kept before");
    deployment.sentinels[0].client().ok("SENTINEL FAILOVER cache COORDINATED");
    let named = || deployment.sentinels[1].announced_port();
    let promoted = wait_for(|| deployment.replicas.iter().find(|one| one.port.number == named()));
    wait_until(|| promoted.has_key("kept"));
}

/// Of the three sentinels, only the first has a reachable quorum (3, where the others have 4). So
/// the first must lead the failover, and it needs the votes of both others.
#[test]
fn either_kind_is_elected_with_the_votes_of_the_other() {
    for (leader, voters) in [(Herald, Redis), (Redis, Herald)] {
        let deployment = Deployment::start(Herald, [leader, voters, voters]);
        deployment.set_everywhere("quorum 4");
        deployment.sentinels[0].client().ok("SENTINEL SET cache quorum 3");
        deployment.check_failover();
    }
}

#[test]
fn each_kind_takes_over_the_file_that_the_other_has_written() {
    let pairs = [Redis, Redis8, Valkey].map(|peer| [(Herald, peer), (peer, Herald)]);
    for (first, second) in pairs.concat() {
        let (primary, peer) = (Port::reserve(), Port::reserve());
        let (leader, peer_id) = ("a".repeat(40), "b".repeat(40));
        let sentinel = first.sentinel("").spawn();
        let mut client = sentinel.client();
        client.ok(format!("SENTINEL MONITOR cache 127.0.0.1 {primary} 2"));
        client.ok("SENTINEL SET cache auth-pass secret parallel-syncs 3 rename-command CONFIG c");
        client.ok("SENTINEL CONFIG SET announce-port 7");
        let hello = format!("127.0.0.1,{peer},{peer_id},5,cache,127.0.0.2,{primary},5");
        client.answers(["PUBLISH", "__sentinel__:hello", &hello], ":1");
        let ask = |id: &str| format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.2 {primary} 6 {id}");
        client.answers(ask(&leader), &format!("[:0 {leader} :6]"));
        let id = client.call("SENTINEL MYID");

        let successor = second.sentinel_command().in_place_of(sentinel).spawn();
        let mut client = successor.client();
        assert_eq!(client.call("SENTINEL MYID"), id);
        client.answers(ask(&peer_id), "[:0 \"*\" :6]");
        client.answers("SENTINEL CONFIG GET announce-port", "[announce-port 7]");
        let fields = ["ip", "config-epoch", "parallel-syncs", "num-slaves", "num-other-sentinels"];
        assert_eq!(fields.map(|field| successor.watched(field)), ["127.0.0.2", "5", "3", "1", "1"]);
    }
}

#[test]
fn replies_have_the_fields_and_errors_of_redis() {
    let Deployment { sentinels, primary, .. } = &Deployment::start(Redis, [Herald, Redis, Redis]);
    let (mut herald, mut redis) = (sentinels[0].client(), sentinels[1].client());
    let names = |fields: &Value| -> Vec<_> { fields.items().iter().step_by(2).cloned().collect() };
    for request in ["SENTINEL MASTERS", "SENTINEL REPLICAS cache", "SENTINEL SENTINELS cache"] {
        let (ours, theirs) = (herald.call(request), redis.call(request));
        assert_eq!(names(&ours.items()[0]), names(&theirs.items()[0]), "{request}");
    }
    let port = &primary.port;
    let requests = format!(
        "ROLE\nINFO sentinel\nSENTINEL DEBUG\nSENTINEL CONFIG GET announce*\nSENTINEL CKQUORUM cache\n\
         SENTINEL CKQUORUM x\nSENTINEL GET-MASTER-ADDR-BY-NAME cache\nSENTINEL GET-MASTER-ADDR-BY-NAME x\n\
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 0 *\nSENTINEL IS-MASTER-DOWN-BY-ADDR ? 1 1 a\n\
         SENTINEL IS-MASTER-DOWN-BY-ADDR ::1 1 x *\nSENTINEL MONITOR cache ::1 1 1\n\
         SENTINEL MONITOR x localhost 1 1\nSENTINEL MONITOR x ::1 70000 1\nSENTINEL MONITOR x ::1 x 1\n\
         SENTINEL MONITOR x ::1 x x\nSENTINEL MONITOR x ::1 1 0\nSENTINEL REMOVE x\nSENTINEL RESET x*\n\
         SENTINEL SET x a b\nSENTINEL SET cache a b\nSENTINEL SET cache quorum 0\n\
         SENTINEL SET cache rename-command a\nSENTINEL SET cache rename-command a \"\"\n\
         SENTINEL SET cache notification-script /bin/true\nSENTINEL DEBUG ping-period 0\n\
         SENTINEL DEBUG ping-period\nSENTINEL FAILOVER x\nSENTINEL INFO-CACHE x\nSENTINEL PENDING-SCRIPTS\n\
         SENTINEL SIMULATE-FAILURE help\nSENTINEL SIMULATE-FAILURE x\nSENTINEL FLUSHCONFIG\n\
         SENTINEL CONFIG SET announce-port x\nSENTINEL x\nSENTINEL\nPUBLISH a b\nGET a\nMULTI"
    );
    for request in requests.lines() {
        assert_eq!(herald.call(request), redis.call(request), "{request}");
    }
}

#[test]
fn debians_sentinel_file_loads_unedited() {
    let text = fs::read_to_string("/etc/redis/sentinel.conf").expect(
        "it comes with `sudo apt-get install redis-sentinel`, for root and the group redis to read",
    );
    let launch = Launch::exactly("--check-config sentinel.conf --sentinel");
    launch.file("sentinel.conf", &text).run().check(0, &["The configuration is valid."]);
}
