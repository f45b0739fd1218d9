//! Commands that concern very many subscriptions take several event loop iterations, and give the
//! same replies as if they took one.

use std::collections::HashSet;

use crate::support::{Client, Server, wait_until};

const COUNT: usize = 10_000;
const HISTORY: &str = "--pubsub-history * 9";

fn subscriber(server: &Server, command: &str, prefix: &str) -> Client {
    let mut client = server.client();
    let names: Vec<_> = (0..COUNT).map(|number| format!("{prefix}{number}")).collect();
    client.send(format!("{command} {}", names.join(" ")));
    (0..COUNT).for_each(|_| _ = client.read());
    client
}

fn iterations(client: &mut Client) -> usize {
    client.info()["eventloop_cycles"].parse().unwrap()
}

fn confirmations(action: &str, prefix: &str) -> String {
    let confirmation = |number| {
        let (name, left) = (format!("{prefix}{number}"), COUNT - 1 - number);
        format!("*3\r\n${}\r\n{action}\r\n${}\r\n{name}\r\n:{left}\r\n", action.len(), name.len())
    };
    (0..COUNT).map(confirmation).collect()
}

#[test]
fn a_bare_unsubscribe_confirms_each_subscription_in_order_before_the_next_reply() {
    for (kind, prefix) in [("", "c"), ("s", "c"), ("p", "c"), ("p", "__from__:$:c")] {
        let server = Server::with(HISTORY);
        let (mut client, mut observer) =
            (subscriber(&server, &format!("{kind}subscribe"), prefix), server.client());
        let (action, before) = (format!("{kind}unsubscribe"), iterations(&mut observer));
        client.send_raw(format!("{action}\r\nPING\r\n"));
        client.check_next(confirmations(&action, prefix) + "+PONG\r\n");
        assert!(iterations(&mut observer) - before >= COUNT / 1024);
        let stats = observer.call("INFO commandstats").text();
        assert!(stats.contains(&format!("cmdstat_{action}:calls=1,")), "{stats}");
    }
}

#[test]
fn reset_answers_once_every_subscription_has_ended_even_after_a_half_close() {
    let server = Server::with(HISTORY);
    let (mut client, mut observer) =
        (subscriber(&server, "PSUBSCRIBE", "__from__:$:c"), server.client());
    let before = iterations(&mut observer);
    client.send("RESET");
    client.close_writing();
    assert_eq!(client.read_to_end(), b"+RESET\r\n");
    assert!(iterations(&mut observer) - before >= COUNT / 1024);
    observer.answers("PUBSUB NUMPAT", ":0");
}

#[test]
fn in_a_transaction_a_bare_unsubscribe_takes_one_step() {
    let server = Server::start();
    let mut client = server.client();
    let names: Vec<_> = (0..COUNT).map(|number| format!("c{number}")).collect();
    client.send_raw(format!(
        "MULTI\r\nSUBSCRIBE {}\r\nUNSUBSCRIBE\r\nPUBSUB CHANNELS\r\nEXEC\r\nQUIT\r\n",
        names.join(" ")
    ));
    assert!(client.read_to_end().ends_with(b":0\r\n*0\r\n+OK\r\n"));
}

#[test]
fn on_a_replica_that_is_told_no_ids_every_subscription_gets_one_gap_notice_for_a_flush() {
    let primary = Server::with("--repl-diskless-sync-delay 0");
    let replica = Server::with(&format!("{HISTORY} --replicaof 127.0.0.1 {}", primary.port));
    wait_until(|| &replica.client().info()["master_link_status"] == "up");
    let mut client = subscriber(&replica, "PSUBSCRIBE", "__from__:$:c");
    for command in ["FLUSHALL ASYNC", "SWAPDB 0 1"] {
        ["SET key value", command].into_iter().for_each(|request| primary.client().ok(request));
        let channels: HashSet<_> = (0..COUNT).map(|_| client.read().items()[2].text()).collect();
        assert_eq!(channels, (0..COUNT).map(|number| format!("__gap__:c{number}")).collect());
        client.check_quiet();
    }
}

#[test]
fn a_message_that_a_flush_takes_is_reported_and_a_later_message_is_delivered() {
    let server = Server::with(HISTORY);
    let (mut client, mut publisher) =
        (subscriber(&server, "PSUBSCRIBE", "__from__:$:c"), server.client());
    let lost = (0..200).map(|number| format!("PUBLISH c{number} lost"));
    let kept = (100..300).map(|number| format!("PUBLISH c{number} kept"));
    publisher.ok("MULTI");
    publisher.pipeline(lost.chain(["FLUSHALL ASYNC".into()]).chain(kept));
    publisher.call("EXEC");
    // A subscriber that is served early gets the message instead of a gap notice.
    let mut accounted = HashSet::new();
    for _ in 0..400 {
        let frame = client.read();
        let [_, pattern, _, payload] = frame.items() else { panic!("got {frame}") };
        assert!(accounted.insert((pattern.text(), payload.text() == "kept")), "{frame}");
    }
    assert_eq!(accounted.iter().filter(|(_, is_kept)| *is_kept).count(), 200);
    client.check_quiet();
}
