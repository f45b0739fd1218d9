//! Tests loading and saving ACL users in the config file and in the ACL file.

use std::fs;

use crate::acl::{NO_KEY, SECRET_HASH};
use crate::support::{Launch, Server, assert_contains};

const USERS: &str =
    "user alice on >secret ~a +get (+set ~b)\n\nuser default on nopass ~* &* +@all\n";

fn with_acl_file(text: &[u8]) -> Launch {
    Launch::herald("--aclfile users.acl").bytes("users.acl", text)
}

fn check_alice(server: &Server) {
    let mut client = server.client();
    client.ok("AUTH alice secret");
    client.ok("SET b 1");
    client.answers("SET a 1", NO_KEY);
}

#[test]
fn the_acl_file_is_read_however_an_editor_saved_it() {
    let windows = format!("\u{feff}# Users\n{USERS}").replace('\n', "\r\n");
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [USERS.as_bytes(), windows.as_bytes(), &utf16] {
        check_alice(&with_acl_file(text).start());
    }
}

#[test]
fn load_restores_what_was_saved_and_disconnects_named_users() {
    let server = with_acl_file(USERS.as_bytes()).start();
    let [mut admin, mut client] = server.clients();
    admin.ok("ACL SETUSER bob on nopass");
    admin.ok("ACL SAVE");
    assert_contains(
        &server.read_file("users.acl"),
        &format!("alice on sanitize-payload #{SECRET_HASH}"),
    );
    admin.answers("ACL DELUSER alice", ":1");
    client.ok("AUTH bob any");
    admin.ok("ACL LOAD");
    client.check_closed();
    admin.answers("ACL USERS", "[alice bob default]");
    check_alice(&server);
}

#[test]
fn the_error_for_a_bad_line_points_out_an_invisible_character() {
    for line in [
        "user\u{a0}a on",
        "user a on\u{a0}nopass",
        "\x1b[1muser a on",
        "user a on\u{200b}",
        "user\ta",
    ] {
        with_acl_file(line.as_bytes()).run().check(1, &["users.acl:1", "an invisible character"]);
    }
}

#[test]
fn a_bad_acl_file_changes_nothing_and_is_reported_without_passwords() {
    let server = with_acl_file(USERS.as_bytes()).start();
    let text = "user a on +nothing\nuser b <hunter2\nhunter2\nuser a\nuser c hunter2";
    fs::write(server.path("users.acl"), text).unwrap();
    server.client().answers(
        "ACL LOAD",
        "-ERR users.acl:1: Error in applying operation '+nothing': Unknown command or category name \
         in ACL. users.acl:2: The password you are trying to remove from the user does not exist. \
         users.acl:3 should start with user keyword followed by the username. WARNING: Duplicate \
         user 'a' found on line 4. users.acl:5: Syntax error in rule 1, which is not shown as it \
         may be a password. WARNING: ACL errors detected, no \
         change to the previously active ACL rules was performed",
    );
    check_alice(&server);
    with_acl_file(text.as_bytes()).run().check(1, &["because of ACL errors: users.acl:1"]);
}

#[test]
fn load_disconnects_the_default_users_subscribers_of_a_revoked_channel() {
    let server = with_acl_file(b"").start();
    let [mut admin, mut subscriber] = server.clients();
    subscriber.call("SUBSCRIBE news");
    fs::write(server.path("users.acl"), "user default on nopass +@all").unwrap();
    admin.ok("ACL LOAD");
    subscriber.check_closed();
}

#[test]
fn requirepass_holds_unless_a_file_defines_the_default_user() {
    let launch =
        |users| Launch::herald("--requirepass secret --aclfile users.acl").file("users.acl", users);
    launch("user bob").start().client().answers("PING", "-NOAUTH Authentication required.");
    let server = launch(USERS).start();
    server.client().check_quiet();
    assert_contains(&server.log(), "'requirepass' has no effect");
}

#[test]
fn check_config_reports_every_bad_user_without_passwords() {
    let text = "user a >hunter2 +nothing\nuser b hunter2\nuser b\n";
    let exit = Launch::exactly("--check-config redis.conf").file("redis.conf", text).run();
    exit.check(1, &["line 1 of", "'+nothing'", "line 2 of", "Syntax error", "Duplicate user"]);
    assert!(!exit.output.contains("hunter2"), "{}", exit.output);
    Launch::herald("--aclfile users.acl --user a").run().check(1, &["ACL file path is invalid"]);
}

#[test]
fn config_rewrite_keeps_users_and_the_default_users_password() {
    let server = Launch::configured(&format!("{USERS}user gone on")).start();
    let mut admin = server.client();
    admin.answers("ACL DELUSER gone", ":1");
    admin.ok(["ACL", "SETUSER", "o'hara", "~\"a", "(\"~b)\" +get)"]);
    admin.ok("CONFIG SET requirepass sesame");
    admin.ok("CONFIG REWRITE");
    let users = admin.call("ACL LIST").to_string();

    let server = Launch::exactly("redis.conf --port {port}").after(server).start();
    let mut admin = server.client();
    admin.ok("AUTH sesame");
    admin.answers("ACL LIST", &users);
    check_alice(&server);
}

#[test]
fn config_rewrite_refuses_to_lose_a_change_to_an_included_user() {
    let server = Launch::configured("include users.conf").file("users.conf", USERS).start();
    let mut admin = server.client();
    admin.ok("CONFIG REWRITE");
    assert!(!server.read_file("redis.conf").contains("alice"));
    admin.answers("ACL DELUSER alice", ":1");
    assert_contains(&admin.call("CONFIG REWRITE").to_string(), "users.conf has changed");
}

#[test]
fn the_append_only_file_is_replayed_whatever_the_default_user_may_do() {
    let server = Server::with("--appendonly yes --appendfsync always");
    let mut client = server.client();
    client.answers("RPUSH list a", ":1");
    client.ok("SET name:a Ann");
    client.answers("SORT list ALPHA GET name:* STORE names", ":1");
    let server = server.restart("--appendonly yes --user default on nopass +lrange ~names");
    server.client().answers("LRANGE names 0 -1", "[Ann]");
}

#[test]
fn a_rule_about_databases_loads_only_if_it_restricts_nothing() {
    let server = with_acl_file(b"user default on nopass ~* &* alldbs +@all").start();
    server.client().ok("SELECT 9");
    for rule in ["db=0,1", "resetdbs", "(db=2 +get)"] {
        let launch = with_acl_file(format!("user app on nopass {rule}").as_bytes());
        launch.run().check(1, &["cannot restrict a user to some databases"]);
    }
    with_acl_file(b"user app on nopas").run().check(1, &["operation 'nopas': Syntax error"]);
}
