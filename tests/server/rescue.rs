//! Tests `--check-rdb`, `--check-aof`, and start-up on a damaged file.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::{
    Exit, Launch, Request, Resumer, Server, assert_contains, build_every_type, publish_all,
};

const AOF: &str = "--appendonly yes --save ''";
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn commands(lines: &[&str]) -> Vec<u8> {
    let encode = |line: &&str| {
        if line.starts_with('#') { format!("{line}\r\n").into() } else { line.encode() }
    };
    lines.iter().flat_map(encode).collect()
}

fn with_aof(launch: Launch, bytes: &[u8]) -> Launch {
    launch.bytes(INCREMENT, bytes).file(MANIFEST, "file appendonly.aof.1.incr.aof seq 1 type i\n")
}

/// Runs `--check-aof` on the server's own files, and answers yes.
fn check_aof_of(server: &Server, flags: &str, file: &str) -> Exit {
    Launch::exactly(&format!("--check-aof {flags} {}", server.path(file).display()))
        .stdin("y\n")
        .run()
}

/// Runs `--check-aof` on an AOF of these bytes. Returns the finished process too, for its files.
fn check_aof(flags: &str, bytes: &[u8], answer: &str) -> (Exit, Server) {
    let launch = Launch::exactly(&format!("--check-aof {flags} {MANIFEST}"));
    let mut tool = with_aof(launch, bytes).stdin(answer).spawn();
    (tool.wait_for_exit(), tool)
}

fn read(server: &Server, name: &str) -> Vec<u8> {
    fs::read(server.path(name)).unwrap()
}

