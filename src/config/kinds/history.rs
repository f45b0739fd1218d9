//! The value of `pubsub-history`: rules that say which channels keep a message history.

use super::{Arity, Kind, Reason, Word, parse_loosely};
use crate::text::words::{is_blank, quote_if_needed};

/// The number of rules is limited because each `PUBLISH` may be matched against every rule.
const MAX_RULES: usize = 256;

/// One `pubsub-history` rule: channels that match `pattern` keep a history within `retention`.
#[derive(Clone, PartialEq)]
pub struct HistoryRule {
    pub pattern: Word,
    pub retention: Retention,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Retention {
    pub max_messages: u32,
    /// A channel's history expires this many seconds after its last message. Zero means never.
    pub max_idle_s: u32,
}

impl HistoryRule {
    /// Parses one rule from the front of `words`, and advances `words` past the rule. A third word
    /// is `max-idle-seconds` if it is a number, and otherwise starts the next rule.
    fn take(words: &mut &[Word]) -> Result<Self, Reason> {
        let [pattern, count, rest @ ..] = *words else {
            return Err("expected <pattern> <max-messages> [<max-idle-seconds>]".into());
        };
        // `CONFIG GET` joins the words with spaces and no quotes, so `CONFIG SET` could not parse
        // an empty pattern or a pattern with whitespace from that output.
        if pattern.is_empty() || pattern.iter().copied().any(is_blank) {
            return Err("the pattern cannot be empty or hold a blank; '?' matches one".into());
        }
        let max_messages = parse_loosely(count).filter(|&count| count > 0);
        let max_messages = max_messages.ok_or("max-messages must be between 1 and 4294967295")?;
        let max_idle_s;
        (max_idle_s, *words) = match rest {
            [seconds, rest @ ..] if parse_loosely::<i128>(seconds).is_some() => {
                let refusal = "max-idle-seconds must be between 0 and 4294967295";
                (parse_loosely(seconds).ok_or(refusal)?, rest)
            }
            rest => (0, rest),
        };
        Ok(Self { pattern: pattern.clone(), retention: Retention { max_messages, max_idle_s } })
    }

    fn limits(&self) -> String {
        format!(" {} {}", self.retention.max_messages, self.retention.max_idle_s)
    }
}

/// Parses `pubsub-history` rules and appends them to the existing rules. An empty value clears all.
pub struct HistoryRules;

impl Kind<Vec<HistoryRule>> for HistoryRules {
    const ARITY: Arity = Arity::List;

    fn read(&self, mut words: &[Word], value: &mut Vec<HistoryRule>) -> Result<(), Reason> {
        if matches!(words, [word] if word.is_empty()) {
            value.clear();
            return Ok(());
        }
        let mut added = Vec::new();
        while !words.is_empty() {
            added.push(HistoryRule::take(&mut words)?);
        }
        if value.len() + added.len() > MAX_RULES {
            return Err(format!("there can be at most {MAX_RULES} rules").into());
        }
        value.extend(added);
        Ok(())
    }

    fn show(&self, value: &Vec<HistoryRule>) -> Vec<u8> {
        let show = |rule: &HistoryRule| [&rule.pattern, rule.limits().as_bytes()].concat();
        value.iter().map(show).collect::<Vec<_>>().join(&b' ')
    }

    fn write(&self, value: &Vec<HistoryRule>) -> Vec<String> {
        if value.is_empty() {
            return vec![r#""""#.into()];
        }
        value.iter().map(|rule| quote_if_needed(&rule.pattern) + &rule.limits()).collect()
    }
}
