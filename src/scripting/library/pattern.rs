//! A matcher for Lua patterns. It replaces Lua's own matcher, which recurses without a limit and
//! cannot be interrupted.

use smallvec::SmallVec;

use crate::scripting::lua::{Outcome, Raise, Runtime};

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 1000;

#[derive(Clone, Copy)]
pub enum Capture {
    Open { start: usize },
    Text { start: usize, end: usize },
    Position(usize),
}

/// A pattern item that matches a single byte.
#[derive(Clone, Copy)]
enum Class<'a> {
    Any,
    Literal(u8),
    /// `%x`: a named class such as `%d`, or an escaped literal. Holds the byte after the `%`.
    Escaped(u8),
    /// `[...]`: holds the bytes between the brackets.
    Set(&'a [u8]),
}

impl<'a> Class<'a> {
    /// Parses the class that starts with the byte `first` and may continue in `rest`. Returns the
    /// class and the remainder of the pattern.
    #[inline]
    fn split(first: u8, rest: &'a [u8]) -> Outcome<(Self, &'a [u8])> {
        match (first, rest) {
            (b'.', _) => Ok((Self::Any, rest)),
            (b'%', [escaped, rest @ ..]) => Ok((Self::Escaped(*escaped), rest)),
            (b'%', []) => Err(Raise::message("malformed pattern (ends with '%')")),
            (b'[', _) => {
                let first_member = usize::from(rest.starts_with(b"^"));
                let mut end = first_member;
                loop {
                    match rest.get(end) {
                        Some(b']') if end > first_member => {
                            return Ok((Self::Set(&rest[..end]), &rest[end + 1..]));
                        }
                        Some(b'%') => end += 2,
                        Some(_) => end += 1,
                        None => return Err(Raise::message("malformed pattern (missing ']')")),
                    }
                }
            }
            _ => Ok((Self::Literal(first), rest)),
        }
    }

    #[inline]
    fn contains(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Literal(literal) => byte == literal,
            Self::Escaped(name) => is_in_named_class(name, byte),
            Self::Set([b'^', members @ ..]) => !is_in_set(members, byte),
            Self::Set(members) => is_in_set(members, byte),
        }
    }

    /// The work, in the units of `Runtime::spend`, of testing one byte against this class.
    fn cost(self) -> usize {
        if let Self::Set(members) = self { members.len() } else { 1 }
    }
}

fn is_in_named_class(name: u8, byte: u8) -> bool {
    let is_member = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == name,
    };
    is_member == name.is_ascii_lowercase()
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', name, rest @ ..] => (is_in_named_class(*name, byte), rest),
            [least, b'-', most, rest @ ..] => ((*least..=*most).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

pub struct Matcher<'a> {
    pub subject: &'a [u8],
    pub captures: SmallVec<[Capture; 8]>,
    pattern: &'a [u8],
    depth: usize,
    runtime: &'a Runtime,
}

/// The offset in the subject at which a match ends, or `None` if there is no match.
type MatchEnd = Outcome<Option<usize>>;

impl<'a> Matcher<'a> {
    /// As in Lua 5.1, the pattern is cut off at its first NUL.
    pub fn new(subject: &'a [u8], pattern: &'a [u8], runtime: &'a Runtime) -> Self {
        let pattern = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        Self { subject, captures: SmallVec::new(), pattern, depth: 0, runtime }
    }

    /// Removes a leading `^` from the pattern, and returns whether the pattern had one.
    pub fn take_anchor(&mut self) -> bool {
        let Some(rest) = self.pattern.strip_prefix(b"^") else { return false };
        self.pattern = rest;
        true
    }

    /// Returns the start and end of the first match at or after offset `from`. If `is_anchored`,
    /// the match must start exactly at `from`.
    pub fn search(&mut self, from: usize, is_anchored: bool) -> Outcome<Option<(usize, usize)>> {
        let last = if is_anchored { from.min(self.subject.len()) } else { self.subject.len() };
        self.captures.clear();
        for start in from..=last {
            if let Some(end) = self.attempt(start, self.pattern)? {
                return Ok(Some((start, end)));
            }
        }
        Ok(None)
    }

