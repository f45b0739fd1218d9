//! Config values that consist of several words.

use std::fmt;

use super::{Arity, Kind, Reason, WRONG_ARITY, Word, is_keyword, parse_loosely, spaced};
use crate::text::words::quote;

const MAX_ADDRESSES: usize = 16;

/// How an empty list is written in a config file.
const EMPTY: &str = r#""""#;

fn is_empty_list(words: &[Word]) -> bool {
    matches!(words, [word] if word.is_empty())
}

fn items(words: &[Word]) -> &[Word] {
    if is_empty_list(words) { &[] } else { words }
}

fn one_line(items: &[impl fmt::Display]) -> Vec<String> {
    vec![if items.is_empty() { EMPTY.into() } else { spaced(items) }]
}

/// Parses the list of addresses for `bind`.
pub struct Addresses;

impl Kind<Vec<String>> for Addresses {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Vec<String>) -> Result<(), Reason> {
        if words.len() > MAX_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'".contains(byte);
        if !items(words).iter().all(|word| !word.is_empty() && word.iter().all(is_plain)) {
            return Err("Failed to bind to specified addresses.".into());
        }
        *value = items(words).iter().map(|word| String::from_utf8_lossy(word).into()).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        spaced(value).into()
    }

    fn write(&self, value: &Vec<String>) -> Vec<String> {
        one_line(value)
    }
}

/// One `save` rule: take a snapshot once at least `seconds` have passed and at least `changes`
/// changes have been made since the last save.
#[derive(Clone, Copy)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl SavePoint {
    pub const DEFAULTS: [Self; 3] = [
        Self { seconds: 3600, changes: 1 },
        Self { seconds: 300, changes: 100 },
        Self { seconds: 60, changes: 10_000 },
    ];

    fn parse(words: &[Word]) -> Option<Self> {
        let [seconds, changes] = words else { return None };
        let seconds = parse_loosely(seconds).filter(|&seconds| seconds > 0)?;
        Some(Self { seconds, changes: parse_loosely(changes)? })
    }
}

impl fmt::Display for SavePoint {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}", self.seconds, self.changes)
    }
}

/// Parses the `<seconds> <changes>` pairs of `save` and appends them to the existing save points.
/// An empty value clears all.
pub struct SavePoints;

impl Kind<Vec<SavePoint>> for SavePoints {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Vec<SavePoint>) -> Result<(), Reason> {
        if is_empty_list(words) {
            value.clear();
        }
        let points: Option<Vec<_>> = items(words).chunks(2).map(SavePoint::parse).collect();
        value.extend(points.ok_or("Invalid save parameters")?);
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        spaced(value).into()
    }

    fn write(&self, value: &Vec<SavePoint>) -> Vec<String> {
        if value.is_empty() {
            return vec![EMPTY.into()];
        }
        value.iter().map(SavePoint::to_string).collect()
    }
}

pub struct Percentiles;

impl Percentiles {
    fn parse(word: &[u8]) -> Result<f64, &'static str> {
        match parse_loosely::<f64>(word).filter(|number| !number.is_nan()) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile.abs()),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        }
    }
}

impl Kind<Vec<f64>> for Percentiles {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Vec<f64>) -> Result<(), Reason> {
        *value = items(words).iter().map(|word| Self::parse(word)).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        let rounded = |percentile| {
            format!("{percentile:.6}").trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        spaced(value.iter().map(rounded)).into()
    }

    fn write(&self, value: &Vec<f64>) -> Vec<String> {
        one_line(value)
    }
}

/// Parses `oom-score-adj-values`: the OOM score adjustments for a primary, a replica and a
/// background child.
pub struct OomScores;

impl Kind<[i32; 3]> for OomScores {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut [i32; 3]) -> Result<(), Reason> {
        let [primary, replica, child] = words else { return Err(WRONG_ARITY) };
        let score = |word| {
            parse_loosely(word)
                .filter(|score| (-2000..=2000).contains(score))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")
        };
        *value = [score(primary)?, score(replica)?, score(child)?];
        Ok(())
    }

    fn show(&self, value: &[i32; 3]) -> Vec<u8> {
        spaced(value).into()
    }
}

/// Parses `replicaof`: the primary's host and port, or `no one`.
pub struct Primary;

impl Kind<Option<(Word, u16)>> for Primary {
    const ARITY: Arity = Arity::List;

    fn read(&self, words: &[Word], value: &mut Option<(Word, u16)>) -> Result<(), Reason> {
        *value = match words {
            [first, second] if is_keyword(first, "no") && is_keyword(second, "one") => None,
            [host, port] => Some((host.clone(), parse_loosely(port).ok_or("Invalid master port")?)),
            _ => return Err(WRONG_ARITY),
        };
        Ok(())
    }

    fn show(&self, value: &Option<(Word, u16)>) -> Vec<u8> {
        let Some((host, port)) = value else { return Vec::new() };
        [host, format!(" {port}").as_bytes()].concat()
    }

    fn write(&self, value: &Option<(Word, u16)>) -> Vec<String> {
        let Some((host, port)) = value else { return vec!["no one".into()] };
        vec![format!("{} {port}", quote(host))]
    }
}
