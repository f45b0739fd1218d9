//! Intersection and difference, over any mix of sets and sorted sets.

use either::Either::{Left, Right};
use hashbrown::HashSet;

use crate::keyspace::{Entry, Keyspace, View, WrongType};
use crate::resp::Request;
use crate::types::{Item, Set, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// One input of a set operation. The members of a plain set have a score of 1, and a missing key
/// acts as an empty set.
#[derive(Clone, Copy, Default)]
pub enum Operand<'a> {
    #[default]
    Missing,
    Set(&'a Set),
    SortedSet(&'a SortedSet),
}

impl<'a> Operand<'a> {
    /// Looks up keys that must hold sets.
    pub fn read_sets(keyspace: &'a mut Keyspace, keys: Request) -> Result<Vec<Self>, WrongType> {
        Self::read(keyspace, keys, |entry| entry.collection().map(Self::Set))
    }

    /// Looks up keys that must hold sets or sorted sets.
    pub fn read_any(keyspace: &'a mut Keyspace, keys: Request) -> Result<Vec<Self>, WrongType> {
        Self::read(keyspace, keys, |entry| match entry.view() {
            View::Set(set) => Ok(Self::Set(set)),
            View::SortedSet(set) => Ok(Self::SortedSet(set)),
            _ => Err(WrongType),
        })
    }

    fn read(
        keyspace: &'a mut Keyspace,
        keys: Request,
        as_operand: fn(&'a Entry) -> Result<Self, WrongType>,
    ) -> Result<Vec<Self>, WrongType> {
        let found = keyspace.read_all(keys.iter(), as_operand)?;
        Ok(found.into_iter().map(Option::unwrap_or_default).collect())
    }

    pub fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
        }
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Set(set) => set.contains(member).then_some(1.0),
            Self::SortedSet(set) => set.score(member),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (Item<'a>, f64)> {
        match self {
            Self::Missing => Left(std::iter::empty()),
            Self::Set(set) => Right(Left(set.iter().map(|member| (member, 1.0)))),
            Self::SortedSet(set) => Right(Right(set.iter())),
        }
    }

    pub fn members(self) -> impl Iterator<Item = Item<'a>> {
        self.iter().map(|(member, _)| member)
    }

    fn contains(self, member: &[u8]) -> bool {
        self.score(member).is_some()
    }
}

/// The members that are in every operand, in the iteration order of the smallest operand. Panics if
/// `operands` is empty.
pub fn intersection(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = Item<'_>> {
    operands.sort_by_key(|operand| operand.len());
    let smallest = operands.remove(0);
    smallest.members().filter(move |member| operands.iter().all(|other| other.contains(member)))
}

/// The members of the first operand that are in no other operand, with their scores.
pub fn difference(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = (Item<'_>, f64)> {
    let first = operands.remove(0);
    let total_len: usize = operands.iter().map(|other| other.len()).sum();
    // With many small operands, merging them into one hash set is cheaper than looking up every
    // member of `first` in each operand.
    if first.len().saturating_mul(operands.len()) / 2 > first.len() + total_len {
        let excluded: HashSet<_> = operands.into_iter().flat_map(Operand::members).collect();
        return Left(first.iter().filter(move |(member, _)| !excluded.contains(member)));
    }
    let is_excluded = move |member: &[u8]| operands.iter().any(|other| other.contains(member));
    Right(first.iter().filter(move |(member, _)| !is_excluded(member)))
}
