//! Reads and writes the stream that holds a history.

use smallvec::SmallVec;

use super::ids::is_usable;
use super::names::{KEY_PREFIX, key_of, name_in};
use super::rules::History;
use crate::keyspace::{Event, KeyPrefix, Keyspace, PropagateTo, WrongType};
use crate::text::number::Decimal;
use crate::types::stream::{Entry, Group, Id, Log, NodeLimits, Stream};

/// The database and the key prefix of the streams that hold the histories.
pub const KEYS: KeyPrefix = KeyPrefix { db: 0, prefix: KEY_PREFIX };

/// The fields of a stream entry. `channel` is stored only in a shared history, and `producer` and
/// `iid` only for `XPUBLISH` with `IDMP`.
const CHANNEL: &[u8] = b"channel";
const PAYLOAD: &[u8] = b"message";
const PRODUCER: &[u8] = b"producer";
const IID: &[u8] = b"iid";

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub channel: &'a [u8],
    pub payload: &'a [u8],
    /// The producer and the id that `XPUBLISH` was given after `IDMP`.
    pub idempotency: Option<(&'a [u8], &'a [u8])>,
}

impl<'a> Message<'a> {
    pub fn new(channel: &'a [u8], payload: &'a [u8]) -> Self {
        Self { channel, payload, idempotency: None }
    }

    /// Reads an entry of the history `name`. Returns `None` if the entry has no payload.
    #[inline]
    pub fn of_entry(entry: Entry<'a>, name: &'a [u8], is_shared: bool) -> Option<Self> {
        let (mut channel, mut payload, mut producer, mut iid) = (name, None, None, None);
        for (field, value) in entry.fields {
            match field {
                PAYLOAD => payload = payload.or(Some(value)),
                CHANNEL if is_shared => channel = value,
                PRODUCER => producer = Some(value),
                IID => iid = Some(value),
                _ => {}
            }
        }
        Some(Self { channel, payload: payload?, idempotency: producer.zip(iid) })
    }

    #[inline]
    fn fields(self, is_shared: bool) -> SmallVec<[(&'a [u8], &'a [u8]); 4]> {
        let mut fields = SmallVec::new();
        if is_shared {
            fields.push((CHANNEL, self.channel));
        }
        fields.push((PAYLOAD, self.payload));
        if let Some((producer, iid)) = self.idempotency {
            fields.extend([(PRODUCER, producer), (IID, iid)]);
        }
        fields
    }
}

/// The stream under a history's key. Unlike an ordinary lookup, this counts no hit, does not touch
/// the key, and finds a key that has expired but has not been deleted yet.
#[inline]
pub fn stream_of<'a>(keyspace: &'a Keyspace, key: &[u8]) -> Result<Option<&'a Log>, WrongType> {
    let entry = keyspace.database(KEYS.db).and_then(|db| db.get(key));
    entry.map(|entry| Ok(&entry.collection::<Stream>()?.log)).transpose()
}

/// The history's stream, unless its key is missing or holds something that cannot be a history.
pub fn usable_stream<'a>(keyspace: &'a Keyspace, name: &[u8]) -> Option<&'a Log> {
    stream_of(keyspace, &key_of(name)).unwrap_or_default().filter(|log| is_usable(log))
}

/// The history's stream, if it has consumer groups.
pub fn stream_with_groups<'a>(keyspace: &'a Keyspace, name: &[u8]) -> Option<&'a Stream> {
    let stream = keyspace.database(KEYS.db)?.get(&key_of(name))?.collection::<Stream>().ok()?;
    (!stream.groups.is_empty()).then_some(stream)
}

pub fn groups_of<'a>(
    keyspace: &'a Keyspace,
    name: &[u8],
) -> impl Iterator<Item = (&'a [u8], &'a Group)> + use<'a> {
    let groups = stream_with_groups(keyspace, name).into_iter().flat_map(|stream| &stream.groups);
    groups.map(|(name, group)| (&**name, group))
}

/// The names of the histories among the next thousand keys or so, and the cursor to go on with.
pub fn scan_names(keyspace: &Keyspace, cursor: u64) -> (Vec<Box<[u8]>>, Option<u64>) {
    const KEYS_PER_SCAN: usize = 1024;
    let mut names = Vec::new();
    let next = keyspace.database(KEYS.db).map_or(0, |db| {
        db.entries()
            .scan(cursor, KEYS_PER_SCAN, |entry| names.extend(name_in(entry.key()).map(Box::from)))
    });
    (names, (next != 0).then_some(next))
}

/// The last id of a stream, or zero if there is no stream.
pub fn end_of(log: Option<&Log>) -> Id {
    log.map_or(Id::ZERO, |log| log.last_id)
}

pub fn is_database_empty(keyspace: &Keyspace) -> bool {
    keyspace.database(KEYS.db).is_none_or(|db| db.len() == 0)
}

/// Runs `write` with the histories' database selected. The keyspace normally reports every change
/// to a history's key to this module, but does not report the changes that `write` makes.
#[inline]
pub fn own_write<T>(keyspace: &mut Keyspace, write: impl FnOnce(&mut Keyspace) -> T) -> T {
    let followed = keyspace.prefix_changes.follow(None);
    let result = keyspace.within(KEYS.db, write);
    keyspace.prefix_changes.follow(followed);
    result
}

