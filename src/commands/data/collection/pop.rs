//! Commands that pop from the first non-empty key among several lists or sorted sets: `BLPOP`,
//! `LMPOP`, `BZPOPMIN` and their relatives.

use super::key_count;
use crate::commands::prelude::*;
use crate::resp::{Reply, Request};
use crate::types::End;

/// A collection that can be popped from either end: a list or a sorted set.
pub trait Poppable: Collection {
    /// The keywords for the two ends: `LEFT` and `RIGHT`, or `MIN` and `MAX`.
    const ENDS: &[(&str, End)];
    /// How many reply values one element takes: 1 for a list element, 2 for a member and its score.
    const WIDTH: usize;

    /// The name of the non-blocking command that pops from `end`, which is what gets propagated,
    /// and its keyspace notification.
    fn plain_pop(end: End) -> (&'static str, Event);

    fn len(&self) -> usize;

    /// Pops `count` elements and writes them to the reply, calling `header` before each element.
    /// The collection must have at least `count` elements.
    fn pop_into(&mut self, reply: &mut Reply, end: End, count: usize, header: impl Fn(&mut Reply));
}

struct Pop<'a> {
    keys: Request<'a>,
    end: End,
    /// `Some` for the `LMPOP` family, which replies with a nested array of elements. `None` for the
    /// `BLPOP` family, which replies with the key and one element in a flat array.
    count: Option<usize>,
}

impl<'a> Pop<'a> {
    /// Parses `numkeys key [key ...] end [COUNT count]`, where `end` is one of [`Poppable::ENDS`].
    fn parse<T: Poppable>(args: &mut Args<'a>) -> CommandResult<Self> {
        let key_count = key_count(args)?;
        let (keys, end) = (args.several(key_count)?, args.choice(T::ENDS)?);
        let count = match args.take_word("COUNT") {
            true => args.integer_in(1..=i64::MAX, "count should be greater than 0")? as usize,
            false => 1,
        };
        args.finish()?;
        Ok(Self { keys, end, count: Some(count) })
    }

    /// Pops from the first key that exists and writes the reply. Returns false, without replying,
    /// if none of the keys exists.
    fn attempt<T: Poppable>(&self, cx: &mut Context) -> CommandResult<bool> {
        for key in self.keys.iter() {
            let Some(collection) = cx.keyspace.write::<T>(key)? else { continue };
            let (command, event) = T::plain_pop(self.end);
            let count = self.count.map_or(1, |count| count.min(collection.len()));
            if self.count.is_some() {
                cx.reply.array(2);
                cx.reply.bulk(key);
                cx.reply.array(count);
                collection.pop_into(&mut cx.reply, self.end, count, |reply| {
                    if T::WIDTH > 1 {
                        reply.array(T::WIDTH);
                    }
                });
                cx.propagate([command.as_bytes(), key, Decimal::new(count as i64).as_ref()]);
            } else {
                cx.reply.array(1 + T::WIDTH);
                cx.reply.bulk(key);
                collection.pop_into(&mut cx.reply, self.end, count, |_| {});
                cx.propagate([command.as_bytes(), key]);
            }
            cx.keyspace.key_shrank(key, event, count);
            return Ok(true);
        }
        Ok(false)
    }

    fn attempt_or_block<T: Poppable>(
        &self,
        cx: &mut Context,
        timeout: &[u8],
        args: &Args,
    ) -> CommandResult {
        let deadline = cx.deadline_in_seconds(timeout)?;
        if !self.attempt::<T>(cx)? {
            cx.block_to_pop(self.keys.iter(), T::KIND, deadline, args);
        }
        Ok(())
    }
}

/// BLPOP, BRPOP, BZPOPMIN and BZPOPMAX: key [key ...] timeout
pub fn blocking_pop<T: Poppable>(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (keys, timeout) = (args.several(args.len() - 1)?, args.bytes()?);
    Pop { keys, end, count: None }.attempt_or_block::<T>(cx, timeout, args)
}

/// LMPOP and ZMPOP: numkeys key [key ...] end [COUNT count]
pub fn mpop_command<T: Poppable>(cx: &mut Context, args: &mut Args) -> CommandResult {
    if !Pop::parse::<T>(args)?.attempt::<T>(cx)? {
        cx.reply.null_array();
    }
    Ok(())
}

/// BLMPOP and BZMPOP: timeout numkeys key [key ...] end [COUNT count]
pub fn blocking_mpop_command<T: Poppable>(cx: &mut Context, args: &mut Args) -> CommandResult {
    let timeout = args.bytes()?;
    Pop::parse::<T>(args)?.attempt_or_block::<T>(cx, timeout, args)
}
