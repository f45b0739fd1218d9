//! The notes that carry keyspace events between nodes, as module messages on the cluster bus.
//!
//! A note is [`HEADING`], a letter for its kind, and its fields. Numbers are big-endian, and a string
//! is its 32-bit length and its bytes.

use crate::cluster::NodeId;

const HEADING: &[u8] = b"herald-events 1\n";
const IS_ASKING: u8 = 1 << 0;
const IS_EVICTION: u8 = 1 << 1;

/// One keyspace event, for one of its channel's histories.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event<'a> {
    pub history: &'a [u8],
    pub channel: &'a [u8],
    pub payload: &'a [u8],
    pub is_eviction_on_keys_channel: bool,
    /// The slot's owner has said that the history has migrated to the receiver.
    pub is_asking: bool,
}

/// What a node did with an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Taken,
    /// The node does not have the history, or cannot write now.
    Later,
    /// The history has migrated to this node.
    Ask(NodeId),
}

#[derive(Debug, PartialEq)]
pub enum Note<'a> {
    Batch(u64, Vec<Event<'a>>),
    /// The verdict on each event of the batch that has this number.
    Answer(u64, Vec<Verdict>),
    /// Events of any history may have been lost.
    Loss,
}

pub fn is_event_note(bytes: &[u8]) -> bool {
    bytes.starts_with(HEADING)
}

impl<'a> Note<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = HEADING.to_vec();
        match self {
            Self::Batch(number, events) => {
                bytes.push(b'B');
                bytes.extend(number.to_be_bytes());
                events.iter().for_each(|event| event.write(&mut bytes));
            }
            Self::Answer(number, verdicts) => {
                bytes.push(b'A');
                bytes.extend(number.to_be_bytes());
                verdicts.iter().for_each(|verdict| verdict.write(&mut bytes));
            }
            Self::Loss => bytes.push(b'L'),
        }
        bytes
    }

    /// Returns `None` if the note is damaged.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let rest = &mut bytes.strip_prefix(HEADING)?;
        match array(rest)? {
            [b'B'] => Some(Self::Batch(u64::from_be_bytes(array(rest)?), list(rest, Event::read)?)),
            [b'A'] => {
                Some(Self::Answer(u64::from_be_bytes(array(rest)?), list(rest, Verdict::read)?))
            }
            [b'L'] if rest.is_empty() => Some(Self::Loss),
            _ => None,
        }
    }
}

impl<'a> Event<'a> {
    pub fn new(history: &'a [u8], channel: &'a [u8], payload: &'a [u8]) -> Self {
        Self { history, channel, payload, is_eviction_on_keys_channel: false, is_asking: false }
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        bytes.push(
            flag(self.is_asking, IS_ASKING) | flag(self.is_eviction_on_keys_channel, IS_EVICTION),
        );
        for text in [self.history, self.channel, self.payload] {
            bytes.extend((text.len() as u32).to_be_bytes());
            bytes.extend_from_slice(text);
        }
    }

    fn read(rest: &mut &'a [u8]) -> Option<Self> {
        let [flags] = array(rest).filter(|[flags]| flags & !(IS_ASKING | IS_EVICTION) == 0)?;
        let mut text = || {
            let len = u32::from_be_bytes(array(rest)?);
            rest.split_off(..len as usize)
        };
        Some(Self {
            history: text()?,
            channel: text()?,
            payload: text()?,
            is_eviction_on_keys_channel: flags & IS_EVICTION != 0,
            is_asking: flags & IS_ASKING != 0,
        })
    }
}

impl Verdict {
    fn write(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Taken => bytes.push(b't'),
            Self::Later => bytes.push(b'l'),
            Self::Ask(node) => bytes.extend(b"a".iter().chain(node.as_ref())),
        }
    }

    fn read(rest: &mut &[u8]) -> Option<Self> {
        match array(rest)? {
            [b't'] => Some(Self::Taken),
            [b'l'] => Some(Self::Later),
            [b'a'] => NodeId::parse(&array::<40>(rest)?).map(Self::Ask),
            _ => None,
        }
    }
}

fn array<const LEN: usize>(rest: &mut &[u8]) -> Option<[u8; LEN]> {
    rest.split_off(..LEN)?.try_into().ok()
}

fn list<'a, T>(rest: &mut &'a [u8], read: fn(&mut &'a [u8]) -> Option<T>) -> Option<Vec<T>> {
    std::iter::from_fn(|| (!rest.is_empty()).then(|| read(rest))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_comes_back_from_its_bytes_and_not_from_a_part_of_them() {
        let mut rng = fastrand::Rng::with_seed(5);
        let bytes: Vec<u8> = (0..64).map(|_| rng.u8(..)).collect();
        for _ in 0..1_000 {
            let text = |rng: &mut fastrand::Rng| &bytes[rng.usize(..32)..rng.usize(32..64)];
            let event = |rng: &mut fastrand::Rng| Event {
                history: text(rng),
                channel: text(rng),
                payload: text(rng),
                is_eviction_on_keys_channel: rng.bool(),
                is_asking: rng.bool(),
            };
            let verdict = |rng: &mut fastrand::Rng| {
                [Verdict::Taken, Verdict::Later, Verdict::Ask(NodeId::random(rng))][rng.usize(..3)]
            };
            let (number, count) = (rng.u64(..), rng.usize(..4));
            let note = match rng.u8(..3) {
                0 => Note::Batch(number, (0..count).map(|_| event(&mut rng)).collect()),
                1 => Note::Answer(number, (0..count).map(|_| verdict(&mut rng)).collect()),
                _ => Note::Loss,
            };
            let encoded = note.encode();
            assert_eq!(Note::parse(&encoded).as_ref(), Some(&note));
            assert_ne!(Note::parse(&encoded[..rng.usize(..encoded.len())]), Some(note));
        }
    }
}
