//! The last id that this server has given in each channel.
//!
//! The stream cannot say that: it may have lost its end in a crash or a failover, or have been
//! deleted or replaced. So a *tail* lives in memory only, and where there is none, an epoch begins.

use crate::types::stream::{Id, Log};
use crate::types::table::{Table, hash_bytes};

/// Whether there is room for further epochs after whatever a user has put in the stream.
pub fn is_usable(log: &Log) -> bool {
    log.last_id.ms < u64::MAX / 2
}

pub struct Tail {
    pub(super) channel: Box<[u8]>,
    /// Its number is 0 before the epoch's first message.
    pub issued: Id,
    /// The stream's last id as this server left or found it. Zero while there is no stream.
    pub stored: Id,
}

impl Tail {
    pub fn issue(&mut self) -> Id {
        self.issued.sequence += 1;
        self.issued
    }
}

/// A tail is kept while its channel has a stream or a reader.
#[derive(Default)]
pub struct Tails {
    tails: Table<Tail>,
    last_epoch: u64,
}

fn rehash(tail: &Tail) -> u64 {
    hash_bytes(&tail.channel)
}

impl Tails {
    pub fn len(&self) -> usize {
        self.tails.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Tail> {
        self.tails.iter()
    }

    pub fn channels(&self) -> Vec<Box<[u8]>> {
        self.iter().map(|tail| tail.channel.clone()).collect()
    }

    pub fn get(&mut self, channel: &[u8]) -> Option<&mut Tail> {
        self.tails.find_mut(hash_bytes(channel), |tail| *tail.channel == *channel)
    }

    /// The channel's tail, in a new epoch if need be. `last_id` is that of its stream, or zero.
    pub fn get_or_begin(&mut self, channel: &[u8], last_id: Id, now_us: u64) -> &mut Tail {
        match self.tails.locate(hash_bytes(channel), |tail| *tail.channel == *channel) {
            Some(place) if last_id <= self.tails.at(place).stored => self.tails.at(place),
            _ => {
                let issued = Id { ms: self.new_epoch(last_id.ms, now_us), sequence: 0 };
                self.insert(Tail { channel: channel.into(), issued, stored: last_id })
            }
        }
    }

    /// The time, which no other server and no other run is likely to read to the microsecond.
    fn new_epoch(&mut self, stream_epoch: u64, now_us: u64) -> u64 {
        self.last_epoch = now_us.max(self.last_epoch + 1);
        if self.last_epoch > stream_epoch {
            return self.last_epoch;
        }
        // The stream is ahead of the clock. Whoever else went on from it must not pick the same.
        stream_epoch + 1 + self.last_epoch % 1_000_000
    }

    pub(super) fn insert(&mut self, tail: Tail) -> &mut Tail {
        self.forget(&tail.channel);
        self.tails.insert_unique(rehash(&tail), tail, rehash)
    }

    /// A command has left the stream ending in `last_id`. What another has added ends the epoch.
    pub(super) fn note_stored(&mut self, channel: &[u8], last_id: Id) {
        match self.get(channel) {
            Some(tail) if last_id <= tail.stored => tail.stored = last_id,
            _ => self.forget(channel),
        }
    }

    pub fn forget(&mut self, channel: &[u8]) {
        self.tails.remove(hash_bytes(channel), |tail| *tail.channel == *channel, rehash);
    }

    pub(super) fn forget_if_unstored(&mut self, channel: &[u8]) {
        if self.get(channel).is_some_and(|tail| tail.stored == Id::ZERO) {
            self.forget(channel);
        }
    }

    /// Returns the other tails, without visiting them.
    pub(super) fn keep_only(&mut self, channels: &[Box<[u8]>]) -> Table<Tail> {
        let mut others = std::mem::take(&mut self.tails);
        for channel in channels {
            let is_match = |tail: &Tail| tail.channel == *channel;
            if let Some(tail) = others.remove(hash_bytes(channel), is_match, rehash) {
                self.insert(tail);
            }
        }
        others
    }

    pub(super) fn clear(&mut self) {
        self.tails = Table::default();
    }
}
