//! `DUMP` and `RESTORE`, which serialize one value in the RDB format and load it back.

use super::hash::expiry::{is_costly_to_repeat, propagate_deadlines};
use super::prelude::*;
use crate::config::Config;
use crate::keyspace::{Entry, Usage};
use crate::persistence::rdb::payload::{self, Payload};
use crate::persistence::rdb::{Options, Settings};
use crate::types::{Hash, Item};

const RESTORE_SYNTAX: &str = "key ttl:integer serialized-value [REPLACE] [ABSTTL] \
    [IDLETIME seconds:integer] [FREQ frequency:integer]";

const fn restore(name: &'static str) -> Command {
    Command::write(name, -4, restore_command)
        .flags(&[Flag::MUST_REPLAY])
        .grows()
        .category(Category::KEYSPACE.union(Category::DANGEROUS))
        .keys(key::OVERWRITES)
}

pub const FAMILY: Family = Family {
    group: "generic",
    commands: &[
        Command::read("dump", 2, dump_command)
            .category(Category::KEYSPACE)
            .keys(key::READS)
            .tips(VARIES)
            .docs("2.6.0", "key", "Gives a key's value in the form that RESTORE takes."),
        restore("restore").docs("2.6.0", RESTORE_SYNTAX, "Creates a key from what DUMP gave."),
    ],
};

pub const CLUSTER_FAMILY: Family = Family {
    group: "server",
    commands: &[restore("restore-asking").flags(&[Flag::ASKING]).docs(
        "3.0.0",
        RESTORE_SYNTAX,
        "Restores a key, even into a slot that is being imported.",
    )],
};

pub fn payload_of(entry: &Entry, config: &Config) -> CommandResult<Vec<u8>> {
    payload::dump_value(entry.view(), Options::new(config))
        .map_err(|error| Error::new(error.to_string()))
}

/// DUMP key
fn dump_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let entry = cx.keyspace.read_entry(args.bytes()?);
    cx.reply.bulk_or_null(entry.map(|entry| payload_of(entry, &cx.config)).transpose()?);
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    usage: Option<Usage>,
}

impl RestoreOptions {
    fn parse(args: &mut Args) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(keyword) = args.keyword() {
            match (keyword.as_str(), options.usage) {
                ("REPLACE", _) => options.replaces = true,
                ("ABSTTL", _) => options.is_absolute = true,
                ("IDLETIME", None | Some(Usage::IdleSeconds(_))) => {
                    let seconds = narrow(args, "Invalid IDLETIME value, must be >= 0")?;
                    options.usage = Some(Usage::IdleSeconds(seconds));
                }
                ("FREQ", None | Some(Usage::Frequency(_))) => {
                    let count = narrow(args, "Invalid FREQ value, must be >= 0 and <= 255")?;
                    options.usage = Some(Usage::Frequency(count));
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    fn deadline_ms(&self, ttl_ms: i64, now_ms: i64) -> CommandResult<Option<i64>> {
        match ttl_ms {
            ..0 => Err(Error::new("Invalid TTL value, must be >= 0")),
            0 => Ok(None),
            _ if self.is_absolute => Ok(Some(ttl_ms)),
            _ => ttl_ms.checked_add(now_ms).map(Some).ok_or(Error::InvalidExpireTime),
        }
    }
}

/// Parses an integer argument as a `T`. An integer outside the range of `T` fails with
/// `error_text`.
fn narrow<T: TryFrom<i64>>(args: &mut Args, error_text: &str) -> CommandResult<T> {
    args.integer()?.try_into().map_err(|_| Error::new(error_text))
}

/// RESTORE key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]
fn restore_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, ttl_ms, sealed) = (args.bytes()?, args.integer(), args.bytes()?);
    let options = RestoreOptions::parse(args)?;
    if !options.replaces && cx.keyspace.write_entry(key).is_some() {
        return Err(Error::coded("BUSYKEY Target key name already exists."));
    }
    let deadline_ms = options.deadline_ms(ttl_ms?, cx.keyspace.now_ms())?;
    let entry = Payload::open(sealed)
        .ok_or(Error::coded("ERR DUMP payload version or checksum are wrong"))?
        .entry(key, Settings::new(&cx.config))
        .map_err(|error| Error::new(format!("Bad data format. {error}")))?;

    cx.reply.ok();
    if deadline_ms.is_some_and(|deadline_ms| deadline_ms <= cx.keyspace.now_for_expiry_ms()) {
        cx.delete_and_propagate(key, cx.keyspace.lazy_free.on_overwrite);
        return Ok(());
    }
    let expiring_fields = cx.keyspace.is_propagating().then(|| expiring_fields(&entry)).flatten();
    let overwrite = cx.keyspace.overwrite_of(key, entry.view().kind());
    cx.keyspace.insert(entry.with_deadline(deadline_ms));
    cx.keyspace.key_changed(key, Event::generic("restore"), 1);
    cx.keyspace.notify_overwrite(key, overwrite);
    // This comes after `key_changed`, which under an LRM policy restarts the idle time.
    if let Some(usage) = options.usage {
        cx.keyspace.set_usage(key, usage);
    }
    if let Some(fields) = expiring_fields {
        propagate_hash(cx, key, &fields, deadline_ms);
    } else if let Some(deadline_ms) = deadline_ms.filter(|_| !options.is_absolute) {
        let (request, deadline) = (args.request(), Decimal::new(deadline_ms));
        let start = request.iter().take(2).chain([&*deadline]);
        cx.propagate(start.chain(request.skip(3).iter()).chain([&b"ABSTTL"[..]]));
    }
    Ok(())
}

/// A copy of a hash field: its name, its value and its expiry time.
type Field = ([Vec<u8>; 2], Option<i64>);

/// Copies the fields of `entry` if it is a hash in which some field has an expiry time. Returns
/// `None` if the key is too long to propagate with each field.
fn expiring_fields(entry: &Entry) -> Option<Vec<Field>> {
    let hash = entry.collection::<Hash>().ok().filter(|hash| hash.next_deadline_ms().is_some())?;
    let copy =
        |(field, value): (Item, Item)| ([field.to_vec(), value.to_vec()], hash.deadline_ms(&field));
    (!is_costly_to_repeat(entry.key(), hash.len())).then(|| hash.iter().map(copy).collect())
}

/// Propagates a restored hash as commands. Redis and Valkey cannot read each other's payloads of a
/// hash with expiring fields, and a replica may be either.
fn propagate_hash(cx: &mut Context, key: &[u8], fields: &[Field], deadline_ms: Option<i64>) {
    cx.propagate([b"DEL", key]);
    let pairs = fields.iter().flat_map(|(pair, _)| pair).map(Vec::as_slice);
    cx.propagate([b"HSET", key].into_iter().chain(pairs));
    let deadlines = fields.iter().filter_map(|([name, _], time)| Some(((*time)?, &name[..])));
    propagate_deadlines(cx, key, deadlines.collect());
    if let Some(deadline_ms) = deadline_ms {
        cx.propagate([b"PEXPIREAT", key, &Decimal::new(deadline_ms)]);
    }
}
