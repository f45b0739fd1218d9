//! Tests that Herald knows every directive, command and ACL category of Redis 8 and Valkey, so that
//! their config files and ACL files load.

use crate::support::{Launch, Server, Value};

fn peers() -> [Server; 2] {
    [Launch::redis_8(""), Launch::valkey("")].map(Launch::start)
}

fn check_config(text: &str) {
    Launch::exactly("--check-config redis.conf").file("redis.conf", text).run().check(0, &[]);
}

#[test]
fn every_directive_of_a_peer_loads_with_its_default_value() {
    for peer in peers() {
        let settings = peer.client().call("CONFIG GET *");
        let line = |[name, value]: &[Value; 2]| format!("{} \"{}\"\n", name.text(), value.text());
        // These two have no value that says "off" in a config file.
        let is_settable =
            |[name, _]: &&[Value; 2]| !["replicaof", "slaveof"].contains(&&*name.text());
        let lines: Vec<_> =
            settings.items().as_chunks().0.iter().filter(is_settable).map(line).collect();
        assert!(lines.len() > 200, "{lines:?}");
        check_config(&lines.concat());
    }
}

#[test]
fn a_config_file_that_a_peer_has_rewritten_loads() {
    for program in [Launch::redis_8, Launch::valkey] {
        let peer = program("").with_config("peer.conf", "").start();
        peer.client().ok("ACL SETUSER app on >secret ~* +@read +hexpire");
        peer.client().ok("CONFIG REWRITE");
        assert!(peer.read_file("peer.conf").contains("user app"));
        check_config(&peer.read_file("peer.conf"));
    }
}

#[test]
fn rules_can_name_every_command_and_category_of_a_peer() {
    let herald = Server::start();
    let mut client = herald.client();
    for peer in peers() {
        let mut peer = peer.client();
        for (request, sign) in [("COMMAND LIST", "-"), ("ACL CAT", "-@")] {
            for name in peer.call(request).items() {
                client.ok(format!("ACL SETUSER app reset {sign}{}", name.text()));
            }
        }
    }
}
