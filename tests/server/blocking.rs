//! Tests the blocking commands on lists and sorted sets, such as `BLPOP`.

use std::time::{Duration, Instant};

use crate::support::{Client, Observed, Request, Server, WRONG_TYPE, wait_until};

#[track_caller]
fn wait_for_blocked(observer: &mut Client, count: usize) {
    let is_blocked = |line: &&str| line.contains(" flags=b ");
    wait_until(|| observer.call("CLIENT LIST").text().lines().filter(is_blocked).count() == count);
}

/// Connects a client for each blocking request, and makes the clients block in the order given.
#[track_caller]
fn block<const N: usize>(server: &Server, requests: [&str; N]) -> [Client; N] {
    let (mut observer, mut count) = (server.client(), 0);
    requests.map(|request| {
        let mut client = server.client();
        client.send(request);
        count += 1;
        wait_for_blocked(&mut observer, count);
        client
    })
}

#[test]
fn the_first_to_come_is_the_first_served() {
    let server = Server::start();
    let [mut first, mut second, mut third] =
        block(&server, ["BRPOP other l 0", "BLMPOP 0 1 l LEFT COUNT 2", "BLPOP l l 0"]);
    let mut pusher = server.client();
    pusher.answers("RPUSH l a b c", ":3");
    first.receives("[l c]");
    second.receives("[l [a b]]");
    wait_for_blocked(&mut pusher, 1);
    pusher.answers("RPUSH l d e", ":2");
    third.receives("[l d]");
    pusher.answers("LRANGE l 0 -1", "[e]");
}

#[test]
fn a_waiter_is_served_before_the_next_request_of_the_pusher() {
    let server = Server::start();
    let [mut waiter] = block(&server, ["BLPOP l 0"]);
    let mut pusher = server.client();
    pusher.send_raw(["RPUSH l a", "LPOP l"].map(Request::encode).concat());
    pusher.receives(":1 $-1");
    waiter.receives("[l a]");
}

#[test]
fn only_its_own_type_wakes_a_waiter() {
    let server = Server::start();
    let [mut list, mut lowest, mut highest] =
        block(&server, ["BLPOP k 0", "BZPOPMIN k 0", "BZMPOP 0 1 k MAX"]);
    let mut writer = server.client();
    writer.answers("ZADD k 1 a 2 b", ":2");
    lowest.receives("[k a 1]");
    highest.receives("[k [[b 2]]]");
    writer.answers("RPUSH k c", ":1");
    list.receives("[k c]");
}

#[test]
fn a_timeout_answers_a_null_array_and_never_early() {
    let server = Server::start();
    let mut client = server.client();
    for request in ["BLPOP k 0.02", "BLMOVE k l LEFT LEFT 0.02", "BZMPOP 0.02 1 k MIN"] {
        let start = Instant::now();
        client.answers(request, "*-1");
        assert!(start.elapsed() >= Duration::from_millis(19), "{request}");
    }
    client.answers("BLPOP k 0.0001", "*-1");
}

#[test]
fn a_bad_timeout_is_refused_even_if_there_is_an_element() {
    let server = Server::start();
    let mut client = server.client();
    client.call("RPUSH l a");
    client.answers("BLPOP l -1", "-ERR timeout is negative");
    client.answers("BRPOPLPUSH l m soon", "-ERR timeout is not a float or out of range");
    client.answers("BLMPOP 1e300 1 l LEFT", "-ERR timeout is out of range");
    client.answers("LLEN l", ":1");
}

