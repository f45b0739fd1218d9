//! Tests `pubsub-presence`. Hosts that vanish are tested in `tests/interop`.

use std::net::TcpStream;

use crate::support::{Client, Launch, Node, Server, assert_contains, form_cluster, wait_until};

const ROOMS: &str = "--pubsub-presence room*";

struct Watcher(Client);

impl Watcher {
    fn of(server: &Server, channel: &str) -> Self {
        let mut client = server.client();
        client.call(["SUBSCRIBE", &format!("__presence__:{channel}")]);
        Self(client)
    }

    fn next(&mut self) -> String {
        self.0.read().items().last().unwrap().text()
    }
}

/// Connects a client called `ann`, has it send `request`, and returns it with its id.
fn join(server: &Server, request: &str) -> (Client, i64) {
    let mut client = server.client();
    client.ok("CLIENT SETNAME ann");
    let id = client.id();
    client.call(request);
    (client, id)
}

#[test]
fn an_event_has_the_count_the_id_and_the_name() {
    let server = Server::with(ROOMS);
    let mut watcher = Watcher::of(&server, "room");
    let (mut ann, ann_id) = join(&server, "SUBSCRIBE room");
    watcher.0.receives(&format!("[message \"__presence__:room\" \"join 1 {ann_id} ann\"]"));
    ann.call("SUBSCRIBE room");
    let mut nameless = server.client();
    let id = nameless.id();
    for request in ["UNSUBSCRIBE room", "SUBSCRIBE hall", "PSUBSCRIBE room", "SSUBSCRIBE room"] {
        nameless.call(request);
    }
    assert_eq!(watcher.next(), format!("join 2 {id} "));
    ann.call("UNSUBSCRIBE room");
    assert_eq!(watcher.next(), format!("leave 1 {ann_id} ann"));
    watcher.0.check_quiet();
}

#[test]
fn every_way_of_leaving_counts() {
    let server = Server::with(&format!("{ROOMS} --pubsub-history room 10"));
    let (mut watcher, mut admin) = (Watcher::of(&server, "room"), server.client());
    let joins = [
        ("SUBSCRIBE room", "UNSUBSCRIBE"),
        ("SSUBSCRIBE room", "SUNSUBSCRIBE"),
        ("PSUBSCRIBE __from__:$:room", "PUNSUBSCRIBE"),
    ];
    for (subscribe, unsubscribe) in joins {
        for way in [unsubscribe, "RESET", "QUIT", "disconnect", "kill", "revoke", "cut off"] {
            admin.ok("ACL SETUSER member on nopass +@all allchannels");
            let (mut client, id) = join(&server, "AUTH member any");
            client.call(subscribe);
            assert_eq!(watcher.next(), format!("join 1 {id} ann"));
            match way {
                "disconnect" => drop(client),
                "kill" => admin.answers(format!("CLIENT KILL ID {id}"), ":1"),
                "revoke" => admin.ok("ACL SETUSER member resetchannels"),
                "cut off" => {
                    admin.ok("CONFIG SET client-output-buffer-limit \"pubsub 1000 0 0\"");
                    client.send(["PING", &"x".repeat(8 << 20)]);
                    server.wait_for_log(&format!("id={id} "));
                }
                request => client.send(request),
            }
            assert_eq!(watcher.next(), format!("leave 0 {id} ann"), "{subscribe}, {way}");
        }
    }
}

#[test]
fn a_presence_channel_has_no_presence_and_a_channels_name_is_not_interpreted() {
    let server = Server::with("--pubsub-presence *");
    let mut watcher = server.client();
    watcher.call("PSUBSCRIBE __presence__:*");
    let (mut client, id) = join(&server, "SUBSCRIBE __presence__:room");
    client.call(["SUBSCRIBE", "a b\r\n*"]);
    let frame = watcher.read();
    assert_eq!(frame.items()[2].bytes(), b"__presence__:a b\r\n*");
    assert_eq!(frame.items()[3].text(), format!("join 1 {id} ann"));
    watcher.check_quiet();
}

#[test]
fn a_subscriber_that_watches_its_own_channel_is_confirmed_before_it_hears_of_its_join() {
    let server = Server::with(ROOMS);
    let (mut client, id) = join(&server, "SUBSCRIBE __presence__:room");
    client.answers("SUBSCRIBE room", "[subscribe room :2]");
    client.receives(&format!("[message \"__presence__:room\" \"join 1 {id} ann\"]"));
}

