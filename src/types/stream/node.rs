//! A stream node: a run of consecutive entries in one allocation.
//!
//! A node starts with the field names of its first entry. An entry with the same names, in the same
//! order, shares them and stores only its values. Every number is a varint, and every string is its
//! length followed by its bytes. An entry has these parts:
//!
//! | Part | Content |
//! |---|---|
//! | Size | The size in bytes of the next three parts |
//! | Tag | Twice the number of field names stored (0 if shared), plus one if the entry is deleted |
//! | Id | Milliseconds since the node's base id, then the sequence number XOR the base id's |
//! | Strings | The values, each preceded by its field name unless the names are shared |
//! | Size | The bytes of the first size again, reversed, for walking backwards |

use super::{Id, listpack_size};
use crate::types::defrag::{Defragment, Progress, Walk};

/// The maximum size of a stream node, and therefore of a single entry.
pub const MAX_NODE_BYTES: usize = 1 << 30;

const DELETED: u8 = 1;

/// The values of `stream-node-max-entries` and `stream-node-max-bytes`. Zero means no limit.
#[derive(Clone, Copy)]
pub struct NodeLimits {
    pub max_entries: usize,
    pub max_bytes: usize,
}

/// An iterator over the (field name, value) pairs of an entry that is being added.
pub trait NewFields<'a>: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> NewFields<'a> for T {}

#[derive(Clone)]
pub struct Node {
    /// The id of the first entry added to the node, even if that entry has been deleted since.
    pub base: Id,
    /// The id of the last entry added to the node, even if that entry has been deleted since.
    pub last_id: Id,
    bytes: Vec<u8>,
    /// The offset in `bytes` of the first entry that has not been trimmed.
    start: u32,
    name_count: u32,
    live: u32,
    deleted: u32,
    /// The size that this node would have as a Redis listpack, not counting the listpack's two
    /// counters of live and deleted entries.
    listpack_size: usize,
    /// The stamps of the first and the last entry added. See `Log::stamp`.
    stamps: [u64; 2],
}

