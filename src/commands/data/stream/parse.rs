//! Parsers for the arguments that several stream commands share.

use smallvec::SmallVec;

use crate::commands::prelude::*;
use crate::resp::Request;
use crate::types::stream::{Id, References};

pub type Ids = SmallVec<[Id; 8]>;

pub const INVALID_ID: Error =
    Error::coded("ERR Invalid stream ID specified as stream command argument");

pub fn id(text: &[u8]) -> CommandResult<Id> {
    Id::parse(text, 0).ok_or(INVALID_ID)
}

/// Parses all remaining arguments as stream ids.
pub fn ids(args: &mut Args) -> CommandResult<Ids> {
    args.map(id).collect()
}

/// Takes `numids id [id ...]`, which follows the keyword `IDS`. Returns the ids as sent.
pub fn counted_ids<'a>(args: &mut Args<'a>) -> CommandResult<Request<'a>> {
    let count = args.integer_in(1..=i64::MAX, "Number of IDs must be a positive integer")?;
    args.several(count as usize)
        .map_err(|_| Error::new("The `numids` parameter must match the number of arguments"))
}

/// Recognizes the options `KEEPREF`, `DELREF` and `ACKED`.
pub fn references(keyword: &Keyword) -> Option<References> {
    match keyword.as_str() {
        "KEEPREF" => Some(References::Keep),
        "DELREF" => Some(References::Delete),
        "ACKED" => Some(References::RequireNone),
        _ => None,
    }
}

/// Parses a stream id, or `-` or `+` for the lowest or highest possible id. An id without a
/// sequence number gets `default_sequence`.
pub fn id_or_extreme(text: &[u8], default_sequence: u64) -> CommandResult<Id> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => Id::parse(text, default_sequence).ok_or(INVALID_ID),
    }
}

/// Parses the start of a range, and returns the first id included. A `(` prefix makes the bound
/// exclusive.
pub fn start(text: &[u8]) -> CommandResult<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return id_or_extreme(text, 0) };
    id(excluded)?.next().ok_or_else(|| Error::new("invalid start ID for the interval"))
}

/// Parses the end of a range, and returns the last id included. A `(` prefix makes the bound
/// exclusive.
pub fn end(text: &[u8]) -> CommandResult<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return id_or_extreme(text, u64::MAX) };
    let excluded = Id::parse(excluded, u64::MAX).ok_or(INVALID_ID)?;
    excluded.previous().ok_or_else(|| Error::new("invalid end ID for the interval"))
}

/// Parses a count, treating a negative number as zero.
pub fn count(args: &mut Args) -> CommandResult<usize> {
    Ok(args.integer()?.max(0) as usize)
}

/// Converts a limit of zero, which means no limit, to `usize::MAX`.
pub fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}
