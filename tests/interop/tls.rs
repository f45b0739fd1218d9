//! Tests Herald's TLS against `redis-cli --tls`, which uses OpenSSL.

use std::fs;
use std::process::Command;

use crate::support::{Exit, TlsServer, require_tool};
use crate::tool::Tool;

fn cli(server: &TlsServer, arguments: &str) -> Exit {
    let mut command = Command::new(require_tool("redis-cli", "redis-tools"));
    command
        .current_dir(server.plain.path(""))
        .args(["-h", "127.0.0.1", "-p", &server.port.to_string(), "--tls", "--cacert", "ca.crt"])
        .args(arguments.split(' '));
    Tool::spawn(&mut command).finish()
}

#[test]
fn redis_cli_is_served_only_with_a_certificate() {
    let server = TlsServer::with("");
    cli(&server, "--cert server.crt --key server.key ping").check(0, &["PONG"]);
    let anonymous = cli(&server, "ping");
    assert!(anonymous.code == Some(1) && !anonymous.output.contains("PONG"));
}

#[test]
fn one_version_1_certificate_serves_both_ends() {
    let server = TlsServer::with("");
    let identity = server.authority.reissue_as_version_1(server.authority.issue());
    fs::write(server.plain.path("server.crt"), identity.certificate_pem()).unwrap();
    fs::write(server.plain.path("server.key"), identity.key.serialize_pem()).unwrap();
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        server.plain.client().ok(format!("CONFIG SET tls-protocols {protocol}"));
        cli(&server, "--cert server.crt --key server.key ping").check(0, &["PONG"]);
    }
}
