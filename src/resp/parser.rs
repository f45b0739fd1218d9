//! An incremental parser for client requests, which may arrive split across any number of reads.

use std::fmt;

use super::request::{Request, Span};
use crate::text::number::parse_integer;
use crate::text::words;

/// The maximum length of an inline command, and of a `*<count>` or `$<length>` line.
const MAX_LINE_LEN: usize = 64 * 1024;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
const MAX_ARGUMENTS_BEFORE_AUTH: i64 = 10;
const MAX_BULK_LEN_BEFORE_AUTH: usize = 16 * 1024;
/// Between requests, the list of argument spans shrinks back to this capacity.
const KEPT_SPANS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_bulk_len: usize,
    pub authenticated: bool,
}

#[derive(Debug)]
pub enum Parsed<'a> {
    /// A request was parsed from the first `len` bytes of the input. `request` has no arguments if
    /// the client sent a blank line or an empty array.
    Complete {
        request: Request<'a>,
        len: usize,
    },
    Incomplete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    InlineTooLong,
    UnbalancedQuotes,
    CountLineTooLong,
    InvalidCount,
    CountTooLargeBeforeAuth,
    ExpectedBulk(u8),
    LengthLineTooLong,
    InvalidLength,
    LengthTooLargeBeforeAuth,
}

impl ProtocolError {
    /// The error message that Redis sends. Returned as bytes, because the message may quote a byte
    /// that is not valid UTF-8.
    pub fn message(self) -> Vec<u8> {
        let cause: &[u8] = match self {
            Self::InlineTooLong => b"too big inline request",
            Self::UnbalancedQuotes => b"unbalanced quotes in request",
            Self::CountLineTooLong => b"too big mbulk count string",
            Self::InvalidCount => b"invalid multibulk length",
            Self::CountTooLargeBeforeAuth => b"unauthenticated multibulk length",
            Self::ExpectedBulk(byte) => &[b"expected '$', got '", &[byte, b'\''][..]].concat(),
            Self::LengthLineTooLong => b"too big bulk count string",
            Self::InvalidLength => b"invalid bulk length",
            Self::LengthTooLargeBeforeAuth => b"unauthenticated bulk length",
        };
        [b"Protocol error: ", cause].concat()
    }
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.message()))
    }
}

/// A complete `*<count>` or `$<length>` line.
struct NumberLine {
    /// `None` if the line does not hold a valid integer.
    number: Option<i64>,
    /// The offset of the first byte after the line.
    end: usize,
}

/// The state of parsing one request. All offsets are relative to the request's first byte, so the
/// caller may move the input to another buffer between calls.
#[derive(Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// How many arguments of the current request are still to be parsed. Zero between requests.
    missing: usize,
    /// The offset of the next line to parse.
    position: usize,
    /// The offset up to which the current line has been searched for its terminator, so that a
    /// later call need not search those bytes again.
    searched: usize,
    /// The minimum total length of the request, from the bulk lengths declared so far.
    expected_len: usize,
    /// The unquoted words of an inline command, concatenated. `spans` then points into this buffer.
    inline: Vec<u8>,
}

