//! Which histories a channel has, by the `pubsub-history` and `pubsub-shared-history` rules.
//!
//! A history has a name: the channel for a channel's own history, and the pattern for a shared one.

use smallvec::SmallVec;

use super::names::{Key, key_of};
use crate::config::{Config, HistoryRule, Retention, Word};
use crate::sentinel::HELLO_CHANNEL;
use crate::text::glob;

const NOTIFICATION_PREFIXES: [&str; 8] = [
    "__expired@",
    "__presence__:",
    "__keyspace@",
    "__keyevent@",
    "__subkeyspace@",
    "__subkeyevent@",
    "__subkeyspaceitem@",
    "__subkeyspaceevent@",
];

#[derive(Default, PartialEq)]
pub struct Rules {
    own: Vec<HistoryRule>,
    shared: Vec<HistoryRule>,
    is_cluster: bool,
}

/// One history that a published message is stored in.
pub struct History<'a> {
    pub name: &'a [u8],
    pub key: Key,
    pub retention: Retention,
    pub is_shared: bool,
}

impl Rules {
    pub fn new(config: &Config) -> Self {
        let mut shared: Vec<HistoryRule> = Vec::new();
        for rule in &config.pubsub_shared_history {
            if shared.iter().all(|earlier| earlier.pattern != rule.pattern) {
                shared.push(rule.clone());
            }
        }
        Self { own: config.pubsub_history.clone(), shared, is_cluster: config.cluster_enabled }
    }

    pub fn is_empty(&self) -> bool {
        self.own.is_empty() && self.shared.is_empty()
    }

    pub fn is_shared(&self, name: &[u8]) -> bool {
        self.shared.iter().any(|rule| rule.pattern == name)
    }

    /// Whether there is a history of this name.
    pub fn has(&self, name: &[u8]) -> bool {
        !self.is_exempt(name) && (self.is_shared(name) || self.own_rule(name).is_some())
    }

    /// The channel's own history, if it has one, and then the shared histories that it is in.
    #[inline]
    pub fn histories_of<'a>(&'a self, channel: &'a [u8]) -> SmallVec<[History<'a>; 1]> {
        let own = self.own_rule(channel).filter(|_| !self.is_shared(channel));
        let shared = self.shared.iter().filter(|rule| glob::matches(&rule.pattern, channel));
        let mut histories = SmallVec::new();
        let mut add = |name, rule: &HistoryRule, is_shared| {
            if !self.is_exempt(channel) {
                let retention = rule.retention;
                histories.push(History { name, key: key_of(name), retention, is_shared });
            }
        };
        own.into_iter().for_each(|rule| add(channel, rule, false));
        shared.for_each(|rule| add(&rule.pattern, rule, true));
        histories
    }

    fn own_rule(&self, channel: &[u8]) -> Option<&HistoryRule> {
        self.own.iter().find(|rule| glob::matches(&rule.pattern, channel))
    }

    fn is_exempt(&self, channel: &[u8]) -> bool {
        // In a cluster, keyspace notifications get no history. Every node publishes its own, but
        // only the node that owns the history's key could store them.
        let is_notification =
            || NOTIFICATION_PREFIXES.iter().any(|prefix| channel.starts_with(prefix.as_bytes()));
        // Sentinel's hello channel gets no history. Sentinels publish to it on replicas too, and a
        // replica refuses `PUBLISH` to a channel with a history.
        channel.starts_with(b"__")
            && (channel == HELLO_CHANNEL || (self.is_cluster && is_notification()))
    }

    pub fn coverage(&self) -> Coverage {
        let patterns =
            |rules: &[HistoryRule]| rules.iter().map(|rule| rule.pattern.clone()).collect();
        Coverage { own: patterns(&self.own), shared: patterns(&self.shared) }
    }
}

/// The patterns of a server's rules, which say whose messages it stores.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Coverage {
    pub own: Vec<Word>,
    pub shared: Vec<Word>,
}

impl Coverage {
    pub fn covers(&self, name: &[u8]) -> bool {
        self.shared.iter().any(|pattern| pattern == name)
            || self.own.iter().any(|pattern| glob::matches(pattern, name))
    }

    /// Whether every pattern of `other` is here too.
    pub fn includes(&self, other: &Self) -> bool {
        other.own.iter().all(|pattern| self.own.contains(pattern))
            && other.shared.iter().all(|pattern| self.shared.contains(pattern))
    }

    /// The names that are a shared history's in only one of the two.
    pub fn shared_in_one<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Word> {
        let is_in_one = |name: &&Word| self.shared.contains(name) != other.shared.contains(name);
        self.shared.iter().chain(&other.shared).filter(is_in_one)
    }
}
