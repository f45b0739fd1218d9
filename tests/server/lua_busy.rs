//! Scripts that run past `busy-reply-threshold`.

use crate::support::{Client, Server, assert_contains, wait_until};

const BUSY: &str =
    "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
const WRITES_FOR_EVER: &str =
    "redis.call('SET', 'half', 1) redis.call('SET', 'half', 2) while true do end";

fn start(flags: &str) -> Server {
    Server::with(&format!("--busy-reply-threshold 5 {flags}"))
}

fn wait_until_busy(client: &mut Client) {
    wait_until(|| client.call("PING").text().starts_with("BUSY"));
}

#[test]
fn a_kill_stops_a_script_wherever_it_is() {
    let server = start("");
    let [mut caller, mut other] = server.clients();
    for script in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('SET', 'k', 1)",
        "local function f(n) for _ = 1, n > 0 and 9 or 0 do coroutine.resume(coroutine.create(f), n - 1) end end f(50)",
        "return ('a'):rep(200):find(('a*'):rep(50) .. 'b')",
        "table.sort({1, 2, 3}, function() while true do end end)",
        "local t, f = {}, table.foreach for _ = 1, 40 do t = {[t] = f, [{[t] = f}] = f} end f(t, f)",
    ] {
        caller.send(["EVAL", script, "0"]);
        caller.send("ECHO next");
        wait_until_busy(&mut other);
        other.answers("FUNCTION KILL", BUSY);
        other.ok("SCRIPT KILL");
        assert_contains(&caller.read().text(), "ERR Script killed by user with SCRIPT KILL");
        caller.receives("next");
        other.answers("EXISTS k", ":0");
    }
    other.answers("SCRIPT KILL", "-NOTBUSY No scripts in execution right now.");
}

#[test]
fn a_client_whose_request_came_with_the_script_is_answered() {
    let server = start("--enable-debug-command yes");
    let [mut sleeper, mut caller, mut other] = server.clients();
    [&mut sleeper, &mut caller, &mut other].into_iter().for_each(Client::check_quiet);
    sleeper.send("DEBUG SLEEP 0.1");
    caller.send("EVAL 'while true do end' 0");
    wait_until_busy(&mut other);
    server.client().ok("SCRIPT KILL");
    assert_contains(&caller.read().text(), "killed");
}

#[test]
fn a_write_that_was_confirmed_before_a_script_reaches_replicas_while_that_runs() {
    let primary = Server::replicating("--busy-reply-threshold 5");
    let reader = primary.replica("");
    let mut caller = primary.client();
    caller.send_raw("SET k 1\r\nEVAL 'while true do end' 0\r\n");
    wait_until(|| reader.client().call("GET k").to_string() == "1");
    primary.client().ok("SCRIPT KILL");
}

#[test]
fn a_caller_that_leaves_does_not_end_its_script() {
    let server = start("");
    let [mut caller, mut other] = server.clients();
    caller.send("EVAL 'while true do end' 0");
    wait_until_busy(&mut other);
    drop(caller);
    server.client().answers("GET k", BUSY);
    other.ok("SCRIPT KILL");
    wait_until(|| other.call("PING").text() == "PONG");
    wait_until(|| other.info().number("connected_clients") == 1);
}

#[test]
fn a_running_function_shows_in_the_statistics() {
    let server = start("");
    let [mut caller, mut other] = server.clients();
    caller.call([
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('spin', function() while true do end end)",
    ]);
    caller.send("FCALL spin 1 k");
    wait_until_busy(&mut other);
    let stats = other.call("FUNCTION STATS");
    assert_eq!(stats.get("running_script").get("command").to_string(), "[FCALL spin 1 k]");
    other.ok("FUNCTION KILL");
    assert_contains(&caller.read().text(), "killed");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server_and_leaves_nothing_in_the_file() {
    let mut server = start("--appendonly yes");
    let [mut caller, mut other] = server.clients();
    caller.ok("SET whole 1");
    caller.send(["EVAL", WRITES_FOR_EVER, "0"]);
    wait_until_busy(&mut other);
    assert_contains(&other.call("SCRIPT KILL").text(), "UNKILLABLE");
    other.ok("UNWATCH");
    other.answers("SHUTDOWN", BUSY);
    other.send("SHUTDOWN NOSAVE");
    server.wait_for_exit().check(0, &[]);
    let file = server.read_file("appendonlydir/appendonly.aof.1.incr.aof");
    assert!(file.contains("whole") && !file.contains("half"), "{file}");
}

#[test]
fn a_signal_is_obeyed_unless_half_a_script_would_be_saved() {
    for (script, save, waits) in [
        ("while true do end", "60 1", false),
        (WRITES_FOR_EVER, "", false),
        (WRITES_FOR_EVER, "60 1", true),
    ] {
        let mut server = start("");
        let [mut caller, mut other] = server.clients();
        caller.ok(["CONFIG", "SET", "save", save]);
        caller.send(["EVAL", script, "0"]);
        wait_until_busy(&mut other);
        server.signal(libc::SIGTERM);
        if waits {
            server.wait_for_log("The shutdown waits for a script");
            other.send("SHUTDOWN NOSAVE");
        }
        server.wait_for_exit().check(0, &[]);
        assert_eq!(server.path("dump.rdb").exists(), script != WRITES_FOR_EVER);
    }
}
