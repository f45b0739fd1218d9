//! Tests the AOF: its file layout, rewrites, and what happens when it is corrupt or the disk is
//! full.

use std::fs;

use crate::support::{
    DEBUG, Launch, Request, Server, assert_contains, build_every_type, os, wait_until,
};

const AOF: &str = "--appendonly yes --save '' --enable-debug-command yes";
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const FIRST_INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn commands(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(Request::encode).collect()
}

fn with_increment(flags: &str, bytes: &[u8]) -> Launch {
    let launch = Launch::herald(&format!("{AOF} {flags}")).bytes(FIRST_INCREMENT, bytes);
    launch.file(MANIFEST, "file appendonly.aof.1.incr.aof seq 1 type i\n")
}

#[test]
fn every_type_survives_a_kill_before_and_after_a_rewrite_in_either_format() {
    for (preamble, suffix) in [("yes", "rdb"), ("no", "aof")] {
        let flags = format!("{AOF} --aof-use-rdb-preamble {preamble} --aof-timestamp-enabled yes");
        let server = Server::with(&flags);
        build_every_type(&mut server.client());
        let digest = server.digest();
        assert!(server.read_file(FIRST_INCREMENT).starts_with("#TS:"));
        let server = server.restart(&flags);
        assert_eq!(server.digest(), digest);

        server.client().send_raw("BGREWRITEAOF\r\n");
        server.wait_for_log("Background AOF rewrite finished successfully");
        server.client().call("RPUSH later a");
        let expected = format!(
            "file appendonly.aof.2.base.{suffix} seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n"
        );
        assert_eq!(server.read_file(MANIFEST), expected);
        assert!(!server.path(FIRST_INCREMENT).exists());
        let digest = server.digest();
        assert_eq!(server.restart(&flags).digest(), digest);
    }
}

#[test]
fn switching_it_on_keeps_earlier_and_later_writes_even_inside_a_transaction() {
    let server = Server::with("--save ''");
    let mut client = server.client();
    for request in
        ["INCR n", "MULTI", "INCR n", "CONFIG SET appendonly yes", "INCR n", "EXEC", "INCR n"]
    {
        client.call(request);
    }
    server.wait_for_background_work();
    client.answers("INCR n", ":5");
    client.ok("CONFIG SET appendonly no");
    client.answers("INCR n", ":6");
    server.restart(AOF).client().answers("GET n", "5");
}

#[test]
fn growth_starts_a_rewrite() {
    let server = Server::with(&format!("{AOF} --auto-aof-rewrite-min-size 1kb"));
    let mut client = server.client();
    (0..100).for_each(|_| _ = client.call("INCR n"));
    server.wait_for_log("Background AOF rewrite finished successfully");
    server.restart(AOF).client().answers("GET n", "100");
}

