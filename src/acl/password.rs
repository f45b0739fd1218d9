//! Hashing, comparing and generating passwords.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::error::RuleError;

const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";

/// The SHA-256 hash of a password, as lower-case hexadecimal digits.
#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash([u8; 64]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        let digest = Sha256::digest(password);
        let nibble =
            |index: usize| digest[index / 2] >> if index.is_multiple_of(2) { 4 } else { 0 };
        Self(std::array::from_fn(|index| hex_digit(nibble(index))))
    }

    pub fn parse(digits: &[u8]) -> Result<Self, RuleError> {
        let digits = <[u8; 64]>::try_from(digits).ok();
        let digits = digits.filter(|digits| digits.iter().all(|digit| HEX_DIGITS.contains(digit)));
        digits.map(Self).ok_or(RuleError::BadHash)
    }

    pub fn digits(&self) -> &[u8] {
        &self.0
    }

    /// Whether this hash equals any of `hashes`. The comparison takes constant time, so timing
    /// reveals neither which hash matched nor where a hash differs.
    pub fn is_among(&self, hashes: &[Self]) -> bool {
        hashes.iter().fold(Choice::from(0), |found, hash| found | hash.0.ct_eq(&self.0)).into()
    }
}

fn hex_digit(nibble: u8) -> u8 {
    HEX_DIGITS[usize::from(nibble & 0xf)]
}

/// Returns `count` hexadecimal digits from the operating system's random source.
pub fn random_hex_digits(count: usize) -> Result<Vec<u8>, getrandom::Error> {
    let mut bytes = vec![0; count];
    getrandom::fill(&mut bytes)?;
    Ok(bytes.into_iter().map(hex_digit).collect())
}
