//! HyperLogLog.

use crate::support::{Observed, Server};

#[test]
fn the_string_holds_the_runs_and_the_cached_count() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("PFADD k", ":1");
    client.answers("PFADD k", ":0");
    client.answers("PFADD k a b c", ":1");
    client.answers("PFADD k b", ":0");
    client.answers(
        "GET k",
        r#""HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80`\xf3\x80P\xb1\x84K\xfb\x80BZ""#,
    );
    client.answers("PFCOUNT k", ":3");
    client.answers(
        "GET k",
        r#""HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ""#,
    );
    client.answers("PFDEBUG DECODE k", r#""Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603""#);
    client.answers("PFCOUNT missing", ":0");
}

#[test]
fn a_union_is_dense_if_any_source_is() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("PFADD a 1 2 3", ":1");
    client.answers("PFADD b 3 4", ":1");
    client.answers("PFCOUNT a b missing", ":4");
    client.ok("PFMERGE k a b");
    client.answers("PFDEBUG ENCODING k", "+sparse");
    client.answers("PFDEBUG TODENSE b", ":1");
    client.ok("PFMERGE k b");
    client.answers("PFDEBUG ENCODING k", "+dense");
    client.answers("PFDEBUG DECODE k", "-ERR HLL encoding is not sparse");
    client.answers("PFCOUNT k", ":4");
}

#[test]
fn other_strings_and_damaged_counters_are_refused() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET empty ''");
    client.answers("PFADD empty a", "-WRONGTYPE Key is not a valid HyperLogLog string value.");
    client.answers("PFCOUNT empty", "-WRONGTYPE Key is not a valid HyperLogLog string value.");
    client.answers("PFADD k a", ":1");
    client.answers("APPEND k more", ":25");
    client.answers("PFCOUNT k", "-INVALIDOBJ Corrupted HLL object detected");
    client.answers("PFMERGE other k", "-INVALIDOBJ Corrupted HLL object detected");
    client.answers("EXISTS other", ":0");
    client.answers("PFDEBUG GETREG k", "-INVALIDOBJ Corrupted HLL object detected");
    client.answers("PFDEBUG COUNT k", "-ERR Unknown PFDEBUG subcommand 'COUNT'");
    client.answers("PFDEBUG GETREG missing", "-ERR The specified key does not exist");
}

#[test]
fn only_real_changes_are_announced_and_propagated() {
    let mut client = Observed::start();
    client.causes("PFADD k a", "pfadd k", "PFADD k a");
    client.causes("PFADD k a", "", "");
    client.causes("PFCOUNT k", "", "PFCOUNT k");
    client.causes("PFCOUNT k k", "", "");
    client.causes("PFMERGE k", "pfadd k", "PFMERGE k");
}

#[test]
fn the_self_test_passes() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("PFSELFTEST");
}

#[test]
fn counts_and_bytes_are_those_of_redis_at_every_size() {
    let server = Server::with("--enable-debug-command yes");
    let mut client = server.client();
    for (total, count, encoding, digest) in [
        (100, ":100", "+sparse", "[+d54283dd980d412a3e3af40fa50385b0e75769ba]"),
        (1000, ":1001", "+sparse", "[+2b8570dd7ebaf5d3d9cd90b946c2a7b905fca12a]"),
        (20000, ":19891", "+dense", "[+a6f5dd0988ae4860e57d2ae66f26763bfbb57bef]"),
    ] {
        let elements: Vec<_> = (0..total).map(|number| number.to_string()).collect();
        client.answers(format!("PFADD k {}", elements.join(" ")), ":1");
        client.answers("PFCOUNT k", count);
        client.answers("PFDEBUG ENCODING k", encoding);
        client.answers("DEBUG DIGEST-VALUE k", digest);
    }
}