#[test]
fn a_snapshot_is_summarised_by_type_and_size() {
    let server = Server::with("--rdbcompression no");
    let mut client = server.client();
    client.ok(["SET", "big\x1b", &"x".repeat(2_000)]);
    client.pipeline(["SET a 1 EX 1000", "SELECT 3", "RPUSH list a b c", "SAVE"]);
    let exit = Launch::exactly("--check-rdb dump.rdb").with_files_of(&server).run();
    exit.check(
        0,
        &["RDB looks OK!", "[info] 3 keys read", "[info] 1 expires", "[info] 0 already expired"],
    );
    let report = exit.output.split_whitespace().collect::<Vec<_>>().join(" ");
    for row in [
        "list 1 ",
        "string 2 ",
        "under 100 B 2 ",
        "under 64 KB 1 ",
        "db0 2 ",
        "db3 1 ",
        "list of length 3, in db3",
    ] {
        assert_contains(&report, row);
    }
    assert_contains(&report, r#" "big\x1b", string of length 2000, in db0"#);
}

#[test]
fn a_damaged_snapshot_fails_the_check_that_start_up_names() {
    let server = Server::start();
    let count = build_every_type(&mut server.client()).len();
    server.client().ok("SAVE");
    let whole = read(&server, "dump.rdb");
    let check =
        |bytes: &[u8]| Launch::exactly("--check-rdb dump.rdb").bytes("dump.rdb", bytes).run();
    check(&whole).check(0, &[&format!("[info] {count} keys read")]);
    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for (bytes, reason) in [
        (&flipped[..], "wrong RDB checksum"),
        (&whole[..whole.len() / 2], "Unexpected EOF"),
        (b"not a snapshot", "Wrong signature"),
    ] {
        check(bytes).check(1, &["--- RDB ERROR DETECTED ---", "keys read", reason]);
        Launch::herald("")
            .bytes("dump.rdb", bytes)
            .run()
            .check(1, &[reason, "herald-server --check-rdb /"]);
    }
}

#[test]
fn the_tools_answer_to_their_names_and_refuse_bad_arguments() {
    for (name, arguments, code, text) in [
        ("redis-check-rdb", "", 1, "Usage: "),
        ("redis-check-rdb", "gone", 1, "Cannot open file gone: No such file"),
        ("redis-check-rdb", "/dev/zero", 1, "not a regular file"),
        ("redis-check-aof", "empty", 0, "AOF empty is empty"),
        ("redis-check-aof", "--version", 0, "v=8.8.0"),
        ("redis-check-aof", "empty --fix", 1, "Usage: "),
        ("redis-check-aof", "--truncate-to-timestamp x empty", 1, "Invalid timestamp"),
        ("redis-check-aof", "--fix bad.manifest", 1, "Invalid AOF manifest file format, at line 1"),
        ("redis-check-aof", "list", 1, "Cannot open file gone: No such file"),
    ] {
        let launch = Launch::exactly(arguments).file("empty", "").file("bad.manifest", "\0\0\0");
        let program = launch.path(name);
        symlink(env!("CARGO_BIN_EXE_herald-server"), &program).unwrap();
        launch
            .file("list", "# note\nfile gone seq 1 type i\n")
            .program(program)
            .run()
            .check(code, &[text]);
    }
}

#[test]
fn a_repair_asks_first_and_keeps_what_it_removes() {
    let good = commands(&["SET k v"]);
    let open_transaction = commands(&["MULTI", "SET k other"]);
    for tail in [
        vec![0; 100],
        b"*2\r\n$3\r\nDE".into(),
        open_transaction.clone(),
        [&open_transaction[..], b"!"].concat(),
    ] {
        let file = [&good[..], &tail].concat();
        for (flags, answer, verdict) in
            [("", "y\n", "is not valid"), ("--fix", "n\n", "Aborting"), ("--fix", "", "Aborting")]
        {
            let (exit, tool) = check_aof(flags, &file, answer);
            exit.check(1, &[&format!("ok_up_to=27, diff={}", tail.len()), verdict]);
            assert_eq!(read(&tool, INCREMENT), file);
        }
        let (exit, tool) = check_aof("--fix", &file, "y\n");
        exit.check(0, &["Successfully truncated AOF", "All AOF files and manifest are valid"]);
        assert_eq!(
            (read(&tool, INCREMENT), read(&tool, &format!("{INCREMENT}.cut-at-27"))),
            (good.clone(), tail.clone())
        );

        fs::write(tool.path(INCREMENT), [&good[..], b"second"].concat()).unwrap();
        fs::set_permissions(tool.path(INCREMENT), fs::Permissions::from_mode(0o600)).unwrap();
        check_aof_of(&tool, "--fix", INCREMENT).check(0, &["cut-at-27.2"]);
        assert_eq!(read(&tool, &format!("{INCREMENT}.cut-at-27")), tail);
        let second = fs::metadata(tool.path(&format!("{INCREMENT}.cut-at-27.2"))).unwrap();
        assert_eq!((second.len(), second.permissions().mode() & 0o777), (6, 0o600));
        Launch::herald(AOF).after(tool).start().client().answers("GET k", "v");
    }
}

#[test]
fn only_the_last_file_is_ever_cut() {
    let manifest = "file one seq 1 type i\nfile two seq 2 type i\n";
    let first = [&commands(&["#TS:10", "SET k v", "#TS:20"])[..], b"\0\0"].concat();
    for launch in [
        Launch::exactly(&format!("--check-aof --fix {MANIFEST}")).stdin("y\n"),
        Launch::exactly(&format!("--check-aof --truncate-to-timestamp 15 {MANIFEST}")),
        Launch::herald(&format!("{AOF} --aof-load-corrupt-tail-max-size 100")),
    ] {
        let launch = launch.file(MANIFEST, manifest).bytes("appendonlydir/one", &first);
        let mut process = launch.bytes("appendonlydir/two", &commands(&["DEL k"])).spawn();
        process.wait_for_exit().check(1, &["not the last file"]);
        assert_eq!(read(&process, "appendonlydir/one"), first);
    }
}

#[test]
fn truncating_to_a_time_keeps_that_second_and_whole_transactions() {
    let lines = ["#TS:10", "SET k 1", "#TS:20", "SET k 2", "MULTI", "#TS:30", "SET k 3", "EXEC"];
    let file = commands(&lines);
    for (time, code, kept) in [(9, 1, 8), (10, 0, 2), (19, 0, 2), (20, 0, 4), (30, 0, 8), (0, 0, 8)]
    {
        let (exit, tool) = check_aof(&format!("--truncate-to-timestamp {time}"), &file, "");
        exit.check(code, &[]);
        let left = read(&tool, INCREMENT);
        assert_eq!(left, commands(&lines[..kept]), "for {time}");
        let removed = fs::read(tool.path(&format!("{INCREMENT}.cut-at-{}", left.len())));
        assert_eq!([left, removed.unwrap_or_default()].concat(), file);
    }
}

#[test]
fn a_base_newer_than_the_time_and_an_aof_in_use_are_refused() {
    let server = Server::with(AOF);
    server.client().ok("SET k v");
    check_aof_of(&server, "", MANIFEST)
        .check(0, &["RDB looks OK", "All AOF files and manifest are valid"]);
    check_aof_of(&server, "--truncate-to-timestamp 5", MANIFEST)
        .check(1, &["base.rdb has nothing before timestamp 5"]);
    let damaged = [read(&server, INCREMENT), vec![0; 10]].concat();
    fs::write(server.path(INCREMENT), &damaged).unwrap();
    check_aof_of(&server, "--fix", MANIFEST).check(1, &["a server is using it"]);
    assert_eq!(read(&server, INCREMENT), damaged);
}

#[test]
fn a_corrupt_tail_is_cut_off_at_start_up_only_within_the_limit() {
    let tail = [commands(&["MULTI"]), vec![0; 85]].concat();
    let file = [commands(&["SET k v"]), tail.clone()].concat();
    let launch = |flags: &str| with_aof(Launch::herald(&format!("{AOF} {flags}")), &file);
    for flags in ["", "--aof-load-corrupt-tail-max-size 99"] {
        let mut server = launch(flags).spawn();
        let command =
            format!("herald-server --check-aof --fix {}", server.path(MANIFEST).display());
        server
            .wait_for_exit()
            .check(1, &["at offset 42", "set aof-load-corrupt-tail-max-size 100,", &command]);
        assert_eq!(read(&server, INCREMENT), file);
    }
    let mut check = launch("--aof-load-corrupt-tail-max-size 100 --check-config").spawn();
    check.wait_for_exit().check(0, &["1 commands"]);
    assert_eq!(read(&check, INCREMENT), file);

    let server = launch("--aof-load-corrupt-tail-max-size 100").start();
    assert_eq!(read(&server, &format!("{INCREMENT}.cut-at-27")), tail);
    server.client().answers("APPEND k w", ":2");
    server.restart(AOF).client().answers("GET k", "vw");
}

/// After a power cut, the mark may say that the AOF was shorter than it was. So the mark here is from
/// before the message that gets lost.
#[test]
fn a_subscriber_is_told_of_what_a_repair_has_removed() {
    const MARK: &str = "appendonlydir/appendonly.aof.mark";
    let flags = format!("{AOF} --appendfsync always --pubsub-history news 100");
    for repair in ["manifest", "file", "timestamp", "start-up", "after a shutdown"] {
        let mut server = Server::with(&flags);
        let mut resumer = Resumer::from(&server, "$");
        publish_all(&mut server.client(), "kept");
        resumer.gets("kept");
        let (kept, mark) = (read(&server, INCREMENT), read(&server, MARK));
        publish_all(&mut server.client(), "lost");
        resumer.gets("lost");
        let lost_id = resumer.id();
        let is_clean = repair == "after a shutdown";
        server.signal(if is_clean { libc::SIGTERM } else { libc::SIGKILL });
        server.wait_for_exit();
        if !is_clean {
            fs::write(server.path(MARK), mark).unwrap();
        }
        let mut file = read(&server, INCREMENT);
        if repair == "timestamp" {
            file.splice(kept.len()..kept.len(), commands(&["#TS:9000000001"]));
        } else {
            file[kept.len()..].fill(0);
        }
        fs::write(server.path(INCREMENT), file).unwrap();
        match repair {
            "start-up" => {}
            "file" => check_aof_of(&server, "--fix", INCREMENT).check(0, &[]),
            "timestamp" => {
                check_aof_of(&server, "--truncate-to-timestamp 9000000000", MANIFEST).check(0, &[])
            }
            _ => check_aof_of(&server, "--fix", MANIFEST).check(0, &[]),
        }
        let server = Launch::herald(&format!("{flags} --aof-load-corrupt-tail-max-size 1mb"))
            .after(server)
            .start();
        publish_all(&mut server.client(), "first second");
        let mut resumer = resumer.move_to(&server);
        resumer.gets("! first second");
        assert!(resumer.id().0 > lost_id.0, "{repair}");
    }
}
