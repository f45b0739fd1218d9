//! A pipeline of `PUBLISH` commands, with the bytes that the publisher and subscribers must
//! receive.

use std::ops::Range;

use crate::dialect::Dialect;

/// Each message starts with a sequence number of this many bytes, so no two messages are equal.
const SEQUENCE_BYTES: usize = size_of::<u64>();
/// The rest of each message is copied from a buffer of random bytes. The copy starts at an offset
/// in that buffer, which is the message's sequence number modulo this prime.
const NOISE_OFFSETS: usize = 4093;

/// The parameters from which a [`Batch`] is built.
pub struct Shape<'a> {
    /// The channels to publish to, in round-robin order.
    pub channels: &'a [String],
    /// The pattern that subscribers use with `PSUBSCRIBE`, or `None` if they use `SUBSCRIBE`.
    pub pattern: Option<&'a str>,
    pub subscribers: usize,
    pub messages: usize,
    pub message_bytes: usize,
}

/// A pipeline of `PUBLISH` requests and the expected output. The framing is built once, and
/// [`Batch::advance`] overwrites only the message payloads.
#[derive(Default)]
pub struct Batch {
    pub requests: Vec<u8>,
    /// The exact bytes that the publisher must receive.
    pub replies: Vec<u8>,
    /// The exact bytes that each subscriber must receive.
    pub deliveries: Vec<u8>,
    payload_offsets: Vec<PayloadOffsets>,
    message_bytes: usize,
    noise: Vec<u8>,
    sequence: u64,
}

/// The offsets of one message's payload in `requests` and in `deliveries`.
struct PayloadOffsets {
    in_requests: usize,
    in_deliveries: usize,
}

impl Batch {
    pub fn new(shape: &Shape) -> Self {
        Self::in_dialect(Dialect::Resp, shape)
    }

    pub fn in_dialect(dialect: Dialect, shape: &Shape) -> Self {
        let message_bytes = shape.message_bytes;
        assert!(message_bytes >= SEQUENCE_BYTES);
        let mut noise = vec![0; message_bytes + NOISE_OFFSETS];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        let mut batch = Self { message_bytes, noise, ..Self::default() };

        let blank = vec![0; message_bytes];
        let last_message_offset = |frames: &[u8]| frames.len() - b"\r\n".len() - message_bytes;
        for channel in shape.channels.iter().cycle().take(shape.messages) {
            batch.requests.extend(dialect.publication(channel, &blank));
            dialect.write_reply(&mut batch.replies, shape.subscribers);
            batch.deliveries.extend(dialect.delivery(shape.pattern, channel, &blank));
            batch.payload_offsets.push(PayloadOffsets {
                in_requests: last_message_offset(&batch.requests),
                in_deliveries: last_message_offset(&batch.deliveries),
            });
        }
        batch.advance();
        batch
    }

    pub fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.payload_offsets
            .iter()
            .map(|offsets| &self.requests[offsets.in_requests..][..self.message_bytes])
    }

    /// The part of `requests`, `replies` or `deliveries` for these messages. All channels' names must have
    /// the same length.
    pub fn part<'a>(&self, whole: &'a [u8], messages: Range<usize>) -> &'a [u8] {
        let len = whole.len() / self.payload_offsets.len();
        &whole[messages.start * len..messages.end * len]
    }

    /// Overwrites every payload with a new payload that has never been used.
    pub fn advance(&mut self) {
        for offsets in &self.payload_offsets {
            self.sequence += 1;
            let message = &mut self.requests[offsets.in_requests..][..self.message_bytes];
            let (number, rest) = message.split_at_mut(SEQUENCE_BYTES);
            number.copy_from_slice(&self.sequence.to_be_bytes());
            let noise_offset = self.sequence as usize % NOISE_OFFSETS;
            rest.copy_from_slice(&self.noise[noise_offset..][..rest.len()]);
            self.deliveries[offsets.in_deliveries..][..self.message_bytes].copy_from_slice(message);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn batch(pattern: Option<&str>, messages: usize, message_bytes: usize) -> Batch {
        let channels = &["a".into(), "b".into()];
        Batch::new(&Shape { channels, pattern, subscribers: 3, messages, message_bytes })
    }

    #[test]
    fn messages_take_the_channels_in_turn() {
        let batch = batch(None, 2, 8);
        assert_eq!(
            batch.requests,
            b"*3\r\n$7\r\nPUBLISH\r\n$1\r\na\r\n$8\r\n\0\0\0\0\0\0\0\x01\r\n\
              *3\r\n$7\r\nPUBLISH\r\n$1\r\nb\r\n$8\r\n\0\0\0\0\0\0\0\x02\r\n"
        );
        assert_eq!(
            batch.deliveries,
            b"*3\r\n$7\r\nmessage\r\n$1\r\na\r\n$8\r\n\0\0\0\0\0\0\0\x01\r\n\
              *3\r\n$7\r\nmessage\r\n$1\r\nb\r\n$8\r\n\0\0\0\0\0\0\0\x02\r\n"
        );
        assert_eq!(batch.replies, b":3\r\n:3\r\n");
    }

    #[test]
    fn a_pattern_subscriber_is_told_the_pattern() {
        assert_eq!(
            batch(Some("?"), 1, 8).deliveries,
            b"*4\r\n$8\r\npmessage\r\n$1\r\n?\r\n$1\r\na\r\n$8\r\n\0\0\0\0\0\0\0\x01\r\n"
        );
    }

    #[test]
    fn no_message_repeats_even_when_the_noise_does() {
        let mut batch = batch(None, 1, 64);
        let mut seen = HashSet::new();
        for _ in 0..2 * NOISE_OFFSETS {
            assert!(seen.insert(batch.deliveries.clone()));
            batch.advance();
        }
    }
}
