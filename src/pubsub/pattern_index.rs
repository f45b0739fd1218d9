//! Finds the few patterns that may match a channel, without testing every subscribed pattern.
//!
//! Each pattern is indexed under one *anchor*: literal bytes that every matching channel must have
//! at its start, at its end, or somewhere inside. A lookup hashes each part of the channel name
//! that could be an anchor, trying only the anchor lengths that are in use. A pattern with no
//! literal bytes has the empty prefix as its anchor, and is therefore a candidate for every
//! channel.

use std::cell::Cell;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::topics::TopicId;
use crate::text::glob::{Token, Tokens};
use crate::types::table::hash_bytes;

/// The longest prefix or suffix anchor. This limit and `MAX_INNER_ANCHOR_LEN` bound the number of
/// distinct anchor lengths, and therefore the work of a lookup.
const MAX_EDGE_ANCHOR_LEN: usize = 128;
const MAX_INNER_ANCHOR_LEN: usize = 8;

/// Where in a channel name an anchor must appear.
#[derive(Clone, Copy)]
enum Place {
    Prefix,
    Suffix,
    Inner,
}

#[derive(Clone, Copy)]
struct Anchor {
    place: Place,
    len: usize,
    /// A hash of the anchor's bytes and place. A collision is harmless: it only adds candidates,
    /// which the glob matcher then rejects.
    key: u64,
}

impl Anchor {
    #[inline]
    fn new(place: Place, bytes: &[u8]) -> Self {
        Self { place, len: bytes.len(), key: hash_bytes(bytes).wrapping_add(place as u64) }
    }
}

#[derive(Default)]
struct Bucket {
    patterns: SmallVec<[TopicId; 4]>,
    /// The number of the last lookup that visited this bucket. Prevents a second visit when a
    /// channel name contains the same inner anchor twice.
    last_lookup: Cell<u64>,
}

/// The anchor lengths in use for one [`Place`], as `(length, number of patterns)` in ascending
/// order.
#[derive(Default)]
struct Lengths(Vec<(usize, usize)>);

impl Lengths {
    fn add(&mut self, len: usize) {
        match self.0.binary_search_by_key(&len, |entry| entry.0) {
            Ok(index) => self.0[index].1 += 1,
            Err(index) => self.0.insert(index, (len, 1)),
        }
    }

    fn remove(&mut self, len: usize) {
        self.0.retain_mut(|(used, patterns)| {
            *patterns -= usize::from(*used == len);
            *patterns > 0
        });
    }

    fn up_to(&self, longest: usize) -> impl Iterator<Item = usize> {
        self.0.iter().map(|entry| entry.0).take_while(move |&len| len <= longest)
    }
}

#[derive(Default)]
pub struct PatternIndex {
    buckets: HashMap<u64, Bucket>,
    lengths: [Lengths; 3],
    /// For each pattern, its anchor and its index in that anchor's `Bucket::patterns`.
    anchors: HashMap<TopicId, (Anchor, usize)>,
    lookups: u64,
}

impl PatternIndex {
    pub fn insert(&mut self, id: TopicId, pattern: &[u8]) {
        let anchor = self.choose_anchor(pattern);
        let bucket = self.buckets.entry(anchor.key).or_default();
        self.anchors.insert(id, (anchor, bucket.patterns.len()));
        bucket.patterns.push(id);
        self.lengths[anchor.place as usize].add(anchor.len);
    }

    pub fn contains(&self, id: TopicId) -> bool {
        self.anchors.contains_key(&id)
    }

    pub fn remove(&mut self, id: TopicId) {
        let (anchor, index) = self.anchors.remove(&id).expect("the pattern was inserted");
        let patterns = &mut self.buckets.get_mut(&anchor.key).expect("it has a bucket").patterns;
        patterns.swap_remove(index);
        if let Some(&moved) = patterns.get(index) {
            self.anchors.entry(moved).and_modify(|anchors| anchors.1 = index);
        } else if patterns.is_empty() {
            self.buckets.remove(&anchor.key);
        }
        self.lengths[anchor.place as usize].remove(anchor.len);
        if self.anchors.is_empty() {
            *self = Self::default();
        }
    }

    /// Chooses the anchor that the fewest indexed patterns already use, which avoids a literal that
    /// all patterns have in common. Ties go to the longest anchor, and then to a prefix or suffix
    /// rather than an inner anchor.
    fn choose_anchor(&self, pattern: &[u8]) -> Anchor {
        let mut best = None;
        for_each_anchor(pattern, |anchor| {
            let sharers = self.buckets.get(&anchor.key).map_or(0, |bucket| bucket.patterns.len());
            let cost = (sharers, usize::MAX - anchor.len, anchor.place as u8);
            if best.is_none_or(|(least, _)| cost <= least) {
                best = Some((cost, anchor));
            }
        });
        best.map_or_else(|| Anchor::new(Place::Prefix, b""), |(_, anchor)| anchor)
    }

