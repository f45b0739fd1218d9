//! Compares Herald's `COMMAND INFO` with Redis's, because clients use it to route and validate
//! requests. A command that Redis 7.0 lacks is compared with Redis 8, or else with Valkey.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Launch, Server, Value};

/// The expected arity, first key, last key and key step of each command that was added or changed
/// between Redis 7.0, which these tests run against, and Redis 7.2.
const SINCE_7_2: &[(&str, [i64; 4])] = &[
    ("cluster|myshardid", [2, 0, 0, 0]),
    ("waitaof", [4, 0, 0, 0]),
    ("client|no-touch", [3, 0, 0, 0]),
    ("client|setinfo", [4, 0, 0, 0]),
    ("command|getkeys", [-3, 0, 0, 0]),
    ("command|getkeysandflags", [-3, 0, 0, 0]),
    ("zrank", [-3, 1, 1, 1]),
    ("zrevrank", [-3, 1, 1, 1]),
];

/// The commands of Redis to which Valkey has added arguments.
const AS_IN_VALKEY: &[(&str, [i64; 4])] = &[("cluster|replicate", [-3, 0, 0, 0])];

/// The expected arity, first key, last key and key step of each command that only Herald has.
const HERALDS_OWN: &[(&str, [i64; 4])] = &[
    ("pubsub|addgroup", [4, 0, 0, 0]),
    ("pubsub|delgroup", [4, 0, 0, 0]),
    ("pubsub|groups", [2, 0, 0, 0]),
    ("pubsub|lagging", [-2, 0, 0, 0]),
    ("pubsub|patterns", [2, 0, 0, 0]),
    ("pubsub|position", [-3, 0, 0, 0]),
    ("pubsub|relay", [2, 0, 0, 0]),
    ("pubsub|restore-ids", [3, 0, 0, 0]),
    ("pubsub|settle", [5, 0, 0, 0]),
    ("pubsub|subscribers", [3, 0, 0, 0]),
    ("pubsub|top", [-2, 0, 0, 0]),
    ("xpublish", [-3, 1, 1, 1]),
];

fn shape(reply: &Value) -> Option<[i64; 4]> {
    let Value::Array(fields) = &reply.items()[0] else { return None };
    Some([1, 3, 4, 5].map(|field| fields[field].integer()))
}

#[test]
fn every_command_has_the_arity_and_key_positions_of_redis() {
    let (herald, redis) = (Server::start(), Launch::redis("").start());
    let newer = [Launch::redis_8(""), Launch::valkey("")].map(Launch::start);
    let mut herald = herald.client();
    let mut peers: Vec<_> = [&redis].into_iter().chain(&newer).map(Server::client).collect();
    let names: Vec<_> = herald.call("COMMAND LIST").items().iter().map(Value::text).collect();
    assert!(names.iter().any(|name| name == "pubsub|numsub"), "{names:?}");
    for name in &names {
        let request = ["COMMAND", "INFO", name];
        let changed = SINCE_7_2
            .iter()
            .chain(AS_IN_VALKEY)
            .chain(HERALDS_OWN)
            .find(|row| row.0 == name)
            .map(|row| row.1);
        let expected =
            changed.or_else(|| peers.iter_mut().find_map(|peer| shape(&peer.call(request))));
        assert!(expected.is_some(), "no peer has the command {name}");
        assert_eq!(shape(&herald.call(request)), expected, "{name}");
    }
}

/// The starts of the names of the commands that `docs/compatibility.md` lists as not built.
const NOT_BUILT: &str = "v trimslots client|import-source cluster|migrat cluster|syncslots \
                         cluster|getslotmigrations cluster|cancelslotmigrations";

/// The keywords of each command and subcommand in a `COMMAND DOCS` reply.
fn keywords(docs: &Value) -> BTreeMap<String, BTreeSet<String>> {
    fn parts<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
        map.items().chunks(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
    }
    let mut commands = BTreeMap::new();
    for [name, docs] in docs.items().as_chunks().0 {
        let (mut found, mut left) = (BTreeSet::new(), vec![docs]);
        while let Some(part) = left.pop() {
            found.extend(parts(part, "token").map(|token| token.text().to_uppercase()));
            left.extend(parts(part, "arguments").map_or(&[][..], Value::items));
        }
        commands.insert(name.text().to_lowercase(), found);
        commands.extend(parts(docs, "subcommands").map(keywords).unwrap_or_default());
    }
    commands
}

#[test]
fn herald_documents_every_command_and_keyword_of_redis_8_and_valkey() {
    let of = |launch: Launch| keywords(&launch.start().client().call("COMMAND DOCS"));
    let herald = of(Launch::herald(""));
    for (name, mut expected) in of(Launch::redis_8("")).into_iter().chain(of(Launch::valkey(""))) {
        if !NOT_BUILT.split(' ').any(|start| name.starts_with(start)) {
            // `MIGRATE` documents its empty key as a keyword.
            expected.remove("");
            let missing = herald.get(&name).map(|found| &expected - found);
            assert_eq!(missing, Some(BTreeSet::new()), "{name}");
        }
    }
}
