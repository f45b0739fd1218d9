//! Tests `--ping`.

use crate::support::{Authority, Exit, Launch, Port, Server};

fn ping(server: &Server, flags: &str) -> Exit {
    let (file, dir) = (server.path("redis.conf"), server.path(""));
    Launch::exactly(&format!("--ping {} --dir {} {flags}", file.display(), dir.display())).run()
}

#[test]
fn the_config_gives_the_port_and_the_password() {
    for lines in [
        "",
        "requirepass secret",
        "user default on >secret +@all",
        "user default off\nuser copy on >secret +ping\nmasteruser copy\nmasterauth secret",
        "requirepass secret\nrename-command PING knock\nrename-command AUTH login",
    ] {
        let mut server = Launch::configured(lines).start();
        ping(&server, "").check(0, &["PONG"]);
        server.signal(libc::SIGKILL);
        server.wait_for_exit();
        ping(&server, "")
            .check(1, &[&format!("Could not connect to 127.0.0.1 port {}", server.port)]);
    }
}

#[test]
fn any_answer_but_pong_fails_with_the_reason() {
    let server = Launch::configured("requirepass secret").start();
    let exit = ping(&server, "--requirepass mistaken");
    exit.check(1, &["WRONGPASS"]);
    assert!(!exit.output.contains("mistaken"));
    ping(&server, "--requirepass ''").check(1, &["NOAUTH", "--requirepass"]);
    ping(&server, "--port 0").check(1, &["no port and no Unix socket"]);
    ping(&server, "--port x").check(1, &["port"]);
    server.signal(libc::SIGSTOP);
    ping(&server, "").check(1, &["did not answer"]);

    let stale = format!("replicaof 127.0.0.1 {}\nreplica-serve-stale-data no", Port::closed());
    ping(&Launch::configured(&stale).start(), "").check(1, &["MASTERDOWN"]);
}

#[test]
fn a_unix_socket_or_a_tls_port_will_do() {
    let server =
        Launch::exactly("redis.conf").file("redis.conf", "port 0\nunixsocket s.sock").start();
    ping(&server, "").check(0, &["PONG"]);

    let (authority, port) = (Authority::generate(), Port::reserve());
    let tls = format!(
        "port 0\nbind 127.0.0.1\ntls-port {port}\ntls-cert-file server.crt\ntls-key-file server.key\n"
    );
    let server = authority
        .launch(&port, "--port 0")
        .file("redis.conf", &tls)
        .file("other.crt", &Authority::generate().pem());
    let other = Authority::generate().issue();
    let server = server
        .file("2.crt", &other.certificate_pem())
        .file("2.key", &other.key.serialize_pem())
        .start();
    for flags in ["", "--tls-ca-cert-file ca.crt", "--tls-ca-cert-file other.crt"] {
        ping(&server, flags).check(0, &["PONG"]);
    }
    ping(&server, "--tls-cert-file 2.crt --tls-key-file 2.key").check(1, &["UnknownIssuer"]);
}
