//! Adding members and changing their scores.

use bitflags::bitflags;
use smallvec::SmallVec;

use crate::commands::prelude::*;
use crate::types::SortedSet;

bitflags! {
    #[derive(Clone, Copy)]
    struct Options: u8 {
        const NX = 1 << 0;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    const WORDS: &[(&str, Self)] = &[
        ("NX", Self::NX),
        ("XX", Self::XX),
        ("GT", Self::GT),
        ("LT", Self::LT),
        ("CH", Self::CH),
        ("INCR", Self::INCR),
    ];

    /// Parses the leading `ZADD` options and adds them to `self`. Checks that the options are
    /// compatible, and that the right number of score and member arguments follows.
    #[inline]
    fn parse(mut self, args: &mut Args) -> CommandResult<Self> {
        while let Ok(option) = args.choice(Self::WORDS) {
            self |= option;
        }
        if args.is_finished() || !args.len().is_multiple_of(2) {
            Err(Error::Syntax)
        } else if self.contains(Self::NX | Self::XX) {
            Err(Error::new("XX and NX options at the same time are not compatible"))
        } else if (self & (Self::NX | Self::GT | Self::LT)).bits().count_ones() > 1 {
            Err(Error::new("GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.contains(Self::INCR) && args.len() > 2 {
            Err(Error::new("INCR option supports a single increment-element pair"))
        } else {
            Ok(self)
        }
    }

    /// The score to store for `member`, or `None` if `NX`, `XX`, `GT` or `LT` rules out the update.
    #[inline]
    fn new_score(self, set: &SortedSet, member: &[u8], given: f64) -> CommandResult<Option<f64>> {
        // With no option other than `CH`, the current score does not matter, so skip the lookup.
        if Self::CH.contains(self) {
            return Ok(Some(given));
        }
        let Some(current) = set.score(member) else {
            return Ok((!self.contains(Self::XX)).then_some(given));
        };
        if self.contains(Self::NX) {
            return Ok(None);
        }
        let score = if self.contains(Self::INCR) { current + given } else { given };
        if score.is_nan() {
            return Err(Error::data("resulting score is not a number (NaN)"));
        }
        let is_refused = self.contains(Self::GT) && score <= current
            || self.contains(Self::LT) && score >= current;
        Ok((!is_refused).then_some(score))
    }
}

#[derive(Default)]
struct Outcome {
    added: usize,
    /// The number of members that were added or whose score changed, which is the reply with `CH`.
    changed: usize,
    last_score: Option<f64>,
}

/// ZADD key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]
pub fn zadd_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    add(cx, args, Options::empty())
}

/// ZINCRBY key increment member
pub fn zincrby_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    add(cx, args, Options::INCR)
}

fn add(cx: &mut Context, args: &mut Args, implied: Options) -> CommandResult {
    let (key, options, packing) = (args.bytes()?, implied.parse(args)?, cx.keyspace.packing);
    let mut members = SmallVec::<[_; 8]>::new();
    while !args.is_finished() {
        members.push((args.double()?, args.bytes()?));
    }
    let set = match options.contains(Options::XX) {
        true => cx.keyspace.write::<SortedSet>(key)?,
        false => Some(cx.keyspace.write_or_create(key)?),
    };
    let mut outcome = Outcome::default();
    if let Some(set) = set {
        set.expect_members(members.len(), &packing);
        for &(given, member) in &members {
            // An early return here is safe. Only `INCR` can fail, and only if its single member
            // already exists, so nothing has changed and no empty sorted set is left behind.
            let Some(score) = options.new_score(set, member, given)? else { continue };
            let old_score = set.insert(member, score, &packing);
            outcome.added += usize::from(old_score.is_none());
            outcome.changed += usize::from(old_score != Some(score));
            outcome.last_score = Some(score);
        }
    }

    let event = if options.contains(Options::INCR) {
        cx.reply.double_or_null(outcome.last_score);
        "zincr"
    } else {
        cx.reply.count(if options.contains(Options::CH) { outcome.changed } else { outcome.added });
        "zadd"
    };
    if outcome.changed > 0 {
        cx.keyspace.key_changed(key, Event::sorted_set(event), outcome.changed);
    }
    Ok(())
}
