//! Tests that packets, queued messages and `nodes.conf` survive a round trip, and that damaged
//! input is rejected.

use fastrand::Rng;

use super::world::World;
use crate::cluster::light;
use crate::cluster::messages::{Encoder, Queue};
use crate::cluster::node::{Flags, NodeId};
use crate::cluster::packet::{self, Body, Gossip, Header, Heartbeat, MessageFlags, Packet};
use crate::cluster::slots::SlotBits;
use crate::cluster::{Cluster, Kind, Message, Settings, SlotMigration, Topology};
use crate::config::Config;
use crate::net::Slice;

fn random_packet<'a>(rng: &mut Rng, slots: &'a SlotBits) -> Packet<'a> {
    let name = |rng: &mut Rng| ["", "::1", "10.0.0.1", "a.host.name", "seven.77"][rng.usize(..5)];
    let flags = |rng: &mut Rng| Flags::from_bits_truncate(rng.u16(..));
    let ports = |rng: &mut Rng| [(); 3].map(|()| rng.u16(..));
    let header = Header {
        sender: NodeId::random(rng),
        current_epoch: rng.u64(..),
        config_epoch: rng.u64(..),
        offset: rng.u64(..),
        slots,
        primary: rng.bool().then(|| NodeId::random(rng)),
        ip: name(rng),
        ports: ports(rng),
        flags: flags(rng),
        is_cluster_down: rng.bool(),
        reads_light_messages: rng.bool(),
        is_herald: rng.bool(),
        shares_events: rng.bool(),
        holds_events: rng.bool(),
        message_flags: MessageFlags::from_bits_truncate(rng.u8(..))
            | MessageFlags::KNOWS_EXTENSIONS,
    };
    let gossip = |rng: &mut Rng| Gossip {
        id: NodeId::random(rng),
        ping_sent_s: rng.u32(..),
        pong_received_s: rng.u32(..),
        ip: name(rng),
        ports: ports(rng),
        flags: flags(rng),
    };
    let kind = Kind::ALL[rng.usize(..Kind::ALL.len())].0;
    let body = match kind {
        Kind::Ping | Kind::Pong | Kind::Meet => Body::Heartbeat(Heartbeat {
            repeats_hostname: false,
            gossip: (0..rng.u8(..4)).map(|_| gossip(rng)).collect(),
            hostname: name(rng),
            human_nodename: name(rng),
            forgotten: (0..rng.u8(..3)).map(|_| (NodeId::random(rng), rng.u64(..))).collect(),
            shard_id: rng.bool().then(|| NodeId::random(rng)),
        }),
        Kind::Fail => Body::Failed(NodeId::random(rng)),
        Kind::Publish | Kind::PublishShard => Body::Message(Message {
            is_sharded: kind == Kind::PublishShard,
            is_stored: rng.bool(),
            channel: &slots[..rng.usize(..9)],
            payload: &slots[rng.usize(..=2048)..],
        }),
        Kind::Module => Body::Note(&slots[..rng.usize(..99)]),
        Kind::Update => {
            Body::Update { owner: NodeId::random(rng), config_epoch: rng.u64(..), slots }
        }
        _ => Body::Empty,
    };
    Packet { kind: Some(kind), header, body }
}

fn encode(packet: &Packet) -> Vec<u8> {
    packet::encode(packet.kind.unwrap(), &packet.header, &packet.body)
}

fn node_from(text: &str) -> Result<Cluster, String> {
    let mut rng = Rng::with_seed(0);
    let topology = Topology::parse(text.as_bytes(), false, &mut rng, 0)?;
    Ok(Cluster::new(topology, Settings::new(&Config::default(), 16379), rng, 0))
}

#[test]
fn a_packet_decodes_as_it_was_encoded_once_it_is_whole() {
    let (mut rng, mut slots) = (Rng::with_seed(92), [0; 2048]);
    for _ in 0..1_000 {
        rng.fill(&mut slots);
        let packet = random_packet(&mut rng, &slots);
        let bytes = encode(&packet);
        assert_eq!(packet::complete_len(&bytes[..rng.usize(..bytes.len())], 1 << 20), Ok(None));
        assert_eq!(packet::complete_len(&bytes, 1 << 20), Ok(Some(bytes.len())));
        assert_eq!(packet::decode(&bytes), Ok(packet));
    }
}

