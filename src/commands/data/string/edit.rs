//! Commands that read or edit part of a string, or treat a string as a number.

use crate::commands::prelude::*;
use crate::keyspace::{Entry, Expiry};
use crate::text::float::LongDouble;
use crate::text::number::parse_integer;

/// Fails if a string of `len` bytes would exceed the maximum string length (`proto-max-bulk-len`).
pub fn check_string_len(cx: &Context, len: usize) -> CommandResult {
    if len > cx.max_string_len() {
        return Err(Error::data("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}

/// The current length of the key's string, or `None` if the key is missing. Uses a write lookup,
/// because the caller is about to change the string.
fn current_len(cx: &mut Context, key: &[u8]) -> CommandResult<Option<usize>> {
    Ok(cx.keyspace.write_entry(key).map(Entry::string).transpose()?.map(<[u8]>::len))
}

/// STRLEN key
pub fn strlen_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.keyspace.read_string(args.bytes()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

/// GETRANGE key start end
pub fn getrange_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    let string = cx.keyspace.read_string(key)?.unwrap_or_default();
    // Unlike in `LRANGE`, a negative `end` that points before the start of the string is clamped to
    // the first byte, instead of making the range empty.
    let offset =
        |index: i64| if index < 0 { (index + string.len() as i64).max(0) } else { index } as usize;
    let part = string.get(offset(start)..string.len().min(offset(end) + 1));
    cx.reply.bulk(part.filter(|_| !(start < 0 && end < start)).unwrap_or_default());
    Ok(())
}

/// SETRANGE key offset value
pub fn setrange_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, offset, part) = (args.bytes()?, args.integer()?, args.bytes()?);
    let start = usize::try_from(offset).map_err(|_| Error::new("offset is out of range"))?;
    let mut len = current_len(cx, key)?.unwrap_or(0);
    if !part.is_empty() {
        let end = start + part.len();
        check_string_len(cx, end)?;
        len = len.max(end);
        let string = cx.keyspace.write_or_create_string(key)?;
        string.resize(len, 0);
        string[start..end].copy_from_slice(part);
        cx.keyspace.key_changed(key, Event::string("setrange"), 1);
    }
    cx.reply.count(len);
    Ok(())
}

/// APPEND key value
pub fn append_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, tail) = (args.bytes()?, args.bytes()?);
    let before = current_len(cx, key)?;
    let len = before.unwrap_or(0) + tail.len();
    check_string_len(cx, len)?;
    match before {
        Some(_) => cx.keyspace.write_or_create_string(key)?.extend_from_slice(tail),
        None => cx.keyspace.set_string(key, tail, Expiry::Never),
    }
    cx.keyspace.key_changed(key, Event::string("append"), 1);
    cx.reply.count(len);
    Ok(())
}

/// INCRBY key increment, INCR and DECR
pub fn increment(cx: &mut Context, key: &[u8], step: i64) -> CommandResult {
    let mut sum = 0;
    cx.keyspace.update_string(key, |current| {
        let current = current.map_or(Some(0), parse_integer).ok_or(Error::NotAnInteger)?;
        sum = current.checked_add(step).ok_or(Error::Overflow)?;
        Ok::<_, Error>(Decimal::new(sum))
    })?;
    cx.keyspace.key_changed(key, Event::string("incrby"), 1);
    cx.reply.integer(sum);
    Ok(())
}

/// DECRBY key decrement
pub fn decrby_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, step) = (args.bytes()?, args.integer()?);
    increment(cx, key, step.checked_neg().ok_or_else(|| Error::new("decrement would overflow"))?)
}

/// INCRBYFLOAT key increment
pub fn incrbyfloat_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, step) = (args.bytes()?, args.bytes()?);
    let sum = cx.keyspace.update_string(key, |current| {
        let current =
            current.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(Error::NotAFloat)?;
        let sum = current.checked_add(LongDouble::parse(step).ok_or(Error::NotAFloat)?);
        sum.map(LongDouble::to_bytes).ok_or(Error::NotFinite)
    })?;
    cx.keyspace.key_changed(key, Event::string("incrbyfloat"), 1);
    // Propagate the result instead of the increment, because another machine might round
    // differently.
    cx.propagate([b"SET", key, &sum, b"KEEPTTL"]);
    cx.reply.bulk(sum);
    Ok(())
}
