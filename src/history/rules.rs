//! Which histories a channel has, by the `pubsub-history` and `pubsub-shared-history` rules.
//!
//! A history has a name: the channel for a channel's own history, and the pattern for a shared one.

use smallvec::SmallVec;

use super::names::{Key, key_of};
use crate::config::{Config, HistoryRule, Retention, Word};
use crate::sentinel::HELLO_CHANNEL;
use crate::text::glob;

const PRESENCE_PREFIX: &[u8] = b"__presence__:";
const EVENT_PREFIXES: [&str; 7] = [
    "__expired@",
    "__keyspace@",
    "__keyevent@",
    "__subkeyspace@",
    "__subkeyevent@",
    "__subkeyspaceitem@",
    "__subkeyspaceevent@",
];

/// Whether the server publishes events about keys on this channel.
pub fn is_event_channel(channel: &[u8]) -> bool {
    EVENT_PREFIXES.iter().any(|prefix| channel.starts_with(prefix.as_bytes()))
}

#[derive(Default, PartialEq)]
pub struct Rules {
    own: Vec<Rule>,
    shared: Vec<Rule>,
    is_cluster: bool,
    /// `notify-keyspace-events-scope cluster`.
    shares_events: bool,
}

/// Whether a pattern matches only itself.
pub fn is_literal(pattern: &[u8]) -> bool {
    !pattern.iter().any(|byte| b"*?[\\".contains(byte))
}

#[derive(PartialEq)]
struct Rule {
    pattern: Word,
    retention: Retention,
    /// How many bytes at the start of the pattern are literal.
    prefix_len: usize,
}

impl Rule {
    fn new(HistoryRule { pattern, retention }: &HistoryRule) -> Self {
        let prefix_len = pattern.iter().take_while(|&&byte| is_literal(&[byte])).count();
        Self { pattern: pattern.clone(), retention: *retention, prefix_len }
    }

    fn is_literal(&self) -> bool {
        self.prefix_len == self.pattern.len()
    }

    /// Whether the literal start of the pattern allows a channel of keyspace events.
    fn may_match_events(&self) -> bool {
        let start = &self.pattern[..self.prefix_len];
        is_event_channel(start)
            || (!self.is_literal()
                && EVENT_PREFIXES.iter().any(|prefix| prefix.as_bytes().starts_with(start)))
    }

    /// Most patterns are a name, or a prefix and a star. Those need no glob matcher.
    #[inline]
    fn matches(&self, channel: &[u8]) -> bool {
        let (prefix, rest) = self.pattern.split_at(self.prefix_len);
        channel.starts_with(prefix)
            && match rest {
                b"" => channel.len() == prefix.len(),
                b"*" => !channel.is_empty(),
                _ => glob::matches(&self.pattern, channel),
            }
    }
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
        let mut shared: Vec<Rule> = Vec::new();
        for rule in &config.pubsub_shared_history {
            if shared.iter().all(|earlier| earlier.pattern != rule.pattern) {
                shared.push(Rule::new(rule));
            }
        }
        Self {
            own: config.pubsub_history.iter().map(Rule::new).collect(),
            shared,
            is_cluster: config.cluster_enabled,
            shares_events: config.shares_events(),
        }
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

    /// Whether a group with this pattern has a history: a shared one, or that of the one channel which
    /// the pattern names.
    pub fn has_group_history(&self, pattern: &[u8]) -> bool {
        self.has(pattern) && (self.is_shared(pattern) || is_literal(pattern))
    }

    pub fn retention_of(&self, name: &[u8]) -> Option<Retention> {
        let shared = self.shared.iter().find(|rule| rule.pattern == name);
        shared.or_else(|| self.own_rule(name)).map(|rule| rule.retention)
    }

    pub fn may_take_events(&self) -> bool {
        self.own.iter().chain(&self.shared).any(Rule::may_match_events)
    }

    /// Whether there is a history of this name that keyspace events may be stored in.
    pub fn takes_events(&self, name: &[u8]) -> bool {
        let shared = self.shared.iter().find(|rule| rule.pattern == name);
        shared.map_or_else(|| is_event_channel(name), Rule::may_match_events) && self.has(name)
    }

    /// The names of the histories that the rules spell out.
    pub fn fixed_names(&self) -> impl Iterator<Item = &[u8]> {
        let literal = self.own.iter().filter(|rule| rule.is_literal());
        literal.chain(&self.shared).map(|rule| &rule.pattern[..])
    }

    /// Whether keyspace events may have histories that are not among `fixed_names`.
    pub fn has_open_ended_event_rule(&self) -> bool {
        self.own.iter().any(|rule| !rule.is_literal() && rule.may_match_events())
    }

    /// The channel's own history, if it has one, and then the shared histories that it is in.
    #[inline]
    pub fn histories_of<'a>(&'a self, channel: &'a [u8]) -> SmallVec<[History<'a>; 1]> {
        let mut histories = SmallVec::new();
        if self.is_exempt(channel) {
            return histories;
        }
        if let Some(rule) = self.own_rule(channel).filter(|_| !self.is_shared(channel)) {
            let (key, retention) = (key_of(channel), rule.retention);
            histories.push(History { name: channel, key, retention, is_shared: false });
        }
        for Rule { pattern, retention, .. } in
            self.shared.iter().filter(|rule| rule.matches(channel))
        {
            let (key, retention) = (key_of(pattern), *retention);
            histories.push(History { name: pattern, key, retention, is_shared: true });
        }
        histories
    }

    #[inline]
    fn own_rule(&self, channel: &[u8]) -> Option<&Rule> {
        self.own.iter().find(|rule| rule.matches(channel))
    }

    #[inline]
    fn is_exempt(&self, channel: &[u8]) -> bool {
        // In a cluster, notifications that stay on their node get no history. Every node publishes
        // its own, but only the node that owns the history's key could store them.
        let is_per_node = || {
            channel.starts_with(PRESENCE_PREFIX)
                || (!self.shares_events && is_event_channel(channel))
        };
        // Sentinel's hello channel gets no history. Sentinels publish to it on replicas too, and a
        // replica refuses `PUBLISH` to a channel with a history.
        channel.starts_with(b"__")
            && (channel == HELLO_CHANNEL || (self.is_cluster && is_per_node()))
    }

    pub fn coverage(&self) -> Coverage {
        let patterns = |rules: &[Rule]| rules.iter().map(|rule| rule.pattern.clone()).collect();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_matches_what_its_pattern_matches() {
        let mut rng = fastrand::Rng::with_seed(20);
        let mut text = |min| -> Word {
            (0..rng.usize(min..5)).map(|_| b"aab*?[]\\"[rng.usize(..8)]).collect()
        };
        for _ in 0..20_000 {
            let (pattern, channel) = (text(1), text(0));
            let rule = Rule::new(&HistoryRule {
                pattern,
                retention: Retention { max_messages: 1, max_idle_s: 0 },
            });
            assert_eq!(rule.matches(&channel), glob::matches(&rule.pattern, &channel));
        }
    }
}
