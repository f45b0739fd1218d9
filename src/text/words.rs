//! Splits lines into words and quotes words, by the rules that inline commands and config files
//! share.

/// The error for a quote that is never closed, or a closing quote that is followed by something
/// other than whitespace.
#[derive(Debug, PartialEq, Eq)]
pub struct UnbalancedQuotes;

/// The escapes that stand for control characters inside double quotes, as `(letter, byte)`.
const ESCAPES: [(u8, u8); 5] = [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'b', 8), (b'a', 7)];

/// Splits a line into words at whitespace. Inside double quotes, C escapes and `\xHH` are decoded.
/// Inside single quotes, only `\'` is an escape.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|&byte| !is_blank(byte)) {
        line = &line[start..];
        let bare_len = line.iter().position(|byte| b" \t\r\n\"'".contains(byte));
        let (bare, rest) = line.split_at(bare_len.unwrap_or(line.len()));
        let mut word = bare.to_vec();
        line = match rest {
            [mark @ (b'"' | b'\''), quoted @ ..] => unquote(*mark, quoted, &mut word)?,
            _ => rest,
        };
        words.push(word);
    }
    Ok(words)
}

/// Decodes the quoted text up to the closing quote `mark`, and appends it to `word`. Returns the
/// text after the closing quote.
fn unquote<'a>(
    mark: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, width) = match *text {
            [] => return Err(UnbalancedQuotes),
            [first, ref rest @ ..] if first == mark => {
                let ends_word = rest.first().is_none_or(|&next| is_blank(next));
                return if ends_word { Ok(rest) } else { Err(UnbalancedQuotes) };
            }
            [b'\\', letter, ref rest @ ..] if mark == b'"' => unescape(letter, rest),
            [b'\\', b'\'', ..] => (b'\'', 2),
            [byte, ..] => (byte, 1),
        };
        word.push(byte);
        text = &text[width..];
    }
}

/// Decodes the escape `\<letter>`, where `rest` is the text after the letter. Returns the decoded
/// byte, and the length of the whole escape.
fn unescape(letter: u8, rest: &[u8]) -> (u8, usize) {
    let digit = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    if let (b'x', Some(high), Some(low)) = (letter, digit(0), digit(1)) {
        return ((high * 16 + low) as u8, 4);
    }
    let control = ESCAPES.iter().find(|escape| escape.0 == letter);
    (control.map_or(letter, |escape| escape.1), 2)
}

/// Whether `name` can be written unquoted in a comma-separated list, or as the value in a
/// `key=value` pair.
pub fn is_plain_name(name: &[u8]) -> bool {
    name.iter().all(|byte| !byte.is_ascii_control() && !b" ,=\"'\\".contains(byte))
}

/// Whether `byte` is whitespace according to C's `isspace`, which unlike Rust's
/// `is_ascii_whitespace` includes the vertical tab.
pub fn is_blank(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Formats any bytes as one double-quoted word of printable ASCII, which [`split`] can parse back.
pub fn quote(bytes: &[u8]) -> String {
    let mut quoted = String::with_capacity(bytes.len() + 2);
    quoted.push('"');
    for &byte in bytes {
        match (byte, ESCAPES.iter().find(|escape| escape.1 == byte)) {
            (_, Some(&(letter, _))) => quoted.extend(['\\', letter.into()]),
            (b'"' | b'\\', _) => quoted.extend(['\\', byte.into()]),
            (b' '..=b'~', _) => quoted.push(byte.into()),
            _ => quoted.push_str(&format!("\\x{byte:02x}")),
        }
    }
    quoted.push('"');
    quoted
}

/// Like [`quote`], but leaves `word` unquoted if [`split`] would read it back unchanged.
pub fn quote_if_needed(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'".contains(byte);
    match str::from_utf8(word) {
        Ok(text) if !word.is_empty() && word.iter().all(is_plain) => text.into(),
        _ => quote(word),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_are_read_as_redis_reads_them() {
        let cases: [(&str, &[&str]); 7] = [
            (" \t ", &[]),
            ("set  a\tb\r\n", &["set", "a", "b"]),
            (r#""a b" '' """#, &["a b", "", ""]),
            (r#""\x41\n\q\xZ1""#, &["A\nqxZ1"]),
            (r"'it\'s \n'", &[r"it's \n"]),
            (r#"key="a b""#, &["key=a b"]),
            (r"a\ b", &[r"a\", "b"]),
        ];
        for (line, expected) in cases {
            let expected: Vec<Vec<u8>> = expected.iter().map(|&word| word.into()).collect();
            assert_eq!(split(line.as_bytes()), Ok(expected), "{line}");
        }
    }

    #[test]
    fn unbalanced_quotes_are_refused() {
        for line in [r#""a"#, "'a", r#""a"b"#, "'a'b", r#""a\""#, "\"a\\"] {
            assert_eq!(split(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn any_bytes_survive_quoting() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2_000 {
            let word: Vec<u8> = (0..rng.usize(..12)).map(|_| rng.u8(..)).collect();
            let quoted = quote(&word);
            assert!(quoted.bytes().all(|byte| matches!(byte, b' '..=b'~')));
            assert_eq!(split(quote_if_needed(&word).as_bytes()), Ok(vec![word.clone()]));
            assert_eq!(split(quoted.as_bytes()), Ok(vec![word]));
        }
    }
}
