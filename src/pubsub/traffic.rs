//! Pub/Sub traffic statistics: totals, and counts for the busiest channels in fixed memory.
//!
//! Channels are tracked in a set-associative table: a channel's hash selects one set of `WAYS`
//! entries. A tracked channel earns *credit* with each message. A message to an untracked channel
//! subtracts credit from the entry in its set that has the least, and takes over that entry when
//! the credit reaches zero. Busy channels therefore stay, while any number of quiet channels pass
//! through. A channel's counts are exact from the moment it got its entry.

use std::time::{Duration, Instant};

use crate::types::table::hash_bytes;

const SETS: usize = 128;
const WAYS: usize = 8;
/// Longer channel names are truncated for display, but are still told apart by their full hash.
const MAX_NAME_LEN: usize = 256;
/// A channel's credit measures how busy the channel is. It earns one credit for each message, one
/// for each delivery, and one for every `BYTES_PER_CREDIT` bytes of payload.
const BYTES_PER_CREDIT: u64 = 256;
/// Credits are halved this often, so that channels that are no longer busy can be replaced.
const CREDIT_HALF_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub messages: u64,
    pub bytes: u64,
    pub deliveries: u64,
}

impl Counts {
    #[inline]
    fn add(&mut self, bytes: u64, deliveries: u64) {
        self.messages += 1;
        self.bytes += bytes;
        self.deliveries += deliveries;
    }
}

#[derive(Default)]
struct Set {
    hashes: [u64; WAYS],
    credits: [u64; WAYS],
    counts: [Counts; WAYS],
    names: [Vec<u8>; WAYS],
}

pub struct Traffic {
    pub total: Counts,
    sets: Box<[Set; SETS]>,
    last_halved: Option<Instant>,
}

impl Default for Traffic {
    fn default() -> Self {
        let sets = Box::new(std::array::from_fn(|_| Set::default()));
        Self { total: Counts::default(), sets, last_halved: None }
    }
}

impl Traffic {
    #[inline]
    pub fn record(&mut self, channel: &[u8], bytes: usize, deliveries: usize) {
        let (hash, bytes, deliveries) = (hash_bytes(channel), bytes as u64, deliveries as u64);
        self.total.add(bytes, deliveries);
        let credit = 1 + deliveries + bytes / BYTES_PER_CREDIT;
        let set = &mut self.sets[hash as usize % SETS];
        let held = set.hashes.iter().position(|&held| held == hash);
        if let Some(way) = held.or_else(|| set.contest(hash, channel, credit)) {
            set.credits[way] += credit;
            set.counts[way].add(bytes, deliveries);
        }
    }

    /// The tracked channels with their counts, in no particular order.
    pub fn channels(&self) -> impl Iterator<Item = (&[u8], Counts)> {
        let places = self.sets.iter().flat_map(|set| set.names.iter().zip(set.counts));
        places.filter(|(_, counts)| counts.messages > 0).map(|(name, counts)| (&name[..], counts))
    }

    pub fn cron(&mut self, now: Instant) {
        if now - *self.last_halved.get_or_insert(now) >= CREDIT_HALF_LIFE {
            self.last_halved = Some(now);
            let credits = self.sets.iter_mut().flat_map(|set| &mut set.credits);
            credits.for_each(|credit| *credit = credit.div_ceil(2));
        }
    }
}

impl Set {
    /// Subtracts an untracked channel's `credit` from the entry that has the least. If that entry
    /// reaches zero, gives the entry to the channel and returns its index.
    fn contest(&mut self, hash: u64, channel: &[u8], credit: u64) -> Option<usize> {
        let way = (0..WAYS).min_by_key(|&way| self.credits[way])?;
        self.credits[way] = self.credits[way].saturating_sub(credit);
        if self.credits[way] > 0 {
            return None;
        }
        (self.hashes[way], self.counts[way]) = (hash, Counts::default());
        self.names[way].clear();
        self.names[way].extend_from_slice(&channel[..channel.len().min(MAX_NAME_LEN)]);
        Some(way)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_channels_are_found_among_any_number_of_quiet_ones() {
        let mut rng = fastrand::Rng::with_seed(32);
        let (mut traffic, mut sent) = (Traffic::default(), [0; 5]);
        for number in 0..100_000_u32 {
            traffic.record(&number.to_be_bytes().repeat(80), 10, 0);
            if number > 20_000 && rng.u32(..4) == 0 {
                let busy = rng.usize(..sent.len());
                traffic.record(&[busy as u8], 3, 2);
                sent[busy] += 1;
            }
        }
        assert_eq!(traffic.channels().count(), SETS * WAYS);
        assert!(traffic.channels().all(|(name, _)| name.len() <= MAX_NAME_LEN));
        for (busy, sent) in sent.into_iter().enumerate() {
            let (_, counts) = traffic.channels().find(|(name, _)| *name == [busy as u8]).unwrap();
            assert!((sent * 9 / 10..=sent).contains(&counts.messages));
            assert_eq!(
                (counts.bytes, counts.deliveries),
                (3 * counts.messages, 2 * counts.messages)
            );
        }
    }
}
