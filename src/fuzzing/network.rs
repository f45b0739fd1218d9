//! Fuzz targets for the protocols that the server reads from sockets.

use super::owned;
use crate::cluster::{Action, Cluster, FailoverMode, Settings, Topology};
use crate::config::Config;
use crate::history::event_notes::{Event, Note, Verdict};
use crate::metrics::http;
use crate::resp::{Limits, Parsed, Parser, ProtocolError, Value, skim, write_command};
use crate::sentinel::{Hello, Report};

/// Checks that the parser finds the same requests however the input is split into reads, and that
/// encoding those requests and parsing them again changes nothing.
pub fn resp(input: &[u8]) {
    let (whole, error) = requests(input, input.len());
    assert!((whole.clone(), error) == requests(input, 1 + input.len() % 7));
    let mut encoded = Vec::new();
    whole.iter().for_each(|request| write_command(&mut encoded, request));
    assert!(requests(&encoded, encoded.len()) == (whole, None));
    assert!(skim(input, &mut [Default::default(); 4]).1 <= input.len());
    assert!(Value::parse(input).map_or(0, |(_, len)| len) <= input.len());
}

/// Parses `input` as if it arrived `step` bytes at a time. Returns the complete requests, and the
/// protocol error that stopped parsing, if any.
fn requests(input: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let limits = Limits { max_bulk_len: 1 << 20, authenticated: true };
    let (mut parser, mut found, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        match parser.parse(&input[start..end], limits) {
            Ok(Parsed::Complete { request, len }) => {
                found.push(request.iter().map(Vec::from).collect());
                start += len;
            }
            Ok(Parsed::Incomplete) if end < input.len() => end = input.len().min(end + step),
            result => return (found, result.err()),
        }
    }
}

pub fn resp_seeds() -> Vec<Vec<u8>> {
    owned(&[
        "*2\r\n$3\r\nGET\r\n$1\r\na\r\n*0\r\n*1\r\n$0\r\n\r\n",
        "SET \"a\\x41\\n\" 'b\\'c'\r\n\nPING\n",
        "*3\r\n:-1\r\n+OK\r\n*2\r\n$-1\r\n-ERR no\r\n",
    ])
}

/// Checks that the metrics port's HTTP parser never asks for more input past the size limit, and
/// that bytes arriving after a complete request do not change the result.
pub fn http(input: &[u8]) {
    let parsed = http::parse(input);
    assert!(parsed != http::Parsed::Incomplete || input.len() < http::MAX_REQUEST_LEN);
    let start = http::parse(&input[..input.len() / 2]);
    assert!(start == parsed || !matches!(start, http::Parsed::Request { .. }));
}

pub fn http_seeds() -> Vec<Vec<u8>> {
    let long = format!("HEAD /healthz HTTP/1.0\nCookie: {}\n\n", "a".repeat(8160));
    owned(&["GET /metrics?a=b HTTP/1.1\r\nHost: h\r\nAccept: */*\r\n\r\n", &long])
}

/// The `nodes.conf` of node number `myself` in a cluster of three: nodes 0 and 1 are primaries, and
/// node 2 is a replica of node 0.
fn nodes_file(myself: usize) -> String {
    let id = |node: usize| node.to_string().repeat(40);
    let line = |(node, (role, primary, slots)): (usize, (&str, String, &str))| {
        let mark = if node == myself { "myself," } else { "" };
        let address = format!("10.0.0.{node}:1@2,host,tls-port=0,nodename=n");
        format!("{} {address} {mark}{role} {primary} 0 0 {node} connected {slots}\n", id(node))
    };
    let nodes = [
        ("master", "-".into(), if myself == 0 { "0-9 [9->-" } else { "0-9" }),
        ("master", "-".into(), "10-19"),
        ("slave", id(0), ""),
    ];
    let text: String = nodes.into_iter().enumerate().map(line).collect();
    text.replace("->-", &format!("->-{}]", id(1))) + "vars currentEpoch 2 lastVoteEpoch 0\n"
}

fn node(file: &[u8]) -> Result<Cluster, String> {
    let mut rng = fastrand::Rng::with_seed(0);
    let topology = Topology::parse(file, false, &mut rng, 0)?;
    thread_local!(static CONFIG: Config = Config::default());
    Ok(Cluster::new(topology, CONFIG.with(|config| Settings::new(config, 2)), rng, 0))
}

