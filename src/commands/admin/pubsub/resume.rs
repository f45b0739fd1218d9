//! Resuming a history: what `PSUBSCRIBE` does for a `__from__` pattern, `PUBSUB POSITION`, and the
//! subcommands that cluster nodes send each other.

use super::groups;
use super::history::{no_history, redirect_by_history};
use crate::client::BlockReason;
use crate::commands::admin::prelude::*;
use crate::history::{
    Answer, Asked, GroupName, Resume, ResumeError, Start, key_of, resume_pattern, stream_of,
};
use crate::pubsub::split_group;
use crate::types::stream::Id;

/// How one pattern of a `PSUBSCRIBE` is served.
#[derive(Clone, Copy)]
pub enum Plan<'a> {
    Ordinary,
    Local(Resume<'a>),
    /// Another node stores the history of this name. The subscription starts after this id.
    Relayed(&'a [u8], Id),
    /// A group with no history.
    Group,
    DurableGroup(GroupName<'a>),
    RelayedGroup(GroupName<'a>),
}

/// Checks every pattern before any is subscribed to, so that an error leaves the client's
/// subscriptions unchanged. Returns `None` if the caller has been blocked until other nodes answer.
pub fn plan<'a>(engine: &mut Engine, patterns: &Args<'a>) -> CommandResult<Option<Vec<Plan<'a>>>> {
    let plans = patterns
        .clone()
        .map(|pattern| plan_one(engine, pattern))
        .collect::<CommandResult<Vec<_>>>();
    let plans = plans.map(|plans| plans.into_iter().collect::<Option<Vec<_>>>());
    if let Ok(None) = plans {
        engine.block_caller(BlockReason::Relay, patterns.request(), None);
    } else {
        engine.histories.relay.end_waiting(engine.cx.caller);
    }
    let Some(plans) = plans? else { return Ok(None) };
    let durable = plans.iter().filter_map(|plan| match plan {
        Plan::DurableGroup(name) => Some(*name),
        _ => None,
    });
    groups::create(engine, durable)?;
    Ok(Some(plans))
}

fn plan_one<'a>(engine: &mut Engine, pattern: &'a [u8]) -> CommandResult<Option<Plan<'a>>> {
    if let Some((group, history)) = split_group(pattern) {
        return groups::plan(engine, pattern, GroupName { group, history });
    }
    let Some(resume) = parse(engine, pattern)? else { return Ok(Some(Plan::Ordinary)) };
    let Err(error) = admit_reader(engine, resume.name) else {
        return Ok(Some(Plan::Local(resume)));
    };
    let after = ask_owner(engine, pattern, resume.name, Asked::Position(resume.start), error)?;
    Ok(after.map(|after| Plan::Relayed(resume.name, after)))
}

/// Handles the `error` with which this server has refused to serve the history `name`. If that is a
/// redirection, the history's owner is asked instead. Returns the position from its answer, or `None`
/// while there is no answer.
pub fn ask_owner(
    engine: &mut Engine,
    pattern: &[u8],
    name: &[u8],
    asked: Asked,
    error: Error,
) -> CommandResult<Option<Id>> {
    let (caller, relay) = (engine.cx.caller, &engine.histories.relay);
    let is_elsewhere = matches!(&error, Error::Redirection(text) if text.starts_with("MOVED ") || text.starts_with("ASK "));
    if !is_elsewhere || !engine.cx.may_block() || relay.is_peer(caller) {
        return Err(error);
    }
    match relay.answer(caller, pattern) {
        Some(Answer::Position(after)) => Ok(Some(after)),
        Some(Answer::Error(text)) => Err(Error::Other(text.into())),
        Some(Answer::Redirect) => Err(error),
        None => {
            engine.with_histories(|histories| histories.ask_owner(caller, pattern, name, asked));
            Ok(None)
        }
    }
}

fn parse<'a>(engine: &mut Engine, pattern: &'a [u8]) -> CommandResult<Option<Resume<'a>>> {
    engine.histories.parse_resume(pattern).map_err(|error| match error {
        ResumeError::Malformed => Error::new("To resume, subscribe to __from__:<id>:<channel>"),
        ResumeError::InvalidId(id) => Error::quoting(
            "Invalid history id '",
            id,
            "': expected 0, $, -<count> or the id of a message",
        ),
        ResumeError::NoHistory(name) => {
            engine.with_histories(|histories| histories.hint_at_shared_history(name));
            no_history(name)
        }
    })
}

/// Checks that this server can read the history now.
fn admit_reader(engine: &Engine, name: &[u8]) -> CommandResult {
    if engine.is_loading() {
        return Err(Error::Loading);
    }
    engine.check_not_stale()?;
    let key = key_of(name);
    engine.admit_by_keys([&key[..]].into_iter(), false)?;
    stream_of(&engine.cx.keyspace, &key)?;
    Ok(())
}

/// PUBSUB POSITION channel [LAST count]
pub fn position_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let name = args.bytes()?;
    let count = if args.take_word("LAST") { args.non_negative()? } else { 0 };
    args.finish()?;
    if !engine.histories.rules.has(name) {
        return Err(no_history(name));
    }
    let start = count.try_into().map_or(Start::Now, Start::Last);
    let position = match admit_reader(engine, name) {
        Ok(()) => engine.with_histories(|histories| histories.position(name, start)),
        Err(error) => match ask_owner(engine, name, name, Asked::Position(start), error) {
            Ok(Some(position)) => position,
            Ok(None) => {
                engine.block_caller(BlockReason::Relay, args.request(), None);
                return Ok(());
            }
            Err(error) => return Err(redirect_by_history(engine, error, name, &key_of(name))),
        },
    };
    if position == Id::ZERO && engine.histories.awaits_sync() {
        return Err(Error::coded("LOADING This replica has not synced with its primary yet"));
    }
    engine.cx.reply.bulk(resume_pattern(position, name));
    Ok(())
}

/// PUBSUB RELAY
pub fn relay_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    check_is_cluster(engine)?;
    engine.histories.relay.add_peer(engine.cx.caller);
    engine.pubsub.note_relay(engine.cx.caller);
    engine.cx.reply.ok();
    Ok(())
}

/// PUBSUB RESTORE-IDS note
pub fn restore_ids_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    check_is_cluster(engine)?;
    let note = args.bytes()?;
    if !engine.with_histories(|histories| histories.import_ids(note)) {
        return Err(Error::new("The note of history ids is damaged, or of another version"));
    }
    engine.cx.reply.ok();
    Ok(())
}

fn check_is_cluster(engine: &Engine) -> CommandResult {
    engine
        .cluster
        .as_ref()
        .map(drop)
        .ok_or(Error::new("This instance has cluster support disabled"))
}
