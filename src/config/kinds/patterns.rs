//! Config values that are lists of glob patterns.

use super::{Arity, Kind, Reason, Word};
use crate::text::words::{is_blank, quote_if_needed};

/// The number of patterns is limited because a name may be matched against all of them.
const MAX_PATTERNS: usize = 256;

/// Parses patterns and appends them to the existing patterns. An empty value clears all.
pub struct Patterns;

impl Kind<Vec<Word>> for Patterns {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Vec<Word>) -> Result<(), Reason> {
        if matches!(words, [word] if word.is_empty()) {
            value.clear();
            return Ok(());
        }
        // `CONFIG GET` joins the patterns with spaces and no quotes.
        if words.iter().any(|word| word.is_empty() || word.iter().copied().any(is_blank)) {
            return Err("a pattern cannot be empty or hold a blank; '?' matches one".into());
        }
        if value.len() + words.len() > MAX_PATTERNS {
            return Err(format!("there can be at most {MAX_PATTERNS} patterns").into());
        }
        value.extend_from_slice(words);
        Ok(())
    }

    fn show(&self, value: &Vec<Word>) -> Vec<u8> {
        value.join(&b' ')
    }

    fn write(&self, value: &Vec<Word>) -> Vec<String> {
        if value.is_empty() {
            return vec![r#""""#.into()];
        }
        // A line's only argument is split into words again when it is read, so quote it twice.
        value.iter().map(|pattern| quote_if_needed(quote_if_needed(pattern).as_bytes())).collect()
    }
}
