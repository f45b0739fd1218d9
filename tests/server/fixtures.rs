//! Tests that Herald still loads the files that earlier releases wrote. The fixture files never
//! change: a new format gets a new folder in `tests/fixtures`.

use std::fs;
use std::path::Path;

use crate::support::{DEBUG, Launch, Node, Port, Server, assert_contains, wait_until};

/// The `DEBUG DIGEST` that Redis reports after loading any of the fixture data directories.
const DIGEST: &str = "d8e91e328531c14ab47e05000f7333f8215df8c3";

fn with_files(mut launch: Launch, root: &Path, directory: &Path) -> Launch {
    for path in fs::read_dir(directory).unwrap().map(|file| file.unwrap().path()) {
        launch = if path.is_dir() {
            with_files(launch, root, &path)
        } else {
            launch.bytes(
                path.strip_prefix(root).unwrap().to_str().unwrap(),
                &fs::read(&path).unwrap(),
            )
        };
    }
    launch
}

#[test]
fn the_files_of_0_1_0_open_whole() {
    for (name, appendonly) in
        [("snapshot", "no"), ("aof-with-preamble", "yes"), ("aof-of-commands", "yes")]
    {
        let launch = Launch::herald(&format!("{DEBUG} --appendonly {appendonly}"));
        let server = fixture(launch, &format!("0.1.0/{name}")).start();
        assert_eq!(server.digest(), DIGEST, "{name}");
        let mut client = server.client();
        client.answers("PEXPIRETIME expiring", ":9000000000000");
        client.answers("XPENDING stream readers", "[:1 2-0 2-0 [[ann 1]]]");
    }
}

#[test]
fn the_field_expiry_times_of_0_2_0_open_whole() {
    for (name, appendonly) in [
        ("field-expiry-snapshot", "no"),
        ("field-expiry-valkey-snapshot", "no"),
        ("field-expiry-aof-with-preamble", "yes"),
        ("field-expiry-aof-of-commands", "yes"),
    ] {
        let launch = Launch::herald(&format!("--appendonly {appendonly}"));
        let server = fixture(launch, &format!("0.2.0/{name}")).start();
        let mut client = server.client();
        client.answers("HMGET cart pear plum fig", "[1 2 3]");
        let times = "[:9000000000000 :9000000000005 :-1]";
        client.answers("HPEXPIRETIME cart FIELDS 3 pear plum fig", times);
    }
}

/// The fixture was saved with `rdb-dialect redis-8.8`, so its stream has a shortest-form trailer.
#[test]
fn the_stream_for_redis_8_8_of_0_2_0_opens_whole() {
    let server = fixture(Launch::herald(""), "0.2.0/stream-for-redis-8.8").start();
    server.client().answers("XRANGE feed - +", &format!("[[1-1 [f {}]]]", "x".repeat(16_378)));
}

/// The fixture is RDB 14. Of its two pending entries, `XNACK` has released the first.
#[test]
fn the_released_stream_entry_of_0_2_0_opens_whole() {
    let server = fixture(Launch::herald(""), "0.2.0/released-stream-entry").start();
    let mut client = server.client();
    client.answers("XPENDING jobs workers", "[:2 1-1 2-1 [[ann 1]]]");
    let claimed = client.call("XAUTOCLAIM jobs workers bob 999999999999 0 JUSTID");
    assert_eq!(claimed.items()[1].to_string(), "[1-1]");
}

#[test]
fn the_array_of_0_2_0_opens_whole() {
    for (name, appendonly) in [("array-snapshot", "no"), ("array-aof-of-commands", "yes")] {
        let launch = Launch::herald(&format!("--appendonly {appendonly}"));
        let server = fixture(launch, &format!("0.2.0/{name}")).start();
        let mut client = server.client();
        let elements = "[[:0 first] [:1 \"-7\"] [:2 1.5] [18446744073709551614 last]]";
        client.answers("ARSCAN readings 0 18446744073709551614", elements);
        client.answers("ARNEXT readings", ":3");
    }
}

fn fixture(launch: Launch, name: &str) -> Launch {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    with_files(launch, &root, &root)
}

