//! Tests that the memory of a stalled subscriber's output buffer returns to the operating system
//! after a disconnect, even if long-lived data was allocated while the buffer grew.

use crate::support::{Client, Server, wait_until};

const UNLIMITED: &str = "--client-output-buffer-limit pubsub 0 0 0";
const OWED_LEN: usize = 32 << 20;

/// The bytes that the allocator keeps resident but has not allocated to anything.
fn idle_memory(client: &mut Client) -> u64 {
    let info = client.info();
    info.number("allocator_resident") - info.number("allocator_allocated")
}

fn check_output_is_released(server: &Server, len: usize, mut store: impl FnMut(&mut Client, &str)) {
    let [mut stalled, mut publisher] = server.clients();
    let (before, payload) = (idle_memory(&mut publisher), "x".repeat(len));
    stalled.call("SUBSCRIBE ch");
    for _ in 0..OWED_LEN / len {
        publisher.answers(["PUBLISH", "ch", &payload], ":1");
        store(&mut publisher, &payload);
    }
    publisher.answers("CLIENT KILL TYPE pubsub", ":1");
    wait_until(|| idle_memory(&mut publisher) < before + OWED_LEN as u64 / 4);
}

#[test]
fn values_as_large_as_the_messages_do_not_keep_them_resident() {
    for len in [9000, 60_000, 200_000] {
        let mut keys = 0..;
        check_output_is_released(&Server::with(UNLIMITED), len, |client, payload| {
            client.ok(["SET", &keys.next().unwrap().to_string(), payload]);
        });
    }
}

#[test]
fn the_replication_backlog_does_not_keep_them_resident() {
    let primary = Server::replicating(&format!("{UNLIMITED} --repl-backlog-size 64mb"));
    drop(primary.replica(""));
    // A 16,000-byte message needs an allocation of the same size as a replication backlog block, so
    // the allocator could put the two on the same pages.
    check_output_is_released(&primary, 16_000, |_, _| {});
}
