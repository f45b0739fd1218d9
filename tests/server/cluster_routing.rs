//! Which node serves a request. `b` is in slot 3300, of the first node, and `a` in 15495, of the second.

use crate::support::{Launch, Node, Server, assert_contains, form_cluster, wait_for_agreement};

fn nodes<const N: usize>(flags: &str) -> [Node; N] {
    let nodes = [(); N].map(|()| Node::start(Launch::herald, flags));
    form_cluster(&nodes, 2);
    nodes
}

#[test]
fn a_request_is_served_only_where_its_one_slot_is() {
    let [first, second, replica] = nodes("");
    let (mut client, moved) = (first.client(), format!("-MOVED 15495 {}", second.address()));
    client.ok("MSET b 1 {b}2 2");
    client.answers("GET a", &moved);
    client.answers("SSUBSCRIBE a", &moved);
    client.answers("EVAL 'return 1' 1 a", &moved);
    let cross_slot = "-CROSSSLOT Keys in request don't hash to the same slot";
    client.answers("MGET b c", cross_slot);
    client.send_raw("MULTI\r\nGET b\r\nGET c\r\nEXEC\r\nDISCARD\r\n");
    client.receives(&format!("+OK +QUEUED +QUEUED {cross_slot} -ERR DISCARD without MULTI"));
    for (script, refusal) in [
        ("redis.call('GET', 'a')", "a non local key"),
        ("#!lua\nredis.call('GET', 'c')", "keys that do not hash to the same slot"),
        ("#!lua flags=no-cluster\nreturn 1", "'no-cluster' flag is set"),
    ] {
        assert_contains(&client.call(["EVAL", script, "1", "b"]).text(), refusal);
    }
    for request in
        ["SELECT 1", "MOVE b 1", "SWAPDB 0 0", "REPLICAOF NO ONE", "FAILOVER", "SORT b GET #"]
    {
        assert_contains(&client.call(request).text().to_lowercase(), "in cluster mode");
    }
    client.answers("CLUSTER COUNTKEYSINSLOT 3300", ":2");
    client.answers_unordered("CLUSTER GETKEYSINSLOT 3300 9", r#"[b "{b}2"]"#);

    replica.catch_up_with(&first);
    let (mut reader, moved) = (replica.client(), format!("-MOVED 3300 {}", first.address()));
    reader.answers("GET b", &moved);
    reader.ok("READONLY");
    reader.answers("GET b", "1");
    reader.answers("SET b 2", &moved);
}

#[test]
fn a_moving_slot_sends_clients_to_where_each_key_is() {
    let nodes = nodes::<3>("");
    let [source, target, replica] = &nodes;
    let ([mut from, mut blocked], mut to) = (source.clients(), target.client());
    let mut subscribers = [source.client(), replica.client()];
    subscribers.iter_mut().for_each(|one| one.answers("SSUBSCRIBE b", "[ssubscribe b :1]"));
    from.ok("MSET b 1 {b}2 2");
    blocked.send("BLPOP {b}list 0");
    source.wait_for_info("blocked_clients=1");
    to.ok(format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()));
    from.ok(format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()));
    from.ok(format!("MIGRATE 127.0.0.1 {} b 0 5000", target.port));

    let try_again = "-TRYAGAIN Multiple keys request during rehashing of slot";
    from.answers("GET {b}2", "2");
    from.answers("GET b", &format!("-ASK 3300 {}", target.address()));
    from.answers("MGET b {b}2", try_again);
    to.send_raw("ASKING\r\nGET b\r\nGET b\r\nASKING\r\nMGET b {b}2\r\n");
    to.receives(&format!("+OK 1 -MOVED 3300 {} +OK {try_again}", source.address()));
    to.send_raw("ASKING\r\nMULTI\r\nGET b\r\nGET b\r\nEXEC\r\n");
    to.receives("+OK +OK +QUEUED +QUEUED [1 1]");

    let hand_over = format!("CLUSTER SETSLOT 3300 NODE {}", target.id());
    assert_contains(&from.call(&hand_over).text(), "still hold keys");
    to.ok(&hand_over);
    wait_for_agreement(&nodes);
    blocked.receives(&format!("-MOVED 3300 {}", target.address()));
    subscribers.iter_mut().for_each(|one| one.receives("[sunsubscribe b :0]"));
    replica.catch_up_with(source);
    assert_eq!([source, replica].map(|node| node.client().call("DBSIZE").integer()), [0, 0]);
}

#[test]
fn a_cluster_with_an_unserved_slot_is_down_unless_told_otherwise() {
    let node = Node::start(Launch::herald, "--cluster-node-timeout 500");
    let mut client = node.client();
    client.answers("GET a", "-CLUSTERDOWN Hash slot not served");
    client.ok("CLUSTER ADDSLOTS 15495");
    client.answers("GET a", "-CLUSTERDOWN The cluster is down");
    client.ok("CONFIG SET cluster-allow-reads-when-down yes");
    client.answers("GET a", "$-1");
    client.answers("SET a 1", "-CLUSTERDOWN The cluster is down and only accepts read commands");
    client.ok("CONFIG SET cluster-require-full-coverage no");
    wait_for_agreement(&[node]);
}

#[test]
fn outside_a_cluster_its_commands_say_so() {
    let server = Server::start();
    for request in ["CLUSTER INFO", "CLUSTER SLOTS", "CLUSTER ADDSLOTS 1", "ASKING", "READONLY"] {
        server.client().answers(request, "-ERR This instance has cluster support disabled");
    }
}

#[test]
fn memory_stats_has_the_overhead_of_the_slot_index() {
    let node = Node::start(Launch::herald, "");
    let mut client = node.client();
    client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_for_agreement(std::slice::from_ref(&node));
    client.ok("SET a 1");
    let stats = client.call("MEMORY STATS").to_string();
    assert_contains(&stats, "overhead.hashtable.slot-to-keys");
}

#[test]
fn a_safe_shutdown_is_refused_only_by_a_primary_with_slots() {
    let [first, _second, mut replica] = nodes("");
    first.client().answers("SHUTDOWN SAFE", "-ERR Errors trying to SHUTDOWN. Check logs.");
    first.wait_for_log("not safe to shut down");
    replica.client().send("SHUTDOWN SAFE");
    replica.server.wait_for_exit().check(0, &[]);
}
