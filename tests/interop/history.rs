//! Tests that Redis can hold a channel's history, which it sees as an ordinary stream, and that the
//! messages which Redis does not store are reported.

use crate::support::{
    Launch, Node, Product, Resumer, Server, Workers, assert_contains, form_cluster, migrate_slot,
    publish_all, wait_until,
};

#[test]
fn a_history_passes_through_a_redis_replica() {
    let flags = "--pubsub-history news 3 1000";
    let (primary, redis) =
        (Product::Herald.server(flags).start(), Product::Redis.server("").start());
    let last = Product::Herald.server(flags).start();
    publish_all(&mut primary.client(), "a b");
    redis.follow(&primary);
    last.follow(&redis);
    let (mut plain, mut resumer) = (redis.client(), Resumer::from(&last, "0"));
    plain.call("SUBSCRIBE news");
    resumer.gets("a b");
    publish_all(&mut primary.client(), "c d");
    plain.receives("[message news c] [message news d]");
    resumer.gets("c d");
    for request in ["XRANGE __history__:{news} - +", "PEXPIRETIME __history__:{news}"] {
        assert_eq!(redis.client().call(request), primary.client().call(request));
    }
}

#[test]
fn messages_that_redis_took_in_between_are_a_gap() {
    let always = "--appendonly yes --appendfsync always --save ''";
    for (flags, is_clean) in [("--save 3600 1", true), (always, true), (always, false)] {
        let herald = format!("--pubsub-history news 9 {flags}");
        let stop = |mut server: Server| {
            server.client().send("SHUTDOWN");
            server.wait_for_exit().check(0, &[]);
            server
        };
        let server = Server::with(&herald);
        let mut resumer = Resumer::from(&server, "0");
        publish_all(&mut server.client(), "a");
        resumer.gets("a");
        let redis =
            Launch::redis(flags).after(if is_clean { stop(server) } else { server }).start();
        redis.client().answers("XLEN __history__:{news}", ":1");
        publish_all(&mut redis.client(), "lost");
        let server = stop(redis).restart(&herald);
        publish_all(&mut server.client(), "b");
        resumer.move_to(&server).gets("! b");
    }
}

#[test]
fn a_failover_to_redis_and_back_is_a_gap() {
    let herald = Product::Herald.server("--pubsub-history news 9").start();
    let redis = Product::Redis.server("").start();
    let place = herald.client().call("PUBSUB POSITION news").text();
    redis.follow(&herald);
    for (primary, replica) in [(&herald, &redis), (&redis, &herald)] {
        replica.catch_up_with(primary);
        primary.client().ok("FAILOVER");
        primary.wait_for_info("role=slave master_failover_state=no-failover");
        publish_all(&mut replica.client(), "a");
    }
    Resumer::at(herald.client(), &place).gets("! a");
}

#[test]
fn a_history_migrates_to_redis_and_back() {
    let nodes =
        [Node::start(Launch::herald, "--pubsub-history news 9"), Node::start(Launch::redis, "")];
    form_cluster(&nodes, 2);
    let [herald, redis] = &nodes;
    let mut resumer = Resumer::from(herald, "0");
    publish_all(&mut herald.client(), "a");
    resumer.gets("a");
    let refusal = herald.client().call("PSUBSCRIBE __group__:g:news").text();
    assert_contains(&refusal, "a group needs every node to be Herald");
    let slot = herald.client().call("CLUSTER KEYSLOT news").integer();
    migrate_slot(slot, herald, redis, || {});
    resumer.client.check_closed();
    herald
        .client()
        .answers("PSUBSCRIBE __from__:0:news", &format!("-MOVED {slot} {}", redis.address()));
    migrate_slot(slot, redis, herald, || {});
    resumer.move_to(herald).gets("!");
}

#[test]
fn a_groups_position_passes_through_a_redis_replica() {
    let primary = Product::Herald.server("--pubsub-history jobs 9").start();
    let redis = Product::Redis.server("").start();
    redis.follow(&primary);
    let mut workers = Workers::default();
    workers.add(&primary);
    workers.publish(&primary, 3, 1);
    workers.catch_up();
    let request = "XINFO GROUPS __history__:{jobs}";
    wait_until(|| redis.client().call(request).to_string().contains("-3 entries-read :3 lag :0"));
    assert_eq!(redis.client().call(request), primary.client().call(request));
}
