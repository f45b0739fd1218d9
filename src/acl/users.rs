//! The set of users.

use std::collections::BTreeMap;
use std::ops::Index;
use std::rc::Rc;

use slab::Slab;

use super::catalog::Catalog;
use super::is_one_word;
use super::password::PasswordHash;
use super::selector::Grammar;
use super::user::User;
use crate::config::{Config, DefaultChannels};

pub const DEFAULT_NAME: &[u8] = b"default";
pub(super) const BAD_NAME: &str = "Usernames can't contain spaces or null characters";

/// A user's place in [`Users`]. It is used again once that user is removed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UserId(usize);

impl UserId {
    pub const DEFAULT: Self = Self(0);
    /// The server itself, as when it replays a file. It may do anything, and has no name.
    pub const SERVER: Self = Self(1);
    /// The user of a client whose own has been removed. It may do nothing, and has no name.
    pub const NOBODY: Self = Self(2);
}

pub struct Users {
    catalog: Rc<Catalog>,
    users: Slab<User>,
    by_name: BTreeMap<Box<[u8]>, UserId>,
}

impl Index<UserId> for Users {
    type Output = User;

    #[inline]
    fn index(&self, id: UserId) -> &User {
        &self.users[id.0]
    }
}

impl Users {
    /// Only the default user, which may do anything, and has `requirepass` for its password.
    pub(super) fn new(catalog: Rc<Catalog>, config: &Config) -> Self {
        let grammar = Grammar { catalog: &catalog, starts_with_all_channels: false };
        let built_in = |name, rules: &str| {
            User::new(grammar, name).with_rules(grammar, rules.split(' ')).expect("valid rules")
        };
        let in_order_of_id = [
            built_in(DEFAULT_NAME, "on ~* &* +@all"),
            built_in(b"", "~* &* +@all"),
            built_in(b"", ""),
        ];
        let mut users = Self {
            users: in_order_of_id.into_iter().enumerate().collect(),
            by_name: [(DEFAULT_NAME.into(), UserId::DEFAULT)].into(),
            catalog,
        };
        users.apply_requirepass(config);
        users
    }

    pub fn catalog(&self) -> &Rc<Catalog> {
        &self.catalog
    }

    pub(super) fn grammar(&self, config: &Config) -> Grammar<'_> {
        let starts_with_all_channels = config.acl_pubsub_default == DefaultChannels::All;
        Grammar { catalog: &self.catalog, starts_with_all_channels }
    }

    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        self.by_name.get(name).copied()
    }

    pub fn get(&self, name: &[u8]) -> Option<&User> {
        self.find(name).map(|id| &self[id])
    }

    /// In order of name.
    pub fn iter(&self) -> impl Iterator<Item = &User> {
        self.by_name.values().map(|&id| &self[id])
    }

    /// The password is hashed first, so that the time taken says little about which users exist.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<UserId> {
        let hash = PasswordHash::of(password);
        self.find(name).filter(|&id| self[id].accepts(&hash))
    }

    pub fn apply_requirepass(&mut self, config: &Config) {
        self.users[UserId::DEFAULT.0].set_only_password(config.requirepass.as_deref());
    }

    /// `ACL SETUSER`: applies every rule or none. Returns whether the user may have lost a channel.
    pub fn set<'a>(
        &mut self,
        config: &Config,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
    ) -> Result<bool, Vec<u8>> {
        if !is_one_word(name) {
            return Err(BAD_NAME.into());
        }
        let (grammar, earlier) = (self.grammar(config), self.get(name));
        let user = earlier.cloned().unwrap_or_else(|| User::new(grammar, name));
        let user = user.with_rules(grammar, rules).map_err(|bad| bad.for_sender())?;
        let may_have_lost = earlier.is_some_and(|earlier| !user.surely_has_channels_of(earlier));
        self.insert(user);
        Ok(may_have_lost)
    }

    /// A user of the same name is replaced, and passes on its id.
    pub(super) fn insert(&mut self, user: User) {
        match self.find(&user.name) {
            Some(id) => self.users[id.0] = user,
            None => _ = self.by_name.insert(user.name.clone(), UserId(self.users.insert(user))),
        }
    }

    /// Removes a user other than the default one. Its clients must be given another at once.
    pub fn remove(&mut self, name: &[u8]) -> Option<UserId> {
        assert_ne!(name, DEFAULT_NAME);
        self.by_name.remove(name).inspect(|id| _ = self.users.remove(id.0))
    }
}
