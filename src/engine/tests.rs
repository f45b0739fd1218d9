//! The call path, with a small command table of its own, no socket and no event loop.

use std::time::Duration;

use super::table::{Command, CommandTable, Family, Flag};
use super::*;
use crate::client::BlockReason;
use crate::keyspace::{Event, Expiry, Kind};
use crate::net::{Address, Poller};
use crate::replication::{Resync, RoleChange};
use crate::resp::RequestList;

/// PUT key value [expires-at-ms]
fn put(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let expiry = if args.is_finished() { Expiry::Never } else { Expiry::AtMs(args.integer()?) };
    cx.keyspace.set_string(key, value, expiry);
    cx.keyspace.key_changed(key, Event::NONE, 1);
    cx.reply.ok();
    Ok(())
}

/// LOOK key
fn look(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.bulk_or_null(cx.keyspace.read_string(args.bytes()?)?);
    Ok(())
}

/// AWAIT key timeout-ms: blocks until the key holds `go`.
fn await_go(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, deadline) = (args.bytes()?, cx.deadline_in_milliseconds(args)?);
    if cx.keyspace.read_string(key)? == Some(b"go") {
        cx.reply.ok();
    } else {
        cx.block_to_pop([key].into_iter(), Kind::String, deadline, args);
    }
    Ok(())
}

/// HALF: fails after it has started its reply.
fn half(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.reply.array(2);
    Err(Error::Syntax)
}

const FAMILY: Family = Family {
    group: "test",
    commands: &[
        Command::write("put", -3, put),
        Command::read("look", 2, look),
        Command::read("await", 3, await_go).flags(&[Flag::BLOCKING]),
        Command::new("half", 1, half),
    ],
};

/// An engine whose AOF buffer is recording, and `N` clients.
fn start<const N: usize>() -> (Engine, [ClientToken; N]) {
    let (config, commands) = (Config::default(), CommandTable::new(&[FAMILY]));
    let users = Users::configured(commands.acl_catalog(), &config).unwrap();
    let registry = Poller::new().unwrap().registry().unwrap();
    let mut engine = Engine::new(config, commands, users, registry);
    engine.cx.keyspace.propagation.aof.restart(true);
    let clients = [(); N].map(|()| engine.clients.add_internal(engine.cx.clock.now()));
    (engine, clients)
}

/// Runs one command as the event loop would, and returns what the client has been sent.
fn run(engine: &mut Engine, client: ClientToken, line: &str) -> String {
    let mut requests = RequestList::default();
    requests.push(line.split(' '));
    engine.as_client(client, |engine| process_command(engine, requests.iter().next().unwrap()));
    engine.serve_blocked_clients();
    output(engine, client)
}

fn output(engine: &mut Engine, client: ClientToken) -> String {
    let output = std::mem::take(&mut engine.clients[client].output);
    String::from_utf8(output.slices().flat_map(|slice| slice.bytes().to_vec()).collect()).unwrap()
}

/// The words of the commands that have been propagated since the last call.
fn propagated(engine: &mut Engine) -> String {
    let aof = &mut engine.cx.keyspace.propagation.aof;
    let text = String::from_utf8(aof.completed().to_vec()).unwrap();
    aof.drop_completed();
    text.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
}

/// A command's calls, rejected calls and failed calls.
fn counts(engine: &mut Engine, name: &str) -> (u64, u64, u64) {
    let stats = engine.stats.command_mut(engine.commands.find(name.as_bytes()).unwrap().id);
    (stats.calls, stats.rejected, stats.failed)
}

fn reason(engine: &Engine, client: ClientToken) -> Option<BlockReason> {
    engine.clients[client].blocked().map(|blocked| blocked.reason)
}

fn become_replica(engine: &mut Engine) {
    let primary = Address { host: "127.0.0.1".into(), port: 1 };
    engine.change_role(RoleChange::ToReplica(primary, Resync::Partial));
}

#[test]
fn a_write_is_propagated_and_a_read_is_not() {
    let (mut engine, [client]) = start();
    assert_eq!(run(&mut engine, client, "put k v"), "+OK\r\n");
    assert_eq!(run(&mut engine, client, "look k"), "$1\r\nv\r\n");
    assert_eq!(propagated(&mut engine), "SELECT 0 put k v");
}

#[test]
fn a_write_and_the_expiry_that_it_triggers_are_propagated_as_one_transaction() {
    let (mut engine, [client]) = start();
    run(&mut engine, client, "put k old 1");
    propagated(&mut engine);
    run(&mut engine, client, "put k new");
    assert_eq!(propagated(&mut engine), "MULTI DEL k put k new EXEC");
}

