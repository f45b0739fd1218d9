//! Sends the same random commands to Herald and Redis, and checks that the replies, the keyspace
//! notifications and the data agree.

use crate::grammar::random_command;
use crate::support::{Client, EffectsReader, Launch, Request, Server, Value, seeded_rng};

const STEPS: usize = 20_000;
const STEPS_PER_DIGEST: usize = 50;
const FLAGS: &str = "--enable-debug-command yes --notify-keyspace-events KEAnm";
/// Encoding thresholds so low that collections often convert between their compact and large
/// encodings.
const LOW_THRESHOLDS: &str = "--hash-max-listpack-entries 4 --hash-max-listpack-value 16 \
    --zset-max-listpack-entries 4 --zset-max-listpack-value 16 --set-max-intset-entries 4 \
    --list-max-listpack-size 3 --stream-node-max-entries 3";

/// Commands that reply in hash table order. Their replies are sorted before being compared.
const UNORDERED: &[&str] = &[
    "KEYS",
    "HKEYS",
    "HVALS",
    "SMEMBERS",
    "SPOP",
    "SRANDMEMBER",
    "SINTER",
    "SUNION",
    "SDIFF",
    "GEOSEARCH",
];

/// A server under comparison, with one client that sends the commands and one that subscribes to
/// every keyspace notification.
struct Subject {
    actor: Client,
    listener: Client,
    /// The names of the commands queued since `MULTI`.
    queued: Vec<String>,
    server: Server,
}

impl Subject {
    fn new(launch: Launch, protocol: u8) -> Self {
        let server = launch.start();
        let [mut actor, mut listener] = server.clients();
        actor.call(format!("HELLO {protocol}"));
        listener.call("PSUBSCRIBE *");
        Self { actor, listener, queued: Vec::new(), server }
    }

    /// Runs `command`, and returns its reply and the keyspace notifications that it caused.
    fn run(&mut self, command: &[String]) -> (Value, Vec<Value>) {
        let mut reply = self.actor.call(command);
        match (command[0].as_str(), &mut reply) {
            (name, Value::Line(line)) if line == b"+QUEUED" => self.queued.push(name.into()),
            ("MULTI", Value::Line(line)) if line == b"+OK" => self.queued.clear(),
            ("EXEC", Value::Array(replies)) => {
                self.queued
                    .iter()
                    .zip(replies)
                    .for_each(|(name, reply)| sort_unspecified(name, reply));
            }
            (name, reply) => sort_unspecified(name, reply),
        }
        self.listener.send("PING");
        let heard = std::iter::repeat_with(|| self.listener.read());
        let mut heard: Vec<_> = heard.take_while(|message| message.items().len() == 4).collect();
        // Ignore `keymiss` events when the command fails. Herald validates the arguments before it
        // looks up keys, while Redis sometimes looks up keys first.
        if reply.to_string().contains("-ERR") || reply.to_string().contains("-WRONGTYPE") {
            heard.retain(|message| !message.to_string().contains("keymiss"));
        }
        (reply, heard)
    }
}

fn sort_unspecified(name: &str, reply: &mut Value) {
    match (name, reply) {
        ("HGETALL", Value::Array(items) | Value::Map(items)) => items.as_chunks_mut::<2>().0.sort(),
        (_, reply) if UNORDERED.contains(&name) => *reply = reply.clone().sorted(),
        _ => {}
    }
}

/// Returns the `XGROUP CREATECONSUMER` to run before a command that names a consumer. This hides a
/// version difference: Redis 7.2 creates a consumer whenever one is named, and 7.0 only when the
/// consumer is given an entry.
fn consumer_creation(command: &[String]) -> Option<Vec<String>> {
    let key = match command[0].as_str() {
        "XREADGROUP" => &command[command.len() - 2],
        "XCLAIM" | "XAUTOCLAIM" => &command[1],
        _ => return None,
    };
    Some(["XGROUP", "CREATECONSUMER", key, &command[2], &command[3]].map(String::from).into())
}

fn compare(seed: u64, protocol: u8, flags: &str) {
    let (mut rng, flags) = (seeded_rng(seed), format!("{FLAGS} {flags}"));
    let mut herald = Subject::new(Launch::herald(&format!("{flags} --appendonly yes")), protocol);
    let mut redis = Subject::new(Launch::redis(&flags), protocol);
    let replica = Launch::redis(&flags).start();
    let (mut effects, mut link) = (EffectsReader::of(&herald.server), replica.client());
    let mut notifications = 0;
    for step in 1..=STEPS {
        let command = random_command(&mut rng);
        for command in consumer_creation(&command).into_iter().chain([command]) {
            let (got, expected) = (herald.run(&command), redis.run(&command));
            assert_eq!(got, expected, "step {step}: {}", command.describe());
            notifications += got.1.len();
        }
        if step % STEPS_PER_DIGEST == 0 {
            assert_eq!(herald.server.digest(), redis.server.digest(), "step {step}");
            link.send_raw(effects.take());
            link.send("ECHO replayed");
            while link.read() != Value::Bulk(b"replayed".into()) {}
            assert_eq!(replica.digest(), redis.server.digest(), "the effects up to step {step}");
        }
    }
    let restarted = herald.server.restart(&format!("{flags} --appendonly yes"));
    assert_eq!(restarted.digest(), redis.server.digest(), "after replaying the append-only file");
    assert!(notifications > STEPS / 2, "only {notifications} notifications were compared");
}

#[test]
fn random_commands_on_packed_values_agree_with_redis_in_resp2() {
    compare(2, 2, "");
}

#[test]
fn random_commands_on_large_values_agree_with_redis_in_resp3() {
    compare(3, 3, LOW_THRESHOLDS);
}
