//! Bitmap commands, which treat a string as an array of bits.

use std::ops::Range;

use smallvec::smallvec;

use super::prelude::*;
use crate::engine::table::FoundKeys;
use crate::keyspace::Entry;
use crate::resp::Request;
use crate::text::number::parse_integer;
use crate::types::bits::{self, Field, Operator, Overflow};

const fn row(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::new(name, arity, handler).category(Category::BITMAP)
}

pub const FAMILY: Family = Family {
    group: "bitmap",
    commands: &[
        row("setbit", 4, setbit_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM])
            .keys(key::READS_AND_UPDATES)
            .docs("2.2.0", "key offset:integer value:integer", "Sets a bit and gives what it was."),
        row("getbit", 3, getbit_command)
            .flags(&[Flag::READONLY, Flag::FAST])
            .keys(key::READS)
            .docs("2.2.0", "key offset:integer", "Gives one bit."),
        row("bitcount", -2, bitcount_command).flags(&[Flag::READONLY]).keys(key::READS).docs(
            "2.6.0",
            "key [start:integer end:integer [BYTE|BIT]]",
            "Counts the bits that are set.",
        ),
        row("bitpos", -3, bitpos_command).flags(&[Flag::READONLY]).keys(key::READS).docs(
            "2.8.7",
            "key bit:integer [start:integer [end:integer [BYTE|BIT]]]",
            "Finds the first one or zero.",
        ),
        row("bitop", -4, bitop_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM])
            .keys(&[KeySpec::one(2, KeyFlag::OVERWRITES), KeySpec::all_from(3, KeyFlag::READS)])
            .docs(
                "2.6.0",
                "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey key...",
                "Combines strings bit by bit.",
            ),
        row("bitfield", -2, bitfield_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM])
            .keys(&[KeySpec::one(1, KeyFlag::READS_AND_UPDATES.union(KeyFlag::VARIABLE_FLAGS))])
            .find_keys(bitfield_keys)
            .docs(
                "3.2.0",
                "key [GET encoding offset:integer|[OVERFLOW <WRAP|SAT|FAIL>] \
                 <SET encoding offset:integer value:integer|\
                 INCRBY encoding offset:integer increment:integer>]...",
                "Reads, sets and increments integers of any width within a string.",
            ),
        row("bitfield_ro", -2, bitfield_ro_command)
            .flags(&[Flag::READONLY, Flag::FAST])
            .keys(key::READS)
            .docs(
                "6.0.0",
                "key [GET encoding offset:integer]...",
                "Reads integers of any width within a string.",
            ),
    ],
};

const SETBIT: Event = Event::string("setbit");

/// Parses an offset given in units of `step` bits, and returns the offset in bits. Fails if the
/// offset lies beyond the maximum string length.
fn parse_offset(cx: &Context, text: &[u8], step: usize) -> CommandResult<usize> {
    let offset = parse_integer(text).and_then(|steps| steps.checked_mul(step as i64));
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    let offset = offset.filter(|offset| offset / 8 < cx.max_string_len());
    offset.ok_or_else(|| Error::new("bit offset is not an integer or out of range"))
}

/// SETBIT key offset value
fn setbit_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let offset = parse_offset(cx, args.bytes()?, 1)?;
    let bit = args.integer_in(0..=1, "bit is not an integer or out of range")? == 1;
    let string = cx.keyspace.write_or_create_string(key)?;
    let has_grown = bits::grow(string, offset + 1);
    let previous = bits::set(string, offset, bit);
    cx.reply.flag(previous);
    if has_grown || previous != bit {
        cx.keyspace.key_changed(key, SETBIT, 1);
    }
    Ok(())
}

/// GETBIT key offset
fn getbit_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let offset = parse_offset(cx, args.bytes()?, 1)?;
    cx.reply.flag(bits::get(cx.keyspace.read_string(key)?.unwrap_or_default(), offset));
    Ok(())
}

/// Parses the optional `BYTE | BIT` argument, and returns the bits per index: 8 for `BYTE` (the
/// default), or 1 for `BIT`.
fn parse_unit(args: &mut Args) -> CommandResult<usize> {
    if args.is_finished() { Ok(8) } else { args.choice(&[("BYTE", 8), ("BIT", 1)]) }
}

