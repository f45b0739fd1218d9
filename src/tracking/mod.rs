//! Client-side caching: tells clients when keys that they may have cached change.
//!
//! By default the server remembers who has read each key, and tells them once. In broadcast mode it
//! remembers prefixes instead, and once a turn tells their clients of every key that changed.

mod prefixes;

use std::collections::BTreeSet;

use hashbrown::HashMap;
use prefixes::Prefixes;
use smallvec::SmallVec;

use crate::client::{ClientId, ClientToken, Clients, output_cap};
use crate::config::Config;
use crate::keyspace::Invalidation;
use crate::pubsub::PubSub;
use crate::resp::{Protocol, Reply};
use crate::types::table::{Table, hash_bytes};

/// Which keys a client is told about.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    AllReads,
    /// Those read after `CLIENT CACHING YES`.
    OptIn,
    /// Those not read after `CLIENT CACHING NO`.
    OptOut,
    Broadcast,
}

#[derive(Default)]
pub struct Tracker {
    pub mode: Mode,
    /// The client that gets the messages in its place.
    pub redirect: Option<ClientId>,
    pub is_redirect_broken: bool,
    pub ignores_own_writes: bool,
    /// `CLIENT CACHING` was its last command.
    pub has_opted: bool,
    prefixes: BTreeSet<Box<[u8]>>,
    prefix_bytes: usize,
}

impl Tracker {
    pub fn prefixes(&self) -> &BTreeSet<Box<[u8]>> {
        &self.prefixes
    }

    fn wants_reads(&self) -> bool {
        match self.mode {
            Mode::AllReads => true,
            Mode::OptIn => self.has_opted,
            Mode::OptOut => !self.has_opted,
            Mode::Broadcast => false,
        }
    }
}

struct ReadKey {
    key: Box<[u8]>,
    /// Sorted. Those that have gone are dropped when the list doubles.
    readers: SmallVec<[ClientId; 2]>,
}

fn rehash(read: &ReadKey) -> u64 {
    hash_bytes(&read.key)
}

/// What sending a message takes.
pub struct Outlet<'a> {
    pub clients: &'a mut Clients,
    pub pubsub: &'a PubSub,
    pub config: &'a Config,
}

#[derive(Default)]
pub struct Tracking {
    trackers: HashMap<ClientToken, Tracker>,
    read_keys: Table<ReadKey>,
    reader_count: usize,
    prefixes: Prefixes,
}

impl Tracking {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    /// The numbers of keys remembered, of their readers, and of prefixes.
    pub fn counts(&self) -> (usize, usize, usize) {
        (self.read_keys.len(), self.reader_count, self.prefixes.len())
    }

    pub fn tracker(&self, token: ClientToken) -> Option<&Tracker> {
        self.trackers.get(&token)
    }

    pub fn tracker_mut(&mut self, token: ClientToken) -> Option<&mut Tracker> {
        self.trackers.get_mut(&token)
    }

    pub fn memory_for(&self, token: ClientToken) -> usize {
        const BYTES_PER_PREFIX: usize = 100;
        self.tracker(token).map_or(0, |tracker| {
            2 * tracker.prefix_bytes + BYTES_PER_PREFIX * tracker.prefixes.len()
        })
    }

    /// Makes the client a tracker if it is none, and adds to its prefixes.
    pub fn enable(&mut self, token: ClientToken, prefixes: &[&[u8]]) -> &mut Tracker {
        let tracker = self.trackers.entry(token).or_default();
        for &prefix in prefixes {
            if tracker.prefixes.insert(prefix.into()) {
                tracker.prefix_bytes += prefix.len();
                self.prefixes.add(prefix, token);
            }
        }
        tracker
    }

    pub fn disable(&mut self, token: ClientToken) {
        let Some(tracker) = self.trackers.remove(&token) else { return };
        tracker.prefixes.iter().for_each(|prefix| self.prefixes.remove(prefix, token));
        if self.trackers.is_empty() {
            *self = Self::default();
        }
    }

    pub fn wants_reads(&self, token: ClientToken) -> bool {
        self.tracker(token).is_some_and(Tracker::wants_reads)
    }

    pub fn remember(&mut self, key: &[u8], reader: ClientId, clients: &Clients) {
        let hash = hash_bytes(key);
        let read = match self.read_keys.locate(hash, |read| *read.key == *key) {
            Some(location) => self.read_keys.at(location),
            None => self.read_keys.insert_unique(
                hash,
                ReadKey { key: key.into(), readers: SmallVec::new() },
                rehash,
            ),
        };
        if read.readers.binary_search(&reader).is_ok() {
            return;
        }
        self.reader_count -= read.readers.len();
        if read.readers.len() == read.readers.capacity() {
            read.readers.retain(|id| clients.find(*id).is_some());
        }
        read.readers.insert(read.readers.partition_point(|&id| id < reader), reader);
        self.reader_count += read.readers.len();
    }

