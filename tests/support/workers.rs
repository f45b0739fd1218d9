//! The members of a group, with an account of which messages have reached them.

use std::collections::BTreeMap;

use super::{Client, Server, call_following, wait_until};

pub const GROUP: &str = "__group__:workers:jobs";

#[track_caller]
pub fn join(mut client: Client, pattern: &str) -> Client {
    client.answers(["PSUBSCRIBE", pattern], &format!("[psubscribe \"{pattern}\" :1]"));
    client
}

/// Reads what a member has been sent so far. A gap notice is `!`.
#[track_caller]
pub fn take_messages(member: &mut Client) -> Vec<String> {
    let mut payloads = Vec::new();
    // Messages from a history are sent at the end of an event loop iteration, after the first reply.
    for _ in 0..2 {
        member.send("PING");
        while let [_, _, channel, payload] = member.read().items() {
            payloads.push(if channel.text().starts_with("__gap__:") {
                "!".into()
            } else {
                payload.text()
            });
        }
    }
    payloads
}

/// The members of [`GROUP`]. The payloads are consecutive numbers from 1, padded with dots.
#[derive(Default)]
pub struct Workers {
    pub members: Vec<Client>,
    published: u64,
    /// How often each message has come.
    received: BTreeMap<u64, u32>,
    pub gaps: usize,
}

impl Workers {
    pub fn add(&mut self, server: &Server) {
        self.members.push(join(server.client(), GROUP));
    }

    pub fn publish(&mut self, server: &Server, count: u64, len: usize) {
        let mut client = server.client();
        for _ in 0..count {
            self.published += 1;
            call_following(&mut client, &format!("PUBLISH jobs {:.<len$}", self.published))
                .integer();
        }
    }

    pub fn read(&mut self, index: usize) {
        for payload in take_messages(&mut self.members[index]) {
            match payload.trim_end_matches('.').parse() {
                Ok(number) => *self.received.entry(number).or_default() += 1,
                Err(_) => self.gaps += 1,
            }
        }
    }

    /// Reads until every message has come.
    #[track_caller]
    pub fn catch_up(&mut self) {
        wait_until(|| {
            (0..self.members.len()).for_each(|index| self.read(index));
            self.received.len() as u64 == self.published
        });
    }

    pub fn repeats(&self) -> u32 {
        self.received.values().map(|count| count - 1).sum()
    }
}
