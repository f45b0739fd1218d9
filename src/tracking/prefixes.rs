//! The prefixes registered with `CLIENT TRACKING ... BCAST`, and the keys under each prefix that
//! have changed in this event loop iteration.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use crate::client::ClientToken;

/// Maps each changed key to the client that changed it, for `NOLOOP`. The client is `None` if
/// several clients, or the server itself, changed the key.
pub type Changes = BTreeMap<Box<[u8]>, Option<ClientToken>>;

#[derive(Default)]
pub struct Prefixes {
    clients: HashMap<Box<[u8]>, HashSet<ClientToken>>,
    /// The number of registered prefixes of each length. A changed key needs only one lookup for
    /// each distinct length.
    lengths: BTreeMap<usize, usize>,
    changes: BTreeMap<Box<[u8]>, Changes>,
}

impl Prefixes {
    pub fn len(&self) -> usize {
        self.clients.len()
    }

    pub fn add(&mut self, prefix: &[u8], token: ClientToken) {
        let clients = self.clients.entry(prefix.into()).or_default();
        *self.lengths.entry(prefix.len()).or_default() += usize::from(clients.is_empty());
        clients.insert(token);
    }

    pub fn remove(&mut self, prefix: &[u8], token: ClientToken) {
        let Some(clients) = self.clients.get_mut(prefix) else { return };
        clients.remove(&token);
        if clients.is_empty() {
            self.clients.remove(prefix);
            let count = self.lengths.get_mut(&prefix.len()).expect("every prefix is counted");
            *count -= 1;
            if *count == 0 {
                self.lengths.remove(&prefix.len());
            }
        }
    }

    pub fn note_change(&mut self, key: &[u8], writer: Option<ClientToken>) {
        let prefixes = self.lengths.range(..=key.len()).map(|(&len, _)| &key[..len]);
        for prefix in prefixes.filter(|&prefix| self.clients.contains_key(prefix)) {
            let earlier =
                self.changes.entry(prefix.into()).or_default().entry(key.into()).or_insert(writer);
            *earlier = writer.filter(|_| *earlier == writer);
        }
    }

    pub fn drain_changes(&mut self, mut tell: impl FnMut(ClientToken, &Changes)) {
        for (prefix, changes) in std::mem::take(&mut self.changes) {
            self.clients
                .get(&prefix)
                .into_iter()
                .flatten()
                .for_each(|&token| tell(token, &changes));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_change_reaches_the_clients_of_every_prefix_of_its_key() {
        let mut rng = fastrand::Rng::with_seed(22);
        let (mut prefixes, mut model) = (Prefixes::default(), BTreeSet::new());
        for _ in 0..5_000 {
            let [prefix, key] = [4, 5]
                .map(|limit| (0..rng.usize(..limit)).map(|_| rng.u8(..2)).collect::<Vec<_>>());
            let client = rng.usize(..3);
            if model.remove(&(client, prefix.clone())) {
                prefixes.remove(&prefix, ClientToken::new(client));
            } else if rng.u8(..4) == 0 {
                prefixes.add(&prefix, ClientToken::new(client));
                model.insert((client, prefix));
            }
            let mut told = Vec::new();
            prefixes.note_change(&key, None);
            prefixes.drain_changes(|token, _| told.push(token.index()));
            told.sort_unstable();
            let expected =
                model.iter().filter(|(_, prefix)| key.starts_with(prefix)).map(|pair| pair.0);
            assert_eq!(told, expected.collect::<Vec<_>>());
        }
    }
}
