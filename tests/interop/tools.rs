//! Tests that `redis-cli` and `redis-benchmark` work against Herald.

use crate::support::{Server, assert_contains, build_every_type};
use crate::tool::Tool;

#[track_caller]
fn cli(server: &Server, arguments: &str) -> String {
    let exit = Tool::against(server, "redis-cli", arguments).finish();
    exit.check(0, &[]);
    exit.output
}

#[test]
fn redis_cli_subscribes_and_publishes_in_both_protocols() {
    for protocol in ["-2", "-3"] {
        let server = Server::start();
        let subscribers = [
            ("subscribe news", "subscribe\nnews\n1\n", "message\nnews\na b\n"),
            ("psubscribe n*", "psubscribe\nn*\n1\n", "pmessage\nn*\nnews\na b\n"),
        ]
        .map(|(request, confirmation, message)| {
            let arguments = format!("{protocol} --show-pushes yes {request}");
            let subscriber = Tool::against(&server, "redis-cli", &arguments);
            subscriber.wait_for_output(confirmation);
            (subscriber, message)
        });
        assert_eq!(cli(&server, &format!("{protocol} publish news 'a b'")), "2\n");
        for (subscriber, message) in subscribers {
            subscriber.wait_for_output(message);
        }
    }
}

#[test]
fn redis_cli_reads_resp3_maps() {
    assert_eq!(cli(&Server::start(), "-3 --no-raw config get hz"), "1# \"hz\" => \"10\"\n");
}

#[test]
fn redis_cli_authenticates_selects_and_shuts_down() {
    let mut server = Server::with("--requirepass secret");
    let login = "-a secret --no-auth-warning";
    assert!(cli(&server, &format!("{login} -n 3 client info")).contains(" db=3 "));
    assert_eq!(cli(&server, &format!("{login} shutdown")), "");
    server.wait_for_exit().check(0, &[]);
}

#[test]
fn redis_benchmark_publishes_with_no_warning() {
    let server = Server::start();
    let exit = Tool::against(&server, "redis-benchmark", "-n 100000 publish ch msg").finish();
    exit.check(0, &["100000 requests completed"]);
    let output = exit.output.to_lowercase();
    assert!(!output.contains("warn") && !output.contains("error"), "{output}");
    let info = server.client().info();
    assert!(info["cmdstat_publish"].starts_with("calls=100000,"));
    info.check("total_error_replies=0");
}

#[test]
fn redis_benchmark_runs_its_default_set_with_no_warning() {
    let server = Server::start();
    let exit = Tool::against(&server, "redis-benchmark", "-q -n 2000 -r 1000").finish();
    exit.check(0, &["PING_INLINE", "LRANGE_600", "MSET"]);
    let output = exit.output.to_lowercase();
    assert!(!output.contains("warn") && !output.contains("error"), "{output}");
    server.client().info().check("total_error_replies=0");
}

#[test]
fn redis_cli_scans_and_sizes_the_keys() {
    let server = Server::start();
    let keys = build_every_type(&mut server.client()).len();
    assert_eq!(cli(&server, "--scan").lines().count(), keys);
    for mode in ["--bigkeys", "--memkeys"] {
        assert_contains(&cli(&server, mode), &format!("Sampled {keys} keys in the keyspace!"));
    }
}
