//! A resuming subscriber for tests, which reads the history of the channel `news`.

use super::{Client, Server};

/// The id of a message in a history: its epoch and its sequence number.
pub type MessageId = (u64, u64);

#[derive(Debug, PartialEq)]
pub enum Delivery {
    Message(MessageId, String),
    Gap,
}

pub struct Resumer {
    pub client: Client,
    pattern: String,
    /// The `__from__:<id>:news` pattern that resumes after the last message or gap notice received.
    pub place: String,
}

impl Resumer {
    /// Connects to `server` and subscribes to `news` from `id`, which is `0`, `$` or a message id.
    #[track_caller]
    pub fn from(server: &Server, id: &str) -> Self {
        Self::at(server.client(), &format!("__from__:{id}:news"))
    }

    #[track_caller]
    pub fn at(mut client: Client, pattern: &str) -> Self {
        let reply = client.call(["PSUBSCRIBE", pattern]).to_string();
        assert!(reply.ends_with(&format!("[psubscribe \"{pattern}\" :1]")), "{reply}");
        Self { client, pattern: pattern.into(), place: pattern.into() }
    }

    #[track_caller]
    pub fn move_to(self, server: &Server) -> Self {
        Self::at(server.client(), &self.place)
    }

    #[track_caller]
    pub fn read(&mut self) -> Delivery {
        let frame = self.client.read();
        let [kind, pattern, channel, payload] = frame.items() else { panic!("got {frame}") };
        assert_eq!((&*kind.text(), pattern.text()), ("pmessage", self.pattern.clone()));
        let is_gap = channel.bytes() == b"__gap__:news";
        self.place = if is_gap { payload.text() } else { channel.text() };
        if is_gap { Delivery::Gap } else { Delivery::Message(self.id(), payload.text()) }
    }

    /// The message id that this subscriber would resume from, parsed out of `place`.
    #[track_caller]
    pub fn id(&self) -> MessageId {
        let id = self.place.strip_prefix("__from__:").and_then(|rest| rest.strip_suffix(":news"));
        let (epoch, number) = id.and_then(|id| id.split_once('-')).expect("an id");
        (epoch.parse().unwrap(), number.parse().unwrap())
    }

    /// Asserts that the next deliveries are the space-separated payloads in `expected`, with `!`
    /// for a gap notice, and that nothing follows them.
    #[track_caller]
    pub fn gets(&mut self, expected: &str) {
        for word in expected.split_whitespace() {
            match self.read() {
                Delivery::Message(_, payload) => assert_eq!(payload, word, "in {expected}"),
                Delivery::Gap => assert_eq!("!", word, "in {expected}"),
            }
        }
        // Check twice: history messages are sent at the end of an event loop iteration, so an
        // unexpected message could arrive after the reply to the first `PING`.
        self.client.check_quiet();
        self.client.check_quiet();
    }
}

/// Publishes each of `words` as a message to the channel `news`, in one pipeline.
#[track_caller]
pub fn publish_all(publisher: &mut Client, words: &str) {
    let lines: Vec<_> =
        words.split_whitespace().map(|word| format!("PUBLISH news {word}\r\n")).collect();
    publisher.send_raw(lines.concat());
    lines.iter().for_each(|_| _ = publisher.read().integer());
}
