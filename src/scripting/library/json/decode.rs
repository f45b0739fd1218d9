//! `cjson.decode`: parses JSON into Lua values.

use std::borrow::Cow;

use super::{MAX_DEPTH, Setting, check_one_argument};
use crate::scripting::lua::{Lua, Outcome, Raise, Value};
use crate::text::float::parse_double_loosely;

/// cjson.decode(text)
pub fn decode(lua: &mut Lua) -> Outcome<usize> {
    check_one_argument(lua)?;
    let text = lua.string_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        text: &text[..memchr::memchr(0, text).unwrap_or(text.len())],
        at: 0,
        token_start: 0,
        max_depth: Setting::DecodeMaxDepth.get(lua).min(MAX_DEPTH),
        is_lenient: Setting::DecodeInvalidNumbers.get(lua) != 0,
    };
    let first = decoder.token();
    decoder.push_value(lua, first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// A bracket, a brace, a colon or a comma.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Scalar(Value<'static>),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    text: &'a [u8],
    at: usize,
    /// The offset for error messages: the start of the last token, or the invalid part of a string.
    token_start: usize,
    max_depth: i32,
    /// Whether to also accept numbers that C's `strtod` reads but JSON forbids, such as
    /// hexadecimal, `inf` and `nan`. Set by `cjson.decode_invalid_numbers`.
    is_lenient: bool,
}

/// The parser, which builds Lua values from tokens.
impl Decoder<'_> {
    fn push_value(&mut self, lua: &mut Lua, token: Token, depth: i32) -> Outcome {
        match token {
            Token::String(text) => lua.push_string(text),
            Token::Scalar(value) => lua.push(value),
            Token::Mark(open @ (b'[' | b'{')) => self.push_table(lua, open == b'[', depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        lua.check_memory()?;
        lua.runtime().spend(1)
    }

    fn push_table(&mut self, lua: &mut Lua, is_array: bool, depth: i32) -> Outcome {
        if depth > self.max_depth || !lua.reserve(3) {
            return Err(Raise::message(format!(
                "Found too many nested data structures ({depth}) at character {}",
                self.at
            )));
        }
        let (close, continuation) =
            if is_array { (b']', "comma or array end") } else { (b'}', "comma or object end") };
        lua.push_table(0, 0);
        for position in 1.. {
            match self.token() {
                Token::Mark(mark) if mark == close && position == 1 => break,
                token if is_array => {
                    self.push_value(lua, token, depth)?;
                    lua.set_item(-2, position);
                }
                Token::String(key) => self.set_member(lua, &key, depth)?,
                other => return Err(self.unexpected("object key string", &other)),
            }
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == close => break,
                other => return Err(self.unexpected(continuation, &other)),
            }
        }
        Ok(())
    }

    fn set_member(&mut self, lua: &mut Lua, key: &[u8], depth: i32) -> Outcome {
        lua.push_string(key);
        let token = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected("colon", &other)),
        };
        self.push_value(lua, token, depth)?;
        lua.set(-3)
    }

    #[cold]
    fn unexpected(&self, expected: &str, token: &Token) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        Raise::message(format!(
            "Expected {expected} but found {found} at character {}",
            self.token_start + 1
        ))
    }
}

/// The tokenizer.
impl<'a> Decoder<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += run_len(self.rest(), |byte| b" \t\n\r".contains(byte));
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] => (Token::End, 0),
            [mark @ (b'[' | b']' | b'{' | b'}' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            rest if rest.starts_with(b"true") => (Token::Scalar(Value::Boolean(true)), 4),
            rest if rest.starts_with(b"false") => (Token::Scalar(Value::Boolean(false)), 5),
            rest if rest.starts_with(b"null") => (Token::Scalar(Value::Null), 4),
            rest @ [first, ..] => match (scan_number(rest), first) {
                (Some((number, len)), _) if self.is_lenient || is_strict_number(rest) => {
                    (Token::Scalar(Value::Number(number)), len)
                }
                (_, b'-' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
                (_, b'+') if self.is_lenient => (Token::Invalid("invalid number"), 0),
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Token<'a> {
        let mut unescaped = Vec::new();
        self.at += 1;
        let problem = loop {
            let rest = self.rest();
            let (plain, rest) =
                rest.split_at(memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if rest.starts_with(b"\"") && unescaped.is_empty() {
                self.at += 1;
                return Token::String(plain.into());
            }
            unescaped.extend_from_slice(plain);
            let (character, len) = match rest {
                [] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    return Token::String(unescaped.into());
                }
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => (char::from(*byte), 2),
                [_, b'b', ..] => ('\x08', 2),
                [_, b'f', ..] => ('\x0c', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b't', ..] => ('\t', 2),
                [_, b'u', ..] => {
                    match char::decode_utf16(rest.chunks(6).map_while(code_unit)).next() {
                        Some(Ok(character)) => (character, 6 * character.len_utf16()),
                        _ => break "invalid unicode escape code",
                    }
                }
                _ => break "invalid escape code",
            };
            unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += len;
        };
        self.token_start = self.at;
        Token::Invalid(problem)
    }
}

fn run_len(text: &[u8], is_part: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| is_part(byte)).count()
}

/// Parses a `\uXXXX` escape into its UTF-16 code unit.
fn code_unit(escape: &[u8]) -> Option<u16> {
    let digits = escape.strip_prefix(b"\\u").filter(|digits| digits.len() == 4)?;
    digits.iter().try_fold(0, |sum, &digit| Some(sum << 4 | char::from(digit).to_digit(16)? as u16))
}

fn is_strict_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => false,
        [first, ..] => first.is_ascii_digit() || *first == b'.' && text[0] == b'-',
        [] => false,
    }
}

/// Parses the number at the start of `text` as C's `strtod` would, and returns the number and its
/// length in bytes. Unlike `strtod`, rejects text that starts with a decimal point.
fn scan_number(text: &[u8]) -> Option<(f64, usize)> {
    let is_sign = |at| matches!(text.get(at), Some(b'+' | b'-'));
    let start = usize::from(is_sign(0));
    let has = |word: &str| {
        text[start..]
            .get(..word.len())
            .is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    };
    let is_hexadecimal = has("0x") && text.get(start + 2).is_some_and(u8::is_ascii_hexdigit);
    let (is_digit, exponent_mark): (fn(&u8) -> bool, _) =
        if is_hexadecimal { (u8::is_ascii_hexdigit, b'p') } else { (u8::is_ascii_digit, b'e') };
    let mut end = start + if is_hexadecimal { 2 } else { 0 };
    end += run_len(&text[end..], is_digit);
    if end > 0 && text.get(end) == Some(&b'.') {
        end += 1 + run_len(&text[end + 1..], is_digit);
    }
    if end == start {
        end += ["infinity", "inf", "nan"].into_iter().find(|word| has(word))?.len();
    } else if text.get(end).is_some_and(|mark| mark.eq_ignore_ascii_case(&exponent_mark)) {
        let digits = end + 1 + usize::from(is_sign(end + 1));
        let len = run_len(&text[digits..], u8::is_ascii_digit);
        end = if len > 0 { digits + len } else { end };
    }
    let numeral = &text[..end];
    let number = if is_hexadecimal {
        parse_double_loosely(numeral)?
    } else {
        str::from_utf8(numeral).ok()?.parse().ok()?
    };
    Some((number, end))
}
