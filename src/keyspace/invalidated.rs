//! The keys that have changed, kept for client tracking until the command has ended.

pub enum Invalidation {
    Key {
        key: Box<[u8]>,
        /// It expired or was evicted, so that it is no client's own doing.
        by_server: bool,
    },
    Everything,
}

#[derive(Default)]
pub struct Invalidated {
    /// Nothing is kept while no client tracks.
    pub is_on: bool,
    changes: Vec<Invalidation>,
}

impl Invalidated {
    #[inline]
    pub(super) fn key(&mut self, key: &[u8], by_server: bool) {
        if self.is_on {
            self.changes.push(Invalidation::Key { key: key.into(), by_server });
        }
    }

    pub(super) fn everything(&mut self) {
        if self.is_on {
            self.changes = vec![Invalidation::Everything];
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn take(&mut self) -> Vec<Invalidation> {
        std::mem::take(&mut self.changes)
    }
}
