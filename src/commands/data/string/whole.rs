//! Getting and setting whole strings.

use super::condition::{Comparison, Condition};
use crate::commands::data::expire::{TimeForm, apply_deadline, remove_deadline};
use crate::commands::prelude::*;
use crate::engine::table::FoundKeys;
use crate::keyspace::{Entry, Expiry, Freeing, Kind};
use crate::resp::Request;
use crate::text::number::parse_integer;

/// GET key
pub fn get_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    reply_with_string(cx, args.bytes()?).map(drop)
}

/// Replies with the key's string, or with null if the key is missing. Returns whether the key
/// exists.
#[inline]
fn reply_with_string(cx: &mut Context, key: &[u8]) -> CommandResult<bool> {
    let string = cx.keyspace.read_string(key)?;
    cx.reply.bulk_or_null(string);
    Ok(string.is_some())
}

/// MGET key [key ...]
pub fn mget_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.array(args.len());
    args.for_each(|key| cx.reply.bulk_or_null(cx.keyspace.read_string(key).unwrap_or(None)));
    Ok(())
}

/// GETDEL key
pub fn getdel_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.bytes()?;
    if reply_with_string(cx, key)? {
        cx.delete_and_propagate(key, Freeing::Now);
    }
    Ok(())
}

/// The option of `SET`, `GETEX` and their kin that says what happens to the key's expiry time.
#[derive(Clone, Copy, Default)]
pub enum DeadlineOption<'a> {
    #[default]
    Absent,
    /// The option that takes no time argument: `KEEPTTL` for `SET`, or `PERSIST` for `GETEX`.
    Word,
    Time(TimeForm, &'a [u8]),
}

impl<'a> DeadlineOption<'a> {
    /// Parses `option`, which must be `EX`, `PX`, `EXAT`, `PXAT` or `word` (`KEEPTTL` or
    /// `PERSIST`). Repeating an option is allowed, but combining different options is a syntax
    /// error.
    pub fn update(&mut self, option: &str, word: &str, args: &mut Args<'a>) -> CommandResult {
        let form = match option {
            "EX" => Some(TimeForm::SECONDS),
            "PX" => Some(TimeForm::MILLISECONDS),
            "EXAT" => Some(TimeForm::UNIX_SECONDS),
            "PXAT" => Some(TimeForm::UNIX_MILLISECONDS),
            _ => None,
        };
        *self = match (*self, form) {
            (Self::Absent | Self::Word, None) if option == word => Self::Word,
            (Self::Absent, Some(form)) => Self::Time(form, args.bytes()?),
            (Self::Time(earlier, _), Some(form)) if earlier == form => {
                Self::Time(form, args.bytes()?)
            }
            _ => return Err(Error::Syntax),
        };
        Ok(())
    }

    /// The expiry time that `SET` or `MSETEX` gives a key.
    #[inline]
    fn expiry_of_set(self, cx: &Context) -> CommandResult<Expiry> {
        match self {
            Self::Absent => Ok(Expiry::Never),
            Self::Word => Ok(Expiry::Keep),
            Self::Time(form, time) => deadline_ms(cx, form, time).map(Expiry::AtMs),
        }
    }
}

pub fn deadline_ms(cx: &Context, form: TimeForm, time: &[u8]) -> CommandResult<i64> {
    match parse_integer(time).ok_or(Error::NotAnInteger)? {
        ..=0 => Err(Error::InvalidExpireTime),
        time => form.deadline_ms(time, cx.keyspace.now_ms()),
    }
}

/// GETEX key [EX seconds | PX milliseconds | EXAT time | PXAT time | PERSIST]
pub fn getex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut deadline) = (args.bytes()?, DeadlineOption::Absent);
    while let Some(option) = args.keyword() {
        deadline.update(option.as_str(), "PERSIST", args)?;
    }
    if reply_with_string(cx, key)? {
        match deadline {
            DeadlineOption::Absent => {}
            DeadlineOption::Word => _ = remove_deadline(cx, key),
            DeadlineOption::Time(form, time) => {
                apply_deadline(cx, key, deadline_ms(cx, form, time)?)
            }
        }
    }
    Ok(())
}

#[inline]
fn store(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    cx.keyspace.before_overwrite(key, Kind::String);
    cx.keyspace.set_string(key, value, expiry);
    cx.keyspace.key_changed(key, Event::string("set"), 1);
    if let Expiry::AtMs(_) = expiry {
        cx.keyspace.notify(key, Event::generic("expire"));
    }
}

/// If `expiry` is a time that has passed, deletes the key and returns true. The caller then stores
/// nothing.
pub fn delete_if_past(cx: &mut Context, key: &[u8], expiry: Expiry) -> bool {
    let Expiry::AtMs(deadline_ms) = expiry else { return false };
    let is_past = deadline_ms <= cx.keyspace.now_for_expiry_ms();
    if is_past && cx.keyspace.write_entry(key).is_some() {
        apply_deadline(cx, key, deadline_ms);
    }
    is_past
}

/// Propagates a plain `SET`, with no condition and with the expiry time as a Unix time. Every
/// replica understands that form, and it means the same whenever it is replayed.
pub fn propagate_set(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    match expiry {
        Expiry::Never => cx.propagate([b"SET", key, value]),
        Expiry::Keep => cx.propagate([b"SET", key, value, b"KEEPTTL"]),
        Expiry::AtMs(ms) => cx.propagate([b"SET", key, value, b"PXAT", &Decimal::new(ms)]),
    }
}

