//! Unions, intersections and differences of sets.

use super::members::reply_with_members;
use crate::commands::data::collection::algebra::{Operand, Operation, difference, intersection};
use crate::commands::data::collection::{intersection_limit, key_count};
use crate::commands::prelude::*;
use crate::resp::{Reply, Request};
use crate::types::{Item, Set};

fn combine(cx: &mut Context, keys: Request, operation: Operation) -> CommandResult<Set> {
    let (mut result, packing) = (Set::default(), cx.keyspace.packing);
    let operands = Operand::read_sets(&mut cx.keyspace, keys)?;
    let mut add = |member: Item| _ = result.insert(&member, &packing);
    match operation {
        Operation::Union => operands.into_iter().flat_map(Operand::members).for_each(add),
        Operation::Intersection => intersection(operands).for_each(add),
        Operation::Difference => difference(operands).for_each(|(member, _)| add(member)),
    }
    Ok(result)
}

/// SUNION and SDIFF: key [key ...]
pub fn answer(cx: &mut Context, args: &mut Args, operation: Operation) -> CommandResult {
    let result = combine(cx, args.rest(), operation)?;
    reply_with_members(&mut cx.reply, &result);
    Ok(())
}

/// SUNIONSTORE, SINTERSTORE and SDIFFSTORE: destination key [key ...]
pub fn store(cx: &mut Context, args: &mut Args, operation: Operation) -> CommandResult {
    let (destination, result) = (args.bytes()?, combine(cx, args.rest(), operation)?);
    let event = match operation {
        Operation::Union => "sunionstore",
        Operation::Intersection => "sinterstore",
        Operation::Difference => "sdiffstore",
    };
    cx.reply.count(result.len());
    cx.keyspace.store_result(destination, result, Event::set(event));
    Ok(())
}

/// SINTER key [key ...]
pub fn sinter_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let members = intersection(Operand::read_sets(&mut cx.keyspace, args.rest())?);
    cx.reply.counted(Reply::set, |reply| members.map(|member| reply.bulk(member)).count());
    Ok(())
}

/// SINTERCARD numkeys key [key ...] [LIMIT limit]
pub fn sintercard_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key_count = key_count(args)?;
    let keys = args
        .several(key_count)
        .map_err(|_| Error::new("Number of keys can't be greater than number of args"))?;
    let limit = intersection_limit(args)?;
    cx.reply.count(intersection(Operand::read_sets(&mut cx.keyspace, keys)?).take(limit).count());
    Ok(())
}