/// Converts the inclusive indexes `start` and `end`, in units of `unit` bits, to a range of bits
/// within `string`. A negative index counts from the end.
fn bit_range(string: &[u8], start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = 8 * string.len() / unit;
    let resolve = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let end = len.min(resolve(end) + 1);
    resolve(start).min(end) * unit..end * unit
}

/// BITCOUNT key [start end [BYTE | BIT]]
fn bitcount_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let Some(string) = cx.keyspace.read_string(args.bytes()?)? else {
        cx.reply.count(0);
        return Ok(());
    };
    let range = match args.len() {
        0 => 0..8 * string.len(),
        2 | 3 => match (args.integer()?, args.integer()?) {
            (start @ ..0, end) if end < start => 0..0,
            (start, end) => bit_range(string, start, end, parse_unit(args)?),
        },
        _ => return Err(Error::Syntax),
    };
    cx.reply.count(bits::count(string, range));
    Ok(())
}

/// BITPOS key bit [start [end [BYTE | BIT]]]
fn bitpos_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let bit = match args.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("The bit argument must be 1 or 0.")),
    };
    let Some(string) = cx.keyspace.read_string(key)? else {
        cx.reply.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 3 {
        return Err(Error::Syntax);
    }
    let start = if args.is_finished() { 0 } else { args.integer()? };
    let (end, unit) = (args.next(), parse_unit(args)?);
    let last = end.map_or(Some(-1), parse_integer).ok_or(Error::NotAnInteger)?;

    let range = bit_range(string, start, last, unit);
    // When searching for a 0 with no `end` argument, the string counts as padded with zeros, so the
    // first bit past the end is a match.
    let padding = (!bit && end.is_none() && !range.is_empty()).then_some(range.end);
    cx.reply.integer(bits::position(string, range, bit).or(padding).map_or(-1, |at| at as i64));
    Ok(())
}

const OPERATORS: &[(&str, Operator)] = &[
    ("AND", Operator::And),
    ("OR", Operator::Or),
    ("XOR", Operator::Xor),
    ("NOT", Operator::Not),
    ("DIFF", Operator::Diff),
    ("DIFF1", Operator::Diff1),
    ("ANDOR", Operator::AndOr),
    ("ONE", Operator::One),
];

/// BITOP <AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destkey key [key ...]
fn bitop_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (operator, destination) = (args.choice(OPERATORS)?, args.bytes()?);
    match (operator, args.len()) {
        (Operator::Not, 2..) => {
            return Err(Error::new("BITOP NOT must be called with a single source key."));
        }
        (Operator::Diff | Operator::Diff1 | Operator::AndOr, 1) => {
            let name = args.request().get(1).unwrap_or_default().to_ascii_uppercase();
            return Err(Error::quoting(
                "BITOP ",
                &name,
                " must be called with at least two source keys.",
            ));
        }
        _ => {}
    }
    let sources = cx.keyspace.read_all(args.clone(), Entry::string)?;
    let sources: Vec<_> = sources.into_iter().map(Option::unwrap_or_default).collect();
    let result = bits::combine(operator, &sources);
    cx.reply.count(result.len());
    // Only Redis 8.2 and later have the newer operators, so propagate their result.
    if !matches!(operator, Operator::And | Operator::Or | Operator::Xor | Operator::Not) {
        // An expired destination must be deleted first, or its `DEL` would follow the `SET`.
        let exists = cx.keyspace.expire_if_due(destination);
        match &result[..] {
            [] if !exists => {}
            [] => cx.propagate([b"DEL", destination]),
            result => cx.propagate([b"SET", destination, result]),
        }
    }
    cx.keyspace.store_result(destination, result, Event::string("set"));
    Ok(())
}

/// One subcommand of `BITFIELD`.
struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Increment(i64),
}

impl Operation {
    /// Runs the operation on `string`. Returns the value to reply with (`None` if `OVERFLOW FAIL`
    /// refused the write), and whether the write changed the field (`None` if nothing was written).
    fn apply(&self, string: &mut [u8]) -> (Option<i64>, Option<bool>) {
        let old = self.field.read(string);
        let wanted = match self.action {
            Action::Get => return (Some(old), None),
            Action::Set(value) if self.field.is_signed => value.into(),
            // For an unsigned field, a negative value is reinterpreted as a very large `u64`.
            Action::Set(value) => value.cast_unsigned().into(),
            Action::Increment(increment) => i128::from(old) + i128::from(increment),
        };
        let Some(new) = self.field.fit(wanted, self.overflow) else { return (None, None) };
        self.field.write(string, new);
        (Some(if let Action::Set(_) = self.action { old } else { new }), Some(new != old))
    }
}

