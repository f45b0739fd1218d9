//! A relay's connection to the client port of another node.
//!
//! The link starts with `PUBSUB RELAY`. After that the other node never relays for this client. It
//! redirects by node ID instead of by address, accepts any command in between subscriptions, and ends
//! a subscription with `punsubscribe` when the history moves away.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::feeds::{Feed, FeedId};
use super::{Asked, Question};
use crate::cluster::{Node, NodeId};
use crate::config::Config;
use crate::history::cursor::Start;
use crate::history::names::{GAP_PREFIX, RESUME_PREFIX, split_resume};
use crate::net::{Address, LinkId, Links, Owner};
use crate::pubsub::{GROUP_PREFIX, split_group};
use crate::resp::{Value, write_command};
use crate::types::stream::Id;

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A link is closed when nothing has arrived for this long. Its feeds then subscribe again.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A request whose reply has yet to come.
pub enum Pending {
    Ignored,
    Greeting,
    /// With how often the request has been redirected.
    Subscription(FeedId, Vec<u8>, u8),
    Question(Question, u8),
}

pub struct Link {
    pub id: LinkId,
    pub pending: VecDeque<Pending>,
    pub last_heard: Instant,
    last_ping: Instant,
    last_tag: u64,
}

impl Link {
    pub fn dial(node: &Node, links: &mut Links, config: &Config, now: Instant) -> Self {
        let uses_tls = config.tls_replication || config.tls_cluster;
        let address =
            Address { host: node.endpoint.ip.clone(), port: node.endpoint.port(uses_tls) };
        let id = links.dial(Owner::Relay, &address, uses_tls);
        let mut link =
            Self { id, pending: VecDeque::new(), last_heard: now, last_ping: now, last_tag: 0 };
        let [masterauth, requirepass] = [&config.masterauth, &config.requirepass]
            .map(|password| password.as_deref().unwrap_or_default());
        match (&config.masteruser[..], masterauth, requirepass) {
            (_, [], []) => {}
            (_, [], password) | ([], password, _) => {
                link.ask(&[b"AUTH", password], Pending::Ignored, links)
            }
            (user, password, _) => link.ask(&[b"AUTH", user, password], Pending::Ignored, links),
        }
        link.ask(&[b"PUBSUB", b"RELAY"], Pending::Greeting, links);
        link
    }

    fn send(&self, command: &[&[u8]], links: &mut Links) {
        let mut bytes = Vec::new();
        write_command(&mut bytes, command);
        links.send(self.id, bytes);
    }

    fn ask(&mut self, command: &[&[u8]], pending: Pending, links: &mut Links) {
        self.send(command, links);
        self.pending.push_back(pending);
    }

    pub fn send_asking(&mut self, links: &mut Links) {
        self.ask(&[b"ASKING"], Pending::Ignored, links);
    }

    /// Subscribes for a feed, and returns the pattern. Its tag names the feed, and is never used
    /// twice on this link, so that messages for an earlier subscription are recognised.
    pub fn subscribe(
        &mut self,
        id: FeedId,
        feed: &mut Feed,
        hops: u8,
        links: &mut Links,
    ) -> Vec<u8> {
        self.last_tag += 1;
        let (tag, (name, after)) = (format!("@{id}.{}:", self.last_tag), &feed.place);
        let pattern = match &mut feed.membership {
            None => [RESUME_PREFIX, &after.text(), tag.as_bytes(), name].concat(),
            Some(membership) => {
                membership.reopen();
                [GROUP_PREFIX, &membership.group, tag.as_bytes(), name].concat()
            }
        };
        self.ask(
            &[b"PSUBSCRIBE", &pattern],
            Pending::Subscription(id, pattern.clone(), hops),
            links,
        );
        pattern
    }

    /// The confirmation is not waited for, since it looks like the end of a subscription that the
    /// other node decides on.
    pub fn unsubscribe(&mut self, pattern: &[u8], links: &mut Links) {
        self.send(&[b"PUNSUBSCRIBE", pattern], links);
    }

    /// Says how many frames a group's member has got, and whether the member is behind.
    pub fn settle(&mut self, pattern: &[u8], (frames, is_behind): (u64, bool), links: &mut Links) {
        let (frames, is_behind) = (frames.to_string(), if is_behind { b"1" } else { b"0" });
        self.ask(
            &[b"PUBSUB", b"SETTLE", pattern, frames.as_bytes(), is_behind],
            Pending::Ignored,
            links,
        );
    }

