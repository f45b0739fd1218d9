//! Key specifications, which describe where a command's keys are among its arguments, as in Redis.

use bitflags::bitflags;

use crate::resp::Request;
use crate::text::number::parse_integer;

bitflags! {
    /// How a command uses a key. The flags have the names and the order that `COMMAND INFO`
    /// reports.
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
        /// The argument is not a key but a shard channel, which a cluster routes like a key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// Names for the flag combinations that most commands use.
impl KeyFlag {
    pub const INSPECTS: Self = Self::RO;
    pub const READS: Self = Self::RO.union(Self::ACCESS);
    pub const UPDATES: Self = Self::RW.union(Self::UPDATE);
    pub const READS_AND_UPDATES: Self = Self::UPDATES.union(Self::ACCESS);
    pub const INSERTS: Self = Self::RW.union(Self::INSERT);
    pub const REMOVES_FROM: Self = Self::RW.union(Self::DELETE);
    pub const TAKES_FROM: Self = Self::REMOVES_FROM.union(Self::ACCESS);
    pub const DELETES: Self = Self::RM.union(Self::DELETE);
    pub const CREATES: Self = Self::OW.union(Self::INSERT);
    pub const OVERWRITES: Self = Self::OW.union(Self::UPDATE);
}

/// Where the search for keys starts in a request (Redis's `begin_search`).
#[derive(Clone, Copy)]
pub enum Begin {
    Index(usize),
    /// The search starts after the first occurrence of `word` at or after index `from`. A negative
    /// `from` means searching backwards from the end. `find_in` does not implement that, so such a
    /// command must have its own `find_keys` function.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

/// Which arguments are keys, counting from the position that [`Begin`] gives.
#[derive(Clone, Copy)]
pub enum Find {
    /// Every `step`th argument up to and including `last` is a key. `last` is an offset from the
    /// first key or, if negative, from the end of the request (-1 is the last argument).
    Range {
        last: isize,
        step: usize,
    },
    /// The first half of the remaining arguments are keys, as after `STREAMS` in `XREAD`.
    Half,
    /// The first argument is a count (`numkeys`), and that many keys follow it, `step` arguments
    /// apart.
    Counted {
        step: usize,
    },
    Unknown,
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub flags: KeyFlag,
    pub begin: Begin,
    pub find: Find,
}

/// The keys of a request, each as its argument index and the flags for how the command uses it.
pub type FoundKeys = smallvec::SmallVec<[(usize, KeyFlag); 4]>;

/// The first key, last key and step that `COMMAND INFO` reports for clients that do not read key
/// specifications.
#[derive(Default)]
pub struct LegacyRange {
    pub first: usize,
    pub last: isize,
    pub step: usize,
    /// Whether the command has keys that `first`, `last` and `step` cannot describe (Redis's
    /// `movablekeys` flag).
    pub movable: bool,
}

impl KeySpec {
    /// Specifies a single key, the argument at `index`.
    pub const fn one(index: usize, flags: KeyFlag) -> Self {
        Self::range(index, 0, 1, flags)
    }

    /// Specifies that every argument from `index` to the end is a key.
    pub const fn all_from(index: usize, flags: KeyFlag) -> Self {
        Self::range(index, -1, 1, flags)
    }

    pub const fn range(index: usize, last: isize, step: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Range { last, step } }
    }

    /// Specifies a `numkeys` argument at `index`, followed by that many keys.
    pub const fn counted(index: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Counted { step: 1 } }
    }

    /// Specifies a `numkeys` argument at `index`, followed by that many pairs of key and value.
    pub const fn counted_pairs(index: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Counted { step: 2 } }
    }

    /// Specifies keys that follow the keyword `word`, which is searched for from index `from`.
    /// `find` selects the keys among the arguments after the keyword.
    pub const fn after_keyword(
        word: &'static str,
        from: isize,
        find: Find,
        flags: KeyFlag,
    ) -> Self {
        Self { flags, begin: Begin::Keyword { word, from }, find }
    }

    /// Specifies keys with no fixed position. The command needs its own `find_keys` function.
    pub const fn unknown(flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Unknown, find: Find::Unknown }
    }

    /// Appends to `found` the keys that this specification selects in `request`. Returns `None` if
    /// the request is malformed, or if only the command's `find_keys` function can find the keys.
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
            // A key list that runs to the end of the request may be empty, like the source keys of
            // `PFMERGE`.
            Find::Range { last: -1, .. } if start == request.len() => return Some(()),
            Find::Range { last, step } => (
                start,
                if last < 0 { request.len() } else { start }.checked_add_signed(last)?,
                step,
            ),
            Find::Half => (start, (start + request.skip(start).len() / 2).checked_sub(1)?, 1),
            Find::Counted { step } => {
                let count = usize::try_from(parse_integer(request.get(start)?)?).ok()?;
                (start + 1, start.checked_add(count.checked_mul(step)?)?, step)
            }
            Find::Unknown => return None,
        };
        if first > last || last >= request.len() {
            return None;
        }
        found.extend((first..=last).step_by(step).map(|index| (index, self.flags)));
        Some(())
    }

    /// Computes a command's legacy key range by merging consecutive specifications that are ranges
    /// at a fixed index. Any other specification sets `movable`.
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
