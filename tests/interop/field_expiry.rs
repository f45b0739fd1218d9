//! Compares Herald's hash commands with those of Redis 8.8, and moves hashes with field expiry
//! between Herald and both Redis 8.8 and Valkey 9.1.

use fastrand::Rng;

use crate::support::{Client, Launch, REPLICATING, Server, Value, seeded_rng, wait_until};

const KEYS: [&str; 4] = ["h0", "h1", "h2", "h3"];
const FIELDS: [&str; 5] = ["a", "b", "c", "1", "2"];

fn pick(rng: &mut Rng, choices: &str) -> String {
    rng.choice(choices.split('|').collect::<Vec<_>>()).unwrap().into()
}

/// A random hash command. Expiry times are absolute, and either long past or far ahead, so that the
/// result does not depend on when the command runs.
fn random_command(rng: &mut Rng) -> String {
    let (key, other_key) = (rng.choice(KEYS).unwrap(), rng.choice(KEYS).unwrap());
    let names: Vec<_> = (0..rng.usize(1..4)).map(|_| rng.choice(FIELDS).unwrap()).collect();
    let value = if rng.u8(..) < 8 { "x".repeat(70) } else { pick(rng, "1|7|2.5|word") };
    let pairs: String = names.iter().map(|name| format!(" {name} {value}")).collect();
    let (field, count) = (names[0], names.len());
    let fields = format!("FIELDS {count} {}", names.join(" "));
    let seconds = pick(rng, "1|4102444800|4102444801|4102444802|4102444803");
    let (exat, pxat) = (format!("EXAT {seconds}"), format!("PXAT {seconds}250"));
    let condition = pick(rng, "||NX|XX|GT|LT");
    match rng.u32(..20) {
        0..3 => format!("HSET {key} {pairs}"),
        3 => format!("HEXPIREAT {key} {seconds} {condition} {fields}"),
        4 | 5 => format!("HPEXPIREAT {key} {seconds}500 {condition} {fields}"),
        6..9 => {
            let expiry = pick(rng, &format!("|KEEPTTL|{exat}|{pxat}"));
            format!("HSETEX {key} {} {expiry} FIELDS {count} {pairs}", pick(rng, "||FNX|FXX"))
        }
        9 | 10 => {
            format!("HGETEX {key} {} {fields}", pick(rng, &format!("|PERSIST|{exat}|{pxat}")))
        }
        11..14 => {
            format!("{} {key} {fields}", pick(rng, "HPERSIST|HGETDEL|HEXPIRETIME|HPEXPIRETIME"))
        }
        14..17 => format!("{} {key} {field} 2", pick(rng, "HINCRBY|HINCRBYFLOAT|HSETNX")),
        17 => format!("{} {key} {field}", pick(rng, "HGET|HEXISTS|HSTRLEN|HDEL|HMGET")),
        18 => pick(rng, &format!("HLEN {key}|DEBUG DIGEST-VALUE {key}|DEL {key}")),
        _ => pick(rng, &format!("COPY {key} {other_key} REPLACE|RENAME {key} {other_key}")),
    }
}

/// Removes, repeats, moves or replaces one of the arguments after the key.
fn garble(rng: &mut Rng, command: &str) -> String {
    let mut words: Vec<_> = command.split_whitespace().map(String::from).collect();
    if command.contains("FIELDS") {
        let (index, other) = (rng.usize(2..words.len()), rng.usize(2..words.len()));
        match rng.u32(..4) {
            0 => _ = words.remove(index),
            1 => words.insert(other, words[index].clone()),
            2 => words.swap(index, other),
            _ => words[index] = pick(rng, "FIELDS|0|-1|x|9223372036854775807|PERSIST|FNX|GT"),
        }
    }
    words.join(" ")
}

/// Every field's value and expiry time. Valkey's digest leaves expiry times out.
fn contents(server: &Server) -> Vec<String> {
    let (mut client, fields) = (server.client(), FIELDS.join(" "));
    let requests = KEYS.iter().flat_map(|key| {
        [format!("HMGET {key} {fields}"), format!("HPEXPIRETIME {key} FIELDS 5 {fields}")]
    });
    requests.map(|request| client.call(request).to_string()).collect()
}

