//! Commands on sets.

mod combine;
mod members;

use super::collection::algebra::Operation::{Difference, Intersection, Union};
use super::collection::random::random_command;
use super::collection::{len_command, remove_command};
use super::prelude::*;
use crate::types::Set;

const fn read(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::read(name, arity, handler).category(Category::SET).keys(key::READS)
}

const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::write(name, arity, handler).category(Category::SET)
}

const fn combination(name: &'static str, handler: DataHandler) -> Command {
    const SOURCES: &[KeySpec] = &[KeySpec::all_from(1, KeyFlag::READS)];
    read(name, -2, handler).keys(SOURCES).tips(UNORDERED)
}

const fn store(name: &'static str, handler: DataHandler) -> Command {
    const KEYS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::OVERWRITES), STORED_SOURCES];
    write(name, -3, handler).grows().keys(KEYS)
}

const STORED_SOURCES: KeySpec = KeySpec::all_from(2, KeyFlag::READS);

pub const FAMILY: Family = Family { group: "set", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    write("sadd", -3, members::sadd_command).grows().fast().keys(key::INSERTS).docs(
        "1.0.0",
        "key member...",
        "Adds members to a set.",
    ),
    write("srem", -3, |cx, args| remove_command(cx, args, Set::remove, Event::set("srem")))
        .fast()
        .keys(key::REMOVES_FROM)
        .docs("1.0.0", "key member...", "Removes members from a set."),
    write("smove", 4, members::smove_command)
        .fast()
        .keys(&[KeySpec::one(1, KeyFlag::TAKES_FROM), KeySpec::one(2, KeyFlag::INSERTS)])
        .docs(
            "1.0.0",
            "source:key destination:key member",
            "Moves a member from one set to another.",
        ),
    write("spop", -2, members::spop_command).fast().keys(key::TAKES_FROM).tips(VARIES).docs(
        "1.0.0",
        "key [count:integer]",
        "Takes random members from a set.",
    ),
    read("scard", 2, |cx, args| len_command(cx, args, Set::len)).fast().keys(key::INSPECTS).docs(
        "1.0.0",
        "key",
        "Counts a set's members.",
    ),
    read("sismember", 3, members::sismember_command).fast().keys(key::INSPECTS).docs(
        "1.0.0",
        "key member",
        "Says whether a set has a member.",
    ),
    read("smismember", -3, members::smismember_command).fast().docs(
        "6.2.0",
        "key member...",
        "Says which of several members a set has.",
    ),
    read("smembers", 2, members::smembers_command).tips(UNORDERED).docs(
        "1.0.0",
        "key",
        "Gives all members of a set.",
    ),
    read("srandmember", -2, random_command::<Set>).tips(VARIES).docs(
        "1.0.0",
        "key [count:integer]",
        "Gives random members of a set.",
    ),
    read("sscan", -3, members::sscan_command).tips(VARIES).docs(
        "2.8.0",
        "key cursor:integer [MATCH pattern] [COUNT count:integer]",
        "Walks a set, a few members at a time.",
    ),
    combination("sunion", |cx, args| combine::answer(cx, args, Union)).docs(
        "1.0.0",
        "key...",
        "Gives the members that any of the sets has.",
    ),
    combination("sinter", combine::sinter_command).docs(
        "1.0.0",
        "key...",
        "Gives the members that all of the sets have.",
    ),
    combination("sdiff", |cx, args| combine::answer(cx, args, Difference)).docs(
        "1.0.0",
        "key...",
        "Gives the members that only the first of the sets has.",
    ),
    store("sunionstore", |cx, args| combine::store(cx, args, Union)).docs(
        "1.0.0",
        "destination:key key...",
        "Stores what SUNION would give.",
    ),
    store("sinterstore", |cx, args| combine::store(cx, args, Intersection))
        .keys(&[KeySpec::one(1, KeyFlag::UPDATES), STORED_SOURCES])
        .docs("1.0.0", "destination:key key...", "Stores what SINTER would give."),
    store("sdiffstore", |cx, args| combine::store(cx, args, Difference)).docs(
        "1.0.0",
        "destination:key key...",
        "Stores what SDIFF would give.",
    ),
    read("sintercard", -3, combine::sintercard_command)
        .keys(&[KeySpec::counted(1, KeyFlag::READS)])
        .docs(
            "7.0.0",
            "numkeys:integer key... [LIMIT limit:integer]",
            "Counts what SINTER would give.",
        ),
];
