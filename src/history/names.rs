//! The key of a channel's history, and the patterns and channel names that resuming uses.

pub const RESUME_PREFIX: &[u8] = b"__from__:";
pub const GAP_PREFIX: &[u8] = b"__gap__:";
pub const KEY_PREFIX: &[u8] = b"__history__:{";

/// The key of the stream that holds the channel's history.
pub fn key_of(channel: &[u8]) -> Vec<u8> {
    [KEY_PREFIX, channel, b"}"].concat()
}

/// The channel whose history is stored under `key`, if `key` has that form.
#[inline]
pub fn channel_of(key: &[u8]) -> Option<&[u8]> {
    key.strip_prefix(KEY_PREFIX)?.strip_suffix(b"}")
}

/// The id and the channel of `__from__:<id>:<channel>`.
pub fn split_resume(pattern: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = pattern.strip_prefix(RESUME_PREFIX)?;
    let colon = memchr::memchr(b':', rest)?;
    Some((&rest[..colon], &rest[colon + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_channel_comes_back_from_its_key_and_its_pattern() {
        let mut rng = fastrand::Rng::with_seed(31);
        for _ in 0..2_000 {
            let channel: Vec<u8> =
                (0..rng.usize(..6)).map(|_| b"{}:*a\0"[rng.usize(..6)]).collect();
            assert_eq!(channel_of(&key_of(&channel)), Some(&channel[..]));
            let pattern = [RESUME_PREFIX, b"5-1:", &channel].concat();
            assert_eq!(split_resume(&pattern), Some((&b"5-1"[..], &channel[..])));
        }
    }
}
