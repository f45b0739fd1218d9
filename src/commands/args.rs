//! A cursor over a command's arguments.

use std::ops::RangeInclusive;

use super::error::{CommandResult, Error};
use crate::resp::Request;
use crate::text::number::parse_integer;

/// Starts after the name of the command, and of the subcommand if there is one. A missing argument
/// is a syntax error, because the arity has been checked already.
#[derive(Clone)]
pub struct Args<'a> {
    request: Request<'a>,
    position: usize,
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let argument = self.request.get(self.position)?;
        self.position += 1;
        Some(argument)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.request.len() - self.position;
        (len, Some(len))
    }
}

impl ExactSizeIterator for Args<'_> {}

impl<'a> Args<'a> {
    pub fn new(request: Request<'a>, position: usize) -> Self {
        Self { request, position }
    }

    /// The whole request, name included.
    pub fn request(&self) -> Request<'a> {
        self.request
    }

    /// The arguments not taken yet.
    pub fn rest(&self) -> Request<'a> {
        self.request.skip(self.position)
    }

    pub fn is_finished(&self) -> bool {
        self.len() == 0
    }

    /// Fails if any argument is left.
    pub fn finish(&self) -> CommandResult {
        if self.is_finished() { Ok(()) } else { Err(Error::Syntax) }
    }

    #[inline]
    pub fn bytes(&mut self) -> CommandResult<&'a [u8]> {
        self.next().ok_or(Error::Syntax)
    }

    #[inline]
    pub fn integer(&mut self) -> CommandResult<i64> {
        parse_integer(self.bytes()?).ok_or(Error::NotAnInteger)
    }

    /// An integer within `range`. Anything else gets `complaint`.
    pub fn integer_in(
        &mut self,
        range: RangeInclusive<i64>,
        complaint: &str,
    ) -> CommandResult<i64> {
        let value = parse_integer(self.bytes()?).filter(|value| range.contains(value));
        value.ok_or_else(|| Error::new(complaint))
    }

    /// An integer that Redis keeps in 32 bits.
    pub fn small_integer(&mut self) -> CommandResult<i32> {
        self.integer()?.try_into().map_err(|_| {
            Error::new("value is out of range, value must between -2147483648 and 2147483647")
        })
    }

    /// Takes the next argument if it is `word`, in any case.
    pub fn take_word(&mut self, word: &str) -> bool {
        let next = self.request.get(self.position);
        let found = next.is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.position += usize::from(found);
        found
    }

    /// Takes the next argument, if there is one, to be matched against names of options.
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.next().map(Keyword::new)
    }

    /// Takes one of the words in `choices`, and returns the value beside it.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> CommandResult<T> {
        let chosen = choices.iter().find(|(word, _)| self.take_word(word));
        chosen.map(|choice| choice.1).ok_or(Error::Syntax)
    }
}

pub struct Keyword<'a> {
    pub as_sent: &'a [u8],
    upper_case: [u8; 32],
}

impl<'a> Keyword<'a> {
    fn new(as_sent: &'a [u8]) -> Self {
        let mut upper_case = [0; 32];
        for (upper, byte) in upper_case.iter_mut().zip(as_sent) {
            *upper = byte.to_ascii_uppercase();
        }
        Self { as_sent, upper_case }
    }

    /// The word in upper case. It is empty for what cannot be the name of any option.
    pub fn as_str(&self) -> &str {
        let bytes = self.upper_case.get(..self.as_sent.len());
        bytes.and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default()
    }
}
