//! Deleting entries by id.

use super::{parse, propagation};
use crate::commands::prelude::*;
use crate::resp::Request;
use crate::types::stream::{Acknowledged, Deletion, Id, References, Stream};

const XDEL: Event = Event::stream("xdel");

/// XDEL key id [id ...]
pub fn xdel_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let deleted = match cx.keyspace.write::<Stream>(key)? {
        Some(stream) => parse::ids(args)?.into_iter().filter(|&id| stream.log.delete(id)).count(),
        None => 0,
    };
    cx.reply.count(deleted);
    if deleted > 0 {
        cx.keyspace.key_changed(key, XDEL, deleted);
    }
    Ok(())
}

/// XDELEX key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]
pub fn xdelex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let stream = cx.keyspace.write::<Stream>(key)?;
    let (references, ids) = parse_references_and_ids(args)?;
    let Some(stream) = stream else { return reply_that_none_exists(cx, ids) };

    let (ids, mut changes) = (parse::ids(&mut Args::new(ids, 0))?, Changes::default());
    cx.reply.array(ids.len());
    for id in ids {
        cx.reply.integer(reply_code(changes.delete(stream, id, references)));
    }
    changes.report(cx, key);
    Ok(())
}

/// XACKDEL key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]
pub fn xackdel_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, group) = (args.bytes()?, args.bytes()?);
    let stream = cx.keyspace.write::<Stream>(key)?;
    let (references, ids) = parse_references_and_ids(args)?;
    let Some(stream) = stream.filter(|stream| stream.groups.contains_key(group)) else {
        return reply_that_none_exists(cx, ids);
    };

    let (ids, mut changes) = (parse::ids(&mut Args::new(ids, 0))?, Changes::default());
    cx.reply.array(ids.len());
    for id in ids {
        cx.reply.integer(reply_code(changes.acknowledge_and_delete(stream, group, id, references)));
    }
    changes.report(cx, key);
    Ok(())
}

/// Parses `[KEEPREF | DELREF | ACKED]` and `IDS numids id [id ...]`, in either order. The ids are
/// returned as sent, because Redis does not check them if the stream or the group is missing.
fn parse_references_and_ids<'a>(args: &mut Args<'a>) -> CommandResult<(References, Request<'a>)> {
    let (mut references, mut ids) = (None, None);
    while let Some(keyword) = args.keyword() {
        match parse::references(&keyword) {
            Some(chosen) if references.is_none() => references = Some(chosen),
            _ if keyword.as_str() == "IDS" => ids = Some(parse::counted_ids(args)?),
            _ => return Err(Error::Syntax),
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::Syntax)?))
}

fn reply_code(deletion: Deletion) -> i64 {
    match deletion {
        Deletion::NoSuchEntry => -1,
        Deletion::Deleted => 1,
        Deletion::Referenced => 2,
    }
}

fn reply_that_none_exists(cx: &mut Context, ids: Request) -> CommandResult {
    cx.reply.array(ids.len());
    (0..ids.len()).for_each(|_| cx.reply.integer(reply_code(Deletion::NoSuchEntry)));
    Ok(())
}

/// The changes that `XDELEX` or `XACKDEL` makes to a stream.
#[derive(Default)]
struct Changes {
    deleted: parse::Ids,
    acknowledged: Acknowledged,
}

impl Changes {
    fn delete(&mut self, stream: &mut Stream, id: Id, references: References) -> Deletion {
        let deletion = stream.delete(id, references, &mut self.acknowledged);
        if deletion == Deletion::Deleted {
            self.deleted.push(id);
        }
        deletion
    }

    /// Deletes entry `id` only if it is pending in `group`. As in Redis, a pending entry that is no
    /// longer in the stream is reported as deleted.
    fn acknowledge_and_delete(
        &mut self,
        stream: &mut Stream,
        group: &[u8],
        id: Id,
        references: References,
    ) -> Deletion {
        if stream.groups.get_mut(group).and_then(|group| group.acknowledge(id)).is_none() {
            return Deletion::NoSuchEntry;
        }
        self.acknowledged.add(group, id);
        match self.delete(stream, id, references) {
            Deletion::Referenced => Deletion::Referenced,
            Deletion::Deleted | Deletion::NoSuchEntry => Deletion::Deleted,
        }
    }

    /// Raises the keyspace notification, and propagates the changes as `XACK` and `XDEL`, which
    /// every Redis and Valkey replica understands.
    fn report(self, cx: &mut Context, key: &[u8]) {
        cx.keyspace.count_changes(self.acknowledged.count());
        propagation::propagate_acknowledged(cx, key, &self.acknowledged);
        if !self.deleted.is_empty() {
            cx.keyspace.key_changed(key, XDEL, self.deleted.len());
            propagation::propagate_with_ids(cx, &[b"XDEL", key], &self.deleted);
        }
    }
}
