//! Values chosen from a fixed set.

use super::{Arity, Kind, Reason, Word, is_keyword, only};
use crate::text::words::quote;

/// Who may take a dangerous action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    No,
    Yes,
    /// Clients on the loopback interface or a Unix socket.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervised {
    No,
    Upstart,
    Systemd,
    Auto,
}

pub const GUARD: Choice<Guard> =
    Choice(&[("no", Guard::No), ("yes", Guard::Yes), ("local", Guard::Local)]);

pub const LOG_LEVEL: Choice<LogLevel> = Choice(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

pub const SUPERVISED: Choice<Supervised> = Choice(&[
    ("upstart", Supervised::Upstart),
    ("systemd", Supervised::Systemd),
    ("auto", Supervised::Auto),
    ("no", Supervised::No),
]);

pub const SYSLOG_FACILITY: Choice<libc::c_int> = Choice(&[
    ("user", libc::LOG_USER),
    ("local0", libc::LOG_LOCAL0),
    ("local1", libc::LOG_LOCAL1),
    ("local2", libc::LOG_LOCAL2),
    ("local3", libc::LOG_LOCAL3),
    ("local4", libc::LOG_LOCAL4),
    ("local5", libc::LOG_LOCAL5),
    ("local6", libc::LOG_LOCAL6),
    ("local7", libc::LOG_LOCAL7),
]);

pub const OOM_SCORE_ADJUSTMENT: Choice<&str> = Choice(&[
    ("no", "no"),
    ("yes", "relative"),
    ("relative", "relative"),
    ("absolute", "absolute"),
]);

pub const EVICTION_POLICY: OneOf = OneOf(&[
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "noeviction",
]);

fn not_among(keywords: &[&str]) -> Reason {
    format!("argument(s) must be one of the following: {}", keywords.join(", ")).into()
}

pub struct YesNo;

impl Kind<bool> for YesNo {
    fn read(&self, words: &[Word], value: &mut bool) -> Result<(), Reason> {
        *value = match only(words)? {
            word if is_keyword(word, "yes") => true,
            word if is_keyword(word, "no") => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

/// Keywords and their meanings. Of two that mean the same, the first is shown.
pub struct Choice<T: 'static>(&'static [(&'static str, T)]);

impl<T: Copy + PartialEq + Sync> Kind<T> for Choice<T> {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Reason> {
        let word = only(words)?;
        let keywords = || self.0.iter().map(|choice| choice.0).collect::<Vec<_>>();
        let choice = self.0.iter().find(|choice| is_keyword(word, choice.0));
        *value = choice.ok_or_else(|| not_among(&keywords()))?.1;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        let choice = self.0.iter().find(|choice| choice.1 == *value);
        choice.map_or("unknown", |choice| choice.0).into()
    }
}

/// Keywords that stand for themselves.
pub struct OneOf(pub &'static [&'static str]);

impl OneOf {
    fn find(&self, word: &[u8]) -> Result<&'static str, Reason> {
        let keyword = self.0.iter().find(|keyword| is_keyword(word, keyword));
        keyword.copied().ok_or_else(|| not_among(self.0))
    }
}

impl Kind<&'static str> for OneOf {
    fn read(&self, words: &[Word], value: &mut &'static str) -> Result<(), Reason> {
        *value = self.find(only(words)?)?;
        Ok(())
    }

    fn show(&self, value: &&'static str) -> Vec<u8> {
        (*value).into()
    }
}

/// The options of `SHUTDOWN` that a signal implies. `default` stands for none.
pub struct ShutdownOptions;

impl Kind<Vec<&'static str>> for ShutdownOptions {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Vec<&'static str>) -> Result<(), Reason> {
        const OPTIONS: OneOf = OneOf(&["default", "save", "nosave", "now", "force"]);
        let given = words.iter().map(|word| OPTIONS.find(word)).collect::<Result<Vec<_>, _>>()?;
        if given.is_empty() {
            return Err(not_among(OPTIONS.0));
        }
        if given.contains(&"save") && given.contains(&"nosave") {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *value = OPTIONS.0[1..].iter().copied().filter(|option| given.contains(option)).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<&'static str>) -> Vec<u8> {
        if value.is_empty() { "default".into() } else { value.join(" ").into() }
    }
}

/// The letters of `notify-keyspace-events`, held in Redis's order with `A` spelled out.
pub struct EventClasses;

impl EventClasses {
    const LETTERS: &str = "g$lshzxetdnKEm";
    const IN_A: &str = "g$lshzxetd";
}

impl Kind<String> for EventClasses {
    fn read(&self, words: &[Word], value: &mut String) -> Result<(), Reason> {
        let word = only(words)?;
        if !word.iter().all(|&letter| letter == b'A' || Self::LETTERS.contains(letter as char)) {
            return Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into());
        }
        let is_given = |&letter: &char| {
            word.contains(&(letter as u8)) || word.contains(&b'A') && Self::IN_A.contains(letter)
        };
        *value = Self::LETTERS.chars().filter(is_given).collect();
        Ok(())
    }

    /// Redis 7.2 does not show an `n` beside `A`, although it is in force.
    fn show(&self, value: &String) -> Vec<u8> {
        value.replace(Self::IN_A, "A").replace("An", "A").into()
    }

    fn write(&self, value: &String) -> Vec<String> {
        vec![quote(value.replace(Self::IN_A, "A").as_bytes())]
    }
}
