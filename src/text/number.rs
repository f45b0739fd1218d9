//! Parses and formats integers as Redis does.

/// Parses an `i64` in canonical form only: no `+`, no whitespace, no leading zero and no `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // At most 19 digits are accepted, so the `u64` below cannot overflow.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0_u64;
    for &digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit - b'0');
    }
    if negative { 0_i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// The decimal text of an integer, stored without allocating.
#[derive(Clone, Copy)]
pub struct Decimal {
    digits: [u8; 20],
    len: u8,
}

impl Decimal {
    #[inline]
    pub fn new(value: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(value).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Self { digits, len: text.len() as u8 }
    }
}

impl std::ops::Deref for Decimal {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.digits[..self.len.into()]
    }
}

impl AsRef<[u8]> for Decimal {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_integer_reads_back_from_its_decimal_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        let random = (0..10_000).map(|_| rng.i64(..) >> rng.u32(..64));
        for value in random.chain([i64::MIN, -1, 0, i64::MAX]) {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
    }

    #[test]
    fn other_spellings_and_overflow_are_refused() {
        let too_large = ["9223372036854775808", "-9223372036854775809", "18446744073709551617"];
        let misspelt = ["", "-", "+1", "01", "-0", " 1", "1 ", "1.0", "1e3", "0x1"];
        for text in too_large.into_iter().chain(misspelt) {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }
}
