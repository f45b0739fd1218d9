//! Tests groups on one server: `PSUBSCRIBE __group__:<name>:<pattern>`.

use crate::support::{
    Client, GROUP, Server, Workers, assert_contains, join, take_messages, wait_until,
};

pub const JOBS: &str = "--pubsub-history jobs 100000";
const KEY: &str = "__history__:{jobs}";

fn publish(client: &mut Client, words: &str) {
    client.pipeline(words.split(' ').map(|word| format!("PUBLISH jobs {word}")));
}

pub fn wait_until_settled(server: &Server) {
    let mut client = server.client();
    wait_until(|| {
        let groups = client.call("PUBSUB GROUPS");
        let stored = client.call(["XINFO", "GROUPS", KEY]);
        groups.items().iter().all(|group| group.get("pending").integer() == 0)
            && stored.items().iter().all(|group| group.get("lag").integer() == 0)
    });
}

#[test]
fn each_group_is_one_receiver_and_its_members_get_even_shares() {
    for flags in ["", "--pubsub-shared-history j* 1000"] {
        let server = Server::with(flags);
        let mut client = server.client();
        let mut members = [(); 3].map(|()| join(server.client(), "__group__:a:j*"));
        let mut other = server.client().resp3();
        other.call("PSUBSCRIBE __group__:b:j*");
        client.answers("PUBLISH jobs first", ":2");
        client.answers("PUBLISH __group__:a:jobs forged", ":0");
        other.receives(r#">[pmessage "__group__:b:j*" jobs first]"#);
        drop(other);
        (0..29).for_each(|number| publish(&mut client, &number.to_string()));
        client.pipeline((29..329).map(|number| format!("PUBLISH jobs {number}")));
        let mut all = Vec::new();
        for member in &mut members {
            let share = take_messages(member);
            assert_eq!(share.len(), 110);
            all.extend(share);
        }
        all.sort();
        all.dedup();
        assert_eq!(all.len(), 330);
        let group = &client.call("PUBSUB GROUPS").items()[0].to_string();
        let durable = u8::from(!flags.is_empty());
        assert_contains(group, &format!("[name a pattern j* durable :{durable} members :3 lag :0"));
        assert_eq!(client.call("PUBSUB SUBSCRIBERS jobs").items()[0].get("kind").text(), "group");
    }
}

#[test]
fn a_member_that_falls_behind_is_passed_over() {
    for flags in ["", JOBS] {
        let (server, mut workers) = (Server::with(flags), Workers::default());
        (0..2).for_each(|_| workers.add(&server));
        for _ in 0..100 {
            workers.publish(&server, 10, 10_000);
            workers.read(0);
        }
        let stalled = take_messages(&mut workers.members[1]).len();
        assert!((1..100).contains(&stalled), "{stalled}");
    }
}

#[test]
fn bad_groups_are_refused_and_a_member_needs_the_right_to_the_pattern() {
    let server = Server::start();
    let [mut client, mut plain] = server.clients();
    for pattern in
        ["__group__::jobs", "__group__:a:", &format!("__group__:{}:jobs", "n".repeat(257))]
    {
        assert_contains(&client.call(["PSUBSCRIBE", "ok", pattern]).text(), "A group needs a name");
    }
    assert_contains(&client.call("PUBSUB ADDGROUP a jobs").text(), "'jobs' has none");
    plain.call("PSUBSCRIBE __group__:*");
    client.answers("PUBLISH __group__:x y", ":1");

    client.ok("ACL SETUSER worker on nopass +@pubsub &j? &a*");
    for (pattern, is_allowed) in
        [("j?", true), ("j*", false), ("jo", true), ("a*", true), ("ab*", false)]
    {
        let mut worker = server.client();
        worker.ok("AUTH worker any");
        let reply = worker.call(format!("PSUBSCRIBE __group__:g:{pattern}")).to_string();
        assert_eq!(!reply.contains("NOPERM"), is_allowed, "{pattern}");
    }
}

#[test]
fn only_a_primary_serves_groups() {
    let primary = Server::replicating(JOBS);
    let replica = primary.replica(JOBS);
    let patterns = [GROUP, "__group__:workers:other"];
    let mut members = patterns.map(|pattern| join(primary.client(), pattern));
    for pattern in patterns {
        assert_contains(&replica.client().call(["PSUBSCRIBE", pattern]).text(), "READONLY");
    }
    primary.client().ok("FAILOVER");
    members.iter_mut().for_each(Client::check_closed);
}

#[test]
fn messages_wait_for_a_member_and_come_again_if_its_connection_breaks() {
    let server = Server::with(JOBS);
    let mut client = server.client();
    publish(&mut client, "before");
    client.answers("PUBSUB ADDGROUP workers jobs", ":1");
    client.answers("PUBLISH jobs a", ":0");
    client.info().check("herald_groups=1 herald_group_members=0 herald_group_max_lag=1");
    let mut first = join(server.client(), GROUP);
    first.receives(&format!("[pmessage \"{GROUP}\" jobs a]"));
    wait_until_settled(&server);
    publish(&mut client, "b");
    let mut second = join(server.client(), GROUP);
    drop(first);
    second.receives(&format!("[pmessage \"{GROUP}\" jobs b]"));
    client.info().check("herald_group_deliveries=3 herald_group_redeliveries=1");
}

#[test]
fn a_member_that_leaves_in_order_causes_no_repeat() {
    let server = Server::with(JOBS);
    for farewell in ["PUNSUBSCRIBE", "QUIT"] {
        let mut member = join(server.client(), GROUP);
        publish(&mut server.client(), farewell);
        assert_eq!(take_messages(&mut member), [farewell]);
        member.call(farewell);
        drop(member);
        server.wait_for_info("connected_clients=1");
    }
    assert!(take_messages(&mut join(server.client(), GROUP)).is_empty());
}

#[test]
fn a_group_that_trimming_overtakes_is_told_logged_and_counted() {
    let server = Server::with("--pubsub-history jobs 2");
    let [mut client, mut listener] = server.clients();
    client.answers("PUBSUB ADDGROUP workers jobs", ":1");
    client.ok(["XGROUP", "CREATE", KEY, "readers", "$"]);
    listener.call("SUBSCRIBE __gap__:jobs");
    publish(&mut client, "a b c d e");
    listener.receives(r#"[message "__gap__:jobs" readers]"#);
    server.wait_for_log("has missed messages, which were trimmed");
    let mut member = join(server.client(), GROUP);
    assert_eq!(take_messages(&mut member), ["!", "d", "e"]);
    client.info().check("herald_group_missed_messages=6 herald_group_gaps=1");

    // A member that keeps up gets a burst that is longer than the history.
    let burst = (0..50).map(|number| number.to_string()).collect::<Vec<_>>().join(" ");
    publish(&mut client, &burst);
    assert_eq!(take_messages(&mut member).join(" "), burst);
}

#[test]
fn messages_that_are_trimmed_before_they_can_be_sent_again_count_as_missed() {
    let server = Server::with("--pubsub-history jobs 2");
    let (mut client, first) = (server.client(), join(server.client(), GROUP));
    "a b c d e".split(' ').for_each(|word| publish(&mut client, word));
    drop(first);
    server.wait_for_info("connected_clients=2");
    let messages = take_messages(&mut join(server.client(), GROUP));
    assert_eq!(messages[messages.len() - 3..], ["!", "d", "e"]);
    client.info().check("herald_group_missed_messages=3");
}

#[test]
fn a_history_does_not_expire_while_it_has_a_group() {
    let primary = Server::replicating("--pubsub-history jobs 9 500");
    let (mut client, replica) = (primary.client(), primary.replica(""));
    let expires = |expected: bool| {
        replica.catch_up_with(&primary);
        assert_eq!(
            [&primary, &replica].map(|server| server.client().call(["TTL", KEY]).integer() > 0),
            [expected; 2]
        );
    };
    for (create, remove) in [
        ("PUBSUB ADDGROUP g jobs", "PUBSUB DELGROUP g jobs"),
        ("XGROUP CREATE __history__:{jobs} g $", "XGROUP DESTROY __history__:{jobs} g"),
    ] {
        publish(&mut client, "a");
        client.call(create);
        expires(false);
        publish(&mut client, "b");
        expires(false);
        client.answers(remove, ":1");
        expires(true);
    }
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn abandoned_groups_are_listed_limited_and_removed() {
    let flags = "--pubsub-history * 9 --pubsub-max-groups 2 --appendonly yes";
    let server = Server::with(flags);
    ["__group__:a:x", "__group__:b:y"]
        .into_iter()
        .for_each(|pattern| drop(join(server.client(), pattern)));
    let server = server.restart(flags);
    let mut client = server.client();
    client.answers(
        "PUBSUB GROUPS",
        "[[name a pattern x durable :1 members :0 lag :0 pending :0] [name b pattern y durable :1 members :0 lag :0 pending :0]]",
    );
    assert_contains(&client.call("PSUBSCRIBE __group__:c:x").text(), "too many groups");
    let _member = join(server.client(), "__group__:a:x");
    client.answers("PUBSUB DELGROUP a x", "-ERR The group has members");
    client.answers("PUBSUB DELGROUP b y", ":1");
    client.answers("PUBSUB DELGROUP b y", ":0");
    join(server.client(), "__group__:c:x");
}

#[test]
fn a_group_with_members_outlives_its_stream() {
    let server = Server::with(JOBS);
    let (mut client, mut member) = (server.client(), join(server.client(), GROUP));
    client.pipeline([
        "MULTI",
        "PUBLISH jobs lost",
        "PUBLISH jobs too",
        "FLUSHALL",
        "PUBLISH jobs a",
        "EXEC",
    ]);
    assert!(take_messages(&mut member).ends_with(&["!".into(), "a".into()]));
    wait_until(|| client.info().number("herald_groups") == 1);
}

#[test]
fn members_are_disconnected_when_their_group_gains_or_loses_its_history() {
    let server = Server::start();
    for rule in ["jobs 9", ""] {
        let mut member = join(server.client(), GROUP);
        server.client().ok(["CONFIG", "SET", "pubsub-history", rule]);
        member.check_closed();
    }
}

#[test]
fn a_job_that_came_due_while_the_server_was_down_reaches_one_worker() {
    let flags = "--notify-expired-values job:* --pubsub-shared-history __expired@0__:job:* 99 \
                 --appendonly yes --appendfsync always --enable-debug-command yes";
    let (server, pattern) = (Server::with(flags), "__group__:w:__expired@0__:job:*");
    let mut client = server.client();
    client.answers("PUBSUB ADDGROUP w __expired@0__:job:*", ":1");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET job:1 payload PX 1");
    let server = server.restart(flags);
    join(server.client(), pattern)
        .receives(&format!(r#"[pmessage "{pattern}" "__expired@0__:job:1" payload]"#));
}
