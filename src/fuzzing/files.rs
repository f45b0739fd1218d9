//! Fuzz targets for what the server reads from disk (RDB, AOF and config files) and from `RESTORE`.

use std::path::Path;

use super::owned;
use crate::config::{self, Config, RdbDialect};
use crate::history::Ids;
use crate::history::notes::{self, Line, single_note};
use crate::keyspace::Entry;
use crate::persistence::aof::{CommandReader, Manifest};
use crate::persistence::rdb::payload::{Payload, dump_value};
use crate::persistence::rdb::{Needs, Options, Reader, Record, Settings, Writer, samples};

thread_local! {
    static CONFIG: Config = {
        let mut config = Config::default();
        // Turn checksums off, because a fuzzer would almost never produce a valid checksum.
        config.rdbchecksum = false;
        config
    };
}

/// Checks that every value that loads from an RDB file survives `DUMP` and `RESTORE` with the same
/// type and length.
pub fn rdb(input: &[u8]) {
    let settings = CONFIG.with(Settings::new);
    let Ok(mut reader) = Reader::new(input, settings) else { return };
    while let Ok(Some(record)) = reader.next_record() {
        if let Record::Key { entry, .. } = record {
            let sealed = dump_value(entry.view(), CONFIG.with(Options::new)).unwrap();
            let restored = Payload::open(&sealed).unwrap().entry(b"key", settings).unwrap();
            let shape = |entry: &Entry| (entry.view().kind(), entry.view().len());
            assert_eq!(shape(&restored), shape(&entry));
        }
    }
}

pub fn rdb_seeds() -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut seeds = Vec::new();
    for (scale, dialect) in
        [(2, RdbDialect::Redis), (4, RdbDialect::Valkey), (12, RdbDialect::Redis)]
    {
        for entry in samples::entries(&mut rng, scale) {
            let options = Options { compression: true, dialect, ..CONFIG.with(Options::new) };
            let mut writer = Writer::new(Vec::new(), options, Needs::of(entry.view())).unwrap();
            seeds.push(writer.entry(&entry, None).and_then(|()| writer.finish()).unwrap());
        }
    }
    // A listpack hash with an expiry time, the streams of Redis 8.6 and 8.8 with one group, and an
    // array with an integer, a double and a short string.
    for record in [
        &b"\x19\x01k\x05\0\0\0\0\0\0\0\x0e\x0e\0\0\0\x03\0\x81a\x02\x01\x01\x05\x01\xff"[..],
        b"\x1a\x01k\0\0\0\0\0\0\0\0\0\x01\x01g\0\0\0\0\0\x40\x64\x40\x64\0\0\0",
        b"\x1b\x01k\0\0\0\0\0\0\0\0\0\x01\x01g\0\0\0\0\0\0\x40\x64\x40\x64\0\0\0",
        b"\x1c\x01k\x03\0\0\x01\x07\0\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\xf8\x3f\x02\x03\x01a",
    ] {
        seeds.push([b"REDIS0014", record, b"\xff"].concat());
    }
    // Herald reads the compact encodings but never writes them, so these seeds are spelled out.
    // Each encoding is paired with every RDB type number from 9 to 21.
    let intset: &[u8] = b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0";
    let ziplist = b"\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff";
    let listpack = b"\x0c\0\0\0\x02\0\x81a\x02\x01\x01\xff";
    let zipmap = b"\x01\x01a\x01\0b\xff";
    for body in [intset, ziplist, listpack, zipmap] {
        let record = |kind: u8| {
            [b"REDIS0011", &[kind, 1, b'k', body.len() as u8][..], body, b"\xff"].concat()
        };
        seeds.extend((9..=21).map(record));
    }
    seeds
}

/// Parses the input as AOF commands and as an AOF manifest. A manifest that parses must be
/// unchanged after being written out and parsed again.
pub fn aof(input: &[u8]) {
    let mut reader = CommandReader::new(input, 0);
    while let Ok(None) = reader.step(|_| Ok(())) {
        assert!(reader.valid_len() <= reader.offset() && reader.offset() <= input.len() as u64);
    }
    if let Ok(manifest) = Manifest::parse(input) {
        assert!(Manifest::parse(&manifest.to_bytes()) == Ok(manifest));
    }
}

pub fn aof_seeds() -> Vec<Vec<u8>> {
    owned(&[
        "#TS:1\r\n*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\na\r\n*1\r\n$4\r\nEXEC\r\n",
        "# note\nfile \"a b.rdb\" seq 2 type b\nfile old seq 1 type h\nfile c.aof seq 3 type i\n",
    ])
}

/// Parses the input as a config file and as a `CONFIG SET`. If the value that `CONFIG GET` then
/// reports is set again, as tools that copy a configuration do, it must read back the same.
pub fn config(input: &[u8]) {
    // Skip any input with an `include` directive, which would read real files from the disk.
    if memchr::memmem::find(&input.to_ascii_lowercase(), b"include").is_some() {
        return;
    }
    let loaded = CONFIG.with(|config| config::preview(config, Path::new("/fuzzed.conf"), input));
    let Some(blank) = memchr::memchr(b' ', input) else { return };
    let name = &input[..blank];
    let changed = loaded.with_changes(&[(name, &input[blank + 1..])], true).unwrap_or(loaded);
    if name.iter().all(|&byte| byte.is_ascii_lowercase() || byte == b'-')
        && let [(name, value)] = &changed.get(&[name])[..]
        && let Ok(again) = changed.with_changes(&[(name, value)], true)
    {
        assert_eq!(&again.get(&[name])[0].1, value);
    }
}

/// One seed for each directive with its default value, plus some unusual config file syntax.
pub fn config_seeds() -> Vec<Vec<u8>> {
    let lines =
        Config::default().get(&[b"*"]).into_iter().map(|(name, value)| [name, value].join(&b' '));
    lines
        .chain(owned(&["user a on >b\r\nrename-command \"a\\x41\" ''\n# note", "\u{feff}port 1"]))
        .collect()
}

/// A sentinel's config file, as a crash during an overwrite may leave it.
pub fn journal(input: &[u8]) {
    let _ = config::in_place::read(input);
    let text = input.escape_ascii().to_string().into_bytes();
    let file = [input, &config::in_place::journal(input.len(), &text)].concat();
    if file.len() <= config::files::MAX_FILE_BYTES {
        assert_eq!(config::in_place::read(&file[..]).unwrap(), text);
    }
}

pub fn journal_seeds() -> Vec<Vec<u8>> {
    let journal = config::in_place::journal(7, b"port 26380\n");
    vec![[b"port 1\n", &journal[..]].concat(), [b"port 1\n\0\0", &journal[2..60]].concat()]
}

/// A note of history ids. What is accepted must be written back as the same lines, and be safe to
/// apply.
pub fn note(input: &[u8]) {
    let Some(lines) = Line::parse_note(input) else { return };
    let mut ids = Ids::default();
    lines.iter().for_each(|line| _ = ids.apply(line));
    let names: Vec<_> = ids.names().map(<[u8]>::to_vec).collect();
    names.iter().for_each(|name| ids.issue_unstored(name, Default::default()));
    assert_eq!(Line::parse_note(single_note(lines).as_bytes()), Line::parse_note(input));
}

pub fn note_seeds() -> Vec<Vec<u8>> {
    let lines = "reset 17\nprimary abc\nrules 1 a* \"b\\n\"\nslot 5 18 1\nid 18-2 18-1 a\nid 19-3 0-0 \"\"\n";
    vec![[notes::HEADING, lines].concat().into()]
}
