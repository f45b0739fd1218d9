//! Counts a snapshot's keys by type, size and database, without keeping them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use crate::keyspace::Entry;
use crate::persistence::rdb::shown_key;

const LARGEST_COUNT: usize = 10;
/// Each class of size, with the least number of bytes that is past it.
const SIZES: [(&str, u64); 5] = [
    ("under 100 B", 100),
    ("under 1 KB", 1 << 10),
    ("under 64 KB", 64 << 10),
    ("under 1 MB", 1 << 20),
    ("1 MB or more", u64::MAX),
];

#[derive(Clone, Copy, Default)]
struct Totals {
    keys: u64,
    file_bytes: u64,
    memory_bytes: u64,
}

struct LargeKey {
    file_bytes: u64,
    description: String,
}

#[derive(Default)]
pub struct Summary {
    now_ms: i64,
    pub libraries: u64,
    expiring: u64,
    expired: u64,
    by_type: BTreeMap<&'static str, Totals>,
    by_size: [Totals; SIZES.len()],
    by_db: BTreeMap<usize, Totals>,
    /// Largest first.
    largest: Vec<LargeKey>,
}

impl Summary {
    pub fn new(now_ms: i64) -> Self {
        Self { now_ms, ..Self::default() }
    }

    pub fn add(&mut self, db: usize, entry: &Entry, file_bytes: u64) {
        self.expiring += u64::from(entry.deadline_ms().is_some());
        self.expired += u64::from(entry.is_expired(self.now_ms));
        let (kind, memory_bytes) = (entry.view().kind().name(), entry.memory_usage() as u64);
        let size = SIZES[..SIZES.len() - 1].partition_point(|&(_, end)| end <= file_bytes);
        for totals in [
            self.by_type.entry(kind).or_default(),
            &mut self.by_size[size],
            self.by_db.entry(db).or_default(),
        ] {
            totals.keys += 1;
            totals.file_bytes += file_bytes;
            totals.memory_bytes += memory_bytes;
        }
        let rank = self.largest.partition_point(|key| key.file_bytes >= file_bytes);
        if rank < LARGEST_COUNT {
            let (key, len) = (shown_key(entry.key()), entry.view().len());
            let description = format!("{key}, {kind} of length {len}, in db{db}");
            self.largest.insert(rank, LargeKey { file_bytes, description });
            self.largest.truncate(LARGEST_COUNT);
        }
    }
}

fn write_table(
    formatter: &mut fmt::Formatter,
    heading: &str,
    rows: impl Iterator<Item = (impl Display, Totals)>,
) -> fmt::Result {
    writeln!(formatter, "\n{heading:<14}{:>12}{:>16}{:>16}", "Keys", "File bytes", "Memory bytes")?;
    for (name, Totals { keys, file_bytes, memory_bytes }) in rows.filter(|row| row.1.keys > 0) {
        writeln!(formatter, "{name:<14}{keys:>12}{file_bytes:>16}{memory_bytes:>16}")?;
    }
    Ok(())
}

impl Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let keys: u64 = self.by_size.iter().map(|totals| totals.keys).sum();
        writeln!(formatter, "[info] {keys} keys read")?;
        writeln!(formatter, "[info] {} expires", self.expiring)?;
        writeln!(formatter, "[info] {} already expired", self.expired)?;
        writeln!(formatter, "[info] {} function libraries", self.libraries)?;
        if keys == 0 {
            return Ok(());
        }
        write_table(formatter, "Type", self.by_type.iter().map(|(name, totals)| (name, *totals)))?;
        write_table(formatter, "Size in file", SIZES.iter().map(|size| size.0).zip(self.by_size))?;
        let by_db = self.by_db.iter().map(|(db, totals)| (format!("db{db}"), *totals));
        write_table(formatter, "Database", by_db)?;
        writeln!(formatter, "\nLargest keys, by bytes in the file")?;
        for LargeKey { file_bytes, description } in &self.largest {
            writeln!(formatter, "{file_bytes:>14}  {description}")?;
        }
        writeln!(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_keys_and_the_classes_of_size_agree_with_a_plain_count() {
        let mut rng = fastrand::Rng::with_seed(23);
        let edges = [99, 100, 1023, 1024, 1 << 20];
        let mut sizes: Vec<u64> =
            (0..500).map(|_| rng.u64(..1 << 21) >> rng.u32(..20)).chain(edges).collect();
        let mut summary = Summary::new(0);
        sizes.iter().for_each(|&size| summary.add(0, &Entry::with_string(b"k", b"v"), size));
        let mut start = 0;
        for ((_, end), totals) in SIZES.into_iter().zip(summary.by_size) {
            let class = sizes.iter().filter(|size| (start..end).contains(size));
            assert_eq!(
                (totals.keys, totals.file_bytes),
                (class.clone().count() as u64, class.sum())
            );
            start = end;
        }
        sizes.sort_by(|a, b| b.cmp(a));
        assert_eq!(Vec::from_iter(summary.largest.iter().map(|key| key.file_bytes)), sizes[..10]);
    }
}
