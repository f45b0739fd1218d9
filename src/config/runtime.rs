//! `CONFIG GET` and `CONFIG SET`.

use std::collections::HashSet;
use std::fmt;

use super::Config;
use super::directive::{self, Directive, Support};
use super::kinds::{Arity, Word};
use crate::text::glob;

/// A value is held word by word, at many times its size if the words are short.
const MAX_LIST_WORDS: usize = 65_536;

/// Why `CONFIG SET` changed nothing: Redis's error text, on one line and without the `ERR`.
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
    /// The port that the server goes by: `port`, or failing that `tls-port`.
    pub fn main_port(&self) -> u16 {
        if self.port == 0 { self.tls_port } else { self.port }
    }

    /// The directives that the user set and Herald does not act on, in alphabetical order.
    pub fn without_effect(&self) -> Vec<&'static str> {
        let has_no_effect = |name: &&str| {
            directive::find(name.as_bytes())
                .is_some_and(|(_, directive)| directive.support == Support::WithoutEffect)
        };
        self.given.iter().copied().filter(has_no_effect).collect()
    }

    /// `CONFIG GET`: each matching name once, with its value. A name asked for outright is
    /// answered in the caller's letter case.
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

    /// One directive as `CONFIG GET` shows it.
    ///
    /// # Panics
    ///
    /// If the table has no such name. A user's text belongs in [`Config::get`].
    pub fn value(&self, name: &str) -> Vec<u8> {
        let (_, directive) = directive::find(name.as_bytes()).expect("a name from the table");
        directive.setting.show(self)
    }

    /// `CONFIG SET`: a copy with every change made. All names are checked before any value is.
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

/// Unlike a file, `CONFIG SET` splits a list at every space and knows no quotes.
fn words(value: &[u8], arity: Arity) -> Vec<Word> {
    match arity {
        Arity::One | Arity::Any => vec![value.into()],
        Arity::List if value.is_empty() => Vec::new(),
        Arity::List => {
            value.split(|&byte| byte == b' ').take(MAX_LIST_WORDS + 1).map(Word::from).collect()
        }
    }
}