#[test]
fn the_library_and_the_history_of_0_1_0_open_whole() {
    let server = fixture(Launch::herald("--pubsub-history news 10"), "0.1.0/history").start();
    let mut client = server.client();
    client.answers("FCALL answer 0", ":42");
    client.call("PSUBSCRIBE __from__:0:news");
    assert_eq!([(); 2].map(|()| client.read().items()[3].text()), ["first", "second"]);
}

/// `user.2` was deleted, the message of `user.3` could not be stored, and `user.4` has had none.
#[test]
fn the_history_ids_of_0_2_0_go_on() {
    let snapshot = ["5906819-1", "5894964-1", "5908954-1", "5906744-0", "5943349-1"];
    let aof = ["6624763-1", "6612908-1", "6626898-1", "6624688-0", "6661293-1"];
    for (name, appendonly, ids) in [("snapshot", "no", snapshot), ("aof", "yes", aof)] {
        let rules = "--pubsub-history user.* 10 --pubsub-shared-history orders.* 10";
        let launch = Launch::herald(&format!("{rules} --appendonly {appendonly}"));
        let server = fixture(launch, &format!("0.2.0/history-{name}")).start();
        let mut client = server.client();
        client.answers("XPUBLISH user.1 a IDMP p i", &format!("179815052{}", ids[0]));
        for (history, id) in ["user.1", "user.2", "user.3", "user.4", "orders.*"].iter().zip(ids) {
            let position = client.call(["PUBSUB", "POSITION", history]).text();
            assert_eq!(position, format!("__from__:179815052{id}:{history}"));
        }
    }
}

#[test]
fn the_idempotent_ids_of_0_2_0_open_whole() {
    let server = fixture(Launch::herald(""), "0.2.0/idempotent-stream").start();
    let mut client = server.client();
    client.answers("XADD s IDMP p i * f v", "9000000000000-1");
    client.answers("XADD s IDMPAUTO p * f v", "9000000000000-2");
    assert_eq!(client.call("XINFO STREAM s").get("idmp-maxsize").integer(), 7);
}

#[test]
fn the_file_of_nodes_of_0_1_0_opens_whole() {
    let launch = |flags: &str| fixture(Launch::herald(flags), "0.1.0/cluster");
    let node = Node::start(launch, "");
    node.cluster_info().check("cluster_slots_assigned=101 cluster_my_epoch=7");
    assert!(node.read_file("nodes.conf").contains("connected 0-99 5000\n"));
    assert_eq!(node.id(), "5c1883da52267d273634380a8c69a9915dbfc8d4");
}

