//! `FUNCTION` and `FCALL`.

use crate::support::{Client, Launch, Observed, Request, Server, assert_contains};

fn library(name: &str, function: &str, body: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)"
    )
}

#[track_caller]
fn load(client: &mut Client, name: &str, function: &str, body: &str) {
    client.answers(["FUNCTION", "LOAD", "REPLACE", &library(name, function, body)], name);
}

#[test]
fn a_function_gets_its_keys_and_arguments() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "l", "Both", "return {keys, args}");
    client.answers("FCALL bOTH 1 a b c", "[[a] [b c]]");
    client.answers(
        "FCALL_RO both 0",
        "-ERR Can not execute a script with write flag using *_ro command.",
    );
    client.ok("FUNCTION DELETE l");
    client.answers("FCALL both 0", "-ERR Function not found");
}

#[test]
fn libraries_are_listed_with_their_descriptions_and_flags() {
    let server = Server::start();
    let mut client = server.client().resp3();
    let source = "#!lua name=l\nredis.register_function{function_name = 'f', description = 'd', \
                  callback = function() return 1 end, flags = {'allow-stale', 'no-writes'}}";
    client.answers(["FUNCTION", "LOAD", source], "l");
    client.answers("FUNCTION LIST LIBRARYNAME L*", "[{library_name l engine LUA functions [{name f description d flags ~[+no-writes +allow-stale]}]}]");
    client.answers("FCALL_RO f 0", ":1");
    assert_eq!(client.info().number("number_of_functions"), 1);
}

#[test]
fn a_load_that_fails_changes_nothing() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "l", "f", "return 1");
    load(&mut client, "m", "g", "return 2");
    for (source, problem) in [
        (library("l", "G", ""), "Function G already exists"),
        (library("l", "f", "("), "Error compiling function"),
        (library("l", "f", "") + " redis.call('PING')", "nonexistent global variable 'call'"),
        (library("l", "f", "") + " redis.log = 1", "Attempt to modify a readonly table"),
        (library("l", "f", "") + " while true do end", "FUNCTION LOAD timeout"),
        ("#!lua name=l\n".into(), "No functions registered"),
        ("#!js name=l\n".into(), "Engine 'js' not found"),
    ] {
        assert_contains(&client.call(["FUNCTION", "LOAD", "REPLACE", &source]).text(), problem);
        client.answers("FCALL f 0", ":1");
    }
}

#[test]
fn a_dump_is_restored_by_each_policy() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "l", "f", "return 1");
    let dump = client.call("FUNCTION DUMP");
    let restore =
        |policy: &'static str| [b"FUNCTION", &b"RESTORE"[..], dump.bytes(), policy.as_bytes()];
    load(&mut client, "l", "f", "return 2");
    load(&mut client, "m", "g", "return 3");
    client.answers(restore("APPEND"), "-ERR Library l already exists");
    client.ok(restore("REPLACE"));
    client.answers("FCALL f 0", ":1");
    client.answers("FCALL g 0", ":3");
    client.ok(restore("FLUSH"));
    client.answers("FCALL g 0", "-ERR Function not found");
    client.answers("FUNCTION RESTORE damaged", "-ERR DUMP payload version or checksum are wrong");
}

#[test]
fn changes_to_libraries_propagate_as_sent_and_calls_as_effects() {
    let mut client = Observed::start();
    let body = "return redis.call('INCR', keys[1])";
    load(&mut client, "l", "f", body);
    assert_eq!(client.effects(), format!("FUNCTION LOAD REPLACE {}", library("l", "f", body)));
    client.causes("FCALL f 1 n", "incrby n", "INCR n");
    client.causes("FUNCTION DELETE none", "", "");
    client.causes("FUNCTION FLUSH", "", "FUNCTION FLUSH");
}

#[test]
fn libraries_survive_a_restart_in_every_kind_of_file() {
    for (flags, save) in [
        ("", "SAVE"),
        ("--appendonly yes", "PING"),
        ("--appendonly yes", "BGREWRITEAOF"),
        ("--appendonly yes --aof-use-rdb-preamble no", "BGREWRITEAOF"),
    ] {
        let flags = format!("--enable-debug-command yes {flags}");
        let server = Server::with(&flags);
        let mut client = server.client();
        load(&mut client, "l", "f", "return redis.call('INCR', 'n')");
        client.answers("FCALL f 0", ":1");
        client.call(save);
        server.wait_for_background_work();
        let server = server.restart(&flags);
        let mut client = server.client();
        client.answers("FCALL f 0", ":2");
        client.ok(if save == "SAVE" { "DEBUG RELOAD" } else { "DEBUG LOADAOF" });
        client.answers("FCALL f 0", ":3");
    }
}

#[test]
fn a_reload_that_keeps_the_data_needs_to_merge() {
    let server = Server::with("--enable-debug-command yes");
    let mut client = server.client();
    load(&mut client, "l", "f", "return redis.call('INCR', 'n')");
    client.answers("FCALL f 0", ":1");
    assert_contains(&client.call("DEBUG RELOAD NOFLUSH").text(), "Error trying to load the RDB");
    client.answers("FCALL f 0", ":2");
    load(&mut client, "m", "g", "return redis.call('GET', 'n')");
    client.ok("DEBUG RELOAD NOSAVE NOFLUSH MERGE");
    client.answers("FCALL g 0", "1");
}

#[test]
fn scripts_in_an_old_append_only_file_are_replayed_even_if_they_fail() {
    let requests =
        ["SCRIPT LOAD 'return 1'", "EVAL \"redis.call('INCR', 'n') error('late')\" 0", "INCR n"];
    let file = requests.map(|request| request.encode()).concat();
    let server = Launch::herald("--appendonly yes").bytes("appendonly.aof", &file).start();
    server.client().answers("GET n", "2");
}

#[test]
fn a_failing_disk_refuses_only_what_may_write() {
    let server = Server::start();
    let mut client = server.client();
    load(&mut client, "l", "f", "return 1");
    std::fs::create_dir(server.path("dump.rdb")).unwrap();
    client.ok("CONFIG SET save '3600 1'");
    client.call("BGSAVE");
    server.wait_for_background_work();
    client.answers("EVAL 'return 1' 0", ":1");
    client.answers(["EVAL", "#!lua flags=no-writes\nreturn 1", "0"], ":1");
    for request in ["FCALL f 0", "EVAL \"redis.call('SET', 'k', 1)\" 0"] {
        assert_contains(&client.call(request).text(), "MISCONF");
    }
}