#[test]
fn an_error_replaces_a_partial_reply_and_counts_as_a_failed_call() {
    let (mut engine, [client]) = start();
    assert_eq!(run(&mut engine, client, "half"), "-ERR syntax error\r\n");
    assert_eq!(counts(&mut engine, "half"), (1, 0, 1));
}

#[test]
fn a_wrong_arity_counts_as_a_rejected_call() {
    let (mut engine, [client]) = start();
    let error = "-ERR wrong number of arguments for 'look' command\r\n";
    assert_eq!(run(&mut engine, client, "look"), error);
    assert_eq!(counts(&mut engine, "look"), (0, 1, 0));
}

#[test]
fn a_command_that_blocks_again_keeps_its_timeout_and_is_counted_once() {
    let (mut engine, [waiter, writer]) = start();
    assert_eq!(run(&mut engine, waiter, "await k 60000"), "");
    let timeout = engine.clients.next_timeout();
    assert!(timeout.is_some());

    run(&mut engine, writer, "put k not-yet");
    assert_eq!(reason(&engine, waiter), Some(BlockReason::Keys));
    assert_eq!(engine.clients.next_timeout(), timeout);

    run(&mut engine, writer, "put k go");
    assert_eq!(output(&mut engine, waiter), "+OK\r\n");
    assert_eq!((engine.clients.blocked_count(), engine.clients.next_timeout()), (0, None));
    assert_eq!(counts(&mut engine, "await"), (1, 0, 0));
}

#[test]
fn a_blocked_command_that_times_out_answers_a_null_array() {
    let (mut engine, [client]) = start();
    run(&mut engine, client, "await k 1");
    let blocked_at = engine.cx.clock.now();
    while engine.cx.clock.tick() - blocked_at < Duration::from_millis(1) {}
    engine.time_out_blocked_clients();
    assert_eq!(output(&mut engine, client), "*-1\r\n");
    assert_eq!(counts(&mut engine, "await"), (1, 0, 0));
    assert_eq!(engine.cx.keyspace.blocked.key_counts(), (0, 0));
}

#[test]
fn a_freed_client_leaves_nothing_blocked() {
    let (mut engine, [client]) = start();
    run(&mut engine, client, "await k 60000");
    engine.free_client(client);
    assert_eq!((engine.clients.blocked_count(), engine.clients.timeout_count()), (0, 0));
    assert_eq!(engine.cx.keyspace.blocked.key_counts(), (0, 0));
}

#[test]
fn a_pause_postpones_writes_and_runs_them_in_order_of_arrival() {
    let (mut engine, [reader, first, second]) = start();
    engine.pause_clients(None, PauseScope::Writes);
    run(&mut engine, second, "put k 1");
    run(&mut engine, first, "put k 2");
    assert_eq!(reason(&engine, first), Some(BlockReason::Pause));
    assert_eq!(run(&mut engine, reader, "look k"), "$-1\r\n");

    engine.end_pause_if_due();
    assert_eq!(output(&mut engine, first), "+OK\r\n");
    assert_eq!(propagated(&mut engine), "SELECT 0 put k 1 put k 2");
}

#[test]
fn an_expired_key_reads_as_missing_but_stays_during_a_pause_and_on_a_replica() {
    for prepare in [|engine: &mut Engine| engine.pause_writes_for_replicas(), become_replica] {
        let (mut engine, [client]) = start();
        run(&mut engine, client, "put k v 1");
        prepare(&mut engine);
        assert_eq!(run(&mut engine, client, "look k"), "$-1\r\n");
        assert_eq!(engine.cx.keyspace.db().len(), 1);
    }
}

#[test]
fn becoming_a_replica_unblocks_clients_with_an_error_and_refuses_writes() {
    let (mut engine, [waiter, writer]) = start();
    run(&mut engine, waiter, "await k 0");
    become_replica(&mut engine);
    assert!(output(&mut engine, waiter).starts_with("-UNBLOCKED force unblock"));
    let error = "-READONLY You can't write against a read only replica.\r\n";
    assert_eq!(run(&mut engine, writer, "put k v"), error);
}

#[test]
fn serving_another_client_in_the_middle_of_a_command_leaves_the_command_as_it_was() {
    let (mut engine, [outer, inner]) = start();
    engine.clients[outer].leaves_keys_untouched = true;
    engine.as_client(outer, |engine| {
        engine.select(3);
        engine.cx.reply.ok();
        engine.cx.execution.nesting = Nesting::Transaction;
        assert_eq!(run(engine, inner, "await k 0"), "");
        assert_eq!((engine.cx.caller, engine.cx.keyspace.db().number), (outer, 3));
        assert!(engine.cx.execution.is_nested() && !engine.cx.keyspace.mode.touches_keys);
    });
    assert_eq!(output(&mut engine, outer), "+OK\r\n");
}
