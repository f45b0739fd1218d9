//! The subset of RESP2 that the benchmark needs.

use anyhow::{Context, Result, bail, ensure};

const MAX_LINE_BYTES: usize = 4096;
const MAX_BULK_BYTES: usize = 64 * 1024 * 1024;

/// Encodes an array of bulk strings, which is the form of both a command and a Pub/Sub message.
pub fn array(items: &[&[u8]]) -> Vec<u8> {
    let mut output = Vec::new();
    write_array(&mut output, items);
    output
}

pub fn write_array(output: &mut Vec<u8>, items: &[&[u8]]) {
    write_header(output, b'*', items.len());
    items.iter().for_each(|item| write_bulk(output, item));
}

/// Appends the confirmation that a server sends for one channel or pattern of a `SUBSCRIBE` or
/// `PSUBSCRIBE`.
pub fn write_confirmation(output: &mut Vec<u8>, command: &str, name: &str, subscriptions: usize) {
    write_header(output, b'*', 3);
    write_bulk(output, command.as_bytes());
    write_bulk(output, name.as_bytes());
    write_integer(output, subscriptions);
}

pub fn write_integer(output: &mut Vec<u8>, value: usize) {
    write_header(output, b':', value);
}

fn write_bulk(output: &mut Vec<u8>, bytes: &[u8]) {
    write_header(output, b'$', bytes.len());
    output.extend_from_slice(bytes);
    output.extend_from_slice(b"\r\n");
}

fn write_header(output: &mut Vec<u8>, kind: u8, value: usize) {
    output.push(kind);
    output.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    output.extend_from_slice(b"\r\n");
}

/// Parses `input` as exactly one bulk string. Returns `None` if `input` is incomplete, and an error
/// for any other kind of reply.
pub fn read_bulk(input: &[u8]) -> Result<Option<&[u8]>> {
    let Some(line_bytes) = memchr::memmem::find(input, b"\r\n") else {
        ensure!(input.len() <= MAX_LINE_BYTES, "the reply is not RESP: its first line never ends");
        return Ok(None);
    };
    let (line, body) = (&input[..line_bytes], &input[line_bytes + 2..]);
    let Some(digits) = line.strip_prefix(b"$") else {
        bail!("the server answered \"{}\"", line.escape_ascii());
    };
    let length = (str::from_utf8(digits).ok())
        .and_then(|digits| digits.parse().ok())
        .filter(|&length| length <= MAX_BULK_BYTES)
        .with_context(|| format!("the reply has a bad length: \"{}\"", line.escape_ascii()))?;
    if body.len() < length + 2 {
        return Ok(None);
    }
    let (content, end) = body.split_at(length);
    ensure!(end == b"\r\n", "the reply does not end after its {length} bytes");
    Ok(Some(content))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_and_confirmations_have_the_bytes_of_the_protocol() {
        assert_eq!(array(&[b"ECHO", b""]), b"*2\r\n$4\r\nECHO\r\n$0\r\n\r\n");
        let mut output = Vec::new();
        write_confirmation(&mut output, "subscribe", "ch", 12);
        assert_eq!(output, b"*3\r\n$9\r\nsubscribe\r\n$2\r\nch\r\n:12\r\n");
    }

    #[test]
    fn a_reply_split_anywhere_is_incomplete_until_its_last_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let content: Vec<u8> =
                (0..random.usize(..150)).map(|_| b"\r\n$-1a\xff"[random.usize(..7)]).collect();
            let reply = [format!("${}\r\n", content.len()).as_bytes(), &content, b"\r\n"].concat();
            for split in 0..reply.len() {
                assert_eq!(read_bulk(&reply[..split]).unwrap(), None);
            }
            assert_eq!(read_bulk(&reply).unwrap(), Some(&content[..]));
        }
    }

    #[test]
    fn an_error_reply_is_quoted() {
        let error = read_bulk(b"-NOAUTH Authentication required.\r\n").unwrap_err();
        assert!(error.to_string().contains("NOAUTH Authentication required."));
    }

    #[test]
    fn malformed_replies_are_refused() {
        let endless = "x".repeat(MAX_LINE_BYTES + 1);
        for reply in [
            "\r\n",
            "$\r\n",
            "$-1\r\n",
            "$99999999999\r\n",
            "$1\r\nab\r\n",
            "$0\r\n\r\n+",
            &endless,
        ] {
            assert!(read_bulk(reply.as_bytes()).is_err(), "{reply:?}");
        }
    }
}
