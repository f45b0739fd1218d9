//! Checks that a connection receives exactly the expected bytes, however the reads split them.

use anyhow::{Result, bail};

const EXCERPT_BYTES: usize = 64;

#[derive(Clone)]
pub struct Checker<'a> {
    expected: &'a [u8],
    received_bytes: usize,
}

impl<'a> Checker<'a> {
    pub fn new(expected: &'a [u8]) -> Self {
        Self { expected, received_bytes: 0 }
    }

    pub fn accept(&mut self, piece: &[u8]) -> Result<()> {
        let awaited = &self.expected[self.received_bytes..];
        if !awaited.starts_with(piece) {
            let equal_bytes = awaited.iter().zip(piece).take_while(|(a, b)| a == b).count();
            bail!(
                "at byte {} of {}: expected {}, received {}",
                self.received_bytes + equal_bytes,
                self.expected.len(),
                excerpt(&awaited[equal_bytes..]),
                excerpt(&piece[equal_bytes..]),
            );
        }
        self.received_bytes += piece.len();
        Ok(())
    }

    pub fn received_bytes(&self) -> usize {
        self.received_bytes
    }

    pub fn is_complete(&self) -> bool {
        self.received_bytes == self.expected.len()
    }
}

fn excerpt(bytes: &[u8]) -> String {
    match bytes.len().min(EXCERPT_BYTES) {
        0 => "nothing more".into(),
        length => format!("\"{}\"", bytes[..length].escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn passes(expected: &[u8], mut received: &[u8], random: &mut Rng) -> bool {
        let mut checker = Checker::new(expected);
        while !received.is_empty() {
            let (piece, rest) = received.split_at(random.usize(..=received.len()));
            if checker.accept(piece).is_err() {
                return false;
            }
            received = rest;
        }
        checker.is_complete()
    }

    #[test]
    fn only_the_exact_bytes_pass_however_they_are_split() {
        let mut random = Rng::with_seed(2);
        let expected: Vec<u8> = (0..200).collect();
        for position in 0..expected.len() {
            assert!(passes(&expected, &expected, &mut random));

            let [mut wrong, mut missing, mut extra, mut reordered] =
                std::array::from_fn(|_| expected.clone());
            wrong[position] ^= 1;
            missing.remove(position);
            extra.insert(position + 1, expected[position]);
            reordered.swap(position, (position + 1) % expected.len());
            for received in [wrong, missing, extra, reordered] {
                assert!(!passes(&expected, &received, &mut random), "{received:?}");
            }
        }
    }

    #[test]
    fn the_error_shows_where_the_bytes_part() {
        let mut checker = Checker::new(b":100\r\n");
        checker.accept(b":").unwrap();
        let error = checker.accept(b"1\r\n").unwrap_err();
        assert_eq!(error.to_string(), r#"at byte 2 of 6: expected "00\r\n", received "\r\n""#);
    }
}
