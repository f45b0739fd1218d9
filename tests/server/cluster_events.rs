//! Tests `notify-keyspace-events-scope cluster`.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{
    Client, Launch, Node, assert_contains, call_following, form_cluster, join, migrate_slot,
    seeded_rng, take_messages, wait_for_agreement, wait_until,
};

const SCOPE: &str = "--notify-keyspace-events-scope cluster";
const SETS: &str = "--notify-keyspace-events E$ --pubsub-history __keyevent@0__:set 10000";
const SET_CHANNEL: &str = "__keyevent@0__:set";
const JOBS: &str =
    "--notify-expired-values job:* --pubsub-shared-history __expired@0__:job:* 100000";
const JOB_CHANNELS: &str = "__expired@0__:job:*";
const GAP: &str = "!";

fn cluster<const COUNT: usize>(primaries: usize, flags: &str) -> [Node; COUNT] {
    let nodes = [(); COUNT].map(|()| Node::start(Launch::herald, &format!("{SCOPE} {flags}")));
    form_cluster(&nodes, primaries);
    nodes
}

fn is_primary(node: &Node) -> bool {
    &node.client().info()["role"] == "master"
}

fn has_key(node: &Node, key: &str) -> bool {
    !node.client().call(["EXISTS", key]).to_string().starts_with('-')
}

/// The primary that has the history, and then another primary.
fn holder_and_other<'a>(nodes: &'a [Node], history: &str) -> [&'a Node; 2] {
    let mut primaries: Vec<_> = nodes.iter().filter(|node| is_primary(node)).collect();
    primaries.sort_by_key(|node| !has_key(node, &format!("__history__:{{{history}}}")));
    [primaries[0], primaries[1]]
}

/// A hash tag of a slot that `node` owns.
fn tag_on(node: &Node) -> String {
    (0..).map(|number| format!("{{{number}}}")).find(|tag| has_key(node, tag)).unwrap()
}

fn listen(node: &Node, pattern: &str) -> Client {
    let mut client = node.client();
    assert_contains(&client.call(["PSUBSCRIBE", pattern]).to_string(), "psubscribe");
    client
}

fn resume(node: &Node, history: &str) -> Client {
    listen(node, &format!("__from__:$:{history}"))
}

/// The next message's payload, or `GAP`.
fn next(listener: &mut Client) -> String {
    let frame = listener.read();
    let [_, _, channel, payload] = frame.items() else { panic!("got {frame}") };
    if channel.bytes().starts_with(b"__gap__:") { GAP.into() } else { payload.text() }
}

#[test]
fn every_node_gets_each_kind_of_event_once() {
    let nodes: [_; 4] = cluster(2, "--notify-keyspace-events KSh --notify-expired-values *job");
    let mut listeners = nodes.each_ref().map(|node| listen(node, "__*"));
    for (primary, replica) in [(&nodes[0], &nodes[2]), (&nodes[1], &nodes[3])] {
        let tag = tag_on(primary);
        primary.client().call(format!("HSET {tag}hash field 1"));
        primary.client().ok(format!("SET {tag}job value PX 1"));
        for listener in &mut listeners {
            assert_eq!([(); 3].map(|()| next(listener)), ["hset", "hset|5:field", "value"]);
        }
        replica.catch_up_with(primary);
    }
    listeners.iter_mut().for_each(Client::check_quiet);
}

#[test]
fn stored_events_go_through_migrations_and_failovers_once_in_order_and_with_no_notice() {
    const SHARED: &str = "__keyevent@0__:s*";
    let nodes: [_; 4] = cluster(2, &format!("{SETS} --pubsub-shared-history {SHARED} 10000"));
    let mut listeners: Vec<_> = nodes
        .iter()
        .flat_map(|node| [SET_CHANNEL, SHARED].map(|name| resume(node, name)))
        .collect();
    let (mut rng, mut count) = (seeded_rng(3), 0);
    for round in 0..8 {
        let (mut written, mut entry) = (BTreeMap::new(), nodes[rng.usize(..4)].client());
        let history = [SET_CHANNEL, SHARED][rng.usize(..2)];
        let add = |keys: &mut BTreeMap<u8, Vec<String>>, key: String| {
            keys.entry(key.as_bytes()[1]).or_default().push(key);
        };
        let mut write = || {
            for _ in 0..rng.usize(1..6) {
                count += 1;
                let key = format!("{{{}}}{count}", rng.char('a'..='f'));
                assert_eq!(call_following(&mut entry, &format!("SET {key} 1")).text(), "OK");
                add(&mut written, key);
            }
        };
        let [holder, other] = holder_and_other(&nodes, history);
        if round % 4 == 2 {
            let shard = round / 4;
            nodes[shard + 2].catch_up_with(&nodes[shard]);
            nodes[shard + 2].client().ok("CLUSTER FAILOVER");
            wait_until(|| {
                write();
                !is_primary(&nodes[shard])
            });
        } else {
            let slot = holder.client().call(["CLUSTER", "KEYSLOT", history]).integer();
            migrate_slot(slot, holder, other, &mut write);
        }
        write();
        wait_for_agreement(&nodes);
        for listener in &mut listeners {
            let mut read = BTreeMap::new();
            for _ in written.values().flatten() {
                let key = next(listener);
                assert_ne!(key, GAP, "in round {round}");
                add(&mut read, key);
            }
            assert_eq!(read, written, "in round {round}");
        }
    }
    listeners.iter_mut().for_each(Client::check_quiet);
}

