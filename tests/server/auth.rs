//! Tests authentication with `requirepass`, `AUTH` and `HELLO ... AUTH`.

use crate::support::Server;

const NOAUTH: &str = "-NOAUTH Authentication required.";
const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

#[test]
fn commands_are_refused_until_the_password_is_given() {
    let server = Server::with("--requirepass secret");
    let mut client = server.client();
    for request in ["PING", "SUBSCRIBE a", "PUBLISH a b", "CONFIG GET *", "INFO", "SHUTDOWN"] {
        client.answers(request, NOAUTH);
    }
    for request in ["AUTH secre", "AUTH secrets", "AUTH ''", "AUTH secret\0", "AUTH bob secret"] {
        client.answers(request, WRONGPASS);
    }
    client.answers("PING", NOAUTH);
    client.ok("AUTH secret");
    client.info().check("acl_access_denied_auth=5");
    server.client().ok("AUTH default secret");
    server.client().ok("QUIT");
}

#[test]
fn a_failed_auth_does_not_log_a_client_out() {
    let server = Server::with("--requirepass secret");
    let mut client = server.client();
    client.ok("AUTH secret");
    client.answers("AUTH wrong", WRONGPASS);
    client.answers("AUTH a b c", "-ERR syntax error");
    client.check_quiet();
}

#[test]
fn auth_without_a_configured_password_says_so() {
    let server = Server::start();
    let mut client = server.client();
    client.answers(
        "AUTH secret",
        "-ERR AUTH <password> called without any password configured for the default user. Are \
         you sure your configuration is correct?",
    );
    client.ok("AUTH default anything");
}

#[test]
fn hello_authenticates_or_changes_nothing() {
    let server = Server::with("--requirepass secret");
    let mut client = server.client();
    client.answers(
        "HELLO 3",
        "-NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
         <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
         RESP protocol version at the same time",
    );
    client.answers("HELLO 3 SETNAME early AUTH default wrong", WRONGPASS);
    client.ok("AUTH secret");
    client.client_info().check("resp=2 name=");
    let mut client = server.client();
    client.call("HELLO 3 AUTH default secret SETNAME app");
    client.client_info().check("resp=3 name=app");
}

#[test]
fn reset_logs_a_client_out() {
    let server = Server::with("--requirepass secret");
    let mut client = server.client();
    client.ok("AUTH secret");
    client.answers("RESET", "+RESET");
    client.answers("PING", NOAUTH);
}

#[test]
fn a_new_password_binds_new_connections_only() {
    let server = Server::start();
    let mut old = server.client();
    old.ok("CONFIG SET requirepass secret");
    old.check_quiet();
    let mut new = server.client();
    new.answers("PING", NOAUTH);
    old.ok("CONFIG SET requirepass ''");
    new.check_quiet();
}
