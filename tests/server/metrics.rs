//! Tests the Prometheus endpoint that `metrics-port` enables.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};

use crate::support::{
    Client, Launch, Node, Port, Server, assert_contains, form_cluster, wait_until,
};

fn exchange(port: &Port, request: &str) -> String {
    let mut client = Client::connect(port.address()).unwrap();
    client.send_raw(request);
    String::from_utf8(client.read_to_end()).unwrap()
}

fn get(port: &Port, path: &str) -> String {
    exchange(port, &format!("GET {path} HTTP/1.1\r\nHost: herald\r\n\r\n"))
}

#[track_caller]
fn check_samples(port: &Port, samples: &[&str]) {
    let response = get(port, "/metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 OK\r\n"), "{head}");
    assert!(head.ends_with(&format!("Content-Length: {}", body.len())), "{head}");
    samples.iter().for_each(|sample| assert_contains(body, &format!("\n{sample}\n")));
}

#[test]
fn a_primary_and_its_replica_report_under_the_exporters_names() {
    let [port, replica_port] = [(); 2].map(|()| Port::reserve());
    let primary = Server::replicating(&format!("--metrics-port {port}"));
    let _replica = primary.replica(&format!("--metrics-port {replica_port}"));
    let mut client = primary.client();
    client.ok("SET k v");
    client.call("LPUSH k v");
    client.answers("PUBLISH news abc", ":0");
    let samples = [
        "redis_up 1",
        "redis_connected_slaves 1",
        "redis_rdb_last_bgsave_status 1",
        r#"redis_db_keys{db="db0"} 1"#,
        r#"redis_commands_total{cmd="set"} 1"#,
        r#"redis_errors_total{err="WRONGTYPE"} 1"#,
        "# TYPE herald_pubsub_message_bytes_total counter\nherald_pubsub_message_bytes_total 3",
    ];
    check_samples(&port, &samples);
    let labels = format!(r#"master_host="127.0.0.1",master_port="{}""#, primary.port);
    check_samples(&replica_port, &[&format!("redis_master_link_up{{{labels}}} 1")]);
}

#[test]
fn a_sentinel_and_a_cluster_node_report_too() {
    let (port, closed) = (Port::reserve(), Port::closed());
    let sentinel = Server::sentinel(&format!(
        "metrics-port {port}\nsentinel monitor a,b=c 127.0.0.1 {closed} 1"
    ));
    let labels = format!(r#"master_address="127.0.0.1:{closed}",master_name="a,b=c""#);
    check_samples(&port, &[&format!("redis_sentinel_master_sentinels{{{labels}}} 1")]);
    assert!(get(&port, "/healthz").ends_with("\r\n\r\nok\n"));
    drop(sentinel);

    let _node = Node::start(Launch::herald, &format!("--metrics-port {port}"));
    check_samples(&port, &["redis_cluster_state 0", "redis_cluster_known_nodes 1"]);
    assert!(get(&port, "/healthz").ends_with("\r\n\r\ncluster down\n"));
}

#[test]
fn health_is_answered_during_a_slow_script() {
    let port = Port::reserve();
    let server = Server::with(&format!("--metrics-port {port} --busy-reply-threshold 10"));
    let [mut runner, mut client] = server.clients();
    runner.send(["EVAL", "while true do end", "0"]);
    wait_until(|| get(&port, "/healthz").starts_with("HTTP/1.1 503"));
    check_samples(&port, &["redis_up 1"]);
    client.ok("SCRIPT KILL");
    wait_until(|| get(&port, "/healthz").starts_with("HTTP/1.1 200"));
}

#[test]
fn bad_requests_are_refused_and_idle_ones_dropped() {
    let port = Port::reserve();
    let _server = Server::with(&format!("--metrics-port {port}"));
    let mut idle: Vec<_> = (0..20).map(|_| Client::connect(port.address()).unwrap()).collect();
    for (request, status) in [
        ("GET /other HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("*1\r\n$4\r\nPING\r\n", "400"),
        (&format!("GET /{}", "a".repeat(9000)), "431"),
    ] {
        assert!(exchange(&port, request).starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
    }
    assert!(exchange(&port, "HEAD /healthz?x HTTP/1.1\r\n\r\n").ends_with("Length: 3\r\n\r\n"));
    idle[19].send_raw("GET /met");
    idle.iter_mut().for_each(Client::check_closed);
}

#[test]
fn the_port_is_opened_and_closed_at_run_time() {
    let (server, port, taken) = (Server::start(), Port::reserve(), Port::taken());
    let mut client = server.client();
    client.ok(format!("CONFIG SET metrics-port {port}"));
    let refusal = client.call(format!("CONFIG SET metrics-port {taken}")).text();
    assert_contains(&refusal, "Unable to listen on this port");
    check_samples(&port, &["redis_connected_clients 1"]);
    client.ok("CONFIG SET metrics-port 0");
    assert!(Client::connect(port.address()).is_err());
    Launch::herald(&format!("--metrics-port {taken}")).run().check(1, &["(metrics), aborting"]);
}

#[track_caller]
fn wait_for_readiness(port: &Port, expected: &str) {
    let status = if expected == "ok" { "HTTP/1.1 200 " } else { "HTTP/1.1 503 " };
    wait_until(|| {
        let response = get(port, "/readyz");
        response.starts_with(status) && response.ends_with(&format!("\r\n\r\n{expected}\n"))
    });
}

#[test]
fn a_replica_is_ready_from_its_first_sync_until_it_diverges() {
    let (primary, port) = (Server::replicating(""), Port::reserve());
    let replica = Server::with(&format!(
        "--metrics-port {port} --databases 1 --replicaof 127.0.0.1 {}",
        Port::closed()
    ));
    wait_for_readiness(&port, "not synced with the primary yet");
    assert!(get(&port, "/healthz").ends_with("\r\n\r\nok\n"));
    replica.follow(&primary);
    wait_for_readiness(&port, "ok");
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", Port::closed()));
    wait_for_readiness(&port, "ok");
    replica.follow(&primary);
    primary.client().pipeline(["SELECT 1", "SET k v"]);
    wait_for_readiness(&port, "diverged from the primary");
}

#[test]
fn a_primary_is_not_ready_while_it_loads_cannot_save_or_shuts_down() {
    let port = Port::reserve();
    let server = Server::replicating(&format!(
        "--metrics-port {port} --save '3600 1' --shutdown-timeout 100"
    ));
    let mut client = server.client();
    wait_for_readiness(&port, "ok");
    fs::create_dir(server.path("dump.rdb")).unwrap();
    client.call("BGSAVE");
    wait_for_readiness(&port, "cannot write to disk");
    fs::remove_dir(server.path("dump.rdb")).unwrap();
    client.ok("SAVE");
    wait_for_readiness(&port, "ok");

    let replica = server.replica("");
    replica.signal(libc::SIGSTOP);
    client.pipeline((0..2_000).map(|number| format!("SET {number} v")));
    client.ok("SAVE");
    client.send("SHUTDOWN");
    wait_for_readiness(&port, "shutting down");

    let launch = Launch::herald(&format!("--metrics-port {port} --key-load-delay 10000"));
    let server = launch.after(server).spawn();
    server.wait_for_log("Server initialized");
    wait_for_readiness(&port, "loading");
}

#[test]
fn the_port_can_have_an_address_of_its_own() {
    let port = Port::reserve();
    let server = Server::with(&format!("--metrics-port {port} --metrics-bind 127.0.0.2"));
    let is_open = |last: u8, port: &Port| {
        Client::connect(SocketAddr::from((Ipv4Addr::new(127, 0, 0, last), port.address().port())))
            .is_ok()
    };
    assert_eq!(
        [is_open(1, &port), is_open(2, &port), is_open(2, &server.port)],
        [false, true, false]
    );
    let mut client = server.client();
    assert_contains(
        &client.call("CONFIG SET metrics-bind 192.0.2.1").text(),
        "'metrics-bind') - Failed to bind",
    );
    assert!(is_open(2, &port));
    client.ok("CONFIG SET metrics-bind ''");
    assert_eq!([is_open(1, &port), is_open(2, &port)], [true, false]);
}

#[test]
fn every_metric_that_the_dashboard_and_the_alerts_name_is_served() {
    let ports = [(); 2].map(|()| Port::reserve());
    let nodes =
        ports.each_ref().map(|port| Node::start(Launch::herald, &format!("--metrics-port {port}")));
    form_cluster(&nodes, 1);
    nodes[0].client().ok("SET k v");
    let pages = ports.map(|port| get(&port, "/metrics")).concat();
    for text in [
        include_str!("../../docs/deploy/dashboard.json"),
        include_str!("../../docs/deploy/alerts.yml"),
    ] {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        let names: Vec<_> = words
            .filter(|word| word.starts_with("redis_") || word.starts_with("herald_"))
            .collect();
        assert!(names.len() > 15);
        for name in names {
            assert!(pages.contains(&format!("\n# TYPE {name} ")), "no metric is named {name}");
        }
    }
}
