//! Where a command's keys are among its arguments: Redis's key specifications.

use bitflags::bitflags;

use crate::resp::Request;
use crate::text::number::parse_integer;

bitflags! {
    /// What a command does with a key, in the order and with the names of `COMMAND INFO`.
    #[derive(Clone, Copy)]
    pub struct KeyFlag: u16 {
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// It is a shard channel: routed like a key, but not one.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The usual combinations.
impl KeyFlag {
    pub const INSPECTS: Self = Self::RO;
    pub const READS: Self = Self::RO.union(Self::ACCESS);
    pub const UPDATES: Self = Self::RW.union(Self::UPDATE);
    pub const READS_AND_UPDATES: Self = Self::UPDATES.union(Self::ACCESS);
    pub const INSERTS: Self = Self::RW.union(Self::INSERT);
    pub const REMOVES_FROM: Self = Self::RW.union(Self::DELETE);
    pub const TAKES_FROM: Self = Self::REMOVES_FROM.union(Self::ACCESS);
    pub const CREATES: Self = Self::OW.union(Self::INSERT);
    pub const OVERWRITES: Self = Self::OW.union(Self::UPDATE);
}

/// Where the search for keys starts.
#[derive(Clone, Copy)]
pub enum Begin {
    Index(usize),
    /// After the first `word` at or after index `from`. A negative `from` searches backwards from the
    /// end, which is left to the row's `find_keys`.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

/// Which arguments from there on are keys.
#[derive(Clone, Copy)]
pub enum Find {
    /// Every `step`th up to `last`, which counts from the first key or, if negative, from the end.
    Range {
        last: isize,
        step: usize,
    },
    /// The first half of them.
    Half,
    /// The first is a count, and that many keys follow it.
    Counted,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub flags: KeyFlag,
    pub begin: Begin,
    pub find: Find,
}

/// Keys as indexes into a request, each with its use.
pub type FoundKeys = smallvec::SmallVec<[(usize, KeyFlag); 4]>;

/// The summary of a command's keys that older clients read.
#[derive(Default)]
pub struct LegacyRange {
    pub first: usize,
    pub last: isize,
    pub step: usize,
    /// The three numbers do not tell all.
    pub movable: bool,
}

impl KeySpec {
    /// The argument at `index`.
    pub const fn one(index: usize, flags: KeyFlag) -> Self {
        Self::range(index, 0, 1, flags)
    }

    /// Every argument from `index` on.
    pub const fn all_from(index: usize, flags: KeyFlag) -> Self {
        Self::range(index, -1, 1, flags)
    }

    pub const fn range(index: usize, last: isize, step: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Range { last, step } }
    }

    /// A count at `index`, and that many keys after it.
    pub const fn counted(index: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Counted }
    }

    /// The arguments that `find` picks after `word`, if the request has it at or after `from`.
    pub const fn after_keyword(
        word: &'static str,
        from: isize,
        find: Find,
        flags: KeyFlag,
    ) -> Self {
        Self { flags, begin: Begin::Keyword { word, from }, find }
    }

    /// Keys that only the row's `find_keys` can find.
    pub const fn unknown(flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Unknown, find: Find::Unknown }
    }

    /// Adds its keys in `request` to `found`. Fails if the request does not fit it.
    pub(super) fn find_in(&self, request: Request, found: &mut FoundKeys) -> Option<()> {
        let start = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword { word, from } => {
                let from = usize::try_from(from).ok()?;
                let is_word = |argument: &[u8]| argument.eq_ignore_ascii_case(word.as_bytes());
                let Some(offset) = request.skip(from).iter().position(is_word) else {
                    return Some(());
                };
                from + offset + 1
            }
            Begin::Unknown => return None,
        };
        let (first, last, step) = match self.find {
            // The list is optional, as the sources of `PFMERGE` are.
            Find::Range { last: -1, .. } if start == request.len() => return Some(()),
            Find::Range { last, step } => (
                start,
                if last < 0 { request.len() } else { start }.checked_add_signed(last)?,
                step,
            ),
            Find::Half => (start, (start + request.skip(start).len() / 2).checked_sub(1)?, 1),
            Find::Counted => {
                let count = usize::try_from(parse_integer(request.get(start)?)?).ok()?;
                (start + 1, start.checked_add(count)?, 1)
            }
            Find::Unknown => return None,
        };
        let keys = (first..=last).step_by(step).map(|index| (index, self.flags));
        (first <= last && last < request.len()).then(|| found.extend(keys))
    }

    /// Joins the specifications that are plain ranges and follow each other.
    pub fn legacy_range(specs: &[Self]) -> LegacyRange {
        let mut range = LegacyRange::default();
        for spec in specs {
            match (spec.begin, spec.find) {
                (Begin::Index(first), Find::Range { last, step })
                    if range.first == 0 || range.last + 1 == first as isize =>
                {
                    range.first = if range.first == 0 { first } else { range.first };
                    range.last = if last < 0 { last } else { last + first as isize };
                    range.step = step;
                }
                _ => range.movable = true,
            }
        }
        range
    }
}
