//! The checks that `PUBLISH` and `PSUBSCRIBE` make for a channel with a history.

use crate::commands::admin::prelude::*;
use crate::history::{Resume, ResumeError, key_of, stream_of};
use crate::text::slot::slot_of;

const ON_REPLICA: Error = Error::coded(
    "READONLY You can't publish to a channel with a history on a replica. Use its primary.",
);

/// Stores a published message if its channel has a history. Returns the number of resuming subscribers.
///
/// A server that cannot issue the channel's next id refuses the message. If it accepted it, resuming
/// subscribers would lose it with no gap notice.
#[inline(never)]
pub fn record(engine: &mut Engine, channel: &[u8], payload: &[u8]) -> CommandResult<usize> {
    let Some(retention) = engine.histories.retention(channel) else { return Ok(0) };
    // The primary or the AOF has the message's `XADD` as a separate command.
    if engine.cx.is_replay() {
        engine.histories.subscriptions.note_replicated_message(channel);
        return Ok(0);
    }
    if engine.is_loading() {
        return Err(Error::Loading);
    }
    let key = key_of(channel);
    engine.admit_by_key(&key, true).map_err(|error| redirect_publisher(error, channel, &key))?;
    if engine.replication.is_replica() {
        return Err(ON_REPLICA);
    }
    engine.cx.propagate_nothing();
    let storage = engine.history_storage();
    Ok(engine.with_histories(|histories| {
        histories.record_message((channel, &key), payload, retention, storage)
    }))
}

/// Turns `MOVED` into `ASK` if braces in the channel's name put the channel and its history's key in
/// different slots. After `MOVED` a client may pick the node by the channel's slot again, and so loop.
/// After `ASK` it goes to the node that it is told.
fn redirect_publisher(error: Error, channel: &[u8], key: &[u8]) -> Error {
    match error {
        Error::Redirection(text) if slot_of(channel) != slot_of(key) => {
            Error::Redirection(text.replacen("MOVED ", "ASK ", 1).into())
        }
        error => error,
    }
}

/// Checks that the caller can resume from `pattern` on this server. Returns `None` for an ordinary
/// pattern.
pub fn admit_resume<'a>(engine: &Engine, pattern: &'a [u8]) -> CommandResult<Option<Resume<'a>>> {
    let resume = engine.histories.parse_resume(pattern).map_err(|error| match error {
        ResumeError::Malformed => Error::new("To resume, subscribe to __from__:<id>:<channel>"),
        ResumeError::InvalidId(id) => {
            Error::quoting("Invalid history id '", id, "': expected 0, $ or the id of a message")
        }
        ResumeError::NoHistory(channel) => {
            Error::quoting("Channel '", channel, "' has no history (pubsub-history)")
        }
    })?;
    let Some(resume) = resume else { return Ok(None) };
    if engine.is_loading() {
        return Err(Error::Loading);
    }
    engine.check_not_stale()?;
    let key = key_of(resume.channel);
    engine.admit_by_key(&key, false)?;
    stream_of(&engine.cx.keyspace, &key)?;
    Ok(Some(resume))
}