    /// Matches `pattern` at offset `at`, counting one level of recursion. If there is no match, the
    /// captures are left unchanged.
    fn attempt(&mut self, at: usize, pattern: &'a [u8]) -> MatchEnd {
        if self.depth == MAX_DEPTH {
            return Err(Raise::message("pattern too complex"));
        }
        self.depth += 1;
        let match_end = self.sequence(at, pattern);
        self.depth -= 1;
        match_end
    }

    fn sequence(&mut self, mut at: usize, mut pattern: &'a [u8]) -> MatchEnd {
        loop {
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest),
                [b'(', rest @ ..] => return self.open(Capture::Open { start: at }, at, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Raise::message("unbalanced pattern")),
                [b'%', b'f', b'[', rest @ ..] => {
                    let (class, rest) = Class::split(b'[', rest)?;
                    self.runtime.spend(class.cost())?;
                    let holds =
                        |at: usize| class.contains(self.subject.get(at).copied().unwrap_or(0));
                    ((holds(at) && !holds(at.wrapping_sub(1))).then_some(at), rest)
                }
                [b'%', b'f', ..] => {
                    return Err(Raise::message("missing '[' after '%f' in pattern"));
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.back_reference(at, *digit)?, rest),
                [first, rest @ ..] => {
                    let (class, rest) = Class::split(*first, rest)?;
                    let after_one = self.step(class, at)?;
                    match (rest, after_one) {
                        ([b'?' | b'*' | b'-', rest @ ..], None) => (Some(at), rest),
                        ([b'?', rest @ ..], Some(after)) => match self.attempt(after, rest)? {
                            None => (Some(at), rest),
                            match_end => return Ok(match_end),
                        },
                        ([b'*', rest @ ..], _) => return self.longest(class, at, rest),
                        ([b'+', rest @ ..], Some(after)) => {
                            return self.longest(class, after, rest);
                        }
                        ([b'-', rest @ ..], _) => return self.shortest(class, at, rest),
                        _ => (after_one, rest),
                    }
                }
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    #[inline]
    fn step(&self, class: Class, at: usize) -> MatchEnd {
        self.runtime.spend(class.cost())?;
        Ok(self.subject.get(at).is_some_and(|&byte| class.contains(byte)).then_some(at + 1))
    }

    fn longest(&mut self, class: Class, least: usize, rest: &'a [u8]) -> MatchEnd {
        let mut most = least;
        while let Some(next) = self.step(class, most)? {
            most = next;
        }
        (least..=most).rev().find_map(|at| self.attempt(at, rest).transpose()).transpose()
    }

    fn shortest(&mut self, class: Class, mut at: usize, rest: &'a [u8]) -> MatchEnd {
        loop {
            if let Some(end) = self.attempt(at, rest)? {
                return Ok(Some(end));
            }
            let Some(next) = self.step(class, at)? else { return Ok(None) };
            at = next;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &'a [u8]) -> MatchEnd {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Raise::message("too many captures"));
        }
        self.captures.push(capture);
        let match_end = self.attempt(at, rest)?;
        if match_end.is_none() {
            self.captures.pop();
        }
        Ok(match_end)
    }

    fn close(&mut self, end: usize, rest: &'a [u8]) -> MatchEnd {
        let innermost =
            self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
                Capture::Open { start } => Some((index, *start)),
                _ => None,
            });
        let (index, start) = innermost.ok_or_else(|| Raise::message("invalid pattern capture"))?;
        self.captures[index] = Capture::Text { start, end };
        let match_end = self.attempt(end, rest)?;
        if match_end.is_none() {
            self.captures[index] = Capture::Open { start };
        }
        Ok(match_end)
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> MatchEnd {
        self.runtime.spend(1)?;
        let Some(inside) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1_usize;
        let len = inside.iter().position(|&byte| {
            depth = if byte == close { depth - 1 } else { depth + usize::from(byte == open) };
            depth == 0
        });
        self.runtime.spend(len.unwrap_or(inside.len()))?;
        Ok(len.map(|len| at + len + 2))
    }

    /// Matches a back-reference (`%1` to `%9`): the same text as an earlier capture.
    fn back_reference(&self, at: usize, digit: u8) -> MatchEnd {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Text { start, end }) => {
                self.runtime.spend(1 + end - start)?;
                Ok(self.subject[at..]
                    .starts_with(&self.subject[start..end])
                    .then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Raise::message("invalid capture index")),
        }
    }
}
