//! Tests ACL users, their permissions, and what happens to connected clients when a user changes.

use crate::support::{Client, Server, assert_contains, wait_until};

pub const NO_KEY: &str = "-NOPERM No permissions to access a key";
pub const NO_CHANNEL: &str = "-NOPERM No permissions to access a channel";
pub const SECRET_HASH: &str = "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b";
const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

/// Gives the user `alice` the ACL `rules`, and returns a client that is authenticated as `alice`.
pub fn alice(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.ok(format!("ACL SETUSER alice on nopass {rules}"));
    client.ok("AUTH alice any");
    client
}

fn no_command(name: &str) -> String {
    format!("-NOPERM User alice has no permissions to run the '{name}' command")
}

#[test]
fn a_user_logs_in_with_any_of_its_passwords_while_it_is_on() {
    let server = Server::start();
    let [mut admin, mut client] = server.clients();
    admin.ok(format!("ACL SETUSER alice >one #{SECRET_HASH} +@all"));
    client.answers("AUTH alice one", WRONGPASS);
    admin.ok("ACL SETUSER alice on");
    client.ok("AUTH alice one");
    admin.ok("ACL SETUSER alice <one");
    client.answers("AUTH alice one", WRONGPASS);
    client.call("HELLO 2 AUTH alice secret");
    client.client_info().check("user=alice");
    client.answers("RESET", "+RESET");
    client.answers("ACL WHOAMI", "default");
    admin.ok("ACL SETUSER default off");
    server.client().answers("PING", "-NOAUTH Authentication required.");
}

#[test]
fn a_user_is_described_by_the_rules_that_still_count() {
    let server = Server::start();
    let mut admin = server.client();
    admin.ok("ACL SETUSER alice on >secret %R~a %W~a %r~b &c +GET +client|id -client +@hash -get (+set ~d)");
    admin.ok("ACL SETUSER alice +memory|usage -cluster");
    let commands = "-@all -client +@hash -get +memory|usage -cluster";
    assert_eq!(
        admin.call("ACL LIST").items()[0].text(),
        format!(
            "user alice on sanitize-payload #{SECRET_HASH} ~a %R~b resetchannels &c {commands} \
             (~d resetchannels -@all +set)"
        )
    );
    admin.resp3().answers(
        "ACL GETUSER alice",
        &format!(
            "{{flags ~[on sanitize-payload] passwords [{SECRET_HASH}] commands \"{commands}\" \
             keys \"~a %R~b\" channels \"&c\" \
             selectors [{{commands \"-@all +set\" keys \"~d\" channels \"\"}}]}}"
        ),
    );
}

#[test]
fn a_bad_rule_changes_nothing() {
    let server = Server::start();
    let mut admin = server.client();
    for (rule, reason) in [
        ("+nothing", "Unknown command or category name in ACL"),
        ("+config|nothing", "Unknown command or category name in ACL"),
        ("-select|0", "Unknown command or category name in ACL"),
        ("+config|get|port", "Allowing first-arg of a subcommand is not supported"),
        ("%X~a", "Syntax error"),
        ("(on)", "Syntax error"),
        ("<absent", "The password you are trying to remove from the user does not exist"),
    ] {
        let error = format!("-ERR Error in ACL SETUSER modifier '{rule}': {reason}");
        admin.answers(format!("ACL SETUSER alice on {rule}"), &error);
    }
    admin.answers(
        "ACL SETUSER alice (+get ~a",
        "-ERR Unmatched parenthesis in acl selector starting at '(+get'.",
    );
    admin.answers("ACL SETUSER 'a b'", "-ERR Usernames can't contain spaces or null characters");
    admin.answers("ACL USERS", "[default]");
}

#[test]
fn a_request_must_fit_within_one_selector() {
    let server = Server::start();
    let mut client =
        alice(&server, "+@string -incr +select|1 %R~read %W~write (+del +mget ~other)");
    client.ok("SELECT 1");
    client.answers("SELECT 2", &no_command("select"));
    client.answers("INCR write", &no_command("incr"));
    client.answers("CONFIG GET port", &no_command("config|get"));
    client.ok("SET write 1");
    client.answers("STRLEN write", ":1");
    client.answers("DEL other", ":0");
    for request in ["GET write", "SET write 2 GET", "SET read 1", "DEL write", "MGET read other"] {
        client.answers(request, NO_KEY);
    }
}