/// Sets the stream's last id without adding an entry, and propagates that as `XSETID`. Returns
/// false if the stream has just expired.
pub fn set_last_id(keyspace: &mut Keyspace, key: &[u8], id: Id) -> bool {
    own_write(keyspace, |keyspace| {
        let Ok(Some(stream)) = keyspace.write::<Stream>(key) else { return false };
        stream.log.last_id = id;
        keyspace.propagate(PropagateTo::all(), [b"XSETID", key, &id.text()]);
        keyspace.count_changes(1);
        true
    })
}

/// How a message is added to a stream.
#[derive(Clone, Copy)]
pub struct Appending {
    pub limits: NodeLimits,
    /// See `Log::stamp`.
    pub stamp: u64,
}

/// The oldest messages of a stream that has consumer groups, which have been trimmed.
#[derive(Clone, Copy)]
pub struct Trimmed {
    pub count: usize,
    /// No message up to this id is left.
    pub last: Id,
}

impl Trimmed {
    fn since(len_before: usize, stream: &Stream) -> Option<Self> {
        let (log, count) = (&stream.log, len_before - stream.log.len());
        let last = || log.first_id().previous().unwrap_or(log.last_id);
        (count > 0 && !stream.groups.is_empty()).then(|| Self { count, last: last() })
    }
}

pub struct Appended {
    pub id: Id,
    /// How many messages the stream holds now.
    pub len: usize,
    pub trimmed: Option<Trimmed>,
}

/// Adds a message, and propagates it as an `XADD` that Redis understands too. `issue` is given the
/// stream's last id, and returns the message's. Returns `None` if the key does not hold a
/// usable stream.
#[inline]
pub fn append(
    keyspace: &mut Keyspace,
    History { key, retention, is_shared, .. }: &History,
    message: Message,
    Appending { limits, stamp }: Appending,
    issue: impl FnOnce(Id) -> Id,
) -> Option<Appended> {
    own_write(keyspace, |keyspace| {
        let (stream, deadline_ms) = keyspace.write_or_create_with_deadline::<Stream>(key).ok()?;
        let log = Some(&mut stream.log).filter(|log| is_usable(log))?;
        let (id, fields) = (issue(log.last_id), message.fields(*is_shared));
        log.append(id, fields.iter().copied(), limits);
        log.stamp(stamp);
        let len_before = log.len();
        log.cap(retention.max_messages as usize);
        let (len, trimmed) = (log.len(), Trimmed::since(len_before, stream));
        let max_idle_s = if stream.groups.is_empty() { retention.max_idle_s } else { 0 };
        if keyspace.is_propagating() {
            let (max_len, id) = (Decimal::new(retention.max_messages.into()), id.text());
            let mut command: SmallVec<[&[u8]; 13]> =
                SmallVec::from_slice(&[&b"XADD"[..], key, b"MAXLEN", &max_len, &id]);
            fields.iter().for_each(|&(field, value)| command.extend_from_slice(&[field, value]));
            keyspace.propagate(PropagateTo::all(), &command);
        }
        renew_expiry(keyspace, key, deadline_ms, max_idle_s);
        keyspace.key_changed(key, Event::NONE, 1);
        Some(Appended { id, len, trimmed })
    })
}

/// Makes the key expire after `max_idle_s`, or with 0 never.
pub fn set_idle_time(keyspace: &mut Keyspace, key: &[u8], max_idle_s: u32) {
    own_write(keyspace, |keyspace| {
        let entry = keyspace.db().get(key).filter(|entry| entry.collection::<Stream>().is_ok());
        if let Some(entry) = entry.filter(|entry| !entry.is_expired(keyspace.now_ms())) {
            renew_expiry(keyspace, key, entry.deadline_ms(), max_idle_s);
        }
    });
}

/// A busy history's expiry time is set a little late, so that not every message has to change it and
/// propagate that.
#[inline]
fn renew_expiry(keyspace: &mut Keyspace, key: &[u8], current_ms: Option<i64>, max_idle_s: u32) {
    const MAX_SLACK_MS: i64 = 400;
    let idle_ms = 1000 * i64::from(max_idle_s);
    let (earliest_ms, slack_ms) = (keyspace.now_ms() + idle_ms, MAX_SLACK_MS.min(idle_ms / 100));
    let deadline_ms = match current_ms {
        None if idle_ms == 0 => return,
        Some(_) if idle_ms == 0 => None,
        None => Some(earliest_ms),
        Some(current_ms) if (earliest_ms..=earliest_ms + slack_ms).contains(&current_ms) => return,
        Some(_) => Some(earliest_ms + slack_ms),
    };
    keyspace.set_deadline(key, deadline_ms);
    match deadline_ms.map(Decimal::new) {
        Some(time) => keyspace.propagate(PropagateTo::all(), [b"PEXPIREAT", key, &time]),
        None => keyspace.propagate(PropagateTo::all(), [b"PERSIST", key]),
    }
}

/// Trims some of the oldest messages, to free memory. A stream that is left empty is deleted, unless
/// it has a consumer group.
pub fn shed(keyspace: &mut Keyspace, key: &[u8]) -> Option<Trimmed> {
    own_write(keyspace, |keyspace| {
        let stream = keyspace.write::<Stream>(key).ok()??;
        let len_before = stream.log.len();
        stream.log.shed();
        let (len, trimmed) = (stream.log.len(), Trimmed::since(len_before, stream));
        if len == 0 && stream.groups.is_empty() {
            keyspace.take(key);
            keyspace.propagate(PropagateTo::all(), [b"DEL", key]);
        } else {
            let len = Decimal::new(len as i64);
            keyspace.propagate(PropagateTo::all(), [b"XTRIM", key, b"MAXLEN", &len]);
        }
        keyspace.key_changed(key, Event::NONE, 1);
        trimmed
    })
}
