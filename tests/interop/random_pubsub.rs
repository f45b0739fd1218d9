//! Sends the same random Pub/Sub commands to Herald and Redis, and compares what each client
//! receives.

use fastrand::Rng;

use crate::support::{Client, Launch, Request, Server, Value, random_bytes, seeded_rng};

const CONNECTIONS: usize = 5;
const STEPS: usize = 4000;

const CHANNELS: &[&str] =
    &["", "a", "b", "ab", "abc", "a.b", "news.a", "x:id:y", "a*", "[a]", "]", "\\", "-", "^", "é"];
const PATTERNS: &[&str] = &[
    "", "*", "**", "?", "??", "a*", "*b", "*.*", "news.*", "*:id:*", "a*b*c", "a\\*", "\\[a]",
    "\\", "a\\", "[", "[]", "[^]", "[a", "[^a]", "[a-]", "[b-a]", "[]a]", "[\\]]", "[a-c]*", "*[",
    "é",
];
const GLOB_BYTES: &[u8] = b"aabb.**?[]^-\\";

fn name(rng: &mut Rng, known: &[&str]) -> Vec<u8> {
    if rng.u8(..4) > 0 {
        return known[rng.usize(..known.len())].into();
    }
    (0..rng.usize(1..6)).map(|_| *rng.choice(GLOB_BYTES).unwrap()).collect()
}

fn random_request(rng: &mut Rng) -> Vec<Vec<u8>> {
    let (command, known, count) = match rng.u8(..32) {
        0..=2 => ("SUBSCRIBE", CHANNELS, 1..4),
        3..=6 => ("PSUBSCRIBE", PATTERNS, 1..4),
        7 => ("SSUBSCRIBE", CHANNELS, 0..4),
        8..=9 => ("UNSUBSCRIBE", CHANNELS, 0..3),
        10..=11 => ("PUNSUBSCRIBE", PATTERNS, 0..3),
        12 => ("SUNSUBSCRIBE", CHANNELS, 0..3),
        13 => ("PUBSUB CHANNELS", PATTERNS, 0..2),
        14 => ("PUBSUB SHARDCHANNELS", PATTERNS, 0..2),
        15 => ("PUBSUB NUMSUB", CHANNELS, 0..4),
        16 => ("PUBSUB SHARDNUMSUB", CHANNELS, 0..4),
        17 => ("PUBSUB NUMPAT", CHANNELS, 0..1),
        18 => ("PING", CHANNELS, 0..3),
        19 => ("RESET", CHANNELS, 0..1),
        20..=21 => ("SPUBLISH", CHANNELS, 1..2),
        _ => ("PUBLISH", CHANNELS, 1..2),
    };
    let mut request = command.arguments();
    request.extend((0..rng.usize(count)).map(|_| name(rng, known)));
    if command.ends_with("PUBLISH") {
        let len = if rng.u8(..50) == 0 { rng.usize(..100_000) } else { rng.usize(..20) };
        request.push(random_bytes(rng, len));
    }
    request
}

/// Reads everything that the server has sent to the client so far, using a `PING` as an end marker.
fn drain(client: &mut Client) -> Vec<Value> {
    client.send("PING drained");
    let is_marker = |value: &Value| {
        let marker = Value::Bulk(b"drained".into());
        *value == marker || *value == Value::Array(vec![Value::Bulk(b"pong".into()), marker])
    };
    std::iter::repeat_with(|| client.read()).take_while(|value| !is_marker(value)).collect()
}

fn is_kind(value: &Value, suffix: &str) -> bool {
    matches!(value, Value::Array(items) | Value::Push(items)
        if matches!(items.first(), Some(Value::Bulk(kind)) if kind.ends_with(suffix.as_bytes())))
}

/// Sorts the parts of `values` that come in hash table order, and leaves all other order intact.
fn sort_unspecified(request: &[Vec<u8>], values: &mut [Value]) {
    for run in values.chunk_by_mut(|a, b| is_kind(a, "pmessage") && is_kind(b, "pmessage")) {
        run.sort();
    }
    if request.get(1).is_some_and(|word| word.ends_with(b"CHANNELS")) {
        values.iter_mut().for_each(|value| *value = value.clone().sorted());
    }
    if request.len() == 1 && values.iter().all(|value| is_kind(value, "unsubscribe")) {
        let mut names: Vec<_> = values.iter().map(|value| value.items()[1].clone()).collect();
        names.sort();
        for (value, name) in values.iter_mut().zip(names) {
            if let Value::Array(items) | Value::Push(items) = value {
                items[1] = name;
            }
        }
    }
}

/// Sends `request` from the client at index `sender`, and returns what each client then receives.
fn step(clients: &mut [Client], sender: usize, request: &[Vec<u8>]) -> Vec<Vec<Value>> {
    clients[sender].send(request);
    let own = drain(&mut clients[sender]);
    if request[0] == b"RESET" && sender % 2 == 1 {
        clients[sender].call("HELLO 3");
    }
    let mut received: Vec<_> = clients.iter_mut().map(drain).collect();
    received[sender].splice(..0, own);
    received.iter_mut().for_each(|values| sort_unspecified(request, values));
    received
}

/// Connects the clients. Odd-numbered clients use RESP3, and the others use RESP2.
fn connect(server: &Server) -> Vec<Client> {
    let connect = |number| if number % 2 == 1 { server.client().resp3() } else { server.client() };
    (0..CONNECTIONS).map(connect).collect()
}

#[test]
fn a_random_exchange_gets_the_replies_and_messages_of_redis() {
    let mut rng = seeded_rng(1);
    let (herald, redis) = (Server::start(), Launch::redis("").start());
    let (mut ours, mut theirs) = (connect(&herald), connect(&redis));
    let mut deliveries = 0;
    for number in 0..STEPS {
        let (sender, request) = (rng.usize(..CONNECTIONS), random_request(&mut rng));
        let mut expected = step(&mut theirs, sender, &request);
        // Redis 7.0 sends a subscribed publisher its own message before the `PUBLISH` reply, while
        // 7.2 and Herald send it after. Reorder the expected values to match 7.2.
        expected[sender].sort_by_key(|value| is_kind(value, "message"));
        let got = step(&mut ours, sender, &request);
        assert_eq!(got, expected, "step {number}: connection {sender}: {}", request.describe());
        deliveries += got.iter().flatten().filter(|value| is_kind(value, "message")).count();
    }
    assert!(deliveries > STEPS / 10, "only {deliveries} messages were compared");
}