impl Parser {
    /// Parses the request at the start of `input`. After `Incomplete`, the next call must pass the
    /// same bytes followed by more, and parsing resumes where it stopped.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: Limits,
    ) -> Result<Parsed<'a>, ProtocolError> {
        if self.missing == 0 {
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            match input.first() {
                None => return Ok(Parsed::Incomplete),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some(count) = self.parse_count(input, limits)? else {
                return Ok(Parsed::Incomplete);
            };
            self.missing = count;
        }
        self.take_short_bulks(input, limits);
        while self.missing > 0 {
            let Some(span) = self.parse_bulk(input, limits)? else { return Ok(Parsed::Incomplete) };
            self.spans.push(span);
            self.missing -= 1;
        }
        let len = self.finish();
        Ok(Parsed::Complete { request: Request { bytes: input, spans: &self.spans }, len })
    }

    /// The minimum total length of the incomplete request. The client declares this length and may
    /// lie, so the caller must keep any allocation proportional to the bytes actually received.
    pub fn expected_len(&self) -> usize {
        self.expected_len
    }

    pub fn memory_usage(&self) -> usize {
        self.spans.capacity() * size_of::<Span>() + self.inline.capacity()
    }

    fn finish(&mut self) -> usize {
        (self.searched, self.expected_len) = (0, 0);
        std::mem::take(&mut self.position)
    }

    #[inline]
    fn parse_count(
        &mut self,
        input: &[u8],
        limits: Limits,
    ) -> Result<Option<usize>, ProtocolError> {
        let Some(line) = self.number_line(input, ProtocolError::CountLineTooLong)? else {
            return Ok(None);
        };
        let count = line
            .number
            .filter(|&count| count <= MAX_ARGUMENTS)
            .ok_or(ProtocolError::InvalidCount)?;
        if count > MAX_ARGUMENTS_BEFORE_AUTH && !limits.authenticated {
            return Err(ProtocolError::CountTooLargeBeforeAuth);
        }
        self.position = line.end;
        Ok(Some(count.max(0) as usize))
    }

    /// The fast path: parses arguments while they are complete and under 1,000 bytes, as most are.
    /// Such lengths are within the limit for unauthenticated clients, so that check is skipped. The
    /// position is copied to a local variable so that it stays in a register.
    #[inline(always)]
    fn take_short_bulks(&mut self, input: &[u8], limits: Limits) {
        let (mut position, mut missing) = (self.position, self.missing);
        while missing > 0
            && let rest @ [b'$', ..] = &input[position..]
            && let Some((len, line_len)) = short_number_line(rest)
            && line_len + len + 2 <= rest.len()
            && len <= limits.max_bulk_len
        {
            let start = position + line_len;
            self.spans.push(Span { start, end: start + len });
            (position, missing) = (start + len + 2, missing - 1);
        }
        (self.position, self.missing) = (position, missing);
    }

    #[inline(never)]
    fn parse_bulk(&mut self, input: &[u8], limits: Limits) -> Result<Option<Span>, ProtocolError> {
        let Some(line) = self.number_line(input, ProtocolError::LengthLineTooLong)? else {
            return Ok(None);
        };
        if input[self.position] != b'$' {
            return Err(ProtocolError::ExpectedBulk(input[self.position]));
        }
        let len = line
            .number
            .and_then(|len| usize::try_from(len).ok())
            .filter(|&len| len <= limits.max_bulk_len)
            .ok_or(ProtocolError::InvalidLength)?;
        if len > MAX_BULK_LEN_BEFORE_AUTH && !limits.authenticated {
            return Err(ProtocolError::LengthTooLargeBeforeAuth);
        }
        let start = line.end;
        // Like Redis, skip the two bytes after the data without checking that they are CRLF.
        let next = (start + 2).saturating_add(len);
        if input.len() < next {
            self.expected_len = next;
            return Ok(None);
        }
        self.position = next;
        Ok(Some(Span { start, end: start + len }))
    }

    /// Reads the `*<count>` or `$<length>` line at `position`. Returns `None` if the line is
    /// incomplete.
    #[inline(always)]
    fn number_line(
        &mut self,
        input: &[u8],
        too_long: ProtocolError,
    ) -> Result<Option<NumberLine>, ProtocolError> {
        match short_number_line(&input[self.position..]) {
            Some((number, len)) => {
                Ok(Some(NumberLine { number: Some(number as i64), end: self.position + len }))
            }
            None => self.long_number_line(input, too_long),
        }
    }

    #[inline(never)]
    fn long_number_line(
        &mut self,
        input: &[u8],
        too_long: ProtocolError,
    ) -> Result<Option<NumberLine>, ProtocolError> {
        let start = self.position;
        let end = self.find_line_end(input, b'\r', too_long)?.filter(|end| end + 1 < input.len());
        Ok(end.map(|end| NumberLine {
            number: input.get(start + 1..end).and_then(parse_integer),
            end: end + 2,
        }))
    }

    fn find_line_end(
        &mut self,
        input: &[u8],
        terminator: u8,
        too_long: ProtocolError,
    ) -> Result<Option<usize>, ProtocolError> {
        let from = self.searched.max(self.position);
        let end = memchr::memchr(terminator, &input[from..]).map(|offset| from + offset);
        self.searched = end.unwrap_or(input.len());
        if self.searched - self.position > MAX_LINE_LEN { Err(too_long) } else { Ok(end) }
    }

    fn parse_inline(&mut self, input: &[u8]) -> Result<Parsed<'_>, ProtocolError> {
        let Some(end) = self.find_line_end(input, b'\n', ProtocolError::InlineTooLong)? else {
            return Ok(Parsed::Incomplete);
        };
        self.inline.clear();
        for word in words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)? {
            let start = self.inline.len();
            self.inline.extend_from_slice(&word);
            self.spans.push(Span { start, end: self.inline.len() });
        }
        self.finish();
        let request = Request { bytes: &self.inline, spans: &self.spans };
        Ok(Parsed::Complete { request, len: end + 1 })
    }
}

