//! Saving and loading snapshots, and what happens when that fails.

use std::fs;

use crate::support::{
    Client, DEBUG, Launch, Server, assert_contains, build_every_type, os, wait_until,
};

fn filled(flags: &str) -> (Server, Client) {
    let server = Server::with(&format!("{DEBUG} {flags}"));
    let mut client = server.client();
    build_every_type(&mut client);
    (server, client)
}

fn temporary_files(server: &Server) -> Vec<String> {
    let names = fs::read_dir(server.path("")).unwrap().map(|file| file.unwrap().file_name());
    names.map(|name| name.into_string().unwrap()).filter(|name| name.starts_with("temp-")).collect()
}

#[test]
fn every_way_of_saving_keeps_every_type() {
    for (flags, request) in [("", "SAVE"), ("--rdbcompression no --rdbchecksum no", "BGSAVE")] {
        let (server, mut client) = filled(flags);
        let digest = server.digest();
        client.call(request);
        server.wait_for_background_work();
        client.info().check("rdb_changes_since_last_save=0 rdb_last_bgsave_status=ok rdb_saves=1");
        let server = server.restart(DEBUG);
        assert_eq!(server.digest(), digest, "{request}");
        assert_contains(&server.log(), "/dump.rdb");
    }
}

#[test]
fn shutdown_and_sigterm_save_unless_told_not_to() {
    for (flags, request, kept) in [
        ("", Some("SHUTDOWN"), 1),
        ("", None, 1),
        ("", Some("SHUTDOWN NOSAVE"), 0),
        ("--shutdown-on-sigterm nosave", None, 0),
        ("--save ''", Some("SHUTDOWN"), 0),
        ("--save ''", Some("SHUTDOWN SAVE"), 1),
    ] {
        let mut server = Server::with(flags);
        let mut client = server.client();
        client.ok("SET k v");
        request.map_or_else(|| server.signal(libc::SIGTERM), |request| client.send(request));
        server.wait_for_exit().check(0, &["bye bye"]);
        server.restart("").client().answers("DBSIZE", &format!(":{kept}"));
    }
}

#[test]
fn a_save_point_saves_once_enough_has_changed() {
    let server = Server::with("--save '1 3'");
    let mut client = server.client();
    client.call("RPUSH k a b c");
    wait_until(|| client.info().number("rdb_changes_since_last_save") == 0);
    server.restart("").client().answers("LLEN k", ":3");
}

#[test]
fn a_background_save_holds_the_moment_of_its_start() {
    let server = Server::with("--rdb-key-save-delay 200000");
    let mut client = server.client();
    client.ok("SET k before");
    client.send_raw("BGSAVE\r\nSET k after\r\nBGSAVE\r\n");
    client.check_next(
        "+Background saving started\r\n+OK\r\n-ERR Background save already in progress\r\n",
    );
    server.wait_for_background_work();
    client.info().check("rdb_changes_since_last_save=1");
    server.restart("").client().answers("GET k", "before");
}

#[test]
fn flushall_does_not_let_the_old_data_come_back() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k v");
    client.ok("SAVE");
    client.ok("FLUSHALL");
    server.restart("").client().answers("DBSIZE", ":0");
}

#[test]
fn keys_that_expired_on_disk_are_not_loaded() {
    let server = Server::with(DEBUG);
    let mut client = server.client();
    for request in ["DEBUG SET-ACTIVE-EXPIRE 0", "SET stale v PXAT 1", "SET k v EX 1000", "SAVE"] {
        client.ok(request);
    }
    let server = server.restart("");
    server.client().info().check("rdb_last_load_keys_expired=1 rdb_last_load_keys_loaded=1");
}