/// The random packets carry the IDs of real cluster members, so the node acts on their contents.
#[test]
fn whatever_members_send_the_file_loads_again() {
    let world = World::formed(5, 3, 1000, 93);
    let (mut rng, ids) = (Rng::with_seed(93), [0, 1, 2, 3, 4].map(|node| world.id(node)));
    let mut dropped = 0;
    for round in 0..60 {
        let mut cluster = node_from(&world.cluster(round % 5).file_text()).unwrap();
        for step in 0..30 {
            let mut slots = [0; 2048];
            slots[rng.usize(..2048)..]
                .iter_mut()
                .take(rng.usize(..40))
                .for_each(|byte| *byte = 0xff);
            let mut packet = random_packet(&mut rng, &slots);
            let mut member = || ids[rng.usize(..5)];
            (packet.header.sender, packet.header.primary) =
                (member(), packet.header.primary.map(|_| member()));
            match &mut packet.body {
                Body::Failed(id) | Body::Update { owner: id, .. } => *id = member(),
                Body::Heartbeat(heartbeat) => {
                    heartbeat.gossip.iter_mut().skip(1).for_each(|gossip| gossip.id = member());
                    heartbeat.forgotten.iter_mut().skip(1).for_each(|(id, _)| *id = member());
                }
                _ => {}
            }
            let mut bytes = encode(&packet);
            if rng.bool() {
                let index = [rng.usize(..80), rng.usize(2128..bytes.len())][rng.usize(..2)];
                bytes[index] = rng.u8(..);
            }
            cluster.observe(100 * step, Default::default());
            cluster.handle_tick();
            let dialled = rng.choice(cluster.links.keys().copied()).filter(|_| rng.bool());
            let link = dialled
                .unwrap_or_else(|| cluster.handle_accepted("10.0.0.9".into(), "10.0.0.0".into()));
            cluster.handle_input(link, &bytes, |_| {});
            cluster.settle();
            dropped += usize::from(!cluster.links.contains_key(&link));
        }
        let text = cluster.file_text();
        assert!(node_from(&text).is_ok(), "{:?}\n{text}", node_from(&text).err());
    }
    assert!(dropped > 0);
}

#[test]
fn queued_messages_leave_as_whole_packets_in_order_and_within_the_limit() {
    let (mut rng, world) = (Rng::with_seed(94), World::new(1, 1000, 94));
    let headers = world.cluster(0).message_headers();
    let (mut encoder, mut queue) = (Encoder::default(), Queue::default());
    let (mut expected, mut wire, mut refused) = (Vec::new(), Vec::new(), 0);
    for step in 0..2_000 {
        let payload = vec![step as u8; if step % 200 == 0 { 100_000 } else { rng.usize(..300) }];
        let (is_sharded, is_stored) =
            [(true, false), (false, true), (false, false)][rng.usize(..3)];
        let message = Message { is_sharded, is_stored, channel: b"news", payload: &payload };
        if queue.push(&encoder.encode(message).unwrap(), 2_000) {
            assert!(queue.len() == 1 || queue.memory_usage() <= 2_000);
            expected.push((is_sharded, is_stored, payload));
        } else {
            refused += 1;
        }
        if rng.u8(..5) == 0 {
            let send = |slice: &Slice| wire.extend(&*slice.bytes());
            match rng.bool() {
                true => queue.drain_light(rng.usize(..2_000), send),
                false => queue.drain_full(rng.usize(..20_000), headers.clone(), send),
            }
        }
    }
    queue.drain_light(usize::MAX, |slice| wire.extend(&*slice.bytes()));
    let mut rest = &wire[..];
    for &(is_sharded, is_stored, ref payload) in &expected {
        let len = packet::complete_len(rest, 1 << 20).unwrap().unwrap();
        let bytes = rest.split_off(..len).unwrap();
        let body = match light::decode(bytes) {
            Some(message) => Body::Message(message.unwrap()),
            None => packet::decode(bytes).unwrap().body,
        };
        assert!(
            body == Body::Message(Message { is_sharded, is_stored, channel: b"news", payload })
        );
    }
    assert!(rest.is_empty() && refused > 0 && queue.memory_usage() == 0);
}

