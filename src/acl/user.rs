//! One ACL user: its passwords, flags and selectors.

use super::error::{BadRule, RuleError};
use super::password::PasswordHash;
use super::patterns::{KeyPermissions, Keys};
use super::selector::{Denial, Requirements, RuleContext, Selector, SpecialPatterns};
use crate::text::words::{quote, split};

const MAX_PASSWORDS: usize = 1024;

#[derive(Clone)]
pub struct User {
    pub name: Box<[u8]>,
    pub(super) is_enabled: bool,
    takes_any_password: bool,
    passwords: Vec<PasswordHash>,
    /// The `skip-sanitize-payload` flag. The flag is stored and shown but has no effect, because
    /// Herald validates every `RESTORE` payload.
    skips_sanitizing: bool,
    /// The root selector, which holds the permissions given outside parentheses.
    pub root: Selector,
    pub selectors: Vec<Selector>,
    is_unrestricted: bool,
}

/// Creating a user and applying ACL rules.
impl User {
    /// Creates a user that is disabled, has no password and may run no command.
    pub(super) fn new(context: RuleContext, name: &[u8]) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            takes_any_password: false,
            passwords: Vec::new(),
            skips_sanitizing: false,
            root: Selector::new(context),
            selectors: Vec::new(),
            is_unrestricted: false,
        }
    }

    /// Applies ACL rules in order. A parenthesized selector may be one word or span several words.
    pub(super) fn with_rules(
        mut self,
        context: RuleContext,
        words: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<Self, BadRule> {
        for (place, rule) in (1..).zip(join_selectors(words)?) {
            self.apply(context, &rule).map_err(|error| BadRule { rule, place, error })?;
        }
        let is_unrestricted = self.all_selectors().any(Selector::allows_everything);
        Ok(Self { is_unrestricted, ..self })
    }

    fn apply(&mut self, context: RuleContext, rule: &[u8]) -> Result<(), RuleError> {
        match rule {
            [b'>', password @ ..] => self.add_password(PasswordHash::of(password))?,
            [b'#', digits @ ..] => self.add_password(PasswordHash::parse(digits)?)?,
            [b'<', password @ ..] => self.remove_password(&PasswordHash::of(password))?,
            [b'!', digits @ ..] => self.remove_password(&PasswordHash::parse(digits)?)?,
            [b'(', rules @ .., b')'] => self.selectors.push(parse_selector(context, rules)?),
            _ => match &rule.to_ascii_lowercase()[..] {
                b"" => {}
                b"on" => self.is_enabled = true,
                b"off" => self.is_enabled = false,
                b"nopass" => (self.takes_any_password, self.passwords) = (true, Vec::new()),
                b"resetpass" => (self.takes_any_password, self.passwords) = (false, Vec::new()),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.selectors.clear(),
                b"reset" => *self = Self::new(context, &self.name),
                _ => self.root.apply(context.catalog, rule)?,
            },
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        if !self.passwords.contains(&hash) {
            if self.passwords.len() == MAX_PASSWORDS {
                return Err(RuleError::TooMany { what: "passwords", limit: MAX_PASSWORDS });
            }
            self.passwords.push(hash);
        }
        self.takes_any_password = false;
        Ok(())
    }

    fn remove_password(&mut self, hash: &PasswordHash) -> Result<(), RuleError> {
        let index = self.passwords.iter().position(|held| held == hash);
        self.passwords.remove(index.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    /// Replaces all of the user's passwords with `password`. With `None`, the user becomes
    /// `nopass`.
    pub(super) fn set_only_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(PasswordHash::of).into_iter().collect();
        self.takes_any_password = password.is_none();
    }
}

fn join_selectors(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Vec<Vec<u8>>, BadRule> {
    let (mut words, mut rules) = (words.into_iter(), Vec::new());
    while let Some(first) = words.next() {
        let mut rule = first.as_ref().to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            let next = words.next().ok_or_else(|| BadRule {
                rule: first.as_ref().into(),
                place: rules.len() + 1,
                error: RuleError::UnmatchedParenthesis,
            })?;
            rule.push(b' ');
            rule.extend(next.as_ref());
        }
        rules.push(rule);
    }
    Ok(rules)
}

fn parse_selector(context: RuleContext, rules: &[u8]) -> Result<Selector, RuleError> {
    let mut selector = Selector::new(context);
    for rule in split(rules).map_err(|_| RuleError::Syntax)? {
        selector.apply(context.catalog, &rule)?;
    }
    Ok(selector)
}

/// Formats a selector as `(rule rule ...)`, quoting any rule that [`join_selectors`] or
/// [`parse_selector`] would otherwise misread.
fn describe_selector(selector: &Selector) -> Vec<u8> {
    let protect = |rule: Vec<u8>| {
        let is_plain = !rule.ends_with(b")") && memchr::memchr2(b'"', b'\'', &rule).is_none();
        if is_plain { rule } else { quote(&rule).into() }
    };
    let rules: Vec<_> = selector.rules().into_iter().map(protect).collect();
    [b"(", &rules.join(&b' ')[..], b")"].concat()
}

/// Describing a user for `ACL GETUSER`, `ACL LIST` and the ACL file.
impl User {
    pub fn flags(&self) -> impl Iterator<Item = &'static str> + Clone {
        let state = if self.is_enabled { "on" } else { "off" };
        let payloads =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(state), self.takes_any_password.then_some("nopass"), Some(payloads)]
            .into_iter()
            .flatten()
    }

    pub fn password_hashes(&self) -> impl Iterator<Item = &[u8]> {
        self.passwords.iter().map(PasswordHash::digits)
    }

    /// The user's line in `ACL LIST` and in the ACL file.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.to_vec()];
        words.extend(self.flags().map(Vec::from));
        words.extend(self.password_hashes().map(|digits| [b"#", digits].concat()));
        words.extend(self.root.rules());
        words.extend(self.selectors.iter().map(describe_selector));
        words.join(&b' ')
    }
}