/// Feeds cluster bus packets to a node, then checks that the node's `nodes.conf` still loads.
///
/// The first input byte picks the node and one of its links. The remaining bytes are the packets.
/// If those bytes parse as a `nodes.conf`, the node is built from them instead.
pub fn bus(input: &[u8]) {
    let Some((&choice, packets)) = input.split_first() else { return };
    let choice = usize::from(choice);
    let mut cluster = node(packets).or_else(|_| node(nodes_file(choice % 3).as_bytes())).unwrap();
    cluster.handle_tick();
    cluster.handle_accepted("10.0.0.9".into(), "10.0.0.0".into());
    let link = *cluster.links.keys().cycle().nth(choice / 3).unwrap();
    cluster.handle_input(link, packets, |_| {});
    cluster.observe(20_000, Default::default());
    cluster.handle_tick();
    cluster.settle();
    let file = cluster.file_text();
    assert_eq!(node(file.as_bytes()).err(), None, "{file}");
}

/// The seeds are the packets that a replica sends during a manual failover, a `FAIL`, a `PUBLISH`
/// and an `UPDATE` packet, a light `PUBLISH`, all of those packets joined, and a `nodes.conf`.
pub fn bus_seeds() -> Vec<Vec<u8>> {
    let mut replica = node(nodes_file(2).as_bytes()).unwrap();
    replica.handle_tick();
    for mode in [FailoverMode::Forced, FailoverMode::Takeover] {
        replica.request_manual_failover(mode).unwrap();
        replica.settle();
    }
    let actions = std::iter::from_fn(|| replica.next_action());
    let mut seeds: Vec<_> = actions
        .filter_map(|action| if let Action::Send(_, packet) = action { Some(packet) } else { None })
        .collect();
    let bodies = [
        (3, vec![b'1'; 40]),
        (4, b"\0\0\0\x01\0\0\0\x01ab".into()),
        (7, vec![b'1'; 8 + 40 + 2048]),
    ];
    for (kind, body) in bodies {
        let mut packet = [replica.bare_packet(crate::cluster::Kind::Vote), body].concat();
        let len = packet.len() as u32;
        packet[4..8].copy_from_slice(&len.to_be_bytes());
        packet[13] = kind;
        seeds.push(packet);
    }
    seeds.push(b"RCmb\0\0\0\x1a\0\x01\0\0\x80\x04\0\0\0\0\0\x01\0\0\0\x01ab".into());
    seeds.extend([seeds.concat(), nodes_file(0).into()]);
    seeds.into_iter().map(|seed| [&[6], &seed[..]].concat()).collect()
}

/// Parses the input as a Sentinel hello message, and as the `INFO` reply that a sentinel reads from
/// a monitored server.
pub fn hello(input: &[u8]) {
    if let Some(hello) = Hello::parse(input) {
        assert_eq!(Hello::parse(&hello.to_bytes()), Some(hello));
    }
    assert!(Report::parse(input).replicas.iter().all(|replica| replica.port != 0));
}

pub fn hello_seeds() -> Vec<Vec<u8>> {
    owned(&[
        "10.0.0.1,26379,abc,7,cache,::1,6379,5",
        "run_id:a\r\nrole:slave\r\nmaster_host:db.local\r\nmaster_port:1\r\nslave_priority:5\r\n\
         master_link_status:up\r\nmaster_link_down_since_seconds:7\r\nslave0:ip=::1,port=2\r\n",
    ])
}

/// A note of keyspace events. What is accepted must be written back as the same bytes.
pub fn events(input: &[u8]) {
    if let Some(note) = Note::parse(input) {
        assert_eq!(note.encode(), input);
    }
}

pub fn events_seeds() -> Vec<Vec<u8>> {
    let event = Event {
        history: b"__keyevent@0__:*",
        channel: b"__keyevent@0__:set",
        payload: b"key",
        is_eviction_on_keys_channel: false,
        is_asking: true,
    };
    let node = crate::cluster::NodeId::random(&mut fastrand::Rng::with_seed(1));
    let verdicts = vec![Verdict::Taken, Verdict::Ask(node), Verdict::Later];
    [Note::Batch(1, vec![event; 2]), Note::Answer(1, verdicts), Note::Loss]
        .iter()
        .map(Note::encode)
        .collect()
}