#[test]
fn a_killed_rewrite_loses_nothing() {
    let server = Server::with(&format!("{AOF} --rdb-key-save-delay 10000000"));
    let mut client = server.client();
    client.call("INCR n");
    client.call("BGREWRITEAOF");
    client.call("INCR n");
    os::send_signal(server.last_child(), libc::SIGKILL).unwrap();
    server.wait_for_background_work();
    client.info().check("aof_last_bgrewrite_status=err");
    client.answers("INCR n", ":3");
    server.restart(AOF).client().answers("GET n", "3");
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room_and_loses_none() {
    let server = Server::with(AOF);
    let (mut client, value) = (server.client(), "x".repeat(100_000));
    client.ok(["SET", "first", &value]);
    let len = fs::metadata(server.path(FIRST_INCREMENT)).unwrap().len();
    os::set_file_size_limit(server.pid(), len + 1000).unwrap();
    client.ok(["SET", "second", &value]);
    assert_contains(
        &client.call("SET third v").text(),
        "MISCONF Errors writing to the AOF file: File too large",
    );
    os::set_file_size_limit(server.pid(), libc::RLIM_INFINITY).unwrap();
    wait_until(|| client.call("SET third v").text() == "OK");
    server.restart(AOF).client().answers("EXISTS first second third", ":3");
}

#[test]
fn under_always_a_write_that_cannot_be_kept_is_never_acknowledged() {
    let mut server = Server::with(&format!("{AOF} --appendfsync always"));
    let [mut client, mut subscriber] = server.clients();
    subscriber.call("SUBSCRIBE done");
    os::set_file_size_limit(server.pid(), 50_000).unwrap();
    client
        .send_raw([["SET", "k", &"x".repeat(60_000)].encode(), "PUBLISH done k".encode()].concat());
    client.check_closed();
    subscriber.check_closed();
    server.wait_for_exit().check(1, &["Can't recover from AOF write error"]);
}

#[test]
fn a_file_cut_at_any_byte_loads_its_whole_units_and_can_grow_again() {
    let (single, transaction) =
        (commands(&["INCR n"]), commands(&["MULTI", "INCR n", "INCR n", "EXEC"]));
    let file = [&single[..], &transaction].concat();
    for cut in 0..=file.len() {
        let count = if cut == file.len() { 3 } else { usize::from(cut >= single.len()) };
        let server = with_increment("", &file[..cut]).start();
        server.client().answers("INCR n", &format!(":{}", count + 1));
        server.client().ok("DEBUG LOADAOF");
        server.client().answers("GET n", &(count + 1).to_string());
    }
}

#[test]
fn a_long_tail_is_set_aside_before_it_is_cut_off() {
    let tail = [&b"*1\r\n$999999\r\n"[..], &commands(&["INCR n"; 500])].concat();
    let server = with_increment("", &tail).start();
    assert!(fs::read(server.path(&format!("{FIRST_INCREMENT}.cut-at-0"))).unwrap() == tail);
}

#[test]
fn damage_stops_start_up_with_its_offset() {
    let good = commands(&["SET k v"]);
    for (rest, flags, reason) in [
        (b"!!!".to_vec(), "", "Bad file format reading the append only file, at offset 27"),
        (
            commands(&["JSON.SET k 1"]),
            "",
            "Unknown command 'JSON.SET' reading the append only file, at offset 27",
        ),
        (commands(&["SHUTDOWN"]), "", "Unknown command 'SHUTDOWN'"),
        (
            commands(&["SELECT 16"]),
            "",
            "'SELECT' failed with 'ERR DB index is out of range', at offset 27",
        ),
        (
            commands(&["MULTI"]),
            "--aof-load-truncated no",
            "Unexpected end of file reading the append only file, after offset 27",
        ),
    ] {
        let file = [&good[..], &rest].concat();
        let mut server = with_increment(flags, &file).spawn();
        server.wait_for_exit().check(1, &["appendonly.aof.1.incr.aof", reason]);
        assert!(fs::read(server.path(FIRST_INCREMENT)).unwrap() == file);
    }
}

#[test]
fn a_missing_part_or_manifest_stops_start_up() {
    let missing_part = Launch::herald(AOF).file(MANIFEST, "file gone seq 1 type b\n");
    missing_part.run().check(1, &["gone", "No such file or directory"]);
    let missing_manifest = Launch::herald(AOF).bytes(FIRST_INCREMENT, &commands(&["SET k v"]));
    missing_manifest.run().check(1, &["manifest", "it is missing"]);
}

#[test]
fn nothing_expires_while_commands_are_replayed() {
    let file = commands(&[
        "RPUSH gone a",
        "PEXPIREAT gone 1",
        "RPUSH gone b",
        "SET kept v PXAT 1",
        "PERSIST kept",
    ]);
    with_increment("", &file).start().client().answers("KEYS *", "[kept]");
}

#[test]
fn a_single_old_file_becomes_the_base() {
    let server =
        Launch::herald(AOF).bytes("appendonly.aof", &commands(&["SELECT 0", "INCR n"])).start();
    server.client().answers("INCR n", ":2");
    let expected =
        "file appendonly.aof seq 1 type b\nfile appendonly.aof.1.incr.aof seq 1 type i\n";
    assert_eq!(server.read_file(MANIFEST), expected);
    server.restart(AOF).client().answers("GET n", "2");
}

#[test]
fn a_first_start_with_the_file_on_takes_the_data_of_the_snapshot() {
    let server = Server::with(DEBUG);
    server.client().ok("SET k v");
    server.client().ok("SAVE");
    let server = server.restart(AOF);
    fs::remove_file(server.path("dump.rdb")).unwrap();
    server.restart(AOF).client().answers("GET k", "v");
}

#[test]
fn renaming_commands_does_not_keep_the_file_from_loading() {
    let server = Server::with(&format!("{AOF} --rename-command SET PUT"));
    server.client().ok("PUT k v");
    server.restart(&format!("{AOF} --rename-command SET ''")).client().answers("GET k", "v");
}

#[test]
fn a_change_of_dir_takes_the_file_along() {
    let server = Server::with(&format!("{AOF} --enable-protected-configs yes"));
    fs::create_dir(server.path("new")).unwrap();
    let mut client = server.client();
    client.ok("SET a 1");
    client.ok("CONFIG SET dir new");
    client.ok("SET b 2");
    server.wait_for_background_work();
    server.restart(&format!("{AOF} --dir new")).client().answers("MGET a b", "[1 2]");
}

#[test]
fn switching_it_off_inside_a_transaction_writes_none_of_that() {
    let server = Server::with(AOF);
    let mut client = server.client();
    for request in
        ["SET before 1", "MULTI", "SET a 1", "CONFIG SET appendonly no", "SET b 1", "EXEC"]
    {
        client.call(request);
    }
    server.restart(AOF).client().answers("KEYS *", "[before]");
}

#[test]
fn a_base_that_is_cut_short_stops_start_up() {
    let manifest = "file base seq 1 type b\nfile increment seq 1 type i\n";
    let launch = Launch::herald(AOF).file(MANIFEST, manifest).file("appendonlydir/increment", "");
    launch
        .file("appendonlydir/base", "*3\r\n")
        .run()
        .check(1, &["is not the last file", "--check-aof --fix ", "appendonlydir/base"]);
}

#[test]
fn a_command_that_does_not_fit_the_data_is_logged_and_passed_over() {
    let server = with_increment("", &commands(&["RENAME missing k", "SET k v"])).start();
    assert_contains(&server.log(), "'RENAME' failed with 'ERR no such key'");
    server.client().answers("GET k", "v");
}

#[test]
fn a_slow_script_in_the_file_holds_up_neither_clients_nor_a_shutdown() {
    let mut server = Server::with(&format!("{AOF} {DEBUG} --busy-reply-threshold 5"));
    let [mut loader, mut other] = server.clients();
    let increment = server.path("appendonlydir/appendonly.aof.1.incr.aof");
    fs::write(&increment, commands(&["EVAL while(true)do(type)(1)end 0"; 2])).unwrap();
    loader.send("DEBUG LOADAOF");
    wait_until(|| other.call("PING").text().starts_with("LOADING"));
    drop(loader);
    other.answers("PING", "-LOADING Redis is loading the dataset in memory");
    server.signal(libc::SIGTERM);
    server.wait_for_exit().check(0, &["Slow script detected"]);
}