#[test]
fn client_unblock_ends_the_wait_as_a_timeout_or_an_error() {
    let server = Server::start();
    let [mut waiter, mut operator] = server.clients();
    let id = waiter.id();
    operator.answers(format!("CLIENT UNBLOCK {id}"), ":0");
    for (reason, reply) in
        [("TIMEOUT", "*-1"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        waiter.send("BLPOP l 0");
        wait_for_blocked(&mut operator, 1);
        operator.answers(format!("CLIENT UNBLOCK {id} {reason}"), ":1");
        waiter.receives(reply);
    }
}

#[test]
fn a_pipeline_is_answered_up_to_the_wait_and_goes_on_after_it() {
    let server = Server::start();
    let [mut waiter, mut pusher] = server.clients();
    let pipeline = ["INCR n", "BLPOP l 0", "INCR n", "BLPOP l 0", "INCR n"];
    waiter.send_raw(pipeline.map(Request::encode).concat());
    waiter.receives(":1");
    pusher.answers("GET n", "1");
    pusher.call("RPUSH l a");
    waiter.receives("[l a] :2");
    waiter.send("ECHO later");
    pusher.call("RPUSH l b");
    waiter.receives("[l b] :3 later");
}

#[test]
fn nothing_blocks_inside_a_transaction() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("MULTI");
    for request in ["BLPOP k 0", "BLMOVE k l LEFT LEFT 0", "BZPOPMIN k 0", "BLMPOP 0 1 k LEFT"] {
        client.answers(request, "+QUEUED");
    }
    client.answers("EXEC", "[*-1 $-1 *-1 *-1]");
}

#[test]
fn a_waiter_sees_only_what_a_transaction_leaves() {
    let server = Server::start();
    let [mut waiter] = block(&server, ["BLPOP l 0"]);
    let mut writer = server.client();
    for request in ["MULTI", "RPUSH l a", "DEL l", "EXEC", "MULTI", "LPUSH l b", "LPUSH l c"] {
        writer.call(request);
    }
    writer.answers("EXEC", "[:1 :2]");
    waiter.receives("[l c]");
}

#[test]
fn nothing_is_popped_for_a_client_that_has_gone() {
    let server = Server::start();
    let [gone, mut waiter] = block(&server, ["BLPOP l 0", "BLPOP l 0"]);
    let mut pusher = server.client();
    drop(gone);
    wait_for_blocked(&mut pusher, 1);
    pusher.call("RPUSH l a b");
    waiter.receives("[l a]");
    pusher.answers("LRANGE l 0 -1", "[b]");
}

#[test]
fn a_list_wakes_a_waiter_however_it_arrives() {
    let arrivals = [
        &["RPUSH other a", "RENAME other l"][..],
        &["RPUSH other a", "COPY other l"],
        &["SADD other a", "SORT other ALPHA STORE l"],
        &["SELECT 1", "RPUSH l a", "MOVE l 0"],
        &["SELECT 1", "RPUSH l a", "SWAPDB 0 1"],
    ];
    let server = Server::start();
    for requests in arrivals {
        let [mut waiter] = block(&server, ["BLPOP l 0"]);
        let mut writer = server.client();
        writer.ok("FLUSHALL");
        requests.iter().for_each(|request| _ = writer.call(request));
        waiter.receives("[l a]");
    }
}

#[test]
fn an_element_runs_down_a_chain_of_moves() {
    let mut pusher = Observed::start();
    let [mut last, mut second, mut first] =
        block(&pusher.server, ["BLPOP c 0", "BRPOPLPUSH b c 0", "BLMOVE a b LEFT RIGHT 0"]);
    pusher.causes(
        "RPUSH a x",
        "rpush a, rpush b, lpop a, del a, lpush c, rpop b, del b, lpop c, del c",
        "RPUSH a x, LMOVE a b LEFT RIGHT, RPOPLPUSH b c, LPOP c",
    );
    first.receives("x");
    second.receives("x");
    last.receives("[c x]");
}

#[test]
fn a_ring_of_moves_comes_to_rest() {
    let server = Server::start();
    let [mut there, mut back] = block(&server, ["BRPOPLPUSH a b 0", "BRPOPLPUSH b a 0"]);
    let mut pusher = server.client();
    pusher.call("RPUSH a x");
    there.receives("x");
    back.receives("x");
    pusher.answers("KEYS *", "[a]");
}

#[test]
fn a_move_to_the_wrong_type_leaves_the_element_for_the_next_waiter() {
    let server = Server::start();
    let [mut mover, mut next] = block(&server, ["BRPOPLPUSH l s 0", "BLPOP l 0"]);
    let mut writer = server.client();
    writer.ok("SET s x");
    writer.call("RPUSH l a");
    mover.receives(WRONG_TYPE);
    next.receives("[l a]");
}