#[test]
fn a_pattern_subscription_needs_that_very_pattern() {
    let server = Server::start();
    let mut client = alice(&server, "+@pubsub &news.*");
    client.answers("PUBLISH news.a hello", ":0");
    client.answers("PSUBSCRIBE news.a*", NO_CHANNEL);
    client.answers("SUBSCRIBE news.a sport", NO_CHANNEL);
    client.answers("PSUBSCRIBE news.*", "[psubscribe news.* :1]");
}

#[test]
fn sort_looks_up_keys_only_for_a_user_that_may_read_all() {
    let server = Server::with("--rename-command SORT ORDER");
    let mut client = alice(&server, "+sort ~list ~w*");
    client.answers("ORDER list BY nosort", "[]");
    for option in ["BY", "GET"] {
        let error =
            format!("-ERR {option} option of SORT denied due to insufficient ACL permissions.");
        client.answers(format!("ORDER list {option} w*"), &error);
    }
    alice(&server, "%R~*").answers("ORDER list BY w* GET w*", "[]");
}

#[test]
fn a_repeated_option_hides_no_key() {
    let server = Server::start();
    let mut client = alice(&server, "+@all ~open ~STREAMS");
    for request in [
        "GEORADIUS open 0 0 1 km STORE open STORE closed",
        "GEORADIUSBYMEMBER open a 1 km STOREDIST open STOREDIST closed",
        "SORT open STORE open STORE closed",
        "XREADGROUP COUNT 1 GROUP group STREAMS STREAMS closed >",
    ] {
        client.answers(request, NO_KEY);
    }
}

#[test]
fn a_transaction_is_checked_when_queued_and_again_when_run() {
    let server = Server::start();
    let (mut admin, mut client) = (server.client(), alice(&server, "+@all ~a ~b"));
    client.ok("MULTI");
    client.answers("SET c 1", NO_KEY);
    client.answers("EXEC", "-EXECABORT Transaction discarded because of previous errors.");
    client.ok("MULTI");
    client.answers("SET a 1", "+QUEUED");
    client.answers("SET b 1", "+QUEUED");
    admin.ok("ACL SETUSER alice resetkeys ~b");
    client.answers(
        "EXEC",
        "[-NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
         EXEC call. This command is no longer allowed for the following reason: no permission to \
         touch the specified keys +OK]",
    );
    assert_eq!(admin.call("ACL LOG 1").items()[0].get("context").text(), "multi");
}

#[test]
fn a_blocked_command_is_checked_again_before_it_takes_anything() {
    let server = Server::start();
    let (mut admin, mut client) = (server.client(), alice(&server, "+blpop ~list"));
    client.send("BLPOP list 0");
    wait_until(|| admin.info().number("blocked_clients") == 1);
    admin.ok("ACL SETUSER alice resetkeys");
    admin.answers("RPUSH list a", ":1");
    client.receives(NO_KEY);
    admin.answers("LLEN list", ":1");
}

#[test]
fn revoking_a_channel_disconnects_its_subscribers_only() {
    let server = Server::start();
    let subscriber = |request| {
        let mut client = alice(&server, "+@all &kept &lost*");
        client.call(request);
        client
    };
    let mut kept = subscriber("SUBSCRIBE kept");
    let lost = ["SUBSCRIBE lost", "PSUBSCRIBE lost*", "SSUBSCRIBE lost"].map(subscriber);
    server.client().ok("ACL SETUSER alice resetchannels &k*");
    lost.into_iter().for_each(|mut client| client.check_closed());
    kept.check_quiet();
}

#[test]
fn deleting_a_user_disconnects_its_clients_after_the_reply() {
    let server = Server::start();
    let [mut caller, mut other] = [(); 2].map(|()| alice(&server, "+@all"));
    caller.answers("ACL DELUSER alice default", "-ERR The 'default' user cannot be removed");
    caller.answers("ACL DELUSER alice alice bob", ":1");
    caller.check_closed();
    other.check_closed();
}