/// SET key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET]
/// [EX seconds | PX milliseconds | EXAT time | PXAT time | KEEPTTL]
pub fn set_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let (mut must_exist, mut returns_old, mut deadline) = (None, false, DeadlineOption::Absent);
    let mut condition: Option<Condition> = None;
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "NX" if must_exist != Some(true) => must_exist = Some(false),
            "XX" if must_exist != Some(false) => must_exist = Some(true),
            "GET" => returns_old = true,
            other => match Comparison::named(other) {
                Some(comparison)
                    if must_exist.is_none()
                        && condition.is_none_or(|earlier| earlier.comparison == comparison) =>
                {
                    condition = Some(Condition { comparison, operand: args.bytes()? });
                }
                _ => deadline.update(other, "KEEPTTL", args)?,
            },
        }
    }
    let expiry = deadline.expiry_of_set(cx)?;
    if returns_old {
        reply_with_string(cx, key)?;
    }
    let mut applies =
        must_exist.is_none_or(|wanted| cx.keyspace.write_entry(key).is_some() == wanted);
    if applies && let Some(condition) = condition {
        let current = cx.keyspace.write_entry(key).map(Entry::string).transpose()?;
        applies = condition.holds_for(current)?;
    }
    match (returns_old, applies) {
        (true, _) => {}
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    // Redis 8 deletes the key if the expiry time has passed. Without a condition, `SET` does what
    // Redis 7.2 does: it stores a key that has already expired.
    if !applies || (condition.is_some() && delete_if_past(cx, key, expiry)) {
        return Ok(());
    }
    store(cx, key, value, expiry);
    match deadline {
        _ if condition.is_some() => propagate_set(cx, key, value, expiry),
        DeadlineOption::Time(form, _) if form != TimeForm::UNIX_MILLISECONDS => {
            propagate_set(cx, key, value, expiry);
        }
        _ if returns_old => {
            let arguments = args.request().iter().enumerate();
            let kept =
                arguments.filter(|(index, word)| *index < 3 || !word.eq_ignore_ascii_case(b"GET"));
            cx.propagate(kept.map(|(_, word)| word));
        }
        _ => {}
    }
    Ok(())
}

/// Finds the key of a `SET` request. The key needs read access only if the `GET` option is given.
/// Every argument after the value counts as a possible option, so that no `GET` can be overlooked.
pub fn set_keys(request: Request) -> FoundKeys {
    let (mut words, mut flags) = (Args::new(request.skip(3), 0), KeyFlag::OVERWRITES);
    while let Some(word) = words.keyword() {
        if word.as_str() == "GET" {
            return smallvec::smallvec![(1, KeyFlag::READS_AND_UPDATES)];
        }
        if Comparison::named(word.as_str()).is_some() {
            flags = KeyFlag::UPDATES;
        }
    }
    smallvec::smallvec![(1, flags)]
}

/// GETSET key value
pub fn getset_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, value) = (args.bytes()?, args.bytes()?);
    reply_with_string(cx, key)?;
    store(cx, key, value, Expiry::Never);
    propagate_set(cx, key, value, Expiry::Never);
    Ok(())
}

/// SETEX key seconds value, and PSETEX
pub fn set_expiring(cx: &mut Context, args: &mut Args, form: TimeForm) -> CommandResult {
    let (key, deadline_ms) = (args.bytes()?, deadline_ms(cx, form, args.bytes()?)?);
    let value = args.bytes()?;
    store(cx, key, value, Expiry::AtMs(deadline_ms));
    propagate_set(cx, key, value, Expiry::AtMs(deadline_ms));
    cx.reply.ok();
    Ok(())
}

/// MSET key value [key value ...]
pub fn mset_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    args.pairs()?.for_each(|(key, value)| store(cx, key, value, Expiry::Never));
    cx.reply.ok();
    Ok(())
}

/// MSETNX key value [key value ...], and SETNX
pub fn msetnx_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let pairs = args.pairs()?;
    let all_new = pairs.clone().all(|(key, _)| cx.keyspace.write_entry(key).is_none());
    if all_new {
        pairs.for_each(|(key, value)| store(cx, key, value, Expiry::Never));
    }
    cx.reply.flag(all_new);
    Ok(())
}

/// MSETEX numkeys key value [key value ...] [NX | XX]
/// [EX seconds | PX milliseconds | EXAT time | PXAT time | KEEPTTL]
pub fn msetex_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let count = args.integer_in(1..=i32::MAX.into(), "invalid numkeys value")? as usize;
    let words =
        args.several(2 * count).map_err(|_| Error::new("wrong number of key-value pairs"))?;
    let pairs = Args::new(words, 0).pairs()?;
    let (mut must_exist, mut deadline) = (None, DeadlineOption::Absent);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "NX" if must_exist != Some(true) => must_exist = Some(false),
            "XX" if must_exist != Some(false) => must_exist = Some(true),
            other => deadline.update(other, "KEEPTTL", args)?,
        }
    }
    let expiry = deadline.expiry_of_set(cx)?;
    let applies = must_exist.is_none_or(|wanted| {
        pairs.clone().all(|(key, _)| cx.keyspace.write_entry(key).is_some() == wanted)
    });
    cx.reply.flag(applies);
    if !applies {
        return Ok(());
    }
    for (key, value) in pairs {
        cx.keyspace.before_overwrite(key, Kind::String);
        cx.keyspace.set_string(key, value, expiry);
        // Unlike for `SET`, Redis sends the `expire` event before the `set` event.
        if let Expiry::AtMs(_) = expiry {
            cx.keyspace.notify(key, Event::generic("expire"));
        }
        cx.keyspace.key_changed(key, Event::string("set"), 1);
        propagate_set(cx, key, value, expiry);
    }
    Ok(())
}