#[test]
fn config_set_counts_those_who_are_already_subscribed() {
    let server = Launch::configured("").start();
    let (mut watcher, mut admin) = (Watcher::of(&server, "room"), server.client());
    let (early, early_id) = join(&server, "SUBSCRIBE room");
    admin.ok("CONFIG SET pubsub-presence \"hall room\"");
    admin.answers("CONFIG GET pubsub-presence", "[pubsub-presence \"hall room\"]");
    let (late, late_id) = join(&server, "SUBSCRIBE room");
    assert_eq!(watcher.next(), format!("join 2 {late_id} ann"));
    drop(early);
    assert_eq!(watcher.next(), format!("leave 1 {early_id} ann"));
    let refusal = admin.call(["CONFIG", "SET", "pubsub-presence", &["a"; 257].join(" ")]);
    assert_contains(&refusal.to_string(), "at most 256 patterns");
    admin.ok("CONFIG SET pubsub-presence \"\"");
    drop(late);
    wait_until(|| admin.call("PUBSUB NUMSUB room").items()[1].integer() == 0);
    watcher.0.check_quiet();
}

#[test]
fn a_primarys_events_can_have_a_history_and_a_replicas_own_stay_out_of_it() {
    let flags = format!("{ROOMS} --pubsub-history __presence__:* 10");
    let primary = Server::replicating(&flags);
    let replica = primary.replica(&flags);
    let (mut on_primary, mut on_replica) =
        (Watcher::of(&primary, "room"), Watcher::of(&replica, "room"));
    let (_local, local_id) = join(&replica, "SUBSCRIBE room");
    assert_eq!(on_replica.next(), format!("join 1 {local_id} ann"));
    let (_, id) = join(&primary, "SUBSCRIBE room");
    let events = [format!("join 1 {id} ann"), format!("leave 0 {id} ann")];
    assert_eq!([on_primary.next(), on_primary.next()], events);
    replica.catch_up_with(&primary);
    on_replica.0.check_quiet();
    for server in [&primary, &replica] {
        let mut resumer = Watcher(join(server, "PSUBSCRIBE __from__:0:__presence__:room").0);
        assert_eq!([resumer.next(), resumer.next()], events);
        resumer.0.check_quiet();
    }
}

#[test]
fn a_shard_channels_subscribers_leave_when_its_slot_moves() {
    let flags = "--pubsub-presence * --pubsub-history __presence__:* 10";
    let nodes = [(); 2].map(|()| Node::start(Launch::herald, flags));
    form_cluster(&nodes, 2);
    let slot = nodes[0].client().call("CLUSTER KEYSLOT b").integer();
    let mut watcher = Watcher::of(&nodes[0], "{b}");
    let mut sharded = Watcher(join(&nodes[0], "SSUBSCRIBE __presence__:{b}").0);
    let (_member, id) = join(&nodes[0], "SSUBSCRIBE {b}");
    assert_eq!([watcher.next(), sharded.next()], [(); 2].map(|()| format!("join 1 {id} ann")));
    nodes[0].client().answers("DBSIZE", ":0");
    for node in nodes.iter().rev() {
        node.client().ok(format!("CLUSTER SETSLOT {slot} NODE {}", nodes[1].id()));
    }
    assert_eq!(watcher.next(), format!("leave 0 {id} ann"));
}

#[test]
fn a_relayed_subscriber_is_counted_on_its_own_node_only() {
    let nodes =
        [(); 2].map(|()| Node::start(Launch::herald, "--pubsub-presence b --pubsub-history b 10"));
    form_cluster(&nodes, 2);
    let [mut on_owner, mut on_other] = nodes.each_ref().map(|node| Watcher::of(node, "b"));
    let (mut relayed, relayed_id) = join(&nodes[1], "PSUBSCRIBE __from__:0:b");
    assert_eq!(on_other.next(), format!("join 1 {relayed_id} ann"));
    nodes[0].client().call("PUBLISH b hello");
    assert_eq!(relayed.read().items()[3].text(), "hello");
    let (_direct, id) = join(&nodes[0], "PSUBSCRIBE __from__:0:b");
    assert_eq!(on_owner.next(), format!("join 1 {id} ann"));
}

#[test]
fn a_crowd_that_leaves_at_once_is_announced_in_order_over_several_iterations() {
    const CROWD: usize = 400;
    const ROOMS_EACH: usize = 100;
    let server = Server::with("--pubsub-presence room*");
    let rooms: String = (0..ROOMS_EACH).map(|room| format!(" room{room}")).collect();
    let crowd: Vec<_> =
        (0..CROWD).map(|_| TcpStream::connect(server.port.address()).unwrap()).collect();
    for mut socket in &crowd {
        std::io::Write::write_all(&mut socket, format!("SUBSCRIBE{rooms}\r\n").as_bytes()).unwrap();
    }
    let mut admin = server.client();
    wait_until(|| admin.call("PUBSUB NUMSUB room0").items()[1].integer() == CROWD as i64);
    let mut watcher = server.client().resp3();
    watcher.call("SUBSCRIBE __presence__:room0");
    // The reply to `PING` is queued in the first iteration, so it shows how many events came later.
    watcher.send_raw("CLIENT KILL TYPE pubsub\r\nPING\r\n");
    watcher.receives(&format!(":{CROWD}"));
    watcher.receives("+PONG");
    for left in (0..CROWD).rev() {
        assert!(watcher.read().items()[2].text().starts_with(&format!("leave {left} ")));
    }
}
