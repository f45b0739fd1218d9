//! Publishers of numbered messages, and four kinds of subscriber that check the numbers.

use std::io::{BufRead, ErrorKind};
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::Pace;
use crate::support::{Client, Request, Server, Value};

const CHANNELS: [&str; 4] = ["feed.0", "feed.1", "feed.2", "feed.3"];
/// The number of subscribers that stay for the whole run: one `listen` and one `stall` subscriber
/// on each of the two servers.
const LASTING_SUBSCRIBERS: usize = 4;
const END: &str = "end";

pub struct Feeds {
    start: Barrier,
    /// The number of messages published so far to each channel.
    published: [AtomicUsize; CHANNELS.len()],
}

impl Default for Feeds {
    fn default() -> Self {
        Self { start: Barrier::new(LASTING_SUBSCRIBERS + 1), published: Default::default() }
    }
}

/// Builds the payload of message `number`. The payload depends only on the number, so a subscriber
/// can check every byte.
fn payload(number: usize) -> String {
    let repeats = if number.is_multiple_of(101) { 2000 } else { 1 + number % 16 };
    format!("{number} ").repeat(repeats)
}

/// Runs one publisher per channel. Each publisher pipelines up to 40 messages at a time.
pub fn publish(server: &Server, feeds: &Feeds, pace: Pace, mut rng: Rng) {
    let mut publishers = server.clients::<{ CHANNELS.len() }>();
    feeds.start.wait();
    pace.repeat(Duration::from_millis(5), || {
        let counts = CHANNELS.map(|_| rng.usize(1..=40));
        for (index, publisher) in publishers.iter_mut().enumerate() {
            let first = feeds.published[index].fetch_add(counts[index], Relaxed);
            let request = |number| ["PUBLISH", CHANNELS[index], &payload(number)].encode();
            publisher
                .send_raw((first..first + counts[index]).flat_map(request).collect::<Vec<_>>());
        }
        for (publisher, count) in publishers.iter_mut().zip(counts) {
            (0..count).for_each(|_| assert!(publisher.read().integer() >= 2));
        }
    });
    println!("published: {}", feeds.published.iter().map(|one| one.load(Relaxed)).sum::<usize>());
    // Repeat the end marker for two seconds, so that a subscriber that connected at the last moment
    // also receives it.
    for _ in 0..20 {
        CHANNELS.iter().for_each(|channel| drop(publishers[0].call(["PUBLISH", channel, END])));
        thread::sleep(Duration::from_millis(100));
    }
}

/// The message number that a subscriber expects next on each channel. `None` accepts any number.
struct Expected([Option<usize>; CHANNELS.len()]);

impl Expected {
    /// Asserts that `message` is the next one on its channel. Returns false if it is the end
    /// marker.
    fn take(&mut self, message: &Value) -> bool {
        let [.., channel, content] = message.items() else { panic!("unexpected {message}") };
        let (channel, content) = (channel.text(), content.text());
        if content == END {
            return false;
        }
        let next = &mut self.0[CHANNELS.iter().position(|&name| name == channel).unwrap()];
        let number = next.unwrap_or_else(|| content.split(' ').next().unwrap().parse().unwrap());
        assert!(content == payload(number), "{channel}: {content:.20} in place of {number}");
        *next = Some(number + 1);
        true
    }
}

fn subscribe_to_all(client: &mut Client, by_pattern: bool) {
    let names: &[&str] = if by_pattern { &["feed.*"] } else { &CHANNELS };
    client.send([&[if by_pattern { "PSUBSCRIBE" } else { "SUBSCRIBE" }], names].concat());
    names.iter().for_each(|name| assert_eq!(client.read().items()[1].text(), *name));
}

fn hear_everything(mut client: Client, feeds: &Feeds, mut between: impl FnMut()) {
    feeds.start.wait();
    let mut expected = Expected([Some(0); CHANNELS.len()]);
    while expected.take(&client.read()) {
        between();
    }
    assert_eq!(expected.0, feeds.published.each_ref().map(|count| Some(count.load(Relaxed))));
}

pub fn listen(server: &Server, feeds: &Feeds, _: Pace, _: Rng) {
    let mut client = server.client().resp3();
    subscribe_to_all(&mut client, true);
    hear_everything(client, feeds, || {});
}

/// Runs a subscriber that now and then stops reading, falls megabytes behind, and catches up.
pub fn stall(server: &Server, feeds: &Feeds, _: Pace, mut rng: Rng) {
    let mut client = server.client();
    subscribe_to_all(&mut client, false);
    let mut heard = 0;
    hear_everything(client, feeds, || {
        heard += 1;
        if heard % 100_000 == 0 {
            thread::sleep(Duration::from_millis(rng.u64(500..2500)));
        }
    });
}

/// Runs short-lived subscribers. Each subscribes to unique channels and patterns as well as the
/// feeds, reads a few messages, and disconnects with output still unread.
pub fn churn(server: &Server, _: &Feeds, pace: Pace, mut rng: Rng) {
    pace.repeat(Duration::from_millis(10), || {
        let mut client = if rng.bool() { server.client() } else { server.client().resp3() };
        let name = rng.u64(..);
        for request in [
            format!("SUBSCRIBE {name}"),
            format!("SSUBSCRIBE {name}"),
            format!("PSUBSCRIBE {name}.*"),
            format!("PSUBSCRIBE *:{name}:*"),
        ] {
            assert!(client.call(request).items()[2].integer() > 0);
        }
        subscribe_to_all(&mut client, rng.bool());
        let mut expected = Expected(Default::default());
        let _ = (0..rng.usize(..200)).all(|_| expected.take(&client.read()));
    });
}

/// Runs subscribers that read nothing until the output buffer limit disconnects them. Each then
/// checks that the messages it did receive have no gaps.
pub fn abandon(server: &Server, _: &Feeds, pace: Pace, _: Rng) {
    let mut observer = server.client();
    let subscribe = || {
        let mut client = server.client();
        let id = client.id();
        subscribe_to_all(&mut client, false);
        (client, id)
    };
    let ((mut client, mut id), mut cuts) = (subscribe(), 0);
    pace.repeat(Duration::from_millis(250), || {
        if observer.client_list(&format!("ID {id}")).is_empty() {
            check_until_cut(&client.read_to_end()[..]);
            ((client, id), cuts) = (subscribe(), cuts + 1);
        }
    });
    assert!(cuts > 0, "the output limit never applied");
}

fn check_until_cut(mut input: impl BufRead) {
    let mut expected = Expected(Default::default());
    loop {
        match Value::read(&mut input, &mut Vec::new()) {
            Ok(message) => _ = expected.take(&message),
            // The disconnect may truncate the last message, but any earlier parse error is a
            // failure.
            Err(error) => {
                return assert!(
                    error.kind() == ErrorKind::UnexpectedEof
                        || input.fill_buf().unwrap().is_empty()
                );
            }
        }
    }
}
