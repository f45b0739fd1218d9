//! Tests that Redis can replicate a channel's history, which it sees as an ordinary stream.

use crate::support::{Product, Resumer, publish_all};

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
