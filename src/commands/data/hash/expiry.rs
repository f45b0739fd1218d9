//! Commands that set, read and remove the expiry times of hash fields, and `HGETDEL`.
//!
//! A change is propagated as its effects, with `HSET`, `HDEL`, `HPEXPIREAT` and `HPERSIST`. Every
//! Redis and Valkey that has field expiry applies those four commands in the same way.

use super::options::{self, Access, Conditions, Options};
use super::{read, write};
use crate::commands::data::expire::TimeForm;
use crate::commands::prelude::*;
use crate::keyspace::{Entry, Expiry};
use crate::resp::{Reply, Request};
use crate::types::Hash;

// What a command answers for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const KEY_AND_FIELDS: &str = "key <FIELDS numfields:integer field...>";
const HGETEX_SYNTAX: &str = "key [EX seconds:integer|PX milliseconds:integer|\
    EXAT unix-time-seconds:unix-time|PXAT unix-time-milliseconds:unix-time|PERSIST] \
    <FIELDS numfields:integer field...>";
const HSETEX_SYNTAX: &str = "key [NX|XX] [FNX|FXX] [EX seconds:integer|PX milliseconds:integer|\
    EXAT unix-time-seconds:unix-time|PXAT unix-time-milliseconds:unix-time|KEEPTTL] \
    <FIELDS numfields:integer <field value>...>";

pub const FAMILY: Family = Family { group: "hash", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    write("hexpire", -6, |cx, args| expire(cx, args, TimeForm::SECONDS)).keys(key::UPDATES).docs(
        "7.4.0",
        "key seconds:integer [NX|XX|GT|LT] <FIELDS numfields:integer field...>",
        "Makes fields expire in some seconds.",
    ),
    write("hpexpire", -6, |cx, args| expire(cx, args, TimeForm::MILLISECONDS))
        .keys(key::UPDATES)
        .docs(
            "7.4.0",
            "key milliseconds:integer [NX|XX|GT|LT] <FIELDS numfields:integer field...>",
            "Makes fields expire in some milliseconds.",
        ),
    write("hexpireat", -6, |cx, args| expire(cx, args, TimeForm::UNIX_SECONDS))
        .keys(key::UPDATES)
        .docs(
            "7.4.0",
            "key unix-time-seconds:unix-time [NX|XX|GT|LT] \
             <FIELDS numfields:integer field...>",
            "Makes fields expire at a time in seconds.",
        ),
    write("hpexpireat", -6, |cx, args| expire(cx, args, TimeForm::UNIX_MILLISECONDS))
        .keys(key::UPDATES)
        .docs(
            "7.4.0",
            "key unix-time-milliseconds:unix-time [NX|XX|GT|LT] \
             <FIELDS numfields:integer field...>",
            "Makes fields expire at a time in milliseconds.",
        ),
    read("httl", -5, |cx, args| time_to_live(cx, args, TimeForm::SECONDS))
        .fast()
        .tips(VARIES)
        .docs("7.4.0", KEY_AND_FIELDS, "Gives the seconds that fields have left."),
    read("hpttl", -5, |cx, args| time_to_live(cx, args, TimeForm::MILLISECONDS))
        .fast()
        .tips(VARIES)
        .docs("7.4.0", KEY_AND_FIELDS, "Gives the milliseconds that fields have left."),
    read("hexpiretime", -5, |cx, args| time_to_live(cx, args, TimeForm::UNIX_SECONDS)).fast().docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Gives the times at which fields expire, in seconds.",
    ),
    read("hpexpiretime", -5, |cx, args| time_to_live(cx, args, TimeForm::UNIX_MILLISECONDS))
        .fast()
        .docs("7.4.0", KEY_AND_FIELDS, "Gives the times at which fields expire, in milliseconds."),
    write("hpersist", -5, hpersist_command).keys(key::UPDATES).docs(
        "7.4.0",
        KEY_AND_FIELDS,
        "Keeps fields from expiring.",
    ),
    write("hgetdel", -5, hgetdel_command).keys(key::TAKES_FROM).docs(
        "8.0.0",
        KEY_AND_FIELDS,
        "Gives the values of fields, and removes the fields.",
    ),
    write("hgetex", -5, hgetex_command).keys(key::READS_AND_UPDATES).docs(
        "8.0.0",
        HGETEX_SYNTAX,
        "Gives the values of fields, and changes when the fields expire.",
    ),
    write("hsetex", -6, hsetex_command).grows().keys(key::UPDATES).docs(
        "8.0.0",
        HSETEX_SYNTAX,
        "Stores fields in a hash, with an expiry time.",
    ),
];

