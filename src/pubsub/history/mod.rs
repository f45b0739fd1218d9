//! Channels that keep a history, and the subscribers who read from it.
//!
//! A message's id is `<epoch>-<number>`. An epoch belongs to one server, which numbers a channel's
//! messages in it from 1, stored or not. A server that cannot be sure that it knows the last id ever
//! given begins a new epoch. So no id names two messages, and the whole promise is one comparison:
//! a reader is told of a gap whenever the next id is not its last plus one.
//!
//! | Module | Job |
//! |---|---|
//! | `tails` | Giving out ids |
//! | `handover` | The file that carries those over a clean restart |
//! | `batch` | What a reader gets next, and its frames |
//! | `payloads` | Sharing a large payload from one turn to the next |
//! | `readers` | Who reads what, and whose turn it is |

mod batch;
pub mod handover;
mod payloads;
mod readers;
mod tails;
#[cfg(test)]
mod tests;

pub use batch::{Cursor, MESSAGE_FIELD, Round, Source, Start};
pub use payloads::Payloads;
pub use readers::{ReaderId, Readers, Turn};
pub use tails::{Tails, is_usable};

use crate::config::{Config, HistoryRule, Retention};
use crate::sentinel::HELLO_CHANNEL;
use crate::text::glob;
use crate::types::stream::{Id, Log};

#[derive(Default)]
pub struct History {
    rules: Vec<HistoryRule>,
    /// It stays on when the last rule goes, so that whoever comes back to resume gets an error, and
    /// not a pattern that nothing matches.
    is_on: bool,
    is_cluster: bool,
    pub tails: Tails,
    pub readers: Readers,
    pub payloads: Payloads,
}

impl History {
    /// Returns whether the rules have changed.
    pub fn configure(&mut self, config: &Config) -> bool {
        let has_changed = self.rules != config.pubsub_history;
        let previous = std::mem::replace(&mut self.rules, config.pubsub_history.clone());
        self.is_on |= !self.rules.is_empty();
        self.is_cluster = config.cluster_enabled;
        if previous.iter().any(|old| self.rules.iter().all(|new| new.pattern != old.pattern)) {
            self.forget_unmatched();
        }
        has_changed
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Tells the ACL check which patterns resume a channel.
    pub fn channel_of_pattern(&self) -> crate::acl::ChannelOfPattern {
        if self.is_on {
            |pattern| Some(crate::text::history::split_resume(pattern)?.1)
        } else {
            |_| None
        }
    }

    /// That of the first rule that matches, if the channel has a history.
    pub fn retention(&self, channel: &[u8]) -> Option<Retention> {
        // Each node of a cluster has notifications of its own, and only one could store them.
        let is_notification =
            || [b"__keyspace@", b"__keyevent@"].iter().any(|prefix| channel.starts_with(*prefix));
        let rule = self.rules.iter().find(|rule| glob::matches(&rule.pattern, channel));
        // Sentinels publish their hellos on replicas too, which must not refuse them.
        let is_exempt = || channel == HELLO_CHANNEL || (self.is_cluster && is_notification());
        rule.filter(|_| !is_exempt()).map(|rule| rule.retention)
    }

    /// A command has changed the channel's key, which now holds `log`.
    pub fn note_change(&mut self, channel: &[u8], log: Option<&Log>) {
        let last_id = log.map_or(Id::ZERO, |log| log.last_id);
        self.tails.note_stored(channel, last_id);
        self.readers.note_end(channel, last_id);
        match log {
            Some(_) => {}
            None if self.readers.count_for(channel) == 0 => self.tails.forget_if_unstored(channel),
            None => self.readers.doubt_unplaced(channel),
        }
    }

    /// A message has passed the history by. From the cluster bus, that is one which a node without
    /// the rule has accepted, or which the slot's last owner has stored.
    #[inline]
    pub fn note_stray_message(&mut self, channel: &[u8]) {
        if self.is_on
            && let Some(tail) = self.tails.get(channel)
        {
            tail.issue();
            self.readers.stir(channel, 0);
        }
    }

    /// The server's role or its primary has changed, so messages may have been given ids elsewhere.
    pub fn note_new_lineage(&mut self) {
        self.tails.clear();
        self.readers.review_all();
    }

    /// Drops the tails of channels that no rule matches any longer.
    pub fn forget_unmatched(&mut self) {
        let channels = self.tails.iter().map(|tail| &tail.channel);
        let unmatched: Vec<_> =
            channels.filter(|channel| self.retention(channel).is_none()).cloned().collect();
        unmatched.iter().for_each(|channel| self.tails.forget(channel));
    }

    /// Takes out the tails of the channels that have no readers, for the caller to free.
    pub fn take_unread_tails(&mut self) -> impl Send + use<> {
        self.tails.keep_only(&self.readers.channels())
    }

    pub(super) fn remove_reader(&mut self, id: ReaderId) {
        if let Some(abandoned) = self.readers.remove(id) {
            self.tails.forget_if_unstored(&abandoned);
        }
    }
}
