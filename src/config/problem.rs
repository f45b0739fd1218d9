//! What is wrong with a configuration, told without its secrets.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::directive::{self, is_sensitive};
use super::kinds::Reason;
use super::table::{STATEMENTS, Statement};

pub const FATAL_BANNER: &str = "*** FATAL CONFIG FILE ERROR (Redis 7.2.4) ***";

/// How much of a line a problem repeats.
const MAX_SHOWN_BYTES: usize = 256;

/// Where a directive was given. Lines count from one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    File { path: Arc<Path>, line: usize },
    StandardInput { line: usize },
    CommandLine,
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File { path, line } => {
                write!(formatter, "line {line} of {}", printable(&path.to_string_lossy()))
            }
            Self::StandardInput { line } => write!(formatter, "line {line} of standard input"),
            Self::CommandLine => formatter.write_str("the command line"),
        }
    }
}

/// One reason why the server cannot start. It displays as several lines, with no final newline.
#[derive(Debug)]
pub struct Problem {
    /// Absent when no line is to blame, as for a config file that cannot be opened.
    line: Option<(Origin, String)>,
    reason: Reason,
    nearest_name: Option<&'static str>,
}

impl Problem {
    pub(super) fn general(reason: impl Into<Reason>) -> Self {
        Self { line: None, reason: reason.into(), nearest_name: None }
    }

    pub(super) fn in_line(origin: Origin, line: &[u8], reason: Reason) -> Self {
        let line = line.trim_ascii();
        let mut text = String::from_utf8_lossy(&line[..line.len().min(MAX_SHOWN_BYTES)]);
        if line.len() > MAX_SHOWN_BYTES {
            text += "...";
        }
        let (name, name_end) = names(&text).next().unwrap_or_default();
        let nearest_name = nearest_name(name);
        // What follows a name that resembles nothing might be anything, a password included.
        let public_len = if nearest_name.is_none_or(takes_secret) {
            Some(name_end)
        } else {
            names(&text).find(|(name, _)| takes_secret(name)).map(|(_, end)| end)
        };
        let shown = match public_len {
            Some(len) if !text[len..].trim_matches('"').is_empty() => {
                format!("{} (redacted)", &text[..len])
            }
            _ => text.to_string(),
        };
        let nearest_name = nearest_name.filter(|nearest| !name.eq_ignore_ascii_case(nearest));
        Self { line: Some((origin, shown)), reason, nearest_name }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if let Some((origin, line)) = &self.line {
            match origin {
                Origin::CommandLine => writeln!(formatter, "Reading {origin}")?,
                _ => writeln!(formatter, "Reading the configuration file, at {origin}")?,
            }
            writeln!(formatter, ">>> '{}'", printable(line))?;
        }
        formatter.write_str(&printable(&self.reason))?;
        match self.nearest_name {
            Some(name) => write!(formatter, "\nDid you mean '{name}'?"),
            None => Ok(()),
        }
    }
}

/// Whatever in a line could be a directive's name, each with the offset of its end. Quoting is
/// ignored, since it may be the very thing that is wrong.
fn names(line: &str) -> impl Iterator<Item = (&str, usize)> {
    let is_separator = |letter: char| !letter.is_ascii_alphanumeric() && !"-_".contains(letter);
    let pieces = line.split_inclusive(is_separator).scan(0, move |offset, piece| {
        let name = piece.trim_end_matches(is_separator);
        let end = *offset + name.len();
        *offset += piece.len();
        Some((name.trim_start_matches('-'), end))
    });
    pieces.filter(|(name, _)| !name.is_empty())
}

/// Users, modules and Sentinel are given passwords, and a command's new name serves as one.
fn takes_secret(name: &str) -> bool {
    let statement = Statement::find(name.as_bytes());
    is_sensitive(name.as_bytes()) || statement.is_some_and(|found| found != Statement::Include)
}

/// The known name that is fewest edits away, unless it has too little in common to be meant.
fn nearest_name(name: &str) -> Option<&'static str> {
    let name = name.to_ascii_lowercase();
    let known = directive::spellings().map(|(known, _)| known).chain(STATEMENTS.map(|row| row.0));
    let distances = known.map(|known| (strsim::osa_distance(&name, known), known));
    let (distance, nearest) = distances.min_by_key(|&(distance, _)| distance)?;
    (distance <= name.len().max(nearest.len()) / 2).then_some(nearest)
}

/// Escapes what a terminal would act on or hide.
fn printable(text: &str) -> String {
    let escaped = |letter: char| match letter {
        '\t' | ' '..='~' => letter.to_string(),
        _ => letter.escape_debug().to_string(),
    };
    text.chars().map(escaped).collect()
}