/// Herald differs from Redis here: Redis runs the rest of the transaction as the default user.
#[test]
fn a_user_that_deletes_itself_in_a_transaction_runs_nothing_more() {
    let server = Server::start();
    let mut client = alice(&server, "+@all ~*");
    client.send_raw("MULTI\r\nACL DELUSER alice\r\nSET a 1\r\nEXEC\r\n");
    assert_contains(&String::from_utf8_lossy(&client.read_to_end()), "*2\r\n:1\r\n-NOPERM");
    server.client().answers("EXISTS a", ":0");
}

#[test]
fn client_kill_picks_clients_by_user() {
    let server = Server::start();
    let (mut admin, mut client) = (server.client(), alice(&server, ""));
    admin.answers("CLIENT KILL USER bob", "-ERR No such user 'bob'");
    admin.answers("CLIENT KILL USER alice", ":1");
    client.check_closed();
}

#[test]
fn refusals_are_counted_and_logged_but_dry_runs_are_not() {
    let server = Server::with("--acllog-max-len 3");
    let (mut admin, mut client) = (server.client(), alice(&server, "+get +publish"));
    for request in ["PING", "GET a", "PUBLISH b c", "AUTH bob secret", "GET a"] {
        client.call(request);
    }
    admin.answers(
        "ACL DRYRUN alice GET z",
        "\"User alice has no permissions to access the \\'z\\' key\"",
    );
    admin.ok("ACL DRYRUN default GET z");
    let log = admin.call("ACL LOG");
    let fields = ["count", "reason", "object", "username", "entry-id"];
    let entries =
        log.items().iter().map(|entry| fields.map(|name| entry.get(name).to_string()).join(" "));
    assert_eq!(
        entries.collect::<Vec<_>>(),
        [":2 key a alice :1", ":1 auth AUTH bob :3", ":1 channel b alice :2"]
    );
    admin.info().check(
        "acl_access_denied_auth=1 acl_access_denied_cmd=1 acl_access_denied_key=2 \
         acl_access_denied_channel=1",
    );
    admin.ok("ACL LOG RESET");
    admin.answers("ACL LOG", "[]");
}

#[test]
fn passwords_reach_no_log_and_no_monitor() {
    let server = Server::with("--loglevel debug --slowlog-log-slower-than 0");
    let [mut client, mut monitor] = server.clients();
    monitor.ok("MONITOR");
    client.ok("ACL SETUSER alice on >hunter2 +@all");
    client.ok("ACL DRYRUN alice AUTH hunter2");
    client.call("AUTH alice hunter22");
    client.call("HELLO 2 AUTH alice hunter2");
    let shown =
        [monitor.read(), monitor.read(), client.call("SLOWLOG GET"), client.call("ACL LOG")];
    let shown = format!("{shown:?} {}", server.log());
    assert_contains(&shown, "SETUSER \"(redacted)\"");
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn genpass_gives_as_many_digits_as_the_bits_need() {
    let server = Server::start();
    let mut client = server.client();
    for (bits, digits) in [("", 64), ("1", 1), ("5", 2), ("4096", 1024)] {
        let password = client.call(format!("ACL GENPASS {bits}")).text();
        assert_eq!(password.matches(|digit: char| digit.is_ascii_hexdigit()).count(), digits);
    }
    assert_ne!(client.call("ACL GENPASS").text(), client.call("ACL GENPASS").text());
    assert_contains(&client.call("ACL GENPASS 4097").to_string(), "a positive number up to 4096");
}

#[test]
fn a_script_has_the_rights_of_its_caller() {
    let server = Server::start();
    let mut client = alice(&server, "+eval +set +publish ~a* &news");
    let mut run = |script| client.call(["EVAL", script, "0"]).to_string();
    assert_eq!(run("return redis.call('set', 'a', 1)"), "+OK");
    assert_contains(&run("redis.call('set', 'b', 1)"), "in script: No permissions to access a key");
    assert_contains(&run("redis.call('publish', 'b', 1)"), "No permissions to access a channel");
    assert_contains(&run("redis.call('get', 'a')"), "no permissions to run the 'get' command");
    let check = "local may = redis.acl_check_cmd return {may('set', 'a', 1), may('set', 'b', 1)}";
    assert_eq!(run(check), "[:1 $-1]");
    assert_contains(&server.client().call("ACL LOG 1").to_string(), "context lua");
}
