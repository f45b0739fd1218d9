//! Values that are written as keywords.

use super::{Arity, Kind, Reason, Word, is_keyword, only};
use crate::text::words::quote;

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
pub struct Choice<T: 'static>(pub(super) &'static [(&'static str, T)]);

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

/// The options of `SHUTDOWN`. `shutdown-on-sigterm` and `shutdown-on-sigint` give them for signals.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    /// `SAVE` or `NOSAVE`. With neither, a snapshot is written if any save point is configured.
    pub save: Option<bool>,
    /// Do not wait for lagging replicas.
    pub now: bool,
    /// Exit even if the data cannot be written to disk.
    pub force: bool,
}

/// [`ShutdownOptions`] as a list of keywords, where `default` means no option.
pub struct ShutdownWords;

impl Kind<ShutdownOptions> for ShutdownWords {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut ShutdownOptions) -> Result<(), Reason> {
        const KEYWORDS: [&str; 5] = ["default", "save", "nosave", "now", "force"];
        let is_known = |word: &Word| KEYWORDS.iter().any(|keyword| is_keyword(word, keyword));
        if words.is_empty() || !words.iter().all(is_known) {
            return Err(not_among(&KEYWORDS));
        }
        let [_, save, nosave, now, force] =
            KEYWORDS.map(|keyword| words.iter().any(|word| is_keyword(word, keyword)));
        if save && nosave {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *value = ShutdownOptions { save: (save || nosave).then_some(save), now, force };
        Ok(())
    }

    fn show(&self, value: &ShutdownOptions) -> Vec<u8> {
        let keywords = [
            value.save.map(|save| if save { "save" } else { "nosave" }),
            value.now.then_some("now"),
            value.force.then_some("force"),
        ];
        let keywords: Vec<_> = keywords.into_iter().flatten().collect();
        if keywords.is_empty() { "default".into() } else { keywords.join(" ").into() }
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
