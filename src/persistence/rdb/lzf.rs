//! LZF compression for RDB strings. The existing crates clear a large hash table on each call,
//! which costs far more than compressing a short string, so Herald has its own implementation.
//!
//! | Bytes | Meaning |
//! |---|---|
//! | `000nnnnn` | `n + 1` literal bytes follow |
//! | `nnnddddd dddddddd` | Repeat `n + 2` bytes from `d + 1` bytes back |
//! | `111ddddd nnnnnnnn dddddddd` | Repeat `n + 9` bytes from `d + 1` bytes back |

const MAX_LITERAL_LEN: usize = 32;
const MIN_MATCH_LEN: usize = 3;
const LONG_MATCH_LEN: usize = 9;
const MAX_MATCH_LEN: usize = LONG_MATCH_LEN + u8::MAX as usize;
const MAX_DISTANCE: usize = 1 << 13;
const TABLE_BITS: u32 = 13;

#[derive(Default)]
pub struct Compressor {
    /// Maps the hash of three input bytes to the low 16 bits of the position where they last
    /// occurred. Stale entries from earlier inputs are harmless, because every candidate match is
    /// compared with the actual bytes.
    positions: Vec<u16>,
}

impl Compressor {
    /// Compresses `input` into `output`, replacing the previous contents of `output`.
    pub fn compress(&mut self, input: &[u8], output: &mut Vec<u8>) {
        self.positions.resize(1 << TABLE_BITS, 0);
        output.clear();
        let (mut literal_start, mut position) = (0, 0);
        while let Some(&next) = input[position..].first_chunk() {
            let distance = self.note(next, position);
            if !(1..=position.min(MAX_DISTANCE)).contains(&distance)
                || input[position - distance..][..MIN_MATCH_LEN] != next
            {
                position += 1;
                continue;
            }
            let pairs = input[position..].iter().zip(&input[position - distance..]);
            let len = pairs.take(MAX_MATCH_LEN).take_while(|(new, old)| new == old).count();
            push_literals(&input[literal_start..position], output);
            push_match(distance, len, output);
            position += len;
            literal_start = position;
        }
        push_literals(&input[literal_start..], output);
    }

    /// Records that these three bytes occur at `position`. Returns the distance back to the last
    /// position with the same hash, which is only a candidate for a match.
    #[inline]
    fn note(&mut self, [first, second, third]: [u8; MIN_MATCH_LEN], position: usize) -> usize {
        let hash = u32::from_le_bytes([first, second, third, 0]).wrapping_mul(0x9e37_79b1);
        let last_position = &mut self.positions[(hash >> (u32::BITS - TABLE_BITS)) as usize];
        (position as u16).wrapping_sub(std::mem::replace(last_position, position as u16)).into()
    }
}

fn push_literals(bytes: &[u8], output: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERAL_LEN) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

fn push_match(distance: usize, len: usize, output: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len.checked_sub(LONG_MATCH_LEN) {
        None => output.extend([(len as u8 - 2) << 5 | high, low]),
        Some(excess) => output.extend([0b111 << 5 | high, excess as u8, low]),
    }
}

/// Decompresses `input` and appends the result to `output`. Returns `None` unless `input` is valid
/// and yields exactly `len` bytes. `len` is untrusted, so no memory is reserved for it in advance.
pub fn decompress(mut input: &[u8], len: u64, output: &mut Vec<u8>) -> Option<()> {
    let start = output.len();
    let end = start.checked_add(len.try_into().ok()?)?;
    let next = |input: &mut &[u8]| input.split_off_first().map(|&byte| usize::from(byte));
    while output.len() < end {
        let control = next(&mut input)?;
        let mut left = match control >> 5 {
            0 => {
                output.extend_from_slice(input.split_off(..=control)?);
                continue;
            }
            0b111 => LONG_MATCH_LEN + next(&mut input)?,
            short => short + 2,
        };
        let distance = ((control & 0x1f) << 8 | next(&mut input)?) + 1;
        let source = output.len().checked_sub(distance).filter(|&source| source >= start)?;
        // The range to copy may overlap the bytes being appended, so copy it in steps.
        while left > 0 {
            let step = left.min(output.len() - source);
            output.extend_from_within(source..source + step);
            left -= step;
        }
    }
    (input.is_empty() && output.len() == end).then_some(())
}
