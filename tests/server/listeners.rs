//! Tests the addresses, ports and Unix sockets that the server listens on.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::{Client, Launch, Port, Server, wait_for};

/// The correct behaviour depends on whether the machine has IPv6. The test asserts the behaviour
/// that applies, instead of skipping on a machine without IPv6.
#[test]
fn ipv6_is_served_where_the_machine_has_it_and_refused_clearly_elsewhere() {
    let server = Server::with("--bind 127.0.0.1 -::1");
    let mut subscriber = server.client();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        let mut publisher = Client::connect((Ipv6Addr::LOCALHOST, server.port.number)).unwrap();
        publisher.client_info().check(&format!("laddr=[::1]:{}", server.port));
        publisher.answers("PUBLISH ch hi", ":1");
        subscriber.receives("[message ch hi]");
    } else {
        let warning = "Could not create server TCP listening socket ::1";
        server.wait_for_log(warning);
        Launch::herald("--bind ::1").run().check(1, &[warning]);
    }
}

#[test]
fn only_the_bound_addresses_are_served() {
    let server = Server::with("--bind 127.0.0.1 127.0.0.2");
    let connect = |last| Client::connect((Ipv4Addr::new(127, 0, 0, last), server.port.number));
    connect(1).unwrap().check_quiet();
    connect(2).unwrap().check_quiet();
    assert!(connect(3).is_err());
}

#[test]
fn a_unix_socket_serves_beside_tcp() {
    let server = Server::with("--unixsocket {dir}/herald.sock --unixsocketperm 640");
    let path = server.path("herald.sock");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    let mut subscriber = Client::connect_unix(&path).unwrap();
    subscriber.client_info().check(&format!("flags=U addr={}:0", path.display()));
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    server.client().answers("PUBLISH ch hi", ":1");
    subscriber.receives("[message ch hi]");
}

#[test]
fn port_0_leaves_only_the_unix_socket() {
    let server = Server::with("--port 0 --unixsocket herald.sock");
    server.wait_for_log("Ready to accept connections unix");
    Client::connect_unix(&server.path("herald.sock")).unwrap().info().check("tcp_port=0");
    assert!(Client::connect(server.port.address()).is_err());
}

#[test]
fn the_socket_of_a_killed_server_is_replaced() {
    let mut killed = Server::with("--unixsocket herald.sock");
    killed.signal(libc::SIGKILL);
    killed.wait_for_exit();
    let path = killed.path("herald.sock");
    let _server = Server::with(&format!("--unixsocket '{}'", path.display()));
    Client::connect_unix(&path).unwrap().check_quiet();
}

#[test]
fn listening_nowhere_stops_start_up() {
    Launch::herald("--port 0").run().check(1, &["Configured to not listen anywhere"]);
}

#[test]
fn a_taken_port_stops_start_up() {
    let port = Port::taken();
    let failure = format!("Failed listening on port {port} (tcp), aborting");
    Launch::herald(&format!("--port {port}")).run().check(1, &["Address already in use", &failure]);
}

#[test]
fn config_set_moves_the_port_and_keeps_the_clients() {
    let (server, port) = (Server::start(), Port::reserve());
    let mut client = server.client();
    client.ok(format!("CONFIG SET port {port}"));
    Client::connect(port.address()).unwrap().info().check(&format!("tcp_port={port}"));
    assert!(Client::connect(server.port.address()).is_err());
    client.check_quiet();
}

#[test]
fn config_set_moves_the_bound_address() {
    let server = Server::start();
    server.client().ok("CONFIG SET bind 127.0.0.2");
    Client::connect((Ipv4Addr::new(127, 0, 0, 2), server.port.number)).unwrap().check_quiet();
    assert!(Client::connect(server.port.address()).is_err());
}

#[test]
fn config_set_of_a_taken_port_is_rolled_back() {
    let (server, port) = (Server::start(), Port::taken());
    server.client().answers(
        format!("CONFIG SET timeout 77 port {port}"),
        "-ERR CONFIG SET failed (possibly related to argument 'port') - Unable to listen on this \
         port. Check server logs.",
    );
    let mut client = server.client();
    client.answers("CONFIG GET port", &format!("[port {}]", server.port));
    client.answers("CONFIG GET timeout", "[timeout 0]");
}

#[test]
fn config_set_of_a_taken_address_is_rolled_back() {
    let server = Server::start();
    let _rival = TcpListener::bind((Ipv4Addr::new(127, 0, 0, 2), server.port.number)).unwrap();
    server.client().answers(
        "CONFIG SET bind 127.0.0.2",
        "-ERR CONFIG SET failed (possibly related to argument 'bind') - Failed to bind to \
         specified addresses.",
    );
    server.client().answers("CONFIG GET bind", "[bind 127.0.0.1]");
}

#[test]
fn the_unix_socket_gets_its_group() {
    // The last of the user's groups, which is not the default one if the user has several.
    let last_word = |option| {
        let output = std::process::Command::new("id").arg(option).output().unwrap().stdout;
        String::from_utf8(output).unwrap().split_whitespace().last().unwrap().to_owned()
    };
    let server = Server::with(&format!("--unixsocket s --unixsocketgroup {}", last_word("-Gn")));
    assert_eq!(fs::metadata(server.path("s")).unwrap().gid().to_string(), last_word("-G"));
    let launch = Launch::herald("--unixsocket s --unixsocketgroup no-such-group");
    launch.run().check(1, &["no group is called 'no-such-group'"]);
}

/// The seconds until TCP probes the client, from the kernel's table of sockets.
fn keepalive_timer_s(server: &Server, client: &Client) -> Option<u64> {
    let (local, peer) = (server.port.address().port(), client.local_address().port());
    let ends = format!(":{local:04X} 0100007F:{peer:04X} 01 ");
    wait_for(|| {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let (_, rest) = table.split_once(&ends)?;
        match rest.split(' ').nth(1)?.split_once(':')? {
            ("00", _) => Some(None),
            ("02", ticks) => Some(Some(u64::from_str_radix(ticks, 16).ok()? / 100)),
            // The last reply has not been acknowledged yet.
            _ => None,
        }
    })
}

#[test]
fn each_new_client_gets_the_current_keepalive() {
    let server = Server::start();
    let mut admin = server.client();
    for keepalive_s in [300, 5000, 0, 1000] {
        admin.ok(format!("CONFIG SET tcp-keepalive {keepalive_s}"));
        for _ in 0..3 {
            let mut client = server.client();
            client.check_quiet();
            let timer_s = keepalive_timer_s(&server, &client);
            assert_eq!(timer_s.map_or(0, |left| left.next_multiple_of(100)), keepalive_s);
        }
    }
}
