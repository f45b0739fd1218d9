//! Consecutive entries in one allocation.
//!
//! A node starts with the field names of its first entry, which later entries share if they can.
//! Every number is a varint, and every string is its length and its bytes. An entry is:
//!
//! | Part | Content |
//! |---|---|
//! | Size | The size of the next three parts |
//! | Tag | Twice the number of names of its own, plus one if it is deleted |
//! | Id | Milliseconds since the node's base, and the sequence number XOR the base's |
//! | Strings | Its values, each after its name unless the names are shared |
//! | Size | The same bytes as at the start but reversed, for walking backwards |

use super::{Id, listpack_size};

/// No node grows beyond this, and no entry may be larger.
pub const MAX_NODE_BYTES: usize = 1 << 30;

const DELETED: u8 = 1;

/// `stream-node-max-entries` and `stream-node-max-bytes`. Zero means no limit.
#[derive(Clone, Copy)]
pub struct NodeLimits {
    pub max_entries: usize,
    pub max_bytes: usize,
}

/// The names and values of a new entry.
pub trait NewFields<'a>: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> NewFields<'a> for T {}

#[derive(Clone)]
pub struct Node {
    /// The ids of the first and the last entry that it was given, deleted or not.
    base: Id,
    pub last_id: Id,
    bytes: Vec<u8>,
    /// Where the entries that have not been trimmed start.
    start: usize,
    name_count: usize,
    live: usize,
    deleted: usize,
    /// Its size in Redis, less the counts of live and deleted entries.
    listpack_size: usize,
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
        let start = bytes.len();
        let mut node = Self {
            base: id,
            last_id: id,
            bytes,
            start,
            name_count,
            live: 0,
            deleted: 0,
            listpack_size,
        };
        node.push(id, fields);
        node
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<(Id, Self)>() + self.bytes.capacity()
    }

    pub fn len(&self) -> usize {
        self.live
    }

    /// Whether it may take an entry with `payload` bytes of names and values.
    pub fn has_room(&self, payload: usize, limits: NodeLimits) -> bool {
        let is_under = |amount, limit| limit == 0 || amount < limit;
        let counts = listpack_size::of_count(self.live) + listpack_size::of_count(self.deleted);
        let size = self.listpack_size + counts + payload;
        size < MAX_NODE_BYTES
            && is_under(size, limits.max_bytes)
            && is_under(self.live + self.deleted, limits.max_entries)
    }

    /// Gives back spare memory, once nothing more will be pushed.
    pub fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub fn push<'a>(&mut self, id: Id, fields: impl NewFields<'a>) {
        let mut names = &self.bytes[..];
        let shares_names = fields.len() == self.name_count
            && fields.clone().all(|(name, _)| read_string(&mut names) == name);
        let own_names = if shares_names { 0 } else { fields.len() };
        let numbers =
            [2 * own_names as u64, id.ms - self.base.ms, id.sequence ^ self.base.sequence];
        let strings =
            fields.flat_map(|(name, value)| [name, value].into_iter().skip(shares_names.into()));

        let string_size = |string: &[u8]| varint_size(string.len() as u64) + string.len();
        let size = numbers.map(varint_size).iter().sum::<usize>()
            + strings.clone().map(string_size).sum::<usize>();
        self.bytes.reserve(size + 2 * varint_size(size as u64));
        write_varint(&mut self.bytes, size as u64);
        numbers.into_iter().for_each(|number| write_varint(&mut self.bytes, number));
        strings.clone().for_each(|string| write_string(&mut self.bytes, string));
        let trailer = self.bytes.len();
        write_varint(&mut self.bytes, size as u64);
        self.bytes[trailer..].reverse();

        self.listpack_size += self.listpack_overhead(id, own_names);
        self.listpack_size += strings.map(listpack_size::of_string).sum::<usize>();
        self.last_id = id;
        self.live += 1;
    }

    /// What Redis stores beside an entry's strings: flags, the id, and one or two counts.
    fn listpack_overhead(&self, id: Id, own_names: usize) -> usize {
        let counts = match own_names {
            0 => listpack_size::of_count(self.name_count + 3),
            _ => listpack_size::of_count(own_names) + listpack_size::of_count(2 * own_names + 4),
        };
        let numbers = [0, id.ms - self.base.ms, id.sequence.wrapping_sub(self.base.sequence)];
        counts
            + numbers.map(|number| listpack_size::of_integer(number as i64)).iter().sum::<usize>()
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        Records { node: self, front: self.start, back: self.bytes.len() }.flatten()
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    /// Returns whether the entry was there.
    pub fn delete(&mut self, id: Id) -> bool {
        let Some(Entry { tag_offset, .. }) = self.get(id) else { return false };
        self.bytes[tag_offset] |= DELETED;
        self.live -= 1;
        self.deleted += 1;
        true
    }

    /// Drops its first `count` entries.
    pub fn trim(&mut self, count: usize) {
        let mut records = Records { node: self, front: self.start, back: self.bytes.len() };
        let dropped = records.by_ref().flatten().take(count).count();
        self.start = records.front;
        self.live -= dropped;
        self.deleted += dropped;
    }
}

/// Walks the entries between two offsets, and gives `None` for each deleted one.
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
            0 => Fields { shared_names: Some(bytes), strings: rest, len: *name_count },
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

/// An entry's names and values, in the order in which they were given.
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

/// Seven bits to a byte, lowest first. The top bit says that more follow.
fn write_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

/// The number, and how many bytes it took.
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
