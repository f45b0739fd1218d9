//! HyperLogLog commands, which estimate the number of distinct elements and store their state in a
//! string value.

use super::prelude::*;
use crate::keyspace::Keyspace;
use crate::types::hyperloglog::{self, Counter, CounterMut, Invalid, Union};

const fn row(name: &'static str, arity: i32, handler: DataHandler) -> Command {
    Command::new(name, arity, handler).category(Category::HYPERLOGLOG)
}

/// The key flags of a command that reads a HyperLogLog but may also rewrite how it is stored.
const REWRITES: KeyFlag = KeyFlag::RW.union(KeyFlag::ACCESS);

pub const FAMILY: Family = Family {
    group: "hyperloglog",
    commands: &[
        row("pfadd", -2, pfadd_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM, Flag::FAST])
            .keys(key::INSERTS)
            .docs("2.8.9", "key [element...]", "Shows elements to a counter."),
        row("pfcount", -2, pfcount_command)
            .flags(&[Flag::READONLY, Flag::MAY_REPLICATE])
            .keys(&[KeySpec::all_from(1, REWRITES)])
            .docs("2.8.9", "key...", "Estimates how many distinct elements counters have seen."),
        row("pfmerge", -2, pfmerge_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM])
            .keys(&[
                KeySpec::one(1, REWRITES.union(KeyFlag::INSERT)),
                KeySpec::all_from(2, KeyFlag::READS),
            ])
            .docs(
                "2.8.9",
                "destkey [sourcekey...]",
                "Adds to a counter all that others have seen.",
            ),
        row("pfdebug", 3, pfdebug_command)
            .flags(&[Flag::WRITE, Flag::DENYOOM, Flag::ADMIN])
            .keys(&[KeySpec::one(2, REWRITES)])
            .docs("2.8.9", "subcommand key", "Shows or changes how a counter is encoded."),
        row("pfselftest", 1, pfselftest_command).flags(&[Flag::ADMIN]).docs(
            "2.8.9",
            "",
            "Checks the encodings and the accuracy of counters.",
        ),
    ],
};

const PFADD: Event = Event::string("pfadd");

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::coded(match invalid {
            Invalid::NotHyperLogLog => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Invalid::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

/// Opens the key's HyperLogLog for writing, creating it if the key is missing. The returned flag is
/// true if the HyperLogLog was created.
fn write_or_create<'a>(
    keyspace: &'a mut Keyspace,
    key: &[u8],
) -> CommandResult<(CounterMut<'a>, bool)> {
    let is_new = !keyspace.expire_if_due(key);
    let string = keyspace.write_or_create_string(key)?;
    if is_new {
        string.extend_from_slice(hyperloglog::EMPTY);
    }
    Ok((CounterMut::open(string)?, is_new))
}

fn read_union(keyspace: &mut Keyspace, keys: Args) -> CommandResult<Union> {
    let mut union = Union::default();
    for key in keys {
        if let Some(string) = keyspace.read_string(key)? {
            union.include(Counter::open(string)?)?;
        }
    }
    Ok(union)
}

/// PFADD key [element ...]
fn pfadd_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    let (mut counter, is_new) = write_or_create(&mut cx.keyspace, key)?;
    let raised = args.filter(|element| counter.add(element, cx.config.hll_sparse_max_bytes));
    let changes = raised.count() + usize::from(is_new);
    cx.reply.flag(changes > 0);
    if changes > 0 {
        counter.forget_count();
        cx.keyspace.key_changed(key, PFADD, changes);
    }
    Ok(())
}

/// PFCOUNT key [key ...]
fn pfcount_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let count = match args.len() {
        1 => count_with_cache(&mut cx.keyspace, args.bytes()?)?,
        _ => read_union(&mut cx.keyspace, args.clone())?.count(),
    };
    cx.reply.integer(count);
    Ok(())
}

/// Returns the estimated cardinality, recomputing the cached estimate if it is stale. The cache is
/// stored in the string value, so refreshing the cache counts as a write and is propagated.
fn count_with_cache(keyspace: &mut Keyspace, key: &[u8]) -> CommandResult<i64> {
    let string = keyspace.read_string(key)?.unwrap_or(hyperloglog::EMPTY);
    if let Some(count) = Counter::open(string)?.cached_count() {
        return Ok(count);
    }
    let count = CounterMut::open(keyspace.write_or_create_string(key)?)?.count();
    keyspace.key_changed(key, Event::NONE, 1);
    Ok(count)
}

/// PFMERGE destkey [sourcekey ...]
fn pfmerge_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let union = read_union(&mut cx.keyspace, args.clone())?;
    let key = args.bytes()?;
    write_or_create(&mut cx.keyspace, key)?.0.merge(&union, cx.config.hll_sparse_max_bytes);
    cx.reply.ok();
    cx.keyspace.key_changed(key, PFADD, 1);
    Ok(())
}

/// PFDEBUG <ENCODING | DECODE | TODENSE | GETREG> key
fn pfdebug_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (subcommand, key) = (args.keyword().ok_or(Error::Syntax)?, args.bytes()?);
    if !cx.keyspace.expire_if_due(key) {
        return Err(Error::data("The specified key does not exist"));
    }
    let string = cx.keyspace.write_or_create_string(key)?;
    let counter = Counter::open(string)?;
    match subcommand.as_str() {
        "ENCODING" => cx.reply.status(if counter.is_dense() { "dense" } else { "sparse" }),
        "DECODE" => {
            let runs = counter.describe_runs();
            cx.reply.bulk(runs.ok_or_else(|| Error::data("HLL encoding is not sparse"))?);
        }
        "TODENSE" => {
            let was_sparse = CounterMut::open(string)?.make_dense();
            cx.reply.flag(was_sparse);
            cx.keyspace.count_changes(was_sparse.into());
        }
        "GETREG" => {
            let mut counter = CounterMut::open(string)?;
            let (was_sparse, union) = (counter.make_dense(), counter.union());
            cx.reply.array(union.registers().len());
            union.registers().iter().for_each(|&rank| cx.reply.count(rank.into()));
            cx.keyspace.count_changes(was_sparse.into());
        }
        _ => return Err(Error::quoting("Unknown PFDEBUG subcommand '", subcommand.as_sent, "'")),
    }
    Ok(())
}

/// PFSELFTEST
fn pfselftest_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    hyperloglog::self_test(&mut cx.keyspace.rng, cx.config.hll_sparse_max_bytes)
        .map_err(|failure| Error::new(format!("TESTFAILED {failure}")))?;
    cx.reply.ok();
    Ok(())
}
