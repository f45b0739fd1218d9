//! Parses the RESP2 replies that other servers send to a sentinel, or to a relay of histories.

use crate::text::number::parse_integer;

/// Limits on one reply. An incomplete reply is parsed again from the start each time more of it
/// arrives, and these limits keep that cheap. The replies that Herald asks for are all small.
const MAX_LEN: usize = 4 << 20;
const MAX_LINE_LEN: usize = 8 << 10;
const MAX_VALUES: usize = 1024;
const MAX_DEPTH: usize = 8;

/// A parsed RESP2 reply, which borrows its strings from the input buffer.
#[derive(Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    Array(Vec<Value<'a>>),
    Null,
}

#[derive(Debug, PartialEq, Eq)]
pub enum NoValue {
    Incomplete,
    /// The input is not valid RESP2, or exceeds the parser's size or nesting limits.
    Malformed,
}

impl<'a> Value<'a> {
    /// Parses the reply at the start of `input`. Returns the reply and its length in bytes.
    pub fn parse(input: &'a [u8]) -> Result<(Self, usize), NoValue> {
        Self::parse_within(input, MAX_LEN)
    }

    /// Like [`parse`](Self::parse), for a reply of up to `max_len` bytes.
    pub fn parse_within(input: &'a [u8], max_len: usize) -> Result<(Self, usize), NoValue> {
        let mut cursor = Cursor { input, position: 0, values_left: MAX_VALUES, max_len };
        Ok((cursor.value(0)?, cursor.position))
    }
}

struct Cursor<'a> {
    input: &'a [u8],
    position: usize,
    values_left: usize,
    max_len: usize,
}

impl<'a> Cursor<'a> {
    fn value(&mut self, depth: usize) -> Result<Value<'a>, NoValue> {
        let [mark, text @ ..] = self.line()? else { return Err(NoValue::Malformed) };
        match mark {
            b'+' => return Ok(Value::Status(text)),
            b'-' => return Ok(Value::Error(text)),
            _ => {}
        }
        match (mark, parse_integer(text)) {
            (b':', Some(integer)) => Ok(Value::Integer(integer)),
            (b'$' | b'*', Some(-1)) => Ok(Value::Null),
            (b'$', Some(len @ 0..)) if len <= self.max_len as i64 => self.bulk(len as usize),
            (b'*', Some(len @ 0..)) if len <= self.values_left as i64 && depth < MAX_DEPTH => {
                self.values_left -= len as usize;
                let mut items = Vec::with_capacity(len as usize);
                for _ in 0..len {
                    items.push(self.value(depth + 1)?);
                }
                Ok(Value::Array(items))
            }
            _ => Err(NoValue::Malformed),
        }
    }

    fn line(&mut self) -> Result<&'a [u8], NoValue> {
        let rest = &self.input[self.position..];
        let mut len = 0;
        while len < rest.len() && rest[len] != b'\r' {
            len += 1;
            if len > MAX_LINE_LEN {
                return Err(NoValue::Malformed);
            }
        }
        self.take(len)
    }

    fn bulk(&mut self, len: usize) -> Result<Value<'a>, NoValue> {
        if self.position + len > self.max_len {
            return Err(NoValue::Malformed);
        }
        self.take(len).map(Value::Bulk)
    }

    /// Consumes `len` bytes and the CRLF after them. Returns the bytes without the CRLF.
    fn take(&mut self, len: usize) -> Result<&'a [u8], NoValue> {
        let (start, end) = (self.position, self.position + len);
        if end + 2 > self.input.len() {
            return Err(NoValue::Incomplete);
        }
        if self.input[end] != b'\r' || self.input[end + 1] != b'\n' {
            return Err(NoValue::Malformed);
        }
        self.position = end + 2;
        Ok(&self.input[start..end])
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::resp::Reply;

    fn write_random(rng: &mut Rng, reply: &mut Reply, depth: usize) -> Value<'static> {
        const BYTES: &[u8] = b"$2\r\n\0\xff*1\r\n+OK\r\n";
        match rng.u8(..if depth < 3 { 6 } else { 5 }) {
            0 => {
                reply.status("PONG");
                Value::Status(b"PONG")
            }
            1 => {
                reply.error(b"BUSY for now");
                Value::Error(b"BUSY for now")
            }
            2 => {
                let integer = rng.i64(..);
                reply.integer(integer);
                Value::Integer(integer)
            }
            3 => {
                let bytes = &BYTES[rng.usize(..=BYTES.len())..];
                reply.bulk(bytes);
                Value::Bulk(bytes)
            }
            4 => {
                reply.null_array();
                Value::Null
            }
            _ => {
                let len = rng.usize(..5);
                reply.array(len);
                Value::Array((0..len).map(|_| write_random(rng, reply, depth + 1)).collect())
            }
        }
    }

    #[test]
    fn a_value_is_incomplete_until_its_last_byte() {
        let mut rng = Rng::with_seed(8);
        for _ in 0..500 {
            let mut reply = Reply::default();
            let expected = write_random(&mut rng, &mut reply, 0);
            let len = reply.len();
            reply.ok();
            let bytes = &reply.buffer()[..];
            for cut in 0..len {
                assert_eq!(Value::parse(&bytes[..cut]), Err(NoValue::Incomplete));
            }
            assert_eq!(Value::parse(bytes), Ok((expected, len)));
        }
    }

    #[test]
    fn damaged_input_is_never_read_past_its_end() {
        let mut rng = Rng::with_seed(9);
        for _ in 0..2000 {
            let mut reply = Reply::default();
            write_random(&mut rng, &mut reply, 0);
            let bytes = reply.buffer();
            let place = rng.usize(..bytes.len());
            bytes[place] = *rng.choice(b"*$:-09\r\n").unwrap();
            assert!(Value::parse(bytes).ok().is_none_or(|(_, len)| len <= bytes.len()));
        }
    }

    #[test]
    fn what_is_past_a_limit_is_refused_before_it_has_arrived() {
        let (line, nest) = ("+".repeat(MAX_LINE_LEN + 1), "*1\r\n".repeat(MAX_DEPTH + 1));
        for input in ["$4194305\r\n", "*1025\r\n", "*1000\r\n*25\r\n", "$-2\r\n", &line, &nest] {
            assert_eq!(Value::parse(input.as_bytes()), Err(NoValue::Malformed), "{input}");
        }
    }
}