#[test]
fn a_light_message_is_delivered_only_after_a_full_packet_of_a_member() {
    let world = World::formed(3, 3, 1000, 95);
    let mut cluster = node_from(&world.cluster(0).file_text()).unwrap();
    let link = cluster.handle_accepted("10.0.0.9".into(), "10.0.0.0".into());
    let message = b"RCmb\0\0\0\x1b\0\x01\0\0\x80\x04\0\0\0\0\0\x01\0\0\0\x02chi";
    let input = [&message[..], &world.cluster(1).bare_packet(Kind::Vote), message].concat();
    let mut delivered = Vec::new();
    cluster.handle_input(link, &input, |one| delivered.push([one.channel, one.payload].concat()));
    assert_eq!(delivered, [b"chi"]);

    for (index, byte) in [(13, 0), (19, 2), (23, 1), (7, 15)] {
        let (link, mut bad) = (cluster.handle_accepted(String::new(), String::new()), *message);
        bad[index] = byte;
        cluster.handle_input(link, &bad, |_| panic!("it is malformed"));
        assert!(!cluster.links.contains_key(&link), "{index}");
    }
}

/// Expands the placeholders `<A>`, `<B>` and `<S>` in `text` into 40-character IDs.
fn file(text: &str) -> String {
    [('A', "a"), ('B', "b"), ('S', "5")].iter().fold(text.into(), |text, (letter, digit)| {
        text.replace(&format!("<{letter}>"), &digit.repeat(40))
    })
}

const FILE: &str = "\
<B> ::1:7001@17001,b.example,tls-port=8001,nodename=second,shard-id=<S> slave,nofailover <A> 0 0 7 disconnected
<A> 10.0.0.1:6379@16379,,tls-port=0,shard-id=<S> myself,master - 0 0 7 connected 0-9 12 [3->-<B>] [20-<-<B>]
vars currentEpoch 9 lastVoteEpoch 8
";

#[test]
fn a_file_in_redis_format_is_written_as_it_was_read() {
    let cluster = node_from(&file(FILE)).unwrap();
    assert_eq!(cluster.file_text(), file(FILE));
    assert_eq!(cluster.topology.migrations[&3], SlotMigration::MigratingTo(0));
}

#[test]
fn files_of_older_and_newer_versions_load() {
    for address in
        ["10.0.0.2:7001", "10.0.0.2:7001@17001,", "10.0.0.2:7001@17001,,tls-port=0,zone=x"]
    {
        let text = file(&format!(
            "<A> :0@0 myself,master - 0 0 0 connected\r\n<B> {address} master - 0 0 3 connected 5\r\n"
        ));
        let cluster = node_from(&text).unwrap();
        assert_eq!(
            cluster.describe(1, false),
            file("<B> 10.0.0.2:7001@17001 master - 0 0 3 disconnected 5")
        );
        assert_eq!(cluster.topology.current_epoch, 3);
    }
}

#[test]
fn the_file_of_a_valkey_replica_loads_during_a_slot_migration() {
    let text = |slots: &str| {
        file(&format!(
            "<A> :0@0 myself,slave <B> 0 0 1 connected {slots}\n<B> ::1:1@2 master - 0 0 1 connected 5\n"
        ))
    };
    assert!(node_from(&text("[5->-<B>] [6-<-<B>]")).unwrap().topology.migrations.is_empty());
    assert!(node_from(&text("[5->-<B>] 6")).is_err());
}

#[test]
fn a_damaged_file_is_refused_or_loads_as_something_that_loads_again() {
    let (mut rng, text, mut refused) = (Rng::with_seed(95), file(FILE), 0);
    for _ in 0..1_500 {
        let (start, mut damaged) = (rng.usize(..text.len()), text.clone());
        let end = (start + rng.usize(..12)).min(text.len());
        damaged.replace_range(
            start..end,
            ["", " ", "-", ",", "\n", "99999", "[", "="][rng.usize(..8)],
        );
        match node_from(&damaged) {
            Ok(cluster) => assert!(node_from(&cluster.file_text()).is_ok(), "{damaged}"),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 1_000);
}
