//! Publishing to a channel with a history: what `PUBLISH` and `SPUBLISH` do first, and `XPUBLISH`.

use super::forward;
use crate::cluster;
use crate::commands::admin::prelude::*;
use crate::engine::OUT_OF_MEMORY;
use crate::history::{History, Message, Storage};
use crate::text::slot::slot_of;

const ON_REPLICA: Error = Error::coded(
    "READONLY You can't publish to a channel with a history on a replica. Use its primary.",
);
const IN_SEVERAL_SLOTS: Error = Error::coded(
    "CROSSSLOT The channel's histories don't hash to the same slot. Give it one history, or a hash tag.",
);
const MAX_IDEMPOTENCY_LEN: usize = 1024;

/// Appends a published message to its channel's histories. Returns the number of resuming
/// subscribers, or `None` if the channel has no history.
#[inline(never)]
pub fn record(engine: &mut Engine, channel: &[u8], payload: &[u8]) -> CommandResult<Option<usize>> {
    let rules = engine.histories.rules.clone();
    let histories = rules.histories_of(channel);
    if histories.is_empty() {
        return Ok(None);
    }
    // Do not store a replayed message: the replication stream or the AOF carries a separate `XADD`
    // that stores it.
    if engine.cx.is_replay() {
        engine.with_histories(|io| io.note_replicated_message(&histories));
        return Ok(None);
    }
    admit_publisher(engine, channel, &histories)?;
    let (message, storage) = (Message::new(channel, payload), engine.history_storage());
    Ok(Some(engine.with_histories(|io| io.record_message(&histories, message, storage)).receivers))
}

/// A server that cannot issue the next message id, such as a replica, refuses the message. Otherwise
/// resuming subscribers would miss the message and get no gap notice.
#[inline]
fn admit_publisher(engine: &mut Engine, channel: &[u8], histories: &[History]) -> CommandResult {
    if engine.is_loading() {
        return Err(Error::Loading);
    }
    if engine.cluster.is_some() {
        let (slot, keys) = (slot_of(&histories[0].key), histories.iter().map(|one| &one.key[..]));
        if keys.clone().skip(1).any(|key| slot_of(key) != slot) {
            return Err(IN_SEVERAL_SLOTS);
        }
        let admitted = engine.admit_by_keys(keys, true);
        admitted.map_err(|error| redirect_by_history(engine, error, channel, &histories[0].key))?;
    }
    if engine.replication.is_replica() {
        return Err(ON_REPLICA);
    }
    engine.cx.propagate_nothing();
    Ok(())
}

/// Turns `MOVED` into `ASK` if the channel and its history's key are in different hash slots, as with
/// a shared history or braces in the name. After `MOVED`, a client may route by the channel's slot
/// again and be redirected forever. After `ASK`, it goes to the node named in the error.
pub fn redirect_by_history(engine: &Engine, error: Error, channel: &[u8], key: &[u8]) -> Error {
    let is_relay = engine.histories.relay.is_peer(engine.cx.caller);
    match error {
        Error::Redirection(text) if slot_of(channel) != slot_of(key) && !is_relay => {
            Error::Redirection(text.replacen("MOVED ", "ASK ", 1).into())
        }
        error => error,
    }
}

pub fn no_history(channel: &[u8]) -> Error {
    Error::quoting("Channel '", channel, "' has no history (pubsub-history)")
}

/// XPUBLISH channel message [IDMP producer id]
pub fn xpublish_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let mut message = Message::new(args.bytes()?, args.bytes()?);
    if args.take_word("IDMP") {
        message.idempotency = Some((idempotency_part(args)?, idempotency_part(args)?));
    }
    args.finish()?;
    let (rules, Message { channel, payload, .. }) = (engine.histories.rules.clone(), message);
    let histories = rules.histories_of(channel);
    let first = histories.first().ok_or_else(|| no_history(channel))?;
    admit_publisher(engine, channel, &histories)?;
    if let Some(id) = engine.with_histories(|io| io.find_repeated(first, message)) {
        // `WAIT` after a retry must cover the first attempt.
        engine.client().write_offset = engine.replication_offset();
        engine.cx.reply.bulk(id.text());
        return Ok(());
    }
    check_can_store(engine, &histories, message)?;
    let recorded =
        engine.with_histories(|io| io.record_message(&histories, message, Storage::Whole));
    engine.pubsub.publish_counting(&mut engine.clients, channel, payload, recorded.receivers);
    forward(engine, cluster::Message { is_sharded: false, is_stored: true, channel, payload });
    engine.cx.reply.bulk(recorded.id.expect("nothing kept it from being stored").text());
    Ok(())
}

fn idempotency_part<'a>(args: &mut Args<'a>) -> CommandResult<&'a [u8]> {
    let part = args.next().ok_or(Error::Syntax)?;
    if !(1..=MAX_IDEMPOTENCY_LEN).contains(&part.len()) {
        let limit = MAX_IDEMPOTENCY_LEN;
        return Err(Error::new(format!(
            "IDMP takes a producer and an id of 1 to {limit} bytes each"
        )));
    }
    Ok(part)
}

/// Gives the error that a write would get, or else says why this message does not fit.
fn check_can_store(engine: &mut Engine, histories: &[History], message: Message) -> CommandResult {
    if let Some(error) = engine.persistence.write_error(&engine.cx.config) {
        return Err(Error::Other(error.into_bytes().into()));
    }
    if engine.is_out_of_memory() {
        return Err(OUT_OF_MEMORY);
    }
    engine.check_role_allows_writes()?;
    let obstacle = match engine.history_storage() {
        Storage::Whole => {
            engine.with_histories(|io| histories.iter().find_map(|one| io.obstacle(one, message)))
        }
        _ => Some("writes are paused"),
    };
    obstacle.map_or(Ok(()), |reason| {
        Err(Error::new(format!("The message can't be stored, because {reason}")))
    })
}
