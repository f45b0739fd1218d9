//! The framing of the snapshot in a full sync. It is either `$<length>` followed by that many
//! bytes, or `$EOF:<mark>` followed by the bytes and then the same EOF mark.

use crate::text::number::parse_integer;

const MARK_LEN: usize = 40;

pub struct Payload {
    ending: Ending,
    pub received: u64,
}

enum Ending {
    AfterLen(u64),
    /// The snapshot ends with this EOF mark. The primary sends nothing more until it gets an ACK,
    /// so the mark can only be at the very end of the input.
    Mark(Vec<u8>),
}

impl Payload {
    pub fn announced_by(line: &[u8]) -> Option<Self> {
        let ending = match line.strip_prefix(b"$EOF:") {
            Some(mark) => Ending::Mark(mark.get(..MARK_LEN)?.into()),
            None => Ending::AfterLen(parse_integer(line.strip_prefix(b"$")?)?.try_into().ok()?),
        };
        Some(Self { ending, received: 0 })
    }

    pub fn declared_len(&self) -> Option<u64> {
        if let Ending::AfterLen(len) = self.ending { Some(len) } else { None }
    }

    /// Removes and returns the snapshot bytes at the front of `input`, and whether the snapshot is
    /// now complete.
    pub fn take(&mut self, input: &mut Vec<u8>) -> (Vec<u8>, bool) {
        let (len, is_last) = match &self.ending {
            Ending::AfterLen(total) => {
                let left = total - self.received;
                (left.min(input.len() as u64) as usize, left <= input.len() as u64)
            }
            Ending::Mark(mark) => (input.len().saturating_sub(MARK_LEN), input.ends_with(mark)),
        };
        let mut rest = input.split_off(len);
        if is_last && self.declared_len().is_none() {
            rest.clear();
        }
        self.received += len as u64;
        (std::mem::replace(input, rest), is_last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_snapshot_comes_out_whole_however_it_is_split() {
        let mut rng = fastrand::Rng::with_seed(72);
        let mark = "m".repeat(MARK_LEN);
        for _ in 0..2_000 {
            let snapshot: Vec<u8> = (0..rng.usize(..200)).map(|_| rng.u8(..b'm')).collect();
            let (header, trailer, left) = match rng.bool() {
                true => (format!("$EOF:{mark}"), &*mark, ""),
                false => (format!("${}", snapshot.len()), "stream", "stream"),
            };
            let mut payload = Payload::announced_by(header.as_bytes()).unwrap();
            let mut wire = [&snapshot, trailer.as_bytes()].concat();
            let (mut input, mut received, mut is_last) = (Vec::new(), Vec::new(), false);
            while !is_last {
                input.extend(wire.drain(..rng.usize(..=wire.len())));
                let piece;
                (piece, is_last) = payload.take(&mut input);
                received.extend(piece);
            }
            assert_eq!((received, [input, wire].concat()), (snapshot, left.into()));
        }
    }

    #[test]
    fn a_header_needs_a_length_or_a_whole_mark() {
        for line in ["", "$", "$-1", "$x", "12", "$EOF:short", "$99999999999999999999"] {
            assert!(Payload::announced_by(line.as_bytes()).is_none(), "{line}");
        }
    }
}
