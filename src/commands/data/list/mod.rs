//! Commands on lists.

mod ends;
mod inside;

use super::collection::len_command;
use super::collection::pop::{blocking_mpop_command, blocking_pop, mpop_command};
use super::prelude::*;
use crate::types::End::{Back, Front};
use crate::types::List;

const fn read(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::read(name, arity, handler).category(Category::LIST).keys(key::READS)
}

const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::write(name, arity, handler).category(Category::LIST).keys(key::TAKES_FROM)
}

const fn push(name: &'static str, handler: DataHandler) -> Command {
    write(name, -3, handler).grows().fast().keys(key::INSERTS)
}

const fn blocking(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    write(name, arity, handler).flags(&[Flag::BLOCKING])
}

const ALL_BUT_TIMEOUT: &[KeySpec] = &[KeySpec::range(1, -2, 1, KeyFlag::TAKES_FROM)];
const SOURCE_AND_DESTINATION: &[KeySpec] =
    &[KeySpec::one(1, KeyFlag::TAKES_FROM), KeySpec::one(2, KeyFlag::INSERTS)];

pub const FAMILY: Family = Family { group: "list", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    push("lpush", |cx, args| ends::push(cx, args, Front)).docs(
        "1.0.0",
        "key element...",
        "Adds elements to the left of a list.",
    ),
    push("rpush", |cx, args| ends::push(cx, args, Back)).docs(
        "1.0.0",
        "key element...",
        "Adds elements to the right of a list.",
    ),
    push("lpushx", |cx, args| ends::push_if_exists(cx, args, Front)).docs(
        "2.2.0",
        "key element...",
        "Is LPUSH, if the list exists.",
    ),
    push("rpushx", |cx, args| ends::push_if_exists(cx, args, Back)).docs(
        "2.2.0",
        "key element...",
        "Is RPUSH, if the list exists.",
    ),
    write("lpop", -2, |cx, args| ends::pop(cx, args, Front)).fast().docs(
        "1.0.0",
        "key [count:integer]",
        "Takes elements from the left of a list.",
    ),
    write("rpop", -2, |cx, args| ends::pop(cx, args, Back)).fast().docs(
        "1.0.0",
        "key [count:integer]",
        "Takes elements from the right of a list.",
    ),
    blocking("blpop", -3, |cx, args| blocking_pop::<List>(cx, args, Front))
        .keys(ALL_BUT_TIMEOUT)
        .docs(
            "2.0.0",
            "key... timeout:double",
            "Takes the leftmost element of the first list that has one, or waits for it.",
        ),
    blocking("brpop", -3, |cx, args| blocking_pop::<List>(cx, args, Back))
        .keys(ALL_BUT_TIMEOUT)
        .docs(
            "2.0.0",
            "key... timeout:double",
            "Takes the rightmost element of the first list that has one, or waits for it.",
        ),
    write("lmpop", -4, mpop_command::<List>)
        .keys(&[KeySpec::counted(1, KeyFlag::TAKES_FROM)])
        .docs(
            "7.0.0",
            "numkeys:integer key... <LEFT|RIGHT> [COUNT count:integer]",
            "Takes elements from the first list that has any.",
        ),
    blocking("blmpop", -5, blocking_mpop_command::<List>)
        .keys(&[KeySpec::counted(2, KeyFlag::TAKES_FROM)])
        .docs(
            "7.0.0",
            "timeout:double numkeys:integer key... <LEFT|RIGHT> [COUNT count:integer]",
            "Is LMPOP, but waits for an element.",
        ),
    write("lmove", 5, ends::lmove_command).grows().keys(SOURCE_AND_DESTINATION).docs(
        "6.2.0",
        "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT>",
        "Moves an element from an end of one list to an end of another.",
    ),
    blocking("blmove", 6, ends::blmove_command).grows().keys(SOURCE_AND_DESTINATION).docs(
        "6.2.0",
        "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT> timeout:double",
        "Is LMOVE, but waits for an element.",
    ),
    write("rpoplpush", 3, ends::rpoplpush_command).grows().keys(SOURCE_AND_DESTINATION).docs(
        "1.2.0",
        "source:key destination:key",
        "Is LMOVE from the right to the left.",
    ),
    blocking("brpoplpush", 4, ends::brpoplpush_command).grows().keys(SOURCE_AND_DESTINATION).docs(
        "2.2.0",
        "source:key destination:key timeout:double",
        "Is BLMOVE from the right to the left.",
    ),
    read("llen", 2, |cx, args| len_command(cx, args, List::len)).fast().keys(key::INSPECTS).docs(
        "1.0.0",
        "key",
        "Counts a list's elements.",
    ),
    read("lindex", 3, inside::lindex_command).docs(
        "1.0.0",
        "key index:integer",
        "Gives the element at an index.",
    ),
    read("lrange", 4, inside::lrange_command).docs(
        "1.0.0",
        "key start:integer stop:integer",
        "Gives the elements between two indexes.",
    ),
    read("lpos", -3, inside::lpos_command).docs(
        "6.0.6",
        "key element [RANK rank:integer] [COUNT num-matches:integer] [MAXLEN len:integer]",
        "Finds the indexes at which a list has an element.",
    ),
    write("lset", 4, inside::lset_command).grows().keys(key::UPDATES).docs(
        "1.0.0",
        "key index:integer element",
        "Replaces the element at an index.",
    ),
    write("linsert", 5, inside::linsert_command).grows().keys(key::INSERTS).docs(
        "2.2.0",
        "key <BEFORE|AFTER> pivot element",
        "Adds an element beside another.",
    ),
    write("lrem", 4, inside::lrem_command).keys(key::REMOVES_FROM).docs(
        "1.0.0",
        "key count:integer element",
        "Removes copies of an element from a list.",
    ),
    write("ltrim", 4, inside::ltrim_command).keys(key::REMOVES_FROM).docs(
        "1.0.0",
        "key start:integer stop:integer",
        "Keeps only the elements between two indexes.",
    ),
];
