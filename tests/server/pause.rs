//! `CLIENT PAUSE`.

use crate::support::{Observed, Server, wait_until};

#[test]
fn a_write_pause_holds_back_whatever_may_write_and_nothing_else() {
    let server = Server::start();
    let [mut admin, mut writer, mut publisher, mut queuer, mut scripter] = server.clients();
    queuer.ok("MULTI");
    queuer.call("INCR n");
    admin.ok("CLIENT PAUSE 100000 WRITE");
    writer.send_raw("SET k v\r\nGET k\r\n");
    publisher.send("PUBLISH ch hi");
    queuer.send("EXEC");
    scripter.send("EVAL 'return 1' 0");
    wait_until(|| admin.info().number("blocked_clients") == 4);
    admin.answers("MGET k n", "[$-1 $-1]");
    admin.answers("EVAL '#!lua flags=no-writes\nreturn 2' 0", ":2");
    admin.ok("CLIENT UNPAUSE");
    writer.check_next("+OK\r\n$1\r\nv\r\n");
    publisher.receives(":0");
    queuer.receives("[:1]");
    scripter.receives(":1");
}

#[test]
fn a_write_that_was_held_behind_a_shutdown_is_not_confirmed() {
    let server = Server::with("--appendonly yes");
    let [mut stopper, mut writer] = server.clients();
    writer.check_quiet();
    stopper.send_raw("CLIENT PAUSE 300 ALL\r\nSHUTDOWN\r\n");
    stopper.receives("+OK");
    writer.send("SET k v");
    writer.check_closed();
}

#[test]
fn a_full_pause_ends_by_itself() {
    let server = Server::start();
    let mut client = server.client();
    let before = client.info().number("server_time_usec");
    client.ok("CLIENT PAUSE 50");
    assert!(client.info().number("server_time_usec") >= before + 50_000);
    client.answers("CLIENT PAUSE 1 SOME", "-ERR CLIENT PAUSE mode must be WRITE or ALL");
}

#[test]
fn an_expired_key_reads_as_missing_but_stays_during_a_pause() {
    let mut client = Observed::start();
    client.ok("SET k v PXAT 1");
    client.ok("CLIENT PAUSE 100000 WRITE");
    for request in ["GET k", "RANDOMKEY", "SCAN 0", "SUNION k"] {
        client.causes(request, "", "");
    }
    client.answers("GET k", "$-1");
    client.answers("DBSIZE", ":1");
    client.ok("CLIENT UNPAUSE");
    client.causes("GET k", "expired k", "DEL k");
}

#[test]
fn an_expired_key_that_stays_during_a_pause_is_missing_for_object_and_watch() {
    let server = Server::with("--enable-debug-command yes");
    let [mut admin, mut reader, mut late_reader, mut outrun] = server.clients();
    admin.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    admin.ok("SET k v PXAT 1");
    admin.ok("CLIENT PAUSE 100000 WRITE");
    for subcommand in ["ENCODING", "IDLETIME", "REFCOUNT"] {
        admin.answers(["OBJECT", subcommand, "k"], "$-1");
    }
    for client in [&mut reader, &mut late_reader, &mut outrun] {
        client.ok("WATCH k");
        client.ok("MULTI");
        client.answers("PING", "+QUEUED");
    }
    reader.answers("EXEC", "[+PONG]");
    admin.ok("CLIENT UNPAUSE");
    wait_until(|| {
        admin.call("GET k");
        admin.call("DBSIZE").integer() == 0
    });
    late_reader.answers("EXEC", "[+PONG]");
    admin.ok("SET k new");
    outrun.check("EXEC", "*-1\r\n");
}