impl Node {
    pub fn new<'a>(id: Id, fields: impl NewFields<'a>) -> Self {
        let (mut bytes, name_count) = (Vec::new(), fields.len());
        let mut listpack_size =
            listpack_size::EMPTY + listpack_size::of_count(name_count) + listpack_size::of_count(0);
        for (name, _) in fields.clone() {
            write_string(&mut bytes, name);
            listpack_size += listpack_size::of_string(name);
        }
        let start = bytes.len() as u32;
        let mut node = Self {
            base: id,
            last_id: id,
            bytes,
            start,
            name_count: name_count as u32,
            live: 0,
            deleted: 0,
            listpack_size,
            stamps: [0; 2],
        };
        node.push(id, fields);
        node
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn len(&self) -> usize {
        self.live as usize
    }

    pub fn stamp(&mut self, stamp: u64) {
        if self.live + self.deleted == 1 {
            self.stamps[0] = stamp;
        }
        self.stamps[1] = stamp;
    }

    /// Estimates the stamp of the first live entry, as if the entries had come at an even pace.
    pub fn first_stamp(&self) -> u64 {
        let ([first, last], steps) = (self.stamps, self.live + self.deleted - 1);
        let pace = last.saturating_sub(first).checked_div(steps.into()).unwrap_or(0);
        first + pace * u64::from(self.deleted)
    }

    /// Whether the node can take another entry, whose field names and values total `payload` bytes.
    /// Uses Redis's listpack size, so that nodes end where Redis's do.
    pub fn has_room(&self, payload: usize, limits: NodeLimits) -> bool {
        let is_under = |amount, limit| limit == 0 || amount < limit;
        let (live, deleted) = (self.len(), self.deleted as usize);
        let counts = listpack_size::of_count(live) + listpack_size::of_count(deleted);
        let size = self.listpack_size + counts + payload;
        size < MAX_NODE_BYTES
            && is_under(size, limits.max_bytes)
            && is_under(live + deleted, limits.max_entries)
    }

    /// Frees the node's spare capacity, and the bytes of its trimmed entries.
    pub fn shrink(&mut self) {
        self.drop_trimmed_bytes();
        self.bytes.shrink_to_fit();
    }

    fn drop_trimmed_bytes(&mut self) {
        let mut rest = &self.bytes[..];
        (0..self.name_count).for_each(|_| _ = read_string(&mut rest));
        let names_len = self.bytes.len() - rest.len();
        self.bytes.drain(names_len..self.start as usize);
        self.start = names_len as u32;
    }

    pub fn push<'a>(&mut self, id: Id, fields: impl NewFields<'a>) {
        let mut names = &self.bytes[..];
        let shares_names = fields.len() == self.name_count as usize
            && fields.clone().all(|(name, _)| read_string(&mut names) == name);
        let own_names = if shares_names { 0 } else { fields.len() };
        let tag = 2 * own_names as u64;
        let numbers = [tag, id.ms - self.base.ms, id.sequence ^ self.base.sequence];
        let string_size = |string: &[u8]| varint_size(string.len() as u64) + string.len();
        let mut size = varint_size(numbers[0]) + varint_size(numbers[1]) + varint_size(numbers[2]);
        self.listpack_size += self.listpack_overhead(id, own_names);
        // An entry that shares the node's field names stores only the value of each pair.
        for (name, value) in fields.clone() {
            if !shares_names {
                size += string_size(name);
                self.listpack_size += listpack_size::of_string(name);
            }
            size += string_size(value);
            self.listpack_size += listpack_size::of_string(value);
        }

        let width = varint_size(size as u64);
        self.make_room(size + 2 * width);
        let bytes = &mut self.bytes;
        for number in [size as u64, numbers[0], numbers[1], numbers[2]] {
            write_varint(bytes, number);
        }
        for (name, value) in fields {
            if !shares_names {
                write_string(bytes, name);
            }
            write_string(bytes, value);
        }
        write_varint(bytes, size as u64);
        if width > 1 {
            let trailer = bytes.len() - width;
            bytes[trailer..].reverse();
        }
        self.last_id = id;
        self.live += 1;
    }

    /// Reuses the bytes of trimmed entries if they are half of the node, so that a stream that is
    /// capped at a few entries stays small.
    fn make_room(&mut self, len: usize) {
        let is_full = self.bytes.capacity() - self.bytes.len() < len;
        if is_full && self.deleted > 0 && 2 * self.start as usize >= self.bytes.len() {
            self.drop_trimmed_bytes();
        }
        self.bytes.reserve(len);
    }

    /// The bytes that a Redis listpack uses for an entry, apart from the field names and values:
    /// the flags, the id, and one or two counts. `own_names` is how many field names the entry
    /// stores itself, which is 0 if the entry uses the names at the start of the node.
    fn listpack_overhead(&self, id: Id, own_names: usize) -> usize {
        let counts = match own_names {
            0 => listpack_size::of_count(self.name_count as usize + 3),
            _ => listpack_size::of_count(own_names) + listpack_size::of_count(2 * own_names + 4),
        };
        let numbers = [0, id.ms - self.base.ms, id.sequence.wrapping_sub(self.base.sequence)];
        counts
            + numbers.map(|number| listpack_size::of_integer(number as i64)).iter().sum::<usize>()
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.records().flatten()
    }

    fn records(&self) -> Records<'_> {
        Records { node: self, front: self.start as usize, back: self.bytes.len() }
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    /// Marks the entry as deleted, leaving its bytes in place. Returns whether the entry existed.
    pub fn delete(&mut self, id: Id) -> bool {
        let Some(Entry { tag_offset, .. }) = self.get(id) else { return false };
        self.bytes[tag_offset] |= DELETED;
        self.live -= 1;
        self.deleted += 1;
        true
    }

    /// Marks as deleted each entry that `should_delete` accepts, oldest first. Returns how many
    /// entries were deleted.
    pub fn delete_where(&mut self, mut should_delete: impl FnMut(Id) -> bool) -> usize {
        let chosen = self.entries().filter(|entry| should_delete(entry.id));
        let tag_offsets: Vec<_> = chosen.map(|entry| entry.tag_offset).collect();
        tag_offsets.iter().for_each(|&offset| self.bytes[offset] |= DELETED);
        self.live -= tag_offsets.len() as u32;
        self.deleted += tag_offsets.len() as u32;
        tag_offsets.len()
    }

    /// Drops the first entry, if that is live and not the only one. Returns whether it did.
    #[inline]
    pub fn trim_one_of_several(&mut self) -> bool {
        let rest = &self.bytes[self.start as usize..];
        let (size, width) = read_varint(rest.iter()).expect("no node is empty");
        let can_trim = self.live > 1 && rest[width] & DELETED == 0;
        if can_trim {
            self.start += (size as usize + 2 * width) as u32;
            (self.live, self.deleted) = (self.live - 1, self.deleted + 1);
        }
        can_trim
    }

    /// Drops the node's first `count` live entries.
    pub fn trim(&mut self, count: usize) {
        let mut records = self.records();
        let dropped = records.by_ref().flatten().take(count).count() as u32;
        self.start = records.front as u32;
        self.live -= dropped;
        self.deleted += dropped;
    }
}