    /// Calls `visit` once for each pattern whose anchor appears in `channel`. The caller must still
    /// check that the whole pattern matches.
    #[inline]
    pub fn for_each_candidate(&mut self, channel: &[u8], mut visit: impl FnMut(TopicId)) {
        if self.anchors.is_empty() {
            return;
        }
        self.lookups += 1;
        let mut probe = |place, bytes: &[u8]| {
            if let Some(bucket) = self.buckets.get(&Anchor::new(place, bytes).key)
                && bucket.last_lookup.replace(self.lookups) != self.lookups
            {
                bucket.patterns.iter().copied().for_each(&mut visit);
            }
        };
        let [prefixes, suffixes, inner] = &self.lengths;
        for len in prefixes.up_to(channel.len()) {
            probe(Place::Prefix, &channel[..len]);
        }
        for len in suffixes.up_to(channel.len()) {
            probe(Place::Suffix, &channel[channel.len() - len..]);
        }
        for len in inner.up_to(channel.len()) {
            channel.windows(len).for_each(|window| probe(Place::Inner, window));
        }
    }
}

/// Calls `visit` with every anchor that `pattern` could be indexed under.
fn for_each_anchor(pattern: &[u8], mut visit: impl FnMut(Anchor)) {
    let mut literal = Vec::new();
    let mut at_start = true;
    for token in Tokens(pattern).map(Some).chain([None]) {
        if let Some(Token::Byte(byte)) = token {
            literal.push(byte);
            continue;
        }
        let (len, at_end) = (literal.len(), token.is_none());
        let edge_len = len.min(MAX_EDGE_ANCHOR_LEN);
        if len > 0 && at_start {
            visit(Anchor::new(Place::Prefix, &literal[..edge_len]));
        }
        if len > 0 && at_end {
            visit(Anchor::new(Place::Suffix, &literal[len - edge_len..]));
        }
        // Skip inner anchors if a prefix or suffix anchor covers the whole literal, because that
        // anchor is more selective than any part of the literal.
        if len > 0 && (len > edge_len || !(at_start || at_end)) {
            let windows = literal.windows(len.min(MAX_INNER_ANCHOR_LEN));
            windows.for_each(|window| visit(Anchor::new(Place::Inner, window)));
        }
        literal.clear();
        at_start = false;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::text::glob;

    fn candidates(index: &mut PatternIndex, channel: &[u8]) -> Vec<TopicId> {
        let mut ids = Vec::new();
        index.for_each_candidate(channel, |id| ids.push(id));
        ids.sort_unstable();
        ids
    }

    #[test]
    fn every_matching_pattern_is_a_candidate_once() {
        let mut rng = fastrand::Rng::with_seed(9);
        let long = "ab".repeat(70);
        let mut draw = |parts: &[&str]| -> Vec<u8> {
            (0..rng.usize(..6)).flat_map(|_| parts[rng.usize(..parts.len())].bytes()).collect()
        };
        let (mut index, mut patterns) = (PatternIndex::default(), BTreeMap::new());
        for step in 0..5_000_u32 {
            let id = step.wrapping_mul(step) % 101;
            if patterns.remove(&id).is_some() {
                index.remove(id);
            } else {
                let pattern = draw(&["a", "b", "*", "*", "?", "[ab]", r"\*", "aababbabab", &long]);
                index.insert(id, &pattern);
                patterns.insert(id, pattern);
            }
            let channel = draw(&["a", "b", "*", "aababbabab", &long]);
            let is_match = |id: &TopicId| glob::matches(&patterns[id], &channel);
            let found: Vec<_> =
                candidates(&mut index, &channel).into_iter().filter(is_match).collect();
            assert_eq!(found, patterns.keys().copied().filter(is_match).collect::<Vec<_>>());
        }
    }

    #[test]
    fn patterns_that_differ_in_any_literal_are_told_apart() {
        for shape in
            ["tenant.N.*", "*.tenantN", "*:tenantN:*", "a.long.shared.prefix.*.N", "app:*:N:*:log"]
        {
            let mut index = PatternIndex::default();
            for id in 0..10_000 {
                index.insert(id, shape.replace('N', &id.to_string()).as_bytes());
            }
            let found =
                candidates(&mut index, shape.replace('N', "4321").replace('*', "x").as_bytes());
            assert!(found.contains(&4321) && found.len() <= 8, "{shape}: {found:?}");
        }
    }
}
