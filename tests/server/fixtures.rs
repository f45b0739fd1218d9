//! Tests that Herald still loads the files that earlier releases wrote. The fixture files never
//! change: a new format gets a new folder in `tests/fixtures`.

use std::fs;
use std::path::Path;

use crate::support::{DEBUG, Launch, Node, Port, Server, assert_contains};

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
