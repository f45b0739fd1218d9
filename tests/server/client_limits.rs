//! Tests `maxclients` and the idle `timeout`.

use std::fs;

use crate::support::{Launch, Server, os, wait_until};

#[test]
fn timeout_closes_idle_clients_but_not_subscribers() {
    let server = Server::start();
    let mut subscribers = ["SUBSCRIBE a", "PSUBSCRIBE a", "SSUBSCRIBE a"].map(|request| {
        let mut subscriber = server.client();
        subscriber.call(request);
        subscriber
    });
    let [mut idle, mut busy] = server.clients();
    idle.check_quiet();
    busy.ok("CONFIG SET timeout 2");
    wait_until(|| busy.client_list("TYPE normal").len() == 1);
    idle.check_closed();
    for subscriber in &mut subscribers {
        subscriber.check_quiet();
    }
}

#[test]
fn maxclients_turns_clients_away_until_one_leaves() {
    let server = Server::with("--maxclients 2");
    let [mut first, mut second] = server.clients();
    second.check_quiet();
    let mut third = server.client();
    third.receives("-ERR max number of clients reached");
    third.check_closed();
    first.info().check("rejected_connections=1 connected_clients=2");
    drop(second);
    wait_until(|| first.info().number("connected_clients") == 1);
    server.client().check_quiet();
}

#[test]
fn the_open_file_limit_is_raised_to_fit_maxclients() {
    let server = Launch::herald("--maxclients 100").after_shell("ulimit -Sn 40").start();
    server.wait_for_log(
        "Increased maximum number of open files to 132 (it was originally set to 40)",
    );
    let mut clients = server.clients::<100>();
    clients[99].info().check("connected_clients=100 maxclients=100");
}

#[test]
fn config_set_maxclients_raises_the_open_file_limit() {
    let server = Launch::herald("--maxclients 8").after_shell("ulimit -Sn 40").start();
    let mut first = server.client();
    first.ok("CONFIG SET maxclients 100");
    server.clients::<60>()[59].info().check("connected_clients=61");
}

#[test]
fn descriptor_exhaustion_neither_spins_nor_stops_the_accepting() {
    let server = Server::start();
    let [mut observer, mut leaver] = server.clients();
    leaver.check_quiet();
    let is_free =
        |number: &u64| fs::read_link(format!("/proc/{}/fd/{number}", server.pid())).is_err();
    os::set_open_file_limit(server.pid(), (0..).find(is_free).unwrap()).unwrap();
    let mut waiting = server.client();
    waiting.send("PING");
    server.wait_for_log("Accepting client connection");

    let before = observer.info();
    let mut growth = |name| observer.info().number(name) - before.number(name);
    wait_until(|| growth("server_time_usec") > 500_000);
    let (cycles, requests) = (growth("eventloop_cycles"), growth("total_commands_processed"));
    let ticks = growth("server_time_usec") / 100_000;
    assert!(cycles < 5 * (requests + ticks), "{cycles} cycles for {requests} requests");

    drop(leaver);
    waiting.receives("+PONG");
}

#[test]
fn maxclients_shrinks_to_fit_a_limit_that_cannot_be_raised() {
    let server = Launch::herald("").after_shell("ulimit -n 100").start();
    server.wait_for_log("maxclients has been reduced to 68");
    let mut client = server.client();
    client.answers(
        "CONFIG SET maxclients 500",
        "-ERR CONFIG SET failed (possibly related to argument 'maxclients') - The operating \
         system is not able to handle the specified number of clients, try with 68",
    );
    client.answers("CONFIG GET maxclients", "[maxclients 68]");
}