/// What a command does to each field that it selects.
#[derive(Clone, Copy)]
enum Change {
    ExpireAtMs(i64),
    Persist,
    Delete,
}

impl Change {
    /// Sets an expiry time, or deletes the field if that time has already passed.
    fn expire_at(cx: &Context, deadline_ms: i64) -> Self {
        let has_passed = deadline_ms <= cx.keyspace.now_for_expiry_ms();
        if has_passed { Self::Delete } else { Self::ExpireAtMs(deadline_ms) }
    }

    /// Changes a field, which must exist. Returns the reply for that field.
    fn apply(self, hash: &mut Hash, field: &[u8]) -> i64 {
        match self {
            Self::ExpireAtMs(deadline_ms) => {
                hash.set_deadline(field, deadline_ms);
                CHANGED
            }
            Self::Persist if hash.persist(field) => CHANGED,
            Self::Persist => NO_DEADLINE,
            Self::Delete => {
                hash.remove(field);
                DELETED
            }
        }
    }

    /// Reports and propagates the change, which has been applied to `fields`.
    fn report(self, cx: &mut Context, key: &[u8], fields: &[&[u8]]) {
        if fields.is_empty() {
            return;
        }
        match self {
            Self::ExpireAtMs(deadline_ms) => {
                cx.keyspace.fields_changed(key, Event::hash("hexpire"), fields.iter().copied());
                propagate_deadline(cx, key, fields, deadline_ms);
            }
            Self::Persist => {
                cx.keyspace.fields_changed(key, Event::hash("hpersist"), fields.iter().copied());
                let count = Decimal::new(fields.len() as i64);
                cx.propagate([b"HPERSIST", key, b"FIELDS", &count].iter().chain(fields));
            }
            Self::Delete => {
                cx.keyspace.fields_deleted(key, fields);
                cx.propagate([b"HDEL", key].iter().chain(fields));
            }
        }
    }
}

pub(super) fn propagate_deadline(cx: &mut Context, key: &[u8], fields: &[&[u8]], deadline_ms: i64) {
    let [time, count] = [deadline_ms, fields.len() as i64].map(Decimal::new);
    cx.propagate([b"HPEXPIREAT", key, &time, b"FIELDS", &count].iter().chain(fields));
}

/// Takes the key, and checks its type. Redis reports a wrong type before any other bad argument.
fn hash_key<'a>(cx: &mut Context, args: &mut Args<'a>) -> CommandResult<&'a [u8]> {
    let key = args.bytes()?;
    if cx.keyspace.expire_if_due(key) {
        cx.keyspace.db().get(key).map(Entry::collection::<Hash>).transpose()?;
    }
    Ok(key)
}

/// HEXPIRE key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...], HPEXPIRE, HEXPIREAT
/// and HPEXPIREAT
fn expire(cx: &mut Context, args: &mut Args, form: TimeForm) -> CommandResult {
    let key = hash_key(cx, args)?;
    let deadline_ms = options::deadline_ms(cx, args, form)?;
    let (conditions, fields) = Conditions::parse(cx, args)?;
    let change = Change::expire_at(cx, deadline_ms);
    change_fields(cx, key, fields, change, |current_ms| conditions.allow(current_ms, deadline_ms))
}

/// HPERSIST key FIELDS numfields field [field ...]
fn hpersist_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, fields) = (hash_key(cx, args)?, options::only_fields(cx, args)?);
    change_fields(cx, key, fields, Change::Persist, |_| true)
}