#[test]
fn events_wait_for_a_paused_holder_and_an_overflow_brings_a_notice() {
    let nodes: [_; 2] = cluster(2, &format!("{SETS} --cluster-publish-queue-limit 4kb"));
    let [holder, origin] = holder_and_other(&nodes, SET_CHANNEL);
    let (mut listener, tag) = (resume(holder, SET_CHANNEL), tag_on(origin));
    let (mut plain, mut writer) = (listen(holder, SET_CHANNEL), origin.client());
    let mut write_in_pause = |count| {
        holder.client().ok("CLIENT PAUSE 100000 WRITE");
        for number in 0..count {
            writer.ok(format!("SET {tag}{number} 1"));
            assert_eq!(next(&mut plain), format!("{tag}{number}"));
        }
        holder.client().ok("CLIENT UNPAUSE");
    };
    write_in_pause(5);
    (0..5).for_each(|number| assert_eq!(next(&mut listener), format!("{tag}{number}")));
    write_in_pause(100);
    origin.wait_for_log("more were waiting than cluster-publish-queue-limit allows");
    wait_until(|| next(&mut listener) == GAP);
}

#[test]
fn a_crash_of_another_primary_brings_a_notice_to_event_histories_only() {
    let rules = "--pubsub-history __keyspace@0__:* 10 --pubsub-history news 10";
    let nodes: [_; 3] = cluster(3, &format!("{SETS} {rules}"));
    let [holder, _] = holder_and_other(&nodes, SET_CHANNEL);
    let [news_holder, _] = holder_and_other(&nodes, "news");
    let is_spare = |node: &&Node| node.id() != holder.id() && node.id() != news_holder.id();
    let origin = nodes.iter().find(is_spare).unwrap();
    let unused = (0..)
        .map(|number| format!("__keyspace@0__:{number}"))
        .find(|name| has_key(holder, &format!("__history__:{{{name}}}")))
        .unwrap();
    let position = holder.client().call(["PUBSUB", "POSITION", &unused]).text();
    let (mut events, mut news) = (resume(holder, SET_CHANNEL), resume(news_holder, "news"));
    let key = tag_on(origin);
    origin.client().ok(["SET", &key, "1"]);
    assert_eq!(next(&mut events), key);

    origin.signal(libc::SIGKILL);
    assert_eq!(next(&mut events), GAP);
    assert_eq!(next(&mut listen(holder, &position)), GAP);
    news_holder.wait_for_log("may have been missed");
    news_holder.client().call("PUBLISH news first");
    assert_eq!(next(&mut news), "first");
}

#[test]
fn a_primary_of_another_scope_is_left_alone_and_reported() {
    let nodes: [_; 2] = cluster(2, SETS);
    let [holder, other] = holder_and_other(&nodes, SET_CHANNEL);
    let (mut stored, mut plain) = (resume(holder, SET_CHANNEL), listen(other, SET_CHANNEL));
    other.client().ok("CONFIG SET notify-keyspace-events-scope node");
    holder.wait_for_log("miss the keyspace events of primary");
    assert_eq!(next(&mut stored), GAP);
    let (here, there) = (tag_on(holder), tag_on(other));
    holder.client().ok(["SET", &here, "1"]);
    holder.client().call(["PUBLISH", SET_CHANNEL, "published"]);
    assert_eq!(next(&mut plain), "published");
    wait_until(|| next(&mut stored) == here);

    other.client().ok("CONFIG SET notify-keyspace-events-scope cluster");
    other.client().ok(["SET", &there, "1"]);
    wait_until(|| next(&mut stored) == GAP);
    wait_until(|| next(&mut stored) == there);
}

#[test]
fn presence_stays_on_its_node() {
    let [first, second]: [_; 2] = cluster(2, "--pubsub-presence room");
    let [mut near, mut far] = [&first, &second].map(|node| listen(node, "__presence__:*"));
    let mut member = first.client();
    member.call("SUBSCRIBE room");
    assert!(next(&mut near).starts_with("join 1 "));
    first.client().call("PUBLISH __presence__:room published");
    assert_eq!(next(&mut far), "published");
}

