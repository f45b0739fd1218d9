//! Tests that `DUMP`, `RESTORE` and `MIGRATE` move keys unchanged between Herald and Redis, in both
//! directions.

use crate::support::{Client, Launch, Server, build_every_type, stream_state};

const FLAGS: &str = "--enable-debug-command yes";

fn in_both_directions(flags: &str, test: impl Fn(&Server, &Server)) {
    let flags = format!("{FLAGS} {flags}");
    test(&Server::with(&flags), &Launch::redis(&flags).start());
    test(&Launch::redis(&flags).start(), &Server::with(&flags));
}

fn contents(client: &mut Client, key: &str) -> Vec<String> {
    let mut contents = vec![client.call(["DEBUG", "DIGEST-VALUE", key]).to_string()];
    if key.starts_with("stream:") {
        contents.extend(stream_state(client, key));
    }
    contents
}

#[test]
fn a_payload_of_every_type_is_restored_by_the_other() {
    for compression in ["--rdbcompression yes", "--rdbcompression no"] {
        in_both_directions(compression, |source, target| {
            let (mut source, mut target) = (source.client(), target.client());
            for key in build_every_type(&mut source) {
                let deadline = source.call(["PEXPIRETIME", &key]).integer().max(0).to_string();
                let payload = source.call(["DUMP", &key]);
                target.ok([
                    b"RESTORE",
                    key.as_bytes(),
                    deadline.as_bytes(),
                    payload.bytes(),
                    b"ABSTTL",
                ]);
                assert_eq!(contents(&mut target, &key), contents(&mut source, &key), "{key}");
            }
        });
    }
}

#[test]
fn keys_of_every_type_migrate_to_the_other() {
    in_both_directions("", |source, target| {
        let (port, mut source, mut target) = (&target.port, source.client(), target.client());
        let keys = build_every_type(&mut source);
        let before: Vec<_> = keys.iter().map(|key| contents(&mut source, key)).collect();
        source.ok(format!("MIGRATE 127.0.0.1 {port} '' 0 10000 KEYS {}", keys.join(" ")));
        source.answers("DBSIZE", ":0");
        assert_eq!(keys.iter().map(|key| contents(&mut target, key)).collect::<Vec<_>>(), before);
    });
}