/// Applies `change` to each field whose current expiry time `is_allowed` accepts, and replies with
/// a number for each field.
fn change_fields(
    cx: &mut Context,
    key: &[u8],
    fields: Request,
    change: Change,
    is_allowed: impl Fn(Option<i64>) -> bool,
) -> CommandResult {
    let (mut outcomes, mut changed) = (vec![NO_FIELD; fields.len()], Vec::new());
    cx.keyspace.edit_hash(key, fields.iter(), |hash| {
        for (field, outcome) in fields.iter().zip(&mut outcomes) {
            *outcome = match hash.get(field) {
                None => NO_FIELD,
                Some(_) if is_allowed(hash.deadline_ms(field)) => change.apply(hash, field),
                Some(_) => CONDITION_NOT_MET,
            };
            if *outcome >= CHANGED {
                changed.push(field);
            }
        }
    })?;
    change.report(cx, key, &changed);
    cx.reply.array(outcomes.len());
    outcomes.into_iter().for_each(|outcome| cx.reply.integer(outcome));
    Ok(())
}

/// HTTL key FIELDS numfields field [field ...], HPTTL, HEXPIRETIME and HPEXPIRETIME
fn time_to_live(cx: &mut Context, args: &mut Args, form: TimeForm) -> CommandResult {
    let (key, fields) = (args.bytes()?, options::only_fields(cx, args));
    let (origin_ms, now_ms) =
        (form.origin_ms(cx.keyspace.now_ms()), cx.keyspace.now_for_expiry_ms());
    let (hash, fields) = (cx.keyspace.read::<Hash>(key)?, fields?);
    cx.reply.array(fields.len());
    for field in fields.iter() {
        let hash = hash.filter(|hash| hash.get_live(field, now_ms).is_some());
        cx.reply.integer(match hash.map(|hash| hash.deadline_ms(field)) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            // Unlike `TTL`, these commands round up.
            Some(Some(deadline_ms)) => (deadline_ms - origin_ms - 1).div_euclid(form.unit_ms()) + 1,
        });
    }
    Ok(())
}

/// HGETDEL key FIELDS numfields field [field ...]
fn hgetdel_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, fields) = (hash_key(cx, args)?, options::only_fields(cx, args)?);
    get_and_change(cx, key, fields, Some(Change::Delete))
}

/// HGETEX key [EX seconds | PX milliseconds | EXAT time | PXAT time | PERSIST]
/// FIELDS numfields field [field ...]
fn hgetex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, options) = (hash_key(cx, args)?, Options::parse(cx, args, Access::Get)?);
    let change = match options.expiry {
        Expiry::Keep => None,
        Expiry::Never => Some(Change::Persist),
        Expiry::AtMs(deadline_ms) => Some(Change::expire_at(cx, deadline_ms)),
    };
    get_and_change(cx, key, options.fields, change)
}

/// Replies with the value of each field, and applies `change` to the fields that exist.
fn get_and_change(
    cx: &mut Context,
    key: &[u8],
    fields: Request,
    change: Option<Change>,
) -> CommandResult {
    let mut changed = Vec::new();
    let mut answer = |reply: &mut Reply, hash: &mut Hash| {
        reply.array(fields.len());
        for field in fields.iter() {
            let value = hash.get(field);
            reply.bulk_or_null(value);
            if value.is_some() && change.is_some_and(|change| change.apply(hash, field) >= CHANGED)
            {
                changed.push(field);
            }
        }
    };
    if cx.keyspace.edit_hash(key, fields.iter(), |hash| answer(&mut cx.reply, hash))?.is_none() {
        answer(&mut cx.reply, &mut Hash::default());
    }
    if let Some(change) = change {
        change.report(cx, key, &changed);
    }
    Ok(())
}

