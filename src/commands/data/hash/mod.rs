//! Commands on hashes. Those that are about the expiry times of fields are in `expiry`.

pub mod expiry;
mod options;

use smallvec::SmallVec;

use super::collection::len_command;
use super::collection::random::random_command;
use super::prelude::*;
use super::scan::scan_collection;
use crate::resp::Reply;
use crate::text::float::LongDouble;
use crate::text::number::parse_integer;
use crate::types::{Hash, Item};

const fn read(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::read(name, arity, handler).category(Category::HASH).keys(key::READS)
}

const fn inspect(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    read(name, arity, handler).fast().keys(key::INSPECTS)
}

const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::write(name, arity, handler).category(Category::HASH).fast()
}

pub const FAMILY: Family = Family { group: "hash", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    write("hset", -4, |cx, args| set_fields(cx, args).map(|added| cx.reply.count(added)))
        .grows()
        .keys(key::UPDATES)
        .docs("2.0.0", "key <field value>...", "Stores fields in a hash."),
    write("hmset", -4, |cx, args| set_fields(cx, args).map(|_| cx.reply.ok()))
        .grows()
        .keys(key::UPDATES)
        .docs("2.0.0", "key <field value>...", "Is HSET, but answers OK."),
    write("hsetnx", 4, hsetnx_command).grows().keys(key::INSERTS).docs(
        "2.0.0",
        "key field value",
        "Stores a field, unless the hash has it.",
    ),
    write("hincrby", 4, hincrby_command).grows().keys(key::READS_AND_UPDATES).docs(
        "2.0.0",
        "key field increment:integer",
        "Adds to the integer in a field.",
    ),
    write("hincrbyfloat", 4, hincrbyfloat_command).grows().keys(key::READS_AND_UPDATES).docs(
        "2.6.0",
        "key field increment:double",
        "Adds to the decimal number in a field.",
    ),
    write("hdel", -3, hdel_command).keys(key::REMOVES_FROM).docs(
        "2.0.0",
        "key field...",
        "Removes fields from a hash.",
    ),
    read("hget", 3, |cx, args| with_value(cx, args, |reply, value| reply.bulk_or_null(value)))
        .fast()
        .docs("2.0.0", "key field", "Gives a field's value."),
    read("hmget", -3, hmget_command).fast().docs(
        "2.0.0",
        "key field...",
        "Gives the values of several fields.",
    ),
    inspect("hexists", 3, |cx, args| {
        with_value(cx, args, |reply, value| reply.flag(value.is_some()))
    })
    .docs("2.0.0", "key field", "Says whether a hash has a field."),
    inspect("hstrlen", 3, hstrlen_command).docs(
        "3.2.0",
        "key field",
        "Gives the length of a field's value in bytes.",
    ),
    inspect("hlen", 2, |cx, args| len_command(cx, args, |hash: &Hash| hash.len())).docs(
        "2.0.0",
        "key",
        "Counts a hash's fields.",
    ),
    read("hgetall", 2, hgetall_command).tips(UNORDERED).docs(
        "2.0.0",
        "key",
        "Gives all fields of a hash, with their values.",
    ),
    read("hkeys", 2, hkeys_command).tips(UNORDERED).docs(
        "2.0.0",
        "key",
        "Gives all fields of a hash.",
    ),
    read("hvals", 2, hvals_command).tips(UNORDERED).docs(
        "2.0.0",
        "key",
        "Gives all values of a hash.",
    ),
    read("hrandfield", -2, hrandfield_command).tips(VARIES).docs(
        "6.2.0",
        "key [count:integer [WITHVALUES]]",
        "Gives random fields of a hash.",
    ),
    read("hscan", -3, hscan_command).tips(VARIES).docs(
        "2.8.0",
        "key cursor:integer [MATCH pattern] [COUNT count:integer] [NOVALUES]",
        "Walks a hash, a few fields at a time.",
    ),
];

/// HSET and HMSET: key field value [field value ...]
///
/// Returns how many of the fields are new.
#[inline]
fn set_fields(cx: &mut Context, args: &mut Args) -> CommandResult<usize> {
    let (key, pairs) = (args.bytes()?, args.pairs()?);
    let (fields, packing) = (pairs.clone().map(|(field, _)| field), cx.keyspace.packing);
    let added = cx.keyspace.edit_or_create_hash(key, [], |hash| {
        pairs.filter(|(field, value)| hash.insert(field, value, &packing)).count()
    })?;
    cx.keyspace.fields_changed(key, Event::hash("hset"), fields);
    Ok(added)
}

/// HSETNX key field value
fn hsetnx_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, value) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let packing = cx.keyspace.packing;
    let is_new = cx.keyspace.edit_or_create_hash(key, [field], |hash| {
        hash.get(field).is_none() && hash.insert(field, value, &packing)
    })?;
    if is_new {
        cx.keyspace.fields_changed(key, Event::hash("hset"), [field]);
    }
    cx.reply.flag(is_new);
    Ok(())
}

