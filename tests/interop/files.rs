//! Tests that Herald and Redis can load each other's RDB files and AOFs.

use std::process::Command;

use crate::support::{
    DEBUG, Launch, Request, Server, build_every_type, redis_8_path, require_tool, seeded_rng,
};
use crate::tool::Tool;

const AOF: &str = "--appendonly yes --aof-timestamp-enabled yes";

#[track_caller]
fn check_with(tool: &str, server: &Server, file: &str, verdict: &str) {
    let mut command = Command::new(require_tool(tool, "redis-tools"));
    Tool::spawn(command.arg(server.path(file))).finish().check(0, &[verdict]);
    let flag = tool.replace("redis-", "--");
    Launch::exactly(&format!("{flag} {}", server.path(file).display())).run().check(0, &[verdict]);
}

/// Builds a dataset on the first server in `launches`, restarts its directory as the second server,
/// and then as the first again. Each restart must preserve the data, and is followed by more
/// writes. `keep` runs before each restart, to persist the data.
fn hand_over(launches: [fn(&str) -> Launch; 2], flags: &str, keep: impl Fn(&Server)) {
    let flags = format!("{DEBUG} {flags}");
    let mut server = launches[0](&flags).start();
    build_every_type(&mut server.client());
    for launch in [launches[1], launches[0]] {
        keep(&server);
        let digest = server.digest();
        server = launch(&flags).after(server).start();
        assert_eq!(server.digest(), digest, "{flags}");
        let mut client = server.client();
        for request in
            ["SELECT 3", "RPUSH visits x", "XADD log MAXLEN ~ 1 LIMIT 5 * a b", "EXPIRE log 1000"]
        {
            client.call(request);
        }
    }
}

fn both_ways(flags: &str, keep: impl Fn(&Server)) {
    hand_over([Launch::herald, Launch::redis], flags, &keep);
    hand_over([Launch::redis, Launch::herald], flags, &keep);
}

#[test]
fn each_loads_the_snapshots_of_the_other() {
    for flags in
        ["", "--rdbcompression no --maxmemory-policy allkeys-lfu", "--maxmemory-policy allkeys-lru"]
    {
        both_ways(flags, |server| {
            server.client().ok("SAVE");
            check_with("redis-check-rdb", server, "dump.rdb", "RDB looks OK");
        });
    }
}

fn check_aof(server: &Server) {
    check_with(
        "redis-check-aof",
        server,
        "appendonlydir/appendonly.aof.manifest",
        "All AOF files and manifest are valid",
    );
}

#[test]
fn each_replays_the_appended_commands_of_the_other() {
    both_ways(AOF, check_aof);
}

#[test]
fn each_loads_the_rewritten_files_of_the_other() {
    for preamble in ["yes", "no"] {
        both_ways(&format!("{AOF} --aof-use-rdb-preamble {preamble}"), |server| {
            server.client().call("BGREWRITEAOF");
            server.wait_for_background_work();
            check_aof(server);
        });
    }
}

#[test]
fn the_aof_check_exits_and_cuts_as_that_of_redis_does() {
    let mut rng = seeded_rng(23);
    let programs = [
        redis_8_path().with_file_name("redis-check-aof"),
        require_tool("redis-check-aof", "redis-tools"),
    ];
    for _ in 0..100 {
        let mut file = Vec::new();
        for second in 1..6 {
            file.extend(format!("#TS:{second}0\r\n").bytes());
            let unit = if rng.bool() { &["SET k v"][..] } else { &["MULTI", "INCR n", "EXEC"] };
            file.extend(unit.iter().flat_map(Request::encode));
        }
        let flags = match rng.u8(..3) {
            0 => format!("--truncate-to-timestamp {}", rng.u8(..70)),
            choice => {
                file.truncate(rng.usize(..file.len() + 50));
                // Redis takes half an annotation for a whole one.
                if file.rsplit(|&byte| byte == b'\n').next().unwrap().starts_with(b"#") {
                    continue;
                }
                file.extend(vec![0; rng.usize(..2) * 30]);
                if choice == 1 { "--fix" } else { "" }.into()
            }
        };
        let run = |launch: Launch| {
            let mut tool = launch.bytes("file.aof", &file).stdin("y\n").spawn();
            let code = tool.wait_for_exit().code;
            (code, std::fs::read(tool.path("file.aof")).unwrap().escape_ascii().to_string())
        };
        let own = run(Launch::exactly(&format!("--check-aof {flags} file.aof")));
        for program in &programs {
            let theirs =
                run(Launch::exactly(&format!("{flags} file.aof")).program(program.clone()));
            assert_eq!(own, theirs, "{flags} on {}", file.escape_ascii());
        }
    }
}
