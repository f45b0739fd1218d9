//! Reading, counting and removing the members between two ranks, scores or strings.

use std::ops::Range;

use super::reply_with_members;
use crate::commands::data::collection::{IndexRange, remove_from};
use crate::commands::prelude::*;
use crate::types::{End, LexRange, ScoreRange, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

enum Bounds<'a> {
    Ranks(IndexRange),
    Scores(ScoreRange),
    Strings(LexRange<'a>),
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> CommandResult<Self> {
        match by {
            By::Rank => IndexRange::parse(min, max).map(Self::Ranks),
            By::Score => ScoreRange::parse(min, max)
                .map(Self::Scores)
                .ok_or_else(|| Error::new("min or max is not a float")),
            By::Lex => LexRange::parse(min, max)
                .map(Self::Strings)
                .ok_or_else(|| Error::new("min or max not valid string range item")),
        }
    }

    fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(range) => range.within(set.len()),
            Self::Scores(range) => set.ranks_by_score(range),
            Self::Strings(range) => set.ranks_by_lex(range),
        }
    }
}

struct Query<'a> {
    bounds: Bounds<'a>,
    /// The end of the sorted set that results start from: `Back` for a reversed range.
    end: End,
    /// The `LIMIT` offset: how many members to skip. A negative offset skips all members.
    offset: i64,
    /// The `LIMIT` count: how many members to return. A negative count means no limit.
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Parses `start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]`.
    ///
    /// For older commands like `ZREVRANGEBYSCORE`, `fixed` is the kind of range and the direction
    /// that the command's name implies.
    fn parse(args: &mut Args<'a>, fixed: Option<(By, End)>, stores: bool) -> CommandResult<Self> {
        let (start, stop) = (args.bytes()?, args.bytes()?);
        let (mut by, mut end) = fixed.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "WITHSCORES" if !stores => with_scores = true,
                "LIMIT" if args.len() >= 2 => (offset, count) = (args.integer()?, args.integer()?),
                "REV" if end.is_none() => end = Some(End::Back),
                "BYSCORE" if by.is_none() => by = Some(By::Score),
                "BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, end) = (by.unwrap_or(By::Rank), end.unwrap_or(End::Front));
        let bounds = match (by, end) {
            (By::Rank, _) if count != -1 => Err(Error::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            (By::Lex, _) if with_scores => {
                Err(Error::new("syntax error, WITHSCORES not supported in combination with BYLEX"))
            }
            (By::Score | By::Lex, End::Back) => Bounds::parse(by, stop, start),
            _ => Bounds::parse(by, start, stop),
        }?;
        Ok(Self { bounds, end, offset, count, with_scores })
    }

    fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks_in(set);
        if let Bounds::Ranks(_) = self.bounds {
            return self.end.count_from(ranks, set.len());
        }
        let at_most = |number: i64, most| usize::try_from(number).map_or(most, |n| n.min(most));
        let skipped = at_most(self.offset, ranks.len());
        let taken = at_most(self.count, ranks.len() - skipped);
        let window = self.end.count_from(skipped..skipped + taken, ranks.len());
        ranks.start + window.start..ranks.start + window.end
    }
}

/// ZRANGE key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]
///
/// Also runs the older commands that `ZRANGE` replaces, such as `ZREVRANGEBYSCORE`. For those
/// commands, `fixed` is the kind of range and the direction.
pub fn range(cx: &mut Context, args: &mut Args, fixed: Option<(By, End)>) -> CommandResult {
    let (key, query) = (args.bytes()?, Query::parse(args, fixed, false)?);
    let Some(set) = cx.keyspace.read::<SortedSet>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let ranks = query.ranks_in(set);
    reply_with_members(&mut cx.reply, ranks.len(), set.range(ranks, query.end), query.with_scores);
    Ok(())
}

/// ZRANGESTORE dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]
pub fn zrangestore_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (destination, source) = (args.bytes()?, args.bytes()?);
    let (query, packing) = (Query::parse(args, None, true)?, cx.keyspace.packing);
    let members: Vec<_> = match cx.keyspace.read::<SortedSet>(source)? {
        Some(set) => set.range(query.ranks_in(set), End::Front).collect(),
        None => Vec::new(),
    };
    let result = SortedSet::from_members(&members, &packing);
    cx.reply.count(result.len());
    cx.keyspace.store_result(destination, result, Event::sorted_set("zrangestore"));
    Ok(())
}

/// ZCOUNT and ZLEXCOUNT: key min max
pub fn count(cx: &mut Context, args: &mut Args, by: By) -> CommandResult {
    let (key, bounds) = (args.bytes()?, Bounds::parse(by, args.bytes()?, args.bytes()?)?);
    cx.reply.count(cx.keyspace.read(key)?.map_or(0, |set| bounds.ranks_in(set).len()));
    Ok(())
}

/// ZREMRANGEBYRANK, ZREMRANGEBYSCORE and ZREMRANGEBYLEX: key min max
pub fn remove(cx: &mut Context, args: &mut Args, by: By) -> CommandResult {
    let (key, bounds) = (args.bytes()?, Bounds::parse(by, args.bytes()?, args.bytes()?)?);
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Lex => "zremrangebylex",
    };
    remove_from(cx, key, Event::sorted_set(event), |set: &mut SortedSet| {
        let ranks = bounds.ranks_in(set);
        set.remove_range(ranks.clone());
        ranks.len()
    })
}