/// Authentication and permission checks.
impl User {
    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether the user is enabled and `nopass`, so that any client can authenticate as this user.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password
    }

    pub(super) fn accepts(&self, password: &PasswordHash) -> bool {
        let is_known = password.is_among(&self.passwords);
        self.is_enabled && (is_known || self.takes_any_password)
    }

    /// Whether the user may run every request, so that callers can skip [`check`](Self::check).
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// Whether any selector restricts keys. If not, [`check`](Self::check) does not need to be
    /// given the request's keys.
    pub fn restricts_keys(&self) -> bool {
        self.all_selectors().any(|selector| !matches!(selector.keys, Keys::All))
    }

    pub fn check(&self, needs: &Requirements) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in self.all_selectors() {
            let Err(denial) = selector.check(needs) else { return Ok(()) };
            closest = closest.max(denial);
        }
        Err(closest)
    }

    /// Whether a single selector both allows the request and allows reading every key. A command
    /// such as `SORT ... BY` needs this to read keys that its arguments do not name.
    pub fn may_read_every_key_in(&self, needs: &Requirements) -> bool {
        self.all_selectors().any(|selector| {
            selector.keys.allow_every_key(KeyPermissions::READ) && selector.check(needs).is_ok()
        })
    }

    pub fn may_listen_to(
        &self,
        name: &[u8],
        is_pattern: bool,
        special: &dyn SpecialPatterns,
    ) -> bool {
        self.all_selectors().any(|one| one.channels.allow_subscription(name, is_pattern, special))
    }

    /// A cheap, conservative test that this user still has every channel permission of `earlier`,
    /// its previous version. If true, the user's existing subscriptions need not be rechecked.
    pub(super) fn surely_has_channels_of(&self, earlier: &Self) -> bool {
        earlier.selectors.len() <= self.selectors.len()
            && (self.all_selectors().zip(earlier.all_selectors()))
                .all(|(now, before)| now.channels.include(&before.channels))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }
}