/// The fixture has no `dir`, `port` or `bind` directive, and has the placeholder `{peer-port}` for
/// the port of the other instances.
#[test]
fn the_sentinel_file_of_0_1_0_opens_whole() {
    let port = Port::closed().to_string();
    let file = include_str!("../fixtures/0.1.0/sentinel/sentinel.conf");
    let sentinel = Server::sentinel(&file.replace("{peer-port}", &port));
    let mut client = sentinel.client();
    client.answers("SENTINEL MYID", "f33590414a2eb5ad1a424e31d9cf41d89b51250d");
    let fields = ["ip", "quorum", "config-epoch", "down-after-milliseconds"];
    assert_eq!(fields.map(|field| sentinel.watched(field)), ["127.0.0.2", "2", "5", "60000"]);
    assert_eq!(client.call("SENTINEL REPLICAS cache").items()[0].get("ip").text(), "127.0.0.1");
    let peers = client.call("SENTINEL SENTINELS cache");
    assert_eq!(peers.items()[0].get("runid").text(), "a".repeat(40));
    client
        .answers(format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.2 {port} 8 b"), "[:0 \"*\" :8]");
    client.ok("SENTINEL FLUSHCONFIG");
    assert_contains(&sentinel.read_file("sentinel.conf"), "auth-pass cache \"open sesame\"");
}

/// `mailers` has had the first of three messages, and `audit` was created after the second. In the
/// AOFs, the base file has the first two messages, and the incremental file has the third.
#[test]
fn the_durable_groups_and_the_shared_history_of_0_2_0_go_on() {
    let epochs = ["1798156523778862", "1798156527353544", "1798156532435013"];
    for (server, epoch) in mixed_fixtures().zip(epochs) {
        let mut client = server.client();
        let groups = client.call("PUBSUB GROUPS");
        let lags: Vec<_> = groups
            .items()
            .iter()
            .map(|group| (group.get("name").text(), group.get("lag").integer()))
            .collect();
        assert_eq!(lags, [("audit".into(), 1), ("mailers".into(), 2)]);
        client.answers("XPUBLISH orders.eu again IDMP shop 1", &format!("{epoch}-2"));
        client.answers("XPUBLISH orders.eu third", &format!("{epoch}-4"));
        for (pattern, messages) in [
            ("__group__:mailers:orders.*", &["first", "second", "third"][..]),
            ("__group__:audit:orders.*", &["second", "third"]),
            ("__from__:0:orders.*", &["done", "first", "second", "third"]),
            ("__from__:0:user.1", &["sharded"]),
        ] {
            let mut subscriber = server.client();
            subscriber.call(["PSUBSCRIBE", pattern]);
            for &message in messages {
                assert_eq!(subscriber.read().items()[3].text(), message, "{pattern}");
            }
        }
    }
}

/// Each kind of change is once in an AOF's base file, and once in its incremental file.
#[test]
fn the_stream_and_array_changes_of_0_2_0_open_whole_in_every_form() {
    for server in mixed_fixtures() {
        let mut client = server.client();
        client.answers("XRANGE s - +", "[[1-1 [f a]] [2-1 [f b]]]");
        let released = client.call("XAUTOCLAIM s g bob 999999999999 0 JUSTID");
        assert_eq!(released.items()[1].to_string(), "[1-1 2-1]");
        client.answers("XPENDING s g", "[:2 1-1 2-1 [[bob 2]]]");
        client.answers("XADD once IDMP p i * f v", "9000000000000-1");
        client.answers("XADD once IDMP p j * f v", "9000000000000-2");
        assert_eq!(client.call("XINFO STREAM once").get("idmp-maxsize").integer(), 7);
        client.answers("ARGET readings 0", "a");
        client.answers("ARSCAN log 0 9", "[[:0 x] [:1 y]]");
        client.answers("ARNEXT log", ":2");
    }
}

/// Servers on the same data, as a snapshot and as each kind of AOF.
fn mixed_fixtures() -> impl Iterator<Item = Server> {
    let rules = "--pubsub-shared-history orders.* 10 --pubsub-history user.* 10";
    let forms = [("snapshot", "no"), ("aof-with-preamble", "yes"), ("aof-of-commands", "yes")];
    forms.into_iter().map(move |(name, appendonly)| {
        let launch = Launch::herald(&format!("{rules} --appendonly {appendonly}"));
        fixture(launch, &format!("0.2.0/mixed-{name}")).start()
    })
}

/// The node was stopped while slot 100 was migrating. `{peer-port}` stands for the other node's ports.
#[test]
fn the_cluster_node_of_0_2_0_opens_whole() {
    let nodes = include_str!("../fixtures/0.2.0/cluster/nodes.conf");
    let nodes = nodes.replace("{peer-port}", &Port::closed().to_string());
    let launch =
        |flags: &str| fixture(Launch::herald(flags), "0.2.0/cluster").file("nodes.conf", &nodes);
    let node = Node::start(launch, "--pubsub-history user.* 10");
    assert_eq!(node.id(), "f9ee53bb5da00623f8f59f959b3eb436b6dc803f");
    node.cluster_info()
        .check("cluster_slots_assigned=16384 cluster_my_epoch=7 cluster_known_nodes=2");
    let mut client = node.client();
    let migration = "0-16383 [100->-1664289cc7c4594e28dc506c3ea17a06d2bab476]";
    assert_contains(&client.call("CLUSTER NODES").text(), migration);
    wait_until(|| node.cluster_info().get("cluster_state") == Some("ok"));
    client.answers("XPUBLISH user.1 b", "1798156537479953-2");
    assert_eq!(client.call("PUBSUB POSITION user.2").text(), "__from__:1798156537468098-0:user.2");
}

/// `CONFIG REWRITE` and `ACL SAVE` wrote the files. The lines for `dir`, `port` and `bind` are left out.
#[test]
fn the_config_and_the_users_of_0_2_0_open_whole() {
    let launch = Launch::exactly("redis.conf --port {port} --bind 127.0.0.1");
    let server = fixture(launch, "0.2.0/config").start();
    let mut client = server.client();
    for (name, value) in [
        ("activedefrag", "yes"),
        ("aof-load-corrupt-tail-max-size", "65536"),
        ("availability-zone", "eu west"),
        ("io-uring", "no"),
        ("maxmemory-policy", "allkeys-lrm"),
        ("metrics-bind", "127.0.0.1"),
        ("notify-expired-values", "job:*"),
        ("notify-keyspace-events", "aocE"),
        ("notify-keyspace-events-scope", "cluster"),
        ("pubsub-history", "user.* 1000 86400"),
        ("pubsub-history-idle-memory", "1048576"),
        ("pubsub-history-memory", "67108864"),
        ("pubsub-history-sharded", "yes"),
        ("pubsub-max-groups", "9"),
        ("pubsub-presence", "room:* hall"),
        ("pubsub-presence-timeout", "10"),
        ("pubsub-shared-history", "orders.* 100000 0"),
        ("pubsub-write-delay", "2"),
        ("rdb-dialect", "valkey"),
        ("reported-redis-version", "7.2.4"),
        ("stream-idmp-maxsize", "7"),
    ] {
        assert_eq!(client.call(["CONFIG", "GET", name]).get(name).text(), value);
    }
    for allowed in
        ["ARGET jobs:1 0", "XPUBLISH orders.eu a", "HEXPIRE jobs:1 9 FIELDS 1 f", "DIGEST shared:1"]
    {
        client.ok(format!("ACL DRYRUN worker {allowed}"));
    }
    for refused in ["ARSET jobs:1 0 a", "XPUBLISH news a", "PUBSUB GROUPS", "DIGEST jobs:1"] {
        assert_contains(
            &client.call(format!("ACL DRYRUN worker {refused}")).text(),
            "has no permissions",
        );
    }
    client.ok("AUTH worker secret");
}

/// The fixture has the same omissions and placeholder as that of 0.1.0.
#[test]
fn the_sentinel_file_of_0_2_0_opens_whole() {
    let file = include_str!("../fixtures/0.2.0/sentinel/sentinel.conf");
    let sentinel = Server::sentinel(&file.replace("{peer-port}", &Port::closed().to_string()));
    let mut client = sentinel.client();
    client.answers("SENTINEL MYID", "7fcbb841a1d10cd41d2184ec56326cd509b37513");
    let fields = ["ip", "quorum", "config-epoch", "num-slaves"];
    assert_eq!(fields.map(|field| sentinel.watched(field)), ["127.0.0.2", "2", "5", "1"]);
    client.ok("SENTINEL FLUSHCONFIG");
    assert_contains(
        &sentinel.read_file("sentinel.conf"),
        "master-reboot-down-after-period cache 7000",
    );
}

/// The fixture was put together in the state that a crash leaves: the lines have epoch 8, and the
/// appended copy has epoch 9.
#[test]
fn the_unfinished_sentinel_file_of_0_2_0_is_finished() {
    let launch = Launch::exactly("sentinel.conf --sentinel --port {port} --bind 127.0.0.1");
    let sentinel = fixture(launch, "0.2.0/sentinel-unfinished-save").start();
    assert_contains(&sentinel.read_file("sentinel.conf"), "current-epoch 9\n");
}

#[test]
fn the_diverged_replica_of_0_2_0_is_still_diverged() {
    let launch = Launch::herald(&format!("--replicaof 127.0.0.1 {}", Port::closed()));
    let server = fixture(launch, "0.2.0/diverged-replica").start();
    let mut client = server.client();
    let info = client.info();
    info.check("herald_replica_diverged=1 slave_priority=0");
    assert_contains(&info["herald_replica_diverged_cause"], "unknown command 'VADD'");
    client.answers("GET kept", "1");
}
