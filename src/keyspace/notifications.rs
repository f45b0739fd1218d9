//! Keyspace notifications, which are queued in order and published once the command that raised
//! them has ended.

use crate::text::number::Decimal;
use crate::types::OwnedItem;

/// The flag letters of `notify-keyspace-events`. A letter's index here is its bit number in
/// `Event::class` and `Notifications::enabled`.
const LETTERS: &[u8] = b"KEg$lshzxetamnocSTIV";

const fn bit(letter: u8) -> u32 {
    let mut index = 0;
    while LETTERS[index] != letter {
        index += 1;
    }
    1 << index
}

const KEYSPACE: u32 = bit(b'K');
const KEYEVENT: u32 = bit(b'E');
const SUBKEYSPACE: u32 = bit(b'S');
const SUBKEYEVENT: u32 = bit(b'T');
const SUBKEYSPACE_ITEM: u32 = bit(b'I');
const SUBKEYSPACE_EVENT: u32 = bit(b'V');
/// The kinds of channel that name the hash fields of an event.
const SUBKEY_CHANNELS: u32 = SUBKEYSPACE | SUBKEYEVENT | SUBKEYSPACE_ITEM | SUBKEYSPACE_EVENT;

#[derive(Clone, Copy)]
pub struct Event {
    class: u32,
    name: &'static str,
}

macro_rules! event_classes {
    ($($constructor:ident $letter:literal),*) => {
        $(#[inline]
        pub const fn $constructor(name: &'static str) -> Self {
            Self { class: const { bit($letter) }, name }
        })*
    };
}

impl Event {
    /// Raises no notification. Used for changes for which Redis sends no keyspace notification.
    pub const NONE: Self = Self { class: 0, name: "" };
    pub const DEL: Self = Self::generic("del");
    pub(super) const EXPIRED: Self = Self { class: bit(b'x'), name: "expired" };
    pub(super) const FIELDS_EXPIRED: Self = Self::hash("hexpired");
    pub(super) const EVICTED: Self = Self { class: bit(b'e'), name: "evicted" };
    pub(super) const KEY_MISS: Self = Self { class: bit(b'm'), name: "keymiss" };
    pub(super) const NEW: Self = Self { class: bit(b'n'), name: "new" };
    pub(super) const OVERWRITTEN: Self = Self { class: bit(b'o'), name: "overwritten" };
    pub(super) const TYPE_CHANGED: Self = Self { class: bit(b'c'), name: "type_changed" };

    event_classes!(
        generic b'g', string b'$', list b'l', set b's', hash b'h', sorted_set b'z', stream b't',
        array b'a'
    );
}

struct Raised {
    db: usize,
    name: &'static str,
    key_len: usize,
    form: Form,
}

enum Form {
    /// An event on the `__keyspace@` and `__keyevent@` channels.
    Key,
    /// An event on the subkey channels, with the fields that it names.
    Fields(Vec<OwnedItem>),
    /// A ready-made channel and payload.
    Message(Box<[Vec<u8>; 2]>),
}

pub struct Notification<'a> {
    pub key: &'a [u8],
    pub channel: &'a [u8],
    pub payload: &'a [u8],
    /// Whether this is an `evicted` event on the key's own channel, `__keyspace@<db>__:<key>`.
    pub is_eviction_on_keys_channel: bool,
}

#[derive(Default)]
pub struct Notifications {
    enabled: u32,
    /// `notify-expired-values`.
    pub(super) expired_value_patterns: Vec<Vec<u8>>,
    raised: Vec<Raised>,
    /// Whether `raised` has a `Form::Message`.
    has_message: bool,
    /// The keys of the events in `raised`, concatenated in the same order.
    keys: Vec<u8>,
    channel: Vec<u8>,
}

impl Notifications {
    pub(super) fn configure(&mut self, letters: &str) {
        let known = letters.bytes().filter(|letter| LETTERS.contains(letter));
        let enabled = known.fold(0, |bits, letter| bits | bit(letter));
        self.enabled =
            if enabled & (KEYSPACE | KEYEVENT | SUBKEY_CHANNELS) == 0 { 0 } else { enabled };
    }

    #[inline]
    pub(super) fn wants_any<const N: usize>(&self, events: [Event; N]) -> bool {
        events.iter().any(|event| self.enabled & event.class != 0)
    }

    #[inline]
    pub(super) fn raise(&mut self, db: usize, key: &[u8], event: Event) {
        if self.enabled & event.class != 0 {
            self.raised.push(Raised { db, name: event.name, key_len: key.len(), form: Form::Key });
            self.keys.extend_from_slice(key);
        }
    }

