//! Commands that set, read and remove the expiry times of keys.

use super::prelude::*;

const fn setter(name: &'static str, handler: DataHandler) -> Command {
    Command::write(name, -3, handler).fast().category(Category::KEYSPACE).keys(key::UPDATES)
}

const fn getter(name: &'static str, handler: DataHandler) -> Command {
    Command::read(name, 2, handler).fast().category(Category::KEYSPACE).keys(key::READS)
}

pub const FAMILY: Family = Family { group: "generic", commands: COMMANDS };

const COMMANDS: &[Command] =
    &[
        setter("expire", |cx, args| expire(cx, args, TimeForm::SECONDS)).docs(
            "1.0.0",
            "key seconds:integer [NX|XX|GT|LT]",
            "Makes a key expire in some seconds.",
        ),
        setter("pexpire", |cx, args| expire(cx, args, TimeForm::MILLISECONDS)).docs(
            "2.6.0",
            "key milliseconds:integer [NX|XX|GT|LT]",
            "Makes a key expire in some milliseconds.",
        ),
        setter("expireat", |cx, args| expire(cx, args, TimeForm::UNIX_SECONDS)).docs(
            "1.2.0",
            "key unix-time-seconds:unix-time [NX|XX|GT|LT]",
            "Makes a key expire at a time in seconds.",
        ),
        setter("pexpireat", |cx, args| expire(cx, args, TimeForm::UNIX_MILLISECONDS)).docs(
            "2.6.0",
            "key unix-time-milliseconds:unix-time [NX|XX|GT|LT]",
            "Makes a key expire at a time in milliseconds.",
        ),
        getter("ttl", |cx, args| time_to_live(cx, args, TimeForm::SECONDS)).tips(VARIES).docs(
            "1.0.0",
            "key",
            "Gives the seconds that a key has left.",
        ),
        getter("pttl", |cx, args| time_to_live(cx, args, TimeForm::MILLISECONDS))
            .tips(VARIES)
            .docs("2.6.0", "key", "Gives the milliseconds that a key has left."),
        getter("expiretime", |cx, args| time_to_live(cx, args, TimeForm::UNIX_SECONDS)).docs(
            "7.0.0",
            "key",
            "Gives the time at which a key expires, in seconds.",
        ),
        getter("pexpiretime", |cx, args| time_to_live(cx, args, TimeForm::UNIX_MILLISECONDS)).docs(
            "7.0.0",
            "key",
            "Gives the time at which a key expires, in milliseconds.",
        ),
        Command::write("persist", 2, persist_command)
            .fast()
            .category(Category::KEYSPACE)
            .keys(key::UPDATES)
            .docs("2.2.0", "key", "Keeps a key from expiring."),
    ];

/// How a command expresses an expiry time: in seconds or milliseconds, and as a TTL or a Unix time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TimeForm {
    unit_ms: i64,
    counts_from_now: bool,
}

impl TimeForm {
    pub const SECONDS: Self = Self { unit_ms: 1000, counts_from_now: true };
    pub const MILLISECONDS: Self = Self { unit_ms: 1, counts_from_now: true };
    pub const UNIX_SECONDS: Self = Self { unit_ms: 1000, counts_from_now: false };
    pub const UNIX_MILLISECONDS: Self = Self { unit_ms: 1, counts_from_now: false };

    pub fn unit_ms(self) -> i64 {
        self.unit_ms
    }

    pub fn origin_ms(self, now_ms: i64) -> i64 {
        if self.counts_from_now { now_ms } else { 0 }
    }

    pub fn deadline_ms(self, time: i64, now_ms: i64) -> CommandResult<i64> {
        let deadline =
            time.checked_mul(self.unit_ms).and_then(|ms| ms.checked_add(self.origin_ms(now_ms)));
        deadline.ok_or(Error::InvalidExpireTime)
    }
}

/// Sets the expiry time of an existing key, or deletes the key if that time has already passed. The
/// expiry time is propagated as an absolute `PEXPIREAT`, so that it means the same when replayed.
pub fn apply_deadline(cx: &mut Context, key: &[u8], deadline_ms: i64) {
    if deadline_ms <= cx.keyspace.now_for_expiry_ms() {
        cx.delete_and_propagate(key, cx.keyspace.lazy_free.on_expiry);
    } else {
        cx.keyspace.set_deadline(key, Some(deadline_ms));
        cx.keyspace.key_changed(key, Event::generic("expire"), 1);
        cx.propagate([b"PEXPIREAT", key, &Decimal::new(deadline_ms)]);
    }
}

/// Removes the key's expiry time and propagates `PERSIST`. Returns whether the key had a TTL.
pub fn remove_deadline(cx: &mut Context, key: &[u8]) -> bool {
    let had_deadline =
        cx.keyspace.write_entry(key).is_some_and(|entry| entry.deadline_ms().is_some());
    if had_deadline {
        cx.keyspace.set_deadline(key, None);
        cx.keyspace.key_changed(key, Event::generic("persist"), 1);
        cx.propagate([b"PERSIST", key]);
    }
    had_deadline
}

/// EXPIRE key seconds [NX | XX | GT | LT], PEXPIRE, EXPIREAT and PEXPIREAT
fn expire(cx: &mut Context, args: &mut Args, form: TimeForm) -> CommandResult {
    let (key, time) = (args.bytes()?, args.integer());
    let [mut if_none, mut if_any, mut if_later, mut if_sooner] = [false; 4];
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "NX" => if_none = true,
            "XX" => if_any = true,
            "GT" => if_later = true,
            "LT" => if_sooner = true,
            _ => return Err(Error::quoting("Unsupported option ", option.as_sent, "")),
        }
    }
    if if_none && (if_any || if_later || if_sooner) {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let deadline_ms = form.deadline_ms(time?, cx.keyspace.now_ms())?;
    let applies = cx.keyspace.write_entry(key).is_some_and(|entry| match entry.deadline_ms() {
        None => !(if_any || if_later),
        Some(current) => {
            !(if_none
                || (if_later && deadline_ms <= current)
                || (if_sooner && deadline_ms >= current))
        }
    });
    if applies {
        apply_deadline(cx, key, deadline_ms);
    }
    cx.reply.flag(applies);
    Ok(())
}

/// TTL key, PTTL, EXPIRETIME and PEXPIRETIME
fn time_to_live(cx: &mut Context, args: &mut Args, form: TimeForm) -> CommandResult {
    let origin_ms = form.origin_ms(cx.keyspace.now_ms());
    let rounded = |ms: i64| ms / form.unit_ms + i64::from(2 * (ms % form.unit_ms) >= form.unit_ms);
    cx.reply.integer(match cx.keyspace.inspect(args.bytes()?) {
        None => -2,
        Some(entry) => entry.deadline_ms().map_or(-1, |deadline| rounded(deadline - origin_ms)),
    });
    Ok(())
}

/// PERSIST key
fn persist_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let had_deadline = remove_deadline(cx, args.bytes()?);
    cx.reply.flag(had_deadline);
    Ok(())
}