/// Iterates over a node's entries between two byte offsets, yielding `None` for each deleted entry.
struct Records<'a> {
    node: &'a Node,
    front: usize,
    back: usize,
}

impl<'a> Records<'a> {
    #[inline]
    fn entry_at(&self, tag_offset: usize) -> Option<Entry<'a>> {
        let Node { base, bytes, name_count, .. } = self.node;
        let mut rest = &bytes[tag_offset..];
        if rest[0] & DELETED != 0 {
            return None;
        }
        let [tag, ms, sequence] = [(); 3].map(|()| read_number(&mut rest));
        let fields = match tag as usize / 2 {
            0 => Fields { shared_names: Some(bytes), strings: rest, len: *name_count as usize },
            len => Fields { shared_names: None, strings: rest, len },
        };
        let id = Id { ms: base.ms + ms, sequence: base.sequence ^ sequence };
        Some(Entry { id, fields, tag_offset })
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Option<Entry<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (size, width) = read_varint(self.node.bytes[self.front..self.back].iter())?;
        let tag_offset = self.front + width;
        self.front = tag_offset + size as usize + width;
        Some(self.entry_at(tag_offset))
    }
}

impl DoubleEndedIterator for Records<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (size, width) = read_varint(self.node.bytes[self.front..self.back].iter().rev())?;
        let tag_offset = self.back - width - size as usize;
        self.back = tag_offset - width;
        Some(self.entry_at(tag_offset))
    }
}

#[derive(Clone)]
pub struct Entry<'a> {
    pub id: Id,
    pub fields: Fields<'a>,
    tag_offset: usize,
}

/// Iterates over an entry's (field name, value) pairs, in the order given to `XADD`.
#[derive(Clone)]
pub struct Fields<'a> {
    shared_names: Option<&'a [u8]>,
    strings: &'a [u8],
    len: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        let name = read_string(self.shared_names.as_mut().unwrap_or(&mut self.strings));
        Some((name, read_string(&mut self.strings)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Fields<'_> {}

fn varint_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Appends `number` as a varint: seven bits per byte, lowest bits first. The top bit of a byte is
/// set if more bytes follow.
fn write_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

/// Decodes a varint. Returns the number and its size in bytes.
#[inline]
fn read_varint<'a>(bytes: impl Iterator<Item = &'a u8>) -> Option<(u64, usize)> {
    let mut number = 0;
    for (index, &byte) in bytes.enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return Some((number, index + 1));
        }
    }
    None
}

#[inline]
fn read_number(bytes: &mut &[u8]) -> u64 {
    let (number, width) = read_varint(bytes.iter()).expect("a node holds whole entries");
    *bytes = &bytes[width..];
    number
}

fn write_string(bytes: &mut Vec<u8>, string: &[u8]) {
    write_varint(bytes, string.len() as u64);
    bytes.extend_from_slice(string);
}

#[inline]
fn read_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = read_number(bytes) as usize;
    bytes.split_off(..len).expect("a node holds whole entries")
}

impl Defragment for Node {
    fn defragment(&mut self, walk: &mut Walk) -> Progress {
        self.bytes.defragment(walk)
    }
}