#[test]
fn an_expired_key_stays_until_its_value_is_stored() {
    let nodes: [_; 2] = cluster(2, JOBS);
    let [holder, origin] = holder_and_other(&nodes, JOB_CHANNELS);
    let (mut listener, mut client, tag) =
        (resume(holder, JOB_CHANNELS), origin.client(), tag_on(origin));
    holder.client().ok("CLIENT PAUSE 100000 WRITE");
    client.ok(format!("SET job:{tag}1 first PX 1"));
    client.ok(format!("SET job:{tag}2 second PX 2"));
    wait_until(|| {
        origin
            .cluster_info()
            .get("cluster_stats_messages_module_received")
            .is_some_and(|count| count.parse::<u64>().unwrap() > 10)
    });
    client.answers("DBSIZE", ":2");
    client.answers(format!("GET job:{tag}1"), "$-1");
    holder.client().ok("CLIENT UNPAUSE");
    assert_eq!([next(&mut listener), next(&mut listener)], ["first", "second"]);
    wait_until(|| client.call("DBSIZE").integer() == 0);
    client.ok(format!("SET job:{tag}1 first PX 1"));
    client.ok(format!("SET job:{tag}3 third PX 20"));
    assert_eq!([next(&mut listener), next(&mut listener)], ["first", "third"]);
    listener.check_quiet();
}

#[test]
fn a_burst_of_expired_values_does_not_overflow_the_queue() {
    let nodes: [_; 2] = cluster(2, &format!("{JOBS} --cluster-publish-queue-limit 4kb"));
    let [holder, origin] = holder_and_other(&nodes, JOB_CHANNELS);
    let (mut listener, tag) = (resume(holder, JOB_CHANNELS), tag_on(origin));
    let sets = |number| {
        [format!("SET job:{tag}{number} {number} PX 1"), format!("SET {tag}{number} other PX 1")]
    };
    origin.client().pipeline((0..5_000).flat_map(sets));
    let jobs: BTreeSet<_> = (0..5_000).map(|_| next(&mut listener)).collect();
    assert_eq!(jobs, (0..5_000).map(|number| number.to_string()).collect());
    wait_until(|| origin.client().call("DBSIZE").integer() == 0);
    listener.check_quiet();
}

#[test]
fn each_expired_key_reaches_one_member_of_a_group_whichever_nodes_they_are_on() {
    let flags = "--notify-keyspace-events Ex --pubsub-history __keyevent@0__:expired 1000";
    let nodes: [_; 4] = cluster(3, flags);
    let group = "__group__:cleaners:__keyevent@0__:expired";
    let mut members = nodes.each_ref().map(|node| join(node.client(), group));
    let mut keys: Vec<_> = (0..60).map(|number| format!("key:{number}")).collect();
    let mut client = nodes[0].client();
    for key in &keys {
        assert_eq!(call_following(&mut client, &format!("SET {key} 1 PX 1")).text(), "OK");
    }
    let mut shares = [(); 4].map(|()| Vec::new());
    wait_until(|| {
        members
            .iter_mut()
            .zip(&mut shares)
            .for_each(|(member, share)| share.extend(take_messages(member)));
        shares.concat().len() >= keys.len()
    });
    assert!(shares.iter().all(|share| !share.is_empty()), "{shares:?}");
    let mut all = shares.concat();
    all.sort();
    keys.sort();
    assert_eq!(all, keys);
}

#[test]
fn no_delayed_job_is_lost_when_its_node_or_the_historys_node_crashes() {
    const COUNT: usize = 6_000;
    let flags = format!("{JOBS} --appendonly yes --appendfsync always");
    let mut nodes = Vec::from(cluster::<3>(3, &flags));
    let holder = holder_and_other(&nodes, JOB_CHANNELS)[0].id();
    nodes.sort_by_key(|node| node.id() == holder);
    let group = format!("__group__:workers:{JOB_CHANNELS}");
    let mut member = join(nodes[0].client(), &group);
    for victim in [1, 2] {
        let mut waiting = BTreeSet::new();
        for node in &nodes {
            let (mut client, tag) = (node.client(), tag_on(node));
            let jobs: Vec<_> = (0..COUNT).map(|number| format!("{tag}{victim}-{number}")).collect();
            client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
            client.pipeline(jobs.iter().map(|job| format!("SET job:{job} {job} PX 1")));
            waiting.extend(jobs);
        }
        nodes.iter().for_each(|node| node.client().ok("DEBUG SET-ACTIVE-EXPIRE 1"));
        let mut client = nodes[1].client();
        wait_until(|| client.call("DBSIZE").integer() < COUNT as i64);
        let restarted =
            nodes.remove(victim).restart_as(Launch::herald, &format!("{SCOPE} {flags}"));
        nodes.insert(victim, restarted);
        let mut has_notice = false;
        wait_until(|| {
            for job in take_messages(&mut member) {
                has_notice |= job == GAP;
                waiting.remove(&job);
            }
            waiting.is_empty() && has_notice
        });
        wait_for_agreement(&nodes);
    }
}

#[test]
fn a_replica_restarts_with_no_notice() {
    let [primary, replica]: [_; 2] = cluster(1, SETS);
    let mut listener = resume(&primary, SET_CHANNEL);
    let replica = replica.restart_as(Launch::herald, &format!("{SCOPE} {SETS}"));
    replica.wait_for_info("master_link_status=up");
    let nodes = [primary, replica];
    wait_for_agreement(&nodes);
    nodes[0].client().ok("SET key 1");
    assert_eq!(next(&mut listener), "key");
}
