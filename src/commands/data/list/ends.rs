//! Pushing, popping and moving at the ends of lists.

use crate::commands::data::collection::pop::Poppable;
use crate::commands::prelude::*;
use crate::keyspace::Kind;
use crate::resp::Reply;
use crate::types::{End, List};

impl Poppable for List {
    const ENDS: &[(&str, End)] = &[("LEFT", End::Front), ("RIGHT", End::Back)];
    const WIDTH: usize = 1;

    fn plain_pop(end: End) -> (&'static str, Event) {
        match end {
            End::Front => ("LPOP", Event::list("lpop")),
            End::Back => ("RPOP", Event::list("rpop")),
        }
    }

    fn len(&self) -> usize {
        self.len()
    }

    #[inline]
    fn pop_into(&mut self, reply: &mut Reply, end: End, count: usize, header: impl Fn(&mut Reply)) {
        let indexes = end.count_from(0..count, self.len());
        self.visit(indexes.clone(), end, |element| {
            header(reply);
            reply.bulk(element);
        });
        self.remove_range(indexes);
    }
}

fn push_event(end: End) -> Event {
    match end {
        End::Front => Event::list("lpush"),
        End::Back => Event::list("rpush"),
    }
}

/// LPUSH and RPUSH: key element [element ...]
#[inline]
pub fn push(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (key, count, packing) = (args.bytes()?, args.len(), cx.keyspace.packing);
    let list = cx.keyspace.write_or_create::<List>(key)?;
    args.for_each(|element| list.push(end, element, &packing));
    cx.reply.count(list.len());
    cx.keyspace.key_changed(key, push_event(end), count);
    Ok(())
}

/// LPUSHX and RPUSHX: key element [element ...]
pub fn push_if_exists(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    if cx.keyspace.write::<List>(args.clone().bytes()?)?.is_some() {
        return push(cx, args, end);
    }
    cx.reply.count(0);
    Ok(())
}

/// LPOP and RPOP: key [count]
pub fn pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let key = args.bytes()?;
    let wanted = match args.len() {
        0 => None,
        1 => Some(args.non_negative()?),
        _ => return Err(Error::Arity),
    };
    match (cx.keyspace.write::<List>(key)?, wanted) {
        (None, None) => cx.reply.null(),
        (None, Some(_)) => cx.reply.null_array(),
        (Some(_), Some(0)) => cx.reply.array(0),
        (Some(list), _) => {
            let count = wanted.unwrap_or(1).min(list.len());
            if wanted.is_some() {
                cx.reply.array(count);
            }
            list.pop_into(&mut cx.reply, end, count, |_| {});
            cx.keyspace.key_shrank(key, List::plain_pop(end).1, count);
        }
    }
    Ok(())
}

/// LMOVE source destination <LEFT | RIGHT> <LEFT | RIGHT>
pub fn lmove_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse(args)?.run(cx)
}

/// RPOPLPUSH source destination
pub fn rpoplpush_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::right_to_left(args)?.run(cx)
}

/// BLMOVE source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout
pub fn blmove_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse(args)?.run_or_block(cx, args, "LMOVE")
}

/// BRPOPLPUSH source destination timeout
pub fn brpoplpush_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::right_to_left(args)?.run_or_block(cx, args, "RPOPLPUSH")
}

struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let (source, destination) = (args.bytes()?, args.bytes()?);
        let (from, to) = (args.choice(List::ENDS)?, args.choice(List::ENDS)?);
        Ok(Self { source, destination, from, to })
    }

    fn right_to_left(args: &mut Args<'a>) -> CommandResult<Self> {
        let (source, destination) = (args.bytes()?, args.bytes()?);
        Ok(Self { source, destination, from: End::Back, to: End::Front })
    }

    fn run(&self, cx: &mut Context) -> CommandResult {
        if !self.attempt(cx)? {
            cx.reply.null();
        }
        Ok(())
    }

    /// Moves an element, or blocks if the source list is missing. The next argument in `args` must
    /// be the timeout. `plain_form` names the non-blocking command that is propagated, with the
    /// same arguments except the timeout.
    fn run_or_block(&self, cx: &mut Context, args: &mut Args, plain_form: &str) -> CommandResult {
        let deadline = cx.deadline_in_seconds(args.bytes()?)?;
        if self.attempt(cx)? {
            let arguments = args.request().skip(1).iter().take(args.request().len() - 2);
            cx.propagate(std::iter::once(plain_form.as_bytes()).chain(arguments));
        } else if cx.may_block() {
            cx.block_to_pop(std::iter::once(self.source), Kind::List, deadline, args);
        } else {
            cx.reply.null();
        }
        Ok(())
    }

    /// Moves one element and replies with it. Returns false, without replying, if the source list
    /// does not exist.
    fn attempt(&self, cx: &mut Context) -> CommandResult<bool> {
        let (packing, keyspace) = (cx.keyspace.packing, &mut cx.keyspace);
        if keyspace.write::<List>(self.source)?.is_none() {
            return Ok(false);
        }
        // Check the destination's type before popping, so that a `WRONGTYPE` error loses no
        // element.
        keyspace.write::<List>(self.destination)?;
        let element = keyspace.write::<List>(self.source)?.and_then(|list| list.pop(self.from));
        let element = element.expect("a stored list is not empty");
        keyspace.write_or_create::<List>(self.destination)?.push(self.to, &element, &packing);
        keyspace.key_changed(self.destination, push_event(self.to), 0);
        keyspace.key_shrank(self.source, List::plain_pop(self.from).1, 1);
        cx.reply.bulk(element);
        Ok(true)
    }
}
