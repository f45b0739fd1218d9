//! `SORT` and `SORT_RO`. `BY` and `GET` patterns read keys that the request does not name, so the
//! usual ACL and cluster checks cannot see those keys. This module decides whether such patterns
//! are allowed, and `data::sort` does the sorting.

use super::prelude::*;
use crate::commands::data;
use crate::engine::table::FoundKeys;
use crate::resp::Request;

const CATEGORIES: Category =
    Category::SET.union(Category::SORTEDSET).union(Category::LIST).union(Category::DANGEROUS);
const SOURCE: KeySpec = KeySpec::one(1, KeyFlag::READS);
const BY_PATTERN: KeySpec = KeySpec::unknown(KeyFlag::READS);

pub const FAMILY: Family = Family { group: "generic", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    Command::admin("sort", -2, |engine, args| sort(engine, args, true)).flags(&[Flag::WRITE])
        .grows().category(CATEGORIES)
        .keys(&[SOURCE, BY_PATTERN, KeySpec::unknown(KeyFlag::OVERWRITES)]).find_keys(sort_keys).docs(
        "1.0.0",
        "key [BY pattern] [LIMIT offset:integer count:integer] [GET pattern]... [ASC|DESC] [ALPHA] \
         [STORE destination:key]",
        "Sorts a list, a set or a sorted set, and gives or stores the result.",
    ),
    Command::admin("sort_ro", -2, |engine, args| sort(engine, args, false)).flags(&[Flag::READONLY])
        .category(CATEGORIES)
        .keys(&[SOURCE, BY_PATTERN]).find_keys(|_| smallvec::smallvec![(1, KeyFlag::READS)]).docs(
        "7.0.0",
        "key [BY pattern] [LIMIT offset:integer count:integer] [GET pattern]... [ASC|DESC] [ALPHA]",
        "Is SORT without STORE.",
    ),
];

fn sort_keys(request: Request) -> FoundKeys {
    let (mut args, mut destination) = (Args::new(request, 2), None);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "LIMIT" => _ = args.nth(1),
            "BY" | "GET" => _ = args.next(),
            "STORE" if args.next().is_some() => destination = Some(request.len() - args.len() - 1),
            _ => {}
        }
    }
    std::iter::once((1, KeyFlag::READS))
        .chain(destination.map(|index| (index, KeyFlag::OVERWRITES)))
        .collect()
}

/// SORT key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA] [STORE key],
/// and SORT_RO
fn sort(engine: &mut Engine, args: &mut Args, may_store: bool) -> CommandResult {
    let no_lookups = match engine.cluster {
        Some(_) => Some("in Cluster mode"),
        None if engine.may_read_every_key(args.request()) => None,
        None => Some("due to insufficient ACL permissions"),
    };
    data::sort::sort(&mut engine.cx, args, may_store, no_lookups)
}
