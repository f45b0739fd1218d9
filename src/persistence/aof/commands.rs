//! The commands that rebuild a key, for the base of an append-only file without a preamble.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::ops::Deref;

use either::Either::{Left, Right};

use crate::keyspace::{Entry, View};
use crate::text::float::format_double;
use crate::text::number::Decimal;
use crate::types::stream::{Group, Id, Log, Stream};

const ELEMENTS_PER_COMMAND: usize = 64;
/// The field and value of a stream entry that is added only to be removed again.
const PLACEHOLDER: &[u8] = b"-";

pub fn write_command(output: &mut impl Write, arguments: &[&[u8]]) -> io::Result<()> {
    write_start(output, arguments, 0)
}

pub fn write_entry(output: &mut impl Write, entry: &Entry) -> io::Result<()> {
    let key = entry.key();
    match entry.view() {
        View::String(string) => write_command(output, &[b"SET", key, string]),
        View::List(list) => write_elements(output, b"RPUSH", key, list.iter().map(|item| [item])),
        View::Set(set) => write_elements(output, b"SADD", key, set.iter().map(|member| [member])),
        View::Hash(hash) => write_elements(output, b"HSET", key, hash.iter().map(<[_; 2]>::from)),
        View::SortedSet(set) => {
            let pairs =
                set.iter().map(|(member, score)| [Left(format_double(score)), Right(member)]);
            write_elements(output, b"ZADD", key, pairs)
        }
        View::Stream(stream) => write_stream(output, key, stream),
    }?;
    entry.deadline_ms().map_or(Ok(()), |deadline_ms| {
        write_command(output, &[b"PEXPIREAT", key, &Decimal::new(deadline_ms)])
    })
}

/// Starts a command that has `more` arguments after these.
fn write_start(output: &mut impl Write, arguments: &[&[u8]], more: usize) -> io::Result<()> {
    write_length(output, b"*", arguments.len() + more)?;
    arguments.iter().try_for_each(|argument| write_argument(output, argument))
}

fn write_argument(output: &mut impl Write, argument: &[u8]) -> io::Result<()> {
    write_length(output, b"$", argument.len())?;
    output.write_all(argument)?;
    output.write_all(b"\r\n")
}

fn write_length(output: &mut impl Write, mark: &[u8], len: usize) -> io::Result<()> {
    output.write_all(mark)?;
    output.write_all(itoa::Buffer::new().format(len).as_bytes())?;
    output.write_all(b"\r\n")
}

fn write_elements<const WIDTH: usize>(
    output: &mut impl Write,
    name: &[u8],
    key: &[u8],
    mut elements: impl Iterator<Item = [impl Deref<Target = [u8]>; WIDTH]>,
) -> io::Result<()> {
    let mut batch = Vec::new();
    loop {
        batch.extend(elements.by_ref().take(ELEMENTS_PER_COMMAND));
        if batch.is_empty() {
            return Ok(());
        }
        write_start(output, &[name, key], WIDTH * batch.len())?;
        batch.drain(..).flatten().try_for_each(|argument| write_argument(output, &argument))?;
    }
}

/// Only an entry that exists can be claimed, and only `XADD` makes a stream without a group. So the
/// entries that are pending but gone, or one for an empty stream, are added and then removed.
fn write_stream(output: &mut impl Write, key: &[u8], stream: &Stream) -> io::Result<()> {
    let log = &stream.log;
    let pending = stream.groups.values().flat_map(|group| group.pending().keys().copied());
    let mut placeholders: BTreeSet<Id> =
        pending.filter(|&id| Id::ZERO < id && id <= log.last_id && log.get(id).is_none()).collect();
    if log.len() == 0 && placeholders.is_empty() {
        placeholders.extend(Id::ZERO.next());
    }
    write_log(output, key, log, &placeholders)?;
    stream.groups.iter().try_for_each(|(name, group)| write_group(output, key, name, group))?;

    // Trimming, unlike deleting, leaves no trace in the stream.
    let deleted = if log.len() > 0 { placeholders.split_off(&log.first_id()) } else { [].into() };
    write_elements(output, b"XDEL", key, deleted.into_iter().map(|id| [id.text()]))?;
    if !placeholders.is_empty() {
        write_command(output, &[b"XTRIM", key, b"MAXLEN", &Decimal::new(log.len() as i64)])?;
    }
    let (last_id, added) = (log.last_id.text(), Decimal::new(log.entries_added));
    // A stream from Redis 7.0 can have a deleted id above its last, which `XSETID` refuses.
    let deleted_id = log.max_deleted_id.min(log.last_id).text();
    write_command(
        output,
        &[b"XSETID", key, &last_id, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted_id],
    )
}

fn write_log(
    output: &mut impl Write,
    key: &[u8],
    log: &Log,
    placeholders: &BTreeSet<Id>,
) -> io::Result<()> {
    let write_placeholder = |output: &mut _, id: &Id| {
        write_command(output, &[b"XADD", key, &id.text(), PLACEHOLDER, PLACEHOLDER])
    };
    let mut placeholders = placeholders.iter().peekable();
    for entry in log.entries() {
        while let Some(id) = placeholders.next_if(|&&id| id < entry.id) {
            write_placeholder(output, id)?;
        }
        write_start(output, &[b"XADD", key, &entry.id.text()], 2 * entry.fields.len())?;
        for (name, value) in entry.fields {
            write_argument(output, name)?;
            write_argument(output, value)?;
        }
    }
    placeholders.try_for_each(|id| write_placeholder(output, id))
}

fn write_group(output: &mut impl Write, key: &[u8], name: &[u8], group: &Group) -> io::Result<()> {
    let (last_id, read) = (group.last_id.text(), Decimal::new(group.entries_read.unwrap_or(-1)));
    write_command(output, &[b"XGROUP", b"CREATE", key, name, &last_id, b"ENTRIESREAD", &read])?;
    for consumer in group.consumers().keys() {
        write_command(output, &[b"XGROUP", b"CREATECONSUMER", key, name, consumer])?;
    }
    for (id, pending) in group.pending() {
        let [time, deliveries] = [pending.delivered_ms, pending.deliveries].map(Decimal::new);
        let options: [&[u8]; 6] = [b"TIME", &time, b"RETRYCOUNT", &deliveries, b"JUSTID", b"FORCE"];
        let claim: [&[u8]; 6] = [b"XCLAIM", key, name, &pending.consumer, b"0", &id.text()];
        write_command(output, [claim, options].as_flattened())?;
    }
    Ok(())
}
