//! Bit operations on strings, for `SETBIT`, `BITCOUNT`, `BITOP`, `BITFIELD` and the like. Bit 0 is
//! the most significant bit of the first byte, and every bit past the end reads as zero.

use std::ops::Range;

pub fn get(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

/// Sets the bit at `offset`, which must lie within `bytes`. Returns the bit's previous value.
pub fn set(bytes: &mut [u8], offset: usize, bit: bool) -> bool {
    let previous = get(bytes, offset);
    if previous != bit {
        bytes[offset / 8] ^= mask(offset);
    }
    previous
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// Pads `bytes` with zeros to at least `bit_len` bits. Returns whether padding was needed.
pub fn grow(bytes: &mut Vec<u8>, bit_len: usize) -> bool {
    let is_short = bytes.len() < bit_len.div_ceil(8);
    if is_short {
        bytes.resize(bit_len.div_ceil(8), 0);
    }
    is_short
}

/// Splits a range of bits into three parts: the leading bits up to a byte boundary, the whole
/// 64-bit words in the middle, and the trailing bits.
fn split(bytes: &[u8], range: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = range.start.next_multiple_of(8).min(range.end);
    let words = bytes[start / 8..range.end / 8].as_chunks().0;
    (range.start..start, words, start + 64 * words.len()..range.end)
}

/// Counts the set bits in the bit range `range`, which must lie within `bytes`.
pub fn count(bytes: &[u8], range: Range<usize>) -> usize {
    let (before, words, after) = split(bytes, range);
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    in_words.sum::<usize>() + before.chain(after).filter(|&offset| get(bytes, offset)).count()
}

/// The offset of the first bit equal to `bit` in the bit range `range`, which must lie within
/// `bytes`.
pub fn position(bytes: &[u8], range: Range<usize>, bit: bool) -> Option<usize> {
    let (before, words, after) = split(bytes, range);
    let lacking = if bit { [0; 8] } else { [u8::MAX; 8] };
    let skipped = words.iter().take_while(|&&word| word == lacking).count();
    let rest = before.end + 64 * skipped..after.end;
    before.chain(rest).find(|&offset| get(bytes, offset) == bit)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    /// Inverts the first source, and ignores the content of any others.
    Not,
    /// The bits of the first source that no other source has.
    Diff,
    /// The bits that the first source lacks and some other source has.
    Diff1,
    /// The bits of the first source that some other source has too.
    AndOr,
    /// The bits that exactly one source has.
    One,
}

/// Computes the result of `BITOP`. Shorter sources count as padded with zeros, so the result is as
/// long as the longest source.
pub fn combine(operator: Operator, sources: &[&[u8]]) -> Vec<u8> {
    fn fold(result: &mut [u8], sources: &[&[u8]], operator: impl Fn(u8, u8) -> u8) {
        for source in sources {
            result
                .iter_mut()
                .zip(*source)
                .for_each(|(byte, &other)| *byte = operator(*byte, other));
        }
    }

    /// Applies `operator` to each byte of `result` and the same byte of the union of `others`.
    fn against_union(result: &mut [u8], others: &[&[u8]], operator: impl Fn(u8, u8) -> u8) {
        let mut union = vec![0; result.len()];
        fold(&mut union, others, |left, right| left | right);
        fold(result, &[&union], operator);
    }

    let Some((first, others)) = sources.split_first() else { return Vec::new() };
    let lengths = sources.iter().map(|source| source.len());
    let mut result = vec![0; lengths.clone().max().unwrap_or(0)];
    let kept = if operator == Operator::And { lengths.min().unwrap_or(0) } else { first.len() };
    result[..kept].copy_from_slice(&first[..kept]);
    match operator {
        Operator::And => fold(&mut result[..kept], others, |left, right| left & right),
        Operator::Or => fold(&mut result, others, |left, right| left | right),
        Operator::Xor => fold(&mut result, others, |left, right| left ^ right),
        Operator::Not => result.iter_mut().for_each(|byte| *byte = !*byte),
        Operator::Diff => against_union(&mut result, others, |first, union| first & !union),
        Operator::Diff1 => against_union(&mut result, others, |first, union| !first & union),
        Operator::AndOr => against_union(&mut result, others, |first, union| first & union),
        Operator::One => {
            let mut repeated = vec![0; result.len()];
            for source in others {
                for ((seen, repeated), byte) in result.iter_mut().zip(&mut repeated).zip(*source) {
                    *repeated |= *seen & byte;
                    *seen |= byte;
                }
            }
            fold(&mut result, &[&repeated], |seen, repeated| seen & !repeated);
        }
    }
    result
}

/// The `OVERFLOW` option of `BITFIELD`: how to handle a value that does not fit its field.
#[derive(Clone, Copy)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// A `BITFIELD` field: a big-endian integer at any bit offset. A signed field is up to 64 bits
/// wide, and an unsigned field up to 63.
#[derive(Clone, Copy)]
pub struct Field {
    pub offset: usize,
    pub width: usize,
    pub is_signed: bool,
}

impl Field {
    /// The offset of the first bit after the field.
    pub fn end(self) -> usize {
        self.offset + self.width
    }

    pub fn read(self, bytes: &[u8]) -> i64 {
        let byte = |index| u128::from(bytes.get(index).copied().unwrap_or(0));
        let window = self.bytes().fold(0, |window, index| window << 8 | byte(index));
        self.wrap((window >> self.padding()) as i128)
    }

    /// Stores the low bits of `value` in the field, which must lie within `bytes`.
    pub fn write(self, bytes: &mut [u8], value: i64) {
        let differences = (self.read(bytes) ^ value) as u128 & ((1 << self.width) - 1);
        let flips = (differences << self.padding()).to_le_bytes();
        bytes[self.bytes()].iter_mut().rev().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
    }

    /// Applies `overflow` to bring `value` into the field's range. Returns `None` if the value is
    /// out of range and the mode is `Fail`.
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let least = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        let nearest = value.clamp(least, least + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(value as i64),
        }
    }

    fn wrap(self, value: i128) -> i64 {
        let unused = 64 - self.width;
        let raised = (value as u64) << unused;
        if self.is_signed { raised as i64 >> unused } else { (raised >> unused) as i64 }
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..self.end().div_ceil(8)
    }

    /// The number of bits between the end of the field and the next byte boundary.
    fn padding(self) -> usize {
        self.end().next_multiple_of(8) - self.end()
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Generates mostly long runs of equal bits, to exercise the search's skipping of whole words.
    fn random_bytes(rng: &mut Rng) -> Vec<u8> {
        let filler = if rng.bool() { 0 } else { u8::MAX };
        (0..rng.usize(..48)).map(|_| if rng.u8(..12) == 0 { rng.u8(..) } else { filler }).collect()
    }

    fn model_of(bytes: &[u8]) -> Vec<bool> {
        let digits: String = bytes.iter().map(|byte| format!("{byte:08b}")).collect();
        digits.chars().map(|digit| digit == '1').collect()
    }

    #[test]
    fn counts_and_searches_agree_with_a_list_of_bits() {
        let mut rng = Rng::with_seed(31);
        for _ in 0..5_000 {
            let (bytes, bit) = (random_bytes(&mut rng), rng.bool());
            let model = model_of(&bytes);
            let end = rng.usize(..=model.len());
            let range = rng.usize(..=end)..end;
            let ones = range.clone().filter(|&offset| model[offset]).count();
            assert_eq!(count(&bytes, range.clone()), ones);
            let first = range.clone().find(|&offset| model[offset] == bit);
            assert_eq!(position(&bytes, range, bit), first);
        }
    }

    #[test]
    fn operators_pad_short_sources_with_zeros() {
        let mut rng = Rng::with_seed(32);
        for _ in 0..500 {
            let owned: Vec<_> = (0..rng.usize(1..4)).map(|_| random_bytes(&mut rng)).collect();
            let sources: Vec<_> = owned.iter().map(Vec::as_slice).collect();
            let model = |operator: fn(u8, u8) -> u8| -> Vec<u8> {
                let column =
                    |index| sources.iter().map(move |bytes| *bytes.get(index).unwrap_or(&0));
                let len = sources.iter().map(|bytes| bytes.len()).max().unwrap();
                (0..len).map(|index: usize| column(index).reduce(operator).unwrap()).collect()
            };
            assert_eq!(combine(Operator::And, &sources), model(|left, right| left & right));
            assert_eq!(combine(Operator::Or, &sources), model(|left, right| left | right));
            assert_eq!(combine(Operator::Xor, &sources), model(|left, right| left ^ right));
        }
    }

    #[test]
    fn a_field_changes_its_own_bits_only_and_reads_back() {
        let mut rng = Rng::with_seed(33);
        for _ in 0..5_000 {
            let is_signed = rng.bool();
            let width = rng.usize(1..64 + usize::from(is_signed));
            let field = Field { offset: rng.usize(..400), width, is_signed };
            let (mut bytes, value) = (random_bytes(&mut rng), rng.i64(..) >> rng.u32(..64));
            grow(&mut bytes, field.end());
            let mut model = model_of(&bytes);
            model[field.offset..field.end()]
                .copy_from_slice(&model_of(&value.to_be_bytes())[64 - width..]);

            field.write(&mut bytes, value);
            assert_eq!(model_of(&bytes), model);
            let stored = field.read(&bytes);
            assert_eq!(field.fit(value.into(), Overflow::Wrap), Some(stored));
            assert_eq!(field.fit(value.into(), Overflow::Fail).is_some(), stored == value);
        }
    }
}
