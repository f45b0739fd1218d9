//! Reads the commands in an AOF file. A `MULTI`/`EXEC` block is replayed entirely or not at all.

use std::io::Read;

use super::annotation::NoteDecoder;
use crate::resp::{Limits, Parsed, Parser, Request, RequestList};
use crate::text::number::parse_integer;

const READ_LEN: u64 = 256 * 1024;
const LIMITS: Limits = Limits { max_bulk_len: u32::MAX as usize, authenticated: true };

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// The file ends in the middle of a command or a transaction. `valid_len` is the offset at
    /// which that command or transaction starts.
    Truncated {
        valid_len: u64,
    },
    /// The bytes at `offset` are no command. `valid_len` is less if a transaction is open there.
    Damaged {
        valid_len: u64,
        offset: u64,
    },
}

pub struct CommandReader<R> {
    input: R,
    buffer: Vec<u8>,
    /// The index in `buffer` at which the next command starts.
    start: usize,
    /// The offset in the file at which the next command starts.
    offset: u64,
    parser: Parser,
    /// While inside a transaction: the file offset of its `MULTI`, and the commands queued so far.
    transaction: Option<(u64, RequestList)>,
    notes: NoteDecoder,
    /// The note that the last step has completed, for the caller to take.
    pub note: Option<Vec<u8>>,
    /// The time in the last `#TS:` annotation that has been read.
    pub timestamp_s: Option<i64>,
}

impl<R: Read> CommandReader<R> {
    /// Creates a reader. `offset` is the position of `input` in the file, which is nonzero after an
    /// RDB preamble.
    pub fn new(input: R, offset: u64) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            start: 0,
            offset,
            parser: Parser::default(),
            transaction: None,
            notes: NoteDecoder::default(),
            note: None,
            timestamp_s: None,
        }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The offset up to which the file has only whole commands and transactions.
    pub fn valid_len(&self) -> u64 {
        self.transaction.as_ref().map_or(self.offset, |(multi_offset, _)| *multi_offset)
    }

    /// Parses one command or annotation, or reads more input. A command is passed to `run` at once,
    /// except that a transaction's commands are all passed at its `EXEC`. Returns `Some` at the end
    /// of the file, or at damage. Every error message includes the file offset.
    pub fn step(
        &mut self,
        mut run: impl FnMut(Request) -> Result<(), String>,
    ) -> Result<Option<Ending>, String> {
        let (bytes, offset) = (&self.buffer[self.start..], self.offset);
        let damaged = Ok(Some(Ending::Damaged { valid_len: self.valid_len(), offset }));
        let mut run =
            |request: Request| run(request).map_err(|error| format!("{error}, at offset {offset}"));
        let len = match bytes.first() {
            None => None,
            Some(b'#') => memchr::memchr(b'\n', bytes).map(|end| {
                let time = bytes[..end].trim_ascii_end().strip_prefix(b"#TS:");
                self.timestamp_s = time.and_then(parse_integer).or(self.timestamp_s);
                self.note = self.notes.take_line(&bytes[..=end]);
                end + 1
            }),
            Some(b'*') => match self.parser.parse(bytes, LIMITS) {
                Err(_) => return damaged,
                Ok(Parsed::Incomplete) => None,
                Ok(Parsed::Complete { request, len }) => {
                    let Some(name) = request.get(0).filter(|_| bytes[..len].ends_with(b"\r\n"))
                    else {
                        return damaged;
                    };
                    if name.eq_ignore_ascii_case(b"MULTI") {
                        if self.transaction.is_some() {
                            return damaged;
                        }
                        self.transaction = Some((offset, RequestList::default()));
                    } else if name.eq_ignore_ascii_case(b"EXEC") {
                        // As in Redis, an `EXEC` without a `MULTI` is ignored.
                        if let Some((_, queued)) = self.transaction.take() {
                            queued.iter().try_for_each(run)?;
                        }
                    } else if let Some((_, queued)) = &mut self.transaction {
                        queued.push(request.iter());
                    } else {
                        run(request)?;
                    }
                    Some(len)
                }
            },
            Some(_) => return damaged,
        };
        let Some(len) = len else { return self.read_more() };
        self.start += len;
        self.offset += len as u64;
        Ok(None)
    }

    fn read_more(&mut self) -> Result<Option<Ending>, String> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        // The parser rescans an unfinished line after every read. Reading more as the buffer grows
        // keeps the total rescanning time linear in the line's length.
        let wanted = READ_LEN.max(self.buffer.len() as u64 / 2);
        let read = self.input.by_ref().take(wanted).read_to_end(&mut self.buffer);
        if read.map_err(|error| format!("{error}, at offset {}", self.offset))? > 0 {
            return Ok(None);
        }
        let is_clean = self.transaction.is_none() && self.buffer.is_empty();
        Ok(Some(if is_clean {
            Ending::Clean
        } else {
            Ending::Truncated { valid_len: self.valid_len() }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::persistence::aof::write_command;

    fn read_all(file: &[u8]) -> (Vec<Vec<u8>>, Result<Ending, String>) {
        let (mut reader, mut names) = (CommandReader::new(file, 0), Vec::new());
        loop {
            let run = |request: Request| {
                names.extend(request.get(0).map(<[u8]>::to_vec));
                Ok(())
            };
            if let Some(ending) = reader.step(run).transpose() {
                return (names, ending);
            }
        }
    }

    #[test]
    fn a_file_cut_or_zeroed_at_any_byte_gives_its_whole_units() {
        let mut rng = fastrand::Rng::with_seed(19);
        let (mut file, mut names, mut ends) = (Vec::new(), Vec::new(), vec![(0, 0)]);
        for _ in 0..40 {
            let commands: Vec<_> =
                (0..rng.usize(..4)).map(|_| vec![rng.u8(..); rng.usize(..12)]).collect();
            match &commands[..] {
                [] => file.extend(b"#TS:1\r\n"),
                [name] => write_command(&mut file, &[name, b"\r\n"]).unwrap(),
                several => {
                    let all = [&b"multi"[..]]
                        .into_iter()
                        .chain(several.iter().map(Vec::as_slice))
                        .chain([&b"EXEC"[..]]);
                    all.for_each(|name| write_command(&mut file, &[name]).unwrap());
                }
            }
            names.extend(commands);
            ends.push((file.len(), names.len()));
        }
        for cut in 0..=file.len() {
            let &(valid_len, count) = ends.iter().rfind(|end| end.0 <= cut).unwrap();
            let ending = if valid_len == cut {
                Ending::Clean
            } else {
                Ending::Truncated { valid_len: valid_len as u64 }
            };
            assert_eq!(read_all(&file[..cut]), (names[..count].to_vec(), Ok(ending)));

            let (read, ending) = read_all(&[&file[..cut], &[0; 50]].concat());
            let Ok(Ending::Damaged { valid_len: kept, .. } | Ending::Truncated { valid_len: kept }) =
                ending
            else {
                panic!("zeros after {cut} bytes gave {ending:?}");
            };
            assert_eq!((&read[..], kept), (&names[..count], valid_len as u64), "at {cut}");
        }
    }

    #[test]
    fn damage_is_reported_with_its_offset() {
        for damage in ["PING\r\n", "*0\r\n", "*1\r\n:1\r\n", "*1\r\n$1\r\nabc"] {
            let (names, ending) = read_all(format!("*1\r\n$1\r\na\r\n{damage}").as_bytes());
            assert_eq!(
                (names.len(), ending),
                (1, Ok(Ending::Damaged { valid_len: 11, offset: 11 }))
            );
        }
    }
}
