//! Parses the arguments of the commands in `expiry`.
//!
//! Valkey accepts some arguments that Redis refuses, and propagates them as they were sent. So a
//! replayed command is parsed more leniently than a client's.

use crate::commands::data::expire::TimeForm;
use crate::commands::prelude::*;
use crate::engine::until_nul;
use crate::keyspace::Expiry;
use crate::resp::Request;

/// The latest expiry time that Redis accepts for a field.
const MAX_DEADLINE_MS: i64 = (1 << 46) - 1;

/// Parses an expiry time, and returns it as a Unix time in milliseconds.
pub fn deadline_ms(cx: &Context, args: &mut Args, form: TimeForm) -> CommandResult<i64> {
    let time = args.integer()?;
    if time < 0 {
        return Err(Error::new("invalid expire time, must be >= 0"));
    }
    match form.deadline_ms(time, cx.keyspace.now_ms())? {
        deadline_ms if deadline_ms <= MAX_DEADLINE_MS || cx.is_replay() => Ok(deadline_ms),
        _ => Err(Error::InvalidExpireTime),
    }
}

/// Parses `FIELDS numfields field [field ...]` for a command that has no options.
pub fn only_fields<'a>(cx: &Context, args: &mut Args<'a>) -> CommandResult<Request<'a>> {
    if !args.bytes()?.eq_ignore_ascii_case(b"FIELDS") && !cx.is_replay() {
        return Err(Error::new(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    let count = args.integer_in(1..=i64::MAX, "Number of fields must be a positive integer")?;
    if count as usize != args.len() {
        return Err(Error::new("The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.rest())
}

/// Takes the `count` groups of `width` arguments that follow `FIELDS count`.
fn take_fields<'a>(args: &mut Args<'a>, count: i64, width: usize) -> CommandResult<Request<'a>> {
    let len = (count as usize).saturating_mul(width);
    args.several(len).map_err(|_| Error::new("wrong number of arguments"))
}

fn missing_fields() -> Error {
    Error::new("missing FIELDS argument")
}

fn repeated_fields() -> Error {
    Error::new("FIELDS keyword specified multiple times")
}

fn unknown(option: &Keyword) -> Error {
    Error::Unknown([b"unknown argument: ", until_nul(option.as_sent)].concat().into())
}

/// The conditions of `HEXPIRE`: `NX`, `XX`, `GT` and `LT`.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    if_none: bool,
    if_any: bool,
    if_later: bool,
    if_sooner: bool,
}

impl Conditions {
    /// Parses `[NX | XX | GT | LT]` and `FIELDS numfields field [field ...]`, in either order.
    pub fn parse<'a>(cx: &Context, args: &mut Args<'a>) -> CommandResult<(Self, Request<'a>)> {
        let (mut conditions, mut fields) = (Self::default(), None);
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "NX" => conditions.if_none = true,
                "XX" => conditions.if_any = true,
                "GT" => conditions.if_later = true,
                "LT" => conditions.if_sooner = true,
                "FIELDS" if fields.is_some() => return Err(repeated_fields()),
                "FIELDS" if args.len() < 2 => {
                    let text = "FIELDS requires at least numfields and one field argument";
                    return Err(Error::new(text));
                }
                "FIELDS" => {
                    let text = "Parameter `numFields` should be greater than 0";
                    let count = args.integer_in(1..=i32::MAX.into(), text)?;
                    fields = Some(take_fields(args, count, 1)?);
                }
                _ => return Err(unknown(&option)),
            }
        }
        let fields = fields.ok_or_else(missing_fields)?;
        if conditions.count() > 1 && !cx.is_replay() {
            return Err(Error::new("Multiple condition flags specified"));
        }
        Ok((conditions, fields))
    }

    fn count(self) -> usize {
        [self.if_none, self.if_any, self.if_later, self.if_sooner].map(usize::from).iter().sum()
    }

    /// Whether a field's expiry time may change from `current_ms` to `deadline_ms`.
    pub fn allow(self, current_ms: Option<i64>, deadline_ms: i64) -> bool {
        match current_ms {
            None => !(self.if_any || self.if_later),
            Some(current_ms) => {
                !(self.if_none
                    || (self.if_later && deadline_ms <= current_ms)
                    || (self.if_sooner && deadline_ms >= current_ms))
            }
        }
    }
}

#[derive(Clone, Copy)]
pub enum Access {
    Get,
    Set,
}

/// The arguments of `HGETEX` and `HSETEX` after the key, which may come in any order.
pub struct Options<'a> {
    pub expiry: Expiry,
    /// `FXX` or `FNX`: whether every field must exist, or every field must be missing.
    pub fields_must_exist: Option<bool>,
    /// Valkey's `XX` or `NX`: whether the key must exist, or must be missing.
    pub key_must_exist: Option<bool>,
    /// For `HSETEX`, each field is followed by its value.
    pub fields: Request<'a>,
}

impl<'a> Options<'a> {
    pub fn parse(cx: &Context, args: &mut Args<'a>, access: Access) -> CommandResult<Self> {
        let (width, untimed_option, untimed, default) = match access {
            Access::Get => (1, "PERSIST", Expiry::Never, Expiry::Keep),
            Access::Set => (2, "KEEPTTL", Expiry::Keep, Expiry::Never),
        };
        let (mut expiry, mut fields_must_exist, mut key_must_exist, mut fields) =
            (None, None, None, None);
        while let Some(option) = args.keyword() {
            let (name, form) = (option.as_str(), time_form(option.as_str()));
            if form.is_some() || name == untimed_option {
                if expiry.is_some() && !cx.is_replay() {
                    return Err(only_one_of(&format!("EX, PX, EXAT, PXAT or {untimed_option}")));
                }
                expiry = Some(match form {
                    Some(_) if args.is_finished() => return Err(Error::new("missing expire time")),
                    Some(form) => Expiry::AtMs(deadline_ms(cx, args, form)?),
                    None => untimed,
                });
                continue;
            }
            match (name, access) {
                ("FIELDS", _) if fields.is_some() => return Err(repeated_fields()),
                ("FIELDS", _) if args.is_finished() => return Err(Error::Arity),
                ("FIELDS", _) => {
                    let count = args.integer_in(1..=i32::MAX.into(), "invalid number of fields")?;
                    fields = Some(take_fields(args, count, width)?);
                }
                ("FXX" | "FNX", Access::Set) => {
                    if fields_must_exist.replace(name == "FXX").is_some() {
                        return Err(only_one_of("FXX or FNX"));
                    }
                }
                ("XX" | "NX", Access::Set) => {
                    if key_must_exist.replace(name == "XX") == Some(name != "XX") {
                        return Err(Error::Syntax);
                    }
                }
                _ => return Err(unknown(&option)),
            }
        }
        let fields = fields.ok_or_else(missing_fields)?;
        Ok(Self { expiry: expiry.unwrap_or(default), fields_must_exist, key_must_exist, fields })
    }
}

fn time_form(option: &str) -> Option<TimeForm> {
    match option {
        "EX" => Some(TimeForm::SECONDS),
        "PX" => Some(TimeForm::MILLISECONDS),
        "EXAT" => Some(TimeForm::UNIX_SECONDS),
        "PXAT" => Some(TimeForm::UNIX_MILLISECONDS),
        _ => None,
    }
}

fn only_one_of(options: &str) -> Error {
    Error::new(format!("Only one of {options} arguments can be specified"))
}
