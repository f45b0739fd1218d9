//! The key of a history, and the patterns and channel names that resuming uses.

use smallvec::SmallVec;

use crate::text::slot::{HashSlot, slot_of};
use crate::types::stream::Id;

pub const RESUME_PREFIX: &[u8] = b"__from__:";
pub const GAP_PREFIX: &[u8] = b"__gap__:";
pub const KEY_PREFIX: &[u8] = b"__history__:{";

pub type Key = SmallVec<[u8; 64]>;

/// The key of the stream that holds a history.
#[inline]
pub fn key_of(name: &[u8]) -> Key {
    let mut key = Key::from_slice(KEY_PREFIX);
    key.extend_from_slice(name);
    key.push(b'}');
    key
}

/// The name of the history that is stored under `key`, if `key` has that form.
#[inline]
pub fn name_in(key: &[u8]) -> Option<&[u8]> {
    key.strip_prefix(KEY_PREFIX)?.strip_suffix(b"}")
}

pub fn slot_of_history(name: &[u8]) -> HashSlot {
    slot_of(&key_of(name))
}

/// The pattern that resumes a history after the message `id`.
pub fn resume_pattern(id: Id, name: &[u8]) -> Vec<u8> {
    [RESUME_PREFIX, &id.text(), b":", name].concat()
}

/// The id and the name of `__from__:<id>:<name>`.
pub fn split_resume(pattern: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = pattern.strip_prefix(RESUME_PREFIX)?;
    let colon = memchr::memchr(b':', rest)?;
    Some((&rest[..colon], &rest[colon + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_comes_back_from_its_key_and_its_pattern() {
        let mut rng = fastrand::Rng::with_seed(31);
        for _ in 0..2_000 {
            let name: Vec<u8> = (0..rng.usize(..6)).map(|_| b"{}:*a\0"[rng.usize(..6)]).collect();
            assert_eq!(name_in(&key_of(&name)), Some(&name[..]));
            let pattern = resume_pattern(Id { ms: 5, sequence: 1 }, &name);
            assert_eq!(split_resume(&pattern), Some((&b"5-1"[..], &name[..])));
        }
    }
}
