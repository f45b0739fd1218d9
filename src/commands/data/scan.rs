//! What `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` share.

use super::prelude::*;
use crate::resp::Reply;
use crate::text::glob;

/// Whether `name` passes the pattern of `KEYS` or `MATCH`, where `*` takes the empty name too.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, name)
}

/// Reads a cursor as C's `strtoul` does.
pub fn cursor(args: &mut Args) -> CommandResult<u64> {
    let cursor = match str::from_utf8(args.bytes()?).unwrap_or("?") {
        "" => Ok(0),
        text if text.starts_with("-+") => "".parse(),
        text => text
            .strip_prefix('-')
            .map_or_else(|| text.parse(), |text| text.parse().map(u64::wrapping_neg)),
    };
    cursor.map_err(|_| Error::new("invalid cursor"))
}

pub struct ScanOptions<'a> {
    pub count: usize,
    pattern: &'a [u8],
    pub type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// [MATCH pattern] [COUNT count], and for `SCAN` alone [TYPE type]
    pub fn parse(args: &mut Args<'a>, takes_type: bool) -> CommandResult<Self> {
        let mut options = Self { count: 10, pattern: b"*", type_name: None };
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "COUNT" => {
                    let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
                    options.count = count.ok_or(Error::Syntax)?;
                }
                "MATCH" => options.pattern = args.bytes()?,
                "TYPE" if takes_type => options.type_name = Some(args.bytes()?),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        matches(self.pattern, name)
    }
}

/// The next cursor, and the items found.
pub fn reply_with_page(
    reply: &mut Reply,
    cursor: u64,
    items: impl IntoIterator<Item: AsRef<[u8]>>,
) {
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.bulks(items);
}

/// HSCAN, SSCAN and ZSCAN: key cursor [MATCH pattern] [COUNT count]
///
/// `scan` pushes the items that match, and returns the next cursor.
pub fn scan_collection<T: Collection>(
    cx: &mut Context,
    args: &mut Args,
    scan: impl FnOnce(&T, u64, &ScanOptions, &mut Vec<Vec<u8>>) -> u64,
) -> CommandResult {
    let (key, cursor) = (args.bytes()?, cursor(args)?);
    let mut items = Vec::new();
    let next = match cx.keyspace.read::<T>(key)? {
        Some(collection) => scan(collection, cursor, &ScanOptions::parse(args, false)?, &mut items),
        None => 0,
    };
    reply_with_page(&mut cx.reply, next, items);
    Ok(())
}
