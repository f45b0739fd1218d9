//! Conditions on a string's current value, and the commands that are built on them: `DELEX`,
//! `DELIFEQ` and `DIGEST`. `SET` takes the same conditions.

use crate::commands::prelude::*;
use crate::engine::table::FoundKeys;
use crate::keyspace::Entry;
use crate::resp::Request;

/// A digest is written as this many hexadecimal characters.
const DIGEST_LEN: usize = 16;

/// The XXH3 hash of `string`, as `DIGEST` reports it.
fn digest(string: &[u8]) -> String {
    format!("{:0DIGEST_LEN$x}", xxhash_rust::xxh3::xxh3_64(string))
}

/// One of the options `IFEQ`, `IFNE`, `IFDEQ` and `IFDNE`, without its argument.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Comparison {
    wants_equal: bool,
    by_digest: bool,
}

impl Comparison {
    const IFEQ: Self = Self { wants_equal: true, by_digest: false };

    /// Looks up an option by its name in upper case.
    pub fn named(option: &str) -> Option<Self> {
        match option {
            "IFEQ" => Some(Self::IFEQ),
            "IFNE" => Some(Self { wants_equal: false, by_digest: false }),
            "IFDEQ" => Some(Self { wants_equal: true, by_digest: true }),
            "IFDNE" => Some(Self { wants_equal: false, by_digest: true }),
            _ => None,
        }
    }
}

/// A comparison and its argument, which is a value or a digest.
#[derive(Clone, Copy)]
pub struct Condition<'a> {
    pub comparison: Comparison,
    pub operand: &'a [u8],
}

impl Condition<'_> {
    fn check_digest_len(self) -> CommandResult {
        if self.comparison.by_digest && self.operand.len() != DIGEST_LEN {
            return Err(Error::new(format!("must be exactly {DIGEST_LEN} hexadecimal characters")));
        }
        Ok(())
    }

    /// Whether the key's string meets the condition. A missing key (`None`) differs from every
    /// value and digest.
    pub fn holds_for(self, current: Option<&[u8]>) -> CommandResult<bool> {
        let is_equal = match current {
            None => false,
            Some(string) if self.comparison.by_digest => {
                self.check_digest_len()?;
                digest(string).as_bytes().eq_ignore_ascii_case(self.operand)
            }
            Some(string) => string == self.operand,
        };
        Ok(is_equal == self.comparison.wants_equal)
    }
}

/// DIGEST key
pub fn digest_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.bulk_or_null(cx.keyspace.read_string(args.bytes()?)?.map(digest));
    Ok(())
}

/// DELEX key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]
pub fn delex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    if !matches!(args.len(), 0 | 2) {
        return Err(Error::Arity);
    }
    let entry = cx.keyspace.write_entry(key);
    let applies = match args.keyword() {
        None => entry.is_some(),
        Some(option) => {
            let current = entry.map(Entry::string).transpose().map_err(|_| {
                Error::data("Key should be of string type if conditions are specified")
            })?;
            let comparison = Comparison::named(option.as_str())
                .ok_or_else(|| Error::new("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?;
            let condition = Condition { comparison, operand: args.bytes()? };
            condition.check_digest_len()?;
            current.is_some() && condition.holds_for(current)?
        }
    };
    delete_if(cx, key, applies);
    Ok(())
}

/// Finds the key of a `DELEX` request. The key's value is used only if there is a condition.
pub fn delex_keys(request: Request) -> FoundKeys {
    let flags = if request.len() > 2 { KeyFlag::REMOVES_FROM } else { KeyFlag::DELETES };
    smallvec::smallvec![(1, flags)]
}

/// DELIFEQ key value
pub fn delifeq_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, operand) = (args.bytes()?, args.bytes()?);
    let current = cx.keyspace.write_entry(key).map(Entry::string).transpose()?;
    let applies = Condition { comparison: Comparison::IFEQ, operand }.holds_for(current)?;
    delete_if(cx, key, applies);
    Ok(())
}

/// Deletes the key if `applies`, and replies with whether the key was deleted.
fn delete_if(cx: &mut Context, key: &[u8], applies: bool) {
    if applies {
        cx.delete_and_propagate(key, cx.keyspace.lazy_free.on_overwrite);
    }
    cx.reply.flag(applies);
}
