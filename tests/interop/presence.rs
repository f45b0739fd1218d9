//! Tests that a subscriber or a group's member whose host has vanished leaves. The server and `redis-cli` run in a network
//! namespace of their own. A host vanishes when its address is removed, so that nothing answers.

use std::process::Command;

use crate::protected_mode::{LOOPBACK, OUTSIDE, cli, inside, start_isolated};
use crate::support::{Server, require_tool, wait_until};
use crate::tool::Tool;

fn cli_command(server: &Server, host: &str) -> Command {
    let mut command = inside(server);
    command.arg(require_tool("redis-cli", "redis-tools"));
    command.args(["-h", host, "-p", &server.port.to_string()]);
    command
}

fn subscribe(server: &Server, host: &str, channel: &str) -> Tool {
    let subscriber = Tool::spawn(cli_command(server, host).args(["subscribe", channel]));
    subscriber.wait_for_output(channel);
    subscriber
}

fn vanish(server: &Server) {
    let mut removal = inside(server);
    removal.args(["ip", "address", "del", &format!("{OUTSIDE}/32"), "dev", "lo"]);
    Tool::spawn(&mut removal).finish().check(0, &[]);
}

#[test]
fn a_message_that_a_members_host_took_just_before_it_vanished_is_sent_again() {
    let server = start_isolated();
    let settings = ["config", "set", "protected-mode", "no", "pubsub-history", "jobs 10"];
    assert_eq!(cli(&server, LOOPBACK, &settings), "OK\n");
    let join = |host| {
        let member =
            Tool::spawn(cli_command(&server, host).args(["psubscribe", "__group__:g:jobs"]));
        member.wait_for_output("__group__");
        member
    };
    let vanishing = join(OUTSIDE);
    cli(&server, LOOPBACK, &["publish", "jobs", "the-job"]);
    vanishing.wait_for_output("the-job");
    vanish(&server);
    let staying = join(LOOPBACK);
    staying.wait_for_output("the-job");
}

#[test]
fn a_vanished_subscriber_leaves_whether_or_not_output_is_queued_for_it() {
    let server = start_isolated();
    let settings = "protected-mode no pubsub-presence room* pubsub-presence-timeout 3";
    let arguments: Vec<_> = ["config", "set"].into_iter().chain(settings.split(' ')).collect();
    assert_eq!(cli(&server, LOOPBACK, &arguments), "OK\n");
    let rooms = ["room-idle", "room-busy"];
    let watchers = rooms.map(|room| subscribe(&server, LOOPBACK, &format!("__presence__:{room}")));
    let _staying = rooms.map(|room| subscribe(&server, LOOPBACK, room));
    let _vanishing = [rooms[0], rooms[1], "hall"].map(|room| subscribe(&server, OUTSIDE, room));

    vanish(&server);
    wait_until(|| {
        cli(&server, LOOPBACK, &["publish", rooms[1], "unacknowledged"]);
        watchers.iter().all(|watcher| watcher.output().contains("leave 1 "))
    });
    // The live subscribers were silent for as long, and a channel without presence has no timeout.
    let counts = cli(&server, LOOPBACK, &["pubsub", "numsub", rooms[0], rooms[1], "hall"]);
    assert_eq!(counts, "room-idle\n1\nroom-busy\n1\nhall\n1\n");
}
