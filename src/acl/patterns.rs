//! The key and channel permissions of an ACL selector.

use bitflags::bitflags;
use indexmap::{IndexMap, IndexSet};

use super::error::RuleError;
use super::is_one_word;
use super::{Listened, SpecialPatterns};
use crate::text::glob;

bitflags! {
    /// The access that a key pattern grants, or that a command needs to a key. A command that only
    /// reveals a key's existence, size or type needs neither flag, but the key must still match one
    /// of the selector's patterns.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct KeyPermissions: u8 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
    }
}

#[derive(Clone)]
pub enum Keys {
    All,
    Matching(IndexMap<Box<[u8]>, KeyPermissions>),
}

impl Keys {
    pub fn none() -> Self {
        Self::Matching(IndexMap::new())
    }

    /// Adds a key pattern from a `~pattern`, `%R~pattern`, `%W~pattern` or `%RW~pattern` rule.
    pub fn add(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let Self::Matching(patterns) = self else { return Err(RuleError::KeyAfterAllKeys) };
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let permissions = match &parts.next().unwrap_or_default().to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => KeyPermissions::all(),
            b"%R" => KeyPermissions::READ,
            b"%W" => KeyPermissions::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        let pattern = Some(parts.next().unwrap_or_default()).filter(|text| is_one_word(text));
        *patterns.entry(pattern.ok_or(RuleError::Syntax)?.into()).or_insert(permissions) |=
            permissions;
        Ok(())
    }

    pub fn allow(&self, key: &[u8], needed: KeyPermissions) -> bool {
        let Self::Matching(patterns) = self else { return true };
        patterns.iter().any(|(pattern, permissions)| {
            permissions.contains(needed) && glob::matches(pattern, key)
        })
    }

    pub fn allow_every_key(&self, needed: KeyPermissions) -> bool {
        let Self::Matching(patterns) = self else { return true };
        patterns.get(&b"*"[..]).is_some_and(|permissions| permissions.contains(needed))
    }

    pub fn rules(&self) -> Vec<Vec<u8>> {
        let Self::Matching(patterns) = self else { return vec![b"~*".into()] };
        let rule = |(pattern, permissions): (&[u8], KeyPermissions)| {
            let prefix = match permissions {
                KeyPermissions::READ => "%R~",
                KeyPermissions::WRITE => "%W~",
                // Write `%RW~*` rather than `~*`. When parsed again, `~*` would mean `allkeys`,
                // which drops the patterns before it and makes those after it an error.
                _ if pattern == b"*" && patterns.len() > 1 => "%RW~",
                _ => "~",
            };
            [prefix.as_bytes(), pattern].concat()
        };
        patterns.iter().map(|(pattern, permissions)| rule((pattern, *permissions))).collect()
    }
}

#[derive(Clone)]
pub enum Channels {
    All,
    Matching(IndexSet<Box<[u8]>>),
}

impl Channels {
    pub fn none() -> Self {
        Self::Matching(IndexSet::new())
    }

    pub fn add(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let Self::Matching(patterns) = self else { return Err(RuleError::ChannelAfterAllChannels) };
        if !is_one_word(pattern) {
            return Err(RuleError::Syntax);
        }
        patterns.insert(pattern.into());
        Ok(())
    }

    /// Whether `name` is allowed. It is a channel, or a `PSUBSCRIBE` pattern if `is_pattern` is
    /// true. A channel need only match one of the ACL patterns. A `PSUBSCRIBE` pattern must be
    /// identical to one, because it could otherwise match channels that are not allowed.
    pub fn allow(&self, name: &[u8], is_pattern: bool) -> bool {
        match self {
            Self::All => true,
            Self::Matching(patterns) if is_pattern => patterns.contains(name),
            Self::Matching(patterns) => patterns.iter().any(|pattern| glob::matches(pattern, name)),
        }
    }

    /// Like [`allow`](Self::allow), except that a special pattern is checked as what it stands for.
    pub fn allow_subscription(
        &self,
        name: &[u8],
        is_pattern: bool,
        special: &dyn SpecialPatterns,
    ) -> bool {
        match if is_pattern { special.listened_to(name) } else { Listened::Channel(name) } {
            Listened::Channel(channel) => self.allow(channel, false),
            Listened::Pattern(pattern) => self.allow(pattern, true),
        }
    }

    /// Whether `self` allows all channels or contains every pattern of `other`. Patterns are
    /// compared as plain strings.
    pub fn include(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::All, _) => true,
            (_, Self::All) => false,
            (Self::Matching(patterns), Self::Matching(others)) => patterns.is_superset(others),
        }
    }

    pub fn rules(&self) -> Vec<Vec<u8>> {
        let Self::Matching(patterns) = self else { return vec![b"&*".into()] };
        patterns.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }
}