    /// `writer` is the client whose command is running, if any is.
    pub fn invalidate(
        &mut self,
        invalidation: Invalidation,
        writer: Option<ClientToken>,
        outlet: &mut Outlet,
    ) {
        match invalidation {
            Invalidation::Key { key, by_server } => {
                let writer = writer.filter(|_| !by_server);
                self.prefixes.note_change(&key, writer);
                self.tell_readers(&key, writer, outlet);
            }
            Invalidation::Everything => {
                (self.read_keys, self.reader_count) = (Table::default(), 0);
                self.trackers
                    .iter_mut()
                    .for_each(|(&token, tracker)| outlet.send(token, tracker, None));
            }
        }
    }

    fn tell_readers(&mut self, key: &[u8], writer: Option<ClientToken>, outlet: &mut Outlet) {
        let Some(read) = self.read_keys.remove(hash_bytes(key), |read| *read.key == *key, rehash)
        else {
            return;
        };
        self.reader_count -= read.readers.len();
        for id in read.readers {
            if let Some(token) = outlet.clients.find(id)
                && let Some(tracker) = self.trackers.get_mut(&token)
                && tracker.mode != Mode::Broadcast
                && !(tracker.ignores_own_writes && writer == Some(token))
            {
                outlet.send(token, tracker, Some(&[key]));
            }
        }
    }

    /// Forgets up to `effort` keys beyond `tracking-table-max-keys`, which to their readers is a change.
    pub fn limit_keys(&mut self, effort: usize, rng: &mut fastrand::Rng, outlet: &mut Outlet) {
        let limit = Some(outlet.config.tracking_table_max_keys).filter(|&limit| limit > 0);
        for _ in 0..self.read_keys.len().saturating_sub(limit.unwrap_or(usize::MAX)).min(effort) {
            if let Some(key) = self.read_keys.random(rng).map(|read| read.key.clone()) {
                self.tell_readers(&key, None, outlet);
            }
        }
    }

    /// Sends each prefix's changed keys to its clients.
    pub fn broadcast(&mut self, outlet: &mut Outlet) {
        self.prefixes.drain_changes(|token, changes| {
            let tracker = self.trackers.get_mut(&token).expect("a prefix has only trackers");
            let is_wanted = |writer: Option<ClientToken>| {
                !(tracker.ignores_own_writes && writer == Some(token))
            };
            let keys: Vec<_> = changes
                .iter()
                .filter(|change| is_wanted(*change.1))
                .map(|change| &**change.0)
                .collect();
            if !keys.is_empty() {
                outlet.send(token, tracker, Some(&keys));
            }
        });
    }
}

impl Outlet<'_> {
    /// With no `keys`, every key has changed.
    fn send(&mut self, token: ClientToken, tracker: &mut Tracker, keys: Option<&[&[u8]]>) {
        let target = match tracker.redirect.map(|id| (id, self.clients.find(id))) {
            None => token,
            Some((_, Some(target))) => target,
            Some((id, None)) => {
                tracker.is_redirect_broken = true;
                if self.clients[token].protocol == Protocol::Resp3 {
                    self.push(token, &["tracking-redir-broken"], |reply| reply.count(id as usize));
                }
                return;
            }
        };
        let head: &[&str] = match self.clients[target].protocol {
            Protocol::Resp3 => &["invalidate"],
            Protocol::Resp2 if tracker.redirect.is_some() && self.pubsub.is_subscriber(target) => {
                &["message", "__redis__:invalidate"]
            }
            Protocol::Resp2 => return,
        };
        self.push(target, head, |reply| match keys {
            Some(keys) => reply.bulks(keys),
            None => reply.null(),
        });
    }

    fn push(&mut self, token: ClientToken, head: &[&str], last: impl Fn(&mut Reply)) {
        let limits = &self.config.client_output_buffer_limit;
        let limit = if self.pubsub.is_subscriber(token) { limits.pubsub } else { limits.normal };
        self.clients.push(&[token], output_cap(limit), |protocol| {
            let mut frame = Reply::default();
            frame.protocol = protocol;
            frame.push(head.len() + 1);
            head.iter().for_each(|word| frame.bulk(word));
            last(&mut frame);
            [std::mem::take(frame.buffer()).into()]
        });
    }
}
