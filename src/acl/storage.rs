//! Loads and saves users in the config file and the ACL file. No error message from this module
//! includes a password.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::rc::Rc;

use super::catalog::Catalog;
use super::is_one_word;
use super::user::User;
use super::users::{BAD_NAME, Users};
use crate::config::{Config, UserLine, files};
use crate::text::words::quote_if_needed;

const MAX_PROBLEMS: usize = 100;

const TWO_SOURCES: &str = "Configuring Redis with users defined in redis.conf and at the same \
    setting an ACL file path is invalid. Define users in one of the two.";
const DUPLICATE: &str = "Duplicate user found. A user can only be defined once in config files";

impl Users {
    /// Builds the users at startup from the config file's `user` lines or from `aclfile`. On
    /// failure, returns the error messages.
    pub fn configured(catalog: Catalog, config: &Config) -> Result<Self, Vec<String>> {
        let users = Self::new(catalog.into(), config);
        match &config.aclfile {
            None => users.with_lines(config, &config.users),
            Some(_) if !config.users.is_empty() => Err(vec![TWO_SOURCES.into()]),
            Some(path) => users.loaded_from(config, path).map_err(|problems| {
                vec![format!("Aborting Redis startup because of ACL errors: {problems}")]
            }),
        }
    }

    fn afresh(&self, config: &Config) -> Self {
        Self::new(Rc::clone(self.catalog()), config)
    }

    /// Creates a user from `rules` alone, replacing any existing user of the same name.
    fn define(
        &mut self,
        config: &Config,
        name: &[u8],
        rules: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<(), String> {
        if !is_one_word(name) {
            return Err(BAD_NAME.into());
        }
        let context = self.rule_context(config);
        let user = User::new(context, name).with_rules(context, rules);
        self.insert(user.map_err(|bad| bad.without_secrets())?);
        Ok(())
    }
}

/// Users defined by `user` lines in the config file.
impl Users {
    fn with_lines(mut self, config: &Config, lines: &[UserLine]) -> Result<Self, Vec<String>> {
        let mut names = HashSet::new();
        let problems = lines.iter().filter_map(|UserLine { name, rules, origin }| {
            let is_new = names.insert(name);
            let reason =
                if is_new { self.define(config, name, rules).err()? } else { DUPLICATE.into() };
            Some(format!("{origin}\nError in user declaration: {reason}"))
        });
        let problems: Vec<_> = problems.take(MAX_PROBLEMS).collect();
        if problems.is_empty() { Ok(self) } else { Err(problems) }
    }

    /// The `user` lines that `CONFIG REWRITE` must write to the main config file. The users in
    /// `included` come from included files and get no line; changing one of them is an error. The
    /// default user gets no line while `requirepass` alone describes it.
    pub fn config_lines(&self, config: &Config, included: &[UserLine]) -> io::Result<Vec<String>> {
        if config.aclfile.is_some() {
            return Ok(Vec::new());
        }
        let implied = self.afresh(config).with_lines(config, included);
        let implied = implied.map_err(|problems| io::Error::other(problems.join(" ")))?;
        let is_implied = |name: &[u8]| {
            self.get(name).map(User::describe) == implied.get(name).map(User::describe)
        };
        if let Some(line) = included.iter().find(|line| !is_implied(&line.name)) {
            let message =
                format!("the user at {} has changed, and that file is only read", line.origin);
            return Err(io::Error::other(message));
        }
        Ok(self.iter().filter(|user| !is_implied(&user.name)).map(config_line).collect())
    }
}

/// Formats `user` as a config file line. Words are quoted where needed, because the config file,
/// unlike the ACL file, treats quotes as special.
fn config_line(user: &User) -> String {
    user.describe().split(|&byte| byte == b' ').map(quote_if_needed).collect::<Vec<_>>().join(" ")
}

/// A sentence for the error about a bad line, if the line has a character that an editor does not show,
/// such as a no-break space from a web page. The error cannot quote the line, which may hold a password.
fn invisible_hint(line: &[u8]) -> &'static str {
    let is_invisible = |character: char| {
        character != ' '
            && (character.is_whitespace()
                || character.is_control()
                || matches!(character, '\u{200b}' | '\u{feff}'))
    };
    if String::from_utf8_lossy(line.trim_ascii()).contains(is_invisible) {
        "The line has an invisible character, such as a tab or a no-break space. "
    } else {
        ""
    }
}

/// Users defined in the ACL file (`aclfile`).
impl Users {
    /// Loads a new set of users from the ACL file at `path`, without changing `self`. On failure,
    /// returns one message that lists the bad lines.
    pub fn loaded_from(&self, config: &Config, path: &Path) -> Result<Self, String> {
        let shown_path = path.to_string_lossy().escape_debug().to_string();
        let text = files::read_regular(&config.dir.join(path)).map_err(|error| {
            format!("Error loading ACLs, opening file '{shown_path}': {}", files::describe(&error))
        })?;
        let (mut users, mut names) = (self.afresh(config), HashSet::new());
        let lines = (1..).zip(files::lines(&text)).filter(|(_, line)| files::is_significant(line));
        let problems = lines.filter_map(|(number, line)| {
            let mut words = line.trim_ascii().split(|&byte| byte == b' ').map(<[u8]>::trim_ascii);
            let (Some(b"user"), Some(name)) = (words.next(), words.next()) else {
                let reason = "should start with user keyword followed by the username";
                return Some(format!("{shown_path}:{number} {reason}. {}", invisible_hint(line)));
            };
            if !names.insert(name) {
                let name = name.escape_ascii();
                return Some(format!("WARNING: Duplicate user '{name}' found on line {number}. "));
            }
            let reason = users.define(config, name, words).err()?;
            Some(format!("{shown_path}:{number}: {reason}. {}", invisible_hint(line)))
        });
        let problems: String = problems.take(MAX_PROBLEMS).collect();
        if problems.is_empty() {
            return Ok(users);
        }
        Err(format!(
            "{problems}WARNING: ACL errors detected, no change to the previously active ACL rules \
             was performed"
        ))
    }

    /// Saves all users to the ACL file at `path`. Fails without changing the file if the new
    /// contents would be too large to load again.
    pub fn save_to(&self, config: &Config, path: &Path) -> io::Result<()> {
        let text: Vec<_> =
            self.iter().flat_map(|user| user.describe().into_iter().chain(*b"\n")).collect();
        if text.len() > files::MAX_FILE_BYTES {
            return Err(files::too_large());
        }
        files::replace(&config.dir.join(path), &text)
    }
}
