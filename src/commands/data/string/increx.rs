//! `INCREX`: an increment with bounds and an expiry time, as a rate limiter needs.

use super::whole::{DeadlineOption, deadline_ms, delete_if_past, propagate_set};
use crate::commands::prelude::*;
use crate::keyspace::{Entry, Expiry};
use crate::resp::Reply;
use crate::text::float::LongDouble;
use crate::text::number::parse_integer;

/// What differs between `BYINT` and `BYFLOAT`.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: &str;
    /// The last words of the error message for an argument that does not parse.
    const EXPECTED: &str;
    /// The error when the distance from the current value to a bound cannot be represented.
    const TOO_FAR: &str;

    /// The lower and the upper bound when the request gives none.
    fn default_bounds() -> [Self; 2];
    fn parse(text: &[u8]) -> Option<Self>;
    fn parse_stored(text: &[u8]) -> CommandResult<Self>;
    fn checked_add(self, other: Self) -> Option<Self>;
    fn checked_sub(self, other: Self) -> Option<Self>;
    fn text(self) -> impl AsRef<[u8]>;
    fn write(self, reply: &mut Reply);

    /// Parses an argument. `name` stands for the argument in the error.
    fn parse_argument(name: &str, text: &[u8]) -> CommandResult<Self> {
        Self::parse(text).ok_or_else(|| Error::new(format!("{name} is not {}", Self::EXPECTED)))
    }
}

impl Number for i64 {
    const ZERO: Self = 0;
    const EVENT: &str = "incrby";
    const EXPECTED: &str = "an integer or out of range";
    const TOO_FAR: &str = "applied increment would overflow";

    fn default_bounds() -> [Self; 2] {
        [Self::MIN, Self::MAX]
    }

    fn parse(text: &[u8]) -> Option<Self> {
        parse_integer(text)
    }

    fn parse_stored(text: &[u8]) -> CommandResult<Self> {
        parse_integer(text).ok_or(Error::NotAnInteger)
    }

    fn checked_add(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn checked_sub(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn text(self) -> impl AsRef<[u8]> {
        Decimal::new(self)
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: &str = "incrbyfloat";
    const EXPECTED: &str = "a valid float";
    const TOO_FAR: &str = "applied increment would be Infinity";

    fn default_bounds() -> [Self; 2] {
        Self::finite_range()
    }

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn parse_stored(text: &[u8]) -> CommandResult<Self> {
        let value = Self::parse(text).ok_or(Error::NotAFloat)?;
        if value.is_finite() { Ok(value) } else { Err(Error::data("value cannot be Infinity")) }
    }

    fn checked_add(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn checked_sub(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn text(self) -> impl AsRef<[u8]> {
        self.to_bytes()
    }

    fn write(self, reply: &mut Reply) {
        reply.formatted_double(&self.to_bytes());
    }
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i64),
    Float(LongDouble),
}

#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    /// The bounds stay text until the increment has shown which type of number they are.
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    deadline: DeadlineOption<'a>,
    /// Set by `ENX`: a key that already has an expiry time keeps it.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "BYINT" if options.increment.is_none() => {
                    let step = i64::parse_argument("Increment", args.bytes()?)?;
                    options.increment = Some(Increment::Integer(step));
                }
                "BYFLOAT" if options.increment.is_none() => {
                    let step = LongDouble::parse_argument("Increment", args.bytes()?)?;
                    if !step.is_finite() {
                        return Err(Error::new("BYFLOAT increment cannot be Infinity"));
                    }
                    options.increment = Some(Increment::Float(step));
                }
                "LBOUND" if options.lower.is_none() => options.lower = Some(args.bytes()?),
                "UBOUND" if options.upper.is_none() => options.upper = Some(args.bytes()?),
                "SATURATE" if !options.saturates => options.saturates = true,
                "ENX" if !options.keeps_deadline => options.keeps_deadline = true,
                other if matches!(options.deadline, DeadlineOption::Absent) => {
                    options.deadline.update(other, "PERSIST", args)?;
                }
                _ => return Err(Error::Syntax),
            }
            if options.keeps_deadline && matches!(options.deadline, DeadlineOption::Word) {
                return Err(Error::Syntax);
            }
        }
        Ok(options)
    }

    fn bounds<N: Number>(&self) -> CommandResult<[N; 2]> {
        let [lowest, highest] = N::default_bounds();
        let lower = self.lower.map_or(Ok(lowest), |text| N::parse_argument("LBOUND", text))?;
        let upper = self.upper.map_or(Ok(highest), |text| N::parse_argument("UBOUND", text))?;
        if lower > upper {
            return Err(Error::new("LBOUND can't be greater than UBOUND"));
        }
        Ok([lower, upper])
    }

    fn expiry(&self, cx: &Context) -> CommandResult<Expiry> {
        match self.deadline {
            DeadlineOption::Time(form, time) => deadline_ms(cx, form, time).map(Expiry::AtMs),
            _ if self.keeps_deadline => Err(Error::new("ENX flag requires an expiration")),
            DeadlineOption::Word => Ok(Expiry::Never),
            DeadlineOption::Absent => Ok(Expiry::Keep),
        }
    }
}

/// INCREX key [BYINT increment | BYFLOAT increment] [LBOUND bound] [UBOUND bound] [SATURATE]
/// [EX seconds | PX milliseconds | EXAT time | PXAT time | PERSIST] [ENX]
pub fn increx_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, options) = (args.bytes()?, Options::parse(args)?);
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(step) => increment(cx, key, step, &options),
        Increment::Float(step) => increment(cx, key, step, &options),
    }
}

fn increment<N: Number>(cx: &mut Context, key: &[u8], step: N, options: &Options) -> CommandResult {
    let ([lower, upper], expiry) = (options.bounds::<N>()?, options.expiry(cx)?);
    let entry = cx.keyspace.write_entry(key);
    let had_deadline = entry.and_then(Entry::deadline_ms).is_some();
    let current = entry.map(Entry::string).transpose()?.map_or(Ok(N::ZERO), N::parse_stored)?;

    let value = match current.checked_add(step) {
        Some(sum) if (lower..=upper).contains(&sum) => sum,
        sum if options.saturates => {
            let is_above = sum.map_or(step > N::ZERO, |sum| sum > upper);
            if is_above { upper } else { lower }
        }
        _ => {
            reply_with_outcome(&mut cx.reply, current, N::ZERO);
            return Ok(());
        }
    };
    let applied = value.checked_sub(current).ok_or_else(|| Error::new(N::TOO_FAR))?;
    reply_with_outcome(&mut cx.reply, value, applied);

    let expiry = if options.keeps_deadline && had_deadline { Expiry::Keep } else { expiry };
    if delete_if_past(cx, key, expiry) {
        return Ok(());
    }
    let text = value.text();
    cx.keyspace.set_string(key, text.as_ref(), expiry);
    cx.keyspace.key_changed(key, Event::string(N::EVENT), 1);
    match expiry {
        Expiry::AtMs(_) => cx.keyspace.notify(key, Event::generic("expire")),
        Expiry::Never if had_deadline => cx.keyspace.notify(key, Event::generic("persist")),
        Expiry::Never | Expiry::Keep => {}
    }
    propagate_set(cx, key, text.as_ref(), expiry);
    Ok(())
}

/// Replies with the key's value and with the increment that was applied.
fn reply_with_outcome<N: Number>(reply: &mut Reply, value: N, applied: N) {
    reply.array(2);
    value.write(reply);
    applied.write(reply);
}
