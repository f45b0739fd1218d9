//! The bytes of Pub/Sub in each protocol that the benchmark speaks.

use crate::resp;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Resp,
    Nats,
}

/// How a subscriber listens.
#[derive(Clone, Copy)]
pub enum Listener<'a> {
    Channels(&'a [String]),
    Pattern(&'a str),
    /// As a member of the group `workers`, on one channel.
    Member(&'a str),
}

pub fn group_pattern(channel: &str) -> String {
    format!("__group__:workers:{channel}")
}

impl Dialect {
    pub fn publication(self, channel: &str, payload: &[u8]) -> Vec<u8> {
        match self {
            Self::Resp => resp::array(&[b"PUBLISH", channel.as_bytes(), payload]),
            Self::Nats => nats_message(&format!("PUB {channel}"), payload),
        }
    }

    /// What the publisher is answered. NATS answers nothing.
    pub fn write_reply(self, output: &mut Vec<u8>, receivers: usize) {
        if self == Self::Resp {
            resp::write_integer(output, receivers);
        }
    }

    pub fn delivery(self, pattern: Option<&str>, channel: &str, payload: &[u8]) -> Vec<u8> {
        match (self, pattern) {
            (Self::Resp, None) => resp::array(&[b"message", channel.as_bytes(), payload]),
            (Self::Resp, Some(pattern)) => {
                resp::array(&[b"pmessage", pattern.as_bytes(), channel.as_bytes(), payload])
            }
            (Self::Nats, _) => nats_message(
                &format!("MSG {channel} {}", short_id(pattern.unwrap_or(channel))),
                payload,
            ),
        }
    }

    /// The request that subscribes a new connection, and the answer that shows it has been handled.
    pub fn subscription(self, listener: Listener) -> (Vec<u8>, Vec<u8>) {
        let (command, names) = match listener {
            Listener::Channels(names) => ("subscribe", names.to_vec()),
            Listener::Pattern(pattern) => ("psubscribe", vec![pattern.into()]),
            Listener::Member(channel) => ("psubscribe", vec![group_pattern(channel)]),
        };
        if self == Self::Nats {
            let line = |name: &String| match listener {
                Listener::Member(channel) => {
                    format!("SUB {channel} workers {}\r\n", short_id(name))
                }
                _ => format!("SUB {name} {}\r\n", short_id(name)),
            };
            let lines = names.iter().map(line).collect::<String>() + "PING\r\n";
            return (lines.into(), b"PONG\r\n".into());
        }
        let (mut words, mut confirmations) = (vec![command.as_bytes()], Vec::new());
        for (name, count) in names.iter().zip(1..) {
            words.push(name.as_bytes());
            resp::write_confirmation(&mut confirmations, command, name, count);
        }
        (resp::array(&words), confirmations)
    }

    /// A ping, and its answer.
    pub fn ping(self, is_subscriber: bool) -> (Vec<u8>, Vec<u8>) {
        match self {
            Self::Resp if is_subscriber => (resp::array(&[b"PING"]), resp::array(&[b"pong", b""])),
            Self::Resp => (resp::array(&[b"PING"]), b"+PONG\r\n".into()),
            Self::Nats => (b"PING\r\n".into(), b"PONG\r\n".into()),
        }
    }
}

/// A NATS subscription's id is the last character of its subject, which differs among the subjects of one
/// connection.
fn short_id(subject: &str) -> &str {
    &subject[subject.len() - 1..]
}

fn nats_message(start: &str, payload: &[u8]) -> Vec<u8> {
    [format!("{start} {}\r\n", payload.len()).as_bytes(), payload, b"\r\n"].concat()
}