/// HSETEX key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT time | PXAT time |
/// KEEPTTL] FIELDS numfields field value [field value ...]
fn hsetex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, options) = (args.bytes()?, Options::parse(cx, args, Access::Set)?);
    let fields: Vec<_> = options.fields.iter().step_by(2).collect();
    if !may_set(cx, key, &fields, &options)? {
        cx.reply.flag(false);
        return Ok(());
    }
    let change = match options.expiry {
        Expiry::AtMs(deadline_ms) => Some(Change::expire_at(cx, deadline_ms)),
        Expiry::Never | Expiry::Keep => None,
    };
    let (packing, mut kept_deadlines) = (cx.keyspace.packing, Vec::new());
    cx.keyspace.edit_or_create_hash(key, fields.iter().copied(), |hash| {
        for (&field, value) in fields.iter().zip(options.fields.iter().skip(1).step_by(2)) {
            hash.insert_keeping_deadline(field, value, &packing);
            match (change, options.expiry) {
                (Some(change), _) => _ = change.apply(hash, field),
                (None, Expiry::Keep) => {
                    kept_deadlines.extend(hash.deadline_ms(field).zip(Some(field)))
                }
                (None, _) => _ = hash.persist(field),
            }
        }
    })?;
    cx.keyspace.fields_changed(key, Event::hash("hset"), fields.iter().copied());
    if !matches!(change, Some(Change::Delete)) {
        propagate_fields(cx, key, options.fields, kept_deadlines);
    }
    if let Some(change) = change {
        change.report(cx, key, &fields);
    }
    cx.reply.flag(true);
    Ok(())
}

/// Propagates the setting of `pairs`, which are fields and values in turn. `deadlines` has each of
/// those fields that has an expiry time, with that time.
///
/// The commands are `HSET` and `HPEXPIREAT`, which Redis 7.4 understands too. If repeating the key
/// for each distinct time would take too much room, the command is one `HSETEX ... KEEPTTL`.
fn propagate_fields(cx: &mut Context, key: &[u8], pairs: Request, deadlines: Vec<(i64, &[u8])>) {
    if is_costly_to_repeat(key, deadlines.len()) {
        let count = Decimal::new(pairs.len() as i64 / 2);
        let start = [b"HSETEX", key, b"KEEPTTL", b"FIELDS", &count];
        return cx.propagate(start.into_iter().chain(pairs.iter()));
    }
    cx.propagate([b"HSET", key].into_iter().chain(pairs.iter()));
    propagate_deadlines(cx, key, deadlines);
}

/// Whether propagating `key` once for each of `field_count` fields could take far more room than
/// the request that named the fields.
pub fn is_costly_to_repeat(key: &[u8], field_count: usize) -> bool {
    const LONG_KEY_LEN: usize = 256;
    key.len() > LONG_KEY_LEN && field_count > 1
}

/// Propagates one `HPEXPIREAT` for each distinct time in `deadlines`, with the fields that have it.
pub fn propagate_deadlines(cx: &mut Context, key: &[u8], mut deadlines: Vec<(i64, &[u8])>) {
    deadlines.sort_by_key(|&(deadline_ms, _)| deadline_ms);
    for group in deadlines.chunk_by(|a, b| a.0 == b.0) {
        let fields: Vec<_> = group.iter().map(|&(_, field)| field).collect();
        propagate_deadline(cx, key, &fields, group[0].0);
    }
}

/// Whether the conditions of `HSETEX` hold.
fn may_set(
    cx: &mut Context,
    key: &[u8],
    fields: &[&[u8]],
    options: &Options,
) -> CommandResult<bool> {
    if options.fields_must_exist.is_none() && options.key_must_exist.is_none() {
        return Ok(true);
    }
    let existing = cx.keyspace.edit_hash(key, fields.iter().copied(), |hash| {
        fields.iter().filter(|field| hash.get(field).is_some()).count()
    })?;
    let wanted =
        options.fields_must_exist.map(|must_exist| if must_exist { fields.len() } else { 0 });
    Ok(options.key_must_exist.is_none_or(|must_exist| must_exist == existing.is_some())
        && wanted.is_none_or(|wanted| wanted == existing.unwrap_or(0)))
}