#[test]
fn a_killed_child_leaves_the_last_file_and_refuses_writes_until_a_save_succeeds() {
    let (server, mut client) = filled("");
    client.ok("SAVE");
    let saved = fs::read(server.path("dump.rdb")).unwrap();
    client.ok("CONFIG SET rdb-key-save-delay 10000000");
    client.call("BGSAVE");
    os::send_signal(server.last_child(), libc::SIGKILL).unwrap();
    server.wait_for_background_work();
    assert!(fs::read(server.path("dump.rdb")).unwrap() == saved);
    assert_eq!(temporary_files(&server), [""; 0]);
    for request in ["SET k v", "PING"] {
        assert!(client.call(request).text().starts_with("MISCONF Redis is configured to save"));
    }
    client.answers("GET k", "$-1");
    client.ok("CONFIG SET rdb-key-save-delay 0");
    client.ok("SAVE");
    client.ok("SET k v");
}

#[test]
fn a_full_disk_leaves_the_last_file_and_keeps_the_server_from_exiting() {
    let (mut server, mut client) = filled("");
    client.ok("SAVE");
    let saved = fs::read(server.path("dump.rdb")).unwrap();
    os::set_file_size_limit(server.pid(), saved.len() as u64 / 2).unwrap();
    assert_contains(&client.call("SAVE").text(), "ERR Error saving the DB: File too large");
    client.answers("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.call("BGSAVE");
    server.wait_for_background_work();
    client.info().check("rdb_last_bgsave_status=err");
    assert!(fs::read(server.path("dump.rdb")).unwrap() == saved);
    assert_eq!(temporary_files(&server), [""; 0]);
    client.send("SHUTDOWN FORCE");
    server.wait_for_exit().check(0, &["Exit anyway"]);
}

#[test]
fn a_file_that_cannot_be_loaded_stops_start_up_and_is_left_alone() {
    let (server, mut client) = filled("");
    client.ok("SELECT 9");
    client.ok("SET k v");
    client.ok("SAVE");
    let good = fs::read(server.path("dump.rdb")).unwrap();
    let bad_checksum = [&good[..good.len() - 8], b"12345678"].concat();
    for (file, flags, reason) in [
        (&good[..good.len() / 2], "", "offset"),
        (&bad_checksum, "", "RDB CRC error"),
        (b"", "", "offset"),
        (&good, "--databases 4", "database 9, but 'databases' is 4"),
    ] {
        let mut server = Launch::herald(flags).bytes("dump.rdb", file).spawn();
        server.wait_for_exit().check(1, &["Fatal error loading", "dump.rdb", reason]);
        assert!(fs::read(server.path("dump.rdb")).unwrap() == file);
    }
}

#[test]
fn clients_are_told_of_a_load_and_stopping_it_saves_nothing() {
    let server = Server::with(DEBUG);
    server.client().ok("DEBUG POPULATE 100000");
    server.client().ok("SAVE");
    let saved = fs::read(server.path("dump.rdb")).unwrap();
    let mut server =
        Launch::herald(&format!("{DEBUG} --enable-protected-configs yes --key-load-delay 1000"))
            .after(server)
            .spawn();
    let mut client = server.client();
    client.answers("GET key:0", "-LOADING Redis is loading the dataset in memory");
    client.answers("DEBUG RELOAD", "-LOADING Redis is loading the dataset in memory");
    client.answers("CONFIG SET dir ..", "-LOADING Redis is loading the dataset in memory");
    let info = client.info();
    info.check(&format!("loading=1 loading_total_bytes={}", saved.len()));
    wait_until(|| {
        client.info().number("loading_loaded_bytes") > info.number("loading_loaded_bytes")
    });
    client.send("SHUTDOWN SAVE");
    server.wait_for_exit().check(0, &[]);
    assert!(fs::read(server.path("dump.rdb")).unwrap() == saved);
}

#[test]
fn a_cancelled_background_save_leaves_no_file_and_no_error() {
    let server = Server::with("--rdb-key-save-delay 10000000");
    let mut client = server.client();
    client.ok("SET k v");
    client.answers("BGSAVE", "+Background saving started");
    client.answers("BGSAVE CANCEL", "+Background saving cancelled");
    client.info().check("rdb_bgsave_in_progress=0 rdb_last_bgsave_status=ok");
    assert!(!server.path("dump.rdb").exists());
    client.answers(
        "BGSAVE CANCEL",
        "-ERR Background saving is currently not in progress or scheduled",
    );
    client.ok("SET k w");
}
