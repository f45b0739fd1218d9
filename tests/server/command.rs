//! `COMMAND`, and the `HELP` subcommands.

use crate::support::{Server, Value};

#[test]
fn info_describes_a_command_in_both_protocols() {
    let server = Server::start();
    let mut client = server.client();
    client.answers(
        "COMMAND INFO PUBLISH nope",
        "[[publish :3 [+pubsub +loading +stale +fast] :0 :0 :0 [+@pubsub +@fast] [] [] []] $-1]",
    );
    client.resp3().answers(
        "COMMAND INFO spublish",
        "[[spublish :3 ~[+pubsub +loading +stale +fast] :1 :1 :1 ~[+@pubsub +@fast] ~[] \
         ~[{flags ~[+not_key] begin_search {type index spec {index :1}} \
         find_keys {type range spec {lastkey :0 keystep :1 limit :0}}}] ~[]]]",
    );
}

#[test]
fn info_finds_a_subcommand_by_its_full_name() {
    let server = Server::start();
    server.client().answers(
        "COMMAND INFO config|get",
        "[[config|get :-3 [+admin +noscript +loading +stale] :0 :0 :0 \
         [+@admin +@slow +@dangerous] [] [] []]]",
    );
}

#[test]
fn count_info_docs_and_list_agree() {
    let server = Server::start();
    let mut client = server.client();
    let count = client.call("COMMAND COUNT").integer() as usize;
    assert_eq!(client.call("COMMAND").items().len(), count);
    assert_eq!(client.call("COMMAND INFO").items().len(), count);
    assert_eq!(client.call("COMMAND DOCS").items().len(), 2 * count);
    let list = client.call("COMMAND LIST");
    assert_eq!(list.items().iter().filter(|name| !name.bytes().contains(&b'|')).count(), count);
}

#[test]
fn list_filters_by_pattern_category_or_module() {
    let server = Server::start();
    let mut client = server.client();
    client
        .answers_unordered("COMMAND LIST FILTERBY PATTERN *PUBLISH", "[publish spublish xpublish]");
    client.answers("COMMAND LIST FILTERBY PATTERN pubsub|numpa?", "[pubsub|numpat]");
    let in_category = client.call("COMMAND LIST FILTERBY ACLCAT pubsub");
    let has = |name: &str| in_category.items().contains(&Value::Bulk(name.into()));
    assert!(has("subscribe") && has("pubsub|channels") && !has("ping"));
    client.answers("COMMAND LIST FILTERBY ACLCAT nope", "[]");
    client.answers("COMMAND LIST FILTERBY MODULE nope", "[]");
    client.answers("COMMAND LIST FILTERBY nope x", "-ERR syntax error");
}

#[test]
fn docs_give_what_redis_cli_needs_for_hints() {
    let server = Server::start();
    let mut client = server.client().resp3();
    let reply = client.call("COMMAND DOCS subscribe nope");
    assert_eq!(reply.items().len(), 2);
    let docs = reply.get("subscribe");
    assert_eq!([docs.get("since").text(), docs.get("group").text()], ["2.0.0", "pubsub"]);
    let channel = &docs.get("arguments").items()[0];
    assert_eq!([channel.get("name").text(), channel.get("type").text()], ["channel", "string"]);
    assert_eq!(channel.get("flags").to_string(), "~[+multiple]");
    let reply = client.call("COMMAND DOCS config");
    assert_eq!(
        reply.get("config").get("subcommands").get("config|get").get("since").text(),
        "2.0.0"
    );
}

#[test]
fn getkeys_explains_why_there_are_none() {
    let server = Server::start();
    let mut client = server.client();
    for name in ["GETKEYS", "GETKEYSANDFLAGS"] {
        let no_keys = "-ERR The command has no key arguments";
        client.answers(format!("COMMAND {name} nope a"), "-ERR Invalid command specified");
        client.answers(format!("COMMAND {name} PUBLISH a b"), no_keys);
        client.answers(format!("COMMAND {name} SPUBLISH a b"), no_keys);
    }
}

#[test]
fn every_container_has_help() {
    let server = Server::start();
    let mut client = server.client();
    for name in ["CLIENT", "COMMAND", "CONFIG", "PUBSUB"] {
        let help = client.call([name, "HELP"]).to_string();
        assert!(help.starts_with(&format!("[+{name} <subcommand> ")), "{help}");
    }
}