/// The fast path for a complete `*<count>` or `$<length>` line with up to three digits, as nearly
/// all have. Returns the number and the length of the line, or `None` for any other input.
#[inline(always)]
pub(super) fn short_number_line(input: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input {
        [b'$' | b'*', ones @ b'0'..=b'9', b'\r', _, ..] => Some((digit(ones), 4)),
        [b'$' | b'*', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((digit(tens) * 10 + digit(ones), 5))
        }
        [
            b'$' | b'*',
            hundreds @ b'1'..=b'9',
            tens @ b'0'..=b'9',
            ones @ b'0'..=b'9',
            b'\r',
            _,
            ..,
        ] => Some((digit(hundreds) * 100 + digit(tens) * 10 + digit(ones), 6)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::{write_bulk, write_header};

    const LIMITS: Limits = Limits { max_bulk_len: 1 << 20, authenticated: true };

    type Outcome = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

    /// Parses `stream` as if it arrived in pieces, calling `piece_len` for the size of each piece.
    fn parse_in_pieces(
        stream: &[u8],
        limits: Limits,
        mut piece_len: impl FnMut() -> usize,
    ) -> Outcome {
        let (mut parser, mut requests) = (Parser::default(), Vec::new());
        let (mut start, mut arrived) = (0, 0);
        loop {
            match parser.parse(&stream[start..arrived], limits) {
                Ok(Parsed::Complete { request, len }) => {
                    requests.push(request.iter().map(<[u8]>::to_vec).collect());
                    start += len;
                }
                Ok(Parsed::Incomplete) if arrived == stream.len() => return (requests, None),
                Ok(Parsed::Incomplete) => arrived = stream.len().min(arrived + piece_len()),
                Err(error) => return (requests, Some(error)),
            }
        }
    }

    fn parse_whole(stream: &[u8], limits: Limits) -> Outcome {
        parse_in_pieces(stream, limits, || stream.len())
    }

    #[test]
    fn requests_survive_any_split() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..300 {
            let (mut stream, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..rng.usize(1..6) {
                let request: Vec<Vec<u8>> = (0..rng.usize(..13))
                    .map(|_| (0..rng.usize(..130)).map(|_| rng.u8(..)).collect())
                    .collect();
                if rng.bool() {
                    write_header(&mut stream, b'*', request.len());
                    request.iter().for_each(|argument| write_bulk(&mut stream, argument));
                } else {
                    let quoted: Vec<_> = request.iter().map(|word| words::quote(word)).collect();
                    stream.extend(quoted.join(" ").bytes().chain(*b"\r\n"));
                }
                expected.push(request);
            }
            let longest = rng.usize(1..200);
            assert_eq!(
                parse_in_pieces(&stream, LIMITS, || rng.usize(1..=longest)),
                (expected, None)
            );
        }
    }

    #[test]
    fn the_verdict_on_garbage_does_not_depend_on_the_split() {
        let mut rng = fastrand::Rng::with_seed(5);
        let parts =
            ["*", "$", "\r\n", "\r", "\n", "0", "1", "2", "-", "a", "\"", "*1\r\n", "$1\r\n"];
        for _ in 0..30_000 {
            let stream: String = (0..12).map(|_| parts[rng.usize(..parts.len())]).collect();
            let whole = parse_whole(stream.as_bytes(), LIMITS);
            assert_eq!(parse_in_pieces(stream.as_bytes(), LIMITS, || 1), whole, "{stream:?}");
        }
    }

    #[test]
    fn malformed_requests_get_the_errors_of_redis() {
        let endless = "1".repeat(MAX_LINE_LEN + 1);
        let cases = [
            ("*x\r\n".to_owned(), "invalid multibulk length"),
            ("*2147483648\r\n".to_owned(), "invalid multibulk length"),
            ("*1\r\n:1\r\n".to_owned(), "expected '$', got ':'"),
            ("*1\r\n$-1\r\n".to_owned(), "invalid bulk length"),
            ("*1\r\n$01\r\n".to_owned(), "invalid bulk length"),
            ("*1\r\n$1048577\r\n".to_owned(), "invalid bulk length"),
            ("echo \"a\r\n".to_owned(), "unbalanced quotes in request"),
            (endless.clone(), "too big inline request"),
            (format!("*{endless}"), "too big mbulk count string"),
            (format!("*1\r\n${endless}"), "too big bulk count string"),
        ];
        for (stream, cause) in cases {
            let error = parse_whole(stream.as_bytes(), LIMITS).1.map(|error| error.to_string());
            assert_eq!(error, Some(format!("Protocol error: {cause}")));
        }
    }

    #[test]
    fn limits_are_smaller_before_auth() {
        let error = |stream| parse_whole(stream, Limits { authenticated: false, ..LIMITS }).1;
        assert_eq!(error(b"*10\r\n$16384\r\n"), None);
        assert_eq!(error(b"*11\r\n"), Some(ProtocolError::CountTooLargeBeforeAuth));
        assert_eq!(error(b"*1\r\n$16385\r\n"), Some(ProtocolError::LengthTooLargeBeforeAuth));
    }

    #[test]
    fn a_declared_count_allocates_nothing() {
        let mut parser = Parser::default();
        assert!(matches!(
            parser.parse(b"*2147483647\r\n$9999\r\n", LIMITS),
            Ok(Parsed::Incomplete)
        ));
        assert_eq!(parser.memory_usage(), 0);
    }

    #[test]
    fn finished_arguments_are_not_read_again() {
        let mut parser = Parser::default();
        assert!(matches!(parser.parse(b"*2\r\n$1\r\na\r\n$1", LIMITS), Ok(Parsed::Incomplete)));
        let resumed = parser.parse(b"*!!!!!!!a!!$1\r\nb\r\n", LIMITS);
        let Ok(Parsed::Complete { request, .. }) = resumed else { panic!("{resumed:?}") };
        assert_eq!(request.iter().collect::<Vec<_>>(), [b"a", b"b"]);
    }
}
