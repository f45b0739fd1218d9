//! Where a command's keys are among its arguments: Redis's key specifications.

use bitflags::bitflags;

use crate::resp::Request;

bitflags! {
    /// What a command does with a key, in the order and with the names of `COMMAND INFO`.
    #[derive(Clone, Copy)]
    pub struct KeyFlag: u16 {
        /// It is a shard channel: routed like a key, but not one.
        const NOT_KEY = 1 << 8;
    }
}

/// Where the search for keys starts.
#[derive(Clone, Copy)]
pub enum Begin {
    Index(usize),
}

/// Which arguments from there on are keys.
#[derive(Clone, Copy)]
pub enum Find {
    /// Every `step`th up to `last`, which counts from the first key or, if negative, from the end.
    Range { last: isize, step: usize },
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub flags: KeyFlag,
    pub begin: Begin,
    pub find: Find,
}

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
        Self { flags, begin: Begin::Index(index), find: Find::Range { last: 0, step: 1 } }
    }

    /// Every argument from `index` on.
    pub const fn all_from(index: usize, flags: KeyFlag) -> Self {
        Self { flags, begin: Begin::Index(index), find: Find::Range { last: -1, step: 1 } }
    }

    /// The indexes of its keys in `request`, or `None` if the request does not fit it.
    pub fn positions(&self, request: Request) -> Option<impl Iterator<Item = usize> + use<>> {
        let (Begin::Index(first), Find::Range { last, step }) = (self.begin, self.find);
        let last = if last < 0 { request.len() } else { first }.checked_add_signed(last)?;
        (first <= last && last < request.len()).then(|| (first..=last).step_by(step))
    }

    pub fn legacy_range(specs: &[Self]) -> LegacyRange {
        let Some(spec) = specs.first() else { return LegacyRange::default() };
        let (Begin::Index(first), Find::Range { last, step }) = (spec.begin, spec.find);
        let last = if last < 0 { last } else { last + first as isize };
        LegacyRange { first, last, step, movable: false }
    }
}
