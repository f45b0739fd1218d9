//! Tests the server's log output.

use std::fs;

use crate::support::{Launch, Server, assert_contains, wait_until};

#[test]
fn a_line_has_the_pid_role_time_and_level() {
    let server = Server::start();
    let log = server.log();
    let line = log.lines().find(|line| line.ends_with(" * Ready to accept connections tcp"));
    let rest = line.unwrap().strip_prefix(&format!("{}:M ", server.pid())).unwrap();
    let shape = rest.replace(|letter: char| letter.is_ascii_digit(), "9");
    let shape = shape.replace(|letter: char| letter.is_ascii_alphabetic(), "a");
    assert!(shape.starts_with("99 aaa 9999 99:99:99.999 * "), "{rest}");
}

#[test]
fn the_log_file_survives_rotation() {
    let mut server = Launch::herald("--logfile herald.log").spawn();
    wait_until(|| server.read_file("herald.log").contains("Ready to accept connections"));
    fs::rename(server.path("herald.log"), server.path("herald.log.1")).unwrap();
    server.signal(libc::SIGTERM);
    assert_eq!(server.wait_for_exit().output, "");
    assert_contains(&server.read_file("herald.log"), "ready to exit");
    assert!(!server.read_file("herald.log.1").contains("ready to exit"));
}

#[test]
fn loglevel_chooses_the_lines_and_can_change() {
    let server = Launch::herald("--loglevel warning").spawn();
    let mut client = server.client();
    client.ok("CONFIG SET loglevel verbose");
    assert!(!server.log().contains("Ready to accept") && !server.log().contains("Accepted"));
    let newcomer = server.client();
    server.wait_for_log(&format!(" - Accepted {}", newcomer.local_address()));
}

#[test]
fn a_password_is_never_logged() {
    let server = Server::with("--loglevel debug --requirepass hunter2");
    let mut client = server.client();
    client.send_raw("AUTH hunter2\r\nCONFIG SET requirepass hunter3\r\nAUTH \"hunter3\r\n");
    client.read_to_end();
    assert_contains(&server.log(), "Protocol error");
    assert!(!server.log().contains("hunter"));
}

#[test]
fn the_log_format_can_change() {
    let server = Server::with("--log-format json --log-timestamp-format iso8601");
    let log = server.log();
    let line = log.lines().last().unwrap().replace(|letter: char| letter.is_ascii_digit(), "");
    let line = line.replace("-:\"", "+:\"");
    assert_eq!(
        line,
        r#"{"pid":,"role":"primary","timestamp":"--T::.+:","level":"notice","message":"Ready to accept connections tcp"}"#
    );
    server.client().ok("CONFIG SET log-format logfmt");
    server.client().ok("SAVE");
    server.wait_for_log("level=notice message=\"DB saved on disk\"");
}
