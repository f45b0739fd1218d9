//! Random members of sets, hashes and sorted sets.

use fastrand::Rng;

use crate::commands::data::reply_limit::ReplyLimit;
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::types::{Hash, Item, Set, SortedSet};

/// A collection from which random members can be picked, each with its hash value or score.
pub trait Drawable: Collection {
    type Value<'a>;
    /// The keyword that adds values to the reply: `WITHVALUES`, `WITHSCORES`, or `None` for a set.
    const WITH_VALUES: Option<&str>;

    fn one(&self, rng: &mut Rng) -> Option<Item<'_>>;
    fn distinct(&self, count: usize, rng: &mut Rng) -> Vec<(Item<'_>, Self::Value<'_>)>;
    fn repeating(&self, rng: &mut Rng) -> impl Iterator<Item = (Item<'_>, Self::Value<'_>)>;
    fn write_value(reply: &mut Reply, value: Self::Value<'_>);
}

/// SRANDMEMBER key [count], HRANDFIELD key [count [WITHVALUES]] and
/// ZRANDMEMBER key [count [WITHSCORES]]
pub fn random_command<T: Drawable>(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut rng) = (args.bytes()?, cx.keyspace.rng.fork());
    if args.is_finished() {
        cx.reply.bulk_or_null(cx.keyspace.read::<T>(key)?.and_then(|from| from.one(&mut rng)));
        return Ok(());
    }
    let (count, with_values) = parse_count(args, T::WITH_VALUES)?;
    let header = if with_values { Reply::pairs } else { Reply::array };
    let write = |reply: &mut Reply, (member, value)| {
        if with_values {
            reply.pair();
            reply.bulk(member);
            T::write_value(reply, value);
        } else {
            reply.bulk(member);
        }
    };
    let (limit, len) = (ReplyLimit::of(cx), count.unsigned_abs() as usize);
    match cx.keyspace.read::<T>(key)? {
        None => cx.reply.array(0),
        Some(collection) if count >= 0 => {
            let sample = collection.distinct(len, &mut rng);
            header(&mut cx.reply, sample.len());
            sample.into_iter().for_each(|element| write(&mut cx.reply, element));
        }
        Some(collection) => {
            let mut draws = collection.repeating(&mut rng);
            header(&mut cx.reply, len);
            limit.repeat(&mut cx.reply, len, |reply| {
                write(reply, draws.next().expect("a stored collection is not empty"));
            })?;
        }
    }
    Ok(())
}

/// Parses `count [option]`. Returns the count, and whether the keyword `option` was given.
fn parse_count(args: &mut Args, option: Option<&str>) -> CommandResult<(i64, bool)> {
    if option.is_none() && args.len() > 1 {
        return Err(Error::Syntax);
    }
    let count = args.integer_between(-i64::MAX..=i64::MAX)?;
    let with_values = option.is_some_and(|option| args.take_word(option));
    args.finish()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::new("value is out of range"));
    }
    Ok((count, with_values))
}

impl Drawable for Set {
    type Value<'a> = ();
    const WITH_VALUES: Option<&str> = None;

    fn one(&self, rng: &mut Rng) -> Option<Item<'_>> {
        self.random(rng)
    }

    fn distinct(&self, count: usize, rng: &mut Rng) -> Vec<(Item<'_>, ())> {
        self.sample(count, rng).into_iter().map(|member| (member, ())).collect()
    }

    fn repeating(&self, rng: &mut Rng) -> impl Iterator<Item = (Item<'_>, ())> {
        self.draws(rng).map(|member| (member, ()))
    }

    fn write_value(_: &mut Reply, (): ()) {}
}

impl Drawable for Hash {
    type Value<'a> = Item<'a>;
    const WITH_VALUES: Option<&str> = Some("WITHVALUES");

    fn one(&self, rng: &mut Rng) -> Option<Item<'_>> {
        self.random(rng).map(|(field, _)| field)
    }

    fn distinct(&self, count: usize, rng: &mut Rng) -> Vec<(Item<'_>, Item<'_>)> {
        self.sample(count, rng)
    }

    fn repeating(&self, rng: &mut Rng) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        self.draws(rng)
    }

    fn write_value(reply: &mut Reply, value: Item) {
        reply.bulk(value);
    }
}

impl Drawable for SortedSet {
    type Value<'a> = f64;
    const WITH_VALUES: Option<&str> = Some("WITHSCORES");

    fn one(&self, rng: &mut Rng) -> Option<Item<'_>> {
        self.random(rng).map(|(member, _)| member)
    }

    fn distinct(&self, count: usize, rng: &mut Rng) -> Vec<(Item<'_>, f64)> {
        self.sample(count, rng)
    }

    fn repeating(&self, rng: &mut Rng) -> impl Iterator<Item = (Item<'_>, f64)> {
        self.draws(rng)
    }

    fn write_value(reply: &mut Reply, score: f64) {
        reply.double(score);
    }
}
