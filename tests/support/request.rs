//! Lets a test write a request as either one line of text or a list of arguments.

/// A value that a test can send as a request: a line such as `SET k "a b"`, or a list of byte
/// strings.
pub trait Request {
    fn arguments(&self) -> Vec<Vec<u8>>;

    fn encode(&self) -> Vec<u8> {
        let arguments = self.arguments();
        let mut bytes = format!("*{}\r\n", arguments.len()).into_bytes();
        for argument in arguments {
            bytes.extend(format!("${}\r\n", argument.len()).bytes());
            bytes.extend(argument);
            bytes.extend(b"\r\n");
        }
        bytes
    }

    /// Formats the request for the message of a failed assertion, truncating long arguments.
    fn describe(&self) -> String {
        let shown = |word: &Vec<u8>| word[..word.len().min(60)].escape_ascii().to_string();
        self.arguments().iter().take(20).map(shown).collect::<Vec<_>>().join(" ")
    }
}

impl Request for str {
    fn arguments(&self) -> Vec<Vec<u8>> {
        words(self)
    }
}

impl Request for String {
    fn arguments(&self) -> Vec<Vec<u8>> {
        words(self)
    }
}

impl<T: AsRef<[u8]>> Request for [T] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.iter().map(|argument| argument.as_ref().to_vec()).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> Request for [T; N] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self[..].arguments()
    }
}

impl<T: AsRef<[u8]>> Request for Vec<T> {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self[..].arguments()
    }
}

impl<T: Request + ?Sized> Request for &T {
    fn arguments(&self) -> Vec<Vec<u8>> {
        T::arguments(self)
    }
}

/// Splits a line into arguments at spaces, except between single or double quotes. Backslash
/// escapes are not interpreted, since Rust's string literals already provide them.
pub fn words(line: &str) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    let mut rest = line.trim_start_matches(' ');
    while let Some(first) = rest.chars().next() {
        let (word, after) = match first {
            '"' | '\'' => rest[1..].split_once(first).expect("a closing quote"),
            _ => rest.split_once(' ').unwrap_or((rest, "")),
        };
        words.push(word.into());
        rest = after.trim_start_matches(' ');
    }
    words
}
