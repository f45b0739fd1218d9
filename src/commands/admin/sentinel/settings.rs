//! `SENTINEL SET`, `SENTINEL CONFIG` and `SENTINEL DEBUG`. Each command applies either all of its
//! changes or none.

use super::{NO_SUCH_GROUP, change_and_await_save, machine_and_reply};
use crate::commands::admin::prelude::*;
use crate::engine::until_nul;
use crate::logging;
use crate::sentinel::Invalid;
use crate::text::glob;

const LOG_LEVEL: &str = "loglevel";

/// SENTINEL SET master-name option value [option value ...]
pub fn set(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (name, dir) = (args.bytes()?, engine.cx.config.dir.clone());
    let (sentinel, _) = machine_and_reply(engine);
    let mut policy = sentinel.policy(name).ok_or(NO_SUCH_GROUP)?.clone();
    let mut changes = Vec::new();
    while let Some(as_sent) = args.next() {
        let option = as_sent.to_ascii_lowercase();
        let mut values: Vec<_> =
            args.take(if option == b"rename-command" { 2 } else { 1 }).collect();
        let is_script = matches!(&option[..], b"notification-script" | b"client-reconfig-script");
        if is_script && !values.is_empty() && !sentinel.options().allows_script_changes {
            return Err(Error::new(
                "Reconfiguration of scripts path is denied for security reasons. Check the \
                 deny-scripts-reconfig configuration directive in your Sentinel configuration",
            ));
        }
        policy
            .set(&option, &values, &dir)
            .map_err(|invalid| refusal("SET", as_sent, &values, invalid))?;
        if option == b"auth-pass" {
            values = vec![b"******"];
        }
        changes.push([&[as_sent], &values[..]].concat().join(&b' '));
    }
    sentinel.set_policy(name, policy, &changes);
    Ok(())
}

/// SENTINEL DEBUG [parameter value ...]
pub fn debug_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (sentinel, reply) = machine_and_reply(engine);
    let mut timing = sentinel.timing().clone();
    if args.is_finished() {
        let periods = timing.all();
        reply.map(periods.len());
        for (name, period) in periods {
            reply.bulk(name);
            reply.bulk_integer(period);
        }
        return Ok(());
    }
    while let Some(option) = args.keyword() {
        let value = args.next();
        let result = value.map_or(Err(Invalid::Name), |value| timing.set(option.as_str(), value));
        result.map_err(|invalid| refusal("DEBUG", option.as_sent, value.as_slice(), invalid))?;
    }
    sentinel.set_timing(timing);
    reply.ok();
    Ok(())
}

fn refusal(command: &str, option: &[u8], values: &[&[u8]], invalid: Invalid) -> Error {
    match invalid {
        Invalid::Name => {
            let before = format!("Unknown option or number of arguments for SENTINEL {command} '");
            Error::quoting(&before, option, "'")
        }
        Invalid::Value(place, _) => {
            let after = format!("' for SENTINEL {command} '{}'", option.escape_ascii());
            Error::quoting("Invalid argument '", values[place], &after)
        }
        Invalid::Script(kind) => {
            Error::new(format!("{kind} script seems non existing or non executable"))
        }
    }
}

/// SENTINEL CONFIG <GET parameter [parameter ...] | SET parameter value [parameter value ...]>
pub fn config_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.take_word("GET") {
        config_get(engine, args);
        Ok(())
    } else if args.take_word("SET") && args.len() >= 2 {
        change_and_await_save(engine, args, config_set)
    } else {
        Err(Error::new(
            "Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ SET <param> <value> \
             [<param> <value> ...] are supported.",
        ))
    }
}

fn parameters(engine: &mut Engine) -> Vec<(&'static str, Vec<u8>)> {
    let log_level = (LOG_LEVEL, engine.cx.config.value(LOG_LEVEL));
    machine_and_reply(engine).0.options().changeable().into_iter().chain([log_level]).collect()
}

fn config_get(engine: &mut Engine, args: &mut Args) {
    let (mut unmatched, mut matched) = (parameters(engine), Vec::new());
    for pattern in args {
        let is_match =
            |(name, _): &mut (&str, _)| glob::matches_ignoring_case(pattern, name.as_bytes());
        matched.extend(unmatched.extract_if(.., is_match));
    }
    engine.cx.reply.map(matched.len());
    for (name, value) in matched {
        engine.cx.reply.bulk(name);
        engine.cx.reply.bulk(value);
    }
}

fn config_set(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let known = parameters(engine);
    let (mut options, mut log_level) =
        (machine_and_reply(engine).0.options().clone(), engine.cx.config.loglevel);
    let mut seen = Vec::new();
    while let Some(as_sent) = args.next() {
        let refuse = |before| Error::quoting(before, as_sent, "' to SENTINEL CONFIG SET");
        let found = known.iter().find(|(name, _)| as_sent.eq_ignore_ascii_case(name.as_bytes()));
        let &(name, _) = found.ok_or_else(|| refuse("Invalid argument '"))?;
        if seen.contains(&name) {
            return Err(refuse("Duplicate argument '"));
        }
        seen.push(name);
        let value =
            args.next().ok_or_else(|| Error::quoting("Missing argument '", as_sent, "' value"))?;
        let is_valid = if name == LOG_LEVEL {
            let changed = engine.cx.config.with_changes(&[(name.as_bytes(), value)], false);
            changed.map(|config| log_level = config.loglevel).is_ok()
        } else {
            options.set(name.as_bytes(), value).is_ok()
        };
        if !is_valid {
            let parts =
                [b"Invalid value '", until_nul(value), b"' to SENTINEL CONFIG SET '", as_sent];
            return Err(Error::new([&parts.concat()[..], b"'"].concat()));
        }
    }
    engine.cx.config.loglevel = log_level;
    logging::set_level(log_level);
    machine_and_reply(engine).0.set_options(options);
    Ok(())
}
