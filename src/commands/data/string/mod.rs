//! Commands on strings.

mod condition;
mod edit;
mod increx;
mod lcs;
mod whole;

pub use edit::check_string_len;

use super::expire::TimeForm;
use super::prelude::*;

const fn read(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::read(name, arity, handler).category(Category::STRING).keys(key::READS)
}

const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::write(name, arity, handler).category(Category::STRING).keys(key::READS_AND_UPDATES)
}

pub const FAMILY: Family = Family { group: "string", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    read("get", 2, whole::get_command).fast().docs("1.0.0", "key", "Gives a string."),
    read("mget", -2, whole::mget_command)
        .fast()
        .keys(&[KeySpec::all_from(1, KeyFlag::READS)])
        .tips("request_policy:multi_shard")
        .docs("1.0.0", "key...", "Gives several strings."),
    write("getdel", 2, whole::getdel_command).fast().keys(key::TAKES_FROM).docs(
        "6.2.0",
        "key",
        "Gives a string and deletes it.",
    ),
    write("getex", -2, whole::getex_command).fast().docs(
        "6.2.0",
        "key [EX seconds:integer|PX milliseconds:integer|EXAT unix-time-seconds:unix-time|\
         PXAT unix-time-milliseconds:unix-time|PERSIST]",
        "Gives a string and changes when it expires.",
    ),
    write("getset", 3, whole::getset_command).grows().fast().docs(
        "1.0.0",
        "key value",
        "Stores a string and gives the one before.",
    ),
    write("set", -3, whole::set_command)
        .grows()
        .keys(&[KeySpec::one(1, KeyFlag::READS_AND_UPDATES.union(KeyFlag::VARIABLE_FLAGS))])
        .find_keys(whole::set_keys)
        .docs(
            "1.0.0",
            "key value [NX|XX|IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|\
             IFDNE ifdne-digest] [GET] [EX seconds:integer|PX milliseconds:integer|\
             EXAT unix-time-seconds:unix-time|PXAT unix-time-milliseconds:unix-time|KEEPTTL]",
            "Stores a string, whatever the key held.",
        ),
    write("setnx", 3, whole::msetnx_command)
        .grows()
        .fast()
        .keys(&[KeySpec::one(1, KeyFlag::CREATES)])
        .docs("1.0.0", "key value", "Stores a string, unless the key exists."),
    write("setex", 4, |cx, args| whole::set_expiring(cx, args, TimeForm::SECONDS))
        .grows()
        .keys(key::OVERWRITES)
        .docs("2.0.0", "key seconds:integer value", "Stores a string for some seconds."),
    write("psetex", 4, |cx, args| whole::set_expiring(cx, args, TimeForm::MILLISECONDS))
        .grows()
        .keys(key::OVERWRITES)
        .docs("2.6.0", "key milliseconds:integer value", "Stores a string for some milliseconds."),
    write("mset", -3, whole::mset_command)
        .grows()
        .keys(&[KeySpec::range(1, -1, 2, KeyFlag::OVERWRITES)])
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs("1.0.1", "<key value>...", "Stores several strings."),
    write("msetnx", -3, whole::msetnx_command)
        .grows()
        .keys(&[KeySpec::range(1, -1, 2, KeyFlag::CREATES)])
        .docs("1.0.1", "<key value>...", "Stores several strings, unless any of the keys exists."),
    write("msetex", -4, whole::msetex_command)
        .grows()
        .keys(&[KeySpec::counted_pairs(1, KeyFlag::OVERWRITES)])
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs(
            "8.4.0",
            "numkeys:integer <key value>... [NX|XX] [EX seconds:integer|PX milliseconds:integer|\
             EXAT unix-time-seconds:unix-time|PXAT unix-time-milliseconds:unix-time|KEEPTTL]",
            "Stores several strings with one expiry time.",
        ),
    read("digest", 2, condition::digest_command).fast().docs(
        "8.4.0",
        "key",
        "Gives the XXH3 hash of a string.",
    ),
    write("delex", -2, condition::delex_command)
        .fast()
        .keys(&[KeySpec::one(1, KeyFlag::REMOVES_FROM.union(KeyFlag::VARIABLE_FLAGS))])
        .find_keys(condition::delex_keys)
        .docs(
            "8.4.0",
            "key [IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest]",
            "Deletes a key if its value or its digest meets a condition.",
        ),
    write("delifeq", 3, condition::delifeq_command)
        .fast()
        .keys(&[KeySpec::one(1, KeyFlag::DELETES)])
        .docs("9.0.0", "key value", "Deletes a string if it has the given value."),
    read("strlen", 2, edit::strlen_command).fast().keys(key::INSPECTS).docs(
        "2.2.0",
        "key",
        "Gives a string's length in bytes.",
    ),
    read("getrange", 4, edit::getrange_command).docs(
        "2.4.0",
        "key start:integer end:integer",
        "Gives a part of a string.",
    ),
    read("substr", 4, edit::getrange_command).docs(
        "1.0.0",
        "key start:integer end:integer",
        "Is the old name of GETRANGE.",
    ),
    write("setrange", 4, edit::setrange_command).grows().keys(key::UPDATES).docs(
        "2.2.0",
        "key offset:integer value",
        "Overwrites a part of a string.",
    ),
    write("append", 3, edit::append_command).grows().fast().keys(key::INSERTS).docs(
        "2.0.0",
        "key value",
        "Adds to the end of a string.",
    ),
    write("incr", 2, |cx, args| edit::increment(cx, args.bytes()?, 1)).grows().fast().docs(
        "1.0.0",
        "key",
        "Adds one to an integer.",
    ),
    write("decr", 2, |cx, args| edit::increment(cx, args.bytes()?, -1)).grows().fast().docs(
        "1.0.0",
        "key",
        "Takes one from an integer.",
    ),
    write("incrby", 3, |cx, args| edit::increment(cx, args.bytes()?, args.integer()?))
        .grows()
        .fast()
        .docs("1.0.0", "key increment:integer", "Adds to an integer."),
    write("decrby", 3, edit::decrby_command).grows().fast().docs(
        "1.0.0",
        "key decrement:integer",
        "Takes from an integer.",
    ),
    write("incrbyfloat", 3, edit::incrbyfloat_command).grows().fast().docs(
        "2.6.0",
        "key increment:double",
        "Adds to a decimal number.",
    ),
    write("increx", -2, increx::increx_command).grows().fast().docs(
        "8.8.0",
        "key [BYFLOAT float:double|BYINT integer:integer] [LBOUND lowerbound] [UBOUND upperbound] \
         [SATURATE] [EX seconds:integer|PX milliseconds:integer|\
         EXAT unix-time-seconds:unix-time|PXAT unix-time-milliseconds:unix-time|PERSIST] [ENX]",
        "Adds to a number within bounds, and changes when it expires.",
    ),
    read("lcs", -3, lcs::lcs_command).keys(&[KeySpec::range(1, 1, 1, KeyFlag::READS)]).docs(
        "7.0.0",
        "key1:key key2:key [LEN] [IDX] [MINMATCHLEN min-match-len:integer] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    ),
];
