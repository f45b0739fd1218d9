//! `CONFIG GET` and `CONFIG SET`.

use std::collections::HashSet;
use std::fmt;

use super::Config;
use super::directive::{self, Directive, Support};
use super::kinds::{Arity, Word};
use crate::text::glob;

/// The most words in a list value for `CONFIG SET`. Each word is allocated separately, so a value
/// of many short words would take many times its own size in memory.
const MAX_LIST_WORDS: usize = 65_536;

/// Why `CONFIG SET` failed and changed nothing. Holds Redis's error text on one line, without the
/// `ERR` prefix.
#[derive(Debug, PartialEq, Eq)]
pub struct SetError(String);

impl SetError {
    pub fn failed(directive: &str, reason: &str) -> Self {
        Self(format!("CONFIG SET failed (possibly related to argument '{directive}') - {reason}"))
    }

    fn unknown(name: &str) -> Self {
        let name = name.replace(['\r', '\n'], " ");
        Self(format!("Unknown option or number of arguments for CONFIG SET - '{name}'"))
    }
}

impl fmt::Display for SetError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for SetError {}

impl Config {
    /// The port that identifies the server: `port`, or `tls-port` if `port` is 0.
    pub fn main_port(&self) -> u16 {
        if self.port == 0 { self.tls_port } else { self.port }
    }

    /// The names of the directives that the user has set but Herald ignores, in alphabetical order.
    pub fn ignored_directives(&self) -> Vec<&'static str> {
        let has_no_effect = |name: &&str| {
            directive::find(name.as_bytes())
                .is_some_and(|(_, directive)| directive.support == Support::Ignored)
        };
        self.given.iter().copied().filter(has_no_effect).collect()
    }

    /// `CONFIG GET`: returns each matching name once, with its value. A name requested without
    /// wildcards is returned in the same letter case as the request.
    pub fn get(&self, patterns: &[&[u8]]) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut seen = HashSet::new();
        let mut pairs = Vec::new();
        let mut answer = |name: &'static str, shown_name: &[u8], directive: &Directive| {
            if seen.insert(name) {
                pairs.push((shown_name.to_vec(), directive.setting.show(self)));
            }
        };
        for pattern in patterns {
            if pattern.iter().any(|byte| b"*?[".contains(byte)) {
                let pattern = pattern.to_ascii_lowercase();
                for (name, directive) in directive::spellings() {
                    if !directive.hidden && glob::matches(&pattern, name.as_bytes()) {
                        answer(name, name.as_bytes(), directive);
                    }
                }
            } else if let Some((name, directive)) = directive::find(pattern) {
                answer(name, pattern, directive);
            }
        }
        pairs
    }

    /// The value of one directive, as `CONFIG GET` shows it.
    ///
    /// # Panics
    ///
    /// Panics if no directive has this name. Use [`Config::get`] for a name that comes from a user.
    pub fn value(&self, name: &str) -> Vec<u8> {
        let (_, directive) = directive::find(name.as_bytes()).expect("a name from the table");
        directive.setting.show(self)
    }

    /// `CONFIG SET`: returns a copy of the configuration with all of `pairs` applied. All names are
    /// checked before any value is parsed.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        may_set_protected: bool,
    ) -> Result<Config, SetError> {
        let mut seen = HashSet::new();
        let mut changes = Vec::new();
        for &(given_name, value) in pairs {
            let found = directive::find(given_name);
            let given_name = String::from_utf8_lossy(given_name);
            let (name, directive) = found.ok_or_else(|| SetError::unknown(&given_name))?;
            if directive.immutable {
                return Err(SetError::failed(&given_name, "can't set immutable config"));
            }
            if directive.protected && !may_set_protected {
                return Err(SetError::failed(&given_name, "can't set protected config"));
            }
            if !seen.insert(name) {
                return Err(SetError::failed(&given_name, "duplicate parameter"));
            }
            changes.push((name, directive, value));
        }
        let mut changed = self.clone();
        for (name, directive, value) in changes {
            let words = words(value, directive.setting.arity());
            if words.len() > MAX_LIST_WORDS {
                return Err(SetError::failed(name, "too many arguments"));
            }
            directive
                .replace(&mut changed, &words)
                .map_err(|reason| SetError::failed(name, &reason))?;
        }
        Ok(changed)
    }
}

/// Splits a `CONFIG SET` value into words. Unlike in a config file, a list is split at every space,
/// and quotes have no special meaning.
fn words(value: &[u8], arity: Arity) -> Vec<Word> {
    match arity {
        Arity::One | Arity::Any => vec![value.into()],
        Arity::List if value.is_empty() => Vec::new(),
        Arity::List => {
            value.split(|&byte| byte == b' ').take(MAX_LIST_WORDS + 1).map(Word::from).collect()
        }
    }
}
