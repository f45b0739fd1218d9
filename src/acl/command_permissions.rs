//! The command permissions of an ACL selector.

use super::catalog::Catalog;
use super::error::RuleError;
use super::is_one_word;

/// The most command rules in one selector. Only first-argument rules such as `+select|0` can reach
/// this limit, because there are fewer commands and categories than this.
const MAX_RULES: usize = 1024;

#[derive(Clone)]
pub struct CommandPermissions {
    starts_from_all: bool,
    /// The rules applied since the last `+@all` or `-@all`, without those that a later rule
    /// overrides. Kept so that `ACL LIST` and `ACL GETUSER` can show them.
    rules: Vec<Vec<u8>>,
    /// Whether each command is allowed, indexed by command id.
    allowed: Vec<bool>,
    /// Pairs of a command id and a first argument with which the command is allowed, from rules
    /// such as `+select|0`.
    first_arguments: Vec<(usize, Box<[u8]>)>,
}

impl CommandPermissions {
    /// The permissions that `+@all` gives if `allows_all` is true, or that `-@all` gives otherwise.
    pub fn new(catalog: &Catalog, allows_all: bool) -> Self {
        Self {
            starts_from_all: allows_all,
            rules: Vec::new(),
            allowed: vec![allows_all; catalog.len()],
            first_arguments: Vec::new(),
        }
    }

    /// Applies a command or category rule, which must be in lower case and start with `+` or `-`.
    pub fn apply(&mut self, catalog: &Catalog, rule: Vec<u8>) -> Result<(), RuleError> {
        let (allows, name) = (rule[0] == b'+', &rule[1..]);
        if let Some(category) = name.strip_prefix(b"@") {
            let members = catalog.members_of(category).ok_or(RuleError::UnknownName)?;
            members.for_each(|id| self.set(catalog, id, allows));
        } else if let Some(id) = catalog.find(name) {
            self.set(catalog, id, allows);
        } else if allows {
            self.allow_first_argument(catalog, name)?;
        } else {
            return Err(RuleError::UnknownName);
        }
        let is_replaced =
            |earlier: &[u8]| matches!(earlier[1..].strip_prefix(name), Some([] | [b'|', ..]));
        self.rules.retain(|earlier| !is_replaced(earlier));
        if self.rules.len() == MAX_RULES {
            return Err(RuleError::TooMany { what: "command rules", limit: MAX_RULES });
        }
        self.rules.push(rule);
        Ok(())
    }

    fn set(&mut self, catalog: &Catalog, id: usize, allows: bool) {
        self.allowed[id] = allows;
        catalog.subcommands(id).iter().for_each(|&subcommand| self.allowed[subcommand] = allows);
        self.first_arguments.retain(|&(command, _)| command != id);
    }

    fn allow_first_argument(&mut self, catalog: &Catalog, name: &[u8]) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', name).ok_or(RuleError::UnknownName)?;
        let (command, argument) = (&name[..bar], &name[bar + 1..]);
        let id = catalog.find(command).ok_or(RuleError::UnknownName)?;
        if command.contains(&b'|') {
            return Err(RuleError::ArgumentOfSubcommand);
        }
        if argument.is_empty() || !is_one_word(argument) {
            return Err(RuleError::Syntax);
        }
        if !catalog.subcommands(id).is_empty() {
            return Err(RuleError::UnknownName);
        }
        if !self.has_first_argument(id, argument) {
            self.first_arguments.push((id, argument.into()));
        }
        Ok(())
    }

    fn has_first_argument(&self, id: usize, argument: &[u8]) -> bool {
        let mut allowed = self.first_arguments.iter();
        allowed.any(|(command, allowed)| *command == id && allowed.eq_ignore_ascii_case(argument))
    }

    pub fn allow(&self, id: usize, first_argument: Option<&[u8]>) -> bool {
        self.allowed[id] || first_argument.is_some_and(|given| self.has_first_argument(id, given))
    }

    pub fn allow_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    pub fn rules(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_from_all { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.rules.iter().cloned()).collect()
    }
}
