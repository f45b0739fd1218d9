//! Redis's glob syntax: `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes. Every pattern is valid.
//!
//! The matcher splits a pattern at its stars into pieces, each of which matches a fixed number of
//! bytes. The first piece must match at the start of the text, and the last piece at the end. Each
//! piece in between takes its leftmost match. There is no backtracking, so matching never takes
//! exponential time, and pieces of literal bytes take linear time.

use memchr::memmem;

/// One element of a glob pattern: `*`, `?`, a literal byte or a `[...]` class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Star,
    AnyByte,
    Byte(u8),
    Class { negated: bool, members: &'a [u8] },
}

impl Token<'_> {
    pub fn accepts(self, byte: u8) -> bool {
        match self {
            Token::Star | Token::AnyByte => true,
            Token::Byte(expected) => byte == expected,
            Token::Class { negated, mut members } => {
                // Compare as signed bytes, because Redis compares ranges with C's signed `char`.
                let byte = byte.cast_signed();
                while let Some((low, high)) = next_member(&mut members) {
                    if (low.min(high)..=low.max(high)).contains(&byte) {
                        return !negated;
                    }
                }
                negated
            }
        }
    }
}

/// Consumes the next byte or range of a `[...]` class, and returns its two bounds, which are equal
/// for a single byte. Returns `None` at the end of the class.
fn next_member(class: &mut &[u8]) -> Option<(i8, i8)> {
    let (low, high, width) = match **class {
        [] | [b']', ..] => return None,
        [b'\\', byte, ..] => (byte, byte, 2),
        [low, b'-', high, ..] => (low, high, 3),
        [byte, ..] => (byte, byte, 1),
    };
    *class = &class[width..];
    Some((low.cast_signed(), high.cast_signed()))
}

/// An iterator over the tokens of a glob pattern. The field is the unread rest of the pattern.
pub struct Tokens<'a>(pub &'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    #[inline]
    fn next(&mut self) -> Option<Token<'a>> {
        let (token, rest) = match self.0 {
            [] => return None,
            [b'*', rest @ ..] => (Token::Star, rest),
            [b'?', rest @ ..] => (Token::AnyByte, rest),
            [b'[', body @ ..] => {
                let negated = body.first() == Some(&b'^');
                let members = &body[usize::from(negated)..];
                let mut rest = members;
                while next_member(&mut rest).is_some() {}
                // A class that is never closed runs to the end of the pattern.
                (Token::Class { negated, members }, rest.get(1..).unwrap_or_default())
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Token::Byte(*byte), rest),
        };
        self.0 = rest;
        Some(token)
    }
}

/// A part of a glob pattern that contains no `*`, and so matches a fixed number of bytes.
struct Piece<'a> {
    source: &'a [u8],
    /// How many bytes of text the piece matches.
    width: usize,
    /// Whether the piece has only unescaped literal bytes, so that `source` can be compared
    /// directly with the text.
    plain: bool,
}

impl<'a> Piece<'a> {
    /// Splits `pattern` at its first `*`. Returns the piece before the star, and the rest of the
    /// pattern after the star (`None` if there is no star).
    fn split_off(pattern: &'a [u8]) -> (Self, Option<&'a [u8]>) {
        let mut tokens = Tokens(pattern);
        let (mut width, mut only_bytes) = (0, true);
        loop {
            let source = &pattern[..pattern.len() - tokens.0.len()];
            let piece = Piece { source, width, plain: only_bytes && source.len() == width };
            match tokens.next() {
                None => return (piece, None),
                Some(Token::Star) => return (piece, Some(tokens.0)),
                Some(token) => only_bytes &= matches!(token, Token::Byte(_)),
            }
            width += 1;
        }
    }

    /// Whether the piece matches at the start of `text`.
    fn begins(&self, text: &[u8]) -> bool {
        if self.plain {
            return text.starts_with(self.source);
        }
        text.len() >= self.width
            && Tokens(self.source).zip(text).all(|(token, &byte)| token.accepts(byte))
    }

    fn find(&self, text: &[u8]) -> Option<usize> {
        if self.plain {
            return memmem::find(text, self.source);
        }
        (0..=text.len().checked_sub(self.width)?).find(|&start| self.begins(&text[start..]))
    }
}

/// Whether `pattern` matches all of `text`. As in Redis, empty text is matched only by the empty
/// pattern, and not even by `*`.
pub fn matches(pattern: &[u8], mut text: &[u8]) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let (first, after_star) = Piece::split_off(pattern);
    if !first.begins(text) {
        return false;
    }
    text = &text[first.width..];
    let Some(mut pattern) = after_star else { return text.is_empty() };
    loop {
        let (piece, after_star) = Piece::split_off(pattern);
        let Some(rest) = after_star else {
            let start = text.len().checked_sub(piece.width);
            return start.is_some_and(|start| piece.begins(&text[start..]));
        };
        let Some(start) = piece.find(text) else { return false };
        (pattern, text) = (rest, &text[start + piece.width..]);
    }
}

/// Whether `pattern` matches all of `text`, ignoring the case of ASCII letters.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(&pattern.to_ascii_lowercase(), &text.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_what_they_match_in_redis() {
        let cases = [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[b-a]llo", "hallo", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            (r"a\", r"a\", true),
            (r"[\]]", "]", true),
            ("[]", "]", false),
            ("[^]", "x", true),
            ("[ab", "b", true),
            ("[a-]", "^", true),
            ("[*]b", "*b", true),
            ("a*a", "a", false),
            ("", "", true),
            ("*", "", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        let pattern = "a*?".repeat(500) + "*b*";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 5_000]));
    }

    fn matches_by_backtracking(tokens: &[Token], text: &[u8]) -> bool {
        match tokens {
            [] => text.is_empty(),
            [Token::Star, rest @ ..] => {
                (0..=text.len()).any(|skip| matches_by_backtracking(rest, &text[skip..]))
            }
            [token, rest @ ..] => text.split_first().is_some_and(|(&byte, text)| {
                token.accepts(byte) && matches_by_backtracking(rest, text)
            }),
        }
    }

    #[test]
    fn agrees_with_a_backtracking_matcher() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut draw = |alphabet: &[u8]| -> Vec<u8> {
            (0..rng.usize(1..8)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
        };
        for _ in 0..100_000 {
            let (pattern, text) = (draw(br"aaabb***?[]^-\"), draw(br"aaaabbb*-\"));
            let expected = matches_by_backtracking(&Tokens(&pattern).collect::<Vec<_>>(), &text);
            assert_eq!(matches(&pattern, &text), expected, "{pattern:?} {text:?}");
        }
    }
}
