//! The replies and errors that several stream commands share.

use crate::engine::{Error, until_nul};
use crate::resp::Reply;
use crate::types::stream::Entry;

pub fn entry(reply: &mut Reply, entry: Entry) {
    reply.array(2);
    id_and_fields(reply, entry);
}

/// Writes an entry as `XREADGROUP ... CLAIM` does: with its idle time and its number of earlier
/// deliveries, which are both zero for a new entry.
pub fn entry_with_history(reply: &mut Reply, entry: Entry, idle_ms: i64, deliveries: i64) {
    reply.array(4);
    id_and_fields(reply, entry);
    reply.integer(idle_ms);
    reply.integer(deliveries);
}

fn id_and_fields(reply: &mut Reply, entry: Entry) {
    reply.bulk(entry.id.text());
    reply.array(2 * entry.fields.len());
    for (name, value) in entry.fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Writes an array with one element for each item, calling `write` to write each element.
pub fn each<T>(
    reply: &mut Reply,
    items: impl IntoIterator<Item = T>,
    write: impl Fn(&mut Reply, T),
) {
    reply.counted(Reply::array, |reply| items.into_iter().map(|item| write(reply, item)).count());
}

pub fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Error {
    let (key, group, context) = (until_nul(key), until_nul(group), context.as_bytes());
    let parts = [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", context];
    Error::Other(parts.concat().into())
}

pub fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (until_nul(key), until_nul(group));
    let parts = [b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"];
    Error::Other(parts.concat().into())
}