    /// Raises an event on the subkey channels only. `fields` must not be empty.
    #[inline]
    pub(super) fn raise_for_fields<'f>(
        &mut self,
        db: usize,
        key: &[u8],
        event: Event,
        fields: impl Iterator<Item = &'f [u8]>,
    ) {
        if self.enabled & SUBKEY_CHANNELS != 0 && self.enabled & event.class != 0 {
            let form = Form::Fields(fields.map(OwnedItem::new).collect());
            self.raised.push(Raised { db, name: event.name, key_len: key.len(), form });
            self.keys.extend_from_slice(key);
        }
    }

    /// Queues a message of the server's own, whatever `notify-keyspace-events` says. `key` is the key
    /// that the message is about, or is empty.
    pub fn raise_message(&mut self, key: &[u8], channel: Vec<u8>, payload: Vec<u8>) {
        self.has_message = true;
        let form = Form::Message(Box::new([channel, payload]));
        self.raised.push(Raised { db: 0, name: "", key_len: key.len(), form });
        self.keys.extend_from_slice(key);
    }

    pub fn has_message(&self) -> bool {
        self.has_message
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.raised.is_empty()
    }

    pub fn drain(&mut self, mut publish: impl FnMut(Notification)) {
        const KEPT_CAPACITY: usize = 1024;
        let mut keys = &self.keys[..];
        for Raised { db, name, key_len, form } in self.raised.drain(..) {
            let key;
            (key, keys) = keys.split_at(key_len);
            match form {
                Form::Key => {}
                Form::Fields(fields) => {
                    publish_for_fields(
                        self.enabled,
                        db,
                        key,
                        name.as_bytes(),
                        &fields,
                        &mut publish,
                    );
                    continue;
                }
                Form::Message(message) => {
                    let [channel, payload] = &*message;
                    publish(Notification {
                        key,
                        channel,
                        payload,
                        is_eviction_on_keys_channel: false,
                    });
                    continue;
                }
            }
            let forms = [
                (KEYSPACE, b"__keyspace@", key, name.as_bytes()),
                (KEYEVENT, b"__keyevent@", name.as_bytes(), key),
            ];
            for (form, prefix, subject, payload) in
                forms.into_iter().filter(|form| self.enabled & form.0 != 0)
            {
                self.channel.clear();
                for part in [prefix, itoa::Buffer::new().format(db).as_bytes(), b"__:", subject] {
                    self.channel.extend_from_slice(part);
                }
                let is_eviction_on_keys_channel = form == KEYSPACE && name == Event::EVICTED.name;
                publish(Notification {
                    key,
                    channel: &self.channel,
                    payload,
                    is_eviction_on_keys_channel,
                });
            }
        }
        self.has_message = false;
        self.keys.clear();
        self.keys.shrink_to(KEPT_CAPACITY);
        self.channel.clear();
        self.channel.shrink_to(KEPT_CAPACITY);
        self.raised.shrink_to(KEPT_CAPACITY);
    }
}

/// Publishes an event on each kind of subkey channel that is in `enabled`.
fn publish_for_fields(
    enabled: u32,
    db: usize,
    key: &[u8],
    name: &[u8],
    fields: &[OwnedItem],
    publish: &mut impl FnMut(Notification),
) {
    let mut send = |kind: u32, prefix: &str, subject: &[&[u8]], payload: &[&[u8]]| {
        if enabled & kind != 0 {
            let channel = [format!("__{prefix}@{db}__:").as_bytes(), &subject.concat()].concat();
            let (channel, payload) = (&channel[..], &payload.concat()[..]);
            publish(Notification { key, channel, payload, is_eviction_on_keys_channel: false });
        }
    };
    let with_length = |text: &[u8]| [&Decimal::new(text.len() as i64), &b":"[..], text].concat();
    let list = fields.iter().map(|field| with_length(field)).collect::<Vec<_>>().join(&b',');
    send(SUBKEYSPACE, "subkeyspace", &[key], &[name, b"|", &list]);
    send(SUBKEYEVENT, "subkeyevent", &[name], &[&with_length(key), b"|", &list]);
    // A newline separates the key from the field, so a key that has a newline gets no such event.
    if !key.contains(&b'\n') {
        for field in fields {
            send(SUBKEYSPACE_ITEM, "subkeyspaceitem", &[key, b"\n", field], &[name]);
        }
    }
    send(SUBKEYSPACE_EVENT, "subkeyspaceevent", &[name, b"|", key], &[&list]);
}
