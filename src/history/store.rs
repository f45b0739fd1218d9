//! Reads and writes the stream that holds a channel's history.

use super::batch::MESSAGE_FIELD;
use super::ids::is_usable;
use super::names::{KEY_PREFIX, key_of};
use crate::config::Retention;
use crate::keyspace::{Event, KeyPrefix, Keyspace, PropagateTo, WrongType};
use crate::text::number::Decimal;
use crate::types::stream::{Id, Log, NodeLimits, Stream, Threshold, Trim};

/// The database and the key prefix of the streams that hold the histories.
pub const KEYS: KeyPrefix = KeyPrefix { db: 0, prefix: KEY_PREFIX };

/// The stream under a history's key. Unlike an ordinary lookup, this counts no hit, does not touch
/// the key, and finds a key that has expired but has not been deleted yet.
pub fn stream_of<'a>(keyspace: &'a Keyspace, key: &[u8]) -> Result<Option<&'a Log>, WrongType> {
    let entry = keyspace.database(KEYS.db).and_then(|db| db.get(key));
    entry.map(|entry| Ok(&entry.collection::<Stream>()?.log)).transpose()
}

/// The channel's stream, unless its key is missing or holds something that cannot be a history.
pub fn usable_stream<'a>(keyspace: &'a Keyspace, channel: &[u8]) -> Option<&'a Log> {
    stream_of(keyspace, &key_of(channel)).unwrap_or_default().filter(|log| is_usable(log))
}

pub fn is_database_empty(keyspace: &Keyspace) -> bool {
    keyspace.database(KEYS.db).is_none_or(|db| db.len() == 0)
}

/// Runs `write` with the histories' database selected. The keyspace normally reports every change
/// to a history's key to this module, but does not report the changes that `write` makes.
fn own_write<T>(keyspace: &mut Keyspace, write: impl FnOnce(&mut Keyspace) -> T) -> T {
    let followed = keyspace.prefix_changes.follow(None);
    let result = keyspace.within(KEYS.db, write);
    keyspace.prefix_changes.follow(followed);
    result
}

/// Sets the stream's last id without adding an entry, and propagates that as `XSETID`.
pub fn set_last_id(keyspace: &mut Keyspace, key: &[u8], id: Id) {
    own_write(keyspace, |keyspace| {
        if let Ok(Some(stream)) = keyspace.write::<Stream>(key) {
            stream.log.last_id = id;
            keyspace.propagate(PropagateTo::all(), [b"XSETID", key, &id.text()]);
            keyspace.count_changes(1);
        }
    });
}

/// Adds a message, and propagates it as an `XADD` that Redis understands too. `id` must be greater
/// than the stream's last id. Returns how many messages the stream holds afterwards.
pub fn append(
    keyspace: &mut Keyspace,
    key: &[u8],
    (id, payload): (Id, &[u8]),
    Retention { max_messages, max_idle_s }: Retention,
    limits: NodeLimits,
) -> Result<usize, WrongType> {
    own_write(keyspace, |keyspace| {
        let log = &mut keyspace.write_or_create::<Stream>(key)?.log;
        log.append(id, [(MESSAGE_FIELD, payload)].into_iter(), limits);
        log.trim(Trim::Exactly(Threshold::MaxLen(max_messages as usize)));
        let len = log.len();
        if keyspace.is_propagating() {
            let (max_len, id) = (Decimal::new(max_messages.into()), id.text());
            let command = [b"XADD", key, b"MAXLEN", &max_len, &id, MESSAGE_FIELD, payload];
            keyspace.propagate(PropagateTo::all(), command);
        }
        renew_expiry(keyspace, key, max_idle_s);
        keyspace.key_changed(key, Event::NONE, 1);
        Ok(len)
    })
}

fn renew_expiry(keyspace: &mut Keyspace, key: &[u8], max_idle_s: u32) {
    let deadline_ms = (max_idle_s > 0).then(|| keyspace.now_ms() + 1000 * i64::from(max_idle_s));
    if keyspace.db().get(key).is_none_or(|entry| entry.deadline_ms() == deadline_ms) {
        return;
    }
    keyspace.set_deadline(key, deadline_ms);
    match deadline_ms.map(Decimal::new) {
        Some(time) => keyspace.propagate(PropagateTo::all(), [b"PEXPIREAT", key, &time]),
        None => keyspace.propagate(PropagateTo::all(), [b"PERSIST", key]),
    }
}