    pub fn ask_question(&mut self, question: Question, hops: u8, links: &mut Links) {
        match &question.asked {
            Asked::Group(group) => {
                self.send(&[b"PUBSUB", b"ADDGROUP", group, &question.name], links)
            }
            Asked::Position(start) => {
                let count = if let Start::Last(count) = start {
                    count.get().min(i64::MAX as usize)
                } else {
                    0
                };
                self.send(
                    &[
                        b"PUBSUB",
                        b"POSITION",
                        &question.name,
                        b"LAST",
                        count.to_string().as_bytes(),
                    ],
                    links,
                );
            }
        }
        self.pending.push_back(Pending::Question(question, hops));
    }

    /// Sends a `PING` when one is due. Returns false if the link has timed out.
    pub fn keep_alive(&mut self, links: &mut Links, now: Instant) -> bool {
        if now - self.last_ping >= PING_INTERVAL {
            // If this server has stalled, the other node gets time to answer.
            self.last_heard += (now - self.last_ping).saturating_sub(2 * PING_INTERVAL);
            self.last_ping = now;
            self.ask(&[b"PING"], Pending::Ignored, links);
        }
        now - self.last_heard < TIMEOUT
    }
}

/// One frame from the other node.
pub enum Incoming<'a> {
    Message {
        pattern: &'a [u8],
        id: Id,
        channel: &'a [u8],
        payload: &'a [u8],
    },
    /// A message or a gap notice for a group's member, which is passed on as it is.
    ForMember {
        pattern: &'a [u8],
        channel: &'a [u8],
        payload: &'a [u8],
    },
    /// A gap notice, with the position after the gap.
    Gap {
        pattern: &'a [u8],
        after: Id,
    },
    Unsubscribed {
        pattern: &'a [u8],
    },
    /// The reply to the oldest pending request.
    Reply(Reply<'a>),
}

pub enum Reply<'a> {
    Position(Id),
    Done,
    Moved(NodeId),
    Ask(NodeId),
    /// The other node cannot answer now, but will later.
    Unavailable,
    /// This node may not relay from the other node.
    Denied(&'a [u8]),
    Error(&'a [u8]),
}

impl<'a> Incoming<'a> {
    /// Returns `None` for a `pmessage` that no Herald sends.
    pub fn of(value: &Value<'a>) -> Option<Self> {
        use Value::Bulk;
        let position =
            |text| split_resume(text).and_then(|(id, name)| Some((Id::parse(id, 0)?, name)));
        Some(match value {
            Value::Array(items) => match items[..] {
                [Bulk(b"pmessage"), Bulk(pattern), Bulk(channel), Bulk(payload)]
                    if pattern.starts_with(GROUP_PREFIX) =>
                {
                    Self::ForMember { pattern, channel, payload }
                }
                [Bulk(b"pmessage"), Bulk(pattern), Bulk(field), Bulk(payload)]
                    if field.starts_with(GAP_PREFIX) =>
                {
                    Self::Gap { pattern, after: position(payload)?.0 }
                }
                [Bulk(b"pmessage"), Bulk(pattern), Bulk(field), Bulk(payload)] => {
                    let (id, channel) = position(field)?;
                    Self::Message { pattern, id, channel, payload }
                }
                [Bulk(b"punsubscribe"), Bulk(pattern), _] => Self::Unsubscribed { pattern },
                _ => Self::Reply(Reply::Done),
            },
            Bulk(text) => Self::Reply(Reply::Position(position(text)?.0)),
            Value::Error(text) => Self::Reply(Reply::of_error(text)),
            _ => Self::Reply(Reply::Done),
        })
    }
}

impl<'a> Reply<'a> {
    fn of_error(text: &'a [u8]) -> Self {
        let mut words = text.split(|&byte| byte == b' ');
        match (words.next().unwrap_or_default(), words.nth(1).and_then(NodeId::parse)) {
            (b"MOVED", Some(node)) => Self::Moved(node),
            (b"ASK", Some(node)) => Self::Ask(node),
            (b"CLUSTERDOWN" | b"TRYAGAIN" | b"LOADING" | b"BUSY" | b"MASTERDOWN", _) => {
                Self::Unavailable
            }
            (b"NOAUTH" | b"NOPERM" | b"DENIED", _) => Self::Denied(text),
            _ => Self::Error(text),
        }
    }
}

/// The feed that a pattern of [`Link::subscribe`] is for.
pub fn feed_in(pattern: &[u8]) -> Option<FeedId> {
    let (tagged, _) = split_resume(pattern).or_else(|| split_group(pattern))?;
    let tag = &tagged[memchr::memrchr(b'@', tagged)? + 1..];
    str::from_utf8(tag).ok()?.split_once('.')?.0.parse().ok()
}