fn write_randomly(server: &Server, rng: &mut Rng, count: usize) {
    let mut client = server.client();
    (0..count).for_each(|_| _ = client.call(random_command(rng)));
    client.call("HSETEX h0 PXAT 4102444800000 FIELDS 1 a 1");
}

fn events(listener: &mut Client) -> Vec<String> {
    listener.send("PING");
    let messages = std::iter::repeat_with(|| listener.read());
    let is_event = |message: &Value| message.items().len() == 4;
    messages.take_while(is_event).map(|message| message.to_string()).collect()
}

#[test]
fn random_hash_commands_get_the_replies_and_events_of_redis_8() {
    let (mut rng, flags) =
        (seeded_rng(1), format!("{REPLICATING} --notify-keyspace-events EAnSTIV"));
    let servers = [Server::with(&flags), Launch::redis_8(&flags).start()];
    let mut listeners = servers.each_ref().map(Server::client);
    listeners.iter_mut().for_each(|listener| _ = listener.call("PSUBSCRIBE __*"));
    for protocol in ["HELLO 2", "HELLO 3"] {
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(|client| _ = client.call(protocol));
        for _ in 0..5000 {
            let mut command = random_command(&mut rng);
            if rng.u8(..) < 50 {
                command = garble(&mut rng, &command);
            }
            let [own, expected] = clients.each_mut().map(|client| {
                client.send(&*command);
                client.read_raw().escape_ascii().to_string()
            });
            assert_eq!(own, expected, "{command}");
            let [own, expected] = listeners.each_mut().map(events);
            assert_eq!(own, expected, "{command}");
        }
        assert_eq!(contents(&servers[0]), contents(&servers[1]));
    }
}

/// Calls `test` with a source and a target, for both directions between Herald and each peer.
/// `sets_dialect` says whether Herald is told which peer it writes for.
fn with_each_peer(sets_dialect: bool, mut test: impl FnMut(Launch, Launch)) {
    for (peer, dialect) in
        [(Launch::redis_8 as fn(&str) -> Launch, "redis"), (Launch::valkey, "valkey")]
    {
        let flags = format!("{REPLICATING} --repl-diskless-sync no");
        let dialect = if sets_dialect { dialect } else { "redis" };
        let herald = || Launch::herald(&format!("{flags} --rdb-dialect {dialect}"));
        test(herald(), peer(&flags));
        test(peer(&flags), herald());
    }
}

#[test]
fn field_expiry_is_replicated_in_both_directions() {
    let mut rng = seeded_rng(2);
    with_each_peer(false, |primary, replica| {
        let (primary, replica) = (primary.start(), replica.start());
        write_randomly(&primary, &mut rng, 200);
        replica.follow(&primary);
        for _ in 0..20 {
            assert_eq!(contents(&replica), contents(&primary));
            write_randomly(&primary, &mut rng, 50);
            replica.catch_up_with(&primary);
        }
        primary.client().answers("HSETEX brief PX 20 FIELDS 2 a 1 b 2", ":1");
        wait_until(|| primary.client().call("EXISTS brief").integer() == 0);
        replica.catch_up_with(&primary);
        replica.client().answers("EXISTS brief", ":0");
        primary.client().info().check("sync_full=1");
    });
}

#[test]
fn field_expiry_moves_in_a_snapshot_and_in_a_payload_in_both_directions() {
    let mut rng = seeded_rng(3);
    with_each_peer(true, |source, target| {
        let source = source.start();
        write_randomly(&source, &mut rng, 200);
        source.client().ok("SAVE");
        let snapshot = std::fs::read(source.path("dump.rdb")).unwrap();
        let target = target.bytes("dump.rdb", &snapshot).start();
        for _ in 0..20 {
            assert_eq!(contents(&target), contents(&source));
            write_randomly(&source, &mut rng, 30);
            target.client().ok("FLUSHALL");
            let keys = KEYS.join(" ");
            source
                .client()
                .ok(format!("MIGRATE 127.0.0.1 {} '' 0 9000 COPY KEYS {keys}", target.port));
        }
    });
}
