//! Parses the score ranges and lexicographic ranges of commands such as `ZRANGE`.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use crate::text::float::parse_double_loosely;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScoreRange {
    pub min: Bound<f64>,
    pub max: Bound<f64>,
}

impl ScoreRange {
    /// Parses score bounds such as `1.5`, `(1.5` and `-inf`.
    pub fn parse(min: &[u8], max: &[u8]) -> Option<Self> {
        let bound = |text: &[u8]| match text {
            [b'(', score @ ..] => parse_double_loosely(score).map(Excluded),
            score => parse_double_loosely(score).map(Included),
        };
        Some(Self { min: bound(min)?, max: bound(max)? })
    }

    /// Whether `score` is below the range.
    pub(super) fn is_below_min(&self, score: f64) -> bool {
        match self.min {
            Included(min) => score < min,
            Excluded(min) => score <= min,
            Unbounded => false,
        }
    }

    /// Whether `score` satisfies the range's upper bound.
    pub(super) fn is_within_max(&self, score: f64) -> bool {
        match self.max {
            Included(max) => score <= max,
            Excluded(max) => score < max,
            Unbounded => true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LexBound<'a> {
    Lowest,
    Included(&'a [u8]),
    Excluded(&'a [u8]),
    Highest,
}

impl<'a> LexBound<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        match text {
            [b'-'] | [b'-', 0, ..] => Some(Self::Lowest),
            [b'+'] | [b'+', 0, ..] => Some(Self::Highest),
            [b'[', member @ ..] => Some(Self::Included(member)),
            [b'(', member @ ..] => Some(Self::Excluded(member)),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LexRange<'a> {
    pub min: LexBound<'a>,
    pub max: LexBound<'a>,
}

impl<'a> LexRange<'a> {
    /// Parses lexicographic bounds such as `[a`, `(a`, `-` and `+`.
    pub fn parse(min: &'a [u8], max: &'a [u8]) -> Option<Self> {
        Some(Self { min: LexBound::parse(min)?, max: LexBound::parse(max)? })
    }

    /// Whether `member` sorts below the range.
    pub(super) fn is_below_min(&self, member: &[u8]) -> bool {
        match self.min {
            LexBound::Lowest => false,
            LexBound::Included(min) => member < min,
            LexBound::Excluded(min) => member <= min,
            LexBound::Highest => true,
        }
    }

    /// Whether `member` satisfies the range's upper bound.
    pub(super) fn is_within_max(&self, member: &[u8]) -> bool {
        match self.max {
            LexBound::Lowest => false,
            LexBound::Included(max) => member <= max,
            LexBound::Excluded(max) => member < max,
            LexBound::Highest => true,
        }
    }
}