fn parse_operations(cx: &Context, args: &mut Args) -> CommandResult<Vec<Operation>> {
    use Overflow::{Fail, Saturate, Wrap};
    let (mut operations, mut overflow) = (Vec::new(), Wrap);
    while let Some(keyword) = args.keyword() {
        let (field, action) = match (keyword.as_str(), args.len()) {
            ("GET", 2..) => (parse_field(cx, args)?, Action::Get),
            ("SET", 3..) => (parse_field(cx, args)?, Action::Set(args.integer()?)),
            ("INCRBY", 3..) => (parse_field(cx, args)?, Action::Increment(args.integer()?)),
            ("OVERFLOW", 1..) => {
                let choice = args.choice(&[("WRAP", Wrap), ("SAT", Saturate), ("FAIL", Fail)]);
                overflow = choice.map_err(|_| Error::new("Invalid OVERFLOW type specified"))?;
                continue;
            }
            _ => return Err(Error::Syntax),
        };
        operations.push(Operation { field, action, overflow });
    }
    Ok(operations)
}

/// Parses a field's type, such as `i16`, and its offset. The offset is in bits, or in multiples of
/// the field's width if it starts with `#`.
fn parse_field(cx: &Context, args: &mut Args) -> CommandResult<Field> {
    let encoding = args.bytes()?.split_first().map(|(sign, width)| (sign, parse_integer(width)));
    let (is_signed, width) = match encoding {
        Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
        Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
        _ => {
            return Err(Error::new(
                "Invalid bitfield type. Use something like i16 u8. \
                 Note that u64 is not supported but i64 is.",
            ));
        }
    };
    let offset = match args.bytes()? {
        [b'#', index @ ..] => parse_offset(cx, index, width)?,
        offset => parse_offset(cx, offset, 1)?,
    };
    Ok(Field { offset, width, is_signed })
}

/// BITFIELD key [GET encoding offset | OVERFLOW <WRAP | SAT | FAIL> | SET encoding offset value |
/// INCRBY encoding offset increment] ...
fn bitfield_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let operations = parse_operations(cx, args)?;
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    let Some(bit_len) = writes.map(|operation| operation.field.end()).max() else {
        return read_fields(cx, key, &operations);
    };
    let string = cx.keyspace.write_or_create_string(key)?;
    let has_grown = bits::grow(string, bit_len);
    let mut changes = 0;
    cx.reply.array(operations.len());
    for operation in operations {
        let (answer, change) = operation.apply(string);
        changes += usize::from(change.is_some_and(|differs| differs || has_grown));
        match answer {
            Some(value) => cx.reply.integer(value),
            None => cx.reply.null(),
        }
    }
    if changes > 0 {
        cx.keyspace.key_changed(key, SETBIT, changes);
    } else if has_grown {
        // Every write failed on overflow, but the string still grew. Count a change, so that the
        // command is propagated and replicas grow the string too.
        cx.keyspace.key_changed(key, Event::NONE, 1);
    }
    Ok(())
}

/// BITFIELD_RO key [GET encoding offset ...]
fn bitfield_ro_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let operations = parse_operations(cx, args)?;
    if operations.iter().any(|operation| operation.action != Action::Get) {
        return Err(Error::new("BITFIELD_RO only supports the GET subcommand"));
    }
    read_fields(cx, key, &operations)
}

fn read_fields(cx: &mut Context, key: &[u8], operations: &[Operation]) -> CommandResult {
    let string = cx.keyspace.read_string(key)?.unwrap_or_default();
    cx.reply.array(operations.len());
    operations.iter().for_each(|operation| cx.reply.integer(operation.field.read(string)));
    Ok(())
}

/// Finds the key of a `BITFIELD` request. The key needs only read access if the request has no
/// subcommands other than `GET` and `OVERFLOW`.
fn bitfield_keys(request: Request) -> FoundKeys {
    let mut args = Args::new(request, 2);
    while let Some(keyword) = args.keyword() {
        match keyword.as_str() {
            "GET" if args.several(2).is_ok() => {}
            "OVERFLOW" if args.several(1).is_ok() => {}
            _ => return smallvec![(1, KeyFlag::READS_AND_UPDATES)],
        }
    }
    smallvec![(1, KeyFlag::READS)]
}
