//! Tests protected mode, which needs a client with a non-loopback address. The server runs in its
//! own network namespace, which has one such address and no route out, and `redis-cli` runs in the
//! same namespace.

use std::process::Command;

use crate::support::{Launch, Server, assert_contains, require_tool};
use crate::tool::Tool;

pub const OUTSIDE: &str = "192.0.2.1";
pub const LOOPBACK: &str = "127.0.0.1";

pub fn start_isolated() -> Server {
    require_tool("unshare", "util-linux");
    require_tool("ip", "iproute2");
    Launch::herald(&format!("--bind {LOOPBACK} {OUTSIDE}"))
        .through(&["unshare", "--map-root-user", "--net"])
        .after_shell(&format!("ip link set lo up && ip address add {OUTSIDE}/32 dev lo"))
        .start()
}

pub fn inside(server: &Server) -> Command {
    let mut command = Command::new(require_tool("nsenter", "util-linux"));
    command.args([
        "--target",
        &server.pid().to_string(),
        "--user",
        "--net",
        "--preserve-credentials",
    ]);
    command
}

pub fn cli(server: &Server, host: &str, arguments: &[&str]) -> String {
    let mut command = inside(server);
    command
        .arg(require_tool("redis-cli", "redis-tools"))
        .args(["-h", host, "-p", &server.port.to_string()])
        .args(arguments);
    Tool::spawn(&mut command).finish().output
}

#[test]
fn outsiders_are_denied_until_protected_mode_is_off() {
    let server = start_isolated();
    let denied = "DENIED Redis is running in protected mode";
    assert_contains(&cli(&server, OUTSIDE, &["ping"]), denied);
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "protected-mode", "no"]), "OK\n");
    assert_eq!(cli(&server, OUTSIDE, &["ping"]), "PONG\n");
}

#[test]
fn outsiders_may_log_in_once_there_is_a_password() {
    let server = start_isolated();
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "requirepass", "secret"]), "OK\n");
    assert_contains(&cli(&server, OUTSIDE, &["ping"]), "NOAUTH");
    assert_eq!(cli(&server, OUTSIDE, &["-a", "secret", "--no-auth-warning", "ping"]), "PONG\n");
}

#[test]
fn outsiders_are_denied_the_metrics_too() {
    let server = start_isolated();
    let status = |host: &str| {
        let script = format!(
            "exec 3<>/dev/tcp/{host}/9121; printf 'GET /healthz HTTP/1.1\\r\\n\\r\\n' >&3; head -1 <&3"
        );
        Tool::spawn(inside(&server).args(["bash", "-c", &script])).finish().output
    };
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "metrics-port", "9121"]), "OK\n");
    assert_contains(&status(OUTSIDE), "403 Forbidden");
    assert_contains(&status(LOOPBACK), "200 OK");
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "metrics-bind", OUTSIDE]), "OK\n");
    assert_contains(&status(OUTSIDE), "200 OK");
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "metrics-bind", ""]), "OK\n");
    assert_eq!(cli(&server, LOOPBACK, &["config", "set", "protected-mode", "no"]), "OK\n");
    assert_contains(&status(OUTSIDE), "200 OK");
}
