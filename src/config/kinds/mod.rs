//! The kinds of value that a directive can take. Error messages for bad values use Redis's wording.

pub mod checks;
pub mod choices;
mod history;
mod keywords;
mod lists;
mod numbers;
mod output_limits;
mod patterns;
mod strings;

use std::borrow::Cow;

pub use history::{HistoryRule, HistoryRules, Retention};
pub use keywords::{
    EventClasses, ShutdownOptions, ShutdownWords, SlotMetricWords, SlotMetrics, YesNo,
};
pub use lists::{Addresses, OomScores, Percentiles, Primary, SavePoint, SavePoints};
pub use numbers::{BytesOrPercent, Clamped, Integer, Memory, MemoryOrPercent, Octal, PowerOfTwo};
pub use output_limits::{ClassLimits, OutputLimit, OutputLimits};
pub use patterns::Patterns;
pub use strings::{Bytes, Checked, Directory, Text};

/// One argument of a directive, without its quotes.
pub type Word = Vec<u8>;

/// The error message for a refused value. It never includes the value, which may be a secret.
pub type Reason = Cow<'static, str>;

pub const WRONG_ARITY: Reason = Cow::Borrowed("wrong number of arguments");

#[derive(Clone, Copy, PartialEq)]
pub enum Arity {
    One,
    /// Several words. A single argument that contains spaces is split into words.
    List,
    /// Any number of arguments, none of which is split further.
    Any,
}

/// Parses and formats directive values of type `T`.
pub trait Kind<T>: Send + Sync {
    const ARITY: Arity = Arity::One;

    /// Updates `value` from the directive's arguments. On error, `value` is left unchanged.
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Reason>;

    /// The value as `CONFIG GET` shows it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// The arguments of each line that `CONFIG REWRITE` writes for the value.
    fn write(&self, value: &T) -> Vec<String> {
        vec![String::from_utf8_lossy(&self.show(value)).into_owned()]
    }
}

fn only(words: &[Word]) -> Result<&[u8], Reason> {
    if let [word] = words { Ok(word) } else { Err(WRONG_ARITY) }
}

fn is_keyword(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// Parses a number inside a list value. There, unlike in a single value, Redis also accepts a
/// leading `+` and leading zeros.
fn parse_loosely<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

fn spaced(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}