/// HINCRBY key field increment
fn hincrby_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, step) = (args.bytes()?, args.bytes()?, args.integer()?);
    let packing = cx.keyspace.packing;
    // Creating the hash first is safe: the increment can fail only if the field already exists, so
    // an error never leaves an empty hash behind.
    let sum = cx.keyspace.edit_or_create_hash(key, [field], |hash| -> CommandResult<_> {
        let current = hash.get(field).map_or(Some(0), |value| parse_integer(&value));
        let current = current.ok_or_else(|| Error::data("hash value is not an integer"))?;
        let sum = current.checked_add(step).ok_or(Error::Overflow)?;
        hash.insert_keeping_deadline(field, Decimal::new(sum).as_ref(), &packing);
        Ok(sum)
    })??;
    cx.keyspace.fields_changed(key, Event::hash("hincrby"), [field]);
    cx.reply.integer(sum);
    Ok(())
}

/// HINCRBYFLOAT key field increment
fn hincrbyfloat_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, packing) = (args.bytes()?, args.bytes()?, cx.keyspace.packing);
    let step = LongDouble::parse(args.bytes()?).ok_or(Error::NotAFloat)?;
    if !step.is_finite() {
        return Err(Error::new("value is NaN or Infinity"));
    }
    let (sum, deadline_ms) =
        cx.keyspace.edit_or_create_hash(key, [field], |hash| -> CommandResult<_> {
            let current =
                hash.get(field).map_or(Some(LongDouble::ZERO), |value| LongDouble::parse(&value));
            let current = current.ok_or_else(|| Error::data("hash value is not a float"))?;
            let sum = current.checked_add(step).ok_or(Error::NotFinite)?.to_bytes();
            hash.insert_keeping_deadline(field, &sum, &packing);
            Ok((sum, hash.deadline_ms(field)))
        })??;
    cx.keyspace.fields_changed(key, Event::hash("hincrbyfloat"), [field]);
    // Propagate the result instead of the increment, because another machine might round
    // differently.
    cx.propagate([b"HSET", key, field, &sum]);
    // `HSET` clears the field's expiry time.
    if let Some(deadline_ms) = deadline_ms {
        expiry::propagate_deadline(cx, key, &[field], deadline_ms);
    }
    cx.reply.bulk(sum);
    Ok(())
}

/// HDEL key field [field ...]
fn hdel_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let remove = |hash: &mut Hash| args.filter(|field| hash.remove(field)).collect();
    let removed: SmallVec<[_; 8]> = cx.keyspace.edit_hash(key, [], remove)?.unwrap_or_default();
    if !removed.is_empty() {
        cx.keyspace.fields_deleted(key, &removed);
    }
    cx.reply.count(removed.len());
    Ok(())
}

/// HRANDFIELD key [count [WITHVALUES]]
fn hrandfield_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.keyspace.expire_all_fields_if_due(args.clone().bytes()?);
    random_command::<Hash>(cx, args)
}

/// HGET, HEXISTS and HSTRLEN: key field
#[inline]
fn with_value(
    cx: &mut Context,
    args: &mut Args,
    answer: impl FnOnce(&mut Reply, Option<Item>),
) -> CommandResult {
    let (key, field, now_ms) = (args.bytes()?, args.bytes()?, cx.keyspace.now_for_expiry_ms());
    let hash = cx.keyspace.read_hash(key, [field])?;
    answer(&mut cx.reply, hash.and_then(|hash| hash.get_live(field, now_ms)));
    Ok(())
}

/// HSTRLEN key field
fn hstrlen_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    with_value(cx, args, |reply, value| reply.count(value.map_or(0, |value| value.len())))
}

/// HMGET key field [field ...]
fn hmget_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, now_ms) = (args.bytes()?, cx.keyspace.now_for_expiry_ms());
    let hash = cx.keyspace.read_hash(key, args.clone())?;
    cx.reply.array(args.len());
    args.for_each(|field| {
        cx.reply.bulk_or_null(hash.and_then(|hash| hash.get_live(field, now_ms)))
    });
    Ok(())
}

/// HGETALL key
fn hgetall_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    list_fields(cx, args, Reply::map, |reply, field, value| {
        reply.bulk(field);
        reply.bulk(value);
    })
}

/// HKEYS key
fn hkeys_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    list_fields(cx, args, Reply::array, |reply, field, _| reply.bulk(field))
}

/// HVALS key
fn hvals_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    list_fields(cx, args, Reply::array, |reply, _, value| reply.bulk(value))
}

fn list_fields(
    cx: &mut Context,
    args: &mut Args,
    header: fn(&mut Reply, usize),
    write: impl Fn(&mut Reply, Item, Item),
) -> CommandResult {
    let now_ms = cx.keyspace.now_for_expiry_ms();
    let hash = cx.keyspace.read::<Hash>(args.bytes()?)?;
    header(&mut cx.reply, hash.map_or(0, |hash| hash.live_len(now_ms)));
    let pairs = hash.into_iter().flat_map(|hash| hash.iter_live(now_ms));
    pairs.for_each(|(field, value)| write(&mut cx.reply, field, value));
    Ok(())
}

/// HSCAN key cursor [MATCH pattern] [COUNT count] [NOVALUES]
fn hscan_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let now_ms = cx.keyspace.now_for_expiry_ms();
    scan_collection(cx, args, |hash: &Hash, cursor, options, found| {
        hash.scan(cursor, options.count, |(field, value)| {
            if options.matches(&field) && !hash.is_expired(&field, now_ms) {
                found.push(field.to_vec());
                found.extend(options.with_values.then(|| value.to_vec()));
            }
        })
    })
}
