//! An ACL selector: one set of permissions for commands, keys and channels. A request is allowed
//! only if a single one of the user's selectors allows all of it.

use std::ops::Range;

use super::catalog::Catalog;
use super::command_permissions::CommandPermissions;
use super::error::RuleError;
use super::patterns::{Channels, KeyPermissions, Keys};
use crate::resp::Request;

/// The permissions that a request needs. `keys` and `channels` hold indexes of arguments in
/// `request`.
pub struct Requirements<'a> {
    pub request: Request<'a>,
    /// The command's id in the [`Catalog`], or `None` for a command that every user may run.
    pub command: Option<usize>,
    pub keys: Vec<(usize, KeyPermissions)>,
    pub channels: Range<usize>,
    pub channels_are_patterns: bool,
    pub special_patterns: &'a dyn SpecialPatterns,
}

/// What a subscription really listens to, and so needs the permission for.
pub enum Listened<'a> {
    Channel(&'a [u8]),
    Pattern(&'a [u8]),
}

/// Knows the `PSUBSCRIBE` patterns that stand for something else, such as `__from__:<id>:<channel>`.
pub trait SpecialPatterns {
    fn listened_to<'a>(&self, pattern: &'a [u8]) -> Listened<'a> {
        Listened::Pattern(pattern)
    }
}

/// The first part of a request that a selector denies, with the argument index for a key or
/// channel. The variants are in the order of checking, so of two denials, the greater comes from
/// the selector that came closer to allowing the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

/// The context needed to interpret ACL rules: the known commands and the default channel access.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub catalog: &'a Catalog,
    /// Whether a new selector allows all channels, as with `acl-pubsub-default allchannels`.
    pub starts_with_all_channels: bool,
}

#[derive(Clone)]
pub struct Selector {
    pub(super) commands: CommandPermissions,
    pub(super) keys: Keys,
    pub(super) channels: Channels,
}

impl Selector {
    pub(super) fn new(context: RuleContext) -> Self {
        Self {
            commands: CommandPermissions::new(context.catalog, false),
            keys: Keys::none(),
            channels: if context.starts_with_all_channels {
                Channels::All
            } else {
                Channels::none()
            },
        }
    }

    pub(super) fn apply(&mut self, catalog: &Catalog, rule: &[u8]) -> Result<(), RuleError> {
        let lower_case = rule.to_ascii_lowercase();
        match &lower_case[..] {
            b"allkeys" | b"~*" => self.keys = Keys::All,
            b"resetkeys" => self.keys = Keys::none(),
            b"allchannels" | b"&*" => self.channels = Channels::All,
            b"resetchannels" => self.channels = Channels::none(),
            b"allcommands" | b"+@all" => self.commands = CommandPermissions::new(catalog, true),
            b"nocommands" | b"-@all" => self.commands = CommandPermissions::new(catalog, false),
            // Valkey's rules about databases. Every Herald user may use every database.
            b"alldbs" => {}
            b"resetdbs" | [b'd', b'b', b'=', ..] => return Err(RuleError::PerDatabase),
            [b'~' | b'%', ..] => self.keys.add(rule)?,
            [b'&', ..] => self.channels.add(&rule[1..])?,
            [b'+' | b'-', ..] => self.commands.apply(catalog, lower_case)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    pub(super) fn check(&self, needs: &Requirements) -> Result<(), Denial> {
        let argument = |index| needs.request.get(index).unwrap_or_default();
        if needs.command.is_some_and(|id| !self.commands.allow(id, needs.request.get(1))) {
            return Err(Denial::Command);
        }
        for &(index, permissions) in &needs.keys {
            if !self.keys.allow(argument(index), permissions) {
                return Err(Denial::Key(index));
            }
        }
        for index in needs.channels.clone() {
            let (name, is_pattern) = (argument(index), needs.channels_are_patterns);
            if !self.channels.allow_subscription(name, is_pattern, needs.special_patterns) {
                return Err(Denial::Channel(index));
            }
        }
        Ok(())
    }

    pub(super) fn allows_everything(&self) -> bool {
        matches!((&self.keys, &self.channels), (Keys::All, Channels::All))
            && self.commands.allow_all()
    }

    /// The ACL rules that recreate this selector when applied to a new selector.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.keys.rules();
        if !matches!(self.channels, Channels::All) {
            rules.push(b"resetchannels".into());
        }
        rules.extend(self.channels.rules());
        rules.extend(self.commands.rules());
        rules
    }

    /// The names and values of the fields that `ACL GETUSER` shows for this selector.
    pub fn fields(&self) -> [(&'static str, Vec<u8>); 3] {
        [
            ("commands", self.commands.rules().join(&b' ')),
            ("keys", self.keys.rules().join(&b' ')),
            ("channels", self.channels.rules().join(&b' ')),
        ]
    }
}
