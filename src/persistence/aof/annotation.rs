//! Writes [`Notes`](crate::persistence::Notes) as AOF annotations, the lines that start with `#`.
//! Redis and Herald 0.1.0 skip them.
//!
//! A note takes several lines, because Redis cannot skip a line of 1,024 bytes. It counts only when
//! its last line has been read, so that a crash cannot leave half of it.

const BEGIN: &[u8] = b"#herald-note begin";
const PIECE: &[u8] = b"#herald-note: ";
const END: &[u8] = b"#herald-note end";
const PIECE_LEN: usize = 900;

/// The annotations for `note`, which must be lines of printable ASCII.
pub fn encode_note(note: &[u8]) -> Vec<u8> {
    let mut lines = [BEGIN, b"\r\n"].concat();
    for piece in note.chunks(PIECE_LEN) {
        lines.extend_from_slice(PIECE);
        lines.extend(piece.iter().map(|&byte| if byte == b'\n' { b'\t' } else { byte }));
        lines.extend_from_slice(b"\r\n");
    }
    lines.extend([END, b"\r\n"].concat());
    lines
}

#[derive(Default)]
pub struct NoteDecoder {
    unfinished: Option<Vec<u8>>,
}

impl NoteDecoder {
    /// Takes any annotation, with its line ending. Returns the note that it completes.
    pub fn take_line(&mut self, line: &[u8]) -> Option<Vec<u8>> {
        let line = line.strip_suffix(b"\r\n")?;
        if line == BEGIN {
            self.unfinished = Some(Vec::new());
        } else if let Some((piece, note)) = line.strip_prefix(PIECE).zip(self.unfinished.as_mut()) {
            note.extend(piece.iter().map(|&byte| if byte == b'\t' { b'\n' } else { byte }));
        }
        self.unfinished.take_if(|_| line == END)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_comes_back_whole_even_after_one_that_was_cut_short() {
        let mut rng = fastrand::Rng::with_seed(20);
        for _ in 0..100 {
            let note: Vec<u8> = (0..rng.usize(..3000)).map(|_| b"a #\n"[rng.usize(..4)]).collect();
            let encoded = encode_note(&note);
            let lines: Vec<_> = encoded.split_inclusive(|&byte| byte == b'\n').collect();
            assert!(lines.iter().all(|line| line.starts_with(b"#") && line.len() < 1000));
            let (cut_short, mut decoder) =
                (&lines[..rng.usize(..lines.len())], NoteDecoder::default());
            let read = cut_short.iter().chain(&lines).filter_map(|line| decoder.take_line(line));
            assert_eq!(read.collect::<Vec<_>>(), [note]);
        }
    }
}
