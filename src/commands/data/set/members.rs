//! Commands that add, look up, move and pop the members of a set.

use crate::commands::data::scan::scan_collection;
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::types::{OwnedItem, Set};

const POPPED: Event = Event::set("spop");

pub fn reply_with_members(reply: &mut Reply, set: &Set) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

/// SADD key member [member ...]
pub fn sadd_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let added = add(cx, args.bytes()?, args)?;
    cx.reply.count(added);
    Ok(())
}

/// Adds members to a set, creating the set if needed. Returns how many of the members were new.
#[inline]
fn add<'a>(
    cx: &mut Context,
    key: &[u8],
    members: impl Iterator<Item = &'a [u8]>,
) -> CommandResult<usize> {
    let packing = cx.keyspace.packing;
    let set = cx.keyspace.write_or_create::<Set>(key)?;
    let added = members.filter(|member| set.insert(member, &packing)).count();
    if added > 0 {
        cx.keyspace.key_changed(key, Event::set("sadd"), added);
    }
    Ok(added)
}

/// SMOVE source destination member
pub fn smove_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (source, destination, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let found = cx.keyspace.write::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        // Check the destination's type before removing, so that a `WRONGTYPE` error loses no
        // member.
        cx.keyspace.write::<Set>(destination)?;
    }
    let is_member = found == Some(true);
    if is_member && source != destination {
        cx.keyspace.write_or_create::<Set>(source)?.remove(member);
        cx.keyspace.key_shrank(source, Event::set("srem"), 1);
        add(cx, destination, std::iter::once(member))?;
    }
    cx.reply.flag(is_member);
    Ok(())
}

/// SPOP key [count]
pub fn spop_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    match args.len() {
        0 => pop_one(cx, key),
        1 => pop_several(cx, key, args.non_negative()?),
        _ => Err(Error::Syntax),
    }
}

fn pop_one(cx: &mut Context, key: &[u8]) -> CommandResult {
    let mut rng = cx.keyspace.rng.fork();
    let member = cx.keyspace.write::<Set>(key)?.and_then(|set| set.pop_random(&mut rng));
    if let Some(member) = &member {
        cx.keyspace.key_shrank(key, POPPED, 1);
        cx.propagate([b"SREM", key, member]);
    }
    cx.reply.bulk_or_null(member);
    Ok(())
}

fn pop_several(cx: &mut Context, key: &[u8], count: usize) -> CommandResult {
    const MEMBERS_PER_SREM: usize = 1024;
    let mut rng = cx.keyspace.rng.fork();
    match cx.keyspace.write::<Set>(key)?.filter(|_| count > 0) {
        None => cx.reply.set(0),
        Some(set) if count >= set.len() => {
            reply_with_members(&mut cx.reply, set);
            let (len, freeing) = (set.len(), cx.keyspace.lazy_free.on_overwrite);
            cx.keyspace.delete(key, freeing);
            cx.keyspace.key_changed(key, POPPED, len);
            cx.keyspace.notify(key, Event::DEL);
            cx.propagate([freeing.command(), key]);
        }
        Some(set) => {
            let sample = set.sample(count, &mut rng);
            let members: Vec<_> = sample.iter().map(|member| OwnedItem::new(member)).collect();
            cx.reply.set(count);
            for member in &members {
                set.remove(member);
                cx.reply.bulk(member);
            }
            cx.keyspace.key_changed(key, POPPED, count);
            for batch in members.chunks(MEMBERS_PER_SREM) {
                cx.propagate([b"SREM", key].into_iter().chain(batch.iter().map(AsRef::as_ref)));
            }
        }
    }
    Ok(())
}

/// SISMEMBER key member
pub fn sismember_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, member) = (args.bytes()?, args.bytes()?);
    cx.reply.flag(cx.keyspace.read::<Set>(key)?.is_some_and(|set| set.contains(member)));
    Ok(())
}

/// SMISMEMBER key member [member ...]
pub fn smismember_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.keyspace.read::<Set>(args.bytes()?)?;
    cx.reply.array(args.len());
    args.for_each(|member| cx.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

/// SMEMBERS key
pub fn smembers_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    match cx.keyspace.read::<Set>(args.bytes()?)? {
        Some(set) => reply_with_members(&mut cx.reply, set),
        None => cx.reply.set(0),
    }
    Ok(())
}

/// SSCAN key cursor [MATCH pattern] [COUNT count]
pub fn sscan_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    scan_collection(cx, args, |set: &Set, cursor, options, found| {
        set.scan(cursor, options.count, |member| {
            if options.matches(&member) {
                found.push(member.to_vec());
            }
        })
    })
}
