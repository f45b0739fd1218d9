//! The AOF manifest, which lists the files that make up the AOF in the order in which they load.

use crate::text::number::parse_integer;
use crate::text::words;

const MAX_LINE_LEN: usize = 1024;
const TOO_LONG: &str = "The AOF manifest file contains too long line";
const INVALID: &str = "Invalid AOF manifest file format";

/// One file listed in the manifest: a base, incremental or history file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: Vec<u8>,
    pub sequence: i64,
}

impl Part {
    fn line(&self, kind: char) -> String {
        let Self { name, sequence } = self;
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        let is_word = !name.is_empty() && name.iter().all(is_plain);
        let name = if is_word { String::from_utf8_lossy(name) } else { words::quote(name).into() };
        format!("file {name} seq {sequence} type {kind}\n")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The base file, which holds the whole dataset as of the last rewrite.
    pub base: Option<Part>,
    /// The incremental files, which hold the writes made after the base file, oldest first.
    pub incremental_files: Vec<Part>,
    /// The history files, which a rewrite has superseded and which can be deleted, newest first.
    pub history: Vec<Part>,
}

impl Manifest {
    /// Parses the text of a manifest. The error for a bad line includes the line number.
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            manifest.add_line(line).map_err(|reason| format!("{reason}, at line {number}"))?;
        }
        // Accepting an empty manifest would silently start the server with no data.
        if manifest == Self::default() {
            return Err("Found an empty AOF manifest".into());
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if line.starts_with(b"#") {
            return Ok(());
        }
        if line.len() > MAX_LINE_LEN {
            return Err(TOO_LONG);
        }
        let words = words::split(line).map_err(|_| INVALID)?;
        let (fields, []) = words.as_chunks::<2>() else { return Err(INVALID) };
        let field = |wanted: &[u8]| {
            let found = fields.iter().rfind(|[name, _]| name.eq_ignore_ascii_case(wanted));
            found.map(|[_, value]| &value[..]).ok_or(INVALID)
        };
        let (name, kind) = (field(b"file")?, field(b"type")?);
        let sequence =
            parse_integer(field(b"seq")?).filter(|sequence| (1..i64::MAX / 2).contains(sequence));
        let part = Part { name: name.to_vec(), sequence: sequence.ok_or(INVALID)? };
        // Escaping the name can lengthen the line when the manifest is written back. Refuse a line
        // that would then be too long to parse.
        if part.line('b').len() > MAX_LINE_LEN {
            return Err(TOO_LONG);
        }
        if name.contains(&b'/') || name.contains(&b'\\') {
            return Err("File can't be a path, just a filename");
        }
        match kind {
            b"b" if self.base.is_some() => return Err("Found duplicate base file information"),
            b"b" => self.base = Some(part),
            b"i" if self
                .incremental_files
                .last()
                .is_some_and(|last| last.sequence >= part.sequence) =>
            {
                return Err("Found a non-monotonic sequence number");
            }
            b"i" => self.incremental_files.push(part),
            b"h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = String::new();
        for (parts, kind) in
            [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.incremental_files, 'i')]
        {
            text.extend(parts.iter().map(|part| part.line(kind)));
        }
        text.into()
    }

    /// The base file and the incremental files, in the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.incremental_files)
    }

    /// Adds a new incremental file to the manifest, and returns the file's name.
    pub fn add_incremental_file(&mut self, file_name_prefix: &[u8]) -> Vec<u8> {
        let part = self.unused_part(file_name_prefix, self.incremental_files.last(), "incr.aof");
        self.incremental_files.push(part.clone());
        part.name
    }

    /// Adds a new base file to the manifest, and returns the file's name. The old base file and all
    /// but the last `kept` incremental files become history files.
    pub fn replace_base(
        &mut self,
        file_name_prefix: &[u8],
        is_snapshot: bool,
        kept: usize,
    ) -> Vec<u8> {
        let part = self.unused_part(
            file_name_prefix,
            self.base.as_ref(),
            if is_snapshot { "base.rdb" } else { "base.aof" },
        );
        let old_base = self.base.replace(part.clone());
        let superseded = self.incremental_files.drain(..self.incremental_files.len() - kept);
        // History files are listed newest first, and the old base predates its incremental files.
        let older_history = std::mem::take(&mut self.history);
        self.history = superseded.rev().chain(old_base).chain(older_history).collect();
        part.name
    }

    fn unused_part(&self, file_name_prefix: &[u8], previous: Option<&Part>, suffix: &str) -> Part {
        let sequences = previous.map_or(1, |part| part.sequence + 1)..;
        let named = |sequence| Part {
            name: [file_name_prefix, format!(".{sequence}.{suffix}").as_bytes()].concat(),
            sequence,
        };
        let is_unused =
            |new: &Part| self.parts().chain(&self.history).all(|old| old.name != new.name);
        sequences.map(named).find(is_unused).expect("the sequences do not end")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_sequence_of_rewrites_reads_back_and_never_uses_a_name_twice() {
        let mut rng = fastrand::Rng::with_seed(18);
        for _ in 0..300 {
            let file_name_prefix: Vec<u8> =
                (0..rng.usize(..6)).map(|_| *rng.choice(b"ab \"'\n#\xff").unwrap()).collect();
            let (mut manifest, mut names) = (Manifest::default(), Vec::new());
            for _ in 0..12 {
                let kept = rng.usize(..=manifest.incremental_files.len().min(1));
                let name = if rng.bool() {
                    manifest.add_incremental_file(&file_name_prefix)
                } else {
                    manifest.replace_base(&file_name_prefix, rng.bool(), kept)
                };
                assert!(!names.contains(&name));
                names.push(name);
                assert_eq!(Manifest::parse(&manifest.to_bytes()).as_ref(), Ok(&manifest));
            }
        }
    }

    #[test]
    fn a_damaged_manifest_gets_the_reason_and_the_line() {
        let unwritable = format!("file {} seq 1 type b\n", "é".repeat(200));
        assert_eq!(Manifest::parse(unwritable.as_bytes()), Err(format!("{TOO_LONG}, at line 1")));
        assert_eq!(Manifest::parse(b"# note\n"), Err("Found an empty AOF manifest".into()));
        for (text, reason) in [
            ("file a seq 1 type i\n\n", "Invalid AOF manifest file format, at line 2"),
            ("file a seq 0 type i\n", "Invalid AOF manifest file format, at line 1"),
            ("file a seq 1 type i odd\n", "Invalid AOF manifest file format, at line 1"),
            (
                "# note\nfile ../a seq 1 type b\n",
                "File can't be a path, just a filename, at line 2",
            ),
            (
                "file a seq 1 type b\nfile b seq 2 type b\n",
                "Found duplicate base file information, at line 2",
            ),
            (
                "file a seq 2 type i\nfile b seq 2 type i\n",
                "Found a non-monotonic sequence number, at line 2",
            ),
            ("file a seq 1 type x\n", "Unknown AOF file type, at line 1"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()), Err(reason.into()));
        }
    }
}
